"""Find and end the processes that a user's code has started, even those whose parent has gone.

Each worker has a mark: an environment variable with a name of its own, which they inherit.
"""

import contextlib
import os
from collections.abc import Callable, Collection, Iterable
from typing import Any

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
