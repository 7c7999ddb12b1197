"""Send tasks to a Dask cluster. Workers only compute: the client alone writes results."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import Any

from _cascade_core import checks
from cascade_gym.experiments.tasks import Failure, Finished, Task, execute, failure
from cascade_gym.experiments.workers import Outcomes

CONNECT_SECONDS = 8
WORKERLESS_NOTICE_SECONDS = 10


@contextlib.contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """Give a client for an address, and close it afterwards. The user's own client stays open."""
    try:
        import distributed
    except ImportError:
        raise ImportError(
            'A scheduler needs Dask: run `pip install ".[cluster]"` in the cascade-gym folder.'
        ) from None
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise ValueError(
            f"scheduler={checks.brief(scheduler)} must be an address or a Dask Client."
        )
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(f"No Dask scheduler answered at {scheduler}: {cause}") from None
    with client:
        yield client


def on_cluster(tasks: Iterator[Task], client: Any, notice: Any) -> Outcomes:
    """Yield outcomes as they come. Dask gives a lost worker's tasks to the others."""
    import distributed

    problems: dict[int, Any] = {}
    waiting: dict[Any, Task] = {}
    last_news, warned = time.monotonic(), False
    try:
        while True:
            threads = sum(client.nthreads().values())
            while len(waiting) < 2 * threads + 2 and (task := next(tasks, None)) is not None:
                # As a task's result, a large problem crosses once and survives a worker's loss.
                if id(task.problem) not in problems:
                    problems[id(task.problem)] = client.submit(_keep, task.problem, pure=False)
                light = dataclasses.replace(task, problem=None)  # type: ignore[arg-type]
                future = client.submit(_execute, problems[id(task.problem)], light, pure=False)
                waiting[future] = task
            if not waiting:
                return
            with contextlib.suppress(distributed.TimeoutError, distributed.CancelledError):
                distributed.wait(list(waiting), timeout=1, return_when="FIRST_COMPLETED")
            for future in [future for future in waiting if future.done()]:
                task, last_news = waiting.pop(future), time.monotonic()
                yield task, _outcome(future, task)
            if (
                not threads
                and not warned
                and time.monotonic() - last_news > WORKERLESS_NOTICE_SECONDS
            ):
                warned = True
                notice("The scheduler has no workers: waiting for one to join.")
    finally:
        with contextlib.suppress(Exception):  # The scheduler may be what failed.
            client.cancel([*waiting, *problems.values()])


def _keep(problem: Any) -> Any:
    return problem


def _execute(problem: Any, task: Task) -> Finished | Failure:
    return execute(dataclasses.replace(task, problem=problem))


def _outcome(future: Any, task: Task) -> Finished | Failure:
    import distributed

    if future.cancelled():
        raise ConnectionError("The connection to the Dask scheduler was lost.")
    try:
        outcome: Finished | Failure = future.result()
    except distributed.KilledWorker:
        return failure(
            task, None, "every worker that tried it died. Run it locally to see the round."
        )
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        return failure(task, None, f"a worker couldn't run it ({cause}). Has it this cascade-gym?")
    return outcome
