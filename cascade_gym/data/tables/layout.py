"""Find a table's header, the line where its data starts, and the wanted columns."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from _cascade_core import checks
from _cascade_core.messages import escape_controls
from cascade_gym.data.tables.cells import is_missing, is_number, is_numeric
from cascade_gym.data.tables.dialect import Row, usual_width
from cascade_gym.data.tables.lists import JOINED, is_clearly_a_list
from cascade_gym.data.tables.schema import (
    Columns,
    Positions,
    Sample,
    Schema,
    UnclearColumns,
    as_argument,
    has_word,
    plain_name,
    resolve,
)

SAMPLE_ROWS = 300
_HEADER_ROWS = 30  # how many rows are searched for a header


class Layout(NamedTuple):
    """The structure of one table, as inferred from its first rows."""

    positions: Positions  # the columns of each role that the table has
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
        """Name one or several columns for a message, as in "user+time"."""
        labels = []
        for index in columns:
            name = self.names[index] if self.names else ""
            labels.append(name or f"column {index}")
        if len(labels) > 8:
            labels = [*labels[:7], "...", labels[-1]]
        return "+".join(labels)

    def describe(self) -> str:
        return ", ".join(
            f"{role}={self.label(columns)}" for role, columns in self.positions.items()
        )

    def alternative_warnings(
        self, role: str, words: str, is_valid: Callable[[list[str]], bool], unless: str = ""
    ) -> list[str]:
        """Return a warning for each unused column that could have been chosen for `role`.

        Such a column has one of `words` in its name and none of `unless`. Its sample cells differ
        from those of the chosen column, and `is_valid` accepts them.
        """
        names = self.names
        if not names:
            return []
        chosen = self.positions[role]
        warnings = []
        for index in self.unused:
            if not has_word(names[index], words) or has_word(names[index], unless):
                continue
            cells = self.sample[index]
            if any(cells) and cells != self.sample[chosen[0]] and is_valid(cells):
                argument = as_argument(self.positions | {role: [index]}, names)
                warnings.append(
                    f"took {self.label(chosen)!r} as the {role}, though {names[index]!r} may be. "
                    f"To take that, give {argument}. Naming either ends this warning."
                )
        return warnings

    def fill_blanks_code(self, index: int, value: str) -> str:
        """Return pandas code that fills a column's blanks with `value`, for an error message."""
        column = f"frame[{self.names[index] if self.names else index!r}]"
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
    """Infer the layout from the first rows.

    `names` holds the column names where the format stores them apart from the rows, as in a
    DataFrame. `from_file` is false if the first row can't be a header of column numbers.
    """
    named = schema.checked(columns)
    if not rows:
        raise ValueError(f"{name} holds no {schema.content}.")
    preview_rows = [cells for _, cells in rows[:4]] if names is None else [names, rows[0][1]]
    if names is None:
        names, first_line = _find_header(rows, schema, schema.given_names(columns))
    else:
        first_line = rows[0][0]
    data = [row for row in rows if row[0] >= first_line]
    assumptions = []
    n_index = 0
    if schema.lists and names is None and first_line > rows[0][0]:
        assumptions.append(f"What stands above line {first_line} was taken as a title.")
    if from_file and names is None and len(data) > 1 and _counts_from_zero(data[0][1]):
        is_header = not _could_be_data(data)
        taken = "the column numbers that pandas writes" if is_header else "data, not as a header"
        assumptions.append(f"Its first row, {','.join(data[0][1])}, was taken as {taken}.")
        if is_header:
            n_index = 1 if data[0][1][0] == "" else 0
            data = data[1:]
            first_line = data[0][0]
    if not data:
        raise ValueError(f"{name} holds no {schema.content}.")
    width = usual_width(data) if names is None else len(names)
    if names is not None and _lacks_index_name(names, data):
        names = ["", *names]
        width += 1
    complete_rows = [cells for _, cells in data if len(cells) >= width]
    by_column = [[cells[index] for cells in complete_rows] for index in range(width)]
    sample = Sample(names, by_column, n_index)
    try:
        choice = schema.choose(sample, resolve(named, names, width) if named else None)
    except UnclearColumns as error:
        lines = [escape_controls(checks.brief(cells)) for cells in preview_rows]
        n_lines = 4 if len(lines[-1]) < 80 else 2
        preview = " / ".join(lines[:n_lines])
        raise ValueError(
            f"{name}: {error.args[0]}. It starts {preview}. {error.advice or schema.advice}"
        ) from None
    assumptions += choice.assumptions
    return Layout(
        choice.positions, width, names, first_line, tuple(assumptions), choice.lists, sample.columns
    )


