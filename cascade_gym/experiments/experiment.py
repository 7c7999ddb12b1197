"""Agents on one problem: what is asked for, and the runs that each agent has so far."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core import checks, messages
from _cascade_core.spaces import attribute
from cascade_gym.envs import DriftingCascadeBanditEnv
from cascade_gym.envs.cascade import WeightedItemsEnv
from cascade_gym.experiments.execution.budget import BudgetedEnv
from cascade_gym.experiments.execution.metrics import logged_steps
from cascade_gym.experiments.execution.serialization import Serialized
from cascade_gym.experiments.execution.task import Finished, Task
from cascade_gym.experiments.specs.agent_loading import FileSpec
from cascade_gym.experiments.specs.agents import AgentSpec, Broken, BrokenSpec, Inspection
from cascade_gym.experiments.specs.fingerprints import Describe, describe, digest
from cascade_gym.experiments.specs.problem import Problem
from cascade_gym.experiments.specs.seeds import Seeds, seeds_of
from cascade_gym.experiments.specs.user_code import files_of
from cascade_gym.experiments.storage import Record


@dataclass
class Experiment:
    name: str  # its folder in the store
    problem: Problem
    specs: list[AgentSpec]
    runs: int
    seed: int
    tuning: bool = False  # whether it has the seeds that are kept for tuning
    title: str | None = None  # in messages, where the name won't do

    def __post_init__(self) -> None:
        self.runs = checks.whole_number("runs", self.runs, high=checks.MAX_RUNS)
        self.seed = checks.whole_number("seed", self.seed, low=0)
        self._identity: Record | None = None
        self._own_code: Record | None = None
        # What workers have found out about the agents from files.
        self.inspections: dict[AgentSpec, Inspection] = {}

    def seeds(self, run: int) -> Seeds:
        return seeds_of(self.seed, run, self.tuning)

    def example(self) -> gym.Env[Any, Any]:
        """Make the first run's env."""
        return self.problem.example(self.seeds(0).problem)

    def budgeted(self) -> BudgetedEnv:
        """Make an env with all that an agent may know of the problem."""
        return BudgetedEnv(self.example(), self.problem.horizon)

    def refusals(self, specs: Sequence[AgentSpec]) -> dict[str, ValueError]:
        """Say why each of these that can't play this problem can't."""
        budgeted = self.budgeted()
        found = {spec.label: self._inspection(spec, budgeted).refusal for spec in specs}
        return {label: refusal for label, refusal in found.items() if refusal is not None}

    def _inspection(self, spec: AgentSpec, env: BudgetedEnv) -> Inspection:
        return self.inspections[spec] if isinstance(spec, FileSpec) else spec.inspect(env)

    def earlier_identities(self, spec: AgentSpec) -> list[Record]:
        if isinstance(spec, FileSpec):
            return self.inspections[spec].earlier_identities or []
        return spec.earlier_identities(self.budgeted())

    def identity(self, example: gym.Env[Any, Any], describe: Describe) -> Record:
        problem = self.problem.identity(example, describe) | {"seed": self.seed}
        return problem | ({"tuning": True} if self.tuning else {})

    def checked_manifest(self) -> Record:
        example = self.example()
        # Once, since `tune` comes back to it after runs that may have filled a cache of the user's.
        problem = self._identity = self._identity or self.identity(example, describe)
        agents, budgeted = [], BudgetedEnv(example, self.problem.horizon)
        inspections = [self._inspection(spec, budgeted) for spec in self.specs]
        for at, (spec, found) in enumerate(zip(self.specs, inspections, strict=True)):
            if found.refusal is not None and not spec.fails_alone:
                raise found.refusal
            if found.refusal is not None:
                self.specs[at] = BrokenSpec(spec.label, spec.typed, Broken(str(found.refusal)), {})
                inspections[at] = self.specs[at].inspect(budgeted)
        if any(found.breaks_own_ties for found in inspections) and self._has_best_first(example):
            messages.warn(
                "Your weights have the best items first, and they are not shuffled. An agent that "
                "gives ties to the lower number, as top_k does, then starts on the best list "
                "without learning it. List the weights in another order."
            )
        for spec, found in zip(self.specs, inspections, strict=True):
            for caveat in spec.caveats(self.problem):
                messages.warn(caveat)
            agent = {"label": spec.label, "identity": found.identity}
            key = digest([problem, agent])[:16]
            agents.append(
                agent | {"key": key, "typed": spec.typed, "current": True, "runs": self.runs}
            )
        about: Record = {"arguments": self.problem.typed, "env": self.problem.maker.typed}
        about |= self.problem.dataset.about(example)
        steps = logged_steps(self.problem.horizon).tolist()
        manifest = {"problem": problem, "about": about, "steps": steps, "agents": agents}
        if files_of(self.problem.codes):
            self._own_code = manifest["code"] = self._own_code or self.problem.own_code(example)
        return manifest

    def _has_best_first(self, example: gym.Env[Any, Any]) -> bool:
        if self.problem.arguments.get("weights") is None:
            return False
        if not isinstance(env := getattr(example, "unwrapped", None), WeightedItemsEnv):
            return False
        first, rest = np.split(env.weights, [env.n_slots])
        return bool(rest.size and first.min() >= rest.max() and first.max() > rest.min())


