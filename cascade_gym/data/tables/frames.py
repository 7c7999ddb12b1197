"""DataFrames, Parquet and Excel as tables. The two file formats need an optional package each."""

import importlib
import io
import zipfile
from typing import Any

import pandas as pd

from _cascade_core import checks
from cascade_gym.data.files.sources import Source, check_unpacked_size, unreadable
from cascade_gym.data.tables.cells import as_text
from cascade_gym.data.tables.dialect import Row
from cascade_gym.data.tables.layout import SAMPLE_ROWS, find_layout
from cascade_gym.data.tables.schema import Columns, Schema
from cascade_gym.data.tables.table import Batch, Table, from_values, row_batches


def frame_table(name: str, frame: Any, schema: Schema, columns: Columns) -> Table:
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    start = frame.head(SAMPLE_ROWS).astype(object)
    start = start.where(start.notna(), None)
    rows = [(row[0], [as_text(cell) for cell in row[1:]]) for row in start.itertuples(name=None)]
    labels = list(map(str, frame.columns))
    names = None if labels == [str(at) for at in range(len(labels))] else labels
    asked = [column for column in schema.checked(columns) or () if isinstance(column, str)]
    if names is None and asked and set(asked) <= set(labels):
        names = labels
    layout = find_layout(name, rows, schema, columns, names, from_file=False)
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


def parquet_table(source: Source, schema: Schema, columns: Columns) -> Table:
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
    return frame_table(source.name, frame, schema, columns)


def excel_table(source: Source, schema: Schema, columns: Columns) -> Table:
    openpyxl, content = _optional("openpyxl", source), _seekable(source)
    with zipfile.ZipFile(content) as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
    check_unpacked_size(source.name, unpacked, content.getbuffer().nbytes)
    try:
        book = openpyxl.load_workbook(content, read_only=True, data_only=True)
        sheets = {sheet.title: rows for sheet in book.worksheets if (rows := _sheet_rows(sheet))}
    except Exception as error:  # A damaged file can raise nearly anything.
        raise unreadable(source, error) from None
    word = schema.content.removesuffix("s")
    named = [title for title in sheets if word in title.lower()] or list(sheets)
    if len(named) > 1:
        raise ValueError(
            f"{source.name} has several sheets with data ({', '.join(named)}). "
            f'Put "{schema.content}" in the name of the right one only.'
        )
    rows = sheets[named[0]] if named else []
    width = max((len(cells) for _, cells in rows), default=0)
    checks.table_size(f"The number of cells in {source.name}", width * len(rows))
    for _, cells in rows:
        cells += [""] * (width - len(cells))
    layout = find_layout(source.name, rows[:SAMPLE_ROWS], schema, columns)
    data = (row for row in rows if row[0] >= layout.first_line)
    return Table(source.name, "row", layout, row_batches(data, layout))


def _sheet_rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # The stated size is often wrong.
    rows = enumerate(sheet.iter_rows(values_only=True), start=1)
    texts = ((number, [as_text(cell) for cell in cells]) for number, cells in rows)
    return [(number, cells) for number, cells in texts if any(cells)]
