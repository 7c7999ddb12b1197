"""EpsilonGreedy: a baseline that explores uniformly at random."""

from typing import NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Ints, Words
from _cascade_core.jit import kernel
from _cascade_core.random_streams import uniform
from cascade_agents.fast import greedy
from cascade_agents.fast.base.agent import CountsAgent, Rule
from cascade_agents.fast.base.counts import ClickCounts, count_clicks
from cascade_agents.fast.numerics.top_k import draw_distinct


class State(NamedTuple):
    counts: ClickCounts  # the same arrays as `greedy.counts`
    epsilon: float
    items: Ints  # all the item numbers, to draw random lists from
    greedy: greedy.State


@kernel
def choose(state: State, t: int, stream: Words, ranking: Ints) -> None:
    if uniform(stream) < state.epsilon:
        draw_distinct(state.items, stream, ranking)
    else:
        greedy.choose(state.greedy, t, stream, ranking)


class EpsilonGreedy(CountsAgent):
    """With probability `epsilon` show K random items, otherwise the K of highest click rate.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        epsilon: The share of rounds spent exploring, from 0 to 1.
        order: The order within a list: `"score"`, `"uncertain"` or `"auto"`. See `Agent`.

    Raises:
        ValueError: If an argument is outside its range.
    """

    name = "EpsilonGreedy"
    _rule = Rule(choose, count_clicks)

    def __init__(
        self,
        n_items: int,
        n_slots: int,
        *,
        seed: int | None = None,
        epsilon: float = 0.1,
        order: str = "score",
    ) -> None:
        super().__init__(n_items, n_slots, seed=seed, order=order)
        greedy_state = greedy.new_state(self.n_items, self.n_slots)
        self._state = State(
            counts=greedy_state.counts,
            epsilon=checks.number("epsilon", epsilon, 0, 1),
            items=np.arange(self.n_items, dtype=np.int64),
            greedy=greedy_state,
        )
