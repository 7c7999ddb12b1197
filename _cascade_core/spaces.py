"""Recognize a ranking env, and read its sizes, from its spaces rather than from its class."""

from collections.abc import Mapping
from typing import Any

# Indices into compiled code's session array: the user's state, the step, and the next state.
STATE, STEP, NEXT_STATE = range(3)


def list_sizes(action_space: Any) -> tuple[int, int] | None:
    """Return (n_items, n_slots) for `MultiDiscrete([n_items] * n_slots)`, and otherwise `None`."""
    import gymnasium as gym  # `cascade_agents` must be importable without loading Gymnasium.

    if not isinstance(action_space, gym.spaces.MultiDiscrete) or action_space.nvec.ndim != 1:
        return None
    if len(set(action_space.nvec.tolist())) != 1 or action_space.start.any():
        return None
    return int(action_space.nvec[0]), action_space.nvec.size


def context_size(env: Any) -> int | None:
    """Return the number of features if the env has new candidates each round, or else `None`."""
    for layer in (env, getattr(env, "unwrapped", None)):
        parts = getattr(getattr(layer, "observation_space", None), "spaces", None)
        if isinstance(parts, Mapping) and {"feedback", "features", "available"} <= parts.keys():
            return int(parts["features"].shape[-1])
    return None


def session_size(env: Any) -> tuple[int, int] | None:
    """Return (n_states, session_length) if the env has sessions, or else `None`."""
    for layer in (env, getattr(env, "unwrapped", None)):
        parts = getattr(getattr(layer, "observation_space", None), "spaces", None)
        if isinstance(parts, Mapping) and "feedback" in parts:
            n_states, n_steps = (int(getattr(parts.get(key), "n", 0)) for key in ("state", "step"))
            if n_states and n_steps > 1:
                return n_states, n_steps - 1
    return None


def attribute(env: Any, name: str) -> Any:
    """Return the named attribute of the outermost wrapper or env that has it, or `None`."""
    while not hasattr(env, name) and hasattr(env, "env"):
        env = env.env
    return getattr(env, name, None)
