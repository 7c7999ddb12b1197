"""Hold the records of `specs/reads.py` against the files as they are now."""

import posixpath
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePosixPath, PureWindowsPath

from cascade_gym.experiments.specs.reads import UNSTEADY, WRITTEN, Reads, hash_of_file


class FileVersions:
    """The version of each file that one command goes by, which is the first that it saw."""

    def __init__(self) -> None:
        self._hashes: dict[str, str | None] = {}
        self._written: set[str] = set()

    def conflict(self, records: Iterable[Reads]) -> str | None:
        """Take in a new run's records. Name a file of which it read another version, if any."""
        for record in records:
            for name, digest in record["files"].items():
                path = _whole(name, record["cwd"])
                if digest == WRITTEN:
                    self._written.add(path)
                elif path not in self._written and (
                    digest == UNSTEADY or self._hashes.setdefault(path, digest) != digest
                ):
                    return shown(path)
        return None

    def changed(
        self, stored: Iterable[Reads], folder: str | None, replayed: Sequence[Reads] = ()
    ) -> str | None:
        """Name a file that is no longer what a stored run read, if there is one.

        Args:
            stored: The stored runs' records.
            folder: That of the user's own file, where it is now.
            replayed: The records of any replay. What that has just read needs no guessing, and may
                be on another machine.
        """
        cwd = Path.cwd().as_posix()
        folder = cwd if folder is None else Path(folder).as_posix()
        just_read = {(name, hash_) for new in replayed for name, hash_ in new["files"].items()}
        for record in stored:
            for name, digest in record["files"].items():
                places, is_sure = _places(name, record, cwd, folder)
                if digest == WRITTEN or any((at, digest) in just_read for at in (name, *places)):
                    continue
                found = [self._hash(place) for place in places]
                present = set(found) - {None} or {None}
                if present != {digest} or (is_sure and found[0] != digest):
                    return shown(places[0])
        return None

    def _hash(self, path: str) -> str | None:
        if self._hashes.get(path) is None and (digest := hash_of_file(path)) is not None:
            self._hashes[path] = digest
        return self._hashes.get(path)


def newly_read(stored: Sequence[Reads], replayed: Reads, *, modules_too: bool) -> str | None:
    """Name a file that a replay has read and no stored run did, such as one that was added.

    Modules count only for code from a file. Other code may have found them already loaded.
    """
    files = [pair for record in stored for pair in record["files"].items()]
    known = {None, WRITTEN, *(digest for _, digest in files)}
    written = {PurePosixPath(name).name for name, digest in files if digest == WRITTEN}
    for name, digest in replayed["files"].items():
        is_new = digest not in known and PurePosixPath(name).name not in written
        if is_new and (modules_too or not name.endswith(".py")):
            return shown(name)
    return None


def upgraded(stored: Iterable[Reads], replayed: Reads) -> str | None:
    """Say which package a replay had in another version than a stored run, if any."""
    for record in stored:
        for name, version in record["packages"].items():
            if (now := replayed["packages"].get(name, version)) != version:
                return f"{name} was {version} and is now {now}"
    return None


def _places(name: str, record: Reads, cwd: str, folder: str) -> tuple[list[str], bool]:
    """Return where the code may look for a file now, and whether the first of those must exist.

    After the project has been moved or copied, an absolute path may have moved with it or not. That
    depends on how the code spells it, which no record shows.
    """
    if not _is_absolute(name):
        return [_whole(name, cwd)], True
    if record["cwd"] is None:
        return [name], True
    moves = [(record["folder"], folder), (record["cwd"], cwd)]
    moves.sort(key=lambda move: not PurePosixPath(name).is_relative_to(move[0]))
    places = [_whole(posixpath.relpath(name, then), now) for then, now in moves]
    return list(dict.fromkeys([*places, name])), PurePosixPath(name).is_relative_to(moves[0][0])


def _is_absolute(name: str) -> bool:
    """A folder may have come from another operating system."""
    return name.startswith("/") or PureWindowsPath(name).is_absolute()


def _whole(name: str, start: str) -> str:
    return posixpath.normpath(name if _is_absolute(name) else posixpath.join(start, name))


def shown(path: str) -> str:
    here = Path.cwd()
    return str(Path(path).relative_to(here) if Path(path).is_relative_to(here) else Path(path))
