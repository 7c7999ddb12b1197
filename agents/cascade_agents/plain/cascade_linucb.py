"""CascadeLinUCB: an upper confidence bound (UCB) from a linear model (Zong et al. 2016)."""

import numpy as np
from numpy.typing import NDArray

from cascade_agents import Feedback, compiled, top_k


@compiled
class CascadeLinUCB:
    """Score each item by min(x·μ + c·√(xᵀM⁻¹x), 1), where x is the item's features.

    Over the examined items so far, M = I + σ⁻²·∑ x xᵀ and b = ∑ x·click. The mean is μ = σ⁻²·M⁻¹b.
    Items that reach the cap of 1 are ordered by their uncapped scores.
    """

    def __init__(self, n_features: int, n_slots: int, sigma: float = 1.0, c: float = 1.0) -> None:
        self.n_slots = n_slots
        self.sigma, self.c = sigma, c
        self.inverse, self.b = np.eye(n_features), np.zeros(n_features)  # M⁻¹ and b

    def act(self, features: NDArray[np.float64], available: NDArray[np.int8]) -> NDArray[np.int64]:
        scaled = features @ self.inverse  # Each row is an item's xᵀM⁻¹.
        # Multiplying by a vector of ones sums each row, which gives xᵀM⁻¹x.
        width = np.sqrt((scaled * features) @ np.ones(self.b.size))
        # The cap is left out: ties at the cap go to the larger uncapped score, so it has no effect.
        bound = scaled @ self.b / self.sigma**2 + self.c * width
        return top_k(np.where(available, bound, -np.inf), self.n_slots)

    def update(
        self,
        ranking: NDArray[np.int64],
        observation: NDArray[np.int64],
        features: NDArray[np.float64],
    ) -> None:
        for slot in np.flatnonzero(observation != Feedback.UNSEEN):
            x = features[ranking[slot]]
            # The Sherman–Morrison formula updates M⁻¹ directly, so M is never inverted.
            u = self.inverse @ x
            self.inverse -= np.outer(u, u / (self.sigma**2 + x @ u))
            self.b += observation[slot] * x
