"""The spaces by which an env is one of ours, whatever its class."""

from collections.abc import Mapping
from typing import Any


def list_sizes(action_space: Any) -> tuple[int, int] | None:
    """Return L and K if this is `MultiDiscrete([L] * K)`."""
    import gymnasium as gym  # The agents' package loads without it.

    if not isinstance(action_space, gym.spaces.MultiDiscrete) or action_space.nvec.ndim != 1:
        return None
    if len(set(action_space.nvec.tolist())) != 1 or action_space.start.any():
        return None
    return int(action_space.nvec[0]), action_space.nvec.size


def context_size(env: Any) -> int | None:
    """Return d if the env has other candidates in every round."""
    for layer in (env, getattr(env, "unwrapped", None)):
        parts = getattr(getattr(layer, "observation_space", None), "spaces", None)
        if isinstance(parts, Mapping) and {"feedback", "features", "available"} <= parts.keys():
            return int(parts["features"].shape[-1])
    return None


def attribute(env: Any, name: str) -> Any:
    """Return what the outermost wrapper or env that has it holds under this name, or `None`."""
    while not hasattr(env, name) and hasattr(env, "env"):
        env = env.env
    return getattr(env, name, None)
