"""PBM-UCB: an upper confidence bound (UCB) for the position-based model (PBM).

The algorithm is from Lagrée, Vernade and Cappé (2016).
"""

import math

import numpy as np
from numpy.typing import NDArray

from cascade_agents import Feedback, compiled, top_k


@compiled
class PBMUCB:
    """Score each item by S/Ñ + √(N/Ñ)·√((1 + ε)·log t/(2Ñ)), with items never shown first.

    Of the t rounds, N counts those that showed the item, even in an unseen slot. S counts its
    clicks. Ñ is its expected number of examinations: the sum of κ over the slots that it was in.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        examination: κ, each slot's probability of being examined. The default is κ(k) = 1/k.
        epsilon: ε, at least 0. A larger value explores more.

    Raises:
        ValueError: If `examination` is not K probabilities in (0, 1].
    """

    def __init__(
        self,
        n_items: int,
        n_slots: int,
        seed: int | None = None,
        examination: list[float] | None = None,
        epsilon: float = 0.0,
    ) -> None:
        default = 1 / np.arange(1, n_slots + 1)
        self.kappa = default if examination is None else np.array(examination, dtype=float)
        if self.kappa.shape != (n_slots,) or not ((self.kappa > 0) & (self.kappa <= 1)).all():
            raise ValueError(f"examination={examination} must be {n_slots} chances in (0, 1].")
        self.n_slots, self.epsilon = n_slots, epsilon
        self.t = 1
        self.counts, self.looks, self.clicks = np.zeros((3, n_items))  # N, Ñ and S
        # Ties are broken by this fixed random order of the items.
        self.tie_order = np.random.default_rng(seed).permutation(n_items)
        # Each slot's rank by κ, where 0 is the slot that is examined most.
        self.place_of_slot = np.argsort(np.argsort(-self.kappa, kind="stable"))

    @property
    def estimates(self) -> NDArray[np.float64]:
        return np.divide(self.clicks, np.maximum(self.looks, 1e-100))

    def act(self) -> NDArray[np.int64]:
        # The score is rearranged as (S + width)/Ñ.
        width = np.sqrt(self.counts * (1 + self.epsilon) * math.log(self.t) / 2)
        bound = (self.clicks + width) / np.maximum(self.looks, 1e-100)
        scores = np.where(self.counts == 0, np.inf, bound)
        best = self.tie_order[top_k(scores[self.tie_order], self.n_slots)]
        return best[self.place_of_slot]  # The best item goes in the slot that is examined most.

    def update(self, ranking: NDArray[np.int64], observation: NDArray[np.int64]) -> None:
        for slot, item in enumerate(ranking):
            if item not in ranking[:slot]:  # A repeated item counts only in its first slot.
                self.counts[item] += 1
                self.looks[item] += self.kappa[slot]
                self.clicks[item] += observation[slot] == Feedback.CLICK
        self.t += 1
