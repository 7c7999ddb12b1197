"""Find the ratings and titles in a file, folder or archive, and read them in place."""

import contextlib
import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from _cascade_core import limits

# Ratings shrink about tenfold at most. Far more, at this size, is not ratings.
_SUSPECT_SIZE, _SUSPECT_RATIO = 256 * 2**20, 200
_TABLE = r"\.(csv|tsv|txt|dat|data|inter|parquet|pq|xlsx)"
# The first pattern with a match decides.
_RATINGS_NAMES = (
    rf"ratings?{_TABLE}|u\.data|user_artists\.dat|.*\.inter",
    rf".*(rating|plays|interactions).*{_TABLE}",
    rf"(?!readme|licen[cs]e|tags|links|users).*{_TABLE}",
)
_TITLES_NAME = r"(movies?|artists|items|titles|(bx-)?books)\.(csv|tsv|dat)|.*\.item"


class Source(NamedTuple):
    """A file, or a member of a zip archive."""

    path: Path
    member: str | None = None

    @property
    def place(self) -> PurePosixPath:
        return PurePosixPath(self.member or self.path.as_posix())

    @property
    def name(self) -> str:
        return f"{self.path.name}/{self.member}" if self.member else self.path.name

    @property
    def plain_name(self) -> str:
        return self.place.name.lower().removesuffix(".gz")

    @contextlib.contextmanager
    def open(self) -> Iterator[io.BufferedReader]:
        """Give the unpacked bytes."""
        with contextlib.ExitStack() as stack:
            stream: Any
            if self.member is None:
                stream, packed = stack.enter_context(self.path.open("rb")), self.path.stat().st_size
            else:
                archive = stack.enter_context(zipfile.ZipFile(self.path))
                entry = archive.getinfo(self.member)
                packed = entry.compress_size
                check_unpacked_size(self.name, entry.file_size, packed)
                stream = stack.enter_context(archive.open(entry))
            if stream.peek(2)[:2] == b"\x1f\x8b":
                stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
            else:
                check_unpacked_size(self.name, packed, packed)
            yield stack.enter_context(io.BufferedReader(_Metered(stream, self.name, packed)))


class _Metered(io.RawIOBase):
    """Counts what it passes on, because gzip doesn't state its unpacked size."""

    def __init__(self, stream: IO[bytes], name: str, packed: int) -> None:
        self._stream, self._name, self._packed, self._passed = stream, name, packed, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(len(buffer))
        self._passed += len(data)
        check_unpacked_size(self._name, self._passed, self._packed)
        buffer[: len(data)] = data
        return len(data)


def check_unpacked_size(name: str, unpacked: int, packed: int) -> None:
    if unpacked > limits.MAX_UNPACKED_BYTES:
        limit = f"{limits.MAX_UNPACKED_BYTES // 2**30} GiB"
    elif unpacked > max(_SUSPECT_SIZE, packed * _SUSPECT_RATIO):
        limit = f"{_SUSPECT_RATIO} times its packed size"
    else:
        return
    raise ValueError(f"{name} unpacks to at least {unpacked:,} bytes, above the limit of {limit}.")


@contextlib.contextmanager
def reading(source: Source) -> Iterator[None]:
    """Name the file in whatever a damaged archive or table raises."""
    try:
        yield
    except PermissionError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        csv.Error,
        EOFError,
        OSError,
        RuntimeError,  # a password, or an unknown compression method
        UnicodeError,
    ) as error:
        raise unreadable(source, error) from None


def unreadable(source: Source, cause: Exception) -> ValueError:
    reason = " ".join(str(cause).split()) or type(cause).__name__
    return ValueError(f"{source.name} is damaged or can't be read: {reason}.")


def locate(given: str | os.PathLike[str]) -> tuple[Source, Source | None]:
    """Return the ratings, and the titles beside them if there are any."""
    path = Path(given).expanduser()
    holder = next((place for place in (path, *path.parents) if place.exists()), path)
    if not str(given) or (holder != path and not _is_archive(holder)):
        raise FileNotFoundError(f'The ratings file "{given}" does not exist.')
    if path.is_dir():
        files = _files_in(path)
        if not _named(files, _RATINGS_NAMES[0]):  # An archive often unpacks to an inner folder.
            files += [file for inner in sorted(path.glob("[!.]*/")) for file in _files_in(inner)]
        ratings = _pick(path.name or str(path), files)
    elif _is_archive(holder):
        with reading(Source(holder)), zipfile.ZipFile(holder) as archive:
            members = [name for name in archive.namelist() if not name.endswith("/")]
        files = [Source(holder, name) for name in members if not _is_hidden(name)]
        if "xl/workbook.xml" in members:
            return Source(holder), _titles_beside(Source(holder), _files_in(holder.parent))
        if holder == path:
            ratings = _pick(holder.name, files)
        elif (ratings := Source(holder, path.relative_to(holder).as_posix())) not in files:
            raise FileNotFoundError(f'{holder.name} has no file "{ratings.member}".')
    else:
        ratings, files = Source(path), _files_in(path.parent)
    return ratings, _titles_beside(ratings, files)


def _is_archive(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) in (b"PK\x03\x04", b"PK\x05\x06")


def _is_hidden(name: str) -> bool:
    return PurePosixPath(name).name.startswith((".", "~$")) or "__MACOSX" in name


def _files_in(folder: Path) -> list[Source]:
    found = sorted(folder.glob("*"))
    return [Source(path) for path in found if path.is_file() and not _is_hidden(path.name)]


def _named(files: list[Source], pattern: str) -> list[Source]:
    return [file for file in files if re.fullmatch(pattern, file.plain_name)]


def _pick(holder: str, files: list[Source]) -> Source:
    titles = _named(files, _TITLES_NAME)
    others = [file for file in files if file not in titles]
    for pattern in _RATINGS_NAMES:
        if found := _named(others, pattern):
            break
    else:
        found = others if len(files) == 1 else []
    if len(found) == 1:
        return found[0]
    listing = ", ".join(file.member or str(file.path) for file in (found or files)[:8]) or "nothing"
    problem = "several files that could be the ratings" if found else "no ratings file"
    raise ValueError(f"{holder} has {problem}: it holds {listing}. Name one, as in {holder}/FILE.")


def _titles_beside(ratings: Source, files: list[Source]) -> Source | None:
    beside = [
        file for file in _named(files, _TITLES_NAME) if file.place.parent == ratings.place.parent
    ]
    beside = [file for file in beside if file != ratings]
    # With two releases in one folder, ratings.dat goes with movies.dat.
    beside.sort(key=lambda file: Path(file.plain_name).suffix != Path(ratings.plain_name).suffix)
    return beside[0] if beside else None
