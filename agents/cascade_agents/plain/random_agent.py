"""Random: a baseline that learns nothing."""

import numpy as np
from numpy.typing import NDArray

from cascade_agents import compiled, top_k


@compiled
class Random:
    """Show `n_slots` distinct items at random, from those that are available."""

    def __init__(self, n_slots: int, seed: int | None = None) -> None:
        self.n_slots = n_slots
        self.rng = np.random.default_rng(seed)

    def act(self, available: NDArray[np.int8]) -> NDArray[np.int64]:
        # `available` is 0 or 1 and the noise is below 1, so available items always come first.
        return top_k(available + self.rng.random(available.size), self.n_slots)

    def update(self, ranking: NDArray[np.int64], observation: NDArray[np.int64]) -> None:
        pass
