"""The `Runner`, which checks experiments, does their missing runs, and saves each run.

A "spec" describes one agent, a "row" is one agent in one experiment, and a "task" is one of a row's
runs. A row's `spec` is wrapped for sending to workers: `row.spec.content` is the spec itself.
"""

import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from _cascade_core import checks, messages
from _cascade_core.spaces import attribute
from cascade_gym.envs import DriftingCascadeBanditEnv
from cascade_gym.experiments.execution import cluster, worker_pool
from cascade_gym.experiments.execution.in_process import LEAKED_STATE_ADVICE, InProcessExecutor
from cascade_gym.experiments.execution.task import (
    FINISHED,
    STOPPED,
    Failure,
    Finished,
    Outcomes,
    Task,
)
from cascade_gym.experiments.execution.worker_pool import inspect_in_workers
from cascade_gym.experiments.experiment import AgentRow, Experiment, ExperimentState, task_queues
from cascade_gym.experiments.file_versions import FileVersions
from cascade_gym.experiments.results import Results
from cascade_gym.experiments.reuse import Reuse
from cascade_gym.experiments.specs.agent_loading import FileSpec
from cascade_gym.experiments.specs.agents import AgentSpec
from cascade_gym.experiments.specs.file_imports import forget_imports
from cascade_gym.experiments.specs.problem import Problem
from cascade_gym.experiments.specs.user_code import files_of
from cascade_gym.experiments.storage import Record, Store, intact_model, safe_file_name

# The range of `timeout`, in seconds.
MIN_TIMEOUT = 0.001
MAX_TIMEOUT = 10**9


class AgentError(RuntimeError):
    """Raised when an agent or a measure fails, after all the other runs have finished.

    An agent fails if it raises an error, returns an invalid list, times out or kills its worker. A
    measure fails if it raises an error or returns no finite number. Its run is kept, without it.

    Args:
        message: Which agents failed, and why.
        results: The value of the attribute `results`.

    Attributes:
        results: What the call would have returned, without the agents that failed. It is `None` if
            `tune` raised the error.
    """

    def __init__(self, message: str, results: Any = None) -> None:
        super().__init__(message)
        self.results = results


class Listener:
    """Receives a runner's messages, and shows only the warnings. The CLI's `Screen` shows all."""

    def note(self, text: str) -> None:
        """Receive an informational message."""

    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)

    def progress(self, done: int, total: int) -> None:
        """Receive the number of runs done. Called before the first run, and after each one."""


