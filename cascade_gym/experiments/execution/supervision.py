"""Supervise a job from inside its worker: report progress, keep the timeout, and kill leftovers.

A worker reports to its parent through files, because they survive a crash or a kill.

Each worker has a tag, which is an environment variable with a unique name. The processes that a
user's code starts inherit the tag, so they can be found even after their own parent has exited.
"""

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

try:
    import psutil
except ImportError:  # Some slim containers lack it.
    psutil = None

# The contents of a status file: the current round, and the deadline in `time.monotonic_ns()` units.
# A deadline of 0 means that there is none.
_STATUS_LAYOUT = struct.Struct("qq")
_ROUND, _DEADLINE = 0, 1
# A user's script is stopped by an exception from `env.step`, which it may catch. Its process is
# then killed after this many seconds, or after this many further calls of `env.step`.
_GRACE_SECONDS = 10
_MAX_STOPS = 100


def running_pids() -> set[int]:
    return set(psutil.pids()) if psutil else set()


def started_by_this_process(old_pids: Collection[int], tag: str) -> list[Any]:
    """In a worker, return the processes outside `old_pids` that descend from it or have its tag."""

    def is_match(process: Any) -> bool:
        ancestors = [parent.pid for parent in process.parents()]
        return os.getpid() in ancestors or tag in process.environ()

    return _new_processes(old_pids, is_match)


def left_by_worker(old_pids: Collection[int], tag: str) -> list[Any]:
    """In a worker's parent, return the new processes with the tag, other than the worker itself."""
    return _new_processes(
        old_pids, lambda process: process.ppid() != os.getpid() and tag in process.environ()
    )


def _new_processes(old_pids: Collection[int], is_match: Callable[[Any], bool]) -> list[Any]:
    matches = []
    for pid in running_pids() - {*old_pids, os.getpid()}:
        # The process may have exited by now, or belong to another user.
        with contextlib.suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if process.status() != psutil.STATUS_ZOMBIE and is_match(process):
                matches.append(process)
    return matches


def kill_all(processes: Iterable[Any]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()


class StatusFile(NamedTuple):
    """The file with the round and the deadline of a worker's job.

    A second file, at `result_path`, holds any result that the job reported before it returned.
    """

    path: Path

    @property
    def result_path(self) -> Path:
        return self.path.with_suffix(".result")

    def clear(self) -> None:
        self.path.write_bytes(bytes(_STATUS_LAYOUT.size))
        self.result_path.unlink(missing_ok=True)

    def round(self) -> int:
        return int(_STATUS_LAYOUT.unpack(self.path.read_bytes())[_ROUND])

    def is_overdue(self) -> bool:
        deadline = _STATUS_LAYOUT.unpack(self.path.read_bytes())[_DEADLINE]
        return bool(0 < deadline < time.monotonic_ns())

    def early_result(self) -> Any:
        return pickle.loads(self.result_path.read_bytes()) if self.result_path.exists() else None


class Supervisor:
    """Maintains a job's deadline, which the parent process enforces.

    Neither the worker's startup nor numba's compiling counts toward the timeout.

    Attributes:
        shared_status: The status file, mapped to memory: the current round, and the deadline.
        result: The result that was last passed to `report`.
    """

    def __init__(self, status: StatusFile, shared_status: Any, timeout: float | None) -> None:
        self.shared_status = shared_status
        self.result: Any = None
        self._status = status
        self._timeout = timeout
        self._pause_depth = 0  # Pauses nest, because compiling one function can compile another.
        self._nanoseconds_left = 0
        self._n_stops = 0  # the number of calls of `end_with`

    def start_clock(self) -> None:
        if self._timeout is not None:
            self.shared_status[_DEADLINE] = time.monotonic_ns() + int(self._timeout * 1e9)

    def pause_clock(self) -> None:
        self._pause_depth += 1
        if self._pause_depth == 1:
            self._nanoseconds_left = self.shared_status[_DEADLINE] - time.monotonic_ns()
            self.shared_status[_DEADLINE] = 0

    def resume_clock(self) -> None:
        self._pause_depth -= 1
        if self._pause_depth == 0 and self._n_stops == 0:  # After `end_with` there is no deadline.
            self.shared_status[_DEADLINE] = time.monotonic_ns() + self._nanoseconds_left

    def report(self, result: Any) -> None:
        """Report a result that stands even if the job then crashes or times out."""
        self.result = result
        unfinished = self._status.result_path.with_suffix(".tmp")  # A timeout may come at any time.
        unfinished.write_bytes(pickle.dumps(result))
        unfinished.replace(self._status.result_path)

    def end_with(self, result: Any, at_once: bool = False) -> None:
        """Report the result now, and ensure that the process exits whatever the job does next."""
        self._n_stops += 1
        if self._n_stops == 1:
            self.shared_status[_DEADLINE] = 0
            self.report(result)
            timer = threading.Timer(_GRACE_SECONDS, _exit_at_once)
            timer.daemon = True
            timer.start()
        if at_once or self._n_stops > _MAX_STOPS:
            _exit_at_once()


def _exit_at_once() -> None:
    kill_all(started_by_this_process(old_pids=(), tag=""))  # An empty tag finds only descendants.
    os._exit(0)


def supervised(
    work: Callable[[Any, Supervisor], Any], job: Any, status: StatusFile, timeout: float | None
) -> Any:
    """Return `work(job, supervisor)`, with a `Supervisor` that writes to the status file."""
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(status.path.open("r+b"))
        mapped = stack.enter_context(mmap.mmap(file.fileno(), _STATUS_LAYOUT.size))
        shared_status = stack.enter_context(memoryview(mapped).cast("q"))
        supervisor = Supervisor(status, shared_status, timeout)
        if timeout is not None:
            stack.enter_context(on_compiling(supervisor.pause_clock, supervisor.resume_clock))
        supervisor.start_clock()
        return work(job, supervisor)
