"""The `Table` class, through which every reader chooses its columns and reads them.

A column's *role* is its meaning, such as "user" or "item". A reader assigns the roles from the
header and the first rows, unless the user named the columns. It then reads those columns from start
to end. A check that depends on any other column can read the table again.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from _cascade_core import checks
from _cascade_core.messages import escape_controls
from cascade_gym.data.cells import NO_QUERY, Column, Ids, as_text, find_missing_ids, is_missing
from cascade_gym.data.files import BrokenLine
from cascade_gym.data.schema import (
    Columns,
    Header,
    RoleColumns,
    Row,
    Schema,
    as_argument,
    find_columns,
    find_header,
    has_word,
    normalize_name,
    usual_width,
)

SAMPLE_ROWS = 300
BATCH_ROWS = 200_000
THOUSANDS_ADVICE = (
    "could mark decimals or thousands. Save the file without thousands separators, or as Parquet "
    "or .xlsx."
)


class UnclearColumns(ValueError):
    """Raised when the columns can't be identified."""


class Batch(NamedTuple):
    line_numbers: Sequence[int]  # for each row
    columns: dict[int, Column]  # keyed by their indices in the table


class Table:
    """A table in any format, with the roles of its columns and the messages for the user."""

    def __init__(
        self,
        name: str,
        rows: list[Row],
        schema: Schema,
        columns: Columns,
        read_batches: Callable[["Table", list[int]], Iterator[Batch]],
        *,
        names: list[str] | None = None,
        is_frame: bool = False,
        unit: str = "row",
        delimiter: str | None = None,
    ) -> None:
        """Take the first `rows`, the user's `columns=`, and a function that reads from the start.

        `names` is the header, if the format stores it apart from the rows, as a DataFrame does.
        """
        self.name = name
        self.schema = schema
        self.unit = unit  # what error messages count: "line" or "row"
        self.delimiter = delimiter  # only for delimited text
        self.ids: dict[int, Ids] = defaultdict(Ids)  # for each id column, what its codes stand for
        self.warnings: list[str] = []  # issued once the whole table is read
        self._read_batches = read_batches
        given = schema.parse_columns(columns)
        if not rows:
            raise self.empty()
        top_line, top_cells = rows[0]
        if names is None:
            header = find_header(rows, schema, schema.given_names(columns), is_frame=is_frame)
            self._preview = [cells for _, cells in rows[:4]]
        else:
            header = Header(names, top_line)
            self._preview = [names, top_cells]
        self.names, self.first_line, self.n_index_columns, notes = header
        self.notes = list(notes)  # what was guessed, as sentences for the summary line
        data = [(line, cells) for line, cells in rows if line >= self.first_line]
        if not data:
            raise self.empty()
        self.width = usual_width(data) if self.names is None else len(self.names)
        complete_rows = [cells for _, cells in data if len(cells) >= self.width]
        # Each column's first cells.
        self.sample = [[cells[index] for cells in complete_rows] for index in range(self.width)]
        self.user_named_columns = given is not None
        self.roles: RoleColumns = {
            role: list(map(self._index_of, group)) for role, group in (given or {}).items()
        }
        # Only two roles of a click log may reuse a column: "page" may be the query's column, and
        # "clicks" may be the column of the items, if each entry holds an item and its click.
        exclusive = [group for role, group in self.roles.items() if role not in ("page", "clicks")]
        if len(set(itertools.chain(*exclusive))) < sum(map(len, exclusive)):
            raise self.unclear("columns= names the same column twice")

    def _index_of(self, column: str | int) -> int:
        if isinstance(column, int):
            found = [column] if 0 <= column < self.width else []
        else:
            found = [index for index, name in enumerate(self.names or ()) if name == column]
            found = found or find_columns(self.names, [re.escape(normalize_name(column))])
        if len(found) != 1:
            raise self.unclear(f"there is {'more than one' if found else 'no'} column {column!r}")
        return found[0]

    def choose(self, candidates: RoleColumns, required: list[str], advice: str = "") -> None:
        """Give each role its one candidate column.

        If a required role has none, or any role has several, raise an error that suggests a
        `columns=`. In the first case, the error ends with `advice`.
        """
        first = {role: columns[:1] for role, columns in candidates.items() if columns}
        blanks = {role: [role.upper()] for role in required if role not in first}
        if blanks:
            raise self.unclear(
                f"no column is clearly the {next(iter(blanks))}",
                f"Give {as_argument({**first, **blanks}, self.names)}. Replace each word in "
                f"capitals with a column's name or position from 0. {advice}".strip(),
            )
        for role, columns in candidates.items():
            if len(columns) > 1:
                could_be = " or ".join(repr(self.label([index])) for index in columns)
                options = [as_argument(first | {role: [index]}, self.names) for index in columns]
                raise self.unclear(
                    f"the {role} could be {could_be}", f"Give {' or '.join(options[:4])}."
                )
        self.roles = first

    def warn_of_alternatives(
        self, role: str, words: str, is_valid: Callable[[list[str]], bool], unless: str = ""
    ) -> None:
        """Warn of each unused column that could have been chosen for `role`.

        Such a column has one of `words` in its name and none of `unless`. `is_valid` accepts its
        first cells, and somewhere in the table it has a cell that differs from the chosen column's.
        """
        if self.user_named_columns or self.names is None:
            return
        chosen = self.roles[role][0]

        def differs(index: int) -> bool:
            for _, columns in self.batches([chosen, index]):
                pairs = zip(columns[index].texts(), columns[chosen].texts(), strict=True)
                if any(cell and cell != chosen_cell for cell, chosen_cell in pairs):
                    return True
            return False

        for index in self.unused:
            name = self.names[index]
            is_named_alike = has_word(name, words) and not has_word(name, unless)
            if is_named_alike and is_valid(self.sample[index]) and differs(index):
                self.warnings.append(
                    f"used {self.label([chosen])!r} as the {role}, though {name!r} could also be "
                    f"the {role}. To use {name!r}, give {self.argument(**{role: [index]})}. Naming "
                    "either column in columns= silences this warning."
                )

    @property
    def used(self) -> list[int]:
        """The indices of the columns that have a role, each only once."""
        return list(dict.fromkeys(itertools.chain(*self.roles.values())))

    @property
    def unused(self) -> list[int]:
        return sorted(set(range(self.width)) - set(self.used))

    @property
    def has_lists(self) -> bool:
        """Whether the chosen columns may hold lists, as in a click log with one page per row."""
        return "items" in self.roles

    def batches(self, indices: list[int]) -> Iterator[Batch]:
        """Yield these columns in batches of rows. Only one such pass can be under way at a time."""
        for batch in self._read_batches(self, list(dict.fromkeys(indices))):
            self._refuse_repeated_header(batch)
            yield batch

    def _refuse_repeated_header(self, batch: Batch) -> None:
        """Raise an error if a row has the name of each of several columns, as joined files do."""
        matches = []
        for index, (codes, cells, is_nested) in batch.columns.items():
            name = self.names[index] if self.names else ""
            if is_nested or not name[:1].isalpha() or name not in cells:
                return
            matches.append(codes == cells.index(name))
        if len(matches) > 1 and (rows := np.flatnonzero(np.all(matches, axis=0))).size:
            where = f"{self.name}, {self.unit} {batch.line_numbers[rows[0]]}"
            raise ValueError(f"{where}: this repeats the header. Remove every copy but the first.")

    def read(
        self, indices: list[int], parsers: Mapping[int, Callable[[Column], Any]]
    ) -> dict[int, Any]:
        """Read whole columns as arrays. A parser converts a batch of its column's cells.

        A column with no parser holds ids, which become their codes in `ids`, or −1 if blank.
        """
        parts: dict[int, list[Any]] = {index: [] for index in indices}
        n_rows = 0
        for line_numbers, columns in self.batches(indices):
            checks.table_size(f"The number of rows in {self.name}", n_rows + len(line_numbers))
            for index, column in columns.items():
                if column.is_nested and index in self.used:
                    is_list = column.parse(lambda cell: cell.__hash__ is None, missing=False)
                    reason = f"{self.label([index])!r} must hold one value per row, not several."
                    raise self.error(n_rows + is_list.argmax(), reason)
                parse = parsers.get(index) or self.ids[index].encode
                parts[index].append(parse(column))
            n_rows += len(line_numbers)
        # Free each column's batches once they are joined, so a large file isn't in memory twice.
        return {index: np.concatenate(parts.pop(index)) for index in list(parts)}

    def id_column(self, role: str, codes: Any) -> Column:
        """Pair a role's codes, as `read` returned them, with the ids that they stand for."""
        return Column(codes, self.ids[self.roles[role][0]].texts())

    def rows_with_ids(self, roles: Sequence[str], columns: dict[int, Any], is_filled: Any) -> Any:
        """Return a mask of the rows that have an id for each of `roles`.

        Only the rows of the mask `is_filled` count. A blank id in one of them is an error, and a
        marker such as NA gets a warning.
        """
        kept = is_filled.copy()
        for role in roles:
            for index in self.roles[role]:
                is_blank = (columns[index] < 0) & is_filled
                if is_blank.any():
                    raise self.blank_error(role, index, int(is_blank.argmax()))
            # An id that has several columns may be complete even if one of them is missing.
            if len(self.roles[role]) == 1:
                ids = self.id_column(role, columns[self.roles[role][0]])
                kept &= ~find_missing_ids(role, ids, self.warnings)
        if not kept.any():
            raise self.empty()
        return kept

    def cells(self, indices: list[int], rows: Any) -> dict[int, list[str]]:
        """Return these columns' text in some rows, which count from 0 and must be in order."""
        found: dict[int, list[str]] = {index: [] for index in indices}
        rows = np.asarray(rows)
        for line_numbers, columns in self.batches(indices):
            for index, texts in found.items():
                texts += columns[index].select(rows[rows < len(line_numbers)]).texts()
            rows = rows[rows >= len(line_numbers)] - len(line_numbers)
            if not rows.size:
                break
        return found

    def filled_sample(self, index: int) -> list[list[str]]:
        """Return a sample like `sample`, of the first rows in which this column has a value."""

        def is_filled(column: Column) -> Any:
            return column.parse(lambda cell: not is_missing(as_text(cell)), missing=False)

        rows = np.flatnonzero(self.read([index], {index: is_filled})[index])[:SAMPLE_ROWS]
        return list(self.cells(list(range(self.width)), rows).values())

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
        """Return the name and the chosen columns, as in "a.csv (user=uid, item=isbn)"."""
        roles = ", ".join(f"{role}={self.label(columns)}" for role, columns in self.roles.items())
        return f"{self.name} ({roles})"

    def argument(self, **changes: Sequence[int | str]) -> str:
        """Return the `columns=` that names the chosen columns, with some roles changed."""
        return as_argument({**self.roles, **changes}, self.names)

    def pandas_column(self, index: int) -> str:
        """Return the code for a column of the table as a DataFrame, for advice in a message."""
        return f"frame[{self.names[index] if self.names else index!r}]"

    def unclear(self, reason: str, advice: str | None = None) -> UnclearColumns:
        """Return an error that shows the first rows. `advice` defaults to the schema's advice."""
        lines = [escape_controls(checks.brief(cells)) for cells in self._preview]
        n_lines = 4 if len(lines[-1]) < 80 else 2
        preview = " / ".join(lines[:n_lines])
        return UnclearColumns(
            f"{self.name}: {reason}. It starts {preview}. {advice or self.schema.advice}"
        )

    def error(self, row: int, reason: str) -> ValueError:
        """Return an error about a row, counted from 0. The table is read again to find its line."""
        line_numbers = itertools.chain.from_iterable(lines for lines, _ in self.batches([0]))
        line = next(itertools.islice(line_numbers, int(row), None))
        return ValueError(f"{self.name}, {self.unit} {line}: {reason}")

    def blank_error(self, role: str, index: int, row: int) -> ValueError:
        advice = "Fill it in, or remove such rows"
        if role == "query":
            code = self.fill_blanks_code(index, [""], NO_QUERY)
            advice = f"To treat all such rows as one query, fill the blanks in pandas: {code}"
        return self.error(row, f"the {role} is missing. {advice}.")

    def fill_blanks_code(self, index: int, blanks: list[str], value: str) -> str:
        """Return pandas code that replaces a column's NaNs and its `blanks` with `value`."""
        column = self.pandas_column(index)
        return f'{column} = {column}.astype("string").fillna("").replace({blanks}, "{value}")'

    def text(self, index: int, row: int) -> str:
        """Return one cell's text, for an error message."""
        return self.cells([index], [row])[index][0]

    def empty(self) -> ValueError:
        return ValueError(f"{self.name} holds no {self.schema.content}.{self.what_was_left_out()}")

    def what_was_left_out(self) -> str:
        """Return sentences about the rows left out so far, as they may be an error's real cause."""
        return "".join(f" The reader {text}" for text in self.warnings if text.startswith("left"))


