"""Spread tasks over this machine's cores, with joblib's process executor."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import functools
import multiprocessing
import sys
import tempfile
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import joblib

from _cascade_core import messages
from cascade_gym.experiments.execution.serialization import Serialized
from cascade_gym.experiments.execution.supervision import StatusFile, Supervisor
from cascade_gym.experiments.execution.task import (
    Failure,
    Finished,
    Outcomes,
    Task,
    execute,
    failure,
)
from cascade_gym.experiments.execution.worker import Job, Stopped, Worker
from cascade_gym.experiments.specs.agent_loading import Answer, FileSpec, answer_for, failed_answer
from cascade_gym.experiments.specs.agents import Inspection
from cascade_gym.experiments.specs.user_code import files_of

# Spread tasks over this machine's cores, with joblib's process executor.


# loky holds seven files open for each worker. The spare ones are for the rest of the program.
_FILES_A_WORKER, _SPARE_FILES = 8, 128
_LOG_LINES, _LOG_BYTES = 20, 4_000


def worker_count(jobs: int | None, n_tasks: int, warn: Callable[[str], None]) -> int:
    """Return how many workers to start, having made room for their open files."""
    in_a_pool = multiprocessing.current_process().daemon  # Its siblings have the other cores.
    wanted = min(jobs or (1 if in_a_pool else joblib.cpu_count()), n_tasks)
    if sys.platform == "win32":
        return wanted
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = wanted * _FILES_A_WORKER + _SPARE_FILES
    if soft == resource.RLIM_INFINITY or needed <= soft:
        return wanted
    with contextlib.suppress(ValueError, OSError):
        raised = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
        soft = raised
    possible = max(1, (soft - min(_SPARE_FILES, soft // 2)) // _FILES_A_WORKER)
    if possible < wanted:
        warn(f"Using {possible} workers, not {wanted}: only {soft} files may be open (ulimit -n).")
    return min(wanted, possible)


class WorkerPool(contextlib.ExitStack):
    """Worker processes that start when they are first needed, and end with the `with` block.

    Attributes:
        cut_short: The user's jobs that were under way when the work was broken off.
    """

    def __init__(self) -> None:
        super().__init__()
        self.cut_short: list[str] = []
        self._workers: list[Worker] = []
        self._shared: dict[int, tuple[Any, Path]] = {}

    @functools.cached_property
    def _folder(self) -> Path:
        self.enter_context(warnings.catch_warnings())
        # loky replaces a worker that has grown, as much compiling makes it. No task is lost.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        scratch = tempfile.TemporaryDirectory(prefix="cascade-gym-", ignore_cleanup_errors=True)
        return Path(self.enter_context(scratch))

    def outcomes(self, queues: Iterable[Iterable[Task]], jobs: int) -> Outcomes:
        """Yield outcomes as they come."""
        job_queues = [map(self._job, tasks) for tasks in queues]
        with contextlib.closing(self.results(job_queues, jobs)) as results:
            for job, outcome in results:
                task = job.argument
                if isinstance(outcome, Stopped):
                    outcome = failure(task, outcome.round, outcome.cause)
                if isinstance(outcome, Failure) and task.log is not None:
                    outcome = Failure(outcome.message + _end_of(task.log))
                yield task, outcome

    def _job(self, task: Task) -> Job:
        task.spec.pack()  # loky would hide the reason for a failure.
        self.share(task.problem)
        if own_process := task.spec.content.own_process:
            log = task.log or self._folder / f"{uuid.uuid4().hex}.log"
            log.parent.mkdir(parents=True, exist_ok=True)
            log.write_bytes(b"")
            scratch = Path(tempfile.mkdtemp(dir=self._folder)) if task.is_replay else None
            task = dataclasses.replace(task, log=log, scratch=scratch)
        work = _execute_and_end if own_process else execute
        return Job(
            work, task, task.timeout, task.title, task.files, own_process, task.is_all_ours()
        )

    def share(self, serialized: Serialized[Any]) -> None:
        serialized.share_through(self._folder, self._shared)

    def results(
        self, queues: Iterable[Iterator[Job]], count: int
    ) -> Generator[tuple[Job, Any], None, None]:
        """Yield each job as it ends, with its result or `Stopped`, using `count` workers.

        The jobs of a queue import the same files. So a worker keeps to one queue until that is
        empty, and joins another worker's only when none is left for itself.
        """
        for number in range(len(self._workers), count):
            self._workers.append(Worker(StatusFile(self._folder / f"status-{number}")))
            self.callback(self._workers[-1].stop)
        busy: dict[concurrent.futures.Future[Any], tuple[Worker, Job]] = {}

        waiting = collections.deque(queues)
        own: dict[Worker, Iterator[Job]] = collections.defaultdict(lambda: iter(()))

        def occupy(worker: Worker) -> None:
            while (job := next(own[worker], None)) is None:
                if own[worker] in waiting:
                    waiting.remove(own[worker])
                if not waiting:
                    return
                own[worker] = waiting[0]
                waiting.rotate(-1)
            busy[worker.submit(job)] = worker, job

        try:
            for worker in self._workers[:count]:
                occupy(worker)
            while busy:
                # Waking now and then also lets Windows deliver Ctrl-C.
                concurrent.futures.wait(busy, 0.2, concurrent.futures.FIRST_COMPLETED)
                for future, (worker, job) in list(busy.items()):
                    if future.done() or (job.timeout and worker.status.is_overdue()):
                        result = worker.result(future, job)
                        del busy[future]
                        yield job, result
                        occupy(worker)
        finally:
            for worker, job in busy.values():
                if job.title is not None:
                    reached = worker.status.round()
                    self.cut_short.append(job.title + f", round {reached:,}" * (reached > 0))
                worker.stop(kill=True)


def _execute_and_end(task: Task, supervisor: Supervisor) -> Finished | Failure:
    """The first outcome stands: a script may still raise, or exit, after its last list."""
    supervisor.end_with(execute(task, supervisor))
    outcome: Finished | Failure = supervisor.result
    return outcome


def _end_of(log: Path) -> str:
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - _LOG_BYTES, 0))
        lines = file.read().decode(errors="replace").rstrip().splitlines()[-_LOG_LINES:]
    return "\n  ".join(["\nThe end of what it printed:", *lines]) if lines else ""


# Ask workers about the agents that come from files, which this process never imports.


def ask_workers(
    specs: Sequence[FileSpec], envs: list[Any], pool: WorkerPool, jobs: int, timeout: float | None
) -> dict[FileSpec, list[Inspection]]:
    """Give each spec its answer, and return its inspection on each env."""
    inspections = {}
    pool.share(shared_envs := Serialized(envs))
    queues: dict[tuple[str, ...], list[Job]] = {}
    for spec in specs:
        (serialized := Serialized(spec)).pack()
        files, title = files_of(spec.codes), f'the import of "{spec.typed or spec.label}"'
        job = Job(_answer, (serialized, shared_envs), timeout, title, files)
        queues.setdefault(files, []).append(job)
    with contextlib.closing(pool.results(map(iter, queues.values()), jobs)) as results:
        for job, result in results:
            spec = job.argument[0].content
            if isinstance(result, Stopped):  # A file that hangs or crashes stops no other agent.
                error = ValueError(f"while its file was imported, {result.cause}")
                spec.fails_alone, result = True, (failed_answer(error, len(envs)), [])
            answer, warnings = result
            spec.take(answer)
            inspections[spec] = answer.inspections
            for warning in warnings:
                messages.warn(*warning)
    return inspections


def _answer(
    question: tuple[Serialized[FileSpec], Serialized[list[Any]]], supervisor: Any
) -> tuple[Answer, list[messages.RunWarning]]:
    warnings: list[messages.RunWarning] = []
    with messages.redirect_warnings(warnings.append):
        return answer_for(question[0].content, question[1].content), warnings
