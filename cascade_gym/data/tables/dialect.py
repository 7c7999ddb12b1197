"""Detect a text file's delimiter, and split its lines into cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from _cascade_core import checks
from cascade_gym.data.files.blocks import LONGEST_LINE, BrokenLine
from cascade_gym.data.tables.cells import is_number

Row = tuple[int, list[str]]  # a line number, and the cells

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
    lines = io.StringIO(sample).readlines()[:300]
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


def usual_width(rows: list[Row]) -> int:
    """Return the most common number of cells in a row, preferring any number above 1."""
    widths = Counter(len(cells) for _, cells in rows)
    return max(widths, key=lambda width: (width > 1, widths[width], width), default=0)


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
