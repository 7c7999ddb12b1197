"""The standard cascade bandit, and the base class that sets its item weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from _cascade_core import checks
from _cascade_core.arrays import Floats
from cascade_gym.click_models.base import ClickModel
from cascade_gym.click_models.custom import checked_model
from cascade_gym.envs.base import ClickEnv, Instance, checked_size

# The weights in the experiments of Zhong, Cheung and Tan (2021).
PAPER_LEVELS = (0.2, 0.1, 0.05)


def shuffled_levels(
    levels: NDArray[Any], n_items: int, n_slots: int, rng: np.random.Generator
) -> NDArray[Any]:
    """Assign one of the values in `levels` to each item, and return them in a random order.

    The first value goes to `n_slots` items, the second to as many more, and so on. All remaining
    items get the last value.
    """
    level_indices = np.minimum(np.arange(n_items) // n_slots, levels.size - 1)
    return rng.permutation(levels[level_indices])


class WeightedItemsEnv(ClickEnv):
    """Base class of the envs whose item weights come from `levels`, `weights` or `beta_prior`.

    An item's weight is the probability that it attracts a user who examines it.

    Args:
        n_items: The number of items, L. The default is 16, or the length of `weights`.
        n_slots: The length of a list, K.
        levels: The weights of groups of items. K items get the first weight, K get the second, and
            so on, and all remaining items get the last. The items are then shuffled. The default is
            (0.2, 0.1, 0.05).
        weights: Each item's weight w(i), in order. Use this instead of `levels`.
        beta_prior: A pair (a, b), to draw each weight from Beta(a, b). Use this instead of `levels`
            or `weights`.
        **common: The arguments of `ClickEnv`, such as `horizon`.

    Raises:
        ValueError: If an argument is outside its range, more than one of `levels`, `weights` and
            `beta_prior` is given, or `n_items` is not the length of `weights`.
    """

    def __init__(
        self,
        n_items: int | None = None,
        n_slots: int = 2,
        *,
        levels: Sequence[float] | None = None,
        weights: ArrayLike | None = None,
        beta_prior: tuple[float, float] | None = None,
        **common: Any,
    ) -> None:
        sources = {"levels": levels, "weights": weights, "beta_prior": beta_prior}
        given = [name for name, value in sources.items() if value is not None]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} each set the weights: give only one.")
        self._levels = checks.probabilities("levels", PAPER_LEVELS if levels is None else levels)
        self._given_weights = None
        self._prior = None
        if weights is not None:
            self._given_weights = checks.probabilities("weights", weights)
            n_items = checked_size("n_items", n_items, "weights", self._given_weights.size)
        if beta_prior is not None:
            self._prior = checks.beta_parameters("beta_prior", beta_prior)
        super().__init__(16 if n_items is None else n_items, n_slots, **common)

    def _draw_instance(self, rng: np.random.Generator) -> Instance:
        if self._given_weights is not None:
            weights = self._given_weights
        elif self._prior is not None:
            weights = rng.beta(*self._prior, size=self.n_items)
        else:
            weights = shuffled_levels(self._levels, self.n_items, self.n_slots, rng)
        return Instance(self._make_click_model(weights, rng))

    def _make_click_model(self, weights: Floats, rng: np.random.Generator) -> ClickModel:
        raise NotImplementedError


class CascadeBanditEnv(WeightedItemsEnv):
    """The standard cascading bandit: the user clicks the first attractive item.

    See `ClickEnv` for the spaces and the episode end.

    ## Description

    In each round the agent shows a ranked list of K out of L items to a user. Item i attracts the
    user with probability w(i), its weight, independently of the other items. The user reads from
    the top, clicks the first attractive item and leaves.

    The agent doesn't know the weights. It has to learn from the clicks which K items are best.

    ## Rewards

    The reward is 1.0 for a click, and otherwise 0.0. A list's expected reward is 1 − ∏(1 − w(i)),
    over its distinct items.

    Args:
        n_items: The number of items, L. The default is 16, or the length of `weights`.
        n_slots: The length of a list, K.
        click_model: A [custom click model](../your-own.md#a-click-model) to use instead of the
            cascade. It is a class or an instance with the methods
            `clicks(ranking, attraction, rng)`, `expected_reward(ranking, attraction)` and
            `best_ranking(weights, n_slots)`. A repeated item is passed as −1, with an attraction of
            0. The reward is the number of clicks, unless the model has `reward(ranking, clicks)`.
            The env warns if a list beats `best_ranking`, or if the rewards disagree with
            `expected_reward`.
        **common: The arguments of `WeightedItemsEnv` and `ClickEnv`, such as `weights`.

    Raises:
        ValueError: If an argument is outside its range, or `click_model` lacks one of its methods.

    Examples:
        Item 1 never attracts and item 3 always does. The user therefore passes over item 1 (code
        0), clicks item 3 (code 1) and never sees item 2 (code 2).

        >>> import gymnasium as gym
        >>> weights = [0, 0, 0.5, 1]
        >>> env = gym.make("cascade_gym:CascadeBandit-v0", weights=weights, n_slots=3)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step([1, 3, 2])
        >>> observation.tolist(), reward, info["regret"]
        ([0, 1, 2], 1.0, 0.0)
        >>> env.unwrapped.expected_reward([0, 1, 2])
        0.5
    """

    def __init__(
        self,
        n_items: int | None = None,
        n_slots: int = 2,
        *,
        click_model: Any = None,
        **common: Any,
    ) -> None:
        self._click_model = checked_model(click_model)
        super().__init__(n_items, n_slots, **common)

    def _make_click_model(self, weights: Floats, rng: np.random.Generator) -> ClickModel:
        return self._cascade_or_custom_model(weights)
