"""One agent on one env, for one episode."""

import time
from collections.abc import MutableSequence
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints
from cascade_agents import Agent
from cascade_gym.experiments.compiled_loop import can_compile, play_compiled

# Holds the current round in its one cell, where it can be read after a crash.
RoundMarker = MutableSequence[int]


@dataclass(frozen=True, eq=False)
class Episode:
    """What `run` returns.

    Attributes:
        regret: The cumulative regret at the end.
        reward: The total reward, which on a cascade env is the number of clicks.
        seconds: The time spent playing, without compiling.
        compiled: Whether the compiled loop ran.
        steps: At most 200 round numbers, from 1 to the last.
        curve: The cumulative regret after each of those rounds.
    """

    regret: float
    reward: float
    seconds: float
    compiled: bool
    steps: Ints = field(repr=False)
    curve: Floats = field(repr=False)


def logged_steps(horizon: int) -> Ints:
    """Return rounds that make a smooth curve on a linear or a logarithmic axis."""
    spread = np.r_[np.geomspace(1, horizon, 100), np.linspace(0, horizon, 101)[1:]]
    return np.unique(np.rint(spread).clip(1, horizon).astype(np.int64))


def run(
    agent: Any, env: gym.Env[Any, Any], seed: int | None = 0, *, horizon: int | None = None
) -> Episode:
    """Reset the env and play one episode. The agent keeps what it learns.

    The compiled loop runs when both are built in and nothing changes their behaviour. Otherwise
    the Gymnasium loop does. Both give the same lists from the same seeds.

    Args:
        agent: Any object with `act` and `update`.
        env: A cascade-gym env, wrapped or not.
        seed: Seeds the users.
        horizon: Stop after this many rounds. It is needed only if the env has no end.
    """
    if isinstance(agent, type) or not (hasattr(agent, "act") and hasattr(agent, "update")):
        raise ValueError(
            f"run needs an agent object with act and update, not {checks.brief(agent)}. "
            "Build one with make_agent(name, env)."
        )
    problem: Any = env.unwrapped
    ends = (getattr(problem, "horizon", None), env.spec and env.spec.max_episode_steps, horizon)
    limits = [checks.horizon(end) for end in ends if end is not None]
    if not limits:
        raise ValueError("This env has horizon=None, so it never ends: pass run(..., horizon=T).")
    return play(agent, env, seed, logged_steps(min(limits)), [0])


def play(
    agent: Any, env: gym.Env[Any, Any], seed: int | None, steps: Ints, marker: RoundMarker
) -> Episode:
    problem: Any = env.unwrapped
    compiled = can_compile(agent, env)
    if compiled and (agent.n_items, agent.n_slots) != (problem.n_items, problem.n_slots):
        raise ValueError(
            f"The agent is for n_items={agent.n_items}, n_slots={agent.n_slots}, but the env has "
            f"n_items={problem.n_items}, n_slots={problem.n_slots}."
        )
    env.reset(seed=seed)
    if compiled:
        curve, reward, seconds = play_compiled(agent, problem, steps)
        return Episode(float(curve[-1]), reward, seconds, True, steps, curve)

    warm_up(agent, problem)
    log = RegretLog(steps)
    while not log.finished:
        marker[0] = log.rounds + 1
        ranking = agent.act()
        observation, earned, terminated, truncated, info = env.step(ranking)
        log.enter(float(earned), info["cumulative_regret"], terminated or truncated)
        agent.update(ranking, observation)
    return log.episode()


def warm_up(agent: Any, problem: Any) -> None:
    """Compile what the first round would, so that it isn't timed."""
    getattr(problem, "optimal_reward", None)
    if isinstance(agent, Agent) and hasattr(agent, "_rule"):
        agent._compiled_rule()


class RegretLog:
    """Keeps the regret at the logged steps, and the time since it was made."""

    def __init__(self, steps: Ints) -> None:
        self.rounds = 0
        self.finished = False
        self._steps: list[int] = steps.tolist()
        self._curve: list[float] = []
        self._reward = 0.0
        self._started = time.perf_counter()

    def enter(self, reward: float, cumulative_regret: float, ended: bool) -> None:
        self.rounds += 1
        self._reward += reward
        if ended:
            self._steps[len(self._curve) :] = [self.rounds]
        if self.rounds == self._steps[len(self._curve)]:
            self._curve.append(float(cumulative_regret))
            self.finished = len(self._curve) == len(self._steps)

    def episode(self) -> Episode:
        seconds = time.perf_counter() - self._started
        steps, curve = np.array(self._steps, dtype=np.int64), np.array(self._curve)
        return Episode(self._curve[-1], self._reward, seconds, False, steps, curve)
