"""Describe the columns that a reader needs, and find their names in a header or in `columns=`.

A *role* is the meaning of a column, such as "user", "item" or "rating". `columns=` is the argument
with which a user assigns columns to roles, by name or by index.
"""

import itertools
import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from _cascade_core import checks
from cascade_gym.data.cells import (
    JOINED,
    as_text,
    is_clearly_a_list,
    is_missing,
    is_number,
    is_numeric,
)

Columns = Sequence[Any] | Mapping[str, Any] | str | None  # the value of `columns=`
RoleColumns = dict[str, list[int]]  # each role's column indices; most roles have one
GivenColumns = dict[str, list[str | int]]  # each role's columns, as given in `columns=`
Row = tuple[int, list[str]]  # a line number, and the cells

_HEADER_ROWS = 30  # how many rows are searched for a header


class TableKind(NamedTuple):
    """The roles of one kind of table, such as a click log with one row per item shown."""

    # For each role, patterns for its usual names after `normalize_name`, in order of preference.
    name_patterns: dict[str, tuple[str, ...]]
    optional: tuple[str, ...]
    multi_column_role: str = ""  # the role that may have several columns

    @property
    def roles(self) -> list[str]:
        return list(self.name_patterns)

    @property
    def required(self) -> list[str]:
        return [role for role in self.roles if role not in self.optional]

    def find_columns(self, names: list[str] | None, role: str) -> list[int]:
        return find_columns(names, self.name_patterns[role])

    def candidates(self, names: list[str] | None) -> RoleColumns:
        """Return the columns whose names fit each role."""
        return {role: self.find_columns(names, role) for role in self.roles}

    def is_header(self, cells: list[str]) -> bool:
        return all(self.find_columns(cells, role) for role in self.required)

    def assign_in_order(self, columns: Sequence[Any]) -> dict[str, Any]:
        """Pair columns with all the roles, or with the required ones. Return {} if neither fits."""
        roles = self.roles if len(columns) == len(self.roles) else self.required
        return dict(zip(roles, columns, strict=True)) if len(columns) == len(roles) else {}

    def accepts(self, given: GivenColumns) -> bool:
        """Return whether `given` has every required role, no unknown one, and valid columns."""
        if not set(self.required) <= given.keys() <= set(self.roles):
            return False
        for role, columns in given.items():
            if not columns or (len(columns) > 1 and role != self.multi_column_role):
                return False
            if not all(type(column) in (str, int) for column in columns):
                return False
        return True


class Schema(NamedTuple):
    """The columns that one kind of data needs."""

    content: str  # what the table holds, for messages such as "it holds no {content}"
    main_kind: TableKind  # A sequence in `columns=` follows the order of this kind's roles.
    advice: str  # how to name the columns, for error messages
    list_kinds: tuple[TableKind, ...] = ()  # other accepted kinds, whose cells hold lists

    @property
    def allows_lists(self) -> bool:
        return bool(self.list_kinds)

    def parse_columns(self, columns: Columns) -> GivenColumns | None:
        """Validate `columns=` and return it as a dict of lists, or `None` if it wasn't given.

        It may be a sequence of columns in order, a dict, or a sequence of `role:column` strings.
        """
        if columns is None:
            return None
        kinds = (self.main_kind, *self.list_kinds)
        by_role = _by_role([columns] if isinstance(columns, str) else columns, kinds)
        given = {
            role: list(value) if isinstance(value, list | tuple) else [value]
            for role, value in by_role.items()
            if value is not None
        }
        for kind in kinds:
            if kind.accepts(given):
                return {role: given[role] for role in kind.roles if role in given}
        sequences = (self.main_kind.required, self.main_kind.roles)
        alternatives = [f"({', '.join(roles)})" for roles in sequences]
        alternatives += [f"a dict of {', '.join(kind.roles)}" for kind in self.list_kinds]
        raise ValueError(
            f"columns={checks.brief(columns)} must be {' or '.join(alternatives)}, "
            "each a name or a position from 0."
        )

    def given_names(self, columns: Columns) -> set[str]:
        given = self.parse_columns(columns) or {}
        return {column for group in given.values() for column in group if isinstance(column, str)}


