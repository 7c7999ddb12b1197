"""The range in which `tune` searches for a parameter: an interval, or a list of choices."""

import math
import numbers
import shlex
from typing import Any, NamedTuple

from _cascade_core import checks
from cascade_gym.experiments.specs.parsing import parse_value, parse_values, spelled

# If the best value lies within this fraction of an interval's end, a better one may lie outside.
EDGE_FRACTION = 0.05


class Interval(NamedTuple):
    """A range of numbers, including both ends."""

    low: float
    high: float
    log: bool  # whether to search on a log scale
    whole: bool  # whether to try only integers

    def suggest(self, trial: Any, name: str) -> Any:
        """Ask an Optuna trial for a value."""
        if self.whole:
            return trial.suggest_int(name, int(self.low), int(self.high), log=self.log)
        value = trial.suggest_float(name, self.low, self.high, log=self.log)
        # Round, because short numbers make readable labels. Keep three significant digits of the
        # interval's width, or on a log scale of the value if that is smaller.
        width = self.high - self.low
        magnitude = min(width, value) if self.log else width
        decimals = 2 - math.floor(math.log10(magnitude))
        rounded = round(value, decimals)
        return min(max(rounded, self.low), self.high)

    def to_optuna(self, value: Any) -> Any:
        """Return the value if it lies in the interval, or else `None`."""
        return value if _is_number(value) and self.low <= value <= self.high else None

    def is_at_edge(self, value: float) -> bool:
        transform = math.log if self.log else float
        low, high = transform(self.low), transform(self.high)
        position = (transform(value) - low) / (high - low)
        return not EDGE_FRACTION < position < 1 - EDGE_FRACTION


class Choices(NamedTuple):
    """A list of values of any type. Optuna sees only their indices."""

    values: list[Any]

    def suggest(self, trial: Any, name: str) -> Any:
        return self.values[trial.suggest_categorical(name, range(len(self.values)))]

    def to_optuna(self, value: Any) -> Any:
        """Return the value's index, or `None` if it is not among the choices."""
        for index, choice in enumerate(self.values):
            if repr(choice) == repr(value):  # Unlike `==`, this works for arrays too.
                return index
        # Equal numbers of different types also match, such as 1 and 1.0.
        for index, choice in enumerate(self.values):
            if _is_number(value) and _is_number(choice) and choice == value:
                return index
        return None

    def is_at_edge(self, value: Any) -> bool:
        is_ordered = len(self.values) > 1 and all(map(_is_number, self.values))
        return is_ordered and value in (min(self.values), max(self.values))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def make_range(name: str, given: Any, default: Any) -> Interval | Choices:
    """Check and convert a range given as `(low, high)`, `(low, high, "log")` or a list of choices.

    An interval with integer ends holds only integers, unless the parameter's `default` is a float.
    """
    is_list = not isinstance(given, tuple | str | dict) and hasattr(given, "__len__")
    if is_list and 0 < len(given) <= checks.MAX_TRIALS:
        return Choices(given.tolist() if hasattr(given, "tolist") else list(given))
    is_interval = (
        isinstance(given, tuple)
        and len(given) >= 2
        and _is_number(given[0])
        and _is_number(given[1])
        and given[2:] in ((), ("log",))
    )
    if not is_interval:
        raise ValueError(
            f'The range {name}={checks.brief(given)} must be (low, high), (low, high, "log") or a '
            "list of choices. On the command line: 1:5, 0.01:10:log or 1,2,4."
        )
    low, high = given[:2]
    log = len(given) == 3
    lower_limit = 0 if log else -math.inf
    if not lower_limit < low < high < math.inf:
        condition = "0 < low < high" if log else "low < high"
        raise ValueError(f"The range {name}={given} needs {condition}.")
    given_numbers = (low, high, default) if _is_number(default) else (low, high)
    whole = all(isinstance(number, numbers.Integral) for number in given_numbers)
    return Interval(low, high, log, whole)


def whole_numbers_note(name: str, interval: Interval, default: Any) -> str:
    """Explain why only integers are tried for a parameter, and how to try floats too."""
    low, high = float(interval.low), float(interval.high)
    and_default = f" and its current value, {default}," if _is_number(default) else ""
    python_suffix = ', "log"' if interval.log else ""
    flag_suffix = ":log" if interval.log else ""
    return (
        f"Only whole numbers are tried for {name}, since the ends of its range{and_default} are "
        f"whole. To try fractions too, write ({low}, {high}{python_suffix}), or on the command "
        f"line {name}={low}:{high}{flag_suffix}."
    )


def search_flag(name: str, search_range: Interval | Choices) -> str:
    """Return the `--search` flag for a range, quoted for a shell."""
    if isinstance(search_range, Interval):
        text = f"{search_range.low}:{search_range.high}"
        if search_range.log:
            text += ":log"
    else:
        text = ",".join(map(spelled, search_range.values))
    return "--search " + shlex.quote(f"{name}={text}")


def parse_range(key: str, text: str) -> Any:
    """Parse the range in a `--search` flag: `0.01:10:log`, `1:5`, `1,2,4` or a list of dicts."""
    if ":" not in text or "::" in text:  # "::" belongs to a choice such as file.py::Class.
        return parse_values(key, text)
    if text.startswith("{"):  # The colons belong to dicts.
        return parse_value(f"[{text}]")
    return tuple(parse_value(part) for part in text.split(":"))