def holds_lists(rows: list[Row], schema: Schema) -> bool:
    """Return whether most rows have one width, and a column or the header indicates lists."""
    width = usual_width(rows)
    even = [cells for _, cells in rows if len(cells) == width]
    if 2 * len(even) <= len(rows) or len(rows) - len(even) > max(len(rows) // 10, 5):
        return False
    if width > 1 and any(_is_list_header(cells, schema) for cells in even[:_HEADER_ROWS]):
        return True
    return any(map(_are_lists, zip(*even, strict=True)))


def _are_lists(column: Sequence[str]) -> bool:
    return 2 * sum(map(is_clearly_a_list, column)) >= len(column) > 0


def _is_list_header(cells: list[str], schema: Schema) -> bool:
    """Return whether a row is the header of a table with lists in its cells."""
    return (
        any(form.is_header(cells) for form in schema.forms[1:])
        and sum(map(bool, cells)) >= min(2, len(cells))
        and not any(is_number(cell) or is_clearly_a_list(cell) for cell in cells)
    )


def _counts_from_zero(cells: list[str]) -> bool:
    """Return whether a row is 0, 1, 2, ..., which pandas writes as the header of unnamed columns.

    If pandas also wrote its index, the row starts with a blank cell.
    """
    numbers = cells[1:] if cells[0] == "" else cells
    return len(numbers) > 1 and numbers == [str(index) for index in range(len(numbers))]


def _could_be_data(rows: list[Row]) -> bool:
    """Return whether a first row of 0, 1, 2 could be data, judging by the rows below it."""
    first, *rest = (cells for _, cells in rows)
    if first[0] == "" or len(first) > 3 or not all(map(str.isdigit, itertools.chain(*rest))):
        return False
    has_id_zero = any(cells[0] == "0" for cells in rest)
    return has_id_zero and all(cells[:2] != first[:2] for cells in rest)


def _find_header(rows: list[Row], schema: Schema, named: set[str]) -> tuple[list[str] | None, int]:
    """Return the header, if there is one, and the line where the data starts."""
    given_names = set(map(plain_name, named))
    form = schema.forms[0]
    width = usual_width(rows)

    def has_list(cells: list[str]) -> bool:
        return schema.lists and any(map(is_clearly_a_list, cells))

    top = [cells for _, cells in rows[:_HEADER_ROWS]]
    is_title = [_is_title(cells, width) and not has_list(cells) for cells in top]
    n_title_rows = is_title.index(False) if False in is_title else len(top)
    start = min(n_title_rows, len(rows) - 1)

    # First look above the data for a row with the user's column names, or with the usual ones.
    for index, (line, cells) in enumerate(rows[:_HEADER_ROWS]):
        has_given_names = bool(given_names) and given_names <= set(map(plain_name, cells))
        has_usual_names = form.is_header(cells) or (
            len(cells) == width and _is_list_header(cells, schema)
        )
        if has_given_names or (has_usual_names and len(cells) >= width - 1):
            # A title may contain these names too. Skip a row of the wrong width if the next row
            # also looks like a header.
            below = rows[index + 1][1] if index + 1 < len(rows) else []
            if len(cells) == width or not form.matches(below, form.required[0]):
                return cells, line + 1
        if index >= start and (sum(map(is_number, cells)) >= 2 or has_list(cells)):
            break

    # Otherwise the first row is a header if it has words above a column of numbers or lists.
    line, first = rows[start]
    rest = [cells for _, cells in rows[start + 1 :] if len(cells) == len(first)]
    words_over_numbers = any(
        not is_missing(first[index])
        and (is_numeric(column) or (schema.lists and _are_lists(column)))
        for index, column in enumerate(map(list, zip(*rest, strict=True)))
    )
    # A page with one item, such as "N5-0", doesn't look like a list, but is data all the same.
    is_page = has_list(first) or (schema.lists and any(map(JOINED.fullmatch, first)))
    if words_over_numbers and not is_page and not any(map(is_number, first)):
        return first, line + 1
    return None, line


def _is_title(cells: list[str], width: int) -> bool:
    """Return whether a row looks like a title or a comment, and not like a header or data."""
    filled = [cell for cell in cells if cell]
    if filled[0].startswith(("#", "%")) and len(cells) != width:
        return True
    return not any(map(is_number, filled)) and (len(filled) == 1 or len(cells) != width)


def _lacks_index_name(names: list[str], data: list[Row]) -> bool:
    """Return whether the rows start with a row number that has no name in the header.

    R's `write.table` writes tables like this.
    """
    longer = [cells for _, cells in data if len(cells) == len(names) + 1]
    if 2 * len(longer) <= len(data) or not any(cells[-1] for cells in longer):
        return False
    counter = [int(cells[0]) if re.fullmatch(r"[0-9]{1,18}", cells[0]) else -1 for cells in longer]
    return all(a < b for a, b in itertools.pairwise([-1, *counter]))
