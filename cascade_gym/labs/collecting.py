"""Find a class's submissions, and account for every file that may be a student's work."""

import re
from pathlib import Path

from cascade_gym.experiments.specs import patterns
from cascade_gym.experiments.storage import STORE_NAME
from cascade_gym.labs.marks import FEEDBACK, SHEET, Row

_EXTENSION = re.compile(r"(\.ipynb.*|\.\w+)$", re.IGNORECASE)
_NOTEBOOK_START = re.compile(rb'\s*\{\s*"(cells|nbformat)"')


def find_submissions(pattern: str, out: Path | None) -> list[Row]:
    """Return a row for each file that the pattern matches, and for each entry that it skips."""
    if Path(pattern).expanduser().is_dir():
        example = Path(pattern, "*", "*.ipynb").as_posix()
        raise ValueError(f'"{pattern}" is a folder. Give a pattern, such as "{example}".')
    files = patterns.required_files(pattern)
    level = patterns.first_level(pattern)
    if level is None:
        return [Row(path.stem, path, path.name) for path in files]

    rows = []
    for path in files:
        entry = _entry(path, level)
        row = Row(_student(entry, level), path, path.name)
        if entry.is_dir():
            row.name = path.relative_to(entry).as_posix()
            others = [file for file in _possible_work(entry) if file not in files]
            if names := [f'"{file.relative_to(entry).as_posix()}"' for file in others]:
                row.notes.append(f"Also submitted, but not graded: {', '.join(names)}.")
        rows.append(row)
    reasons = {path: reason for path, _, reason in patterns.skipped_folders(pattern)}
    for path in patterns.strays(pattern):
        reasons[path] = f'"{path.name}" is not graded: it doesn\'t match "{pattern}".'
    for path, reason in reasons.items():
        is_out = out is not None and path.resolve() == out.expanduser().resolve()
        if not is_out and not _is_earlier_output(path):
            student = _student(_entry(path, level), level)
            rows.append(Row(student, path, path.name, is_skipped=True, notes=[reason]))
    return sorted(rows, key=lambda row: row.student.casefold())


def _entry(path: Path, level: Path) -> Path:
    """Return the student's own folder, or the file itself if all the files are in one folder."""
    return Path(*path.parts[: len(level.parts)])


def _student(entry: Path, level: Path) -> str:
    """Return the text that the first `*` matches, or else the entry's name."""
    # `ada_lab1.py` is Ada's, though only `ada_lab1.ipynb` would match `*_lab1.ipynb`.
    renamed = entry.parent / (_EXTENSION.sub("", entry.name) + level.suffix)
    for path in (entry, renamed):
        if texts := patterns.star_texts(level, path, greedy=False):
            return texts[0] or entry.stem
    return entry.name


def _possible_work(folder: Path) -> list[Path]:
    """Return the notebooks below a folder, and the archives that aren't unpacked."""
    return [
        file
        for file in sorted(patterns.visible_files(folder))
        if _is_notebook(file) or (patterns.is_archive(file) and not patterns.is_unpacked(file))
    ]


def _is_notebook(path: Path) -> bool:
    """Recognise a notebook by its name or its start, since a download may lose its extension."""
    if ".ipynb" in path.name.lower():
        return True
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            return bool(_NOTEBOOK_START.match(file.read(100)))
    except OSError:
        return False


def _is_earlier_output(path: Path) -> bool:
    """Return whether a grading wrote this entry, or everything that is in it."""
    if path.name in (SHEET, FEEDBACK, STORE_NAME) and (path.parent / STORE_NAME).is_dir():
        return True
    entries = patterns.matching_paths(path / "*")
    return bool(entries) and all(map(_is_earlier_output, entries))
