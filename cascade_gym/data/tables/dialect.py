"""How a text file's lines split into cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from _cascade_core import checks
from cascade_gym.data.files.blocks import LONGEST_LINE, BrokenLine
from cascade_gym.data.tables.cells import is_number

Row = tuple[int, list[str]]  # a line number, and the cells

SPACES = " "  # any run of blanks
DELIMITERS = ("::", "\t", ";", "|", ",")
SAMPLE_CHARACTERS = 2**16
_BACKSLASH_QUOTE = re.compile(r'\\"(?!;|$)')
_OPEN_LIST = re.compile(r'(^|\t)"\[[^"\t\]]*$')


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
    """Join the lines of a quoted list, as NumPy wraps a long one."""
    numbered = enumerate(lines, first_line)
    for number, line in numbered:
        if '"[' in line and line.count('"') % 2 and _OPEN_LIST.search(line):
            for _, more in itertools.islice(numbered, checks.MAX_SLOTS):
                line += more
                if not line.count('"') % 2 or len(line) > LONGEST_LINE:
                    break
        yield number, line


def _split(line: str, delimiter: str) -> list[str]:
    """Split one line. In these dialects a stray quote is common, and is part of its cell."""
    if '"' in line and delimiter != "::":
        text = line.strip() if delimiter == SPACES else line
        try:
            return next(csv.reader([text], delimiter=delimiter, strict=True, skipinitialspace=True))
        except csv.Error:
            pass
    return line.split() if delimiter == SPACES else line.split(delimiter)


def _quoted_rows(lines: Iterable[str], delimiter: str, first_line: int) -> Iterator[Row]:
    if delimiter == ";":  # Book-Crossing writes a quote inside a cell as \".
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
    """Return the first rows, passing over any that the full read will report."""
    lines, rows, start = io.StringIO(sample).readlines()[:300], [], 0
    while start < len(lines):
        try:
            for row in split_rows(lines[start:], delimiter, start + 1):
                rows.append(row)
            break
        except BrokenLine as broken:
            start = broken.line
    return rows


def usual_width(rows: list[Row]) -> int:
    widths = Counter(len(cells) for _, cells in rows)
    return max(widths, key=lambda width: (width > 1, widths[width], width), default=0)


def find_delimiter(sample: str) -> str:
    """Pick the delimiter that splits the most rows evenly, into the most clean columns."""
    fits = {}
    for delimiter in (*DELIMITERS, SPACES):
        rows = sample_rows(sample, delimiter)
        width = usual_width(rows)
        even = [cells for _, cells in rows if len(cells) == width]
        if width > 1:
            clean = sum(all(map(_is_clean, column)) for column in zip(*even, strict=True))
            fits[delimiter] = (len(even), clean, width)
    spaces = fits.pop(SPACES, (0, 0, 0))
    most = max((fit[0] for fit in fits.values()), default=0)
    good = [delimiter for delimiter, fit in fits.items() if fit[0] >= 0.7 * most]
    if not good:
        return SPACES
    best = max(good, key=lambda delimiter: fits[delimiter][1])
    # Ids may hold spaces, so spaces win only where the other marks are decimal commas or a title's.
    all_clean = spaces[1] == spaces[2] > 0
    if all_clean and (spaces[0] > 2 * most or (best in ",\t" and spaces[2] > fits[best][2])):
        evenly_tabbed = best == "\t" and most >= spaces[0]
        return best if evenly_tabbed and not _hides_columns(sample_rows(sample, best)) else SPACES
    return best


def _is_clean(cell: str) -> bool:
    return is_number(cell) or not any(delimiter in cell for delimiter in DELIMITERS)


def _hides_columns(rows: list[Row]) -> bool:
    """Say whether one of the first two cells is always several, such as "1 10" or "u1 i10 5"."""

    def several(cell: str) -> bool:
        words = cell.split()
        return all(map(is_number, words)) if len(words) == 2 else any(map(is_number, words[2:]))

    data = [cells for _, cells in rows[1:] or rows if len(cells) > 1]
    return any(all(several(cells[at]) for cells in data) for at in (0, 1))
