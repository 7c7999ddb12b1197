"""The result of reading any format: batches of rows, with only the wanted columns."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from _cascade_core import checks
from cascade_gym.data.files.blocks import BrokenLine
from cascade_gym.data.tables.cells import as_text
from cascade_gym.data.tables.dialect import Row
from cascade_gym.data.tables.ids import Ids
from cascade_gym.data.tables.layout import Layout

BATCH_ROWS = 200_000


class Column(NamedTuple):
    """A column stored as its distinct cells and one code per row, so each cell is parsed once."""

    codes: Any  # each row's index into `distinct_cells`, or −1 where the cell is missing
    distinct_cells: list[Any]

    def text(self, row: int) -> str:
        return as_text(self.distinct_cells[self.codes[row]]) if self.codes[row] >= 0 else ""

    def first_row_with(self, code: int) -> int:
        return int((self.codes == code).argmax())

    def parse(self, parse_cell: Callable[[Any], Any], *, missing: Any, dtype: Any = None) -> Any:
        """Return an array with each row's parsed cell, or `missing` where the row has no cell."""
        # The code −1 selects the last entry.
        return np.array([*map(parse_cell, self.distinct_cells), missing], dtype)[self.codes]


class Batch(NamedTuple):
    line_numbers: Sequence[int]  # for each row
    columns: list[Column]


class Table(NamedTuple):
    name: str
    layout: Layout
    batches: Iterable[Batch]
    unit: str  # what error messages count: "line" or "row"
    delimiter: str | None = None  # only for delimited text

    def error(self, number: int, reason: str) -> ValueError:
        return ValueError(f"{self.name}, {self.unit} {number}: {reason}")

    def columns_of(self, batch: Batch) -> dict[int, Column]:
        """Return a batch's columns, keyed by their indices in the table."""
        return dict(zip(self.layout.wanted, batch.columns, strict=True))


def from_values(values: Any) -> Column:
    """Build a `Column` from a Series or an array of objects."""
    try:
        codes, cells = pd.factorize(values)
    except (TypeError, NotImplementedError):  # Lists can't be hashed.
        return Column(np.where(pd.isna(values), -1, np.arange(len(values))), values.tolist())
    # Convert float32 through text, or else 4.9 would become 4.90000009….
    if str(cells.dtype).lower() == "float32":
        return Column(codes, [float(str(cell)) for cell in cells.to_numpy(np.float32)])
    return Column(codes, cells.tolist())


def row_batches(rows: Iterator[Row], layout: Layout) -> Iterator[Batch]:
    """Group rows into batches, checking that each row has the right number of cells."""
    wanted, width = layout.wanted, layout.width
    size = BATCH_ROWS // 100 if layout.has_lists else BATCH_ROWS  # Rows of lists are much larger.
    while True:
        numbers: list[int] = []
        columns: list[list[str]] = [[] for _ in wanted]
        for number, cells in itertools.islice(rows, size):
            if len(cells) < width or any(cells[width:]):
                found = checks.brief(cells)
                raise BrokenLine(number, f"expected {width} cells but found {len(cells)}: {found}.")
            numbers.append(number)
            for column, index in zip(columns, wanted, strict=True):
                if not layout.has_lists and "\n" in cells[index]:
                    raise BrokenLine(number, "a cell spans several lines: is a quote left open?")
                column.append(cells[index])
        if not numbers:
            return
        yield Batch(numbers, [from_values(np.fromiter(column, object)) for column in columns])


def encode_ids(column: Column, ids: Ids) -> Any:
    """Return the number that `ids` assigns to each row's id, or −1 where the cell is blank."""
    return column.parse(ids.number, missing=-1, dtype=np.int32)
