"""Read delimited text, such as CSV, as a table: detect its delimiter, and split its lines.

The text is read in blocks. pandas parses a block if each of its lines is a complete row with no
quotes. Other blocks are split line by line, because pandas silently pads a short row and can't
report a row's line number.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from _cascade_core import checks
from cascade_gym.data import files
from cascade_gym.data.cells import is_number
from cascade_gym.data.files import LONGEST_LINE, BrokenLine
from cascade_gym.data.schema import Columns, Row, Schema, holds_lists, usual_width
from cascade_gym.data.tables import SAMPLE_ROWS, Batch, Table, from_values, row_batches

SPACES = " "  # as a delimiter, this stands for any run of whitespace
DELIMITERS = ("::", "\t", ";", "|", ",")
SAMPLE_CHARACTERS = 2**16
_BACKSLASH_QUOTE = re.compile(r'\\"(?!;|$)')  # \" anywhere but at the end of a cell
_OPEN_LIST = re.compile(r'(^|\t)"\[[^"\t\]]*$')  # a last cell like "[1 2, with no closing ]"


def split_rows(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Split lines into trimmed cells, leaving out empty rows."""
    if delimiter in ("::", "\t", SPACES):
        rows = ((number, _split(line, delimiter)) for number, line in _unwrapped(lines, first_line))
    else:
        rows = _quoted_rows(lines, delimiter, first_line)  # type: ignore[assignment]
    for number, cells in rows:
        trimmed = [cell.strip() for cell in cells]
        if any(trimmed):
            yield number, trimmed


def _unwrapped(lines: Iterable[str], first_line: int) -> Iterator[tuple[int, str]]:
    """Yield numbered lines, rejoining any quoted list that is wrapped over several lines.

    pandas writes a cell that holds a long NumPy array that way. Each line has at least one item of
    the list, so `MAX_SLOTS` also limits the number of lines.
    """
    numbered = enumerate(lines, first_line)
    for number, line in numbered:
        if '"[' in line and _has_open_quote(line) and _OPEN_LIST.search(line):
            for _, more in itertools.islice(numbered, checks.MAX_SLOTS):
                line += more
                if not _has_open_quote(line) or len(line) > LONGEST_LINE:
                    break
        yield number, line


def _has_open_quote(line: str) -> bool:
    return line.count('"') % 2 == 1


def _split(line: str, delimiter: str) -> list[str]:
    """Split at "::", tabs or spaces. Such files often have unmatched quotes, which are kept."""
    if '"' in line and delimiter != "::":
        text = line.strip() if delimiter == SPACES else line
        try:
            return next(csv.reader([text], delimiter=delimiter, strict=True, skipinitialspace=True))
        except csv.Error:
            pass
    return line.split() if delimiter == SPACES else line.split(delimiter)


def _quoted_rows(lines: Iterable[str], delimiter: str, first_line: int) -> Iterator[Row]:
    """Split lines by the CSV rules, under which a quoted cell may span several lines."""
    if delimiter == ";":  # The Book-Crossing data set writes a quote inside a cell as \".
        lines = (_BACKSLASH_QUOTE.sub('""', line) if "\\" in line else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, strict=True, skipinitialspace=True)
    number = first_line
    try:
        for cells in reader:
            yield number, cells
            number = first_line + reader.line_num
    except csv.Error as error:
        raise BrokenLine(number, f"a quote is misplaced or never closed ({error}).") from None


def sample_rows(sample: str, delimiter: str) -> list[Row]:
    """Return the first rows, skipping malformed ones, which are reported later."""
    lines = io.StringIO(sample).readlines()[:SAMPLE_ROWS]
    rows = []
    start = 0
    while start < len(lines):
        try:
            for row in split_rows(lines[start:], delimiter, start + 1):
                rows.append(row)
            break
        except BrokenLine as broken:
            start = broken.line  # Line numbers count from 1, so this is the next line's index.
    return rows


class _Fit(NamedTuple):
    """How well a delimiter splits a sample."""

    n_rows: int  # rows that have the usual width
    n_clean: int  # columns in which no cell contains a delimiter, decimal commas aside
    width: int


def find_delimiter(sample: str) -> str:
    """Among delimiters that give most rows one width, pick the one with the most clean columns."""
    fits = {}
    for delimiter in (*DELIMITERS, SPACES):
        rows = sample_rows(sample, delimiter)
        width = usual_width(rows)
        usual_rows = [cells for _, cells in rows if len(cells) == width]
        if width > 1:
            n_clean = sum(all(map(_is_clean, column)) for column in zip(*usual_rows, strict=True))
            fits[delimiter] = _Fit(len(usual_rows), n_clean, width)
    spaces = fits.pop(SPACES, _Fit(n_rows=0, n_clean=0, width=0))
    most_rows = max((fit.n_rows for fit in fits.values()), default=0)
    candidates = [delimiter for delimiter, fit in fits.items() if fit.n_rows >= 0.7 * most_rows]
    if not candidates:
        return SPACES
    best = max(candidates, key=lambda delimiter: fits[delimiter].n_clean)

    # Ids may contain spaces, so spaces win only if the other delimiter seems to be something else,
    # such as punctuation in a title line or a decimal comma.
    all_clean = spaces.width > 0 and spaces.n_clean == spaces.width
    far_more_rows = spaces.n_rows > 2 * most_rows
    more_columns = best in (",", "\t") and spaces.width > fits[best].width
    spaces_fit_better = all_clean and (far_more_rows or more_columns)
    if not spaces_fit_better:
        return best
    # Tabs in every row still win, unless their cells hold further columns, split by spaces.
    evenly_tabbed = best == "\t" and most_rows >= spaces.n_rows
    if evenly_tabbed and not _hides_columns(sample_rows(sample, best)):
        return best
    return SPACES


