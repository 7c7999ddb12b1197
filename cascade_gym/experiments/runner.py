"""Carry experiments out: check everything, run what is missing, and keep each run as it ends."""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from _cascade_core import checks, limits
from cascade_gym.envs import ClickEnv
from cascade_gym.experiments.keeping.store import Record, Store
from cascade_gym.experiments.naming.entrant import Entrant
from cascade_gym.experiments.naming.fingerprints import digest
from cascade_gym.experiments.naming.problems import Problem
from cascade_gym.experiments.naming.seeds import seeds_of
from cascade_gym.experiments.playing import cluster, processes
from cascade_gym.experiments.playing.accounts import logged_steps
from cascade_gym.experiments.playing.one_run import Failure, Outcomes, Parcel, Task
from cascade_gym.experiments.results import Results


class AgentError(RuntimeError):
    """An agent raised, returned a bad list or killed its worker. The others ran to the end.

    Attributes:
        results: The results of the agents that didn't fail.
    """

    def __init__(self, message: str, results: Results | None = None) -> None:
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


@dataclass
class Experiment:
    name: str  # its folder in the store
    problem: Problem
    entrants: list[Entrant]
    runs: int
    seed: int

    def __post_init__(self) -> None:
        self.runs = checks.whole_number("runs", self.runs, high=limits.MAX_RUNS)
        self.seed = checks.whole_number("seed", self.seed, low=0)

    @functools.cached_property
    def example(self) -> ClickEnv:
        """The first run's env."""
        return self.problem.make(seeds_of(self.seed, 0).problem)

    def checked_manifest(self) -> Record:
        problem = self.problem.identity(self.example) | {"seed": self.seed}
        agents = []
        for entrant in self.entrants:
            entrant.check(self.example)
            agent = {"label": entrant.label, "identity": entrant.identity()}
            key = digest([problem, agent])[:16]
            agents.append(
                agent | {"key": key, "typed": entrant.typed, "current": True, "runs": self.runs}
            )
        about: Record = {"arguments": self.problem.typed}
        if (likes := self.problem.likes) is not None:
            best = self.example.optimal_ranking
            about["ratings"] = likes.description
            about["best_list"] = [[likes.item_ids[item], likes.item_titles[item]] for item in best]
        steps = logged_steps(self.problem.horizon).tolist()
        return {"problem": problem, "about": about, "steps": steps, "agents": agents}


@dataclass
class _Row:
    """One agent in one experiment."""

    experiment: Experiment
    entrant: Entrant
    agent: Record
    manifest: Record
    records: dict[int, Record] = field(default_factory=dict)
    failed: bool = False

    def missing(self) -> list[int]:
        return [run for run in range(self.experiment.runs) if run not in self.records]


class Runner:
    """Runs experiments of one kind, on the local cores or a cluster, into an optional store."""

    def __init__(
        self,
        kind: str,
        store: Store | None,
        jobs: int | None = None,
        scheduler: Any = None,
        listener: Listener | None = None,
    ) -> None:
        self.kind, self.store, self.listener = kind, store, listener or Listener()
        self.failures: list[str] = []
        self._scheduler = scheduler
        self._jobs = (
            None if jobs in (None, -1) else checks.whole_number("jobs", jobs, high=limits.MAX_JOBS)
        )

    def run(self, experiments: Sequence[Experiment], outputs: Sequence[str] = ()) -> list[Results]:
        """Return each experiment's results, without the agents that joined `failures`.

        `outputs` are the files that the caller will publish, checked before any run starts.
        """
        manifests = [experiment.checked_manifest() for experiment in experiments]
        with contextlib.ExitStack() as stack:
            client = None
            if self._scheduler is not None:
                client = stack.enter_context(cluster.connected(self._scheduler))
            if self.store is not None:
                self.store.refuse_foreign_files(outputs)
                self.store.create(self.kind)
                for experiment, manifest in zip(experiments, manifests, strict=True):
                    self.store.refuse_other_problem(experiment.name, manifest["problem"])
            tables = [self._rows(*pair) for pair in zip(experiments, manifests, strict=True)]
            self._fill([row for rows in tables for row in rows], client)
        return [
            Results(rows[0].manifest, [(row.agent, row.records) for row in rows if not row.failed])
            for rows in tables
        ]

    def _rows(self, experiment: Experiment, manifest: Record) -> list[_Row]:
        pairs = zip(experiment.entrants, manifest["agents"], strict=True)
        rows = [_Row(experiment, entrant, agent, manifest) for entrant, agent in pairs]
        if self.store is None:
            return rows
        stored = self.store.register(experiment.name, manifest)
        for row in rows:
            row.manifest = manifest | {"steps": stored["steps"]}
            found = self.store.runs(
                experiment.name,
                row.agent["key"],
                lambda path: self.listener.warn(f"The stored run {path} is damaged: redoing it."),
            )
            row.records = {run: record for run, record in found.items() if run < experiment.runs}
            versions = sum(agent["label"] == row.entrant.label for agent in stored["agents"])
            if versions > 1 and not found:
                self.listener.note(
                    f"{row.entrant.label} has changed since its runs were stored, so it runs "
                    "again. The earlier runs are kept."
                )
        return rows

    def _fill(self, rows: list[_Row], client: Any) -> None:
        total = sum(row.experiment.runs for row in rows)
        done = sum(len(row.records) for row in rows)
        if done:
            self.listener.note(f"Reusing {done:,} of {total:,} runs from the folder.")
        if done == total:
            return
        self.listener.progress(done, total)
        with contextlib.closing(self._outcomes(rows, total - done, client)) as outcomes:
            for task, outcome in outcomes:
                row = rows[task.row]
                if not isinstance(outcome, Failure):
                    seeds = seeds_of(task.seed, task.run)._asdict()
                    record = {"run": task.run, "seeds": seeds, **outcome._asdict()}
                    if self.store is not None:
                        self.store.save_run(row.experiment.name, row.agent["key"], record)
                    row.records[task.run] = record
                    done += not row.failed
                elif not row.failed:
                    row.failed = True
                    done += len(row.missing())
                    where = "" if self.kind == "compare" else f"On {row.experiment.name}: "
                    self.failures.append(where + outcome.message)
                self.listener.progress(done, total)

    def _outcomes(self, rows: list[_Row], count: int, client: Any) -> Outcomes:
        if client is not None:
            return cluster.on_cluster(_tasks(rows), client, self.listener.note)
        jobs = processes.worker_count(self._jobs, count, self.listener.warn)
        if jobs == 1 and not any(row.entrant.isolated for row in rows):
            return processes.in_this_process(_tasks(rows))
        return processes.in_workers(_tasks(rows), jobs)


def _tasks(rows: list[_Row]) -> Iterator[Task]:
    """Yield the missing runs. An agent that has failed gets no more."""
    problems = {id(row.experiment): Parcel(row.experiment.problem) for row in rows}
    entrants = [Parcel(row.entrant) for row in rows]
    steps = [np.array(row.manifest["steps"], dtype=np.int64) for row in rows]
    # Each agent's first run goes first, so that a faulty one shows early.
    order = [(number, run) for number, row in enumerate(rows) for run in row.missing()]
    for number, run in sorted(order, key=lambda pair: pair[1]):
        row = rows[number]
        if not row.failed:
            problem, seed = problems[id(row.experiment)], row.experiment.seed
            yield Task(
                number, row.entrant.label, run, seed, steps[number], problem, entrants[number]
            )
