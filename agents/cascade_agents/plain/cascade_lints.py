"""CascadeLinTS: linear Thompson sampling (Zong et al. 2016)."""

import numpy as np
from numpy.typing import NDArray

from cascade_agents import Feedback, compiled, top_k


@compiled
class CascadeLinTS:
    """Score each item by x·θ, where x is its features and θ ~ N(μ, M⁻¹) is drawn once per round.

    Over the examined items so far, M = I + σ⁻²·∑ x xᵀ and b = ∑ x·click. The mean is μ = σ⁻²·M⁻¹b.
    """

    def __init__(
        self, n_features: int, n_slots: int, seed: int | None = None, sigma: float = 1.0
    ) -> None:
        self.n_slots, self.sigma = n_slots, sigma
        self.inverse, self.b = np.eye(n_features), np.zeros(n_features)  # M⁻¹ and b
        self.rng = np.random.default_rng(seed)

    def act(self, features: NDArray[np.float64], available: NDArray[np.int8]) -> NDArray[np.int64]:
        # The Cholesky factor of M⁻¹ turns standard normal noise into noise with covariance M⁻¹.
        noise = np.linalg.cholesky(self.inverse) @ self.rng.standard_normal(self.b.size)
        theta = self.inverse @ self.b / self.sigma**2 + noise
        return top_k(np.where(available, features @ theta, -np.inf), self.n_slots)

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
