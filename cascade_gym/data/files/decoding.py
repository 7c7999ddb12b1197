"""Detect a file's encoding and read it as text."""

import codecs
import io
import re
import warnings
from collections.abc import Callable
from typing import TypeVar

from cascade_gym.data.files.sources import Source, named_errors

Result = TypeVar("Result")

# Single-byte encodings to try if a file isn't UTF-8. Latin-1 is last because it never fails.
CODE_PAGES = ("cp1252", "latin-1")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def with_text(source: Source, read: Callable[[io.TextIOWrapper], Result]) -> Result:
    """Return the result of calling `read` on the decoded file.

    If decoding fails part of the way through, `read` is called again with the next likely encoding.
    """
    with source.open() as stream:
        *likely_encodings, last_resort = _encodings(stream.read(4096))

    def read_as(encoding: str, errors: str = "strict") -> Result:
        with source.open() as stream, io.TextIOWrapper(stream, encoding, errors) as text:
            return read(text)

    for encoding in likely_encodings:
        try:
            return read_as(encoding)
        except UnicodeDecodeError:
            if encoding != "utf-8":
                continue
            warning = _stray_bytes_warning(source)
            if warning:
                result = read_as(encoding, "backslashreplace")
                warnings.warn(warning, stacklevel=2)
                return result
    return read_as(last_resort)


def ascii_start(source: Source) -> str:
    """Return the ASCII characters at the start of a file, from which to detect its format.

    Zero bytes are removed, so that this also works for UTF-16.
    """
    with named_errors(source), source.open() as stream:
        start = stream.read(2**14).replace(b"\0", b"")
    return start.decode("ascii", "ignore").replace("\r", "\n")


def _stray_bytes_warning(source: Source) -> str | None:
    """Return a warning if the file is UTF-8 with a few invalid bytes, and otherwise `None`.

    Reading such a file with a single-byte encoding would garble all its valid non-ASCII characters.
    A file counts as UTF-8 if it has at least as many such characters as invalid bytes.
    """
    n_valid = n_stray = 0
    n_lines = first_stray_line = 0
    with source.open() as stream, io.TextIOWrapper(stream, "utf-8", "surrogateescape") as text:
        while block := text.read(2**20):
            if not block.isascii():
                # "surrogateescape" decodes each invalid byte to a character in this range.
                strays = [match.start() for match in re.finditer("[\udc80-\udcff]", block)]
                if strays and not n_stray:
                    first_stray_line = n_lines + block.count("\n", 0, strays[0]) + 1
                n_non_ascii = len(block) - len(block.encode("ascii", "ignore"))
                n_stray += len(strays)
                n_valid += n_non_ascii - len(strays)
            n_lines += block.count("\n")
    if n_valid < n_stray:
        return None
    return (
        f"{source.name}, line {first_stray_line}: a stray byte is not UTF-8 ({n_stray:,} in all). "
        "Each is kept as text, such as \\xff, so an id that contains one counts as a different id."
    )


def _encodings(start: bytes) -> list[str]:
    """Return the encodings to try, in order, given the first bytes of a file."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return [encoding]
    # In UTF-16 with no byte order mark, ASCII text has a zero in every second byte.
    even_zeros, odd_zeros = start[::2].count(0), start[1::2].count(0)
    fewer, more = sorted((even_zeros, odd_zeros))
    if more > len(start) // 16 and fewer < more // 4:
        return ["utf-16-be" if even_zeros > odd_zeros else "utf-16-le"]
    return ["utf-8", *CODE_PAGES]
