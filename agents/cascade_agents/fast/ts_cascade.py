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
    # The factors of each item's σ that don't depend on t, stored to save a root and a division.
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
        sigma = max(state.deviation[item] * root_log_t, state.rarity[item] * log_t)
        state.scores.of_item[item] = state.counts.mean[item] + z * sigma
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

    Z ~ N(0, 1) is drawn once per round, and shared by all items.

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
        size = self.n_items
        scores = zero_scores(size, self.n_slots)
        self._state = State(zero_counts(size), np.zeros(size), np.ones(size), scores)
