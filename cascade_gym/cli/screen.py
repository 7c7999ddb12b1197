"""A command's terminal output: notes, tables, the progress bar, errors and the exit status."""

import contextlib
import datetime
import shlex
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import rich.box
import rich.progress
import rich.table
from rich.console import Console

from _cascade_core.messages import escape_controls
from cascade_gym.reports.terminal import print_error, print_line, show_table

# Exit statuses.
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130  # 128 + SIGINT, as in a shell


def _new_dated_folder() -> Path:
    """Create a folder in results/. Commands started in the same second get different folders."""
    stamp = datetime.datetime.now().strftime("%Y-%m-%d_%H-%M-%S")
    number = 1
    while True:
        folder = Path("results", stamp if number == 1 else f"{stamp}_{number}")
        folder.parent.mkdir(exist_ok=True)
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            return folder
        number += 1


class Screen:
    """The terminal output of one command. It also serves as the runner's `Listener`."""

    def __init__(self) -> None:
        self.folder: Path | None = None
        self._created_folder: Path | None = None
        self._how_to_resume = "repeat the command"
        self._resumable = True
        self._runs_started = False
        self._bar = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}"),
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            rich.progress.TimeElapsedColumn(),
            rich.progress.TextColumn("so far,"),
            rich.progress.TimeRemainingColumn(),
            rich.progress.TextColumn("left"),
            console=Console(stderr=True),
            transient=True,
            speed_estimate_period=3_600,  # Average over an hour, since one run can take minutes.
            redirect_stdout=False,
        )
        self._bar_task = self._bar.add_task("Runs")

    def results_folder(self, out: Path | None, resumable: bool = True) -> Path:
        """Choose the folder for the results: `out` if it is given, or else a new dated one."""
        if out is None:
            out = self._created_folder = _new_dated_folder()
            self._how_to_resume += f" with --out {shlex.quote(out.as_posix())}"
        self.folder, self._resumable = out, resumable
        return out

    def note(self, text: str) -> None:
        print_line(text)

    def table(self, table: Any) -> None:
        show_table(table.columns, table.rows, table.caption)

    def warn(self, text: str) -> None:
        print_error(f"Warning: {escape_controls(text)}")

    def label_progress(self, label: str) -> None:
        self._bar.update(self._bar_task, description=label)

    def progress(self, done: int, total: int) -> None:
        # The first call counts the reused runs. A reset keeps them out of the estimated time left.
        if not self._runs_started:
            self._bar.reset(self._bar_task, completed=done, total=total)
        self._runs_started = True
        self._bar.update(self._bar_task, completed=done, total=total)
        if self._bar.console.is_terminal:
            if done < total:
                self._bar.start()
            else:
                self._bar.stop()

    def finish(self, failures: list[str]) -> None:
        """Print the failures and the results folder, and exit with an error if anything failed."""
        for failure in failures:
            print_error(f"{failure}\n")
        print_line(f"Results are in {self.folder}")
        if failures:
            raise SystemExit(FAILED)

    @contextlib.contextmanager
    def handling_errors(self) -> Iterator[None]:
        """Turn bad input, Ctrl-C or a disk error into a one-line message and an exit status."""
        with warnings.catch_warnings():
            warnings.showwarning = self._show_warning
            try:
                try:
                    yield
                finally:
                    if self._bar.live.is_started:
                        self._bar.stop()
                    self._remove_folder_if_unused()
            except KeyboardInterrupt as interrupt:
                message = f"Interrupted. {escape_controls(str(interrupt))}".rstrip()
                if self.folder:
                    message += f" {self._resume_hint()}"
                print_error(message)
                raise SystemExit(INTERRUPTED) from None
            except BrokenPipeError:  # The output was cut off, as by `| head`. Typer exits quietly.
                raise
            except (ValueError, ImportError, OSError) as error:
                # Once runs have started, an `OSError` is not bad input: the disk may be full.
                if self._runs_started and isinstance(error, OSError):
                    print_error(f"Error: {error}. {self._resume_hint()}")
                    raise SystemExit(FAILED) from None
                print_error(f"Error: {escape_controls(str(error))}")
                raise SystemExit(BAD_INPUT) from None

    def _resume_hint(self) -> str:
        if not self._resumable:
            return "Repeat the command to start again."
        return f"Finished runs are kept: to resume, {self._how_to_resume}."

    def _remove_folder_if_unused(self) -> None:
        if self._created_folder is not None:
            with contextlib.suppress(OSError):  # `rmdir` removes only empty folders.
                self._created_folder.rmdir()
                self.folder = None
                self._created_folder.parent.rmdir()

    def _show_warning(self, message: Any, *details: Any, **more: Any) -> None:
        self.warn(str(message))
