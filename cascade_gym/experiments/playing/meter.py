"""The env that a learner drives: every list counts, and nothing but feedback comes back."""

import contextlib
from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core.arrays import Ints
from _cascade_core.feedback import UNSEEN
from _cascade_core.spaces import attribute
from cascade_agents.registry import facts_of
from cascade_gym.experiments.playing.accounts import Episode, RoundMarker
from cascade_gym.experiments.playing.gymnasium_loop import start_clock


class _HorizonReached(BaseException):
    """Stops a learner in mid-rollout. It is no `Exception`, which the learner might catch."""


class Meter(gym.Env[Any, Any]):
    """Has the run's spaces, sizes and features, but doesn't unwrap to its env.

    Its episode never ends, `reset` changes nothing, and `info` is empty. A copy of it plays the
    same run. Without `show`, it is only something to check an agent against.
    """

    def __init__(self, env: gym.Env[Any, Any], horizon: int, show: Any = None) -> None:
        self.action_space, self.observation_space = env.action_space, env.observation_space
        facts = facts_of(env, None)
        self.n_items, self.n_slots, self.features = (
            facts["n_items"],
            facts["n_slots"],
            facts["features"],
        )
        self.horizon, self.on_repeat = horizon, attribute(env, "on_repeat")
        self.last_ranking: Any = []
        self._show = show

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        return np.full(self.n_slots, UNSEEN, dtype=np.int64), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.last_ranking = action
        observation, reward = self._show(action)
        return observation, reward, False, False, {}


def let_learn(
    learner: Any, env: gym.Env[Any, Any], steps: Ints, marker: RoundMarker, seed: int
) -> Episode:
    """Hand a freshly reset env to a learner's `learn`, and stop it after the last list."""
    ledger, horizon = start_clock(learner, env, steps), int(steps[-1])

    def show(ranking: Any) -> tuple[Any, Any]:
        if not ledger.finished:
            marker[0] = ledger.rounds + 1
            observation, reward, terminated, truncated, info = env.step(ranking)
            ledger.enter(reward, info, terminated or truncated)
        if ledger.finished:
            raise _HorizonReached
        return observation, reward

    meter = Meter(env, horizon, show)
    meter.reset(seed=seed)
    meter.action_space.seed(seed)
    with contextlib.suppress(_HorizonReached):
        learner.learn(meter)
    if not ledger.finished:
        raise RuntimeError(
            f"learn() returned after {ledger.rounds:,} of {horizon:,} lists. It must step the env "
            "until it is stopped."
        )
    return ledger.episode()
