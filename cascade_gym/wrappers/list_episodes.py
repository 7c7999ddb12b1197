"""Wrappers that split one long run on a problem into many short episodes."""

import copy
from typing import Any

import gymnasium as gym

from cascade_gym.wrappers.base import info_between_lists


class ListEpisodes(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """End the episode after every step, so that each ranked list gets only its own reward.

    A `reset()` without a seed doesn't reset the wrapped env, unless that env's episode has ended
    too. The problem, the items on offer and `info["cumulative_regret"]` therefore carry on.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        # The observation and info for the next `reset`, or `None` if the env itself must be reset.
        self._next_start: tuple[Any, dict[str, Any]] | None = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None or self._next_start is None:
            self._next_start = self.env.reset(seed=seed, options=options)
        observation, info = self._next_start
        return copy.deepcopy(observation), info_between_lists(info)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._next_start = None if terminated or truncated else (observation, info)
        return observation, reward, True, truncated, info


class SessionEpisodes(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """For `CascadeSession-v0`, where an episode is a session: all the lists shown to one user.

    A `reset()` without a seed starts the next user's session on the same problem, and
    `info["cumulative_regret"]` keeps growing.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        return self.env.reset(seed=seed, options={"next_user": True} | (options or {}))
