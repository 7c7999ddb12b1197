"""The wrappers that fit an env to an algorithm of Stable-Baselines3 (SB3).

Not every algorithm accepts the env's own spaces, so each plays under a *stack* of wrappers: at most
one for the observation and one for the action, named as in "ClickCounts+SlotBySlot".

This is the only module of `cascade_agents` that imports from `cascade_gym`.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from _cascade_core import checks
from _cascade_core.spaces import session_size
from cascade_gym.wrappers import ClickCounts, ScoresAction, SlotBySlot

_OBSERVATION_WRAPPERS = ("FlattenObservation", "ClickCounts")
_ACTION_WRAPPERS: dict[str, Callable[[Any], Any]] = {
    "SlotBySlot": SlotBySlot,
    "ScoresAction": ScoresAction,
    "FeatureScores": functools.partial(ScoresAction, use_features=True),
}
# The stacks are tried in this order: the fewest wrappers first, then those that change least.
STACKS = [
    "plain",
    *_OBSERVATION_WRAPPERS,
    *_ACTION_WRAPPERS,
    *(
        f"{observation}+{action}"
        for observation in _OBSERVATION_WRAPPERS
        for action in _ACTION_WRAPPERS
        if (observation, action) != ("FlattenObservation", "SlotBySlot")
    ),
]


def checked_stack(given: Any) -> str | None:
    """Return the name of a stack, given its wrappers in either order, joined by + or in a list."""
    if isinstance(given, list | tuple):
        given = "+".join(str(getattr(part, "__name__", part)) for part in given) or "plain"
    if isinstance(given, str):
        action_last = sorted(given.split("+"), key=lambda name: name in _ACTION_WRAPPERS)
        given = "+".join(action_last)
    checks.one_of("wrappers", given, (*STACKS, None))
    stack: str | None = given
    return stack


def wrap(env: Any, stack: str, round_episodes: bool = False) -> Any:
    """Wrap an env in a stack.

    `round_episodes` makes each list an episode of `SlotBySlot`, unless the env's episodes are
    sessions.
    """
    round_episodes = round_episodes and session_size(env) is None
    names = stack.split("+")
    first, last = names[0], names[-1]
    if first == "FlattenObservation":
        env = gym.wrappers.FlattenObservation(env)
    elif first == "ClickCounts":
        env = ClickCounts(env)
    if last == "SlotBySlot":
        return SlotBySlot(env, round_episodes)
    return _ACTION_WRAPPERS[last](env) if last in _ACTION_WRAPPERS else env


def training_env_factory(env: Any, stack: str, parallel: bool) -> Callable[[], Any]:
    """Return a function that makes each env of a model's vector env.

    With `parallel` there are several. In an experiment they are the lanes of the run's env, and
    otherwise they are independent copies of the user's env.
    """
    if not parallel:
        return lambda: wrap(env, stack, round_episodes=True)
    if not hasattr(env, "lane"):
        return lambda: wrap(_copy_of(env), stack, round_episodes=True)
    first, _, rest = stack.partition("+")
    if first == "ClickCounts" and session_size(env) is None:
        # The lanes share their click counts, except that each session counts only its own clicks.
        shared_counts = ClickCounts(env)
        return lambda: wrap(shared_counts, rest, round_episodes=True)
    return lambda: wrap(env.lane(), stack, round_episodes=True)


def _copy_of(env: Any) -> Any:
    try:
        return copy.deepcopy(env)
    except (TypeError, NotImplementedError) as error:
        raise ValueError(
            f"The model steps several copies of the env, which can't be copied ({error}). Leave "
            "out the wrapper that holds that object, or pass n_envs=1."
        ) from None
