"""Continue a run when its env ends an episode. A run has a fixed number of rounds, not episodes.

In an env with sessions, each episode is a session: one user who is shown several lists in a row.
"""

from typing import Any

import gymnasium as gym

from _cascade_core.spaces import attribute, session_size
from cascade_gym.envs import CascadeSessionEnv, ClickEnv


def layers_of(env: Any) -> list[Any]:
    """Return an env's wrappers, outermost first, and then the unwrapped env."""
    return [env, *layers_of(env.env)] if isinstance(env, gym.Wrapper) else [env]


def time_limit_of(env: Any) -> int | None:
    """Return the shortest `max_episode_steps` of the env's `TimeLimit` wrappers, if it has any."""
    wrappers = [layer for layer in layers_of(env) if isinstance(layer, gym.wrappers.TimeLimit)]
    # Only an env from `gym.make` has a spec. Without one, the limit has no public attribute.
    limits = [
        layer.spec.max_episode_steps if layer.spec else getattr(layer, "_max_episode_steps", None)
        for layer in wrappers
    ]
    return min(filter(None, limits), default=None)


def check_sessions(env: Any) -> None:
    """Raise a `ValueError` if states or steps don't start at 0, or a time limit cuts sessions."""
    if session_size(env) is None:
        return
    parts = getattr(env.observation_space, "spaces", {})
    if "feedback" in parts and "step" not in parts:
        raise ValueError(
            'The observations of an env with sessions must keep "step". To hide only the state, '
            'use FilterObservation(env, ["feedback", "step"]).'
        )
    for name, space in parts.items():
        if name in ("state", "step") and getattr(space, "start", 0) != 0:
            raise ValueError(
                f"The env's {name} is {space}, but agents count it from 0. Make it "
                f"Discrete({space.n}), and number it from 0."
            )
    length = env.unwrapped.session_length if isinstance(env.unwrapped, CascadeSessionEnv) else 0
    limit = time_limit_of(env)
    if limit is not None and limit < length:
        raise ValueError(
            f"max_episode_steps={limit} cuts short sessions of {length} lists. The regret assumes "
            "whole sessions, so it would rank agents wrongly. For shorter sessions, make the env "
            f"with session_length={limit}."
        )


def is_episodic(env: Any) -> bool:
    """Say whether a truncation ends only an episode, so that the run resets the env and goes on.

    This is false for our bandit envs, wrapped or not, which truncate only when out of rounds.
    """
    return session_size(env) is not None or not isinstance(env.unwrapped, ClickEnv)


def hard_limits(env: Any, time_limit: Any) -> list[Any]:
    """Return each limit on a run's number of rounds. `time_limit` is any `max_episode_steps`."""
    limits = [] if is_episodic(env) else [time_limit]
    if isinstance(env.unwrapped, CascadeSessionEnv):
        limits.append(env.unwrapped._truncation_step)
    elif session_size(env) is None:
        limits.append(attribute(env, "horizon"))
    return [limit for limit in limits if limit is not None]


def next_episode(env: Any) -> Any:
    """Start the run's next episode, on the same problem. Return its first observation."""
    if isinstance(env.unwrapped, CascadeSessionEnv):
        return env.reset(options={"next_user": True})[0]
    return env.reset()[0]
