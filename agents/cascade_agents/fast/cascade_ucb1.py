"""CascadeUCB1 (Kveton, Szepesvári, Wen and Ashkan, 2015)."""

import math
from typing import NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import kernel
from cascade_agents.fast.base.agent import CountsAgent, Rule
from cascade_agents.fast.base.counts import ClickCounts, count_clicks, zero_counts
from cascade_agents.fast.numerics.top_k import Scores, top_k, zero_scores


class State(NamedTuple):
    counts: ClickCounts
    c: float
    width: Floats  # each item's 1/√(examinations), infinite until it is examined
    scores: Scores


@kernel
def choose(state: State, t: int, stream: Words, ranking: Ints) -> None:
    # In round 1 every width is infinite, and ∞ · log 1 would be NaN.
    scale = math.sqrt(state.c * math.log(max(t, 2)))
    for item in range(state.width.size):
        state.scores.of_item[item] = state.counts.mean[item] + scale * state.width[item]
    top_k(state.scores, ranking)


@kernel
def learn(state: State, t: int, ranking: Ints, observation: Ints) -> None:
    count_clicks(state, t, ranking, observation)
    for item in ranking:
        state.width[item] = 1 / np.sqrt(state.counts.examined[item])


class CascadeUCB1(CountsAgent):
    """Score each item by m + √(c·log t / N), with unexamined items first.

    N counts the item's examinations, m is its click rate, and t is the round.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        c: The scale of the exploration bonus, above 0. The regret bound assumes 1.5.
        order: The order within a list: `"score"`, `"uncertain"` or `"auto"`. See `Agent`.

    Raises:
        ValueError: If an argument is outside its range.
    """

    name = "CascadeUCB1"
    _rule = Rule(choose, learn)

    def __init__(
        self,
        n_items: int,
        n_slots: int,
        *,
        seed: int | None = None,
        c: float = 1.5,
        order: str = "score",
    ) -> None:
        super().__init__(n_items, n_slots, seed=seed, order=order)
        self._state = State(
            counts=zero_counts(self.n_items),
            c=checks.positive("c", c),
            width=np.full(self.n_items, np.inf),
            scores=zero_scores(self.n_items, self.n_slots),
        )
