"""Wrappers that split one long run on a problem into many short episodes."""

import copy
from typing import Any

import gymnasium as gym

from cascade_gym.wrappers.base import info_between_lists


class ListEpisodes(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """End the episode after every list, so that each list is credited only with its own reward.

    A `reset()` without a seed continues with the same problem, candidates and `cumulative_regret`,
    unless the wrapped env's episode has ended too.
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
    """Make a `reset()` without a seed start the next user's session on the same problem.

    `cumulative_regret` then keeps growing from one session to the next.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        return self.env.reset(seed=seed, options={"next_user": True} | (options or {}))
