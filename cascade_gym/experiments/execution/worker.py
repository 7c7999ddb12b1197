"""One worker process, and the process of its own that each user's file gets.

A new Python takes over a second to import NumPy and numba. So on Linux a worker imports no user's
file itself, and forks a child for each. Elsewhere forking is unsafe, and the worker is replaced.
"""

import concurrent.futures
import contextlib
import multiprocessing.util
import os
import shutil
import signal
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple

from joblib.externals import loky

from cascade_gym.experiments.execution import supervision
from cascade_gym.experiments.execution.supervision import StatusFile, Supervisor, supervised
from cascade_gym.experiments.specs.file_imports import forget_imports

FORKS = sys.platform == "linux"
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMEXPR")}
_starting = threading.Lock()


class Job(NamedTuple):
    work: Callable[[Any, Supervisor], Any]
    argument: Any
    timeout: float | None
    title: str | None  # what to call it after Ctrl-C, if it is the user's code
    files: tuple[str, ...] = ()  # the user's files that it imports
    own_process: bool = False  # whether it takes a new worker over, and ends it
    is_all_ours: bool = False


class Stopped(NamedTuple):
    """What a job gives if it never returns."""

    cause: str
    round: int


class Worker:
    """One process with an executor of its own, so that its death harms only its own job."""

    def __init__(self, status: StatusFile) -> None:
        self.status = status
        self._executor: Any = None
        self._mark, self._before = "", set[int]()
        # The files whose code has run in the process itself, or `None` if only ours has.
        self._has_served: tuple[str, ...] | None = None

    def submit(self, job: Job) -> Any:
        in_child = FORKS and bool(job.files) and not job.own_process
        is_unspoilt = self._has_served is None
        has_same_files = self._has_served == job.files and not in_child
        if job.own_process or not (is_unspoilt or has_same_files):
            self.stop()
        if not (in_child or job.is_all_ours):
            self._has_served = job.files
        self.status.clear()
        work = _in_child if in_child else _do
        if self._executor is not None:
            return self._executor.submit(work, job, self.status, self._mark)
        self._mark, self._before = f"CASCADE_GYM_{uuid.uuid4().hex.upper()}", supervision.running()
        self._executor = loky.ProcessPoolExecutor(
            max_workers=1,
            initializer=_start_worker,
            initargs=(os.getpid(), self._mark),
            env=_ONE_THREAD | {self._mark: "1"},
        )
        with _deaf_children(), _allowed_children():
            return self._executor.submit(work, job, self.status, self._mark)

    def result(self, future: Any, job: Job) -> Any:
        if not future.done():
            cause = f"it passed the timeout of {job.timeout:g} s."
        elif isinstance(error := future.exception(), BrokenProcessPool):
            cause = "its worker process died (a crash, os._exit, or too little memory)."
        elif error is None:
            result, has_left_processes = future.result()
            if job.own_process or has_left_processes:
                # A script is left to end by itself, so that it closes its files.
                self.stop(kill=not job.own_process)
            return result
        elif isinstance(error, Exception):
            raise error
        else:
            cause = f"it raised {type(error).__name__}."
        self.stop(kill=True)
        return self.status.early_result() or Stopped(cause, self.status.round())

    def stop(self, kill: bool | None = None) -> None:
        if self._executor is not None:
            self._executor.shutdown(wait=True, kill_workers=_can_kill() if kill is None else kill)
            supervision.end(supervision.left_by_worker(self._before, self._mark))
        self._executor = self._has_served = None


def _do(job: Job, status: StatusFile, mark: str) -> tuple[Any, bool]:
    """Return the job's result, and whether processes that it started are still running.

    Those are ended along with this one, since its libraries may count on them.
    """
    if job.is_all_ours or job.own_process:
        return supervised(job.work, job.argument, status, job.timeout), False
    before = supervision.running()
    result = supervised(job.work, job.argument, status, job.timeout)
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()
    return result, bool(supervision.started_since(before, mark))


class _Child:
    """A worker's forked copy, which serves one set of files."""

    def __init__(self, files: tuple[str, ...], mark: str) -> None:
        self.files, self.mark, self._before = files, mark, supervision.running()
        fork = multiprocessing.get_context("fork")
        self.executor = concurrent.futures.ProcessPoolExecutor(
            1, fork, _start_worker, (os.getpid(), mark)
        )
        with warnings.catch_warnings():  # The worker's only other thread holds no lock.
            warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
            self._pid = self.executor.submit(os.getpid).result()

    def end(self) -> None:
        supervision.end(supervision.started_since(self._before, self.mark))
        if self._pid in (child.pid for child in multiprocessing.active_children()):
            os.kill(self._pid, signal.SIGKILL)
        self.executor.shutdown(wait=True)


_children: list[_Child] = []  # at most one


def _in_child(job: Job, status: StatusFile, mark: str) -> tuple[Any, bool]:
    if _children and (_children[0].files, _children[0].mark) != (job.files, mark):
        _end_child()
    if not _children:
        _children.append(_Child(job.files, mark))
    result, has_left_processes = _children[0].executor.submit(_do, job, status, mark).result()
    if has_left_processes:
        _end_child()
    return result, False


def _can_kill() -> bool:
    """Without psutil or pgrep, loky fails to kill a worker and then waits for it for ever."""
    return bool(sys.modules.get("psutil") or shutil.which("pgrep"))


@contextlib.contextmanager
def _allowed_children() -> Iterator[None]:
    """A pool's or Dask's worker may start no process, lest it be orphaned. Ours leave with it."""
    process = multiprocessing.current_process()
    with _starting:
        was_daemon, process.daemon = process.daemon, False
        try:
            yield
        finally:
            process.daemon = was_daemon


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


def _end_child() -> None:
    if _children:
        _children.pop().end()


def _start_worker(parent: int, mark: str) -> None:
    forget_imports()
    # A worker may also end by itself, and would then wait for its child for ever.
    multiprocessing.util.Finalize(None, _end_child, exitpriority=100)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent stops its workers itself.

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.3)
        supervision.end(supervision.started_since((), mark))
        os._exit(1)

    # After kill -9 nobody is left to stop a worker. Windows never changes a process's parent id.
    if os.name == "posix":
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # It then outlives the terminal, to tidy up.
        threading.Thread(target=leave_with_parent, daemon=True).start()
