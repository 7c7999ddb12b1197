"""Input checks. Each raises a one-line `ValueError`, and most return the cleaned value.

The symbols are L items, K slots in a list, S user states and H lists in a session.
"""

import difflib
import math
import numbers
import os
import reprlib
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from _cascade_core.arrays import Floats

# Limits on the size of the input. Each is far above any real use.
MAX_ITEMS = 10_000_000
MAX_SLOTS = 10_000
MAX_FEATURES = 4_096
MAX_RUNS = 100_000
MAX_POINTS = 10_000  # of a sweep
MAX_TRIALS = 100_000  # when tuning
MAX_HORIZON = 10_000_000_000
MAX_ENVS = 100_000
MAX_JOBS = 1_024
# The number of entries in any table that grows with two sizes, such as items × features.
MAX_CELLS = 250_000_000
MAX_LETOR_CELLS = 500_000_000  # documents × features, in a learning-to-rank data set
MAX_UNPACKED_BYTES = 16 * 2**30
# Squares and sums of numbers up to this size stay far from overflow.
MAX_MAGNITUDE = 1e30


def brief(value: object) -> str:
    """Return a short, one-line `repr` of a value, for an error message."""
    if isinstance(value, np.ndarray | np.generic) and value.size <= 10_000:
        value = value.tolist()
    shortener = reprlib.Repr()
    shortener.maxlist = shortener.maxtuple = 12
    shortener.maxstring = 60
    return " ".join(shortener.repr(value).split())


def suggestion(given: str, known: Iterable[str]) -> str:
    """Return ' Did you mean "…"?' with the closest known word, or "" if none is close."""
    spellings = {word.lower(): word for word in known}
    nearest = difflib.get_close_matches(given.lower(), spellings, n=1)
    return f' Did you mean "{spellings[nearest[0]]}"?' if nearest else ""


def completions(given: str, known: Collection[str]) -> str:
    """Like `suggestion`, but list all the known names that contain `given`, if there are any."""
    matches = [f'"{name}"' for name in known if len(given) > 1 and given.lower() in name.lower()]
    if not matches:
        return suggestion(given, known)
    if len(matches) == 1:
        return f" Did you mean {matches[0]}?"
    return f" Did you mean {', '.join(matches[:-1])} or {matches[-1]}?"


def known_parameters(owner: str, given: Iterable[str], allowed: Collection[str]) -> None:
    """Check that every given parameter name is allowed. `owner` is named in the error."""
    for name in given:
        if name not in allowed:
            takes = ", ".join(allowed) or "none"
            raise ValueError(
                f'{owner} has no parameter "{name}".{suggestion(name, allowed)} It takes {takes}.'
            )


def whole_number(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """Check an integer from `low` to `high`. 100000 and 1e5 pass, but 1.5 and True don't."""
    is_whole = isinstance(value, numbers.Integral) or (
        isinstance(value, float | np.floating) and float(value).is_integer()
    )
    if isinstance(value, bool) or not is_whole or value < low:
        raise ValueError(f"{name}={brief(value)} must be a whole number of at least {low}.")
    if value > high:
        raise ValueError(f"{name}={brief(value)} is above the limit of {high:,}.")
    return int(value)


def number(name: str, value: Any, low: float, high: float = MAX_MAGNITUDE) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name}={brief(value)} must be a number.")
    given: Any = value  # mypy can't compare a `numbers.Real` with a float.
    if not low <= given <= high:
        raise ValueError(f"{name}={brief(value)} must be from {low:g} to {high:g}.")
    return float(value)


def positive(name: str, value: Any, high: float = MAX_MAGNITUDE) -> float:
    return number(name, value, 1 / MAX_MAGNITUDE, high)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name}={brief(value)} must be True or False.")
    return bool(value)


def one_of(name: str, value: Any, allowed: Collection[str | None]) -> None:
    if not (value is None or isinstance(value, str)) or value not in allowed:
        raise ValueError(f"{name}={brief(value)} must be one of {', '.join(map(repr, allowed))}.")


def sizes(n_items: Any, n_slots: Any) -> tuple[int, int]:
    items = whole_number("n_items", n_items, high=MAX_ITEMS)
    slots = whole_number("n_slots", n_slots, high=MAX_SLOTS)
    if slots > items:
        raise ValueError(
            f"n_slots={slots} is more than n_items={items}: "
            "a list can't be longer than the catalogue."
        )
    return items, slots


def horizon(value: Any) -> int:
    return whole_number("horizon", value, high=MAX_HORIZON)


