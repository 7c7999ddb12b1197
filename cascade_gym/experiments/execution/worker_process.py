"""A single worker process: start it, give it jobs, and stop it.

Jobs that import different user files never share a process. But a new Python process takes over a
second to import NumPy and numba. So on Linux a worker never imports a user's file itself, and forks
a child for each file. On other systems forking is unsafe, and the worker is replaced instead.

Workers are started with loky, which is joblib's process executor.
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
_SINGLE_THREAD_ENV = {
    f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMEXPR")
}
_start_lock = threading.Lock()


class Job(NamedTuple):
    """A call of `work(argument, supervisor)`, to be made in a worker."""

    work: Callable[[Any, Supervisor], Any]
    argument: Any
    timeout: float | None
    title: str | None  # the job's name in the Ctrl-C message, if it runs user code
    files: tuple[str, ...] = ()  # the user's files that the job imports
    own_process: bool = False  # whether the job needs a new worker, which exits afterwards
    is_built_in: bool = False  # whether the job runs no user code


class Stopped(NamedTuple):
    """The result of a job that timed out, crashed or otherwise never returned."""

    cause: str
    round: int


class Worker:
    """One worker process. Each has its own executor, so that a crash affects only one job."""

    def __init__(self, status: StatusFile) -> None:
        self.status = status
        self._executor: Any = None
        self._tag = ""  # the name of an environment variable that marks the worker's descendants
        self._old_pids: set[int] = set()  # the processes that are older than the worker
        # The user's files that have run in the worker itself, or `None` if no user code has.
        self._files_run: tuple[str, ...] | None = None

    def submit(self, job: Job) -> Any:
        """Start a job and return its future. First replace the process, if the job needs that."""
        in_child = FORKS and bool(job.files) and not job.own_process
        is_clean = self._files_run is None
        has_same_files = self._files_run == job.files and not in_child
        if job.own_process or not (is_clean or has_same_files):
            self.stop()
        if not (in_child or job.is_built_in):  # User code will run in the worker itself.
            self._files_run = job.files
        self.status.clear()
        work = _run_job_in_child if in_child else _run_job
        if self._executor is not None:
            return self._executor.submit(work, job, self.status, self._tag)
        self._tag = f"CASCADE_GYM_{uuid.uuid4().hex.upper()}"
        self._old_pids = supervision.running_pids()
        self._executor = loky.ProcessPoolExecutor(
            max_workers=1,
            initializer=_initialize_process,
            initargs=(os.getpid(), self._tag),
            env=_SINGLE_THREAD_ENV | {self._tag: "1"},
        )
        with _ignoring_sigint(), _allowing_children():  # The first `submit` starts the process.
            return self._executor.submit(work, job, self.status, self._tag)

    def result(self, future: Any, job: Job) -> Any:
        """Return the result of a job that has ended or is overdue, or else a `Stopped`."""
        if not future.done():
            cause = f"it passed the timeout of {job.timeout:g} s."
        elif isinstance(error := future.exception(), BrokenProcessPool):
            cause = "its worker process died (a crash, os._exit, or too little memory)."
        elif error is None:
            result, left_processes = future.result()
            if job.own_process or left_processes:
                # A script's process isn't killed, so that it can close its files as it exits.
                self.stop(kill=not job.own_process)
            return result
        elif isinstance(error, Exception):
            raise error
        else:
            cause = f"it raised {type(error).__name__}."
        self.stop(kill=True)
        return self.status.early_result() or Stopped(cause, self.status.round())

    def stop(self, kill: bool | None = None) -> None:
        """Stop the process and any that it started. By default, kill it if that is possible."""
        if self._executor is not None:
            self._executor.shutdown(wait=True, kill_workers=_can_kill() if kill is None else kill)
            supervision.kill_all(supervision.left_by_worker(self._old_pids, self._tag))
        self._executor = self._files_run = None


def _run_job(job: Job, status: StatusFile, tag: str) -> tuple[Any, bool]:
    """Return the job's result, and whether processes that it started are still running.

    If so, the caller kills them. It stops this process too, because a library that is loaded here
    may rely on its helper processes.
    """
    if job.is_built_in or job.own_process:
        return supervised(job.work, job.argument, status, job.timeout), False
    old_pids = supervision.running_pids()
    result = supervised(job.work, job.argument, status, job.timeout)
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()
    return result, bool(supervision.started_by_this_process(old_pids, tag))


class _Child:
    """A forked copy of a worker, which runs the jobs of one set of user files."""

    def __init__(self, files: tuple[str, ...], tag: str) -> None:
        self.files = files
        self.tag = tag
        self._old_pids = supervision.running_pids()
        self.executor = concurrent.futures.ProcessPoolExecutor(
            max_workers=1,
            mp_context=multiprocessing.get_context("fork"),
            initializer=_initialize_process,
            initargs=(os.getpid(), tag),
        )
        # Python warns against forking with threads. It is safe here, because the worker's only
        # other thread holds no lock.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
            self._pid = self.executor.submit(os.getpid).result()

    def stop(self) -> None:
        supervision.kill_all(supervision.started_by_this_process(self._old_pids, self.tag))
        if self._pid in (child.pid for child in multiprocessing.active_children()):
            os.kill(self._pid, signal.SIGKILL)
        self.executor.shutdown(wait=True)


_children: list[_Child] = []  # this worker's current child, if it has one


def _run_job_in_child(job: Job, status: StatusFile, tag: str) -> tuple[Any, bool]:
    if _children and (_children[0].files, _children[0].tag) != (job.files, tag):
        _stop_child()
    if not _children:
        _children.append(_Child(job.files, tag))
    result, left_processes = _children[0].executor.submit(_run_job, job, status, tag).result()
    if left_processes:
        _stop_child()
    return result, False


def _can_kill() -> bool:
    """Return whether loky can kill a worker. It needs psutil or pgrep, and otherwise hangs."""
    return bool(sys.modules.get("psutil") or shutil.which("pgrep"))


@contextlib.contextmanager
def _allowing_children() -> Iterator[None]:
    """Let this process start workers even if it is a daemon, as a pool's or Dask's worker is.

    Python forbids that because the children could be orphaned. Our workers exit with their parent.
    """
    process = multiprocessing.current_process()
    with _start_lock:
        was_daemon = process.daemon
        process.daemon = False
        try:
            yield
        finally:
            process.daemon = was_daemon


@contextlib.contextmanager
def _ignoring_sigint() -> Iterator[None]:
    """Ignore Ctrl-C while starting a worker, which inherits that setting.

    Otherwise a Ctrl-C during the worker's imports would print its traceback.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    old_handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, old_handler)


def _stop_child() -> None:
    if _children:
        _children.pop().stop()


def _initialize_process(parent_pid: int, tag: str) -> None:
    """Set up a new worker, or a worker's forked child."""
    forget_imports()
    # On a normal exit, stop any forked child first, or the worker would wait for it forever.
    multiprocessing.util.Finalize(None, _stop_child, exitpriority=100)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent stops its workers itself.

    def exit_with_parent() -> None:
        while os.getppid() == parent_pid:
            time.sleep(0.3)
        supervision.kill_all(supervision.started_by_this_process(old_pids=(), tag=tag))
        os._exit(1)

    # A parent that gets kill -9 can't stop its workers, so each worker watches its parent. That
    # doesn't work on Windows, where the id of a process's parent never changes.
    if os.name == "posix":
        # Survive the closing of the terminal, so that the thread can clean up.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        threading.Thread(target=exit_with_parent, daemon=True).start()
