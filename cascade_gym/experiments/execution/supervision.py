"""A worker's side of a job: its reports, its timeout and the processes that it starts."""

import contextlib
import mmap
import os
import pickle
import struct
import threading
import time
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from _cascade_core.numba_internals import on_compiling

# Find and end the processes that a user's code has started, even those whose parent has gone. Each
# worker has a mark: an environment variable with a name of its own, which they inherit.


try:
    import psutil
except ImportError:  # Some slim containers lack it.
    psutil = None


def running() -> set[int]:
    return set(psutil.pids()) if psutil else set()


def started_since(before: Collection[int], mark: str) -> list[Any]:
    """In a worker, return the new processes that are below it or have its mark."""
    return _new(
        before, lambda p: os.getpid() in (q.pid for q in p.parents()) or mark in p.environ()
    )


def left_by_worker(before: Collection[int], mark: str) -> list[Any]:
    """In a worker's parent, return the new processes that have the mark, other than the worker."""
    return _new(before, lambda process: process.ppid() != os.getpid() and mark in process.environ())


def _new(before: Collection[int], counts: Callable[[Any], bool]) -> list[Any]:
    found = []
    for pid in running() - {*before, os.getpid()}:
        with contextlib.suppress(psutil.Error, OSError):  # It has ended, or is another user's.
            process = psutil.Process(pid)
            if process.status() != psutil.STATUS_ZOMBIE and counts(process):
                found.append(process)
    return found


def end(processes: Iterable[Any]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()


# A worker's side of a job. It reports through files, which outlast a crash or a kill.


_CELLS = struct.Struct("qq")
# A script that has been told to stop gets this long to tidy up, and this many more tries to step.
GRACE_SECONDS, MOST_STOPS = 10, 100


class StatusFile(NamedTuple):
    """Has the round and the deadline of a worker's job, and beside it any early result."""

    path: Path

    @property
    def result_path(self) -> Path:
        return self.path.with_suffix(".result")

    def clear(self) -> None:
        self.path.write_bytes(bytes(_CELLS.size))
        self.result_path.unlink(missing_ok=True)

    def round(self) -> int:
        return int(_CELLS.unpack(self.path.read_bytes())[0])

    def is_overdue(self) -> bool:
        return bool(0 < _CELLS.unpack(self.path.read_bytes())[1] < time.monotonic_ns())

    def early_result(self) -> Any:
        return pickle.loads(self.result_path.read_bytes()) if self.result_path.exists() else None


class Supervisor:
    """Keeps the deadline, which leaves out the worker's start and numba's compiling.

    Attributes:
        marker: The status file's cells. The first is for the current round.
        result: What `end_with` was first given.
    """

    def __init__(self, status: StatusFile, cells: Any, timeout: float | None) -> None:
        self.marker, self._status, self._timeout = cells, status, timeout
        self.result: Any = None
        self._compiling = self._nanoseconds_left = self._stops = 0

    def start_clock(self) -> None:
        if self._timeout is not None:
            self.marker[1] = time.monotonic_ns() + int(self._timeout * 1e9)

    def pause_clock(self) -> None:
        self._compiling += 1
        if self._compiling == 1:
            self._nanoseconds_left, self.marker[1] = self.marker[1] - time.monotonic_ns(), 0

    def resume_clock(self) -> None:
        self._compiling -= 1
        if not (self._compiling or self._stops):
            self.marker[1] = time.monotonic_ns() + self._nanoseconds_left

    def end_with(self, result: Any) -> None:
        """Hand the result over now, and see that the process ends whatever its code does next."""
        self._stops += 1
        if self._stops == 1:
            self.result, self.marker[1] = result, 0
            self._status.result_path.write_bytes(pickle.dumps(result))
            timer = threading.Timer(GRACE_SECONDS, _exit_at_once)
            timer.daemon = True
            timer.start()
        elif self._stops > MOST_STOPS:
            _exit_at_once()


def _exit_at_once() -> None:
    end(started_since((), mark=""))
    os._exit(0)


def supervised(
    work: Callable[[Any, Supervisor], Any], job: Any, status: StatusFile, timeout: float | None
) -> Any:
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(status.path.open("r+b"))
        mapped = stack.enter_context(mmap.mmap(file.fileno(), _CELLS.size))
        supervisor = Supervisor(status, stack.enter_context(memoryview(mapped).cast("q")), timeout)
        if timeout is not None:
            stack.enter_context(on_compiling(supervisor.pause_clock, supervisor.resume_clock))
        supervisor.start_clock()
        return work(job, supervisor)
