"""CascadeD-UCB: an upper confidence bound (UCB) on discounted counts (Li and de Rijke 2019).

It is meant for attraction probabilities that change over time.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cascade_agents import Feedback, compiled, top_k


@compiled
class CascadeDUCB:
    """Score each item by m + 2√(ε·log n / N), with unexamined items first.

    All counts shrink by the `discount` γ in every round. N counts the item's examinations, m is its
    click rate, and n = 1 + γ + … + γ^(t − 1) counts the rounds.
    """

    def __init__(
        self, n_items: int, n_slots: int, discount: float = 0.998, epsilon: float = 0.002
    ) -> None:
        self.n_slots = n_slots
        self.discount, self.epsilon = discount, epsilon
        self.rounds = 1.0  # n
        self.clicks, self.examined = np.zeros(n_items), np.zeros(n_items)

    def act(self) -> NDArray[np.int64]:
        examinations = np.maximum(self.examined, 1e-100)  # N, kept above 0 for the division
        bonus = 2 * np.sqrt(self.epsilon * math.log(self.rounds) / examinations)
        bound = self.clicks / examinations + bonus
        return top_k(np.where(self.examined == 0, np.inf, bound), self.n_slots)

    def update(self, ranking: NDArray[np.int64], observation: NDArray[np.int64]) -> None:
        # Items that were not shown are discounted too, so their bonus grows until they are retried.
        self.examined *= self.discount
        self.clicks *= self.discount
        self.examined[ranking] += observation != Feedback.UNSEEN
        self.clicks[ranking] += observation == Feedback.CLICK
        self.rounds = 1 + self.discount * self.rounds
