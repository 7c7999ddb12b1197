"""The stacks of wrappers under which a generic learner can play, by the names that users type."""

import functools
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from _cascade_core import checks
from cascade_gym.wrappers import ClickCounts, ScoresAction, SlotBySlot

_OBSERVATIONS: dict[str, Callable[[Any], Any]] = {
    "FlattenObservation": gym.wrappers.FlattenObservation,
    "ClickCounts": ClickCounts,
}
_ACTIONS: dict[str, Callable[[Any], Any]] = {
    "SlotBySlot": SlotBySlot,
    "ScoresAction": ScoresAction,
    "FeatureScores": functools.partial(ScoresAction, use_features=True),
}
# The fewest wrappers come first, and of those the ones that change least.
STACKS = [
    "plain",
    *_OBSERVATIONS,
    *_ACTIONS,
    *(
        f"{observation}+{action}"
        for observation in _OBSERVATIONS
        for action in _ACTIONS
        if (observation, action) != ("FlattenObservation", "SlotBySlot")
    ),
]


def checked_stack(given: Any) -> str | None:
    """Take the names in either order, joined by + or in a list."""
    if isinstance(given, list | tuple):
        given = "+".join(str(getattr(part, "__name__", part)) for part in given) or "plain"
    if isinstance(given, str):
        given = "+".join(sorted(given.split("+"), key=_ACTIONS.__contains__))
    checks.one_of("wrappers", given, (*STACKS, None))
    stack: str | None = given
    return stack


def lanes(env: Any, stack: str, round_episodes: bool = False) -> Callable[[], Any]:
    """Return a maker of wrapped views of one env. They share its counts, but not their lists."""
    *_, action = names = stack.split("+")
    shared = _OBSERVATIONS[names[0]](env) if names[0] in _OBSERVATIONS else env
    if action == "SlotBySlot":
        return lambda: SlotBySlot(shared, round_episodes)
    return lambda: _ACTIONS[action](shared) if action in _ACTIONS else shared