def n_features(value: Any, n_items: int) -> int:
    """Check the number of features, and that the table of all items' features isn't too large."""
    count = whole_number("n_features", value, high=MAX_FEATURES)
    table_size("n_items × n_features", n_items * count)
    return count


def table_size(name: str, cells: int) -> None:
    if cells > MAX_CELLS:
        raise ValueError(f"{name} is {cells:,}, above the limit of {MAX_CELLS:,}.")


def finite_array(name: str, values: Any, ndim: int) -> Floats:
    """Return a float copy of a non-empty list (`ndim=1`) or table (`ndim=2`) of finite numbers."""
    try:
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        array = np.empty(0)
    if array.ndim != ndim or array.size == 0:
        shape = "list" if ndim == 1 else "table (one row for each item)"
        raise ValueError(
            f"{name}={brief(values)} must be a non-empty {shape} of numbers.{_path_hint(values)}"
        )
    wrong = ~(np.abs(array) <= MAX_MAGNITUDE)  # Written this way, it catches NaN too.
    if wrong.any():
        index = np.argwhere(wrong)[0]
        raise ValueError(
            f"{name}{index.tolist()} is {array[tuple(index)]}: it must be a finite number "
            f"of size at most {MAX_MAGNITUDE:g}."
        )
    return array


def _path_hint(values: Any) -> str:
    """Return an extra sentence for the error if a path was given instead of numbers."""
    if not isinstance(values, str | os.PathLike):
        return ""
    return (
        " No file is read here: give the numbers inline, with a table as nested lists such as "
        "[[0.1,0.2],[0.3,0.4]], or give an array from Python."
    )


def probabilities(name: str, values: Any, ndim: int = 1) -> Floats:
    array = finite_array(name, values, ndim)
    wrong = (array < 0) | (array > 1)
    if wrong.any():
        index = np.argwhere(wrong)[0]
        raise ValueError(
            f"{name}{index.tolist()} is {array[tuple(index)]}: a probability must be in [0, 1]."
        )
    return array


def session_sizes(
    n_items: Any, n_slots: Any, n_states: Any, session_length: Any
) -> tuple[int, int, int, int]:
    """Return L, K, S and H, after checking that the model's and planner's tables fit the limit."""
    items, slots = sizes(n_items, n_slots)
    states = whole_number("n_states", n_states)
    length = whole_number("session_length", session_length)
    table_size("n_states × n_items × n_states", states * items * states)
    table_size("session_length × n_states × n_slots", length * states * slots)
    table_size("n_items × n_slots", items * slots)
    return items, slots, states, length


def shaped(name: str, values: Any, shape: tuple[int, ...], symbols: str, note: str = "") -> Floats:
    """Return a float copy of a table with exactly this shape.

    An error gives the shape as `symbols`, such as "S × L", and ends with `note`.
    """
    array = _float_array(name, values, symbols)
    if array.shape != shape:
        raise ValueError(
            f"{name} has the shape {array.shape}, and must be {symbols}: {shape}.{note}"
        )
    return finite_array(name, array, len(shape))


def _float_array(name: str, values: Any, symbols: str) -> Floats:
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{name}={brief(values)} must be {symbols} numbers, in rows of one length."
            + _path_hint(values)
        ) from None


def rewards(values: Any, n_states: int, n_items: int) -> Floats:
    """Return the S × L table of each click's reward, which is all ones for `None`."""
    shape = n_states, n_items
    return np.ones(shape) if values is None else shaped("rewards", values, shape, "S × L")


def session_tables(
    attraction: Any, transitions: Any, click_rewards: Any
) -> tuple[Floats, Floats, Floats]:
    """Check a session model. Return its attraction, transition and reward tables, as arrays."""
    attraction_table = _float_array("attraction", attraction, "S × L")
    if attraction_table.ndim != 2 or not attraction_table.size:
        raise ValueError(
            f"attraction has the shape {attraction_table.shape}, and must be states × items."
        )
    n_states, n_items = attraction_table.shape
    session_sizes(n_items, n_slots=1, n_states=n_states, session_length=1)  # checks only L and S
    attraction_table = probabilities("attraction", attraction_table, ndim=2)
    same_order(attraction, transitions, click_rewards)
    note = " Each state has a row for a click on each item, and a last row for no click."
    shape = n_states, n_items + 1, n_states
    transition_table = shaped("transitions", transitions, shape, "S × (L + 1) × S", note)
    sums = probabilities("transitions", transition_table, ndim=3).sum(axis=2)
    wrong = np.abs(sums - 1) > 1e-6
    if wrong.any():
        index = np.argwhere(wrong)[0]
        raise ValueError(
            f"transitions{index.tolist()} sums to {sums[tuple(index)]:.9g}: the probabilities of "
            "the next states must sum to 1."
        )
    # Normalize the rows that are off only by rounding, as in a float32 table.
    rounded = np.abs(sums - 1) > 1e-12
    transition_table[rounded] /= sums[rounded, None]
    return attraction_table, transition_table, rewards(click_rewards, n_states, n_items)


