"""Greedy: always show the items with the highest click rates so far."""

import numpy as np
from numpy.typing import NDArray

from cascade_agents import Feedback, compiled, top_k


@compiled
class Greedy:
    """Score each item by its click rate, which is 0 until the item is examined.

    Ties are broken at random, so the list varies until enough items have a click to fill it. From
    then on, only those items are shown.
    """

    def __init__(self, n_items: int, n_slots: int, seed: int | None = None) -> None:
        self.n_slots = n_slots
        self.clicks, self.examined = np.zeros(n_items), np.zeros(n_items)
        self.rng = np.random.default_rng(seed)

    def act(self) -> NDArray[np.int64]:
        mean = self.clicks / np.maximum(self.examined, 1)
        # The tiny noise breaks ties at random, differently in each round.
        return top_k(mean + 1e-12 * self.rng.random(mean.size), self.n_slots)

    def update(self, ranking: NDArray[np.int64], observation: NDArray[np.int64]) -> None:
        self.examined[ranking] += observation != Feedback.UNSEEN
        self.clicks[ranking] += observation == Feedback.CLICK
