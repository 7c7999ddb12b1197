"""LinTS-Cascade: linear Thompson sampling (Zhong, Cheung and Tan 2021, Algorithm 3)."""

import math

import numpy as np
from numpy.typing import NDArray

from cascade_agents import Feedback, compiled, top_k


@compiled
class LinTSCascade:
    """Score each item by x·(μ + λ·v·√K·M^(−1/2)·ξ), with v = 3√(d·log t) and ξ ~ N(0, I).

    Here x is the item's d features, K is the length of a list, and λ is `lam`.
    Over the examined items so far, M = I + ∑ x xᵀ and b = ∑ x·click. The mean is μ = M⁻¹b.
    """

    def __init__(
        self, n_features: int, n_slots: int, seed: int | None = None, lam: float = 0.01
    ) -> None:
        self.n_slots, self.lam = n_slots, lam
        self.t = 1
        self.inverse, self.b = np.eye(n_features), np.zeros(n_features)  # M⁻¹ and b
        self.rng = np.random.default_rng(seed)

    def act(self, features: NDArray[np.float64], available: NDArray[np.int8]) -> NDArray[np.int64]:
        v = 3 * math.sqrt(self.b.size * math.log(self.t))
        # The Cholesky factor of M⁻¹ turns standard normal noise into noise with covariance M⁻¹.
        noise = np.linalg.cholesky(self.inverse) @ self.rng.standard_normal(self.b.size)
        theta = self.inverse @ self.b + self.lam * v * math.sqrt(self.n_slots) * noise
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
            self.inverse -= np.outer(u, u / (1 + x @ u))
            self.b += observation[slot] * x
        self.t += 1
