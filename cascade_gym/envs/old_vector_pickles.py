"""Lets a vector env that an earlier release pickled still be loaded."""

import copy
from typing import Any, NamedTuple

import numpy as np

from _cascade_core.arrays import OwnsArrays
from cascade_gym.envs.batch import Progress


class Lanes(NamedTuple):
    """The state of the sub-envs, as `CascadeVectorEnv` kept it when it played only the cascade."""

    weights: Any
    best: Any
    streams: Any
    rounds: Any
    cumulative_regret: Any
    seen: Any
    shown: Any


class VectorEnvMigration(OwnsArrays):
    """Mixin for `CascadeVectorEnv`, whose sub-envs used to lag behind `Lanes` even in a pickle."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_lanes" in state:
            state = _without_lanes(dict(state))
        super().__setstate__(state)


def _without_lanes(state: dict[str, Any]) -> dict[str, Any]:
    envs, lanes = state.pop("envs"), state.pop("_lanes")
    lists, feedback = state.pop("_actions"), state.pop("_observations")
    for index, env in enumerate(envs):
        env._users = copy.copy(env._users)  # The sub-envs used to share one click model.
        env._users.stream = np.array(lanes.streams[index])
        env._rounds = int(lanes.rounds[index])
        env._cumulative_regret = float(lanes.cumulative_regret[index])
        if env._rounds:
            env._last_round = lists[index].tolist(), feedback[index].tolist()
    if state.pop("_ends", None) is None:  # The first release had one horizon for all the sub-envs.
        # If the vector env's horizon isn't that of its sub-envs, `max_episode_steps` set it.
        horizon = state["horizon"]
        state |= {"_frames": [], "_limit": None if horizon == envs[0].horizon else horizon}
    progress = Progress(state.pop("_playing"), lanes.rounds, lists, feedback)
    return state | {
        "_envs": envs,
        "_progress": progress,
        "_has_stepped": False,
        "_may_have_new_generators": True,
    }
