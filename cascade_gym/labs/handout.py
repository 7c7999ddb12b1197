"""`cascade-gym labs`: copy the notebooks out of the package."""

import importlib.resources
from pathlib import Path


def packaged_notebooks(solutions: bool) -> dict[str, bytes]:
    """Return each notebook's content by its file name, in the order of the labs."""
    folder = importlib.resources.files(__package__) / "notebooks"
    return {
        entry.name: entry.read_bytes()
        for entry in sorted(folder.iterdir(), key=lambda entry: entry.name)
        if entry.name.endswith(".ipynb") and (solutions or "solved" not in entry.name)
    }


def copy_notebooks(folder: Path, solutions: bool) -> dict[Path, bool]:
    """Copy the notebooks into a folder, without overwriting any.

    The solved notebooks are copied only if `solutions` is true. Returns a dict that maps each
    notebook's path to whether it was written.
    """
    if folder.exists() and not folder.is_dir():
        raise ValueError(f'"{folder}" is a file. Give a folder to copy the labs into.')
    folder.mkdir(parents=True, exist_ok=True)
    written = {}
    for name, content in packaged_notebooks(solutions).items():
        path = folder / name
        try:
            with path.open("xb") as file:
                file.write(content)
            written[path] = True
        except FileExistsError:
            written[path] = False
    return written
