"""Random: what happens without learning."""

from typing import NamedTuple

import numpy as np

from _cascade_core.arrays import Ints, Words
from _cascade_core.jit import kernel
from cascade_agents.machinery.shuffle import draw_distinct
from cascade_agents.shared.base import Agent, Rule
from cascade_agents.shared.counts import ClickCounts, count_clicks, no_counts


class State(NamedTuple):
    counts: ClickCounts
    items: Ints


@kernel
def choose(state: State, t: int, stream: Words, ranking: Ints) -> None:
    draw_distinct(state.items, stream, ranking)


class Random(Agent):
    """Show K distinct items at random. It keeps counts, but never uses them."""

    name = "Random"
    _rule = Rule(choose, count_clicks)

    def __init__(self, n_items: int, n_slots: int, *, seed: int | None = None) -> None:
        super().__init__(n_items, n_slots, seed=seed)
        self._state = State(no_counts(self.n_items), np.arange(self.n_items, dtype=np.int64))
