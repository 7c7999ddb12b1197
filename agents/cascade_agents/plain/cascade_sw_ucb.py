"""CascadeSW-UCB: an upper confidence bound (UCB) on a sliding window (Li and de Rijke 2019).

It is meant for attraction probabilities that change over time.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cascade_agents import Feedback, compiled, top_k


@compiled
class CascadeSWUCB:
    """Score each item by m + √(ε·log min(t, window) / N), with unexamined items first.

    N counts the item's examinations in the last `window` rounds, and m is its click rate in them.
    """

    def __init__(
        self, n_items: int, n_slots: int, window: int = 1_000, epsilon: float = 0.02
    ) -> None:
        self.n_slots, self.window = n_slots, window
        self.epsilon, self.t = epsilon, 1
        self.clicks, self.examined = np.zeros(n_items), np.zeros(n_items)
        # The last `window` rounds, in a ring buffer.
        self.rankings = np.zeros((window, n_slots), dtype=np.int64)
        self.observations = np.full((window, n_slots), Feedback.UNSEEN)

    def act(self) -> NDArray[np.int64]:
        examinations = np.maximum(self.examined, 1)  # N, kept above 0 for the division
        log_rounds = math.log(min(self.t, self.window))
        bound = self.clicks / examinations + np.sqrt(self.epsilon * log_rounds / examinations)
        return top_k(np.where(self.examined == 0, np.inf, bound), self.n_slots)

    def update(self, ranking: NDArray[np.int64], observation: NDArray[np.int64]) -> None:
        oldest = self.t % self.window
        self.count(self.rankings[oldest], self.observations[oldest], -1)
        self.count(ranking, observation, +1)
        self.rankings[oldest], self.observations[oldest] = ranking, observation
        self.t += 1

    def count(self, ranking: NDArray[np.int64], observation: NDArray[np.int64], sign: int) -> None:
        """Add one round to the counts (sign +1), or remove it from them (sign −1)."""
        self.examined[ranking] += sign * (observation != Feedback.UNSEEN)
        self.clicks[ranking] += sign * (observation == Feedback.CLICK)
