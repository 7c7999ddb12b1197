"""EpsilonGreedy: usually show the items with the highest click rates, and sometimes random ones."""

import numpy as np
from numpy.typing import NDArray

from cascade_agents import Feedback, compiled, top_k


@compiled
class EpsilonGreedy:
    """With probability ε show a random list, and otherwise the items of highest click rate."""

    def __init__(
        self, n_items: int, n_slots: int, seed: int | None = None, epsilon: float = 0.1
    ) -> None:
        self.n_items, self.n_slots = n_items, n_slots
        self.epsilon = epsilon
        self.clicks, self.examined = np.zeros(n_items), np.zeros(n_items)
        self.rng = np.random.default_rng(seed)

    def act(self) -> NDArray[np.int64]:
        if self.rng.random() < self.epsilon:
            return self.rng.choice(self.n_items, self.n_slots, replace=False)
        mean = self.clicks / np.maximum(self.examined, 1)
        # The tiny noise breaks ties at random, differently in each round.
        return top_k(mean + 1e-12 * self.rng.random(mean.size), self.n_slots)

    def update(self, ranking: NDArray[np.int64], observation: NDArray[np.int64]) -> None:
        self.examined[ranking] += observation != Feedback.UNSEEN
        self.clicks[ranking] += observation == Feedback.CLICK
