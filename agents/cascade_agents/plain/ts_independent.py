"""TS-Independent: the naive variant of TS-Cascade (Zhong, Cheung and Tan 2021)."""

import math

import numpy as np
from numpy.typing import NDArray

from cascade_agents import Feedback, compiled, top_k


@compiled
class TSIndependent:
    """Score each item by its own normal draw, with mean m and variance K·log(t + 1)/(N + 1).

    N is the number of rounds in which the item was examined, and m its click rate in them.
    K is the length of a list.
    """

    def __init__(self, n_items: int, n_slots: int, seed: int | None = None) -> None:
        self.n_slots, self.t = n_slots, 1
        self.clicks, self.examined = np.zeros(n_items), np.zeros(n_items)
        self.rng = np.random.default_rng(seed)

    def act(self) -> NDArray[np.int64]:
        mean = self.clicks / np.maximum(self.examined, 1)
        spread = np.sqrt(self.n_slots * math.log(self.t + 1) / (self.examined + 1))
        return top_k(self.rng.normal(mean, spread), self.n_slots)

    def update(self, ranking: NDArray[np.int64], observation: NDArray[np.int64]) -> None:
        self.examined[ranking] += observation != Feedback.UNSEEN
        self.clicks[ranking] += observation == Feedback.CLICK
        self.t += 1
