"""Paths with a `*`, such as `submissions/*/agent.py`. No other character is a wildcard."""

import difflib
import glob
import itertools
import re
from pathlib import Path
from typing import NamedTuple

# Python and macOS's archiver make these folders.
_GENERATED_FOLDERS = {"__pycache__", "__MACOSX"}
_ARCHIVE = re.compile(r"(.+?)\.(zip|7z|rar|tar|tgz|tar\.\w+)", re.IGNORECASE)
_MAX_FILES_SEARCHED = 1_000  # in one folder, for a near match
_MAX_FILES_LISTED = 3


class Skipped(NamedTuple):
    """A folder or an archive that a `*` matches, but that gives no file for the whole pattern."""

    path: Path
    texts: tuple[str, ...]  # the text that each `*` matched
    reason: str


def matching_paths(pattern: str | Path) -> dict[Path, tuple[str, ...]]:
    """Map each matching file or folder to the text that each `*` matched."""
    literal_parts = re.split(r"\*+", Path(pattern).expanduser().as_posix())
    glob_pattern = "*".join(map(glob.escape, literal_parts))
    # The same pattern as a regex, which captures the text that each `*` stands for.
    regex = re.compile("([^/]*)".join(map(re.escape, literal_parts)), re.IGNORECASE)
    matches = {}
    for path in map(Path, sorted(glob.glob(glob_pattern))):  # noqa: PTH207
        match = regex.fullmatch(path.as_posix())
        if match and _GENERATED_FOLDERS.isdisjoint(match.groups()):
            matches[path] = match.groups()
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


def skipped_folders(pattern: str) -> list[Skipped]:
    """Return the folders that a `*` matches but that hold no matching file, even packed ones."""
    occupied = {folder for file in matching_files(pattern) for folder in file.parents}
    whole = Path(pattern)
    skipped: dict[Path, Skipped] = {}
    for prefix in reversed(whole.parents):
        if "*" not in prefix.name:
            continue
        wanted = whole.relative_to(prefix)
        for path, texts in matching_paths(prefix).items():
            if path in occupied or not skipped.keys().isdisjoint(path.parents):
                continue
            archive = _ARCHIVE.fullmatch(path.name)
            if path.is_dir():
                reason = f'The folder "{path.as_posix()}" has no "{wanted.as_posix()}".'
                skipped[path] = Skipped(path, texts, f"{reason} {_near_match(path, wanted.name)}")
            elif archive and not path.with_name(archive[1]).is_dir():
                reason = f'"{path.as_posix()}" is an archive. Unpack it into a folder.'
                skipped[path] = Skipped(path, texts, reason)
    return list(skipped.values())


def _near_match(folder: Path, name: str) -> str:
    """Return a sentence on the file in the folder that has nearly this name, or on its contents."""
    paths = itertools.islice(folder.rglob("*"), _MAX_FILES_SEARCHED)
    files = sorted(path.relative_to(folder) for path in paths if path.is_file())
    visible = [
        file
        for file in files
        if not any(part.startswith(".") or part in _GENERATED_FOLDERS for part in file.parts)
    ]
    if not visible:
        return "It has no visible files."
    by_name = {file.name.lower(): file for file in visible}
    if nearest := difflib.get_close_matches(name.lower(), by_name, n=1):
        return f'The nearest match is "{by_name[nearest[0]].as_posix()}".'
    listed = ", ".join(f'"{file.as_posix()}"' for file in visible[:_MAX_FILES_LISTED])
    return f"It has {listed}{' and more' if len(visible) > _MAX_FILES_LISTED else ''}."
