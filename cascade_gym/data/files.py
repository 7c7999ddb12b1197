"""Find a data file in a folder or an archive, and read its text without extracting it to disk."""

import bz2
import codecs
import contextlib
import csv
import gzip
import io
import lzma
import os
import re
import tarfile
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple, TypeVar

from _cascade_core import checks

BLOCK_CHARACTERS = 4 * 2**20
LONGEST_LINE = 2**20


class BrokenLine(ValueError):
    """An error in one line. `named_errors` adds the file's name and the line number."""

    def __init__(self, line: int, reason: str) -> None:
        super().__init__(reason)
        self.line = line


def whole_lines(text: io.TextIOWrapper, size: int, *, first_line: int) -> str:
    """Return the next `size` characters of `text` and the rest of the last line.

    The result ends with a newline, unless it is empty. `first_line` is the number of its first
    line, for error messages.
    """
    block = text.read(size)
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


def all_lines(text: io.TextIOWrapper, block: str = "", *, first_line: int = 1) -> Iterator[str]:
    """Yield the lines of `block`, numbered from `first_line` in errors, then the rest of `text`."""
    while block := block or whole_lines(text, BLOCK_CHARACTERS, first_line=first_line):
        yield from io.StringIO(block)
        first_line += block.count("\n")
        block = ""


# Real tables compress about tenfold at most. A file that unpacks to more than this size, and by
# more than this ratio, is refused as a decompression bomb.
_SUSPECT_SIZE = 256 * 2**20
_SUSPECT_RATIO = 200
_DECOMPRESSORS: dict[bytes, Any] = {  # keyed by a pattern for the file's first bytes
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


class Source(NamedTuple):
    """A file, or a member of a zip or tar archive."""

    path: Path
    member: str | None = None

    @property
    def inner_path(self) -> PurePosixPath:
        """The path inside the archive, or on disk if the file is in no archive."""
        return PurePosixPath(self.member or self.path.as_posix())

    @property
    def folder(self) -> PurePosixPath:
        return self.inner_path.parent

    @property
    def whole_path(self) -> Path:
        """The path that a user would type, such as `data.zip/ratings.csv`."""
        return self.path / (self.member or "")

    @property
    def name(self) -> str:
        return f"{self.path.name}/{self.member}" if self.member else self.path.name

    @property
    def normalized_name(self) -> str:
        """The file's name in lower case, without a compression suffix."""
        return re.sub(r"\.(gz|bz2|xz)$", "", self.inner_path.name.lower())

    @contextlib.contextmanager
    def open(self) -> Iterator[io.BufferedReader]:
        """Open the file as a stream of decompressed bytes."""
        with contextlib.ExitStack() as stack:
            stream: Any
            if self.member is None:
                stream = stack.enter_context(self.path.open("rb"))
                packed_size = self.path.stat().st_size
            elif not _is_zip(self.path):
                tar = stack.enter_context(tarfile.open(self.path))
                packed_size = self.path.stat().st_size
                entries = (info for name, info in _tar_files(tar, self.path) if name == self.member)
                stream = stack.enter_context(tar.extractfile(next(entries)) or io.BytesIO())
            else:
                archive = stack.enter_context(zipfile.ZipFile(self.path))
                entry = archive.getinfo(self.member)
                packed_size = entry.compress_size
                check_unpacked_size(self.name, entry.file_size, packed_size)
                stream = stack.enter_context(archive.open(entry))
            start = stream.peek(10)
            for magic, decompress in _DECOMPRESSORS.items():
                if re.match(magic, start):
                    stream = stack.enter_context(decompress(stream))
                    break
            else:  # The file isn't compressed, so its size is already known.
                check_unpacked_size(self.name, unpacked=packed_size, packed=packed_size)
            yield stack.enter_context(
                io.BufferedReader(_SizeLimited(stream, self.name, packed_size))
            )

    def in_memory(self) -> io.BytesIO:
        """Return the unpacked bytes, for a library that must seek in them."""
        with self.open() as stream:
            return io.BytesIO(stream.read())


def archive_members(path: Path) -> list[str] | None:
    """Return the names of the files in an archive, or `None` if it is no archive."""
    if not path.is_file():
        return None
    with named_errors(Source(path)):
        if _is_zip(path):
            with zipfile.ZipFile(path) as archive:
                return [name for name in archive.namelist() if not name.endswith("/")]
        with Source(path).open() as stream:
            # A tar archive has this signature at byte 257.
            if stream.read(263)[257:] not in (b"ustar\0", b"ustar "):
                return None
        with tarfile.open(path) as tar:
            return [name for name, _ in _tar_files(tar, path)]


def _is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"PK\x03\x04", b"PK\x05\x06")  # The second starts an empty zip.


