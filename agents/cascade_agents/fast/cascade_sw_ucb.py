"""CascadeSW-UCB: an upper confidence bound (UCB) on a sliding window (Li and de Rijke, 2019)."""

import math
from typing import NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Ints, Words
from _cascade_core.feedback import UNSEEN
from _cascade_core.jit import kernel
from cascade_agents.fast.base.agent import CountsAgent, Rule
from cascade_agents.fast.base.counts import (
    ClickCounts,
    add,
    count_clicks,
    upper_bounds,
    zero_counts,
)
from cascade_agents.fast.numerics.top_k import Scores, top_k, zero_scores


class State(NamedTuple):
    counts: ClickCounts
    epsilon: float
    past_lists: Ints  # a window × K ring buffer
    past_feedback: Ints
    scores: Scores


@kernel
def choose(state: State, t: int, stream: Words, ranking: Ints) -> None:
    n_rounds = min(t, len(state.past_lists))
    upper_bounds(state.counts, state.epsilon * math.log(n_rounds), state.scores.of_item)
    top_k(state.scores, ranking)


@kernel
def learn(state: State, t: int, ranking: Ints, observation: Ints) -> None:
    """Subtract the oldest round from the counts, and put this round in its place."""
    oldest = t % len(state.past_lists)
    items, feedback = state.past_lists[oldest], state.past_feedback[oldest]
    for slot in range(ranking.size):
        if feedback[slot] != UNSEEN:
            add(state.counts, items[slot], -1, -feedback[slot])
        items[slot], feedback[slot] = ranking[slot], observation[slot]
    count_clicks(state, t, ranking, observation)


class CascadeSWUCB(CountsAgent):
    """Score each item by m + √(ε·log min(t, window) / N), counting only the last `window` rounds.

    N counts the item's examinations, m is its click rate, and t is the round. The bonus has the
    form of Garivier and Moulines's sliding-window UCB. Items with N = 0 go first, and `counts`
    cover the window.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        window: The number of rounds to remember, at least 1.
        epsilon: ε, which scales the bonus, at least 0. The theory uses about 1/2, which suits click
            rates near 1/2. The defaults of `epsilon` and `window` come from a grid search on
            drifting problems.
        order: The order within a list: `"score"`, `"uncertain"` or `"auto"`. See `Agent`.

    Raises:
        ValueError: If an argument is outside its range.
    """

    name = "CascadeSW-UCB"
    _rule = Rule(choose, learn)

    def __init__(
        self,
        n_items: int,
        n_slots: int,
        *,
        seed: int | None = None,
        window: int = 1_000,
        epsilon: float = 0.02,
        order: str = "score",
    ) -> None:
        super().__init__(n_items, n_slots, seed=seed, order=order)
        window = checks.whole_number("window", window)
        checks.table_size("window × n_slots", window * self.n_slots)
        self._state = State(
            counts=zero_counts(self.n_items),
            epsilon=checks.number("epsilon", epsilon, 0),
            past_lists=np.zeros((window, self.n_slots), dtype=np.int64),
            past_feedback=np.full((window, self.n_slots), UNSEEN, dtype=np.int64),
            scores=zero_scores(self.n_items, self.n_slots),
        )
