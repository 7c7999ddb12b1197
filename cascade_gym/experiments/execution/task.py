"""`Task`, which describes one run, and `execute`, which performs it in any process."""

import contextlib
import functools
import importlib.metadata
import platform
import sys
import traceback
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import cascade_gym
from _cascade_core.arrays import Ints
from _cascade_core.introspection import user_frames
from _cascade_core.isolation import isolated_copy
from _cascade_core.messages import RunWarning, redirect_warnings, warn
from cascade_agents import registry
from cascade_agents.compiling.score_python import ScoreError
from cascade_agents.registry import env_metadata
from cascade_gym.click_models import custom
from cascade_gym.envs import ClickEnv, ClickLogBanditEnv
from cascade_gym.experiments.execution.budget import run_learner
from cascade_gym.experiments.execution.episode import play
from cascade_gym.experiments.execution.metrics import UNKNOWN_ROUND, Episode, RoundCell
from cascade_gym.experiments.execution.serialization import Serialized, users_modules_by_value
from cascade_gym.experiments.execution.supervision import Supervisor
from cascade_gym.experiments.specs import loop_options
from cascade_gym.experiments.specs.agents import AgentSpec, RunError
from cascade_gym.experiments.specs.measures import ROUNDS, Measure, NotANumber, reader_name
from cascade_gym.experiments.specs.problem import Problem
from cascade_gym.experiments.specs.reads import ReadLog, Reads, Recording, paused
from cascade_gym.experiments.specs.seeds import Seeds, seeded_global_state
from cascade_gym.experiments.specs.user_code import Code, files_of, freshly_imported

NO_MEASURES: Serialized[Sequence[Measure]] = Serialized(())
# How a script ended that went on past the horizon: by itself, or at its limit of steps.
FINISHED, STOPPED = "finished", "stopped"


@dataclass(frozen=True, eq=False)
class Task:
    """One run of one agent on one problem."""

    row: int  # the runner's index for this agent in this experiment
    label: str
    run: int  # the run's number, from 0
    seeds: Seeds
    steps: Ints  # the rounds at which the curves are recorded
    problem: Serialized[Problem]
    spec: Serialized[AgentSpec]
    measures: Serialized[Sequence[Measure]] = NO_MEASURES
    timeout: float | None = None
    log: Path | None = None  # the file for a script's output
    is_replay: bool = False  # whether it repeats a stored run, to check that run
    scratch: Path | None = None  # the folder in which a script is replayed
    save_model: bool = False  # whether to return the trained model, or let a script save its own

    @property
    def title(self) -> str | None:
        """The task's name in the Ctrl-C message, or `None` if the agent has no user code."""
        return f'"{self.label}" in run {self.run}' if self.spec.content.has_users_code else None

    @property
    def codes(self) -> list[Code]:
        """The classes and functions of the env, of the measures and, last, of the agent."""
        measures = [measure.code for measure in self.measures.content]
        return [*self.problem.content.codes, *measures, *self.spec.content.codes]

    @property
    def files(self) -> tuple[str, ...]:
        """The user's files that the task imports."""
        return files_of(self.codes)

    def is_built_in(self) -> bool:
        has_built_in_parts = self.spec.content.built_in and self.problem.content.built_in
        return has_built_in_parts and not self.measures.content


class Finished(NamedTuple):
    """The results of a successful task."""

    regret: list[float]
    reward: list[float]
    best_rounds: int
    seconds: float
    versions: dict[str, str]
    measures: dict[str, Any]  # results that only some envs and agents have, such as NDCG
    compiled: bool
    # The files that the user's code read, under "agent", "env", "env's import" and "measure NAME".
    reads: dict[str, Reads]
    run_warnings: list[RunWarning]
    measure_errors: dict[str, str]  # why each measure that has no value failed
    model: bytes | None = None  # the file of the trained model, if the task asks for it
    script_end: str | None = None  # `FINISHED` or `STOPPED`, for a script that may save its model


class Failure(NamedTuple):
    message: str


Outcomes = Generator[tuple[Task, Finished | Failure], None, None]


def failure(task: Task, round_number: int, cause: str) -> Failure:
    if round_number == UNKNOWN_ROUND:
        when = ""
    elif round_number == 0:
        when = ", before round 1"
    else:
        when = f", round {round_number}"
    return Failure(f'The agent "{task.label}" failed in run {task.run}{when}: {cause}')


def first_difference(
    task: Task, outcome: Finished | Failure, before: Mapping[str, Any]
) -> str | None:
    """Describe the first difference between an outcome and an earlier run, or return `None`.

    The task may cover only the first rounds of the earlier run. Rounding errors are ignored.
    """
    if isinstance(outcome, Failure):
        return outcome.message
    now = outcome._asdict()
    for index, step in enumerate(task.steps.tolist()):
        for name in ("regret", "reward"):
            if name in before and not _is_close(now[name][index], before[name][index]):
                return (
                    f"the {name} after round {step:,} is {now[name][index]:.9g}, where it was "
                    f"{before[name][index]:.9g}"
                )
    if len(before["regret"]) != len(task.steps):
        return None  # The measures describe a whole run, so a shorter one can't be compared.
    for name, old_value in before.get("measures", {}).items():
        # Skip the user's measures, which may be timings, and the list of a script's files that an
        # earlier release of cascade-gym stored here.
        if name in ("agent", "experiment", "files"):
            continue
        new_value = now["measures"].get(name)
        if not _is_close(new_value, old_value):
            return f"{name} is {new_value}, where it was {old_value}"
    return None


