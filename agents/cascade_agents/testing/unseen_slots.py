"""Does an agent judge an item by a slot that the user never reached?

Twins get the same lessons, but for which of two rivals lies below a run of clicks on another item.
"""

import math

import numpy as np

from cascade_agents.testing.player import (
    MISSES,
    SECOND_CLICK,
    TOP_CLICK,
    AgentMistake,
    Build,
    Lesson,
    times_shown,
)

WEIGHTS = np.array([0.9, 0.6, 0.0, 0.4, 0.0, 0.0])
FAVOURITE, RIVALS = 0, (1, 3)
# The rivals' click rates differ, so that no way of breaking ties can decide between them.
GROUNDING: list[Lesson] = 40 * (
    [([1, 5], TOP_CLICK)] * 3
    + [([1, 4], MISSES)] * 2
    + [([3, 5], TOP_CLICK)] * 2
    + [([3, 2], MISSES)] * 3
    + [([5, 4], MISSES), ([2, 5], MISSES)]
)
CLICKS, ROUNDS = 600, 200
# Three standard errors of `_gain`, were the twins independent. Sharing a seed, they differ less.
NOISE = 3 * math.sqrt(2 * ROUNDS)

Twins = list[list[list[int]]]


def check_unseen_slots(build: Build) -> None:
    below = _twins(build, [([FAVOURITE, rival], TOP_CLICK) for rival in RIVALS])
    gain = _gain(below)
    if all(below) and abs(gain) > NOISE and not _credits_whole_lists(build, below):
        if gain < 0 and (_learns_only_preferences(build) or _keeps_slots_apart(below)):
            return
        raise AgentMistake(
            f"It takes an unseen slot (⋆, coded 2) as a {'click' if gain > 0 else 'miss'}. The "
            "user left before that slot, so it says nothing about its item: skip it in update()."
        )


def _credits_whole_lists(build: Build, below: Twins) -> bool:
    """Say if it is blind to which slot was clicked, or rewards even an item that was passed over.

    Such an agent learns from the list's reward, so an unseen item rightly shares in the click.
    """
    if below == _twins(build, [([FAVOURITE, rival], SECOND_CLICK) for rival in RIVALS]):
        return True
    above = _twins(build, [([rival, FAVOURITE], SECOND_CLICK) for rival in RIVALS])
    return _gain(below) > 0 and _gain(above) > 0


def _learns_only_preferences(build: Build) -> bool:
    """Say if a list with no click teaches it nothing. PDGD prefers a click to the slot below it."""
    first, second = _twins(build, [([FAVOURITE, rival], MISSES) for rival in RIVALS])
    return first == second


def _keeps_slots_apart(below: Twins) -> bool:
    """Say if the top slot is untouched by lessons on the second, as a ranked bandit's is."""
    first, second = ([items[0] for items in lists] for lists in below)
    return first == second and set(first) != {FAVOURITE}


def _twins(build: Build, lessons: list[Lesson]) -> Twins:
    return [
        build(0).play_after(GROUNDING + [lesson] * CLICKS, WEIGHTS, ROUNDS) for lesson in lessons
    ]


def _gain(twins: Twins) -> int:
    """Count how much more each rival is shown by the twin whose last lessons held it."""
    return sum(
        times_shown(rival, own) - times_shown(rival, other)
        for rival, own, other in zip(RIVALS, twins, twins[::-1], strict=True)
    )
