"""Spread tasks over this machine's cores, with joblib's process executor."""

import concurrent.futures
import contextlib
import mmap
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

from joblib.externals import loky

from cascade_gym.experiments.playing.accounts import RoundMarker
from cascade_gym.experiments.playing.one_run import (
    Failure,
    Finished,
    Outcomes,
    Task,
    execute,
    failure,
)

_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMEXPR")}


def in_this_process(tasks: Iterator[Task]) -> Outcomes:
    for task in tasks:
        yield task, execute(task)


def in_workers(tasks: Iterator[Task], jobs: int) -> Outcomes:
    """Yield outcomes as they come. No worker outlives the generator."""
    scratch = tempfile.TemporaryDirectory(prefix="cascade-gym-", ignore_cleanup_errors=True)
    with scratch as folder, warnings.catch_warnings():
        # loky replaces a worker that has grown, as much compiling makes it. No task is lost.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        workers = [_Worker(Path(folder) / f"round-{number}") for number in range(jobs)]
        busy: dict[concurrent.futures.Future[Any], tuple[_Worker, Task]] = {}

        def occupy(worker: _Worker) -> None:
            if (task := next(tasks, None)) is not None:
                busy[worker.submit(task)] = worker, task

        try:
            for worker in workers:
                occupy(worker)
            while busy:
                # The timeout lets Windows deliver Ctrl-C.
                done, _ = concurrent.futures.wait(busy, 0.5, concurrent.futures.FIRST_COMPLETED)
                for future in done:
                    worker, task = busy.pop(future)
                    yield task, worker.outcome(future, task)
                    occupy(worker)
        finally:
            for worker in workers:
                worker.stop()


class _Worker:
    """One process with an executor of its own, so that its death harms only its own task."""

    def __init__(self, marker_file: Path) -> None:
        self._marker_file = marker_file
        self._executor: Any = None

    def submit(self, task: Task) -> Any:
        self._marker_file.write_bytes(bytes(8))
        if self._executor is not None:
            return self._executor.submit(_execute_marked, task, self._marker_file)
        self._executor = loky.ProcessPoolExecutor(
            max_workers=1, initializer=_start_worker, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        with _deaf_children():
            return self.submit(task)

    def outcome(self, future: Any, task: Task) -> Finished | Failure:
        try:
            return cast(Finished | Failure, future.result())
        except loky.BrokenProcessPool:
            self.stop()
            round_number = int.from_bytes(self._marker_file.read_bytes(), sys.byteorder)
            cause = "its worker process died (a crash, os._exit, or too little memory)."
            return failure(task, round_number, cause)

    def stop(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(wait=True, kill_workers=True)
            self._executor = None


@contextlib.contextmanager
def _deaf_children() -> Iterator[None]:
    """Start processes with Ctrl-C ignored, or one during their imports prints tracebacks."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent stops its workers itself.

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.3)
        os._exit(1)

    # After kill -9 nobody is left to stop a worker. Windows never changes a process's parent id.
    if os.name == "posix":
        threading.Thread(target=leave_with_parent, daemon=True).start()


def _execute_marked(task: Task, marker_file: Path) -> Finished | Failure:
    """Keep the current round in a mapped file, which outlasts a crash."""
    with (
        marker_file.open("r+b") as file,
        mmap.mmap(file.fileno(), 8) as mapped,
        memoryview(mapped).cast("q") as marker,
    ):
        return execute(task, cast(RoundMarker, marker))
