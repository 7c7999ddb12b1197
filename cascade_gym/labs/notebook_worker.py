"""Run one student's notebook in a worker process, and judge its answers there.

An answer is judged where the notebook checks it, because later cells may reuse the names that it
needs. If it fails there, it is judged again at the end, because they may also define those names.

The work is a series of steps: each top-level statement of a cell, and each exercise's check.
The worker publishes the number of its current step. If that step hangs or crashes, the parent kills
the worker and starts another, which treats the step as if it had raised an error.
"""

import ast
import builtins
import contextlib
import dataclasses
import getpass
import itertools
import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import matplotlib.pyplot as plt

import cascade_gym.labs
from cascade_gym.experiments.execution.supervision import Supervisor
from cascade_gym.experiments.specs.seeds import seeded_global_state
from cascade_gym.labs.checking import check_exercise
from cascade_gym.labs.grading import NotYet, describe_error
from cascade_gym.labs.submissions import Lab, Notebook, cells_to_run, checked_names, files_beside

try:
    from IPython.core.interactiveshell import InteractiveShell
    from traitlets.config import Config
except ImportError:
    raise ImportError(
        'grade needs the labs extra: run `pip install ".[labs]"` in the cascade-gym folder.'
    ) from None

# A statement's step is its cell's number times this, plus its line number. The check of the nth
# answer defined is step −n, and step 0 is none of the student's code.
_STEPS_PER_CELL = 2**32


class Attempt(NamedTuple):
    """All that a worker needs to grade one notebook."""

    path: Path
    notebook: Notebook
    lab: Lab
    scratch: Path  # the temporary folder in which to make the notebook's working directory
    stopped: dict[int, str]  # the steps that ended earlier attempts, with the cause of each


class Outcome(NamedTuple):
    """What is wrong with each exercise, or `None` if it is right, and notes for the teacher."""

    mistakes: dict[str, str | None]
    notes: list[str]


def run_notebook(attempt: Attempt, supervisor: Supervisor) -> Outcome | str:
    """Return the notebook's outcome, or else the reason why it can't be graded."""
    try:
        # The set-up isn't the student's code, and a first import can be slow.
        supervisor.pause_clock()
        session = _Session(attempt, supervisor)
        supervisor.resume_clock()
        session.run_cells()
        mistakes = {name: session.final_verdict(name) for name in attempt.lab.exercises}
        return Outcome(mistakes, session.notes())
    except ImportError as error:
        return f'{error}. Install what the labs need with `pip install ".[labs,sb3]"`.'
    except Exception as error:  # Students' code can break anything, and the others must go on.
        return describe_error(error)


@dataclasses.dataclass
class _Answer:
    """One definition of an exercise's function or class, and the results of checking it."""

    value: Any
    step: int  # the step of its check
    is_right: bool = False
    mistake: str | None = None  # what its first failed check said


