"""Play through `env.step`, which suits any agent and any wrapper."""

import contextlib
from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core.arrays import Ints
from _cascade_core.feedback import UNSEEN
from cascade_agents.shared.base import compile_ahead
from cascade_gym.experiments.playing.accounts import Episode, RegretLog, RoundMarker


def play_stepwise(agent: Any, env: gym.Env[Any, Any], steps: Ints, marker: RoundMarker) -> Episode:
    """Play a freshly reset env with an agent that has `act` and `update`."""
    log = _start_clock(agent, env, steps)
    while not log.finished:
        marker[0] = log.rounds + 1
        ranking = agent.act()
        observation, earned, terminated, truncated, info = env.step(ranking)
        log.enter(float(earned), info["cumulative_regret"], terminated or truncated)
        agent.update(ranking, observation)
    return log.episode()


def let_learn(learner: Any, env: gym.Env[Any, Any], steps: Ints, marker: RoundMarker) -> Episode:
    """Hand a freshly reset env to a learner's `learn`, and stop it after the last list."""
    log = _start_clock(learner, env, steps)
    with contextlib.suppress(_HorizonReached):
        learner.learn(_Metered(env, log, marker))
    return log.episode()


def _start_clock(agent: Any, env: gym.Env[Any, Any], steps: Ints) -> RegretLog:
    # What the first round would compile is compiled first, so that it isn't timed.
    getattr(env.unwrapped, "optimal_reward", None)
    compile_ahead(agent)
    return RegretLog(steps)


class _HorizonReached(Exception):
    """Stops a learner in mid-rollout, so that it takes exactly `horizon` steps."""


class _Metered(gym.Wrapper[Any, Any, Any, Any]):
    """A learner's only way to the run's env. Every step counts, and no reset or `info` passes."""

    def __init__(self, env: Any, log: RegretLog, marker: RoundMarker) -> None:
        super().__init__(env)
        self._log, self._marker, self.n_slots = log, marker, env.n_slots

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Ints, dict[str, Any]]:
        return np.full(self.n_slots, UNSEEN, dtype=np.int64), {}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        self._marker[0] = self._log.rounds + 1
        observation, reward, _, truncated, info = self.env.step(action)
        self._log.enter(float(reward), info["cumulative_regret"], truncated)
        if self._log.finished:
            raise _HorizonReached
        return observation, reward, False, False, {}
