"""Find the K items with the highest index, while computing that index for only a few per round.

An index is a costly score `index(settings, clicks, examined, t)`, such as the KL upper bound. It
must never decrease as the round t grows. Its value at a slightly later round is then an upper bound
(a "ceiling") that holds until that round, or until the item is examined again. An item whose
ceiling is below the K-th best score can be skipped. Items with equal counts share one cached value.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints
from _cascade_core.feedback import UNSEEN
from _cascade_core.jit import inlined, kernel
from cascade_agents.fast.base.counts import ClickCounts, count_clicks, zero_counts
from cascade_agents.fast.numerics.top_k import Scores, top_k_under, zero_scores

Index = Callable[[Any, float, float, int], float]

MEMO_ROWS = 1024  # the size of the cache of index values; must be a power of 2
# Ceilings are valid for t / LOOKAHEAD rounds. A larger value makes them tighter, so that more items
# are skipped, but they must be recomputed sooner.
LOOKAHEAD = 128


class IndexState(NamedTuple):
    counts: ClickCounts
    settings: Floats  # the algorithm's parameters, passed to its index function
    ceilings: Scores  # An item's ceiling is infinite while it has no valid one.
    valid_until: Ints  # holds the last round in which the ceilings are valid
    memo: Floats  # the cache, whose rows are (clicks, examined, t, index)


def index_state(n_items: int, n_slots: int, *settings: float) -> IndexState:
    return IndexState(
        counts=zero_counts(n_items),
        settings=np.array(settings, dtype=np.float64),
        ceilings=zero_scores(n_items, n_slots),
        valid_until=np.zeros(1, dtype=np.int64),
        memo=np.zeros((MEMO_ROWS, 4)),
    )


@inlined
def _cached_index(index: Index, state: IndexState, item: int, t: int) -> float:
    clicks, examined = state.counts.clicks[item], state.counts.examined[item]
    if examined == 0:
        return math.inf
    memo = state.memo
    # Hash the counts to a row of the cache. 37 is an arbitrary multiplier that spreads them out.
    row = (int(examined) * 37 + int(clicks)) & (MEMO_ROWS - 1)
    if memo[row, 0] != clicks or memo[row, 1] != examined or memo[row, 2] != t:
        memo[row, 0], memo[row, 1], memo[row, 2] = clicks, examined, t
        memo[row, 3] = index(state.settings, clicks, examined, t)
    value: float = memo[row, 3]
    return value


@inlined
def _current_score(index: Index, data: tuple[IndexState, int], item: int, cutoff: float) -> float:
    """Return the item's index in this round. It needs more than `cutoff` to enter the list."""
    state, t = data
    score = _cached_index(index, state, item, t)
    # Renew a missing ceiling only outside the list: an item in it will probably be examined now.
    if score <= cutoff and state.ceilings.of_item[item] == math.inf:
        state.ceilings.of_item[item] = _cached_index(index, state, item, state.valid_until[0])
    return score


@inlined
def top_k_by_index(index: Index, state: IndexState, t: int, ranking: Ints) -> None:
    """Rank unexamined items first, then the others by `index`."""
    if t > state.valid_until[0]:
        state.valid_until[0] = t + t // LOOKAHEAD
        for item in range(state.ceilings.of_item.size):
            state.ceilings.of_item[item] = _cached_index(index, state, item, state.valid_until[0])
    top_k_under(state.ceilings, _current_score, index, (state, t), ranking)


@kernel
def learn(state: IndexState, t: int, ranking: Ints, observation: Ints) -> None:
    """Update the counts, and discard the ceilings of the examined items."""
    count_clicks(state, t, ranking, observation)
    for slot in range(ranking.size):
        if observation[slot] != UNSEEN:
            state.ceilings.of_item[ranking[slot]] = math.inf