def _by_role(columns: Any, kinds: tuple[TableKind, ...]) -> Mapping[str, Any]:
    """Convert any accepted spelling of `columns=` to a mapping from roles to columns."""
    if not isinstance(columns, list | tuple):
        return columns if isinstance(columns, Mapping) else {}
    roles = "|".join(role for kind in kinds for role in kind.roles)
    # Match `role:column`. A dict typed in a shell may keep its braces but lose its quotes.
    # `item:token` and `rating:float` are excluded: they are column names in RecBole's data sets.
    pattern = rf"\{{?({roles}) *[:=] *(?!token$|float$)(.+?)\}}?"
    given: dict[str, list[str | int]] = {}
    for word in columns:
        match = re.fullmatch(pattern, word) if isinstance(word, str) else None
        if not match:
            return kinds[0].assign_in_order(columns)
        role, column = match.groups()
        given.setdefault(role, []).append(int(column) if column.isdecimal() else column)
    return given


def as_argument(role_columns: Mapping[str, Sequence[int | str]], names: list[str] | None) -> str:
    """Format `columns=` for a message, both for Python and for the command line's `--set`."""

    def label(column: int | str) -> str | int:
        """Replace an index by the column's name, if that is unique and needs no shell quotes."""
        name = names[column] if names and isinstance(column, int) else ""
        is_usable = re.fullmatch(r"[A-Za-z_][\w.-]*", name) and (names or []).count(name) == 1
        return name if is_usable else column

    labels = {role: list(map(label, columns)) for role, columns in role_columns.items() if columns}
    python = {role: columns if len(columns) > 1 else columns[0] for role, columns in labels.items()}
    shell = ",".join(f"{role}:{column}" for role, columns in labels.items() for column in columns)
    return f"columns={json.dumps(python, ensure_ascii=False)} (--set columns={shell})"


def normalize_name(name: str) -> str:
    """Reduce `User-ID`, `userId` and RecBole's `user_id:token` to `userid`."""
    return re.sub(r":(token|float)(_seq)?$|[\W_]", "", as_text(name).lower())


def has_word(name: str, pattern: str) -> bool:
    """Return whether a word of a name such as `shown_position` or `shownPosition` matches."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    return any(re.fullmatch(pattern, word.lower()) for word in words)


def name_matches(name: str, pattern: str) -> bool:
    return re.fullmatch(pattern, normalize_name(name)) is not None


def find_columns(names: list[str] | None, patterns: Sequence[str]) -> list[int]:
    """Try the patterns in order until one matches, and return the indices of its matching names."""
    for pattern in patterns:
        found = [index for index, name in enumerate(names or []) if name_matches(name, pattern)]
        if found:
            return found
    return []


class Header(NamedTuple):
    names: list[str] | None  # `None` if the table has no header
    first_line: int  # where the data starts
    n_index_columns: int = 0  # 1 if the first column is pandas' index
    notes: tuple[str, ...] = ()  # what was guessed, as sentences for the summary line


def find_header(rows: list[Row], schema: Schema, given: set[str], *, is_frame: bool) -> Header:
    """Find the header among the first rows. `given` has the column names that the user gave."""
    names, first_line = _find_names(rows, schema, given)
    data = [(line, cells) for line, cells in rows if line >= first_line]
    if names is not None:
        return Header(["", *names] if _lacks_index_name(names, data) else names, first_line)
    notes = []
    n_index_columns = 0
    top_line, _ = rows[0]
    if schema.allows_lists and first_line > top_line:
        notes.append(f"What stands above line {first_line} was taken as a title.")
    _, first_cells = data[0]
    if not is_frame and len(data) > 1 and _counts_from_zero(first_cells):
        if _could_be_data(data):
            meaning = "data, not as a header"
        else:
            meaning = "the column numbers that pandas writes"
            n_index_columns = 1 if first_cells[0] == "" else 0
            first_line, _ = data[1]
        notes.append(f"Its first row, {','.join(first_cells)}, was taken as {meaning}.")
    return Header(None, first_line, n_index_columns, tuple(notes))


def usual_width(rows: list[Row]) -> int:
    """Return the most common number of cells in a row, preferring any number above 1."""
    widths = Counter(len(cells) for _, cells in rows)
    return max(widths, key=lambda width: (width > 1, widths[width], width), default=0)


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


def _find_names(rows: list[Row], schema: Schema, given: set[str]) -> tuple[list[str] | None, int]:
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
