"""A file, perhaps packed or inside an archive, read in place."""

import bz2
import contextlib
import csv
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from _cascade_core import checks
from cascade_gym.data.files.blocks import BrokenLine

# Real tables shrink about tenfold at most. Far more, at this size, is not one.
_SUSPECT_SIZE, _SUSPECT_RATIO = 256 * 2**20, 200
_PACKINGS: dict[bytes, Any] = {  # by how the file starts
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


class Source(NamedTuple):
    """A file, or a member of a zip or tar archive."""

    path: Path
    member: str | None = None

    @property
    def place(self) -> PurePosixPath:
        return PurePosixPath(self.member or self.path.as_posix())

    @property
    def whole_path(self) -> Path:
        """What a user would give to name it."""
        return self.path / (self.member or "")

    @property
    def name(self) -> str:
        return f"{self.path.name}/{self.member}" if self.member else self.path.name

    @property
    def plain_name(self) -> str:
        return re.sub(r"\.(gz|bz2|xz)$", "", self.place.name.lower())

    @contextlib.contextmanager
    def open(self) -> Iterator[io.BufferedReader]:
        """Give the unpacked bytes."""
        with contextlib.ExitStack() as stack:
            stream: Any
            if self.member is None:
                stream, packed = stack.enter_context(self.path.open("rb")), self.path.stat().st_size
            elif not _is_zip(self.path):
                tar, packed = stack.enter_context(tarfile.open(self.path)), self.path.stat().st_size
                own = (entry for name, entry in _tar_files(tar, self.path) if name == self.member)
                stream = stack.enter_context(tar.extractfile(next(own)) or io.BytesIO())
            else:
                archive = stack.enter_context(zipfile.ZipFile(self.path))
                entry = archive.getinfo(self.member)
                packed = entry.compress_size
                check_unpacked_size(self.name, entry.file_size, packed)
                stream = stack.enter_context(archive.open(entry))
            start = stream.peek(10)
            if unpack := next((_PACKINGS[own] for own in _PACKINGS if re.match(own, start)), None):
                stream = stack.enter_context(unpack(stream))
            else:
                check_unpacked_size(self.name, packed, packed)
            yield stack.enter_context(io.BufferedReader(_Metered(stream, self.name, packed)))

    def in_memory(self) -> io.BytesIO:
        """Return the unpacked bytes, for a library that must seek in them."""
        with self.open() as stream:
            return io.BytesIO(stream.read())


def members(path: Path) -> list[str] | None:
    """Return the names of the files in an archive, or `None` if it is no archive."""
    if not path.is_file():
        return None
    with reading(Source(path)):
        if _is_zip(path):
            with zipfile.ZipFile(path) as archive:
                return [name for name in archive.namelist() if not name.endswith("/")]
        with Source(path).open() as stream:
            if stream.read(263)[257:] not in (b"ustar\0", b"ustar "):
                return None
        with tarfile.open(path) as tar:
            return [name for name, _ in _tar_files(tar, path)]


def _is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"PK\x03\x04", b"PK\x05\x06")


def _tar_files(tar: tarfile.TarFile, path: Path) -> Iterator[tuple[str, tarfile.TarInfo]]:
    packed = path.stat().st_size
    for entry in tar:  # To reach the next entry is to unpack this one.
        check_unpacked_size(path.name, entry.offset_data + entry.size, packed)
        if entry.isfile():
            yield PurePosixPath(entry.name).as_posix(), entry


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
    if unpacked > checks.MAX_UNPACKED_BYTES:
        limit = f"{checks.MAX_UNPACKED_BYTES // 2**30} GiB"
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


def unreadable(source: Source, cause: Exception) -> ValueError:
    reason = " ".join(str(cause).split()) or type(cause).__name__
    return ValueError(f"{source.name} is damaged or can't be read: {reason}.")