def same_order(attraction: Any, transitions: Any, click_rewards: Any) -> None:
    """Refuse DataFrames that have the same states or items in different orders."""
    states, items = _labels(attraction)
    rows, columns = _labels(click_rewards)
    # Each entry is a table's name, the labels on one of its axes, and those in `attraction`.
    axes = [("rewards", rows, states), ("rewards", columns, items)]
    if isinstance(transitions, list | tuple):  # one table for each state
        for rows, columns in map(_labels, transitions):
            # The last row is for no click, so it isn't an item.
            axes += [("transitions", rows[:-1], items), ("transitions", columns, states)]
    for name, labels, reference in axes:
        expected = reference or list(range(len(labels)))  # An array's labels are 0, 1, 2…
        if labels != expected and set(labels) == set(expected):
            raise ValueError(
                f"{name} has the labels {brief(labels)}, where attraction has {brief(expected)}. "
                "Tables are read by position: put them in one order, as with reindex."
            )


def _labels(table: Any) -> tuple[list[Any], list[Any]]:
    """Return a DataFrame's row and column labels, or two empty lists for any other table."""
    if not hasattr(table, "columns"):
        return [], []
    return list(getattr(table, "index", ())), list(table.columns)


def features(values: Any) -> Floats:
    table = finite_array("features", values, ndim=2)
    n_features(table.shape[1], table.shape[0])
    return table


def beta_parameters(name: str, values: Any) -> tuple[float, float]:
    pair = finite_array(name, values, ndim=1)
    if pair.size != 2 or not ((pair >= 1e-3) & (pair <= 1e6)).all():
        raise ValueError(f"{name}={brief(values)} must be two numbers (a, b) from 0.001 to 1e6.")
    return float(pair[0]), float(pair[1])


def beta_parameters_by_item(name: str, values: Any, n_items: int) -> Any:
    """Return Beta parameters (a, b) as a 2 × L array. Each is given once, or for every item."""
    if not isinstance(values, tuple | list | np.ndarray) or all(map(np.isscalar, values)):
        return np.repeat(np.array(beta_parameters(name, values))[:, None], n_items, axis=1)
    rows = [np.full(n_items, part) if np.isscalar(part) else part for part in values]
    if len(rows) != 2 or any(np.shape(row) != (n_items,) for row in rows):
        raise ValueError(
            f"{name}={brief(values)} must be a pair (a, b). Give a and b each as a single number, "
            f"or as a list with a number for each of {n_items} items."
        )
    table = finite_array(name, rows, ndim=2)
    wrong = (table < 1e-3) | (table > 1e6)
    if wrong.any():
        row, item = np.argwhere(wrong)[0]
        raise ValueError(f"{name}[{row}][{item}]={table[row, item]} must be from 0.001 to 1e6.")
    return table


def slot_values(name: str, values: Any, n_slots: int) -> list[int]:
    """Return one whole number for each slot. This runs at every step, so it avoids NumPy calls."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape != (n_slots,):
        hint = ""
        if values is None and name == "ranking":
            hint = " Does act() lack a return statement?"
        elif isinstance(values, dict) and "feedback" in values:
            hint = ' Pass observation["feedback"].'
        raise ValueError(
            f"The {name} {brief(values)} must be a flat list of length {n_slots}, "
            f"one entry for each slot.{hint}"
        )
    entries: list[Any] = array.tolist()
    kind = array.dtype.kind
    if kind in "iu":  # signed or unsigned integers
        return entries
    if kind == "f" and all(entry.is_integer() for entry in entries):
        return [int(entry) for entry in entries]
    raise ValueError(f"The {name} {brief(values)} must hold whole numbers.")


def ranking(values: Any, n_items: int, n_slots: int) -> list[int]:
    items = slot_values("ranking", values, n_slots)
    for item in items:
        if not 0 <= item < n_items:
            raise ValueError(
                f"The ranking {brief(items)} has item {item}, which is out of range: "
                f"items are numbered 0 to {n_items - 1}."
            )
    return items
