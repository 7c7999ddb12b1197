"""Detect changes to the files and packages that runs have read.

This module compares the `Reads` records that `specs/reads.py` makes, with each other and with the
disk. A record has the run's working directory (`cwd`), the `folder` of the agent's or env's source
file, the versions of its `packages`, and a hash of each of its `files`. In place of a hash, a file
has `None` if it was missing, `WRITTEN` if the run wrote it, or `UNSTEADY` if it changed mid-run.

A "replay" repeats the start of a stored run, to check that the results are still the same.
"""

import posixpath
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePosixPath, PureWindowsPath

from cascade_gym.experiments.specs.reads import UNSTEADY, WRITTEN, Reads, hash_of_file


class FileVersions:
    """Remembers the first hash seen for each file, so that one command never mixes two versions."""

    def __init__(self) -> None:
        self._hashes: dict[str, str | None] = {}
        self._written: set[str] = set()

    def add(self, records: Iterable[Reads]) -> str | None:
        """Add a new run's records. Return a file that has now been seen in two versions, if any."""
        for record in records:
            for name, digest in record["files"].items():
                path = _absolute(name, record["cwd"])
                if digest == WRITTEN:
                    self._written.add(path)
                if path in self._written:  # A file that the runs write is expected to change.
                    continue
                if digest == UNSTEADY:
                    return display_path(path)
                first_digest = self._hashes.setdefault(path, digest)
                if digest != first_digest:
                    return display_path(path)
        return None

    def changed_file(
        self, stored: Iterable[Reads], folder: str | None, replayed: Sequence[Reads] = ()
    ) -> str | None:
        """Return a file that has changed since a stored run read it, or `None`.

        Args:
            stored: The stored runs' records.
            folder: The folder that now holds the agent's or the env's source file, if it has one.
            replayed: The records of a replay. A file that the replay read with the same hash is
                unchanged, and is not looked for on disk: it may be on another machine.
        """
        cwd = Path.cwd().as_posix()
        folder = cwd if folder is None else Path(folder).as_posix()
        read_in_replay = {item for record in replayed for item in record["files"].items()}
        for record in stored:
            for name, digest in record["files"].items():
                paths, first_must_match = _candidate_paths(name, record, cwd, folder)
                if digest == WRITTEN:
                    continue
                if any((path, digest) in read_in_replay for path in (name, *paths)):
                    continue
                # The file must have its recorded hash at every path where it exists, and it must
                # exist at one. If it was missing in the run, it must still be missing at all.
                hashes = [self._hash(path) for path in paths]
                existing = set(hashes) - {None}
                expected = set() if digest is None else {digest}
                if existing != expected or (first_must_match and hashes[0] != digest):
                    return display_path(paths[0])
        return None

    def _hash(self, path: str) -> str | None:
        """Return the file's first known hash, or `None` while the file is missing."""
        if self._hashes.get(path) is None:
            digest = hash_of_file(path)
            if digest is not None:
                self._hashes[path] = digest
        return self._hashes.get(path)


def newly_read_file(
    stored: Sequence[Reads], replayed: Reads, *, include_modules: bool
) -> str | None:
    """Return a file that the replay read and no stored run did, or `None`.

    Files are matched by hash or by base name, not by path, because the project may have moved.

    With `include_modules`, `.py` files count too. Set it only for code that is loaded from a file.
    A notebook's class may have used a module that was already imported, and so wasn't recorded.
    """
    files = [item for record in stored for item in record["files"].items()]
    known_hashes = {None, WRITTEN, *(digest for _, digest in files)}
    written_names = {PurePosixPath(name).name for name, digest in files if digest == WRITTEN}
    for name, digest in replayed["files"].items():
        is_new = digest not in known_hashes and PurePosixPath(name).name not in written_names
        if is_new and (include_modules or not name.endswith(".py")):
            return display_path(name)
    return None


def package_change(stored: Iterable[Reads], replayed: Reads) -> str | None:
    """Describe a package whose version differs between a stored run and the replay, if any."""
    for record in stored:
        for name, old_version in record["packages"].items():
            new_version = replayed["packages"].get(name, old_version)
            if new_version != old_version:
                return f"{name} was {old_version} and is now {new_version}"
    return None


def display_path(path: str) -> str:
    """Return the path for a message: relative to the working directory, if it lies inside."""
    cwd = Path.cwd()
    if Path(path).is_relative_to(cwd):
        return str(Path(path).relative_to(cwd))
    return str(Path(path))


def _candidate_paths(name: str, record: Reads, cwd: str, folder: str) -> tuple[list[str], bool]:
    """Return the paths at which a recorded file may be now, and whether it must be at the first.

    After a project is moved or copied, an absolute path may have moved with the source file, moved
    with the working directory, or stayed. That depends on how the code builds the path, which the
    record doesn't show.
    """
    if not _is_absolute(name):
        return [_absolute(name, cwd)], True
    if record["cwd"] is None:  # An old release recorded no folders, so a move can't be followed.
        return [name], True
    with_source = _absolute(posixpath.relpath(name, record["folder"]), folder)
    with_cwd = _absolute(posixpath.relpath(name, record["cwd"]), cwd)
    was_beside_source = PurePosixPath(name).is_relative_to(record["folder"])
    was_in_cwd = PurePosixPath(name).is_relative_to(record["cwd"])
    if was_in_cwd and not was_beside_source:
        paths = [with_cwd, with_source, name]
    else:
        paths = [with_source, with_cwd, name]
    return list(dict.fromkeys(paths)), was_beside_source or was_in_cwd


def _is_absolute(name: str) -> bool:
    """Accept both POSIX and Windows paths, since the results may come from another system."""
    return name.startswith("/") or PureWindowsPath(name).is_absolute()


def _absolute(name: str, start: str) -> str:
    return posixpath.normpath(name if _is_absolute(name) else posixpath.join(start, name))