def _tar_files(tar: tarfile.TarFile, path: Path) -> Iterator[tuple[str, tarfile.TarInfo]]:
    packed = path.stat().st_size
    for entry in tar:  # Skipping an entry decompresses it, so every entry's size is checked.
        check_unpacked_size(path.name, entry.offset_data + entry.size, packed)
        if entry.isfile():
            yield PurePosixPath(entry.name).as_posix(), entry


class _SizeLimited(io.RawIOBase):
    """A stream that enforces the size limits as it is read, as gzip doesn't state its size."""

    def __init__(self, stream: IO[bytes], name: str, packed: int) -> None:
        self._stream = stream
        self._name = name
        self._packed_size = packed
        self._n_read = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._n_read = self._stream.seek(offset, whence)
        return self._n_read

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(len(buffer))
        self._n_read += len(data)
        check_unpacked_size(self._name, self._n_read, self._packed_size)
        buffer[: len(data)] = data
        return len(data)


def check_unpacked_size(name: str, unpacked: int, packed: int) -> None:
    """Raise a `ValueError` if a file unpacks to too many bytes, or by too large a ratio."""
    if unpacked > checks.MAX_UNPACKED_BYTES:
        limit = f"{checks.MAX_UNPACKED_BYTES // 2**30} GiB"
    elif unpacked > max(_SUSPECT_SIZE, packed * _SUSPECT_RATIO):
        limit = f"{_SUSPECT_RATIO} times its packed size"
    else:
        return
    raise ValueError(f"{name} unpacks to at least {unpacked:,} bytes, above the limit of {limit}.")


@contextlib.contextmanager
def named_errors(source: Source) -> Iterator[None]:
    """Turn the errors that a damaged file causes into a `ValueError` that names the file."""
    try:
        yield
    except PermissionError:  # This `OSError` doesn't mean that the file is damaged.
        raise
    except BrokenLine as broken:
        raise ValueError(f"{source.name}, line {broken.line}: {broken}") from None
    except (
        zipfile.BadZipFile,
        tarfile.TarError,
        lzma.LZMAError,
        zlib.error,
        csv.Error,
        EOFError,
        OSError,
        RuntimeError,  # a password, or an unknown compression method
        UnicodeError,
    ) as error:
        raise unreadable(source, error) from None


def warn_about(name: str, remarks: Iterable[str]) -> None:
    for remark in dict.fromkeys(remarks):
        warnings.warn(f"{name}: {remark}", stacklevel=3)


def unreadable(source: Source, cause: Exception) -> ValueError:
    reason = " ".join(str(cause).split()) or type(cause).__name__
    return ValueError(f"{source.name} is damaged or can't be read: {reason}.")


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

    def read_as(encoding: str, errors: str = "strict") -> Result:
        with source.open() as stream, io.TextIOWrapper(stream, encoding, errors) as text:
            return read(text)

    with named_errors(source):
        with source.open() as stream:
            *likely_encodings, last_resort = _encodings(stream.read(4096))
        for encoding in likely_encodings:
            try:
                return read_as(encoding)
            except UnicodeDecodeError:
                if encoding == "utf-8" and (warning := _stray_bytes_warning(source)):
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


# Names of the parts of a split file, such as `part-0.csv` or `train-00001-of-00004.parquet`.
_PART = r"((?:.*[._-])?(?:part|shard|chunk))(?:[._-]\w|\d).*|(.*?)\d+-of-\d+.*"


class FileNames(NamedTuple):
    """Regular expressions for the wanted file's name, in lower case and without .gz or the like."""

    content: str  # what the file holds, for messages such as "the {content} file"
    usual: str  # the standard names, which are tried first
    fallbacks: tuple[str, ...]  # tried in order, until one matches a file
    ignored: str


class Located(NamedTuple):
    file: Source
    siblings: list[Source]  # the other files in its folder
    searched: list[Source]  # the files it was chosen from; empty if the user named it


