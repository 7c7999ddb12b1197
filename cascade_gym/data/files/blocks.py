"""Read text in blocks of whole lines."""

import io
from collections.abc import Iterator

BLOCK_CHARACTERS = 4 * 2**20
LONGEST_LINE = 2**20


class BrokenLine(ValueError):
    """An error in one line. `sources.named_errors` adds the file's name and the line number."""

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(reason)
        self.line = line


def whole_lines(text: io.TextIOWrapper, size: int, *, first_line: int, prefix: str = "") -> str:
    """Return `prefix`, the next `size` characters of `text` and the rest of the last line.

    The result ends with a newline, unless it is empty. `first_line` is the number of its first
    line, for error messages.
    """
    block = prefix + text.read(size)
    rest = text.readline(LONGEST_LINE)
    if len(rest) == LONGEST_LINE:
        raise BrokenLine(first_line + block.count("\n"), "the line is over a million characters.")
    block += rest
    if "\0" in block:
        line = first_line + block.count("\n", 0, block.index("\0"))
        raise BrokenLine(line, "this is not text. Use CSV, Parquet or .xlsx (.zip or .gz is fine).")
    if block and not block.endswith("\n"):
        block += "\n"
    return block


def remaining_lines(text: io.TextIOWrapper, block: str, *, first_line: int) -> Iterator[str]:
    """Yield the lines of `block`, numbered from `first_line` in errors, then the rest of `text`."""
    while block:
        yield from io.StringIO(block)
        first_line += block.count("\n")
        block = whole_lines(text, BLOCK_CHARACTERS, first_line=first_line)
