"""Check that a user's env has the spaces and the `info` of ours."""

from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core import checks, limits
from _cascade_core.spaces import context_size, list_sizes, session_size
from cascade_gym.experiments.specs.envs.episodes import check_sessions, hard_limits, time_limit_of


def check_interface(name: str, env: Any, horizon: int) -> None:
    """Play one round of a spare env, and say what it lacks."""
    if not isinstance(env, gym.Env):
        raise ValueError(f"{name} gave {checks.brief(env)}, which is not a Gymnasium env.")
    if (sizes := list_sizes(actions := getattr(env, "action_space", None))) is None:
        raise ValueError(
            f"{name} is not a cascade-gym env: its action space is {actions}, and must be "
            "MultiDiscrete([L] * K)."
        )
    n_slots, observations = sizes[1], getattr(env, "observation_space", None)
    feedback: Any = observations
    if (n_features := context_size(env)) is not None and isinstance(observations, gym.spaces.Dict):
        shapes = observations["features"].shape, observations["available"].shape
        feedback = (
            observations["feedback"] if shapes == ((sizes[0], n_features), sizes[:1]) else None
        )
    elif session_size(env) is not None and isinstance(observations, gym.spaces.Dict):
        feedback = observations["feedback"]
    if feedback != gym.spaces.MultiDiscrete([3] * n_slots):
        raise ValueError(
            f"{name}'s observation space is {observations}, and must be MultiDiscrete([3] * "
            f"{n_slots}), or a Dict of that feedback with L × d features and L of available, or "
            "with a Discrete(S) state and a Discrete(H + 1) step."
        )
    check_sessions(env)
    for end in hard_limits(env, time_limit_of(env)):
        if isinstance(end, int) and end < horizon:
            raise ValueError(
                f"{name} ends after {end:,} rounds, before the horizon of {horizon:,}. Have it "
                "take an argument named horizon, and hand that on."
            )
    env.reset(seed=0)
    info = env.step(np.arange(n_slots) % sizes[0])[-1]
    if not isinstance(info, dict) or "regret" not in info:
        raise ValueError(f"{name}'s step gives no info[\"regret\"], the round's expected loss.")
    checks.number('info["regret"]', info["regret"], -limits.MAX_MAGNITUDE)
