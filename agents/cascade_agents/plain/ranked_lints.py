"""RankedLinTS: one linear Thompson sampler for each slot (Zong et al. 2016)."""

import numpy as np
from numpy.typing import NDArray

from cascade_agents import Feedback, compiled, top_k


@compiled
class RankedLinTS:
    """For each slot, draw θ ~ N(μ, M⁻¹) and show the unused item of highest x·θ.

    Here x is the item's features, and each slot has its own M and μ.
    Over the items examined in that slot, M = I + σ⁻²·∑ x xᵀ and b = ∑ x·click, and μ = σ⁻²·M⁻¹b.
    """

    def __init__(
        self, n_features: int, n_slots: int, seed: int | None = None, sigma: float = 1.0
    ) -> None:
        self.n_slots, self.sigma = n_slots, sigma
        self.inverse = np.stack([np.eye(n_features)] * n_slots)  # each slot's M⁻¹
        self.b = np.zeros((n_slots, n_features))
        self.rng = np.random.default_rng(seed)

    def act(self, features: NDArray[np.float64], available: NDArray[np.int8]) -> NDArray[np.int64]:
        ranking = np.zeros(self.n_slots, dtype=np.int64)
        for slot in range(self.n_slots):
            inverse, b = self.inverse[slot], self.b[slot]
            # The Cholesky factor of M⁻¹ turns standard normal noise into noise with covariance M⁻¹.
            noise = np.linalg.cholesky(inverse) @ self.rng.standard_normal(b.size)
            # Unavailable items score −1e300, not −∞, so that they still beat items already shown.
            scores = np.where(available, features @ (inverse @ b / self.sigma**2 + noise), -1e300)
            scores[ranking[:slot]] = -np.inf
            ranking[slot] = top_k(scores, 1)[0]
        return ranking

    def update(
        self,
        ranking: NDArray[np.int64],
        observation: NDArray[np.int64],
        features: NDArray[np.float64],
    ) -> None:
        for slot in np.flatnonzero(observation != Feedback.UNSEEN):
            x = features[ranking[slot]]
            # The Sherman–Morrison formula updates M⁻¹ directly, so M is never inverted.
            u = self.inverse[slot] @ x
            self.inverse[slot] -= np.outer(u, u / (self.sigma**2 + x @ u))
            self.b[slot] += observation[slot] * x
