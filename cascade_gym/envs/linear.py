"""Cascade bandits whose items have features."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _cascade_core import checks
from _cascade_core.arrays import Floats
from cascade_gym.click_models.custom import checked_model
from cascade_gym.data.ratings.features import scale_to_slots, svd_features
from cascade_gym.envs.base import ClickEnv, Instance, checked_size
from cascade_gym.envs.cascade import PAPER_LEVELS, shuffled_levels


class LinearCascadeBanditEnv(ClickEnv):
    """A cascading bandit whose weights are exactly linear in the item features.

    See `ClickEnv` for the spaces, the rewards and the episode end.

    ## Description

    Users click as in `CascadeBandit-v0`. Each item i has a vector x(i) of d features, and its
    weight (attraction probability) is w(i) = x(i)·β. The agent may read the features from
    `env.unwrapped.features`, but β is hidden. All items share β, so feedback on one item says
    something about the others, which helps when there are many items.

    Unless you give `features` and `beta`, both are drawn at random, with no negative entries. The
    longest feature vector then has norm 1/√K, and β has norm 1/2.

    Args:
        n_items: The number of items, L. The default is 256, or the number of rows of `features`.
        n_slots: The length of a list, K.
        n_features: The number of features, d. The default is 5, or the number of columns of
            `features`.
        features: Your own L × d table of features. It requires `beta`.
        beta: Your own β. Every x(i)·β must be in [0, 1].
        click_model: A custom click model to use instead of the cascade, as in `CascadeBandit-v0`.
        **common: The arguments of `ClickEnv`, such as `horizon`.

    Raises:
        ValueError: If an argument is outside its range, only one of `features` and `beta` is given,
            or the sizes disagree.
    """

    def __init__(
        self,
        n_items: int | None = None,
        n_slots: int = 4,
        n_features: int | None = None,
        *,
        features: ArrayLike | None = None,
        beta: ArrayLike | None = None,
        click_model: Any = None,
        **common: Any,
    ) -> None:
        if (features is None) != (beta is None):
            raise ValueError("features and beta go together: give both, or neither.")
        self._given = None  # the pair (features, weights), unless they are to be drawn at random
        if features is not None:
            table = checks.features(features)
            n_items = checked_size("n_items", n_items, "features", table.shape[0])
            n_features = checked_size("n_features", n_features, "features", table.shape[1])
            weights = _linear_weights(table, checks.finite_array("beta", beta, ndim=1))
            self._given = table, weights
        n_items, n_slots = checks.sizes(256 if n_items is None else n_items, n_slots)
        self.n_features = checks.n_features(5 if n_features is None else n_features, n_items)
        self._click_model = checked_model(click_model)
        super().__init__(n_items, n_slots, **common)

    def _draw_instance(self, rng: np.random.Generator) -> Instance:
        if self._given is not None:
            features, weights = self._given
        else:
            # Cubing gives most items only a few large features, so the best items depend on β.
            raw = rng.random((self.n_items, self.n_features)) ** 3
            features = scale_to_slots(raw, self.n_slots)
            beta = np.abs(rng.standard_normal(self.n_features))
            beta = beta / (2 * np.linalg.norm(beta))  # Scale β to a norm of 1/2.
            weights = features @ beta
        return Instance(self._cascade_or_custom_model(weights, features), features)


def _linear_weights(features: Floats, beta: Floats) -> Floats:
    """Return `features @ beta`, checked to be in [0, 1] up to rounding error."""
    if beta.size != features.shape[1]:
        raise ValueError(
            f"beta has {beta.size} entries, but needs one for each of the {features.shape[1]} "
            "columns of features."
        )
    weights: Floats = features @ beta
    clipped = weights.clip(0, 1)
    # Clip only rounding errors, so that the check still reports a weight that is truly outside.
    weights = np.where(np.abs(weights - clipped) < 1e-12, clipped, weights)
    return checks.probabilities("(features @ beta)", weights)


class SVDCascadeBanditEnv(ClickEnv):
    """A cascading bandit with approximate features, learnt from earlier users.

    See `ClickEnv` for the spaces, the rewards and the episode end.

    ## Description

    This is the linear experiment of Zhong, Cheung and Tan (2021). The weights w(i) and the clicks
    are those of `CascadeBandit-v0`.

    The env first simulates a history of users, each of whom likes item i with probability w(i). The
    item features come from a singular value decomposition (SVD) of those likes, so the weights are
    only approximately linear in them. The agent may read them from `env.unwrapped.features`.

    The features are computed by `cascade_gym.data.svd_features`, which is the paper's Algorithm 4.
    You can also call it on your own dense or sparse matrix.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        n_features: The number of features, d.
        n_history: The number of users in the history.
        levels: The weights of groups of items, as in `CascadeBandit-v0`.
        click_model: A custom click model to use instead of the cascade, as in `CascadeBandit-v0`.
        **common: The arguments of `ClickEnv`, such as `horizon`.

    Raises:
        ValueError: If an argument is outside its range.
    """

    def __init__(
        self,
        n_items: int = 256,
        n_slots: int = 4,
        n_features: int = 3,
        n_history: int = 200,
        *,
        levels: Sequence[float] = PAPER_LEVELS,
        click_model: Any = None,
        **common: Any,
    ) -> None:
        n_items, n_slots = checks.sizes(n_items, n_slots)
        self.n_features = checks.n_features(n_features, n_items)
        self._n_history = checks.whole_number("n_history", n_history)
        checks.table_size("n_history × n_items", self._n_history * n_items)
        self._levels = checks.probabilities("levels", levels)
        self._click_model = checked_model(click_model)
        super().__init__(n_items, n_slots, **common)

    def _draw_instance(self, rng: np.random.Generator) -> Instance:
        weights = shuffled_levels(self._levels, self.n_items, self.n_slots, rng)
        history = rng.random((self._n_history, self.n_items)) < weights
        features = svd_features(history, self.n_features, self.n_slots)
        return Instance(self._cascade_or_custom_model(weights, features), features)
