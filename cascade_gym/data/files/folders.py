"""Find a data file by its name in a folder or an archive."""

import os
import re
import warnings
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from cascade_gym.data.files.sources import Source, archive_members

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
