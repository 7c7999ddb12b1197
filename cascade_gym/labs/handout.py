"""`cascade-gym labs`: copy the notebooks out of the package."""

import importlib.resources
from pathlib import Path


def copy_notebooks(folder: Path, solutions: bool) -> dict[Path, bool]:
    """Copy the notebooks into a folder, without overwriting any.

    Returns a dict that maps each notebook's path to whether it was written.
    """
    if folder.exists() and not folder.is_dir():
        raise ValueError(f'"{folder}" is a file: the labs need a folder.')
    folder.mkdir(parents=True, exist_ok=True)
    written = {}
    notebooks = importlib.resources.files(__package__) / "notebooks"
    for notebook in sorted(notebooks.iterdir(), key=lambda entry: entry.name):
        if notebook.name.endswith(".ipynb") and (solutions or "solved" not in notebook.name):
            try:
                with (folder / notebook.name).open("xb") as file:
                    file.write(notebook.read_bytes())
                written[folder / notebook.name] = True
            except FileExistsError:
                written[folder / notebook.name] = False
    return written