class NumberParser:
    """Parses a column of numbers, and checks that `mark` in them doesn't separate thousands.

    "1.250" could mean 1.25 or 1250, unless another cell of the column, such as "0.5", shows that
    the mark is a decimal point. An empty `mark` turns the check off.
    """

    def __init__(self, parse_cells: Callable[[list[Any]], Any], mark: str) -> None:
        self._parse_cells = parse_cells
        self._mark = mark
        self._suspect = ""  # the first cell that could be read in both ways
        self._has_counts = False  # whether some cell is an integer from 20 to 999

    def __call__(self, column: Column) -> Any:
        cells = column.distinct_cells
        if self._mark:
            self._inspect(cells)
        return np.r_[self._parse_cells(cells), np.nan][column.codes]  # The code −1 selects the NaN.

    def _inspect(self, cells: list[Any]) -> None:
        texts = [cell.strip() for cell in cells if type(cell) is str and self._mark in cell]
        if not all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text, re.ASCII) for text in texts):
            self._mark = self._suspect = ""
            return
        if self._mark == ".":  # "4.500" is far more likely to be 4.5 written with three decimals.
            texts = [text for text in texts if not text.endswith("00")]
            counts = (re.fullmatch(r"\d{3}|[2-9]\d", as_text(cell)) for cell in cells)
            self._has_counts = self._has_counts or any(counts)
        self._suspect = self._suspect or next(iter(texts), "")

    def check(self, table: Table, values: Any, subject: str, *, only_beside_counts: bool) -> None:
        """Raise an error if the mark is ambiguous, given the whole column's parsed `values`."""
        if self._suspect and (self._has_counts or not only_beside_counts):
            row = np.argmax(values == float(self._suspect.replace(",", ".")))
            mark = "point" if self._mark == "." else "comma"
            reason = f'the {mark} in {subject}, "{self._suspect}", {THOUSANDS_ADVICE}'
            raise table.error(int(row), reason)


