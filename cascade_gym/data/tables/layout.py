"""Find a table's header, the line where its data starts, and the wanted columns.

A column's *role* is its meaning, such as "user" or "item". A `Schema` lists the wanted roles.
"""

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
    RoleColumns,
    Sample,
    Schema,
    UnclearColumns,
    as_argument,
    has_word,
    normalize_name,
    resolve,
)

SAMPLE_ROWS = 300
_HEADER_ROWS = 30  # how many rows are searched for a header


class Layout(NamedTuple):
    """The structure of one table, as inferred from its first rows."""

    role_columns: RoleColumns  # the column indices of each role that the table has
    width: int
    names: list[str] | None  # the header, if there is one
    first_line: int  # where the data starts
    assumptions: Sequence[str] = ()  # what was guessed, as sentences for the user
    has_lists: bool = False  # whether the wanted cells may hold lists
    sample: Sequence[list[str]] = ()  # each column's first cells

    @property
    def unused(self) -> list[int]:
        return sorted(set(range(self.width)) - set(self.wanted))

    @property
    def wanted(self) -> list[int]:
        """The indices of the columns that have a role, each only once."""
        return list(dict.fromkeys(itertools.chain(*self.role_columns.values())))

    def columns_for(self, roles: list[str]) -> RoleColumns:
        return {role: columns for role, columns in self.role_columns.items() if role in roles}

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
            f"{role}={self.label(columns)}" for role, columns in self.role_columns.items()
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
        chosen = self.role_columns[role]
        warnings = []
        for index in self.unused:
            if not has_word(names[index], words) or has_word(names[index], unless):
                continue
            cells = self.sample[index]
            if any(cells) and cells != self.sample[chosen[0]] and is_valid(cells):
                argument = as_argument(self.role_columns | {role: [index]}, names)
                warnings.append(
                    f"used {self.label(chosen)!r} as the {role}, though {names[index]!r} could "
                    f"also be the {role}. To use {names[index]!r}, give {argument}. Naming either "
                    "column in columns= silences this warning."
                )
        return warnings

    def fill_blanks_code(self, index: int, value: str) -> str:
        """Return pandas code that fills a column's blanks with `value`, for an error message."""
        key = self.names[index] if self.names else index
        column = f"frame[{key!r}]"
        return f'{column} = {column}.astype("string").fillna("").replace("", "{value}")'


def find_layout(
    name: str,
    rows: list[Row],
    schema: Schema,
    columns: Columns,
    names: list[str] | None = None,
    *,
    may_start_with_column_numbers: bool = True,
) -> Layout:
    """Infer the layout from the first rows.

    `name` is the table's name for messages, and `columns` is the user's `columns=` argument.
    `names` is the header, if the format stores it apart from the rows, as a DataFrame does.
    """
    given = schema.parse_columns(columns)
    if not rows:
        raise ValueError(f"{name} holds no {schema.content}.")
    top_line, top_cells = rows[0]
    if names is None:
        preview_rows = [cells for _, cells in rows[:4]]
        names, first_line = _find_header(rows, schema, schema.given_names(columns))
    else:
        preview_rows = [names, top_cells]
        first_line = top_line
    data = [(line, cells) for line, cells in rows if line >= first_line]
    assumptions: list[str] = []
    n_index_columns = 0
    if schema.allows_lists and names is None and first_line > top_line:
        assumptions.append(f"What stands above line {first_line} was taken as a title.")
    if may_start_with_column_numbers and names is None and len(data) > 1:
        _, first_cells = data[0]
        if _counts_from_zero(first_cells):
            if _could_be_data(data):
                meaning = "data, not as a header"
            else:
                meaning = "the column numbers that pandas writes"
                n_index_columns = 1 if first_cells[0] == "" else 0
                data = data[1:]
                first_line, _ = data[0]
            assumptions.append(f"Its first row, {','.join(first_cells)}, was taken as {meaning}.")
    if not data:
        raise ValueError(f"{name} holds no {schema.content}.")
    width = usual_width(data) if names is None else len(names)
    if names is not None and _lacks_index_name(names, data):
        names = ["", *names]
        width += 1
    complete_rows = [cells for _, cells in data if len(cells) >= width]
    by_column = [[cells[index] for cells in complete_rows] for index in range(width)]
    sample = Sample(names, by_column, n_index_columns)
    try:
        choice = schema.choose(sample, resolve(given, names, width) if given else None)
    except UnclearColumns as error:
        lines = [escape_controls(checks.brief(cells)) for cells in preview_rows]
        n_lines = 4 if len(lines[-1]) < 80 else 2
        preview = " / ".join(lines[:n_lines])
        raise ValueError(
            f"{name}: {error.args[0]}. It starts {preview}. {error.advice or schema.advice}"
        ) from None
    assumptions += choice.assumptions
    return Layout(
        choice.role_columns, width, names, first_line, assumptions, choice.has_lists, by_column
    )


