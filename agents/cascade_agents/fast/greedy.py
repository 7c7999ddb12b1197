"""Greedy: what happens without exploration."""

from typing import NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import kernel
from cascade_agents.fast.base.agent import CountsAgent, Rule
from cascade_agents.fast.base.counts import ClickCounts, count_clicks, no_counts
from cascade_agents.fast.numerics.top_k import Scores, shuffle_ties, top_k


class State(NamedTuple):
    counts: ClickCounts
    of_slot: Floats
    tied: Ints


@kernel
def choose(state: State, t: int, stream: Words, ranking: Ints) -> None:
    scores = Scores(state.counts.mean, state.of_slot)
    top_k(scores, ranking)
    # A miss leaves m at 0. With one fixed tie order the first list would never change.
    shuffle_ties(scores, state.tied, stream, ranking)


def new_state(n_items: int, n_slots: int) -> State:
    return State(no_counts(n_items), np.zeros(n_slots), np.zeros(n_items, dtype=np.int64))


class Greedy(CountsAgent):
    """Score each item by its click rate m, which is 0 until it is examined.

    Ties are drawn anew each round, so it wanders until K items have a click, and then stays.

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
