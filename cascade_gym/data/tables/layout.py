"""Where a table's data starts, and which of its columns are the wanted ones."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from _cascade_core import checks
from _cascade_core.messages import one_line
from cascade_gym.data.tables.cells import is_missing, is_number, is_numeric
from cascade_gym.data.tables.dialect import Row, usual_width
from cascade_gym.data.tables.lists import JOINED, is_clearly_a_list
from cascade_gym.data.tables.schema import (
    Columns,
    Doubt,
    Positions,
    Sample,
    Schema,
    as_argument,
    has_word,
    plain_name,
    resolve,
)

SAMPLE_ROWS = 300
_HEADER_ROWS = 30


class Layout(NamedTuple):
    positions: Positions  # of each role that the table has
    width: int
    names: list[str] | None
    first_line: int  # where the data starts
    assumptions: tuple[str, ...] = ()  # what was guessed, as sentences for the user
    lists: bool = False  # whether the wanted cells may hold lists
    sample: Sequence[list[str]] = ()  # each column's first cells

    @property
    def unused(self) -> list[int]:
        return sorted(set(range(self.width)) - set(self.wanted))

    @property
    def wanted(self) -> list[int]:
        return list(dict.fromkeys(itertools.chain(*self.positions.values())))

    def label(self, columns: list[int]) -> str:
        labels = [(self.names and self.names[at]) or f"column {at}" for at in columns]
        return "+".join(labels if len(labels) < 9 else [*labels[:7], "...", labels[-1]])

    def describe(self) -> str:
        return ", ".join(f"{role}={self.label(own)}" for role, own in self.positions.items())

    def rivals(
        self, role: str, words: str, passes: Callable[[list[str]], bool], unless: str = ""
    ) -> list[str]:
        """Warn of each unused column whose name and values suit a role, and that says otherwise."""
        taken, names = self.positions[role], self.names or []
        return [
            f"took {self.label(taken)!r} as the {role}, though {names[at]!r} may be. To take that, "
            f"give {as_argument(self.positions | {role: [at]}, names)}. Naming either ends this "
            "warning."
            for at in (self.unused if names else ())
            if has_word(names[at], words) and not has_word(names[at], unless)
            if any(cells := self.sample[at]) and cells != self.sample[taken[0]] and passes(cells)
        ]

    def filling(self, at: int, value: str) -> str:
        """Spell out how to fill a column's blanks."""
        column = f"frame[{self.names[at] if self.names else at!r}]"
        return f'{column} = {column}.astype("string").fillna("").replace("", "{value}")'


def find_layout(
    name: str,
    rows: list[Row],
    schema: Schema,
    columns: Columns,
    names: list[str] | None = None,
    *,
    from_file: bool = True,
) -> Layout:
    """Work the layout out from the first rows. `names` is for tables that carry their own."""
    named = schema.checked(columns)
    if not rows:
        raise ValueError(f"{name} holds no {schema.content}.")
    shown = [cells for _, cells in rows[:4]] if names is None else [names, rows[0][1]]
    if names is None:
        names, first_line = _find_header(rows, schema, schema.asked_names(columns))
    else:
        first_line = rows[0][0]
    data = [row for row in rows if row[0] >= first_line]
    assumptions, n_index = [], 0
    if schema.lists and names is None and first_line > rows[0][0]:
        assumptions.append(f"What stands above line {first_line} was taken as a title.")
    if from_file and names is None and len(data) > 1 and _counts_from_zero(data[0][1]):
        is_header = not _could_be_data(data)
        taken = "the column numbers that pandas writes" if is_header else "data, not as a header"
        assumptions.append(f"Its first row, {','.join(data[0][1])}, was taken as {taken}.")
        if is_header:
            n_index, data, first_line = int(data[0][1][0] == ""), data[1:], data[1][0]
    if not data:
        raise ValueError(f"{name} holds no {schema.content}.")
    width = usual_width(data) if names is None else len(names)
    if names is not None and _lacks_index_name(names, data):
        names, width = ["", *names], width + 1
    filled = [cells for _, cells in data if len(cells) >= width]
    sample = Sample(names, [[cells[at] for cells in filled] for at in range(width)], n_index)
    try:
        choice = schema.choose(sample, resolve(named, names, width) if named else None)
    except Doubt as doubt:
        lines = [one_line(checks.brief(cells)) for cells in shown]
        preview = " / ".join(lines[: 4 if len(lines[-1]) < 80 else 2])
        raise ValueError(
            f"{name}: {doubt.args[0]}. It starts {preview}. {doubt.advice or schema.advice}"
        ) from None
    assumptions += choice.assumptions
    return Layout(
        choice.positions, width, names, first_line, tuple(assumptions), choice.lists, sample.columns
    )


