"""Make the package's notebooks from the sources. Run it with python after changing a lab."""

import re
from pathlib import Path

import jupytext
import nbformat

HERE = Path(__file__).resolve().parent
NOTEBOOKS = HERE.parent.parent / "cascade_gym" / "labs" / "notebooks"
SOLUTION = re.compile(r"^( *)# BEGIN SOLUTION\n(.*?)\n *# END SOLUTION", re.MULTILINE | re.DOTALL)
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def notebook_text(source: Path, solved: bool) -> str:
    notebook = jupytext.reads(source.read_text(encoding="utf-8"), "py:percent")
    notebook.metadata = {"kernelspec": KERNEL}
    notebook.cells = [
        cell for cell in notebook.cells if solved or "answer" not in cell.metadata.get("tags", ())
    ]
    for number, cell in enumerate(notebook.cells):
        cell.id, cell.metadata = f"cell-{number}", {}
        cell.source = SOLUTION.sub(r"\2" if solved else r"\1raise NotImplementedError", cell.source)
    return nbformat.writes(nbformat.from_dict(notebook)) + "\n"


def notebooks() -> dict[str, str]:
    return {
        f"{source.stem}{'_solved' * solved}.ipynb": notebook_text(source, solved)
        for source in sorted(HERE.glob("source/*.py"))
        for solved in (False, True)
    }


if __name__ == "__main__":
    for name, text in notebooks().items():
        (NOTEBOOKS / name).write_bytes(text.encode())
        print(f"Wrote {name}")
