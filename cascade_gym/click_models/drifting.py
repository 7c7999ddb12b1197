"""A non-stationary cascade model, in which the best items change periodically."""

import numpy as np

from _cascade_core.arrays import Floats
from cascade_gym.click_models.base import with_padding
from cascade_gym.click_models.cascade import CascadeModel


class DriftingModel(CascadeModel):
    """Every `period` rounds, the best list's items swap attraction weights with random others."""

    def __init__(self, weights: Floats, n_slots: int, period: int, seed: int) -> None:
        super().__init__(weights, n_slots)
        self.period = period
        self._first_weights = weights
        # `_changes` is a separate generator that draws the swaps, so that they are the same in
        # every episode, for any agent.
        self._seed = seed
        self._changes = np.random.default_rng(seed)

    def begin(self, rng: np.random.Generator) -> None:
        super().begin(rng)
        self._changes = np.random.default_rng(self._seed)
        self._set_weights(self._first_weights)

    def drift(self) -> None:
        others = np.delete(np.arange(self.weights.size), self.best_ranking)
        n_swaps = min(self.n_slots, others.size)
        demoted = self.best_ranking[:n_swaps]
        lowest_demoted = self.weights[demoted].min(initial=np.inf)  # `demoted` can be empty.
        # Prefer strictly worse items, because swapping two equal weights would change nothing.
        worse = others[self.weights[others] < lowest_demoted]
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
