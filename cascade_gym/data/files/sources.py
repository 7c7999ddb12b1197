"""Read a file that may be compressed or inside an archive, without extracting it to disk."""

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


def unreadable(source: Source, cause: Exception) -> ValueError:
    reason = " ".join(str(cause).split()) or type(cause).__name__
    return ValueError(f"{source.name} is damaged or can't be read: {reason}.")
