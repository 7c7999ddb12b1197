"""Read delimited text, such as CSV, as a table.

The text is read in blocks. pandas parses a block if each of its lines is a complete row with no
quotes. Other blocks are split line by line, because pandas silently pads a short row and can't
report a row's line number.
"""

import csv
import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cascade_gym.data.files import blocks
from cascade_gym.data.tables import dialect
from cascade_gym.data.tables.dialect import SPACES
from cascade_gym.data.tables.formats import TextFormat
from cascade_gym.data.tables.layout import SAMPLE_ROWS, Layout, find_layout, holds_lists
from cascade_gym.data.tables.schema import Columns, Schema
from cascade_gym.data.tables.table import Batch, Table, from_values, row_batches

# Each distinct id is looked up once per batch, so batches are as large as memory allows.
BLOCKS_PER_BATCH = 16


def delimited_table(
    name: str, sample: str, text: io.TextIOWrapper, schema: Schema, columns: Columns
) -> Table:
    """Return the table whose text starts with `sample` and continues in `text`."""
    sample = blocks.whole_lines(text, size=0, first_line=1, prefix=sample)  # Finish the last line.
    delimiter = _delimiter_of_list_table(sample, schema) or dialect.find_delimiter(sample)
    rows = dialect.sample_rows(sample, delimiter)
    layout = find_layout(name, rows, schema, columns)
    start = layout.first_line
    first_row_line, _ = rows[0]
    if layout.names is None and first_row_line == layout.first_line:
        # With no header or title, any malformed lines above the first row are data too.
        # `sample_rows` skipped them, so start from the top to report them.
        start = 1
    first_block = "".join(io.StringIO(sample).readlines()[start - 1 :])
    batches = _batches(text, first_block, start, delimiter, layout)
    return Table(name, layout, batches, unit="line", delimiter=delimiter)


def _delimiter_of_list_table(sample: str, schema: Schema) -> str | None:
    """Return the delimiter if the table has lists in its cells, and otherwise `None`.

    `find_delimiter` could pick the separator inside the lists, which may split lines just as
    evenly.
    """
    if not schema.allows_lists:
        return None
    for delimiter in ("\t", ";", ",", "|", SPACES):
        if holds_lists(dialect.sample_rows(sample, delimiter), schema):
            return delimiter
    return None


def _batches(
    text: io.TextIOWrapper, block: str, line: int, delimiter: str, layout: Layout
) -> Iterator[Batch]:
    """Yield the rows of `block`, whose first line has the number `line`, and then of `text`."""
    # pandas' fast parser needs a one-character separator, so "::" becomes a control character.
    separator = "\x1f" if delimiter == "::" else delimiter
    pending: list[bytes] = []  # blocks that pandas will parse together
    first_pending_line = line
    batch_size = 1  # The first block is parsed alone, so that a wrong file fails at once.
    while block:
        data = (block if separator == delimiter else block.replace("::", separator)).encode()
        n_plain_rows = _count_plain_rows(data, separator, layout.width)
        if n_plain_rows:
            pending.append(data)
            line += n_plain_rows
        if not n_plain_rows or len(pending) == batch_size:
            yield from _parse(pending, range(first_pending_line, line), separator, layout)
            if '"' in block:  # A quoted cell may span blocks, so split all the rest line by line.
                lines = blocks.remaining_lines(text, block, first_line=line)
                yield from row_batches(dialect.split_rows(lines, delimiter, line), layout)
                return
            if not n_plain_rows:
                rows = dialect.split_rows(io.StringIO(block), delimiter, line)
                yield from row_batches(rows, layout)
                line += block.count("\n")
            pending = []
            first_pending_line = line
            batch_size = BLOCKS_PER_BATCH
        block = blocks.whole_lines(text, blocks.BLOCK_CHARACTERS, first_line=line)
    yield from _parse(pending, range(first_pending_line, line), separator, layout)


def _count_plain_rows(data: bytes, separator: str, width: int) -> int:
    """Return the number of lines if each has `width` unquoted cells, and otherwise 0."""
    # Counting spaces counts the cells only if there is no other whitespace.
    extra_spaces = (b"  ", b" \n", b"\n ", b"\t")
    if separator == SPACES and (data[:1] == b" " or any(run in data for run in extra_spaces)):
        return 0
    # Delete everything but separators, quotes and newlines. Plain rows then all look the same.
    other_bytes = bytes(set(range(256)) - set(f'{separator}"\n'.encode()))
    outline = data.translate(None, other_bytes)
    row_outline = f"{separator * (width - 1)}\n".encode()
    n_rows = len(outline) // width
    return n_rows if outline == row_outline * n_rows else 0


def _parse(
    plain_blocks: list[bytes], line_numbers: range, separator: str, layout: Layout
) -> Iterator[Batch]:
    """Parse blocks of plain rows with pandas, as one batch.

    A column is parsed as integers, which is much faster, unless that would change an id's spelling.
    """
    if not plain_blocks:
        return
    data = b"".join(plain_blocks)

    def read(text_columns: list[int], n_rows: int | None = None) -> Any:
        return pd.read_csv(
            io.BytesIO(data),
            sep=separator,
            header=None,
            usecols=layout.wanted,
            nrows=n_rows,
            # Not "category", with which pandas 3.1 reads 007 as 7.
            dtype=dict.fromkeys(text_columns, object),
            na_filter=False,
            quoting=csv.QUOTE_NONE,
            skip_blank_lines=False,
            low_memory=False,
        )

    def not_integers(frame: Any) -> list[int]:
        return [index for index in layout.wanted if frame[index].dtype != np.int64]

    if any(map(_has_padded_number, plain_blocks)):
        text_columns = layout.wanted
    else:  # Guess the text columns from the first rows, and parse again if the guess was wrong.
        text_columns = not_integers(read(text_columns=[], n_rows=SAMPLE_ROWS))
    frame = read(text_columns)
    if not_integers(frame) != text_columns:
        frame = read(not_integers(frame))
    yield Batch(line_numbers, [from_values(frame[index]) for index in layout.wanted])


def _has_padded_number(data: bytes) -> bool:
    """Return whether an integer may be spelled differently from `str(int)`: 007, +7 or -0."""
    if b"+" in data or (b"-" in data and b"-0" in data):  # Searching for one byte first is faster.
        return True
    codes = np.frombuffer(data, dtype=np.uint8)
    is_digit = codes - ord("0") < 10  # Smaller codes wrap around, as the type is unsigned.
    # Find a 0 that has a digit after it, and neither a digit nor a point before it.
    is_leading_zero = (codes[:-1] == ord("0")) & is_digit[1:]
    is_leading_zero[1:] &= ~is_digit[:-2] & (codes[:-2] != ord("."))
    return bool(is_leading_zero.any())


FORMAT = TextFormat(
    suffixes=("csv", "tsv", "txt", "dat", "data", "inter"),
    recognises=lambda sample: True,
    read=delimited_table,
)
