"""CascadeUCB-V: an upper confidence bound (UCB) that uses the variance (Bernstein's inequality)."""

import math

import numpy as np
from numpy.typing import NDArray

from cascade_agents import Feedback, compiled, top_k


@compiled
class CascadeUCBV:
    """Score each item by m + √(4·m(1 − m)·log t / N) + 6·log t / N, with unexamined items first.

    N is the number of rounds in which the item was examined, and m its click rate in them.
    """

    def __init__(self, n_items: int, n_slots: int) -> None:
        self.n_slots, self.t = n_slots, 1
        self.clicks, self.examined = np.zeros(n_items), np.zeros(n_items)

    def act(self) -> NDArray[np.int64]:
        examinations = np.maximum(self.examined, 1)  # N, kept above 0 for the division
        mean = self.clicks / examinations
        rate = math.log(self.t) / examinations
        bound = mean + np.sqrt(4 * mean * (1 - mean) * rate) + 6 * rate
        return top_k(np.where(self.examined == 0, np.inf, bound), self.n_slots)

    def update(self, ranking: NDArray[np.int64], observation: NDArray[np.int64]) -> None:
        self.examined[ranking] += observation != Feedback.UNSEEN
        self.clicks[ranking] += observation == Feedback.CLICK
        self.t += 1
