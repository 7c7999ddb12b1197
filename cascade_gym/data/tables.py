"""Text, Parquet, Excel and DataFrames, each read as batches of the two or three wanted columns."""

import importlib
import io
import itertools
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from _cascade_core import checks
from cascade_gym.data import dialect
from cascade_gym.data.cells import as_text
from cascade_gym.data.columns import Column, LineSplitter, from_values
from cascade_gym.data.dialect import SPACES, BrokenLine, Result, Row
from cascade_gym.data.layout import Columns, Layout, find_layout
from cascade_gym.data.sources import Source, check_unpacked_size, unreadable

BLOCK_CHARACTERS = 4 * 2**20
BATCH_ROWS = 200_000
SAMPLE_ROWS = 300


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


def read_table(source: Source, columns: Columns, collect: Callable[[Table], Result]) -> Result:
    """Call `collect` on the file's table, while the file is open."""
    with source.open() as stream:
        magic = stream.read(4)
    try:
        if magic == b"PAR1":
            return collect(_parquet_table(source, columns))
        if magic == b"PK\x03\x04":
            return collect(_excel_table(source, columns))
        return dialect.with_text(source, lambda text: collect(_text_table(source, text, columns)))
    except BrokenLine as broken:
        raise ValueError(f"{source.name}, line {broken.line}: {broken}") from None


def frame_table(name: str, frame: Any, columns: Columns) -> Table:
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    start = frame.head(SAMPLE_ROWS).astype(object)
    start = start.where(start.notna(), None)
    rows = [(row[0], [as_text(cell) for cell in row[1:]]) for row in start.itertuples(name=None)]
    unnamed = list(frame.columns) == list(range(frame.shape[1]))
    layout = find_layout(name, rows, columns, None if unnamed else list(map(str, frame.columns)))
    batch = [frame.iloc[layout.first_line - 1 :, at] for at in layout.wanted]
    for column in batch:
        if column.dtype == object and column.map(lambda cell: cell.__hash__ is None).any():
            raise ValueError(
                f"{name}: column {column.name!r} must hold one value a row, not lists."
            )
    whole = Batch(batch[0].index, [from_values(column) for column in batch])
    return Table(name, "row", layout, [whole])


def _optional(package: str, source: Source) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError:
        name = package.split(".")[0]
        raise ImportError(
            f"Reading {source.name} needs {name}: run `pip install {name}`."
        ) from None


def _seekable(source: Source) -> io.BytesIO:
    with source.open() as stream:
        return io.BytesIO(stream.read())


def _parquet_table(source: Source, columns: Columns) -> Table:
    parquet, content = _optional("pyarrow.parquet", source), _seekable(source)
    try:
        file = parquet.ParquetFile(content)
        checks.table_size("The number of rows", file.metadata.num_rows)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        unpacked = sum(group.total_byte_size for group in groups)
        check_unpacked_size("it", unpacked, content.getbuffer().nbytes)
        frame = file.read().to_pandas()
    except Exception as error:  # A damaged file can raise nearly anything.
        raise unreadable(source, error) from None
    return frame_table(source.name, frame, columns)


def _excel_table(source: Source, columns: Columns) -> Table:
    openpyxl, content = _optional("openpyxl", source), _seekable(source)
    with zipfile.ZipFile(content) as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
    check_unpacked_size(source.name, unpacked, content.getbuffer().nbytes)
    try:
        book = openpyxl.load_workbook(content, read_only=True, data_only=True)
        sheets = {sheet.title: rows for sheet in book.worksheets if (rows := _sheet_rows(sheet))}
    except Exception as error:  # A damaged file can raise nearly anything.
        raise unreadable(source, error) from None
    named = [title for title in sheets if "rating" in title.lower()] or list(sheets)
    if len(named) > 1:
        raise ValueError(
            f"{source.name} has several sheets with data ({', '.join(named)}). "
            'Put "ratings" in the name of the right one only.'
        )
    rows = sheets[named[0]] if named else []
    width = max((len(cells) for _, cells in rows), default=0)
    checks.table_size(f"The number of cells in {source.name}", width * len(rows))
    for _, cells in rows:
        cells += [""] * (width - len(cells))
    layout = find_layout(source.name, rows[:SAMPLE_ROWS], columns)
    data = (row for row in rows if row[0] >= layout.first_line)
    return Table(source.name, "row", layout, _row_batches(data, layout))


def _sheet_rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # The stated size is often wrong.
    rows = enumerate(sheet.iter_rows(values_only=True), start=1)
    texts = ((number, [as_text(cell) for cell in cells]) for number, cells in rows)
    return [(number, cells) for number, cells in texts if any(cells)]


def _text_table(source: Source, text: io.TextIOWrapper, columns: Columns) -> Table:
    sample = dialect.whole_lines(text, dialect.SAMPLE_CHARACTERS, 1)
    delimiter = dialect.find_delimiter(sample)
    rows = dialect.sample_rows(sample, delimiter)
    layout = find_layout(source.name, rows, columns)
    # Without a header, a broken first line must be reported and not passed over.
    start = 1 if layout.names is None and rows[0][0] == layout.first_line else layout.first_line
    first_block = "".join(io.StringIO(sample).readlines()[start - 1 :])
    batches = _text_batches(text, first_block, start, delimiter, layout)
    return Table(source.name, "line", layout, batches, delimiter)


def _text_batches(
    text: io.TextIOWrapper, block: str, line: int, delimiter: str, layout: Layout
) -> Iterator[Batch]:
    mark = "\x1f" if delimiter == "::" else delimiter
    splitter = LineSplitter(ord(mark), layout.width, layout.wanted)
    while block:
        if '"' in block:  # A quoted cell may run on into the next block.
            lines = _remaining_lines(text, block, line)
            yield from _row_batches(dialect.split_rows(lines, delimiter, line), layout)
            return
        columns = None
        if delimiter != SPACES or not _has_runs_of_blanks(block):
            columns = splitter.split(
                (block if mark == delimiter else block.replace("::", mark)).encode()
            )
        count = block.count("\n") if columns is None else columns[0].codes.size
        if columns is None:
            yield from _row_batches(dialect.split_rows(io.StringIO(block), delimiter, line), layout)
        else:
            yield Batch(range(line, line + count), columns)
        line += count
        block = dialect.whole_lines(text, BLOCK_CHARACTERS, line)


def _has_runs_of_blanks(block: str) -> bool:
    return block[0] == " " or any(run in block for run in ("  ", " \n", "\n ", "\t"))


def _remaining_lines(text: io.TextIOWrapper, block: str, line: int) -> Iterator[str]:
    while block:
        yield from io.StringIO(block)
        line += block.count("\n")
        block = dialect.whole_lines(text, BLOCK_CHARACTERS, line)


def _row_batches(rows: Iterator[Row], layout: Layout) -> Iterator[Batch]:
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
