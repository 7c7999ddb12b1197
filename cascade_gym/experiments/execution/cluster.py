"""Run tasks on a Dask cluster. Its workers only compute, and the client writes all results."""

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
from cascade_gym.experiments.execution.worker_pool import WorkerPool

CONNECT_SECONDS = 6
LARGE_PROBLEM_BYTES = 2**21  # A larger problem is sent once, and not with every task.
WORKERLESS_NOTICE_SECONDS = 10
_CONNECTION_LOST = "The connection to the Dask scheduler was lost"


@contextlib.contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """Yield a client for an address, and close it afterwards. The user's `Client` is left open."""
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
        # Use a thread, because in a notebook this thread already runs an event loop.
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            thread.submit(asyncio.run, _check_connection(scheduler)).result()
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        cause = " ".join(str(error).split()) or f"no reply in {CONNECT_SECONDS} seconds."
        raise ValueError(f"No Dask scheduler answered at {scheduler}: {cause}") from None
    with client:
        yield client


async def _check_connection(address: str) -> None:
    """Time out if the port accepts but never replies, where a `Client` would wait forever."""
    import distributed

    security = distributed.Security().get_connection_args("client")
    connecting = distributed.comm.connect(address, timeout=CONNECT_SECONDS, **security)
    connection = await asyncio.wait_for(connecting, CONNECT_SECONDS)
    await connection.close()


def run_on_cluster(tasks: Iterator[Task], client: Any, note: Callable[[str], None]) -> Outcomes:
    """Run the tasks on the cluster, and yield each with its outcome as it ends.

    When a worker dies, Dask blames every task that the worker had. So after the first death, each
    run of user code gets its own subprocess, where a crash affects only the run that caused it.
    """
    import distributed

    problems: dict[int, Any] = {}  # each `_problem_argument`, by the id of its problem
    waiting: dict[Any, Task] = {}  # the task of each future whose outcome isn't yet yielded
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    workers: dict[str, int] = {}  # the number of threads at each address
    idle_seconds = 0
    isolate_runs = False

    def submit(task: Task) -> None:
        if id(task.problem) not in problems:
            problems[id(task.problem)] = _problem_argument(task.problem, client)
        without_problem = dataclasses.replace(task, problem=None, log=None)  # type: ignore[arg-type]
        problem = problems[id(task.problem)]
        future = client.submit(_execute, problem, without_problem, isolate_runs, pure=False)
        waiting[future] = task
        future.add_done_callback(finished.put)

    def resubmit_unfinished() -> None:
        unfinished = [future for future in waiting if future.status != "finished"]
        client.cancel(unfinished)
        problems.clear()
        for future in unfinished:
            submit(waiting.pop(future))

    try:
        while True:
            if client.status != "running":
                raise ConnectionError(_CONNECTION_LOST)
            earlier_workers = workers
            workers = client.nthreads()
            lost_workers = earlier_workers.keys() - workers.keys()
            if lost_workers and not isolate_runs:
                isolate_runs = True
                resubmit_unfinished()
            threads = sum(workers.values())
            # Submit enough tasks to keep every thread busy, but not all of them at once.
            while len(waiting) < 2 * threads + 2:
                task = next(tasks, None)
                if task is None:
                    break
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
            if future not in waiting:  # It was cancelled by `resubmit_unfinished`.
                continue
            error = future.exception() if future.status == "error" else None
            if isinstance(error, distributed.KilledWorker) and not isolate_runs:
                isolate_runs = True
                resubmit_unfinished()
            else:
                task = waiting.pop(future)
                yield task, _outcome(future, task)
    finally:
        with contextlib.suppress(Exception):  # The scheduler may be what failed.
            client.cancel(list(waiting))


def _problem_argument(problem: Serialized[Any], client: Any) -> Any:
    """Return the problem itself if it is small, or else a future that holds it on the cluster.

    A small problem is sent with each task, which leaves Dask free to place the task anywhere. A
    large one is sent once, as the result of a task, which Dask recomputes if its worker is lost.
    """
    if problem.size <= LARGE_PROBLEM_BYTES:
        return problem
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_identity, problem, pure=False)


def _identity(problem: Any) -> Any:
    return problem


def _execute(problem: Any, task: Task, isolate_runs: bool) -> tuple[Finished | Failure, bytes]:
    """Run a task on a Dask worker. Return its outcome and, if the agent is a script, its output."""
    task = dataclasses.replace(task, problem=problem)
    needs_process = task.timeout is not None or task.files or task.spec.content.own_process
    may_crash_worker = isolate_runs and not task.is_built_in()
    if not (needs_process or may_crash_worker):
        return execute(task), b""
    with WorkerPool() as pool:
        # The pool gives a script's task a log file of its own on this machine.
        [(finished_task, outcome)] = pool.outcomes([[task]], jobs=1)
        return outcome, b"" if finished_task.log is None else finished_task.log.read_bytes()


def _outcome(future: Any, task: Task) -> Finished | Failure:
    """Return a finished future's outcome, and save any output of a script to its log."""
    import distributed

    if future.cancelled():
        raise ConnectionError(_CONNECTION_LOST)
    try:
        outcome, output = future.result()
    except distributed.KilledWorker:
        return failure(task, UNKNOWN_ROUND, "its Dask workers kept dying. They may lack memory.")
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        question = "Do the scheduler and every worker have the same version of cascade-gym?"
        return failure(task, UNKNOWN_ROUND, f"the cluster couldn't run it ({cause}). {question}")
    if task.log is not None:
        task.log.parent.mkdir(parents=True, exist_ok=True)
        task.log.write_bytes(output)
    return cast(Finished | Failure, outcome)
