"""Greedy: a baseline that does not explore."""

from typing import NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import kernel
from cascade_agents.fast.base.agent import CountsAgent, Rule
from cascade_agents.fast.base.counts import ClickCounts, count_clicks, zero_counts
from cascade_agents.fast.numerics.top_k import Scores, shuffle_ties, top_k


class State(NamedTuple):
    counts: ClickCounts
    of_slot: Floats  # the scores of the items in the list
    tied: Ints  # scratch space for `shuffle_ties`


@kernel
def choose(state: State, t: int, stream: Words, ranking: Ints) -> None:
    scores = Scores(state.counts.mean, state.of_slot)
    top_k(scores, ranking)
    # All items tie at 0 until they are clicked, so a fixed tie order would repeat the first list.
    shuffle_ties(scores, state.tied, stream, ranking)


def new_state(n_items: int, n_slots: int) -> State:
    return State(zero_counts(n_items), np.zeros(n_slots), np.zeros(n_items, dtype=np.int64))


class Greedy(CountsAgent):
    """Score each item by its click rate, which is 0 until the item is examined.

    Ties are broken at random in each round, so the list varies until K items have a click. From
    then on, only those items are shown.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        order: The order within a list: `"score"`, `"uncertain"` or `"auto"`. See `Agent`.

    Raises:
        ValueError: If an argument is outside its range.
    """

    name = "Greedy"
    _rule = Rule(choose, count_clicks)

    def __init__(
        self, n_items: int, n_slots: int, *, seed: int | None = None, order: str = "score"
    ) -> None:
        super().__init__(n_items, n_slots, seed=seed, order=order)
        self._state = new_state(self.n_items, self.n_slots)
