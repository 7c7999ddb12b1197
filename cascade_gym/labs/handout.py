"""`cascade-gym labs`: copy the notebooks out of the package."""

import importlib.resources
from pathlib import Path


def copy_notebooks(folder: Path, solutions: bool) -> dict[Path, bool]:
    """Copy the notebooks into a folder, without overwriting any.

    The solved notebooks are copied only if `solutions` is true. Returns a dict that maps each
    notebook's path to whether it was written.
    """
    if folder.exists() and not folder.is_dir():
        raise ValueError(f'"{folder}" is a file. Give a folder to copy the labs into.')
    folder.mkdir(parents=True, exist_ok=True)
    written = {}
    notebooks = importlib.resources.files(__package__) / "notebooks"
    for notebook in sorted(notebooks.iterdir(), key=lambda entry: entry.name):
        if notebook.name.endswith(".ipynb") and (solutions or "solved" not in notebook.name):
            path = folder / notebook.name
            try:
                with path.open("xb") as file:
                    file.write(notebook.read_bytes())
                written[path] = True
            except FileExistsError:
                written[path] = False
    return written
