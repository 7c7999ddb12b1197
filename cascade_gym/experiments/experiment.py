"""An experiment, which is a set of agents on one problem, and its state while it runs.

`Experiment` says what to run. `ExperimentState` holds an `AgentRow` for each agent, which collects
that agent's runs. An "identity" is plain data that describes everything that determines the
results of a problem or an agent, including fingerprints (hashes) of the user's code. A "manifest"
is the JSON record of an experiment that is saved in the results folder.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core import checks, messages
from cascade_gym.envs.cascade import WeightedItemsEnv
from cascade_gym.experiments.execution.budget import BudgetedEnv
from cascade_gym.experiments.execution.metrics import logged_steps
from cascade_gym.experiments.execution.serialization import Serialized
from cascade_gym.experiments.execution.task import Finished, Task
from cascade_gym.experiments.specs.agent_loading import FileSpec
from cascade_gym.experiments.specs.agents import AgentSpec, Broken, BrokenSpec, Inspection
from cascade_gym.experiments.specs.fingerprints import Describe, describe, digest
from cascade_gym.experiments.specs.measures import Measure, reader_name, without_old_values
from cascade_gym.experiments.specs.problem import Problem
from cascade_gym.experiments.specs.seeds import Seeds, seeds_of
from cascade_gym.experiments.specs.user_code import files_of
from cascade_gym.experiments.storage import KEY_LENGTH, Record


@dataclass
class Experiment:
    """A number of runs of each of several agents, on one problem."""

    name: str  # the name of its subfolder in the results folder
    problem: Problem
    specs: list[AgentSpec]
    runs: int
    seed: int
    tuning: bool = False  # whether to use the separate seeds that are reserved for tuning
    title: str | None = None  # replaces `name` in messages
    measures: Sequence[Measure] = ()
    is_contest: bool = False  # whether to refuse agents that may know the problem
    save_models: bool = False

    def __post_init__(self) -> None:
        self.runs = checks.whole_number("runs", self.runs, high=checks.MAX_RUNS)
        self.seed = checks.whole_number("seed", self.seed, low=0)
        self._identity: Record | None = None
        self._env_fingerprint: Record | None = None
        # An agent in a user's file (a `FileSpec`) is imported only in worker processes. So it is
        # checked against the problem there, and `Runner.inspect` saves the result here.
        self.inspections: dict[AgentSpec, Inspection] = {}

    def seeds(self, run: int) -> Seeds:
        return seeds_of(self.seed, run, self.tuning)

    def example(self) -> gym.Env[Any, Any]:
        """Make an example env, the same as that of the first run."""
        return self.problem.example(self.seeds(0).problem)

    def budgeted_env(self) -> BudgetedEnv:
        """Make an example env as agents get it: cut off at the horizon, its parameters hidden."""
        return BudgetedEnv(self.example(), self.problem.horizon)

    def incompatible(self, specs: Sequence[AgentSpec]) -> dict[str, ValueError]:
        """Return the error of each agent that can't run on this problem, by label."""
        env = self.budgeted_env()
        errors = {spec.label: self._inspection(spec, env).refusal for spec in specs}
        return {label: error for label, error in errors.items() if error is not None}

    def keeps_model(self, spec: AgentSpec) -> bool:
        """Return whether this agent's runs should save the models that they train."""
        described = self.inspections[spec] if isinstance(spec, FileSpec) else spec
        return self.save_models and described.trains_model

    def _inspection(self, spec: AgentSpec, env: BudgetedEnv) -> Inspection:
        """Check an agent against the env, and then against the experiment's other settings."""
        inspection = self.inspections[spec] if isinstance(spec, FileSpec) else spec.inspect(env)
        options = self.problem.options
        if inspection.needs_immediate_feedback and options.update_every > 1:
            return Inspection(options.batch_refusal(spec.label))
        if not inspection.knows_problem:
            return inspection
        if self.is_contest or spec.fails_alone:
            reason = "which reveals the problem, so it can't enter a benchmark or a * pattern"
        elif not self.problem.follows_instance_seed:
            reason = (
                "but that doesn't fix a run's problem here: the env doesn't name instance_seed, "
                "or has resample=True, or has another query in each run"
            )
        else:
            return inspection
        return Inspection(ValueError(f"{spec.label} names instance_seed, {reason}."))

    def identity(self, example: gym.Env[Any, Any], describe: Describe) -> Record:
        """Return the problem's identity, with the seed. `describe` turns a value into JSON data."""
        identity = self.problem.identity(example, describe) | {"seed": self.seed}
        if self.tuning:
            identity["tuning"] = True
        return identity

    def checked_manifest(self) -> Record:
        """Check that the agents fit the problem, and return the experiment's manifest."""
        example = self.example()
        # The env's fingerprints are computed only on the first call. `tune` calls this method for
        # each batch of trials, and a run that fills a cache in the user's code would change them.
        if self._identity is None:
            self._identity = self.identity(example, describe)
        inspections = self._check_agents(example)
        for caveat in self.problem.caveats(example):
            messages.warn(caveat)
        entries = []
        for spec, inspection in zip(self.specs, inspections, strict=True):
            for caveat in spec.caveats(self.problem):
                messages.warn(caveat)
            agent: Record = {"label": spec.label, "identity": inspection.identity}
            key = digest([self._identity, agent])[:KEY_LENGTH]
            agent |= {"key": key, "typed": spec.typed, "current": True, "runs": self.runs}
            if inspection.knows_problem:
                agent["knows_problem"] = True
            entries.append(agent)
        # `about` is for the report. Each `typed` is the text to type on the command line.
        about: Record = {"arguments": self.problem.typed, "env": self.problem.factory.typed}
        about |= self.problem.dataset.about(example)
        steps = logged_steps(self.problem.horizon).tolist()
        manifest: Record = {
            "problem": self._identity,
            "about": about,
            "steps": steps,
            "agents": entries,
        }
        if self.measures:
            manifest["measures"] = {
                measure.name: {
                    "code": measure.code_hash,
                    "version": measure.code_hash,  # `Reuse` changes it if a file has changed.
                    "typed": measure.typed,
                }
                for measure in self.measures
            }
        env_is_from_a_file = bool(files_of(self.problem.codes))
        if env_is_from_a_file:
            if self._env_fingerprint is None:
                self._env_fingerprint = self.problem.env_code_fingerprint(example)
            manifest["code"] = self._env_fingerprint
        return manifest

    def _check_agents(self, example: gym.Env[Any, Any]) -> list[Inspection]:
        """Inspect each agent, and raise the error of the first that can't run on this problem.

        An agent that a `*` pattern matched (`fails_alone`) doesn't stop the others. It is replaced
        by a `BrokenSpec`, which the runner reports as failed.
        """
        env = BudgetedEnv(example, self.problem.horizon)
        inspections = [self._inspection(spec, env) for spec in self.specs]
        for index, spec in enumerate(self.specs):
            error = inspections[index].refusal
            if error is None:
                continue
            if not spec.fails_alone:
                raise error
            self.specs[index] = BrokenSpec(spec.label, spec.typed, Broken(str(error)), {})
            inspections[index] = self.specs[index].inspect(env)
        may_break_ties_by_index = any(inspection.breaks_own_ties for inspection in inspections)
        if may_break_ties_by_index and self._has_best_items_first(example):
            messages.warn(
                "Your weights have the best items first, and they are not shuffled. An agent that "
                "breaks ties by the lowest item number, as top_k does, then starts on the best "
                "list without learning it. List the weights in another order."
            )
        return inspections

    def _has_best_items_first(self, example: gym.Env[Any, Any]) -> bool:
        """Return whether the user's `weights` make the first `n_slots` items the best list."""
        if self.problem.arguments.get("weights") is None:
            return False
        env = getattr(example, "unwrapped", None)
        if not isinstance(env, WeightedItemsEnv):
            return False
        first, rest = np.split(env.weights, [env.n_slots])
        if rest.size == 0:
            return False
        all_lists_are_equal = first.max() == rest.min()
        return bool(first.min() >= rest.max() and not all_lists_are_equal)


