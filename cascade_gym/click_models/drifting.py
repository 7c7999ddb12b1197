"""A non-stationary cascade model, in which the best items change periodically."""

import numpy as np

from _cascade_core.arrays import Floats
from cascade_gym.click_models.base import with_padding
from cascade_gym.click_models.cascade import CascadeModel


class DriftingModel(CascadeModel):
    """Every `period` rounds, the K best items swap weights with K others, drawn at random."""

    def __init__(self, weights: Floats, n_slots: int, period: int, seed: int) -> None:
        super().__init__(weights, n_slots)
        self.period = period
        self._first_weights = weights
        # The swaps have their own generator, so they are the same in every episode, for any agent.
        self._seed = seed
        self._changes = np.random.default_rng(seed)

    def begin(self, rng: np.random.Generator) -> None:
        super().begin(rng)
        self._changes = np.random.default_rng(self._seed)
        self._set_weights(self._first_weights)

    def drift(self) -> None:
        n_swaps = min(self.n_slots, self.weights.size - self.n_slots)
        demoted = self.best_ranking[:n_swaps]
        others = np.delete(np.arange(self.weights.size), self.best_ranking)
        # Prefer strictly worse items, because swapping two equal weights would change nothing.
        worse = others[self.weights[others] < self.weights[demoted].min(initial=np.inf)]
        candidates = worse if worse.size >= n_swaps else others
        promoted = self._changes.choice(candidates, n_swaps, replace=False)
        weights = self.weights.copy()
        weights[demoted] = self.weights[promoted]
        weights[promoted] = self.weights[demoted]
        self._set_weights(weights)

    def _set_weights(self, weights: Floats) -> None:
        self.weights = weights
        self.state = with_padding(weights)
        # The weights are only permuted, so the cached `best_reward` stays valid.
        self.best_ranking = self.find_best_ranking()
