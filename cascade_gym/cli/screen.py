"""What a command shows while it works, and how it ends."""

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

from _cascade_core.messages import one_line
from cascade_gym.reports.terminal import complain, say, show_table

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130


def _new_dated_folder() -> Path:
    """Make the folder at once, so that commands started in the same second get one each."""
    stamp, number = datetime.datetime.now().strftime("%Y-%m-%d_%H-%M-%S"), 1
    while True:
        folder = Path("results", stamp if number == 1 else f"{stamp}_{number}")
        folder.parent.mkdir(exist_ok=True)
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            return folder
        number += 1


class Screen:
    """Follows a command's runs, and knows what to say if it is cut short."""

    def __init__(self) -> None:
        self.folder: Path | None = None
        self._reserved: Path | None = None
        self._resume = "repeat the command"
        self._running = False
        self._bar = rich.progress.Progress(
            rich.progress.TextColumn("Runs"),
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            rich.progress.TimeElapsedColumn(),
            rich.progress.TextColumn("so far,"),
            rich.progress.TimeRemainingColumn(),
            rich.progress.TextColumn("left"),
            console=Console(stderr=True),
            transient=True,
            speed_estimate_period=3_600,  # One run can take minutes.
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("")

    def results_folder(self, out: Path | None) -> Path:
        """Return `out`, or a new dated folder."""
        if out is None:
            out = self._reserved = _new_dated_folder()
            self._resume += f" with --out {shlex.quote(out.as_posix())}"
        self.folder = out
        return out

    def note(self, text: str) -> None:
        say(text)

    def table(self, table: Any) -> None:
        show_table(table.columns, table.rows, table.caption)

    def warn(self, text: str) -> None:
        complain(f"Warning: {one_line(text)}")

    def progress(self, done: int, total: int) -> None:
        if not self._running:  # Runs from the folder say nothing about the pace.
            self._bar.reset(self._task, completed=done, total=total)
        self._running = True
        self._bar.update(self._task, completed=done, total=total)
        if self._bar.console.is_terminal:
            (self._bar.start if done < total else self._bar.stop)()

    def finish(self, failures: list[str]) -> None:
        for failure in failures:
            complain(f"{failure}\n")
        say(f"Results are in {self.folder}")
        if failures:
            raise SystemExit(FAILED)

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """End bad input, Ctrl-C and a full disk with one line and the right exit status."""
        with warnings.catch_warnings():
            warnings.showwarning = self._show_warning
            try:
                try:
                    yield
                finally:
                    if self._bar.live.is_started:
                        self._bar.stop()
                    self._release_unused_folder()
            except KeyboardInterrupt as interrupt:
                kept = f" Finished runs are kept: to resume, {self._resume}." if self.folder else ""
                complain(f"Interrupted. {one_line(str(interrupt))}".rstrip() + kept)
                raise SystemExit(INTERRUPTED) from None
            except BrokenPipeError:
                raise
            except (ValueError, ImportError, OSError) as error:
                if self._running and isinstance(error, OSError):
                    complain(f"Error: {error}. Finished runs are kept: to resume, {self._resume}.")
                    raise SystemExit(FAILED) from None
                complain(f"Error: {one_line(str(error))}")
                raise SystemExit(BAD_INPUT) from None

    def _release_unused_folder(self) -> None:
        if self._reserved is not None:
            with contextlib.suppress(OSError):  # It fails, as it should, unless they are empty.
                self._reserved.rmdir()
                self.folder = None
                self._reserved.parent.rmdir()

    def _show_warning(self, message: Any, *details: Any, **more: Any) -> None:
        self.warn(str(message))