class ExperimentState:
    """An experiment in progress: its manifest, and a row for each agent."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self.manifest = experiment.checked_manifest()
        # `Serialized` wraps an object for sending to workers. Its `content` is the object itself.
        self.problem = Serialized(experiment.problem)
        self.measures = Serialized(experiment.measures)
        self.rows = [
            AgentRow(self, Serialized(spec), entry, failure=spec.failure)
            for spec, entry in zip(experiment.specs, self.manifest["agents"], strict=True)
        ]


@dataclass(eq=False)
class AgentRow:
    """One agent in one experiment, with the runs that it has so far."""

    state: ExperimentState
    spec: Serialized[AgentSpec]
    agent: Record  # the agent's entry in the manifest
    # The requested runs that are finished, whether reused or new, by run number.
    records: dict[int, Record] = field(default_factory=dict)
    failure: str | None = None  # the error message, once the agent has failed
    # All the agent's runs that were already in the folder, which may be more than were requested.
    stored: dict[int, Record] = field(default_factory=dict)
    stopped_early: bool = False  # set if a file that the runs read changes during the command

    @property
    def is_active(self) -> bool:
        """Whether the agent should be given more runs."""
        return not (self.failure or self.stopped_early)

    @property
    def files(self) -> tuple[str, ...]:
        """The user's source files that define the env, the measures and the agent."""
        return self.task(row_index=0, run=0).files

    def missing_runs(self) -> list[int]:
        return [run for run in range(self.state.experiment.runs) if run not in self.records]

    def task(self, row_index: int, run: int, max_rounds: float = np.inf) -> Task:
        """Return the task for one run.

        Regret is logged only at the rounds in the manifest's `steps`. So the run ends at the last
        of those within `max_rounds`, or at the first of them if `max_rounds` is smaller.
        """
        steps = np.array(self.state.manifest["steps"], dtype=np.int64)
        steps = steps[steps <= max(max_rounds, steps[0])]
        seeds = self.state.experiment.seeds(run)
        label, state = self.agent["label"], self.state
        return Task(row_index, label, run, seeds, steps, state.problem, self.spec, state.measures)

    @property
    def keeps_model(self) -> bool:
        return self.state.experiment.keeps_model(self.spec.content)

    def has_all_measures(self, record: Record) -> bool:
        """Return whether a stored run has the current version of each measure."""
        measures = without_old_values(record, self.state.manifest).get("measures", {})
        values = measures.get("experiment", {})
        return all(measure.name in values for measure in self.state.experiment.measures)

    def run_record(self, task: Task, outcome: Finished) -> Record:
        """Return a finished run in the form in which it is stored."""
        results = outcome._asdict()
        del results["run_warnings"], results["measure_errors"], results["model"]
        if outcome.script_end is None:
            del results["script_end"]
        record = {"run": task.run, "seeds": task.seeds._asdict(), **results}
        requested = self.state.manifest.get("measures", {})
        versions = {name: entry["version"] for name, entry in requested.items()}
        # A run that is repeated for a new measure keeps the values of those not asked for now.
        earlier = self.stored.get(task.run, {})
        if earlier.get("regret") == outcome.regret:  # It also keeps its model.
            record = {
                key: earlier[key] for key in earlier.keys() & {"model", "script_end"}
            } | record
        for name, version in earlier.get("measure_versions", {}).items():
            value = earlier["measures"].get("experiment", {}).get(name)
            if name not in requested and value is not None:
                versions[name] = version
                record["measures"].setdefault("experiment", {})[name] = value
                record["reads"][reader_name(name)] = earlier["reads"][reader_name(name)]
        return record | {"measure_versions": versions} if versions else record


def task_queues(rows: list[AgentRow]) -> list[Iterator[Task]]:
    """Return the missing runs as tasks, in one queue for each set of the user's source files.

    A worker process imports only one such set. The queues are lazy, so an agent gets no more tasks
    once it has failed.
    """

    def tasks(row_indices: list[int]) -> Iterator[Task]:
        # Sorting by run number starts every agent early, so that a faulty one fails early.
        missing = [(run, index) for index in row_indices for run in rows[index].missing_runs()]
        for run, index in sorted(missing):
            if rows[index].is_active:
                yield replace(rows[index].task(index, run), save_model=rows[index].keeps_model)

    indices_by_files: dict[tuple[str, ...], list[int]] = {}
    for index, row in enumerate(rows):
        indices_by_files.setdefault(row.files, []).append(index)
    return [tasks(indices) for indices in indices_by_files.values()]
