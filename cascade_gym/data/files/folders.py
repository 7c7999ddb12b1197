"""Find a data file by its name in a folder or an archive."""

import os
import re
import warnings
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from cascade_gym.data.files.sources import Source, members

# Names of the parts of a split file, such as `part-0.csv` or `train-00001-of-00004.parquet`.
_PART = r"((?:.*[._-])?(?:part|shard|chunk))(?:[._-]\w|\d).*|(.*?)\d+-of-\d+.*"


class FileNames(NamedTuple):
    """Regular expressions for the name of the wanted file, matched against `Source.plain_name`."""

    content: str  # what the file holds, for messages such as "the {content} file"
    likely: tuple[str, ...]  # tried in order, until one matches a file
    never: str  # names to ignore


class Located(NamedTuple):
    file: Source
    siblings: list[Source]  # the other files in its folder
    searched: list[Source]  # the files it was chosen from; empty if the user named it


def locate(given: str | os.PathLike[str], names: FileNames) -> Located:
    """Find the file for a path, which may name a file, a folder, an archive or a part of one."""
    path = Path(given).expanduser()
    # The longest prefix of the path that exists. For `data.zip/a.csv`, that is the archive.
    container = next((place for place in (path, *path.parents) if place.exists()), path)
    member_names = members(container)
    if not str(given) or (container != path and member_names is None):
        raise FileNotFoundError(f'The {names.content} file "{given}" does not exist.')
    searched: list[Source] = []
    if path.is_dir():
        files = _files_in(path)
        searched = list(files)
        for subfolder in sorted(path.glob("[!.]*/")):
            searched += _files_in(subfolder)
        if not named(files, names.likely[0]):  # An archive often unpacks to an inner folder.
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
                searched = [file for file in files if found.place in file.place.parents]
                if not searched:
                    raise FileNotFoundError(f'{container.name} has no file "{found.member}".')
                found = _pick(found.name, searched, names)
    siblings = [file for file in files if file.place.parent == found.place.parent and file != found]
    parts = [
        file
        for file in siblings
        if _split_file_name(file) and _split_file_name(file) == _split_file_name(found)
    ]
    if parts:
        warnings.warn(
            f"{found.name}: read only this one of {len(parts) + 1:,} parts. To read them all, join "
            "them into one file.",
            stacklevel=2,
        )
    return Located(found, siblings, searched)


def _split_file_name(file: Source) -> tuple[str, ...] | None:
    """Return the name that all parts of a split file share, or `None` if the file is no part."""
    part = re.fullmatch(_PART, file.plain_name)
    return (*part.groups(""), PurePosixPath(file.plain_name).suffix) if part else None


def named(files: list[Source], pattern: str) -> list[Source]:
    """Return the files whose name matches a pattern."""
    return [file for file in files if re.fullmatch(pattern, file.plain_name)]


def in_folder(files: list[Source], pattern: str) -> list[Source]:
    """Return the files whose folder's name matches a pattern."""
    return [file for file in files if re.fullmatch(pattern, file.place.parent.name.lower())]


def _is_hidden(name: str) -> bool:
    return PurePosixPath(name).name.startswith((".", "~$")) or "__MACOSX" in name


def _files_in(folder: Path) -> list[Source]:
    found = sorted(folder.glob("*"))
    return [Source(path) for path in found if path.is_file() and not _is_hidden(path.name)]


def _pick(container: str, files: list[Source], names: FileNames) -> Source:
    """Return the one file that fits `names`, or raise an error that lists the candidates."""
    allowed = [file for file in files if not re.fullmatch(names.never, file.plain_name)]
    for pattern in names.likely:
        if candidates := named(allowed, pattern):
            break
    else:
        candidates = allowed if len(files) == 1 else []
    # Learning-to-rank data sets come in five folds, and papers report results on the first.
    in_fold1 = [file for file in candidates if "fold1" in map(str.lower, file.place.parts[-3:-1])]
    candidates = in_fold1 or candidates
    # Prefer files in a folder that has the wanted name, as in train/part-0.csv.
    candidates = in_folder(candidates, names.likely[0]) or candidates
    if len(candidates) == 1:
        return candidates[0]

    listed = (candidates or files)[:8]
    listing = ", ".join(file.member or str(file.path) for file in listed) or "nothing"
    content = names.content
    problem = f"several files that could be the {content}" if candidates else f"no {content} file"
    example = candidates[0].whole_path if candidates else f"{container}/FILE"
    advice = f"Name one, as in {example}."
    if candidates and (
        all(map(_split_file_name, candidates)) or in_folder(candidates, names.likely[0])
    ):
        advice = (
            "If they are parts of one set, join them into one file in their place, with any "
            f"header only once. If not, name one, as in {example}."
        )
    raise ValueError(f"{container} has {problem}: it holds {listing}. {advice}")
