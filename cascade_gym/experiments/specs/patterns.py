"""Paths with a `*`, such as `submissions/*/agent.py`.

As in glob, `**` between slashes matches any number of folders. No other character is a wildcard.
"""

import difflib
import glob
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# Python and macOS's archiver make these folders.
_GENERATED_FOLDERS = {"__pycache__", "__MACOSX"}
_ARCHIVE = re.compile(r"(.+?)\.(zip|7z|rar|tar|tgz|tar\.\w+)", re.IGNORECASE)
_WILDCARD = re.compile(r"((?<![^/])\*\*(?:/|$)|\*+)")
_MAX_FILES_SEARCHED = 1_000  # in one folder
_MAX_FILES_LISTED = 3


class Skipped(NamedTuple):
    """A folder or an archive that a `*` matches, but that gives no file for the whole pattern."""

    path: Path
    texts: tuple[str, ...]  # the text that each `*` matched
    reason: str


def star_texts(pattern: str | Path, path: Path, greedy: bool = True) -> tuple[str, ...] | None:
    """Return the text of the path that each `*` matches, or `None` if the path doesn't match.

    Where there is a choice, an earlier `*` takes as much as it can if `greedy`, or else as little.
    A `**` that matches no folder has no text.
    """
    regex = ""
    for piece in _WILDCARD.split(Path(pattern).expanduser().as_posix()):
        if piece == "**/":
            regex += "(?:(.+)/)?"
        elif piece == "**" and Path(pattern).name == "**":
            regex += "(.*)"
        elif piece.startswith("*"):
            regex += "([^/]*)" if greedy else "([^/]*?)"
        else:
            regex += re.escape(piece)
    match = re.fullmatch(regex, path.as_posix(), re.IGNORECASE)
    return tuple(text for text in match.groups() if text is not None) if match else None


def matching_paths(pattern: str | Path) -> dict[Path, tuple[str, ...]]:
    """Map each matching file or folder to the text that each `*` matched."""
    glob_pattern = glob.escape(Path(pattern).expanduser().as_posix()).replace("[*]", "*")
    matches = {}
    for path in map(Path, sorted(glob.glob(glob_pattern, recursive=True))):  # noqa: PTH207
        texts = star_texts(pattern, path)
        if texts is not None and _GENERATED_FOLDERS.isdisjoint("/".join(texts).split("/")):
            matches[path] = texts
    return matches


def matching_files(pattern: str) -> dict[Path, tuple[str, ...]]:
    """Map each matching file to the text that each `*` matched."""
    return {path: texts for path, texts in matching_paths(pattern).items() if path.is_file()}


def required_files(pattern: str) -> dict[Path, tuple[str, ...]]:
    """Return `matching_files`, or raise `FileNotFoundError` if there are none."""
    if files := matching_files(pattern):
        return files
    reasons = [skipped.reason for skipped in skipped_folders(pattern)[:_MAX_FILES_LISTED]]
    raise FileNotFoundError(" ".join([f'No file matches "{pattern}".', *reasons]))


def first_level(pattern: str) -> Path | None:
    """Return the pattern up to its first name with a `*`, such as `submissions/*`, if any."""
    whole = Path(pattern).expanduser()
    for prefix in (*reversed(whole.parents), whole):
        if "*" in prefix.name:
            return prefix.with_name("*") if prefix.name == "**" else prefix
    return None


def skipped_folders(pattern: str) -> list[Skipped]:
    """Return the folders that a `*` matches but that hold no matching file, even packed ones."""
    occupied = {folder for file in matching_files(pattern) for folder in file.parents}
    whole = Path(pattern).expanduser()
    skipped: dict[Path, Skipped] = {}
    for prefix in reversed(whole.parents):
        # The folders that `**` passes through needn't each hold a match.
        level = first_level(pattern) if "**" in prefix.parts else prefix
        if level is None or "*" not in level.name:
            continue
        wanted = Path(*whole.parts[len(level.parts) :])
        for path, texts in matching_paths(level).items():
            if path in occupied or not skipped.keys().isdisjoint(path.parents):
                continue
            if path.is_dir():
                reason = f'The folder "{path.as_posix()}" has no "{wanted.as_posix()}".'
                skipped[path] = Skipped(path, texts, f"{reason} {_near_match(path, wanted.name)}")
            elif is_archive(path) and not is_unpacked(path):
                reason = f'"{path.as_posix()}" is an archive. Unpack it into a folder.'
                skipped[path] = Skipped(path, texts, reason)
    return list(skipped.values())


def strays(pattern: str) -> list[Path]:
    """Return the other entries beside those that match, such as a file among students' folders."""
    if (level := first_level(pattern)) is None:
        return []
    reported = [*matching_files(pattern), *(skipped.path for skipped in skipped_folders(pattern))]
    covered = {part for path in reported for part in (path, *path.parents)}
    entries = matching_paths(level.with_name("*"))
    return [path for path in entries if path not in covered and not is_unpacked(path)]


def stray_work(pattern: str) -> list[Path]:
    """Return the strays that are, or hold, a file of the pattern's type, a notebook or an archive.

    Other strays, such as a README, are unlikely to be anyone's work.
    """
    suffixes = {Path(pattern).suffix.lower(), ".ipynb"}

    def is_work(path: Path) -> bool:
        if path.is_dir():
            return any(map(is_work, itertools.islice(visible_files(path), _MAX_FILES_SEARCHED)))
        return is_archive(path) or any(suffix.lower() in suffixes for suffix in path.suffixes)

    return list(filter(is_work, strays(pattern)))


def is_archive(path: Path) -> bool:
    return bool(_ARCHIVE.fullmatch(path.name))


def is_unpacked(path: Path) -> bool:
    """Return whether this is an archive beside a folder of the same name."""
    archive = _ARCHIVE.fullmatch(path.name)
    return archive is not None and (path.parent / archive[1]).is_dir()


def visible_files(folder: Path) -> Iterator[Path]:
    """Yield the files below a folder, except hidden ones and those of a virtual environment."""
    for parent, folders, names in os.walk(folder):
        if "pyvenv.cfg" in names or "conda-meta" in folders:
            folders.clear()
            continue
        folders[:] = [f for f in folders if not f.startswith(".") and f not in _GENERATED_FOLDERS]
        yield from (Path(parent, name) for name in names if not name.startswith("."))


def _near_match(folder: Path, name: str) -> str:
    """Return a sentence on the file in the folder that has nearly this name, or on its contents."""
    files = itertools.islice(visible_files(folder), _MAX_FILES_SEARCHED)
    visible = sorted(file.relative_to(folder) for file in files)
    if not visible:
        return "It has no visible files."
    by_name = {file.name.lower(): file for file in visible}
    if nearest := difflib.get_close_matches(name.lower(), by_name, n=1):
        return f'The nearest match is "{by_name[nearest[0]].as_posix()}".'
    listed = ", ".join(f'"{file.as_posix()}"' for file in visible[:_MAX_FILES_LISTED])
    return f"It has {listed}{' and more' if len(visible) > _MAX_FILES_LISTED else ''}."
