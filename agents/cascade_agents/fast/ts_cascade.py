"""TS-Cascade: Gaussian Thompson sampling (Algorithm 2 of Zhong, Cheung and Tan, 2021)."""

import math
from typing import NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import kernel
from _cascade_core.random_streams import normal
from cascade_agents.fast.base.agent import CountsAgent, Rule
from cascade_agents.fast.base.counts import ClickCounts, count_clicks, zero_counts
from cascade_agents.fast.numerics.top_k import Scores, top_k, zero_scores


class State(NamedTuple):
    counts: ClickCounts
    # The factors of each item's spread that don't depend on t, stored to save recomputing them.
    # N counts the item's examinations, and m is its click rate.
    deviation: Floats  # √(m(1 − m) / (N + 1))
    rarity: Floats  # 1 / (N + 1)
    scores: Scores


@kernel
def choose(state: State, t: int, stream: Words, ranking: Ints) -> None:
    # One draw for all items: they are then optimistic together, which the regret bound needs.
    z = normal(stream)
    log_t = math.log(t + 1)
    root_log_t = math.sqrt(log_t)
    for item in range(state.rarity.size):
        spread = max(state.deviation[item] * root_log_t, state.rarity[item] * log_t)
        state.scores.of_item[item] = state.counts.mean[item] + z * spread
    top_k(state.scores, ranking)


@kernel
def learn(state: State, t: int, ranking: Ints, observation: Ints) -> None:
    count_clicks(state, t, ranking, observation)
    for item in ranking:
        mean = state.counts.mean[item]
        rarity = 1 / (state.counts.examined[item] + 1)
        state.deviation[item] = math.sqrt(mean * (1 - mean) * rarity)
        state.rarity[item] = rarity


class TSCascade(CountsAgent):
    """Score each item by m + Z·max(√(m(1 − m)·r), r), where r = log(t + 1)/(N + 1).

    N counts the item's examinations, m is its click rate, and t is the round. Z is a standard
    normal number that is drawn once per round, and shared by all items.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        order: The order within a list: `"score"`, `"uncertain"` or `"auto"`. See `Agent`.

    Raises:
        ValueError: If an argument is outside its range.
    """

    name = "TS-Cascade"
    _rule = Rule(choose, learn)

    def __init__(
        self, n_items: int, n_slots: int, *, seed: int | None = None, order: str = "score"
    ) -> None:
        super().__init__(n_items, n_slots, seed=seed, order=order)
        self._state = State(
            counts=zero_counts(self.n_items),
            deviation=np.zeros(self.n_items),
            rarity=np.ones(self.n_items),
            scores=zero_scores(self.n_items, self.n_slots),
        )