class _Session:
    """An IPython shell in which one notebook runs, and the answers that it has defined."""

    def __init__(self, attempt: Attempt, supervisor: Supervisor) -> None:
        self._attempt, self._supervisor = attempt, supervisor
        self._shell = _start_shell(attempt)
        # With the lab's imports in place, it doesn't matter where the student's own copy is.
        exec(self._shell.compile(attempt.lab.cells[0], "<set-up>", "exec"), self._shell.user_ns)
        self._cells = cells_to_run(attempt.notebook, attempt.lab)
        self._answers: dict[str, _Answer] = {}
        self._check_steps = itertools.count(-1, -1)
        self._defining_cells: dict[str, list[int]] = {name: [] for name in attempt.lab.exercises}
        self._cell_errors: dict[int, str] = {}
        self._check_notes: list[str] = []

    def notes(self) -> list[str]:
        errors = sorted(self._cell_errors.items())
        return [f"Code cell {number} {error}" for number, error in errors] + self._check_notes

    def run_cells(self) -> None:
        """Run the cells from the top, and then retry any answer that came before what it needs."""
        checks = [checked_names(source) for source in self._attempt.notebook.cells]
        for number, checked in enumerate(checks, start=1):
            if number not in self._cells:
                self._judge(checked)
                continue
            self._run_cell(number)
            # An answer whose check was deleted is judged just after its own cell.
            defined = {name for name, cells in self._defining_cells.items() if number in cells}
            self._judge(defined.difference(*checks[number - 1 :]))
        for number, error in list(self._cell_errors.items()):
            undefined = self._defining_cells.keys() - self._answers.keys()
            if "NameError" in error and any(name in self._cells[number] for name in undefined):
                del self._cell_errors[number]
                self._run_cell(number)

    def _run_cell(self, number: int) -> None:
        self._supervisor.start_clock()
        try:
            self._run_statements(number)
        except NotImplementedError:
            pass  # The cell called an unanswered exercise, whose check will say so.
        except SyntaxError as error:
            place = f", at `{error.text.strip()}`" if error.text else ""
            self._cell_errors[number] = f"raised {type(error).__name__}: {error.msg}{place}."
        except BaseException as error:  # This includes `sys.exit()`.
            self._cell_errors[number] = f"raised {describe_error(error)}"

    def _run_statements(self, number: int) -> None:
        """Run a cell with IPython's syntax. `shell.run_cell` would keep its results in memory."""
        shell = self._shell
        python = shell.transform_cell(self._cells[number])
        filename = shell.compile.cache(python)  # This lets a traceback quote the cell's lines.
        lines = python.split("\n")
        for statement in ast.parse(python, filename).body:
            if cause := self._begin_step(number * _STEPS_PER_CELL + statement.lineno):
                line = lines[statement.lineno - 1].strip()
                self._cell_errors[number] = f"stopped at `{line}`: {cause}"
                return
            code = shell.compile(ast.Module([statement], []), filename, "exec")
            try:
                with shell.builtin_trap:
                    exec(code, shell.user_ns)
            finally:
                self._collect_answers(number)
            source = "\n".join(lines[statement.lineno - 1 : statement.end_lineno])
            self._judge(checked_names(source))

    def _begin_step(self, step: int) -> str | None:
        """Publish the step's number, and return how it ended an earlier attempt, if it did."""
        self._supervisor.shared_status[0] = step  # The parent reads it as `Stopped.round`.
        return self._attempt.stopped.get(step)

    def _collect_answers(self, cell_number: int) -> None:
        for name, cell_numbers in self._defining_cells.items():
            value = self._shell.user_ns.get(name)
            # Neither `widths = widths(...)` nor an import of our own solution replaces an answer.
            is_ours = str(getattr(value, "__module__", "")).startswith("cascade_agents.")
            is_known = name in self._answers and value is self._answers[name].value
            if callable(value) and not is_ours and not is_known:
                self._answers[name] = _Answer(value, next(self._check_steps))
                cell_numbers.append(cell_number)

    def _judge(self, names: set[str]) -> None:
        """Check these answers with the notebook's names as they are now, unless they are right."""
        for name, answer in self._answers.items():
            if name not in names or answer.is_right:
                continue
            self._supervisor.start_clock()
            cause = self._begin_step(answer.step)
            mistake = f"Its check stopped: {cause}" if cause else _mistake(name, answer.value)
            answer.is_right = mistake is None
            answer.mistake = answer.mistake or mistake
            self._supervisor.start_clock()  # The check's time doesn't count against its cell.

    def final_verdict(self, name: str) -> str | None:
        """Return what is wrong with an exercise's answer, or `None` if it is right."""
        if name not in self._answers:
            return f"There is no answer: none of your own code cells defined {name}."
        # One answer may call another, whose name a later cell has reused.
        self._shell.user_ns.update({key: each.value for key, each in self._answers.items()})
        self._judge({name})
        answer = self._answers[name]
        if answer.is_right:
            return None
        *earlier, last = dict.fromkeys(self._defining_cells[name])
        if cause := self._attempt.stopped.get(answer.step):
            self._check_notes.append(f"The check of {name} stopped: {cause}")
        elif earlier:
            self._check_notes.append(
                f"Code cell {last} defines {name} again, and the last definition counts."
            )
        return answer.mistake


def _mistake(name: str, answer: Any) -> str | None:
    try:
        # An answer that uses `np.random` then gets the same mark each time.
        with seeded_global_state(0):
            check_exercise(name, answer)
    except NotYet as mistake:
        return str(mistake)
    except BaseException as error:
        return f"{name} raised {describe_error(error)}"
    return None


class _Shell(InteractiveShell):
    """IPython without windows, or shell commands that could change the teacher's installation."""

    def system(self, *args: Any, **kwargs: Any) -> None:
        pass

    def getoutput(self, *args: Any, **kwargs: Any) -> list[str]:
        return []

    def enable_matplotlib(self, gui: Any = None) -> tuple[None, str]:
        return None, "agg"

    def ask_exit(self) -> None:
        pass


def _start_shell(attempt: Attempt) -> Any:
    """Move to a copy of the student's files, cut off the terminal, and start IPython."""
    folder = Path(tempfile.mkdtemp(dir=attempt.scratch))
    for path in files_beside(attempt.path, attempt.notebook):
        with contextlib.suppress(OSError):  # A cell that needs the file will raise an error.
            if path.is_dir():
                shutil.copytree(path, folder / path.name, copy_function=shutil.copyfile)
            else:
                shutil.copyfile(path, folder / path.name)
    os.chdir(folder)

    null = Path(os.devnull).open("r+", encoding="utf-8", errors="replace")  # noqa: SIM115
    for descriptor in (0, 1, 2):
        os.dup2(null.fileno(), descriptor)
    sys.stdin = sys.stdout = sys.stderr = null
    builtins.input = getpass.getpass = _refuse_input
    plt.switch_backend("agg")
    # The notebook's own calls of `check` must not raise, or the rest of their cells would be lost.
    cascade_gym.labs.check = lambda answer: None

    config = Config({"HistoryManager": {"enabled": False}})
    shell: Any = _Shell.instance(config=config, ipython_dir=str(folder / ".ipython"))
    for installer in ("pip", "uv", "conda", "mamba", "micromamba"):
        shell.register_magic_function(lambda line: None, magic_name=installer)
    for language in ("bash", "sh", "cmd", "script"):
        shell.register_magic_function(lambda line, cell: None, "cell", language)
    sys.path.append(str(folder))
    return shell


def _refuse_input(*args: Any, **kwargs: Any) -> NoReturn:
    raise EOFError("nobody can type an input while a notebook is graded")