class Runner:
    """Runs experiments on the local cores or on a Dask cluster.

    Attributes:
        kind: The command that the experiments belong to, such as "compare" or "sweep".
        store: The folder in which runs are saved and from which they are reused, if any.
        listener: Receives the notes, the warnings and the progress.
        failures: An error message for each agent that has failed.
    """

    def __init__(
        self,
        kind: str,
        store: Store | None,
        jobs: int | None = None,
        scheduler: Any = None,
        listener: Listener | None = None,
        timeout: float | None = None,
    ) -> None:
        self.kind = kind
        self.store = store
        self.listener = listener or Listener()
        self.failures: list[str] = []
        self._warned_topics: set[str] = set()
        self._scheduler = scheduler
        self._pool: worker_pool.WorkerPool | None = None
        self._dask_client: Any = None
        self._rows: list[AgentRow] = []
        self._in_process: InProcessExecutor | None = None
        self._file_versions = FileVersions()
        self._reuse: Reuse | None = None
        if store is not None:
            # The lambda looks the listener up on each call, because `tune` replaces it.
            self._reuse = Reuse(store, self._file_versions, lambda text: self.listener.note(text))
        forget_imports()  # The user's files may have changed since an earlier command.
        self._jobs: int | None = None
        if jobs not in (None, -1):  # Both mean one worker for each core, as in joblib.
            self._jobs = checks.whole_number("jobs", jobs, high=checks.MAX_JOBS)
        self._timeout: float | None = None
        if timeout is not None:
            self._timeout = checks.number("timeout", timeout, MIN_TIMEOUT, MAX_TIMEOUT)

    def note_datasets(self, problems: Iterable[Problem]) -> None:
        for description in dict.fromkeys(problem.description for problem in problems):
            if description:
                self.listener.note(f"Read {description}.")

    def note_missing_drift(self, experiments: Sequence[Experiment]) -> None:
        """Tell the listener, once, if runs on a drifting env end before its first change."""
        for experiment in experiments:
            if experiment.problem.factory.is_a(DriftingCascadeBanditEnv):
                period = attribute(experiment.example(), "period")
                horizon = experiment.problem.horizon
                if horizon <= period:
                    self.listener.note(
                        f"Nothing drifts in a run of {horizon:,} rounds, since the first change "
                        f"comes after {period:,}. Set a shorter period or a longer horizon."
                    )
                    return

    def inspect(self, specs: Iterable[AgentSpec], experiments: Sequence[Experiment] = ()) -> None:
        """Import the agents from the user's files in workers, and check them on each problem."""
        file_specs = [spec for spec in dict.fromkeys(specs) if isinstance(spec, FileSpec)]
        if not file_specs:
            return
        with self.started():
            assert self._pool is not None
            envs = [experiment.budgeted_env() for experiment in experiments]
            source_files = {files_of(spec.codes) for spec in file_specs}
            jobs = worker_pool.worker_count(self._jobs, len(source_files), warn=lambda text: None)
            answers = inspect_in_workers(file_specs, envs, self._pool, jobs, self._timeout)
        for spec, inspections in answers.items():
            for experiment, inspection in zip(experiments, inspections, strict=True):
                experiment.inspections[spec] = inspection

    @contextlib.contextmanager
    def started(self) -> Iterator[None]:
        """Keep the workers or the cluster connection open for the whole `with` block."""
        if self._pool is not None:  # An outer block has already started them.
            yield
            return
        try:
            with _worker_pool() as pool, messages.redirect_warnings(self._warn_once):
                self._pool = pool
                if self._scheduler is not None:
                    self._dask_client = pool.enter_context(cluster.connected(self._scheduler))
                yield
        finally:
            self._pool = self._dask_client = None

    def _warn_once(self, warning: messages.RunWarning) -> None:
        if warning.topic not in self._warned_topics:
            self._warned_topics.add(warning.topic)
            self.listener.warn(warning.text)

    def raise_failures(self, results: Any) -> None:
        """Raise an `AgentError` that carries `results`, if any agent has failed."""
        if self.failures:
            raise AgentError("\n\n".join(self.failures), results)

    def run(
        self,
        experiments: Sequence[Experiment],
        outputs: Sequence[str] = (),
        plan: Record | None = None,
    ) -> list[Results]:
        """Run the experiments, and return the results of each.

        An agent that fails is left out of the results, and its error is added to `failures`.

        Args:
            experiments: The experiments to run.
            outputs: The files that the caller will write to the folder afterwards. If that would
                overwrite a file of the user's, the error comes before any run starts.
            plan: For a sweep, the `Grid.plan` to save in the folder.
        """
        # If a run in the previous call left state behind in the user's code, that code is no longer
        # as it started. `tune` calls this method for each batch of trials, and must then stop.
        if self._in_process is not None and self._in_process.leak_source:
            raise ValueError(
                f"{self._in_process.leak_source} {LEAKED_STATE_ADVICE}, or use jobs=2."
            )
        with self.started():
            uninspected = [
                spec
                for experiment in experiments
                for spec in experiment.specs
                if spec not in experiment.inspections
            ]
            self.inspect(uninspected, experiments)
            states = [ExperimentState(experiment) for experiment in experiments]
            self._rows = [row for state in states for row in state.rows]
            self._in_process = None
            for experiment in experiments:
                env_is_from_a_file = experiment.problem.folder is not None
                if env_is_from_a_file:
                    # The runs must use the same version of the env's files as the checks did.
                    self._file_versions.add([experiment.problem.reads_at_import(str(Path.cwd()))])
            if self.store is not None and self._reuse is not None:
                self.store.check_can_write(outputs)
                self.store.create(self.kind)
                self._reuse.load(states, self._run_in_order)
                if plan is not None:
                    self.store.save_plan(plan)
            self._run_missing(self._rows)
        results = []
        for state in states:
            succeeded = [(row.agent, row.records) for row in state.rows if not row.failure]
            results.append(Results(state.manifest, succeeded, state.experiment.problem, self.store))
        return results

    def _run_missing(self, rows: list[AgentRow]) -> None:
        for row in rows:
            if row.failure:  # The agent could not be loaded, or failed in a replay.
                self._report_failure(row)
        rows = [row for row in rows if not row.failure]
        total = sum(row.state.experiment.runs for row in rows)
        done = sum(len(row.records) for row in rows)
        if done:
            self.listener.note(f"Reusing {done:,} of {total:,} runs from the folder.")
        if done == total:
            return
        self.listener.progress(done, total)
        queues = [
            (self._with_log_file(task, rows[task.row]) for task in queue)
            for queue in task_queues(rows)
        ]
        with contextlib.closing(self._outcomes(queues, total - done)) as outcomes:
            for task, outcome in outcomes:
                row = rows[task.row]
                was_active = row.is_active
                if isinstance(outcome, Finished):
                    self._record_run(row, task, outcome)
                elif not row.failure:
                    row.failure = outcome.message
                    if self.store is not None and task.log is not None:
                        row.failure += f"\nIts log is {task.log}"
                    self._report_failure(row)
                if row.is_active:
                    done += 1
                elif was_active:  # The agent has just stopped, so count its other runs as done.
                    done += len(row.missing_runs())
                self.listener.progress(done, total)

    def _record_run(self, row: AgentRow, task: Task, outcome: Finished) -> None:
        """Record and save a run, unless a file that it read has changed since the earlier runs."""
        file = self._file_versions.add(outcome.reads.values())
        if file is not None:
            row.stopped_early = True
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
        record = row.run_record(task, outcome)
        row.records[task.run] = record
        if self.store is not None:
            if outcome.model and not intact_model(self.store.folder, record.get("model")):
                record["model"] = self.store.save_model(task.label, task.run, outcome.model)
            self.store.save_run(row.state.experiment.name, row.agent["key"], record)
        if task.save_model and task.spec.content.own_process and outcome.script_end != FINISHED:
            _warn_of_unfinished_script(task, outcome)
        for warning in outcome.run_warnings:
            self._warn_once(warning)
        for name, cause in outcome.measure_errors.items():
            reported = row.agent.setdefault("measure_failures", {})
            if name not in reported:  # Report only each agent's first failure.
                where = f'for "{task.label}" in run {task.run}'
                reported[name] = f'The measure "{name}" failed {where}: {cause}'
                self._add_failure(row, reported[name])

    def _with_log_file(self, task: Task, row: AgentRow) -> Task:
        """Give a script's task a file in the results folder for what the script prints."""
        is_script = row.spec.content.own_process
        if self.store is None or not is_script:
            return task
        safe_label = safe_file_name(task.label)
        log = self.store.folder / "logs" / f"{safe_label}-{row.agent['key'][:6]}-run{task.run}.log"
        return dataclasses.replace(task, log=log.absolute())

    def _report_failure(self, row: AgentRow) -> None:
        row.agent["failure"] = str(row.failure)
        self._add_failure(row, str(row.failure))

    def _add_failure(self, row: AgentRow, message: str) -> None:
        """Record the failure of an agent, or of a measure on it, for the caller and the report."""
        if self.store is not None:
            self.store.save_failures(row.state.experiment.name, row.agent)
        title = row.state.experiment.title or row.state.experiment.name
        is_only_problem = title == self.kind  # A command's only experiment is named after it.
        fails_on_every_problem = bool(row.spec.content.failure)
        if not (is_only_problem or fails_on_every_problem):
            message = f"On {title}: {message}"
        if message not in self.failures:
            self.failures.append(message)

    def _run_in_order(self, tasks: list[Task]) -> list[Finished | Failure]:
        """Run tasks that each have a different `row`, and return the outcomes in the same order."""
        queues: dict[tuple[str, ...], list[Task]] = {}
        for task in tasks:
            queues.setdefault(task.files, []).append(task)
        with contextlib.closing(self._outcomes(queues.values(), len(tasks))) as outcomes:
            outcome_by_row = {task.row: outcome for task, outcome in outcomes}
        for outcome in outcome_by_row.values():
            if not isinstance(outcome, Failure):
                for warning in outcome.run_warnings:
                    self._warn_once(warning)
        return [outcome_by_row[task.row] for task in tasks]

    def _outcomes(self, queues: Iterable[Iterable[Task]], max_workers: int) -> Outcomes:
        """Run tasks on the cluster, in this process or in workers. Yield each with its outcome."""
        timed_queues = [
            (dataclasses.replace(task, timeout=self._timeout) for task in queue) for queue in queues
        ]
        if self._dask_client is not None:
            tasks = itertools.chain(*timed_queues)
            return cluster.run_on_cluster(tasks, self._dask_client, self.listener.note)
        n_runs = sum(row.state.experiment.runs for row in self._rows)
        jobs = worker_pool.worker_count(self._jobs, n_runs, messages.warn)
        needs_isolation = any(
            row.spec.content.isolated
            or row.state.experiment.problem.factory.code.from_a_file
            or any(measure.code.from_a_file for measure in row.state.experiment.measures)
            for row in self._rows
        )
        # Only a worker process can be stopped at a timeout, or crash without ending the command.
        if jobs == 1 and not needs_isolation and self._timeout is None:
            return self._in_this_process(itertools.chain(*timed_queues))
        assert self._pool is not None
        return self._pool.outcomes(timed_queues, min(jobs, max_workers))

    def _in_this_process(self, tasks: Iterator[Task]) -> Outcomes:
        assert self._pool is not None
        if self._in_process is None:
            # The executor watches the user's agents and envs for state that outlives a run.
            agents = [row.spec for row in self._rows if row.spec.content.has_users_code]
            envs = {
                row.state.problem for row in self._rows if not row.state.problem.content.built_in
            }
            self._in_process = InProcessExecutor([*agents, *envs], self._pool)
        return self._in_process.outcomes(tasks)


def _warn_of_unfinished_script(task: Task, outcome: Finished) -> None:
    if outcome.script_end == STOPPED:
        event = "was stopped after twice {steps} steps"
    else:
        event = "failed or timed out after the horizon"
    messages.warn(
        f"{task.label} {event} in run {task.run}. Its regret counts, but check that it had saved "
        f"its model by then. Its log is {task.log}",
        topic=f"{task.label} {event}",
    )


@contextlib.contextmanager
def _worker_pool() -> Iterator[worker_pool.WorkerPool]:
    """Open a worker pool. On Ctrl-C, report which agents were running."""
    with worker_pool.WorkerPool() as pool:
        try:
            yield pool
        except KeyboardInterrupt as interrupt:
            if pool.interrupted_jobs:
                interrupt.args = (f"Still running: {'; '.join(pool.interrupted_jobs)}.",)
            raise


def new_runner(
    kind: str, out: Any, jobs: int | None, scheduler: Any, timeout: float | None
) -> Runner:
    """Make a runner from the arguments of `compare`, `sweep`, `tune` or `benchmark`."""
    store = None if out is None else Store(out)
    return Runner(kind, store, jobs, scheduler, timeout=timeout)
