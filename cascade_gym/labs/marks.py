"""`cascade-gym grade`: turn a class's notebooks into a sheet of marks, and feedback files."""

import contextlib
import dataclasses
import tempfile
import textwrap
import unicodedata
from collections import Counter
from collections.abc import Generator
from pathlib import Path

import pandas as pd

from _cascade_core import checks
from _cascade_core.messages import escape_controls, escape_controls_by_line
from cascade_gym.experiments.execution.worker_pool import WorkerPool, worker_count
from cascade_gym.experiments.execution.worker_process import Job, Stopped
from cascade_gym.experiments.runner import MAX_TIMEOUT, MIN_TIMEOUT, Listener
from cascade_gym.experiments.storage import Store
from cascade_gym.labs.notebook_worker import Attempt, Outcome, run_notebook
from cascade_gym.labs.submissions import Lab, labs_in, read_notebook
from cascade_gym.reports.document import csv_bytes

SHEET, FEEDBACK = "grades.csv", "feedback"
_MAX_MESSAGE_LENGTH = 1_000  # A student's exception may have any amount of text.
_MAX_NOTES_IN_SHEET = 10


@dataclasses.dataclass
class Row:
    """One file and its mark, or a file or folder that the pattern skipped."""

    student: str
    path: Path
    name: str  # the path within the student's folder
    is_skipped: bool = False
    lab: Lab | None = None
    # What is wrong with each exercise, or `None` if it is right. It is empty if there is no mark.
    mistakes: dict[str, str | None] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)  # for the teacher to look into

    @property
    def wrong(self) -> list[str]:
        return [name for name, mistake in self.mistakes.items() if mistake is not None]

    @property
    def score(self) -> int | None:
        return len(self.mistakes) - len(self.wrong) if self.mistakes else None

    @property
    def problems(self) -> str:
        summary = [f"Wrong or unanswered: {', '.join(self.wrong)}."] if self.wrong else []
        notes = [_shortened(note) for note in self.notes[:_MAX_NOTES_IN_SHEET]]
        if len(self.notes) > len(notes):
            notes.append("The feedback has more.")
        return " ".join(summary + notes).replace("\n", " ")

    @property
    def is_ungraded(self) -> bool:
        """Whether this is a lab that got no mark, as when a package is missing here."""
        return self.lab is not None and self.score is None

    @property
    def cells(self) -> list[str]:
        """The student, the lab, the score and the start of the problems, for the terminal."""
        lab = "" if self.lab is None else str(self.lab.number)
        score = "" if self.score is None else f"{self.score}/{len(self.mistakes)}"
        return [self.student, lab, score, textwrap.shorten(self.problems, 200, placeholder="…")]

    def feedback(self) -> str:
        lines = [f"Submission: {self.name}"]
        if self.lab is not None and self.mistakes:
            lines += [self.lab.title, f"Score: {self.score} out of {len(self.mistakes)}"]
        for number, (name, mistake) in enumerate(self.mistakes.items(), start=1):
            verdict = "right." if mistake is None else f"not solved.\n{_shortened(mistake)}"
            lines += ["", f"Exercise {number}, {name}: {verdict}"]
        if self.notes:
            lines += ["", *map(_shortened, self.notes)]
        return "\n".join(lines) + "\n"


def _shortened(text: str) -> str:
    return text if len(text) <= _MAX_MESSAGE_LENGTH else text[:_MAX_MESSAGE_LENGTH] + "…"


def grade(
    rows: list[Row], store: Store, timeout: float, jobs: int | None, listener: Listener
) -> None:
    """Fill in the rows, and write them to the store. `timeout` is for each cell and each check."""
    checks.number("timeout", timeout, MIN_TIMEOUT, MAX_TIMEOUT)
    if jobs is not None:
        checks.whole_number("jobs", jobs)
    store.create("grade")
    store.check_can_write(_output_files(rows))  # Refuse now, and not after minutes of work.
    _run_notebooks(rows, timeout, jobs, listener)
    _note_duplicates(rows)
    files = _output_files(rows)
    store.publish(files)
    for path in (store.folder / FEEDBACK).glob("*.txt"):
        name = f"{FEEDBACK}/{path.name}"
        if _comparable(name) not in map(_comparable, files):
            listener.warn(f'"{path}" is from an earlier grading: its student has no row now.')