def _is_clean(cell: str) -> bool:
    return is_number(cell) or not any(delimiter in cell for delimiter in DELIMITERS)


def _hides_columns(rows: list[Row]) -> bool:
    """Return whether column 0 or 1 always holds space-separated values, such as "u1 i10 5"."""

    def has_several_values(cell: str) -> bool:
        words = cell.split()
        if len(words) == 2:  # a numeric user and item, as opposed to an id such as "user 1"
            return all(map(is_number, words))
        return any(map(is_number, words[2:]))  # a rating after a user and an item

    below_header = rows[1:] or rows
    data = [cells for _, cells in below_header if len(cells) > 1]
    return any(all(has_several_values(cells[index]) for cells in data) for index in (0, 1))


# Each distinct id is looked up once per batch, so batches are as large as memory allows.
BLOCKS_PER_BATCH = 16


def delimited_table(name: str, text: io.TextIOWrapper, schema: Schema, columns: Columns) -> Table:
    sample = files.whole_lines(text, SAMPLE_CHARACTERS, first_line=1)
    delimiter = _delimiter_of_list_table(sample, schema) or find_delimiter(sample)
    rows = sample_rows(sample, delimiter)

    def read_batches(table: Table, indices: list[int]) -> Iterator[Batch]:
        start = table.first_line
        top_line, _ = rows[0]
        if table.names is None and start == top_line:
            # With no header or title, any malformed lines above the first row are data too.
            # `sample_rows` skipped them, so start from the top to report them.
            start = 1
        text.seek(0)
        for _ in range(start - 1):
            text.readline()
        return _batches(text, start, delimiter, table, indices)

    return Table(name, rows, schema, columns, read_batches, unit="line", delimiter=delimiter)


def _delimiter_of_list_table(sample: str, schema: Schema) -> str | None:
    """Return the delimiter if the table has lists in its cells, and otherwise `None`.

    `find_delimiter` could pick the separator inside the lists, which may split lines just as
    evenly.
    """
    if not schema.allows_lists:
        return None
    for delimiter in ("\t", ";", ",", "|", SPACES):
        if holds_lists(sample_rows(sample, delimiter), schema):
            return delimiter
    return None


def _batches(
    text: io.TextIOWrapper, line: int, delimiter: str, table: Table, indices: list[int]
) -> Iterator[Batch]:
    """Yield the remaining rows of `text`, whose next line has the number `line`."""
    # pandas' fast parser needs a one-character separator, so "::" becomes a control character.
    separator = "\x1f" if delimiter == "::" else delimiter
    pending: list[bytes] = []  # blocks that pandas will parse together
    first_pending_line = line
    batch_size = 1  # The first block is parsed alone, so that a wrong file fails at once.
    block = files.whole_lines(text, SAMPLE_CHARACTERS, first_line=line)
    while block:
        data = (block if separator == delimiter else block.replace("::", separator)).encode()
        n_plain_rows = _count_plain_rows(data, separator, table.width)
        if n_plain_rows:
            pending.append(data)
            line += n_plain_rows
        if not n_plain_rows or len(pending) == batch_size:
            yield from _parse(pending, range(first_pending_line, line), separator, indices)
            if '"' in block:  # A quoted cell may span blocks, so split all the rest line by line.
                lines = files.all_lines(text, block, first_line=line)
                yield from row_batches(split_rows(lines, delimiter, line), table, indices)
                return
            if not n_plain_rows:
                rows = split_rows(io.StringIO(block), delimiter, line)
                yield from row_batches(rows, table, indices)
                line += block.count("\n")
            pending = []
            first_pending_line = line
            batch_size = BLOCKS_PER_BATCH
        block = files.whole_lines(text, files.BLOCK_CHARACTERS, first_line=line)
    yield from _parse(pending, range(first_pending_line, line), separator, indices)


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
    plain_blocks: list[bytes], line_numbers: range, separator: str, indices: list[int]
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
            usecols=indices,
            nrows=n_rows,
            # Not "category", with which pandas 3.1 reads 007 as 7.
            dtype=dict.fromkeys(text_columns, object),
            na_filter=False,
            quoting=csv.QUOTE_NONE,
            skip_blank_lines=False,
            low_memory=False,
        )

    def not_integers(frame: Any) -> list[int]:
        return [index for index in indices if frame[index].dtype != np.int64]

    if any(map(_has_padded_number, plain_blocks)):
        text_columns = indices
    else:  # Guess the text columns from the first rows, and parse again if the guess was wrong.
        text_columns = not_integers(read(text_columns=[], n_rows=SAMPLE_ROWS))
    frame = read(text_columns)
    if not_integers(frame) != text_columns:
        frame = read(not_integers(frame))
    yield Batch(line_numbers, {index: from_values(frame[index]) for index in indices})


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
