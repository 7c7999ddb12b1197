"""What every format is read as: batches of rows, cut down to the wanted columns."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from _cascade_core import checks
from cascade_gym.data.files.blocks import BrokenLine
from cascade_gym.data.tables.cells import as_text
from cascade_gym.data.tables.dialect import Row
from cascade_gym.data.tables.layout import Layout

BATCH_ROWS = 200_000


class Column(NamedTuple):
    """A column's distinct cells and one code a row, so that each cell is interpreted only once."""

    codes: Any  # for each row, its place in `cells`, or −1 where it is missing
    cells: list[Any]


class Batch(NamedTuple):
    numbers: Sequence[int]  # each row's line number
    columns: list[Column]


class Table(NamedTuple):
    name: str
    unit: str  # "line" or "row"
    layout: Layout
    batches: Iterable[Batch]
    delimiter: str | None = None  # for text

    def error(self, number: int, reason: str) -> ValueError:
        return ValueError(f"{self.name}, {self.unit} {number}: {reason}")


def from_values(values: Any) -> Column:
    """Take a Series, or an array of objects."""
    codes, cells = pd.factorize(values)
    if str(cells.dtype).lower() == "float32":  # Widened as it is, 4.9 would become 4.90000009….
        return Column(codes, [float(str(cell)) for cell in cells.to_numpy(np.float32)])
    return Column(codes, cells.tolist())


def row_batches(rows: Iterator[Row], layout: Layout) -> Iterator[Batch]:
    wanted, width = layout.wanted, layout.width
    while True:
        numbers: list[int] = []
        columns: list[list[str]] = [[] for _ in wanted]
        for number, cells in itertools.islice(rows, BATCH_ROWS):
            if len(cells) < width or any(cells[width:]):
                found = checks.brief(cells)
                raise BrokenLine(number, f"expected {width} cells but found {len(cells)}: {found}.")
            numbers.append(number)
            for column, at in zip(columns, wanted, strict=True):
                if "\n" in cells[at]:
                    raise BrokenLine(number, "an id runs over several lines: is a quote left open?")
                column.append(cells[at])
        if not numbers:
            return
        yield Batch(numbers, [from_values(np.array(column, dtype=object)) for column in columns])


def numbered(column: Column, numbers: dict[str, int]) -> Any:
    """Number ids in the order they come, adding to `numbers`. A blank one gets −1."""
    ids = map(as_text, column.cells)
    found = [numbers.setdefault(text, len(numbers)) if text else -1 for text in ids]
    return np.array([*found, -1], dtype=np.int32)[column.codes]