def _run_notebooks(rows: list[Row], timeout: float, jobs: int | None, listener: Listener) -> None:
    # The workers must end before their folders are removed, because Windows locks those.
    with (
        tempfile.TemporaryDirectory(prefix="cascade-gym-", ignore_cleanup_errors=True) as scratch,
        WorkerPool() as pool,
    ):
        attempts = {}
        for index, row in enumerate(rows):
            if not row.is_skipped and (attempt := _prepare(row, Path(scratch))):
                attempts[index] = attempt
        listener.progress(0, len(attempts))
        n_workers = worker_count(jobs, len(attempts), listener.warn)
        with contextlib.closing(_outcomes(attempts, pool, n_workers, timeout)) as outcomes:
            for done, (index, outcome) in enumerate(outcomes, start=1):
                if isinstance(outcome, Outcome):
                    rows[index].mistakes = outcome.mistakes
                    rows[index].notes += outcome.notes
                else:
                    rows[index].notes.append(f"Not graded: {outcome}")
                listener.progress(done, len(attempts))


def _prepare(row: Row, scratch: Path) -> Attempt | None:
    """Read a notebook and set its row's lab. If it is no lab, add a note that says why."""
    try:
        notebook = read_notebook(row.path.read_bytes())
    except ValueError as error:
        row.notes.append(f'"{row.name}" is not a notebook: {error}.')
        return None
    except OSError as error:
        row.notes.append(f'"{row.name}" can\'t be read: {error.strerror}.')
        return None
    if not (labs := labs_in(notebook)):
        row.notes.append(f"\"{row.name}\" is not a lab: it doesn't have a lab's exercises.")
        return None
    row.lab, *others = labs
    row.notes += [f"It also has parts of lab {lab.number}, which aren't graded." for lab in others]
    return Attempt(row.path.absolute(), notebook, row.lab, scratch, stopped={})


def _outcomes(
    attempts: dict[int, Attempt], pool: WorkerPool, n_workers: int, timeout: float
) -> Generator[tuple[int, Outcome | str], None, None]:
    """Yield each key with its outcome. After a hang or a crash, try again without that step."""
    unfinished = {str(attempt.path): key for key, attempt in attempts.items()}
    while unfinished:
        # The pool never lets jobs with different `files` share a process.
        queues = [
            iter([Job(run_notebook, attempts[key], timeout, title=None, files=(file,))])
            for file, key in unfinished.items()
        ]
        with contextlib.closing(pool.results(queues, n_workers)) as results:
            for job, result in results:
                if isinstance(result, Stopped):
                    stopped_steps = job.argument.stopped
                    if result.round and result.round not in stopped_steps:
                        stopped_steps[result.round] = result.cause
                        continue
                    result = result.cause  # No single step is to blame.
                yield unfinished.pop(job.files[0]), result


def _note_duplicates(rows: list[Row]) -> None:
    counts = Counter((row.student, row.lab.number) for row in rows if row.lab is not None)
    for row in rows:
        if row.lab is not None and (count := counts[row.student, row.lab.number]) > 1:
            row.notes.insert(0, f'"{row.name}" is one of {count} copies from this student.')


def _output_files(rows: list[Row]) -> dict[str, bytes]:
    """Return the sheet and each student's feedback, by their paths in the output folder."""
    # pandas refuses the lone surrogates of a file name that isn't UTF-8, so escape those first.
    sheet = pd.DataFrame(
        {
            "student": [escape_controls(row.student) for row in rows],
            "lab": pd.array([row.lab.number if row.lab else None for row in rows], "Int64"),
            "score": pd.array([row.score for row in rows], "Int64"),
            "out_of": pd.array([len(row.mistakes) or None for row in rows], "Int64"),
            "problems": [escape_controls(row.problems) for row in rows],
        }
    )
    files = {SHEET: csv_bytes(sheet)}
    n_alike: Counter[str] = Counter()
    for student in dict.fromkeys(row.student for row in rows):
        n_alike[_comparable(student)] += 1
        count = n_alike[_comparable(student)]
        name = student if count == 1 else f"{student} ({count})"
        parts = [row.feedback() for row in rows if row.student == student]
        text = f"Student: {student}\n" + "\n\n".join(parts)
        files[f"{FEEDBACK}/{name}.txt"] = escape_controls_by_line(text).encode()
    return files


def _comparable(name: str) -> str:
    """Return the same text for any two names that macOS or Windows takes for one file."""
    return unicodedata.normalize("NFC", name).casefold()
