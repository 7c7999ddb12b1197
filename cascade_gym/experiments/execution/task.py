"""One run as a piece of work that any process can do."""

import contextlib
import functools
import importlib.metadata
import platform
import sys
import traceback
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import cascade_gym
from _cascade_core.arrays import Ints
from _cascade_core.introspection import own_frames
from _cascade_core.messages import RunWarning, redirect_warnings
from cascade_agents.compiling.score_python import ScoreError
from cascade_agents.registry import facts_of
from cascade_gym.click_models import custom
from cascade_gym.envs import ClickEnv, ClickLogBanditEnv
from cascade_gym.experiments.execution.budget import let_learn
from cascade_gym.experiments.execution.episode import play
from cascade_gym.experiments.execution.metrics import UNKNOWN_ROUND, Episode, RoundMarker
from cascade_gym.experiments.execution.serialization import Serialized
from cascade_gym.experiments.execution.supervision import Supervisor
from cascade_gym.experiments.specs.agents import AgentSpec, RunError
from cascade_gym.experiments.specs.problem import Problem
from cascade_gym.experiments.specs.reads import Reader, Reads, Recording, paused
from cascade_gym.experiments.specs.seeds import Seeds, seeded_global_state
from cascade_gym.experiments.specs.user_code import as_just_imported, files_of


@dataclass(frozen=True, eq=False)
class Task:
    row: int  # the runner's number for this agent in this experiment
    label: str
    run: int
    seeds: Seeds
    steps: Ints
    problem: Serialized[Problem]
    spec: Serialized[AgentSpec]
    timeout: float | None = None
    log: Path | None = None  # for what a script prints
    is_replay: bool = False
    scratch: Path | None = None  # the folder in which a script is replayed

    @property
    def title(self) -> str | None:
        """What to call it after Ctrl-C, if the agent is the user's."""
        return f'"{self.label}" in run {self.run}' if self.spec.content.has_users_code else None

    @property
    def files(self) -> tuple[str, ...]:
        """The user's files that it imports."""
        return files_of([*self.problem.content.codes, *self.spec.content.codes])

    def is_all_ours(self) -> bool:
        return self.spec.content.built_in and self.problem.content.built_in


class Finished(NamedTuple):
    regret: list[float]
    reward: list[float]
    best_rounds: int
    seconds: float
    versions: dict[str, str]
    measures: dict[str, Any]  # those that only some envs have
    compiled: bool
    # What the "agent" and the "env" read, where those are the user's, and the "env's import".
    reads: dict[str, Reads]
    run_warnings: list[RunWarning]


class Failure(NamedTuple):
    message: str


Outcomes = Generator[tuple[Task, Finished | Failure], None, None]


def failure(task: Task, round_number: int, what: str) -> Failure:
    when = {UNKNOWN_ROUND: "", 0: ", before round 1"}.get(round_number, f", round {round_number}")
    return Failure(f'The agent "{task.label}" failed in run {task.run}{when}: {what}')


def difference(task: Task, outcome: Finished | Failure, before: Mapping[str, Any]) -> str | None:
    """Say where the start of a run first differs from an earlier run, by more than rounding."""
    if isinstance(outcome, Failure):
        return outcome.message
    now, steps = outcome._asdict(), task.steps
    for at, step in enumerate(steps.tolist()):
        for name in ("regret", "reward"):
            if name in before and not _is_close(now[name][at], before[name][at]):
                return (
                    f"the {name} after round {step:,} is {now[name][at]:.9g}, where it was "
                    f"{before[name][at]:.9g}"
                )
    is_whole = len(before["regret"]) == len(steps)
    for name, value in before.get("measures", {}).items() if is_whole else ():
        # The agent's own may be timings. The third release kept a script's files among them.
        if name not in ("agent", "files") and not _is_close(
            found := now["measures"].get(name), value
        ):
            return f"{name} is {found}, where it was {value}"
    return None


def _is_close(first: Any, second: Any) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return bool(np.isclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True))
    return bool(first == second)


def execute(task: Task, supervisor: Supervisor | None = None) -> Finished | Failure:
    marker: RoundMarker = [0] if supervisor is None else supervisor.marker
    run_warnings: list[RunWarning] = []
    try:
        with redirect_warnings(run_warnings.append):
            return _play(task, marker, supervisor, run_warnings)
    except (Exception, SystemExit) as error:
        return failure(task, marker[0], _explain(error))


def _finished(
    task: Task,
    query: str | None,
    reads: Callable[[], dict[str, Reads]],
    run_warnings: list[RunWarning],
    episode: Episode,
) -> Finished:
    if episode.steps[-1] != task.steps[-1]:
        raise RunError(f"the env ended after {episode.steps[-1]} rounds, before the horizon.")
    measures: dict[str, Any] = {
        "ndcg_mean": episode.ndcg_mean,
        "test_ndcg": episode.test_ndcg,
        "query": query,
        "state_shares": None if episode.state_shares is None else episode.state_shares.tolist(),
    }
    measures = {name: value for name, value in measures.items() if value is not None}
    measures |= {"agent": episode.measures} if episode.measures else {}
    with paused():
        read, used = reads(), dict(versions("torch" in sys.modules))
    for record in read.values():
        used |= record["packages"]
    return Finished(
        regret=episode.curve.tolist(),
        reward=episode.reward_curve.tolist(),
        best_rounds=episode.best_rounds,
        seconds=episode.seconds,
        versions=used,
        measures=measures,
        compiled=episode.compiled,
        reads=read,
        run_warnings=run_warnings,
    )