def _is_close(first: Any, second: Any) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return bool(np.isclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True))
    return bool(first == second)


def execute(task: Task, supervisor: Supervisor | None = None) -> Finished | Failure:
    """Perform a task, and turn any error into a `Failure`. Only a worker has a `supervisor`."""
    current_round: RoundCell = [0] if supervisor is None else supervisor.shared_status
    run_warnings: list[RunWarning] = []
    try:
        with redirect_warnings(run_warnings.append):
            return _play(task, current_round, supervisor, run_warnings)
    except (Exception, SystemExit) as error:
        return failure(task, current_round[0], _explain(error))


def _to_finished(
    task: Task,
    query: str | None,
    collect_reads: Callable[[], dict[str, Reads]],
    run_warnings: list[RunWarning],
    measure_run: Callable[[], tuple[dict[str, float], dict[str, str]]],
    episode: Episode,
) -> Finished:
    if episode.steps[-1] != task.steps[-1]:
        raise RunError(f"the env ended after {episode.steps[-1]} rounds, before the horizon.")
    values, measure_errors = measure_run()
    if task.problem.content.options.stop_when is not None:
        values[ROUNDS] = episode.rounds
    measures: dict[str, Any] = {
        "ndcg_mean": episode.ndcg_mean,
        "test_ndcg": episode.test_ndcg,
        "query": query,
        "state_shares": None if episode.state_shares is None else episode.state_shares.tolist(),
    }
    measures = {name: value for name, value in measures.items() if value is not None}
    if episode.measures:
        measures["agent"] = episode.measures
    if values:
        measures["experiment"] = values
    with paused():
        reads = collect_reads()
        package_versions = dict(versions(with_torch="torch" in sys.modules))
    for record in reads.values():
        package_versions |= record["packages"]
    return Finished(
        regret=episode.curve.tolist(),
        reward=episode.reward_curve.tolist(),
        best_rounds=episode.best_rounds,
        seconds=episode.seconds,
        versions=package_versions,
        measures=measures,
        compiled=episode.compiled,
        reads=reads,
        run_warnings=run_warnings,
        measure_errors=measure_errors,
    )


def _model_file(task: Task, spec: AgentSpec, agent: Any, instance_seed: Any) -> bytes | None:
    """Return the trained model's file, if the task asks for it. A failure here loses no results."""
    if not task.save_model:
        return None
    try:
        with paused(), users_modules_by_value():
            return spec.model_file(agent, instance_seed)
    except Exception as error:
        warn(f"{task.label}'s model can't be saved ({type(error).__name__}: {error}).")
        return None


def _measure_run(
    task: Task,
    spec: AgentSpec,
    agent: Any,
    env: gym.Env[Any, Any],
    read_logs: Mapping[str, ReadLog],
) -> tuple[dict[str, float], dict[str, str]]:
    """Call the measures. Return the values of those that work, and the errors of the others."""
    values, errors = {}, {}
    for measure in task.measures.content:
        try:
            arguments = spec.for_measures(agent), env
            if measure is not task.measures.content[-1]:  # It may change what later ones get.
                arguments = isolated_copy(arguments)
            with seeded_global_state(task.seeds.agent), Recording(read_logs[measure.name]):
                values[measure.name] = measure.value(*arguments)
        except (Exception, SystemExit) as error:
            errors[measure.name] = _explain(error)
    return values, errors


class _Run(NamedTuple):
    """A freshly reset env, with the two ways in which an `AgentSpec` can play it."""

    task: Task
    env: gym.Env[Any, Any]
    first_observation: Any
    current_round: RoundCell
    may_go_on: Callable[[Episode], bool]

    def play_agent(self, agent: Any) -> Episode:
        task = self.task
        options = task.problem.content.options
        return play(agent, self.env, task.seeds.users, task.steps, self.current_round, options)

    def play_learner(self, learner: Any) -> Episode:
        options = self.task.problem.content.options
        if options.update_every > 1:
            raise RunError(options.batch_refusal(self.task.label))
        return run_learner(
            learner,
            self.env,
            self.first_observation,
            self.task.steps,
            self.task.problem.content.horizon,
            self.current_round,
            self.task.seeds.agent,
            self.may_go_on,
        )


