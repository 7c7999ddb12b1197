"""Read a student's notebook, recognise its lab, and choose the cells and files that it needs."""

import functools
import json
import re
import symtable
from pathlib import Path
from typing import NamedTuple

from cascade_gym.labs.handout import packaged_notebooks


class Notebook(NamedTuple):
    """The sources of a notebook's code cells, and the text of all its other cells."""

    cells: list[str]
    text: str


class Lab(NamedTuple):
    """A lab as it is handed out. Its first code cell is the set-up, which has the imports."""

    number: int
    title: str
    exercises: list[str]
    cells: list[str]


def read_notebook(content: bytes) -> Notebook:
    """Parse an .ipynb file, ignoring its outputs and metadata. Raise `ValueError` if it is none."""
    if not content.strip():
        raise ValueError("it is empty")
    try:
        document = json.loads(content)  # This detects UTF-16 and a byte order mark.
    except UnicodeDecodeError:
        raise ValueError("it isn't JSON in UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it isn't JSON ({error})") from None
    code, text = [], []
    try:
        for cell in document["cells"]:
            # A source is either a string or a list of lines.
            source = "".join(cell["source"]).replace("\r\n", "\n")
            if cell["cell_type"] == "code":
                code.append(source)
            else:
                text.append(source)
    except (KeyError, TypeError):
        raise ValueError("it is JSON, but has no list of cells in Jupyter's format") from None
    return Notebook(code, "\n".join(text))


@functools.cache
def installed_labs() -> list[Lab]:
    labs = []
    for name, content in packaged_notebooks(solutions=False).items():
        cells, text = read_notebook(content)
        title = text.splitlines()[0].removeprefix("# ")
        exercises = re.findall(r"^check\((\w+)\)", "\n".join(cells), re.MULTILINE)
        labs.append(Lab(int(name.partition("_")[0]), title, exercises, cells))
    return labs


def labs_in(notebook: Notebook) -> list[Lab]:
    """Return the labs that a notebook has parts of, the best match first.

    A lab's title and each of its exercises count as one part, and a match needs two. One isn't
    enough, since any notebook may mention a lab, or have a function named `top_k` or `ridge`.
    """
    names = set(re.findall(r"\b(?:def +|class +|check\()(\w+)", "\n".join(notebook.cells)))

    def n_parts(lab: Lab) -> int:
        return len(names.intersection(lab.exercises)) + (lab.title in notebook.text)

    return sorted((lab for lab in installed_labs() if n_parts(lab) >= 2), key=n_parts, reverse=True)


def cells_to_run(notebook: Notebook, lab: Lab) -> dict[int, str]:
    """Return the cells that the answers may depend on, by their number among the code cells.

    Those are the cells that the student wrote or changed, and the lab's own cells that assign a
    name which such a cell reads. That leaves out the lab's races and training runs. An untouched
    exercise never runs, so it can't replace an answer that the student wrote in another cell.
    """
    cells = dict(enumerate(notebook.cells, start=1))
    chosen = {number for number, source in cells.items() if source.strip() not in lab.cells}
    assigned = {number: _assigned_names(cells[number]) for number in cells.keys() - chosen}
    unexplored = list(chosen)
    while unexplored:
        read = _global_names_read(cells[unexplored.pop()])
        for number, names in assigned.items():
            if number not in chosen and names & read and names.isdisjoint(lab.exercises):
                chosen.add(number)
                unexplored.append(number)
    return {number: cells[number] for number in sorted(chosen)}


def checked_names(source: str) -> set[str]:
    """Return the name in each `check(name)` of some code, except in its comments."""
    return set(re.findall(r"\bcheck\( *(\w+) *\)", re.sub("#.*", "", source)))


def _assigned_names(source: str) -> set[str]:
    symbols = symtable.symtable(source.strip(), "cell", "exec").get_symbols()
    return {symbol.get_name() for symbol in symbols if symbol.is_assigned() or symbol.is_imported()}


def _global_names_read(source: str) -> set[str]:
    """Return the global names that a cell reads, or all its words if it isn't plain Python."""
    try:
        scopes = [symtable.symtable(source, "cell", "exec")]
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return set(re.findall(r"\w+", source))
    names = set()
    while scopes:
        scope = scopes.pop()
        names |= {symbol.get_name() for symbol in scope.get_symbols() if symbol.is_global()}
        scopes += scope.get_children()
    return names


def files_beside(path: Path, notebook: Notebook) -> list[Path]:
    """Return the files and folders beside a notebook that its code may use.

    Those are the Python files, and anything that they or the notebook name in a path or an import.
    The folder may be far too large to copy whole: it often holds a virtual environment.
    """
    entries = [entry for entry in path.parent.iterdir() if not entry.name.startswith(".")]
    modules = [entry for entry in entries if entry.suffix == ".py" and entry.is_file()]
    sources = [module.read_text(encoding="utf-8", errors="replace") for module in modules]
    code = "\n".join([*notebook.cells, *sources])

    def is_named(entry: Path) -> bool:
        before = r"""(["'/]|\b(from|import|run) +)"""
        return bool(re.search(rf"{before}{re.escape(entry.name)}(?!\w)", code))

    return [entry for entry in entries if entry in modules or is_named(entry)]
