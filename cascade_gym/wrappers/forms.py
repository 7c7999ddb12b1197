"""The `Discrete` and `Continuous` versions ("forms") of each env.

An id such as `CascadeBanditDiscrete-v0` has a flat observation, a standard action space and short
episodes, so it works with scripts that were written for CartPole or Pendulum.
"""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import load_env_creator

from _cascade_core.spaces import session_size
from cascade_gym.envs import ClickEnv
from cascade_gym.wrappers.list_episodes import ListEpisodes, SessionEpisodes
from cascade_gym.wrappers.scores_action import ScoresAction
from cascade_gym.wrappers.slot_by_slot import SlotBySlot

Env = gym.Env[Any, Any]


class FlatObservation(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Like Gymnasium's `FlattenObservation`, but always in float32, as neural networks expect."""

    def __init__(self, env: Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        flat = gym.spaces.flatten_space(env.observation_space)
        assert isinstance(flat, gym.spaces.Box)
        self.observation_space = gym.spaces.Box(np.float32(flat.low), np.float32(flat.high))

    def observation(self, observation: Any) -> Any:
        return np.asarray(gym.spaces.flatten(self.env.observation_space, observation), np.float32)


FORMS: dict[str, Callable[[Env], Env]] = {
    "Discrete": SlotBySlot,
    "Continuous": lambda env: FlatObservation(ScoresAction(env)),
}


def wrap_in_form(env: Env, form: str) -> Env:
    """Wrap an env in its "Discrete" or "Continuous" form.

    An episode is then one list of items, or in `CascadeSession-v0` all the lists for one user.
    """
    has_sessions = session_size(env) is not None
    episodic = SessionEpisodes(env) if has_sessions else ListEpisodes(env)
    return FORMS[form](episodic)


def make_form(plain_id: str, form: str, **arguments: Any) -> Env:
    """The entry point of `gym.make`. `plain_id` is the base id, such as "CascadeBandit-v0"."""
    arguments.setdefault("horizon", None)  # By default, a form is never truncated.
    env_class = load_env_creator(str(gym.spec(plain_id).entry_point))
    env: Any = env_class(**arguments)
    return wrap_in_form(env, form)


# `gym.make` reads the supported render modes from the entry point.
make_form.metadata = ClickEnv.metadata  # type: ignore[attr-defined]