def _play(
    task: Task,
    current_round: RoundCell,
    supervisor: Supervisor | None,
    run_warnings: list[RunWarning],
) -> Finished:
    """Build the env and the agent and play the run, recording the files that user code reads."""
    problem, spec, seeds = task.problem.content, task.spec.content, task.seeds
    cwd = str(Path.cwd())
    agent_reads = ReadLog(cwd, spec.folder)
    # A built-in env reads none of the user's files, so every read is then the agent's.
    env_reads = agent_reads if problem.built_in else ReadLog(cwd, problem.folder)
    recording = Recording(env_reads, all_threads=supervisor is not None)
    measure_reads = {
        measure.name: ReadLog(cwd, measure.folder) for measure in task.measures.content
    }

    def collect_reads() -> dict[str, Reads]:
        agent_reads.mark_written()
        env_reads.mark_written()
        reads = {}
        if spec.has_users_code:
            reads["agent"] = agent_reads.record()
        if not problem.built_in:
            reads["env"] = env_reads.record()
            reads["env's import"] = problem.reads_at_import(cwd)
        for name, read_log in measure_reads.items():
            read_log.mark_written()
            reads[reader_name(name)] = read_log.record()
        return reads

    with contextlib.ExitStack() as stack:
        if not task.is_built_in():
            stack.enter_context(seeded_global_state(seeds.problem))
            stack.enter_context(freshly_imported(task.codes))
        if spec.has_users_code or not problem.built_in:
            spec = spec.loaded()
            for code in spec.codes:
                code.add_reads_to(agent_reads)
            stack.enter_context(recording)
        # Seed again, because importing the user's file may have loaded torch.
        with _seeded(seeds.problem, needed=not problem.built_in):
            env = problem.make(seeds.problem, task.run)
            # With resample=True the problem, and so the features, exist only after the reset.
            first_observation, _ = env.reset(seed=seeds.users)
        if spec.has_users_code:
            recording.switch_to(agent_reads, except_in=[env.step, env.reset])
        query = env.unwrapped.query if isinstance(env.unwrapped, ClickLogBanditEnv) else None
        instance_seed = problem.instance_seed(seeds.problem)

        def to_finished(episode: Episode) -> Finished:
            known_seed = instance_seed if problem.follows_instance_seed else None
            model = _model_file(task, spec, agent, known_seed)  # A measure might change the model.
            measure_run = functools.partial(_measure_run, task, spec, agent, env, measure_reads)
            finished = _to_finished(task, query, collect_reads, run_warnings, measure_run, episode)
            return finished._replace(model=model)

        def may_go_on(episode: Episode) -> bool:
            if supervisor is None or not spec.own_process:
                return False
            # A script may catch the exception that stops it, so report its result right away.
            if supervisor.result is None:
                supervisor.report(to_finished(episode))
            if task.save_model:
                if agent.has_steps_left:
                    return True
                supervisor.result = supervisor.result._replace(script_end=STOPPED)
            # A replay exits here, so that no `finally` block saves its barely trained model.
            supervisor.end_with(supervisor.result, at_once=task.is_replay)
            return False

        def add_last_reads() -> None:
            """Update the record of files, since a script may save some after it is stopped."""
            if supervisor is not None and spec.own_process and supervisor.result is not None:
                supervisor.result = supervisor.result._replace(reads=collect_reads())

        stack.callback(add_last_reads)
        metadata = env_metadata(env, seeds.agent) | {
            "horizon": problem.horizon,
            "instance_seed": instance_seed,
            "log": task.log,
            "scratch": task.scratch,
            "save_model": task.save_model,
        }
        build = spec.builder(metadata)
        if supervisor is not None:
            supervisor.start_clock()  # Restart it: the imports don't count toward the run's time.
        with contextlib.closing(env), _seeded(seeds.agent, needed=not task.is_built_in()):
            agent = build()
            episode = spec.play(agent, _Run(task, env, first_observation, current_round, may_go_on))
            if supervisor is None or supervisor.result is None:
                return to_finished(episode)
            reported: Finished = supervisor.result
            if task.save_model and reported.script_end is None:
                supervisor.result = reported._replace(script_end=FINISHED)
            return reported


def _seeded(seed: int, *, needed: bool) -> contextlib.AbstractContextManager[None]:
    return seeded_global_state(seed) if needed else contextlib.nullcontext()


def _explain(error: BaseException) -> str:
    """Describe an error, with a traceback of only the user's frames if there are any."""
    if isinstance(error, ScoreError | RunError | NotANumber):
        return str(error)
    frames = user_frames(error)
    if not frames and isinstance(error, ValueError):
        # One of our checks may have refused a value that the user's code returned.
        called = [frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)]
        if called[-1].co_filename in (loop_options.__file__, registry.__file__):
            return str(error)
        if any(code.co_filename == custom.__file__ for code in called):
            return f"the fault is in the click model. {error}"
        if ClickEnv.step.__code__ in called:
            return f"act() returned a bad list. {error}"
    summary = f"{type(error).__name__}: {error}"
    lines = traceback.format_list(frames or traceback.extract_tb(error.__traceback__))
    return f"{summary}\nTraceback (most recent call last):\n{''.join(lines)}{summary}"


@functools.cache
def versions(with_torch: bool) -> dict[str, Any]:
    """Return the installed versions of Python and of the packages that can affect results."""
    installed = {"cascade-gym": cascade_gym.__version__, "python": platform.python_version()}
    names = ["gymnasium", "numpy", "numba", "scipy"]
    if with_torch:
        names += ["torch", "stable-baselines3"]
    for name in names:
        try:
            installed[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            continue
    return installed
