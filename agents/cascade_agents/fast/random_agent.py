"""Random: a baseline that learns nothing."""

from typing import NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import kernel
from cascade_agents.fast.base.agent import Rule
from cascade_agents.fast.base.contexts import ContextAgent
from cascade_agents.fast.base.counts import ClickCounts, count_clicks, zero_counts
from cascade_agents.fast.numerics.top_k import draw_distinct


class State(NamedTuple):
    counts: ClickCounts
    items: Ints  # the item numbers to draw from, with the available ones first
    n_offered: Ints  # holds the number of available items


@kernel
def choose(state: State, t: int, stream: Words, ranking: Ints) -> None:
    draw_distinct(state.items[: state.n_offered[0]], stream, ranking[: state.n_offered[0]])


@kernel
def set_context(state: State, features: Floats, count: int) -> None:
    """Draw only from the first `count` items. The caller numbers the available ones from 0."""
    state.n_offered[0] = count
    for item in range(count):
        state.items[item] = item


class Random(ContextAgent):
    """Show K distinct items at random. It keeps counts, but never uses them.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.

    Raises:
        ValueError: If an argument is outside its range.
    """

    name = "Random"
    _rule = Rule(choose, count_clicks, set_context)

    def __init__(self, n_items: int, n_slots: int, *, seed: int | None = None) -> None:
        super().__init__(n_items, n_slots, seed=seed)
        self._state = State(
            counts=zero_counts(self.n_items),
            items=np.arange(self.n_items, dtype=np.int64),
            n_offered=np.full(1, self.n_items, dtype=np.int64),
        )
