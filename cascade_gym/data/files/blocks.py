"""Read text in blocks of whole lines."""

import io
from collections.abc import Iterator

BLOCK_CHARACTERS = 4 * 2**20
LONGEST_LINE = 2**20


class BrokenLine(ValueError):
    """A line that can't be read."""

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(reason)
        self.line = line


def whole_lines(text: io.TextIOWrapper, size: int, first_line: int, start: str = "") -> str:
    """Read about `size` characters after `start`, up to a line end."""
    block = start + text.read(size)
    rest = text.readline(LONGEST_LINE)
    if len(rest) == LONGEST_LINE:
        raise BrokenLine(first_line + block.count("\n"), "the line is over a million characters.")
    block += rest
    if "\0" in block:
        line = first_line + block.count("\n", 0, block.index("\0"))
        raise BrokenLine(line, "this is not text. Use CSV, Parquet or .xlsx, in a .zip or .gz.")
    return block if not block or block.endswith("\n") else block + "\n"


def remaining_lines(text: io.TextIOWrapper, block: str, line: int) -> Iterator[str]:
    """Yield the lines of `block`, which starts at `line`, and then the rest of `text`."""
    while block:
        yield from io.StringIO(block)
        line += block.count("\n")
        block = whole_lines(text, BLOCK_CHARACTERS, line)
