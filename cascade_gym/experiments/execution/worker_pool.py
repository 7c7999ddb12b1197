"""A pool of worker processes, which spreads tasks over this machine's cores."""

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
from cascade_gym.experiments.execution.worker_process import Job, Stopped, Worker
from cascade_gym.experiments.specs.agent_loading import (
    AgentDescription,
    FileSpec,
    describe_in_worker,
    failed_description,
)
from cascade_gym.experiments.specs.agents import Inspection
from cascade_gym.experiments.specs.user_code import files_of

# loky, which is joblib's process executor, holds seven files open for each worker.
_FILES_PER_WORKER = 8
_SPARE_FILES = 128  # for the rest of the program
# A failure's message quotes at most this much from the end of a script's output.
_LOG_LINES, _LOG_BYTES = 20, 4_000
_POLL_SECONDS = 0.2


def worker_count(jobs: int | None, n_tasks: int, warn: Callable[[str], None]) -> int:
    """Return how many workers to start, and raise the limit on open files if they need that."""
    if not jobs:
        # A daemon is itself a worker in some pool, whose other workers use the other cores.
        jobs = 1 if multiprocessing.current_process().daemon else joblib.cpu_count()
    wanted = min(jobs, n_tasks)
    if sys.platform == "win32":
        return wanted
    import resource

    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = wanted * _FILES_PER_WORKER + _SPARE_FILES
    if soft_limit == resource.RLIM_INFINITY or needed <= soft_limit:
        return wanted
    with contextlib.suppress(ValueError, OSError):
        new_limit = needed if hard_limit == resource.RLIM_INFINITY else min(needed, hard_limit)
        resource.setrlimit(resource.RLIMIT_NOFILE, (new_limit, hard_limit))
        soft_limit = new_limit
    files_for_workers = soft_limit - min(_SPARE_FILES, soft_limit // 2)
    possible = max(1, files_for_workers // _FILES_PER_WORKER)
    if possible < wanted:
        warn(
            f"Using {possible} workers, not {wanted}: only {soft_limit} files may be open "
            "(ulimit -n)."
        )
    return min(wanted, possible)


class WorkerPool(contextlib.ExitStack):
    """Worker processes that start when they are first needed, and end with the `with` block.

    Attributes:
        interrupted_jobs: The titles of the jobs with user code that were running when the pool was
            interrupted.
    """

    def __init__(self) -> None:
        super().__init__()
        self.interrupted_jobs: list[str] = []
        self._workers: list[Worker] = []
        self._array_files: dict[int, tuple[Any, Path]] = {}  # for `Serialized.share_through`

    @functools.cached_property
    def _folder(self) -> Path:
        """The pool's temporary folder. Making it also silences a warning until the pool ends."""
        self.enter_context(warnings.catch_warnings())
        # loky warns when it replaces a worker whose memory has grown, as happens after a lot of
        # compiling. No task is lost.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        scratch = tempfile.TemporaryDirectory(prefix="cascade-gym-", ignore_cleanup_errors=True)
        return Path(self.enter_context(scratch))

    def outcomes(self, queues: Iterable[Iterable[Task]], jobs: int) -> Outcomes:
        """Run the tasks on `jobs` workers, and yield each with its outcome as it ends."""
        job_queues = [map(self._job, tasks) for tasks in queues]
        with contextlib.closing(self.results(job_queues, jobs)) as results:
            for job, outcome in results:
                task = job.argument
                if isinstance(outcome, Stopped):
                    outcome = failure(task, outcome.round, outcome.cause)
                if isinstance(outcome, Failure) and task.log is not None:
                    outcome = Failure(outcome.message + _log_tail(task.log))
                yield task, outcome

    def _job(self, task: Task) -> Job:
        task.spec.pack()  # Pickle these here, because loky would hide the cause of an error.
        task.measures.pack()
        self.share(task.problem)
        own_process = task.spec.content.own_process
        if own_process:  # The agent is a script, whose output goes to a log.
            log = task.log or self._folder / f"{uuid.uuid4().hex}.log"
            log.parent.mkdir(parents=True, exist_ok=True)
            log.write_bytes(b"")
            scratch = Path(tempfile.mkdtemp(dir=self._folder)) if task.is_replay else None
            task = dataclasses.replace(task, log=log, scratch=scratch)
        work = _execute_and_end if own_process else execute
        return Job(
            work, task, task.timeout, task.title, task.files, own_process, task.is_built_in()
        )

    def share(self, serialized: Serialized[Any]) -> None:
        """Put an object's large arrays in files that all the workers map."""
        serialized.share_through(self._folder, self._array_files)

    def results(
        self, queues: Iterable[Iterator[Job]], count: int
    ) -> Generator[tuple[Job, Any], None, None]:
        """Yield each job as it ends, with its result or `Stopped`, using `count` workers.

        The jobs in one queue import the same files. To avoid repeating imports, a worker stays with
        its queue until that is empty. It then takes an unstarted queue if there is one, and
        otherwise helps with another worker's.
        """
        for number in range(len(self._workers), count):
            self._workers.append(Worker(StatusFile(self._folder / f"status-{number}")))
            self.callback(self._workers[-1].stop)
        busy: dict[concurrent.futures.Future[Any], tuple[Worker, Job]] = {}

        open_queues = collections.deque(queues)
        queue_of: dict[Worker, Iterator[Job]] = collections.defaultdict(lambda: iter(()))

        def give_next_job(worker: Worker) -> None:
            while (job := next(queue_of[worker], None)) is None:
                if queue_of[worker] in open_queues:
                    open_queues.remove(queue_of[worker])
                if not open_queues:
                    return
                queue_of[worker] = open_queues[0]
                open_queues.rotate(-1)  # Move it to the back, behind any unstarted queues.
            busy[worker.submit(job)] = worker, job

        try:
            for worker in self._workers[:count]:
                give_next_job(worker)
            while busy:
                # Wake regularly to check the deadlines, and to let Windows deliver Ctrl-C.
                concurrent.futures.wait(busy, _POLL_SECONDS, concurrent.futures.FIRST_COMPLETED)
                for future, (worker, job) in list(busy.items()):
                    if future.done() or (job.timeout and worker.status.is_overdue()):
                        result = worker.result(future, job)
                        del busy[future]
                        yield job, result
                        give_next_job(worker)
        finally:
            for worker, job in busy.values():
                if job.title is not None:
                    reached = worker.status.round()
                    progress = f", round {reached:,}" if reached > 0 else ""
                    self.interrupted_jobs.append(job.title + progress)
                worker.stop(kill=True)


def _execute_and_end(task: Task, supervisor: Supervisor) -> Finished | Failure:
    """Run a script, and return its first outcome. An error after its last list is ignored."""
    last_outcome = execute(task, supervisor)
    outcome: Finished | Failure = supervisor.result or last_outcome
    supervisor.end_with(outcome)
    return outcome


def _log_tail(log: Path) -> str:
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - _LOG_BYTES, 0))
        lines = file.read().decode(errors="replace").rstrip().splitlines()[-_LOG_LINES:]
    return "\n  ".join(["\nThe end of what it printed:", *lines]) if lines else ""


