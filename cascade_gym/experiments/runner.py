"""Carry experiments out: check everything, run what is missing, and keep each run as it ends."""

import contextlib
import dataclasses
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from _cascade_core import checks, messages
from cascade_gym.experiments.execution import cluster, workers
from cascade_gym.experiments.execution.in_process import ADVICE, InProcess
from cascade_gym.experiments.execution.task import Failure, Finished, Outcomes, Task
from cascade_gym.experiments.execution.workers import ask_workers
from cascade_gym.experiments.experiment import (
    AgentRow,
    Experiment,
    ExperimentState,
    missing_runs,
    record_of,
)
from cascade_gym.experiments.file_versions import FileVersions
from cascade_gym.experiments.results import Results
from cascade_gym.experiments.reuse import Reuse
from cascade_gym.experiments.specs.agent_loading import FileSpec
from cascade_gym.experiments.specs.agents import AgentSpec
from cascade_gym.experiments.specs.file_imports import forget_imports
from cascade_gym.experiments.specs.user_code import files_of
from cascade_gym.experiments.storage import Record, Store

LONGEST_TIMEOUT = 10**9


class AgentError(RuntimeError):
    """An agent raised, returned a bad list, timed out or killed its worker. The others finished.

    Args:
        message: Which agents failed, and why.
        results: What becomes the attribute `results`.

    Attributes:
        results: What the call would have returned, without the agents that failed. From `tune` it
            is `None`.
    """

    def __init__(self, message: str, results: Any = None) -> None:
        super().__init__(message)
        self.results = results


class Listener:
    """Hears how the work goes. The command line shows all of it, and Python only the warnings."""

    def note(self, text: str) -> None:
        """Take a line of information."""

    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)

    def progress(self, done: int, total: int) -> None:
        """Take the number of runs done, once before the first and then after each."""


