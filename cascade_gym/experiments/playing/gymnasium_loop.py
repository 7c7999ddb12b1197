"""Play through `env.step`, which suits any agent and any wrapper."""

from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core.arrays import Ints, read_only
from _cascade_core.spaces import attribute, list_sizes
from cascade_agents.calling import Caller
from cascade_agents.shared.base import compile_ahead
from cascade_gym.experiments.playing.accounts import Episode, Ledger, RoundMarker


def play_stepwise(
    agent: Any, env: gym.Env[Any, Any], steps: Ints, marker: RoundMarker, pages: Ints
) -> Episode:
    """Play a freshly reset env with an agent that has `act` and `update`."""
    caller, features = Caller(agent), attribute(env, "features")
    features = None if features is None else read_only(np.array(features))
    n_items, _ = list_sizes(env.action_space) or (0, 0)
    available = read_only(np.ones(n_items, dtype=np.int8))
    ledger = start_clock(agent, env, steps)
    while not ledger.finished:
        marker[0] = ledger.rounds + 1
        ranking = caller.act(features, available)
        observation, reward, terminated, truncated, info = env.step(ranking)
        if len(pages):
            pages[ledger.rounds] = getattr(env.unwrapped, "last_ranking", ranking), observation
        ledger.enter(reward, info, terminated or truncated)
        caller.update(ranking, observation, reward, features)
    return ledger.episode()


def start_clock(agent: Any, env: gym.Env[Any, Any], steps: Ints) -> Ledger:
    # What the first round would compile is compiled first, so that it isn't timed.
    getattr(env.unwrapped, "optimal_reward", None)
    compile_ahead(agent)
    return Ledger(steps)