def inspect_in_workers(
    specs: Sequence[FileSpec], envs: list[Any], pool: WorkerPool, jobs: int, timeout: float | None
) -> dict[FileSpec, list[Inspection]]:
    """Inspect agents from the user's files in workers, since this process never imports those.

    Each spec is given its worker's description. The result maps it to one inspection per env.
    """
    inspections = {}
    shared_envs = Serialized(envs)
    pool.share(shared_envs)
    queues: dict[tuple[str, ...], list[Job]] = {}
    for spec in specs:
        serialized = Serialized(spec)
        serialized.pack()
        files = files_of(spec.codes)
        title = f'the import of "{spec.typed or spec.label}"'
        job = Job(_inspect_in_worker, (serialized, shared_envs), timeout, title, files)
        queues.setdefault(files, []).append(job)
    with contextlib.closing(pool.results(map(iter, queues.values()), jobs)) as results:
        for job, result in results:
            serialized, _ = job.argument
            spec = serialized.content
            if isinstance(result, Stopped):
                error = ValueError(f"while its file was imported, {result.cause}")
                spec.fails_alone = True  # A file that hangs or crashes stops no other agent.
                description, run_warnings = failed_description(error, len(envs)), []
            else:
                description, run_warnings = result
            spec.set_description(description)
            inspections[spec] = description.inspections
            for warning in run_warnings:
                messages.warn(*warning)
    return inspections


def _inspect_in_worker(
    spec_and_envs: tuple[Serialized[FileSpec], Serialized[list[Any]]], supervisor: Any
) -> tuple[AgentDescription, list[messages.RunWarning]]:
    spec, envs = spec_and_envs
    run_warnings: list[messages.RunWarning] = []
    with messages.redirect_warnings(run_warnings.append):
        return describe_in_worker(spec.content, envs.content), run_warnings
