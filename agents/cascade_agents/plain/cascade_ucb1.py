"""CascadeUCB1: an upper confidence bound (UCB) from Hoeffding's inequality (Kveton et al. 2015)."""

import math

import numpy as np
from numpy.typing import NDArray

from cascade_agents import Feedback, compiled, top_k


@compiled
class CascadeUCB1:
    """Score each item by m + √(c·log t / N), with unexamined items first.

    N is the number of rounds in which the item was examined, and m its click rate in them.
    """

    def __init__(self, n_items: int, n_slots: int, c: float = 1.5) -> None:
        self.n_slots, self.c = n_slots, c
        self.t = 1
        self.clicks, self.examined = np.zeros(n_items), np.zeros(n_items)

    def act(self) -> NDArray[np.int64]:
        examinations = np.maximum(self.examined, 1)  # N, kept above 0 for the division
        bound = self.clicks / examinations + np.sqrt(self.c * math.log(self.t) / examinations)
        return top_k(np.where(self.examined == 0, np.inf, bound), self.n_slots)

    def update(self, ranking: NDArray[np.int64], observation: NDArray[np.int64]) -> None:
        self.examined[ranking] += observation != Feedback.UNSEEN
        self.clicks[ranking] += observation == Feedback.CLICK
        self.t += 1
