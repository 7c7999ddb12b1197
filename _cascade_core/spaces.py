"""The spaces by which an env is one of ours, whatever its class."""

from typing import Any

import gymnasium as gym


def list_sizes(action_space: Any) -> tuple[int, int] | None:
    """Return L and K if this is `MultiDiscrete([L] * K)`."""
    if not isinstance(action_space, gym.spaces.MultiDiscrete) or action_space.nvec.ndim != 1:
        return None
    if len(set(action_space.nvec.tolist())) != 1 or action_space.start.any():
        return None
    return int(action_space.nvec[0]), action_space.nvec.size


def attribute(env: Any, name: str) -> Any:
    """Return what the outermost wrapper or env that has it holds under this name, or `None`."""
    while not hasattr(env, name) and isinstance(env, gym.Wrapper):
        env = env.env
    return getattr(env, name, None)
