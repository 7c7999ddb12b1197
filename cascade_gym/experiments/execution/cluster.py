"""Send tasks to a Dask cluster. Workers only compute: the client alone writes results."""

import asyncio
import concurrent.futures
import contextlib
import dataclasses
import queue
import warnings
from collections.abc import Callable, Iterator
from typing import Any, cast

from _cascade_core import checks
from cascade_gym.experiments.execution.metrics import UNKNOWN_ROUND
from cascade_gym.experiments.execution.serialization import Serialized
from cascade_gym.experiments.execution.task import (
    Failure,
    Finished,
    Outcomes,
    Task,
    execute,
    failure,
)
from cascade_gym.experiments.execution.workers import WorkerPool

CONNECT_SECONDS = 6
LARGE_PROBLEM_BYTES = 2**21
WORKERLESS_NOTICE_SECONDS = 10
_LOST = "The connection to the Dask scheduler was lost"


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
        # In a thread, because a notebook's own event loop is already running.
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            thread.submit(asyncio.run, _greet(scheduler)).result()
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        cause = " ".join(str(error).split()) or f"no reply in {CONNECT_SECONDS} seconds."
        raise ValueError(f"No Dask scheduler answered at {scheduler}: {cause}") from None
    with client:
        yield client


async def _greet(address: str) -> None:
    """Give up on a port that accepts and stays silent, where a `Client` would wait for ever."""
    import distributed

    security = distributed.Security().get_connection_args("client")
    greeting = distributed.comm.connect(address, timeout=CONNECT_SECONDS, **security)
    await (await asyncio.wait_for(greeting, CONNECT_SECONDS)).close()


def on_cluster(tasks: Iterator[Task], client: Any, note: Callable[[str], None]) -> Outcomes:
    """Yield outcomes as they come.

    Dask holds a worker's death against every task that it had. So once one has died, each run
    gets a process of its own on its worker, where a crash shows whose it is and harms no other.
    """
    import distributed

    problems: dict[int, Any] = {}
    waiting: dict[Any, Task] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    workers: dict[str, int] = {}
    idle_seconds, apart = 0, False

    def submit(task: Task) -> None:
        if id(task.problem) not in problems:
            problems[id(task.problem)] = _for_travel(task.problem, client)
        light = dataclasses.replace(task, problem=None, log=None)  # type: ignore[arg-type]
        future = client.submit(_execute, problems[id(task.problem)], light, apart, pure=False)
        waiting[future] = task
        future.add_done_callback(finished.put)

    def start_again() -> None:
        unfinished = [future for future in waiting if future.status != "finished"]
        client.cancel(unfinished)
        problems.clear()
        for future in unfinished:
            submit(waiting.pop(future))

    try:
        while True:
            if client.status != "running":
                raise ConnectionError(_LOST)
            before, workers = workers, client.nthreads()
            if not apart and before.keys() - workers.keys():
                apart = True
                start_again()
            threads = sum(workers.values())
            while len(waiting) < 2 * threads + 2 and (task := next(tasks, None)) is not None:
                submit(task)
            if not waiting:
                return
            try:
                future = finished.get(timeout=1)
            except queue.Empty:
                idle_seconds = 0 if threads else idle_seconds + 1
                if idle_seconds == WORKERLESS_NOTICE_SECONDS:
                    note("The scheduler has no workers: waiting for one to join.")
                continue
            if future not in waiting:
                continue
            killed = future.status == "error" and isinstance(
                future.exception(), distributed.KilledWorker
            )
            if killed and not apart:
                apart = True
                start_again()
            else:
                task = waiting.pop(future)
                yield task, _outcome(future, task)
    finally:
        with contextlib.suppress(Exception):  # The scheduler may be what failed.
            client.cancel(list(waiting))


def _for_travel(problem: Serialized[Any], client: Any) -> Any:
    """Send a small problem with each task, which leaves Dask free to place the task anywhere.

    A large one crosses once, as a task's result, which Dask remakes if its worker is lost.
    """
    if problem.size <= LARGE_PROBLEM_BYTES:
        return problem
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_keep, problem, pure=False)


def _keep(problem: Any) -> Any:
    return problem


def _execute(problem: Any, task: Task, apart: bool) -> tuple[Finished | Failure, bytes]:
    """Return too what a script has printed."""
    task = dataclasses.replace(task, problem=problem)
    needs_process = task.timeout is not None or task.files or task.spec.content.own_process
    if not needs_process and (not apart or task.is_all_ours()):
        return execute(task), b""
    with WorkerPool() as pool:
        ((task, outcome),) = pool.outcomes([[task]], 1)
        return outcome, b"" if task.log is None else task.log.read_bytes()


def _outcome(future: Any, task: Task) -> Finished | Failure:
    import distributed

    if future.cancelled():
        raise ConnectionError(_LOST)
    try:
        outcome, printed = future.result()
    except distributed.KilledWorker:
        return failure(task, UNKNOWN_ROUND, "its Dask workers kept dying. Have they enough memory?")
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        question = "Do the scheduler and every worker have this cascade-gym?"
        return failure(task, UNKNOWN_ROUND, f"the cluster couldn't run it ({cause}). {question}")
    if task.log is not None:
        task.log.parent.mkdir(parents=True, exist_ok=True)
        task.log.write_bytes(printed)
    return cast(Finished | Failure, outcome)