def holds_lists(rows: list[Row], schema: Schema) -> bool:
    """Return whether most rows have one width, and a column or the header indicates lists."""
    width = usual_width(rows)
    usual_rows = [cells for _, cells in rows if len(cells) == width]
    n_other_rows = len(rows) - len(usual_rows)
    if n_other_rows >= len(usual_rows) or n_other_rows > max(len(rows) // 10, 5):
        return False
    if width > 1 and any(_is_list_header(cells, schema) for cells in usual_rows[:_HEADER_ROWS]):
        return True
    return any(map(_are_lists, zip(*usual_rows, strict=True)))


def _are_lists(column: Sequence[str]) -> bool:
    return bool(column) and sum(map(is_clearly_a_list, column)) >= len(column) / 2


def _is_list_header(cells: list[str], schema: Schema) -> bool:
    """Return whether a row is the header of a table with lists in its cells."""
    n_filled = sum(map(bool, cells))  # A title fills only one of several cells.
    return (
        any(kind.is_header(cells) for kind in schema.list_kinds)
        and n_filled >= min(2, len(cells))
        and not any(is_number(cell) or is_clearly_a_list(cell) for cell in cells)
    )


def _counts_from_zero(cells: list[str]) -> bool:
    """Return whether a row is 0, 1, 2, ..., which pandas writes as the header of unnamed columns.

    If pandas also wrote its index, the row starts with a blank cell.
    """
    numbers = cells[1:] if cells[0] == "" else cells
    return len(numbers) > 1 and numbers == [str(index) for index in range(len(numbers))]


def _could_be_data(rows: list[Row]) -> bool:
    """Return whether a first row of 0, 1, 2 could be data: user 0 gave item 1 a rating of 2.

    It could if all rows are integers, and user 0 has other rows but none for the same item.
    """
    first, *rest = (cells for _, cells in rows)
    if first[0] == "" or len(first) > 3 or not all(map(str.isdigit, itertools.chain(*rest))):
        return False
    has_id_zero = any(cells[0] == "0" for cells in rest)
    return has_id_zero and all(cells[:2] != first[:2] for cells in rest)


def _find_header(rows: list[Row], schema: Schema, given: set[str]) -> tuple[list[str] | None, int]:
    """Return the header, if there is one, and the line where the data starts."""
    given_names = set(map(normalize_name, given))
    kind = schema.main_kind
    width = usual_width(rows)

    def has_list(cells: list[str]) -> bool:
        return schema.allows_lists and any(map(is_clearly_a_list, cells))

    top = [cells for _, cells in rows[:_HEADER_ROWS]]
    is_title = [_is_title(cells, width) and not has_list(cells) for cells in top]
    n_title_rows = is_title.index(False) if False in is_title else len(top)
    below_titles = min(n_title_rows, len(rows) - 1)

    # First look above the data for a row with the user's column names, or with the usual ones.
    for index, (line, cells) in enumerate(rows[:_HEADER_ROWS]):
        has_given_names = bool(given_names) and given_names <= set(map(normalize_name, cells))
        has_usual_names = kind.is_header(cells) or (
            len(cells) == width and _is_list_header(cells, schema)
        )
        # A header is one cell short if it doesn't name a column of row numbers.
        if has_given_names or (has_usual_names and len(cells) >= width - 1):
            # A title may contain these names too. Skip a row of the wrong width if the next row
            # also looks like a header.
            below = rows[index + 1][1] if index + 1 < len(rows) else []
            if len(cells) == width or not kind.find_columns(below, kind.required[0]):
                return cells, line + 1
        if index >= below_titles and (sum(map(is_number, cells)) >= 2 or has_list(cells)):
            break  # This row is data.

    # Otherwise the first row is a header if it has words above a column of numbers or lists.
    line, first = rows[below_titles]
    rest = [cells for _, cells in rows[below_titles + 1 :] if len(cells) == len(first)]
    words_over_numbers = any(
        not is_missing(first[index])
        and (is_numeric(column) or (schema.allows_lists and _are_lists(column)))
        for index, column in enumerate(map(list, zip(*rest, strict=True)))
    )
    # "N5-0" (the item N5, not clicked) is a list with one entry, although it doesn't look like one.
    is_list_data = has_list(first) or (schema.allows_lists and any(map(JOINED.fullmatch, first)))
    if words_over_numbers and not is_list_data and not any(map(is_number, first)):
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
    has_trailing_delimiters = not any(cells[-1] for cells in longer)
    if len(longer) <= len(data) / 2 or has_trailing_delimiters:
        return False
    if not all(re.fullmatch(r"[0-9]{1,18}", cells[0]) for cells in longer):
        return False
    row_numbers = [int(cells[0]) for cells in longer]
    return all(a < b for a, b in itertools.pairwise(row_numbers))
