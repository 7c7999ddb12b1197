"""Recognize a ranking env, and read its sizes, from its spaces rather than from its class."""

from collections.abc import Mapping
from typing import Any

# A session is a series of lists for one user. Compiled code tracks it in an array of three numbers:
# the user's state, the number of lists shown so far, and the state after the current list.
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


def has_availability(env: Any) -> bool:
    """Return whether the env's observations say which items are on offer in each round."""
    for layer in (env, getattr(env, "unwrapped", None)):
        parts = getattr(getattr(layer, "observation_space", None), "spaces", None)
        if isinstance(parts, Mapping) and {"feedback", "available"} <= parts.keys():
            return True
    return False


def session_size(env: Any) -> tuple[int, int] | None:
    """Return (n_states, session_length) if the env has sessions, or else `None`."""
    for layer in (env, getattr(env, "unwrapped", None)):
        parts = getattr(getattr(layer, "observation_space", None), "spaces", None)
        if isinstance(parts, Mapping) and "feedback" in parts:
            n_states = int(getattr(parts.get("state"), "n", 0))
            if parts.keys() == {"feedback", "step"}:
                n_states = 1  # The state is hidden, so to an agent all states are the same.
            # "step" counts the lists shown, from 0 up to and including the session's length.
            session_length = int(getattr(parts.get("step"), "n", 0)) - 1
            if n_states and session_length > 0:
                return n_states, session_length
    return None


def attribute(env: Any, name: str) -> Any:
    """Return the named attribute of the outermost wrapper or env that has it, or `None`."""
    while not hasattr(env, name) and hasattr(env, "env"):
        env = env.env
    return getattr(env, name, None)