def locate(given: str | os.PathLike[str], names: FileNames) -> Located:
    """Find the file for a path, which may name a file, a folder, an archive or a part of one."""
    path = Path(given).expanduser()
    # The longest prefix of the path that exists. For `data.zip/a.csv`, that is the archive.
    container = next((prefix for prefix in (path, *path.parents) if prefix.exists()), path)
    member_names = archive_members(container)
    may_exist = container == path or member_names is not None
    if not str(given) or not may_exist:  # `Path` would read "" as the current folder.
        raise FileNotFoundError(f'The {names.content} file "{given}" does not exist.')
    searched: list[Source] = []
    if path.is_dir():
        files = _files_in(path)
        searched = list(files)
        for subfolder in sorted(path.glob("[!.]*/")):
            searched += _files_in(subfolder)
        if not with_name(files, names.usual):  # An archive often unpacks to an inner folder.
            files = searched
        found = _pick(path.name or str(path), files, names)
    elif member_names is None or "xl/workbook.xml" in member_names:
        # A single file. An Excel workbook counts as one, although it is a zip archive.
        found = Source(path)
        files = _files_in(path.parent)
    else:
        files = [Source(container, name) for name in member_names if not _is_hidden(name)]
        if container == path:
            searched = files
            found = _pick(container.name, searched, names)
        else:
            found = Source(container, path.relative_to(container).as_posix())
            if found not in files:  # The path may name a folder inside the archive.
                searched = [file for file in files if found.inner_path in file.inner_path.parents]
                if not searched:
                    raise FileNotFoundError(f'{container.name} has no file "{found.member}".')
                found = _pick(found.name, searched, names)
    siblings = [file for file in files if file.folder == found.folder and file != found]
    shared_name = _split_file_name(found)
    other_parts = [file for file in siblings if _split_file_name(file) == shared_name]
    if shared_name and other_parts:
        warnings.warn(
            f"{found.name}: read only this one of {len(other_parts) + 1:,} parts. To read them "
            "all, join them into one file.",
            stacklevel=2,
        )
    return Located(found, siblings, searched)


def _split_file_name(file: Source) -> tuple[str, ...] | None:
    """Return the name that all parts of a split file share, or `None` for an unsplit file."""
    part = re.fullmatch(_PART, file.normalized_name)
    return (*part.groups(""), PurePosixPath(file.normalized_name).suffix) if part else None


def with_name(files: list[Source], pattern: str) -> list[Source]:
    return [file for file in files if re.fullmatch(pattern, file.normalized_name)]


def in_folder(files: list[Source], pattern: str) -> list[Source]:
    return [file for file in files if re.fullmatch(pattern, file.folder.name.lower())]


def _is_hidden(name: str) -> bool:
    """Return whether this is a dotfile, a lock file of Excel, or metadata that macOS zipped."""
    return PurePosixPath(name).name.startswith((".", "~$")) or "__MACOSX" in name


def _files_in(folder: Path) -> list[Source]:
    found = sorted(folder.glob("*"))
    return [Source(path) for path in found if path.is_file() and not _is_hidden(path.name)]


def _pick(folder_name: str, files: list[Source], names: FileNames) -> Source:
    """Return the one file that fits `names`, or raise an error that lists the candidates."""
    allowed = [file for file in files if not re.fullmatch(names.ignored, file.normalized_name)]
    for pattern in (names.usual, *names.fallbacks):
        if candidates := with_name(allowed, pattern):
            break
    else:
        candidates = allowed if len(files) == 1 else []  # A lone file may have any name.
    # Learning-to-rank data sets come in five folds, and papers report results on the first.
    candidates = list(filter(_is_in_fold1, candidates)) or candidates
    # Prefer files in a folder that has the wanted name, as in train/part-0.csv.
    candidates = in_folder(candidates, names.usual) or candidates
    if len(candidates) == 1:
        return candidates[0]

    listed = (candidates or files)[:8]
    listing = ", ".join(file.member or str(file.path) for file in listed) or "nothing"
    content = names.content
    problem = f"several possible {content} files" if candidates else f"no {content} file"
    example = candidates[0].whole_path if candidates else f"{folder_name}/FILE"
    advice = f"Name one, as in {example}."
    may_be_parts = all(map(_split_file_name, candidates)) or in_folder(candidates, names.usual)
    if candidates and may_be_parts:
        advice = (
            "If they are parts of one data set, join them into one file with at most one header, "
            f"and remove the parts. If not, name one, as in {example}."
        )
    raise ValueError(f"{folder_name} has {problem}: it holds {listing}. {advice}")


def _is_in_fold1(file: Source) -> bool:
    return "fold1" in (file.folder.name.lower(), file.folder.parent.name.lower())