class _Run(NamedTuple):
    """What an `AgentSpec` may do with an env that has just given its `first` observation."""

    task: Task
    env: gym.Env[Any, Any]
    first: Any
    marker: RoundMarker
    on_stop: Callable[[Episode], None]

    def take_turns(self, agent: Any) -> Episode:
        return play(agent, self.env, self.task.seeds.users, self.task.steps, self.marker)

    def let_learn(self, learner: Any) -> Episode:
        task, env, first, marker, on_stop = self
        horizon = task.problem.content.horizon
        return let_learn(
            learner, env, first, task.steps, horizon, marker, task.seeds.agent, on_stop
        )


def _play(
    task: Task, marker: RoundMarker, supervisor: Supervisor | None, run_warnings: list[RunWarning]
) -> Finished:
    problem, spec, seeds, cwd = task.problem.content, task.spec.content, task.seeds, str(Path.cwd())
    agents_reader = Reader(cwd, spec.folder)
    envs_reader = Reader(cwd, problem.folder) if not problem.built_in else agents_reader
    recording = Recording(envs_reader, all_threads=supervisor is not None)

    def reads() -> dict[str, Reads]:
        agents_reader.settle()
        envs_reader.settle()
        found = {"agent": agents_reader.record()} if spec.has_users_code else {}
        if not problem.built_in:
            found |= {"env": envs_reader.record(), "env's import": problem.reads_at_import(cwd)}
        return found

    with contextlib.ExitStack() as stack:
        if not task.is_all_ours():
            stack.enter_context(seeded_global_state(seeds.problem))
            stack.enter_context(as_just_imported([*problem.codes, *spec.codes]))
        if spec.has_users_code or not problem.built_in:
            spec = spec.loaded()
            for code in spec.codes:
                code.tell(agents_reader)
            stack.enter_context(recording)
        with _seeded(seeds.problem, needed=not problem.built_in):  # The file may have loaded torch.
            env = problem.make(seeds.problem, task.run)
            # With resample=True the problem, and so the features, exist only after the reset.
            first, _ = env.reset(seed=seeds.users)
        if spec.has_users_code:
            recording.hand_over(agents_reader, except_in=[env.step, env.reset])
        query = env.unwrapped.query if isinstance(env.unwrapped, ClickLogBanditEnv) else None
        finished = functools.partial(_finished, task, query, reads, run_warnings)

        def on_stop(episode: Episode) -> None:
            if supervisor is not None and spec.own_process:  # It may catch whatever stops it.
                supervisor.end_with(supervisor.result or finished(episode))

        def add_last_reads() -> None:
            """A script may save its files only once it has been stopped."""
            if supervisor is not None and spec.own_process and supervisor.result is not None:
                supervisor.result = supervisor.result._replace(reads=reads())

        stack.callback(add_last_reads)
        facts = facts_of(env, seeds.agent) | {
            "horizon": problem.horizon,
            "log": task.log,
            "scratch": task.scratch,
        }
        build = spec.builder(facts)
        if supervisor is not None:
            supervisor.start_clock()  # The imports have had a timeout of their own.
        with contextlib.closing(env), _seeded(seeds.agent, needed=not task.is_all_ours()):
            return finished(spec.play(build(), _Run(task, env, first, marker, on_stop)))


def _seeded(seed: int, *, needed: bool) -> contextlib.AbstractContextManager[None]:
    return seeded_global_state(seed) if needed else contextlib.nullcontext()


def _explain(error: BaseException) -> str:
    if isinstance(error, ScoreError | RunError):
        return str(error)
    frames = own_frames(error)
    called = [frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)]
    if any(code.co_filename == custom.__file__ for code in called):
        if not frames and isinstance(error, ValueError):
            return f"the fault is in the click model. {error}"
    elif not frames and ClickEnv.step.__code__ in called and isinstance(error, ValueError):
        return f"act() returned a bad list. {error}"
    summary = f"{type(error).__name__}: {error}"
    lines = traceback.format_list(frames or traceback.extract_tb(error.__traceback__))
    return f"{summary}\nTraceback (most recent call last):\n{''.join(lines)}{summary}"


@functools.cache
def versions(with_torch: bool) -> dict[str, Any]:
    found = {"cascade-gym": cascade_gym.__version__, "python": platform.python_version()}
    names = ["gymnasium", "numpy", "numba", "scipy"]
    for name in names + (["torch", "stable-baselines3"] if with_torch else []):
        try:
            found[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            continue
    return found
