"""Read an Excel workbook as a table."""

import zipfile
from typing import Any

from _cascade_core import checks
from cascade_gym.data.files.sources import Source, check_unpacked_size, unreadable
from cascade_gym.data.tables.cells import as_text
from cascade_gym.data.tables.dialect import Row
from cascade_gym.data.tables.formats import BinaryFormat, optional_package
from cascade_gym.data.tables.layout import SAMPLE_ROWS, find_layout
from cascade_gym.data.tables.schema import Columns, Schema
from cascade_gym.data.tables.table import Table, row_batches


def excel_table(source: Source, schema: Schema, columns: Columns) -> Table:
    openpyxl = optional_package("openpyxl", source)
    content = source.in_memory()
    with zipfile.ZipFile(content) as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
    check_unpacked_size(source.name, unpacked, content.getbuffer().nbytes)
    try:
        book = openpyxl.load_workbook(content, read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            if rows := _sheet_rows(sheet):
                sheets[sheet.title] = rows
    except Exception as error:  # A damaged file can raise nearly anything.
        raise unreadable(source, error) from None
    # Prefer a sheet that is named after the wanted data, such as "Rating data" for ratings.
    word = schema.content.removesuffix("s")
    titles = [title for title in sheets if word in title.lower()] or list(sheets)
    if len(titles) > 1:
        raise ValueError(
            f"{source.name} has several sheets with data ({', '.join(titles)}). "
            f'Put "{schema.content}" in the name of the right one only.'
        )
    rows = sheets[titles[0]] if titles else []
    width = max((len(cells) for _, cells in rows), default=0)
    checks.table_size(f"The number of cells in {source.name}", width * len(rows))
    for _, cells in rows:
        cells += [""] * (width - len(cells))
    layout = find_layout(source.name, rows[:SAMPLE_ROWS], schema, columns)
    data = ((number, cells) for number, cells in rows if number >= layout.first_line)
    return Table(source.name, layout, row_batches(data, layout), unit="row")


def _sheet_rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # The size recorded in the file is often wrong.
    rows = enumerate(sheet.iter_rows(values_only=True), start=1)
    texts = ((number, [as_text(cell) for cell in cells]) for number, cells in rows)
    return [(number, cells) for number, cells in texts if any(cells)]


FORMAT = BinaryFormat(suffixes=("xlsx",), magic=b"PK\x03\x04", read=excel_table)