def drift_notes(experiments: Sequence[Experiment]) -> list[str]:
    """Point out the first of these whose runs end before its users change their tastes."""
    for experiment in experiments:
        if experiment.problem.maker.is_a(DriftingCascadeBanditEnv):
            period, horizon = attribute(experiment.example(), "period"), experiment.problem.horizon
            if horizon <= period:
                return [
                    f"Nothing drifts in a run of {horizon:,} rounds, since the first change comes "
                    f"after {period:,}. Set a shorter period or a longer horizon."
                ]
    return []


class ExperimentState:
    """An experiment while it is carried out, with a row for each agent."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.manifest = experiment, experiment.checked_manifest()
        self.problem = Serialized(experiment.problem)
        pairs = zip(experiment.specs, self.manifest["agents"], strict=True)
        self.rows = [
            AgentRow(self, Serialized(spec), agent, failure=spec.failure) for spec, agent in pairs
        ]


@dataclass(eq=False)
class AgentRow:
    state: ExperimentState
    spec: Serialized[AgentSpec]
    agent: Record  # its entry in the manifest
    records: dict[int, Record] = field(default_factory=dict)
    failure: str | None = None
    # All its runs in the folder, which may be more than are asked for.
    stored: dict[int, Record] = field(default_factory=dict)
    is_cut_short: bool = False  # because a file has changed during the command

    @property
    def files(self) -> tuple[str, ...]:
        return files_of([*self.state.problem.content.codes, *self.spec.content.codes])

    def missing(self) -> list[int]:
        return [run for run in range(self.state.experiment.runs) if run not in self.records]

    def task(self, number: int, run: int, rounds: float = np.inf) -> Task:
        """Return a run, or its start: the logged steps up to `rounds`, and at least one."""
        steps = np.array(self.state.manifest["steps"], dtype=np.int64)
        steps = steps[steps <= max(rounds, steps[0])]
        seeds, label = self.state.experiment.seeds(run), self.agent["label"]
        return Task(number, label, run, seeds, steps, self.state.problem, self.spec)


def record_of(task: Task, outcome: Finished) -> Record:
    figures = {name: value for name, value in outcome._asdict().items() if name != "run_warnings"}
    return {"run": task.run, "seeds": task.seeds._asdict(), **figures}


def missing_runs(rows: list[AgentRow]) -> list[Iterator[Task]]:
    """Return them as tasks numbered by their row, in one queue for each set of the user's files."""

    def tasks(numbers: list[int]) -> Iterator[Task]:
        # Each agent's first run goes first, so that a faulty one shows early and gets no more.
        order = [(number, run) for number in numbers for run in rows[number].missing()]
        for number, run in sorted(order, key=lambda pair: pair[1]):
            if rows[number].failure is None and not rows[number].is_cut_short:
                yield rows[number].task(number, run)

    by_files: dict[tuple[str, ...], list[int]] = {}
    for number, row in enumerate(rows):
        by_files.setdefault(row.files, []).append(number)
    return [tasks(numbers) for numbers in by_files.values()]
