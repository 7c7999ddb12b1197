"""Graders for lab 1, on the cascade click model.

Each `check_NAME` function grades the exercise NAME. A `mistakes` dict maps each hint to the wrong
solution that earns it. Below, `w` is the items' weights (attraction probabilities) and `s` is the
ranking. An observation has a feedback code for each slot: 0 for a miss (examined but not clicked),
1 for a click and 2 for unseen.
"""

from functools import partial
from typing import Any

import numpy as np

from _cascade_core.feedback import CLICK, NO_CLICK, UNSEEN
from cascade_gym.labs.grading import ADDED_CODES, Mistakes, expect

WEIGHTS = np.array([0.5, 0.2, 0.4, 0.1])
RANKING_CASES = [(WEIGHTS, np.array(ranking)) for ranking in ([0, 2], [2, 3, 0], [3], [1, 0, 3, 2])]


def check_click_chance(answer: Any) -> None:
    mistakes: Mistakes = {
        "A sum counts a user who likes two items twice.": lambda w, s: w[s].sum(),
        "That is the chance of no click.": lambda w, s: np.prod(1 - w[s]),
        "Only the items in `ranking` are shown.": lambda w, s: 1 - np.prod(1 - w),
        "An item is a miss with chance 1 − w, not w.": lambda w, s: 1 - np.prod(w[s]),
    }
    expect(
        answer, lambda weights, ranking: 1 - np.prod(1 - weights[ranking]), RANKING_CASES, mistakes
    )


def check_examined_items(answer: Any) -> None:
    observations = ([0, 1, 2], [0, 0, 0], [1, 2, 2], [0, 0, 1])
    mistakes: Mistakes = {
        "The clicked item was examined too.": lambda s, codes: s[codes == NO_CLICK],
        "The items above the click were examined too.": lambda s, codes: s[codes == CLICK],
        "Those are slots: return the items in them.": (
            lambda s, codes: np.flatnonzero(codes != UNSEEN)
        ),
        "With no click, the user examined every item.": (
            lambda s, codes: s[: _slots_through_click(codes)]
        ),
    }
    cases = [(np.array([7, 3, 5]), np.array(observation)) for observation in observations]
    expect(answer, lambda ranking, observation: ranking[observation != UNSEEN], cases, mistakes)


def _slots_through_click(observation: Any) -> int:
    """Return the number of slots down to and including the click, or 0 if there is no click."""
    return int((observation == CLICK).argmax()) + 1 if CLICK in observation else 0


def _rates(
    log: Any,
    n_items: int,
    *,
    count_unseen: bool = False,
    add_codes: bool = False,
    by_slot: bool = False,
    floor: int = 1,
) -> Any:
    """Return each item's clicks per examination, given a log of (ranking, observation) pairs.

    `floor` is the smallest divisor. The keywords' defaults are correct, and other values are
    mistakes.
    """
    clicks, examined = np.zeros((2, n_items))
    for ranking, observation in log:
        items = np.arange(len(ranking)) if by_slot else ranking
        clicks[items] += observation if add_codes else observation == CLICK
        examined[items] += 1 if count_unseen else observation != UNSEEN
    return clicks / np.maximum(examined, floor)


def _as_arrays(log: Any) -> Any:
    return [(np.array(ranking), np.array(observation)) for ranking, observation in log]


def check_click_rates(answer: Any) -> None:
    two_slot_log = [([2, 1], [1, 2]), ([2, 1], [0, 1]), ([1, 0], [0, 0]), ([2, 1], [1, 2])]
    three_slot_log = [([4, 0, 2], [0, 1, 2]), ([0, 4, 1], [0, 0, 1]), ([0, 1, 2], [1, 2, 2])]
    cases = [(_as_arrays(two_slot_log), 4), (_as_arrays(three_slot_log), 5)]
    mistakes: Mistakes = {
        "Divide by the times examined, not shown.": partial(_rates, count_unseen=True),
        ADDED_CODES: partial(_rates, add_codes=True),
        f"{ADDED_CODES} It isn't an examination either.": (
            partial(_rates, add_codes=True, count_unseen=True)
        ),
        "Count by item, not by slot.": partial(_rates, by_slot=True),
        "0/0 is NaN: give 0 for an unexamined item.": partial(_rates, floor=0),
    }
    expect(answer, lambda log, n_items: _rates(log, n_items), cases, mistakes)


def check_naive_limits(answer: Any) -> None:
    """The answer predicts each slot's clicks per time shown, if one list is shown forever."""

    def reference(weights: Any, ranking: Any) -> Any:
        shown = weights[ranking]
        chance_of_reaching = np.cumprod([1, *(1 - shown[:-1])])
        return shown * chance_of_reaching

    mistakes: Mistakes = {
        "A slot is reached only if all above it are misses.": lambda w, s: w[s],
        "Only the slots above must be misses, not the slot itself.": (
            lambda w, s: w[s] * np.cumprod(1 - w[s])
        ),
        "Slot k holds item ranking[k], not item k.": lambda w, s: reference(w, np.arange(s.size)),
    }
    equal_weights = (np.full(3, 0.4), np.arange(3))  # as in the lab's plot
    expect(answer, reference, [*RANKING_CASES, equal_weights], mistakes)