def holds_lists(rows: list[Row], schema: Schema) -> bool:
    """Say whether these rows are split evenly, with lists in a column or a header for them."""
    width = usual_width(rows)
    even = [cells for _, cells in rows if len(cells) == width]
    if 2 * len(even) <= len(rows) or len(rows) - len(even) > max(len(rows) // 10, 5):
        return False
    if width > 1 and any(_heads_lists(cells, schema) for cells in even[:_HEADER_ROWS]):
        return True
    return any(map(_are_lists, zip(*even, strict=True)))


def _are_lists(column: Sequence[str]) -> bool:
    return 2 * sum(map(is_clearly_a_list, column)) >= len(column) > 0


def _heads_lists(cells: list[str], schema: Schema) -> bool:
    return (
        any(form.is_header(cells) for form in schema.forms[1:])
        and sum(map(bool, cells)) >= min(2, len(cells))
        and not any(is_number(cell) or is_clearly_a_list(cell) for cell in cells)
    )


def _counts_from_zero(cells: list[str]) -> bool:
    """pandas heads unnamed columns 0, 1, 2, after a blank for its index."""
    numbers = cells[1:] if cells[0] == "" else cells
    return len(numbers) > 1 and numbers == [str(at) for at in range(len(numbers))]


def _could_be_data(rows: list[Row]) -> bool:
    """Say whether a first row of 0, 1, 2 is in keeping with the rows below it."""
    first, *rest = (cells for _, cells in rows)
    if first[0] == "" or len(first) > 3 or not all(map(str.isdigit, itertools.chain(*rest))):
        return False
    has_id_zero = any(cells[0] == "0" for cells in rest)
    return has_id_zero and all(cells[:2] != first[:2] for cells in rest)


def _find_header(rows: list[Row], schema: Schema, named: set[str]) -> tuple[list[str] | None, int]:
    """Return the header, if there is one, and the line where the data starts."""
    asked, form, width = set(map(plain_name, named)), schema.forms[0], usual_width(rows)

    def has_list(cells: list[str]) -> bool:
        return schema.lists and any(map(is_clearly_a_list, cells))

    top = [cells for _, cells in rows[:_HEADER_ROWS]]
    is_title = [_is_title(cells, width) and not has_list(cells) for cells in top] + [False]
    start = min(is_title.index(False), len(rows) - 1)
    for at, (line, cells) in enumerate(rows[:_HEADER_ROWS]):
        known = form.is_header(cells) or (len(cells) == width and _heads_lists(cells, schema))
        if (asked and asked <= set(map(plain_name, cells))) or (known and len(cells) >= width - 1):
            # A title can hold these words too, so a wider row of words right below it wins.
            below = rows[at + 1][1] if at + 1 < len(rows) else []
            if len(cells) == width or not form.matches(below, form.required[0]):
                return cells, line + 1
        if at >= start and (sum(map(is_number, cells)) >= 2 or has_list(cells)):
            break
    line, first = rows[start]
    rest = [cells for _, cells in rows[start + 1 :] if len(cells) == len(first)]
    words_over_numbers = any(
        not is_missing(first[at]) and (is_numeric(column) or (schema.lists and _are_lists(column)))
        for at, column in enumerate(map(list, zip(*rest, strict=True)))
    )
    # A page of one item is no clear list, but it is no header either.
    is_page = has_list(first) or (schema.lists and any(map(JOINED.fullmatch, first)))
    if words_over_numbers and not is_page and not any(map(is_number, first)):
        return first, line + 1
    return None, line


def _is_title(cells: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    if filled[0].startswith(("#", "%")) and len(cells) != width:
        return True
    return not any(map(is_number, filled)) and (len(filled) == 1 or len(cells) != width)


def _lacks_index_name(names: list[str], data: list[Row]) -> bool:
    """R's `write.table` numbers the rows, but gives that column no name."""
    longer = [cells for _, cells in data if len(cells) == len(names) + 1]
    if 2 * len(longer) <= len(data) or not any(cells[-1] for cells in longer):
        return False
    counter = [int(cells[0]) if re.fullmatch(r"[0-9]{1,18}", cells[0]) else -1 for cells in longer]
    return all(a < b for a, b in itertools.pairwise([-1, *counter]))
