"""From a file's bytes to its text."""

import codecs
import io
from collections.abc import Callable
from typing import TypeVar

from cascade_gym.data.tables.sources import Source

Result = TypeVar("Result")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def with_text(source: Source, read: Callable[[io.TextIOWrapper], Result]) -> Result:
    """Call `read` on the decoded file, starting again if a later byte rules an encoding out."""
    with source.open() as stream:
        *attempts, last = _encodings(stream.read(4096))

    def attempt(encoding: str, errors: str = "strict") -> Result:
        with source.open() as stream, io.TextIOWrapper(stream, encoding, errors) as text:
            return read(text)

    for encoding in attempts:
        try:
            return attempt(encoding)
        except UnicodeDecodeError as error:
            if encoding == "utf-8" and _is_mostly_utf8(error.object):
                return attempt(encoding, "backslashreplace")
    return attempt(last)


def _is_mostly_utf8(chunk: bytes) -> bool:
    """Tell a stray byte in UTF-8 from a code page, which would garble every other accent."""
    text = chunk.decode(errors="replace")
    invalid = text.count("\ufffd")
    return sum(not character.isascii() for character in text) - invalid > invalid


def _encodings(start: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return [encoding]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 16 and min(even, odd) < max(even, odd) // 4:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    return ["utf-8", "cp1252", "latin-1"]