def from_values(values: Any) -> Column:
    """Build a `Column` from a Series or an array of objects."""
    try:
        codes, cells = pd.factorize(values)
    except (TypeError, NotImplementedError):  # Lists can't be hashed.
        return Column(
            np.where(pd.isna(values), -1, np.arange(len(values))), values.tolist(), is_nested=True
        )
    # Convert float32 through text, or else 4.9 would become 4.90000009….
    if str(cells.dtype).lower() == "float32":
        return Column(codes, [float(str(cell)) for cell in cells.to_numpy(np.float32)])
    return Column(codes, cells.tolist())


def row_batches(rows: Iterator[Row], table: Table, indices: list[int]) -> Iterator[Batch]:
    """Group rows into batches, checking that each row has the right number of cells."""
    width = table.width
    single_valued = set() if table.has_lists else set(table.used)
    size = BATCH_ROWS // 100 if table.has_lists else BATCH_ROWS  # Rows of lists are much larger.
    while True:
        numbers: list[int] = []
        columns: dict[int, list[str]] = {index: [] for index in indices}
        for number, cells in itertools.islice(rows, size):
            if len(cells) < width or any(cells[width:]):
                found = checks.brief(cells)
                raise BrokenLine(number, f"expected {width} cells but found {len(cells)}: {found}.")
            numbers.append(number)
            for index, column in columns.items():
                if index in single_valued and "\n" in cells[index]:
                    raise BrokenLine(number, "a cell spans several lines: is a quote left open?")
                column.append(cells[index])
        if not numbers:
            return
        arrays = {index: np.fromiter(column, object) for index, column in columns.items()}
        yield Batch(numbers, {index: from_values(array) for index, array in arrays.items()})
