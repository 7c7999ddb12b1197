"""The hard problems on which Zhong, Cheung and Tan (2021) prove their regret lower bound."""

from typing import Any

import numpy as np

from _cascade_core import checks
from cascade_gym.click_models.cascade import CascadeModel
from cascade_gym.envs.base import DEFAULT_HORIZON, ClickEnv, Instance
from cascade_gym.theory import best_epsilon


class HardCascadeBanditEnv(ClickEnv):
    """A cascading bandit whose best items are barely better than the rest.

    See `ClickEnv` for the spaces, the rewards and the episode end.

    ## Description

    These are the problems on which Zhong, Cheung and Tan (2021) prove their
    [lower bound on regret](../paper.md#scaling). Users click as in `CascadeBandit-v0`. K items have
    the weight (attraction probability) (1 + ε)/K, and all the others have (1 − ε)/K. The K best
    items have consecutive numbers, which start at a random item and wrap around after the last.

    The bound is proved only for (1 + ε)/K < 1/4, which requires K ≥ 5. The env itself accepts any ε
    for which the weights are probabilities.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        epsilon: ε, from 0 to 1. The default is `cascade_gym.theory.best_epsilon`, which maximises
            the lower bound at the env's horizon, or at 10,000 rounds if it has no horizon.
        **common: The arguments of `ClickEnv`, such as `horizon`.

    Raises:
        ValueError: If an argument is outside its range, or (1 + ε)/K is above 1.
    """

    def __init__(
        self, n_items: int = 64, n_slots: int = 8, epsilon: float | None = None, **common: Any
    ) -> None:
        n_items, n_slots = checks.sizes(n_items, n_slots)
        if epsilon is None:
            horizon = checks.horizon(common.get("horizon") or DEFAULT_HORIZON)
            epsilon = best_epsilon(n_items, n_slots, horizon)
        self.epsilon = checks.number("epsilon", epsilon, 0, 1)
        if 1 + self.epsilon > n_slots:
            raise ValueError(
                f"epsilon={epsilon} with n_slots={n_slots} gives a weight above 1: "
                "(1 + epsilon) / n_slots must be at most 1."
            )
        super().__init__(n_items, n_slots, **common)

    def _draw_instance(self, rng: np.random.Generator) -> Instance:
        weights = np.full(self.n_items, (1 - self.epsilon) / self.n_slots)
        best_items = (rng.integers(self.n_items) + np.arange(self.n_slots)) % self.n_items
        weights[best_items] = (1 + self.epsilon) / self.n_slots
        return Instance(CascadeModel(weights, self.n_slots))