class Runner:
    """Runs experiments of one kind, on the local cores or a cluster, into an optional store."""

    def __init__(
        self,
        kind: str,
        store: Store | None,
        jobs: int | None = None,
        scheduler: Any = None,
        listener: Listener | None = None,
        timeout: float | None = None,
    ) -> None:
        self.kind, self.store, self.listener = kind, store, listener or Listener()
        self.failures: list[str] = []
        self._topics_told: set[str] = set()
        self._scheduler = scheduler
        self._pool: workers.WorkerPool | None = None
        self._client: Any = None
        self._rows: list[AgentRow] = []
        self._in_process: InProcess | None = None
        self._versions = FileVersions()
        self._reuse: Reuse | None = None
        if store is not None:
            self._reuse = Reuse(store, self._versions, lambda text: self.listener.note(text))
        forget_imports()
        self._jobs = (
            None if jobs in (None, -1) else checks.whole_number("jobs", jobs, high=checks.MAX_JOBS)
        )
        self._timeout = (
            None if timeout is None else checks.number("timeout", timeout, 0.001, LONGEST_TIMEOUT)
        )

    def inspect(self, specs: Iterable[AgentSpec], experiments: Sequence[Experiment] = ()) -> None:
        """Have workers import the agents that come from files, and check them on these problems."""
        if not (from_files := [s for s in dict.fromkeys(specs) if isinstance(s, FileSpec)]):
            return
        with self.started():
            assert self._pool is not None
            envs = [experiment.budgeted() for experiment in experiments]
            n_files = len({files_of(spec.codes) for spec in from_files})
            jobs = workers.worker_count(self._jobs, n_files, lambda text: None)
            answers = ask_workers(from_files, envs, self._pool, jobs, self._timeout)
        for spec, inspections in answers.items():
            for experiment, found in zip(experiments, inspections, strict=True):
                experiment.inspections[spec] = found

    @contextlib.contextmanager
    def started(self) -> Iterator[None]:
        """Keep the workers, or the connection, for all calls of `run` inside."""
        if self._pool is not None:
            yield
            return
        try:
            with _pool_that_names_its_work() as self._pool, messages.redirect_warnings(self._tell):
                if self._scheduler is not None:
                    self._client = self._pool.enter_context(cluster.connected(self._scheduler))
                yield
        finally:
            self._pool = self._client = None

    def _tell(self, warning: messages.RunWarning) -> None:
        if warning.topic not in self._topics_told:
            self._topics_told.add(warning.topic)
            self.listener.warn(warning.text)

    def raise_failures(self, results: Any) -> None:
        if self.failures:
            raise AgentError("\n\n".join(self.failures), results)

    def run(
        self,
        experiments: Sequence[Experiment],
        outputs: Sequence[str] = (),
        plan: Record | None = None,
    ) -> list[Results]:
        """Return each experiment's results, without the agents that joined `failures`.

        `outputs` are the files that the caller will publish, checked before any run starts.
        A `plan` is stored with the experiments.
        """
        if self._in_process is not None and self._in_process.leaker:
            raise ValueError(f"{self._in_process.leaker} {ADVICE}, or use jobs=2.")
        with self.started():
            new = [s for one in experiments for s in one.specs if s not in one.inspections]
            self.inspect(new, experiments)
            states = [ExperimentState(experiment) for experiment in experiments]
            self._rows = [row for state in states for row in state.rows]
            self._in_process = None
            for problem in (experiment.problem for experiment in experiments):
                if problem.folder is not None:  # The runs must be of the env that was checked.
                    self._versions.conflict([problem.reads_at_import(str(Path.cwd()))])
            if self.store is not None and self._reuse is not None:
                self.store.refuse_foreign_files(outputs)
                self.store.create(self.kind)
                self._reuse.fill(states, self._replay)
                if plan is not None:
                    self.store.save_plan(plan)
            self._fill(self._rows)
        return [
            Results(
                state.manifest, [(row.agent, row.records) for row in state.rows if not row.failure]
            )
            for state in states
        ]

    def _fill(self, rows: list[AgentRow]) -> None:
        for row in rows:
            if row.failure:  # in its loading or its replay
                self._report_failure(row)
        rows = [row for row in rows if not row.failure]
        total = sum(row.state.experiment.runs for row in rows)
        done = sum(len(row.records) for row in rows)
        if done:
            self.listener.note(f"Reusing {done:,} of {total:,} runs from the folder.")
        if done == total:
            return
        self.listener.progress(done, total)
        queues = [(self._with_log(t, rows[t.row]) for t in tasks) for tasks in missing_runs(rows)]
        with contextlib.closing(self._outcomes(queues, total - done)) as outcomes:
            for task, outcome in outcomes:
                row = rows[task.row]
                was_going = not (row.failure or row.is_cut_short)
                if isinstance(outcome, Finished):
                    done += was_going
                    self._keep(row, task, outcome)
                elif not row.failure:
                    row.failure = outcome.message
                    if self.store is not None and task.log is not None:
                        row.failure += f"\nIts log is {task.log}"
                    self._report_failure(row)
                if was_going and (row.failure or row.is_cut_short):
                    done += len(row.missing()) - isinstance(outcome, Finished)
                self.listener.progress(done, total)

    def _keep(self, row: AgentRow, task: Task, outcome: Finished) -> None:
        """Store a run, unless it read another version of a file than the runs before it."""
        if (file := self._versions.conflict(outcome.reads.values())) is not None:
            row.is_cut_short = True
            text = (
                f"{file} changed while the command was running, so the runs that read the new "
                "version are left out. Repeat the command to run that version."
            )
            if row.records:
                messages.warn(f"{task.label} has fewer runs than you asked for: {text}")
            elif not row.failure:
                row.failure = f'The agent "{task.label}" has no runs: {text}'
                self._report_failure(row)
            return
        record = row.records[task.run] = record_of(task, outcome)
        if self.store is not None:
            self.store.save_run(row.state.experiment.name, row.agent["key"], record)
        for warning in outcome.run_warnings:
            self._tell(warning)

    def _with_log(self, task: Task, row: AgentRow) -> Task:
        if self.store is None or not row.spec.content.own_process:
            return task
        name = re.sub(r"[^\w.-]+", "_", task.label)[:40].lstrip(".")
        log = self.store.folder / "logs" / f"{name}-{row.agent['key'][:6]}-run{task.run}.log"
        return dataclasses.replace(task, log=log.absolute())

    def _report_failure(self, row: AgentRow) -> None:
        title = row.state.experiment.title or row.state.experiment.name
        is_general = title == self.kind or row.spec.content.failure
        if (
            message := ("" if is_general else f"On {title}: ") + str(row.failure)
        ) not in self.failures:
            self.failures.append(message)

    def _replay(self, tasks: list[Task]) -> list[Finished | Failure]:
        queues: dict[tuple[str, ...], list[Task]] = {}
        for task in tasks:
            queues.setdefault(task.files, []).append(task)
        with contextlib.closing(self._outcomes(queues.values(), len(tasks))) as outcomes:
            found = {task.row: outcome for task, outcome in outcomes}
        for outcome in found.values():
            for warning in () if isinstance(outcome, Failure) else outcome.run_warnings:
                self._tell(warning)
        return [found[task.row] for task in tasks]

    def _outcomes(self, queues: Iterable[Iterable[Task]], most_workers: int) -> Outcomes:
        timed = [(dataclasses.replace(t, timeout=self._timeout) for t in tasks) for tasks in queues]
        if self._client is not None:
            return cluster.on_cluster(itertools.chain(*timed), self._client, self.listener.note)
        count = sum(row.state.experiment.runs for row in self._rows)
        jobs = workers.worker_count(self._jobs, count, messages.warn)
        apart = any(
            row.spec.content.isolated or row.state.experiment.problem.maker.code.from_a_file
            for row in self._rows
        )
        if jobs == 1 and not apart and self._timeout is None:
            return self._in_this_process(itertools.chain(*timed))
        assert self._pool is not None
        return self._pool.outcomes(timed, min(jobs, most_workers))

    def _in_this_process(self, tasks: Iterator[Task]) -> Outcomes:
        assert self._pool is not None
        if self._in_process is None:
            agents = [row.spec for row in self._rows if row.spec.content.has_users_code]
            envs = {
                row.state.problem for row in self._rows if not row.state.problem.content.built_in
            }
            self._in_process = InProcess([*agents, *envs], self._pool)
        return self._in_process.outcomes(tasks)


@contextlib.contextmanager
def _pool_that_names_its_work() -> Iterator[workers.WorkerPool]:
    """Have Ctrl-C say whose code was running."""
    with workers.WorkerPool() as pool:
        try:
            yield pool
        except KeyboardInterrupt as interrupt:
            if pool.cut_short:
                interrupt.args = (f"Still running: {'; '.join(pool.cut_short)}.",)
            raise


def new_runner(
    kind: str, out: Any, jobs: int | None, scheduler: Any, timeout: float | None
) -> Runner:
    return Runner(kind, None if out is None else Store(out), jobs, scheduler, timeout=timeout)
