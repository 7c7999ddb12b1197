"""A cascade bandit whose best items change."""

from typing import Any

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Floats
from cascade_gym.click_models.base import ClickModel
from cascade_gym.click_models.drifting import DriftingModel
from cascade_gym.envs.cascade import WeightedItemsEnv


class DriftingCascadeBanditEnv(WeightedItemsEnv):
    """A cascading bandit whose best items change every `period` rounds.

    See `ClickEnv` for the spaces, the rewards and the episode end.

    ## Description

    Users click as in `CascadeBandit-v0`, but after every `period` rounds the K best items swap
    weights (attraction probabilities) with K other items. If there are fewer than K others, only
    that many swap. To do well, an agent has to forget old feedback. The swaps are part of the
    problem, so `instance_seed` fixes them too.

    Regret is measured against each round's best list. The env's `weights` and `optimal_ranking` are
    those of the round that will be played next.

    Args:
        n_items: The number of items, L. The default is 16, or the length of `weights`.
        n_slots: The length of a list, K.
        period: The number of rounds between changes. A run must be longer than this to see one.
        **common: The arguments of `WeightedItemsEnv` and `ClickEnv`, such as `weights`.

    Raises:
        ValueError: If an argument is outside its range.
    """

    def __init__(
        self, n_items: int | None = None, n_slots: int = 2, *, period: int = 5_000, **common: Any
    ) -> None:
        self.period = checks.whole_number("period", period)
        super().__init__(n_items, n_slots, **common)

    def _make_click_model(self, weights: Floats, rng: np.random.Generator) -> ClickModel:
        return DriftingModel(weights, self.n_slots, self.period, seed=int(rng.integers(2**63)))
