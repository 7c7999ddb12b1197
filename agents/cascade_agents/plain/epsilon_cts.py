"""Epsilon-CTS: ε-exploring Thompson sampling (Jin et al. 2023), adapted to lists.

The adaptation has no regret proof.
"""

import numpy as np
from numpy.typing import NDArray

from cascade_agents import Feedback, compiled, top_k


@compiled
class EpsilonCTS:
    """Score each item by a posterior draw with probability ε, and otherwise by its posterior mean.

    The posterior is Beta(a + clicks, b + misses), for the `prior` (a, b). A miss is an examination
    without a click. By default ε is `n_slots / n_items`.
    """

    def __init__(
        self,
        n_items: int,
        n_slots: int,
        seed: int | None = None,
        epsilon: float | None = None,
        prior: tuple[float, float] = (1, 1),
    ) -> None:
        self.n_slots = n_slots
        self.epsilon = n_slots / n_items if epsilon is None else epsilon
        self.a = np.zeros(n_items) + prior[0]
        self.b = np.zeros(n_items) + prior[1]
        self.rng = np.random.default_rng(seed)

    def act(self) -> NDArray[np.int64]:
        scores = self.a / (self.a + self.b)
        for item in np.flatnonzero(self.rng.random(scores.size) < self.epsilon):
            scores[item] = self.rng.beta(self.a[item], self.b[item])
        return top_k(scores, self.n_slots)

    def update(self, ranking: NDArray[np.int64], observation: NDArray[np.int64]) -> None:
        self.a[ranking] += observation == Feedback.CLICK
        self.b[ranking] += observation == Feedback.NO_CLICK
