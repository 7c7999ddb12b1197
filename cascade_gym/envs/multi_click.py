"""Bandits whose users may click more than once."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _cascade_core import checks
from _cascade_core.arrays import Floats
from cascade_gym.click_models.base import ClickModel
from cascade_gym.click_models.dbn import DBNModel
from cascade_gym.click_models.dependent_click import DependentClickModel
from cascade_gym.click_models.position_based import PositionBasedModel
from cascade_gym.envs.cascade import WeightedItemsEnv


def _broadcast_probabilities(name: str, value: Any, count: int, unit: str) -> Floats:
    """Return `count` probabilities from an argument that is one number or a full sequence.

    `name` and `unit` ("slots" or "items") are for the error message.
    """
    if isinstance(value, numbers.Real):
        return np.full(count, checks.number(name, value, 0, 1))
    probabilities = checks.probabilities(name, value)
    if probabilities.size != count:
        raise ValueError(
            f"{name} has {probabilities.size} entries: give a single number, or one for each of "
            f"{count} {unit}."
        )
    return probabilities


class DependentClickBanditEnv(WeightedItemsEnv):
    """The dependent click model: the user may read on after a click.

    See `ClickEnv` for the spaces and the episode end.

    ## Description

    This is the dependent click model (DCM) of Katariya et al. (2016). The user reads from the top
    and clicks every attractive item. After a click in slot k, they leave satisfied with probability
    v(k), and otherwise read on.

    ## Rewards

    The reward is 1.0 if the user leaves satisfied. A list's expected reward is
    1 − ∏(1 − v(k)·w(k)), where w(k) is the attraction probability of the item in slot k. The best
    list puts the best item in the slot with the highest v, and so on down.

    In Katariya et al.'s setting, the agent doesn't observe whether the user was satisfied. An agent
    that reads the reward therefore knows more than their agents do.

    Args:
        n_items: The number of items, L. The default is 16, or the length of `weights`.
        n_slots: The length of a list, K.
        termination: v(k), as one number or one for each slot.
        **common: The arguments of `WeightedItemsEnv` and `ClickEnv`, such as `weights`.

    Raises:
        ValueError: If an argument is outside its range, or `termination` has the wrong length.
    """

    def __init__(
        self,
        n_items: int | None = None,
        n_slots: int = 2,
        *,
        termination: ArrayLike = 0.5,
        **common: Any,
    ) -> None:
        self._termination = termination
        super().__init__(n_items, n_slots, **common)

    def _make_click_model(self, weights: Floats, rng: np.random.Generator) -> ClickModel:
        termination = _broadcast_probabilities(
            "termination", self._termination, self.n_slots, "slots"
        )
        return DependentClickModel(weights, termination)


class PositionBasedBanditEnv(WeightedItemsEnv):
    """The position-based model: the user often overlooks lower slots.

    See `ClickEnv` for the spaces and the episode end.

    ## Description

    This is the position-based model (PBM) of Lagrée et al. (2016). The user examines slot k with
    probability κ(k), independently of the other slots, and clicks if its item attracts them. There
    can be several clicks. A slot with no click may not have been examined, even above a click.

    ## Rewards

    The reward is the number of clicks. A list's expected reward is ∑ κ(k)·w(k), where w(k) is the
    attraction probability of the item in slot k. The best list puts the best item in the slot with
    the highest κ, and so on down.

    Args:
        n_items: The number of items, L. The default is 16, or the length of `weights`.
        n_slots: The length of a list, K.
        examination: κ(k), as one number or one for each slot. The default is (1, 1/2, 1/3, …).
        **common: The arguments of `WeightedItemsEnv` and `ClickEnv`, such as `weights`.

    Raises:
        ValueError: If an argument is outside its range, or `examination` has the wrong length.
    """

    def __init__(
        self,
        n_items: int | None = None,
        n_slots: int = 2,
        *,
        examination: ArrayLike | None = None,
        **common: Any,
    ) -> None:
        self._examination = examination
        super().__init__(n_items, n_slots, **common)

    def _make_click_model(self, weights: Floats, rng: np.random.Generator) -> ClickModel:
        given = self._examination
        if given is None:
            given = 1 / np.arange(1, self.n_slots + 1)
        examination = _broadcast_probabilities("examination", given, self.n_slots, "slots")
        return PositionBasedModel(weights, examination)


class DBNClickBanditEnv(WeightedItemsEnv):
    """The dynamic Bayesian network model: a click may not satisfy the user.

    See `ClickEnv` for the spaces and the episode end.

    ## Description

    This is the dynamic Bayesian network (DBN) click model of Chapelle and Zhang (2009). The user
    reads from the top, and clicks item i with probability w(i). A clicked item satisfies them with
    probability s(i), and they then leave. After each slot, a user who is not yet satisfied reads on
    with probability γ, and otherwise gives up.

    ## Rewards

    The reward is 1.0 if the user leaves satisfied. The best list has the K items with the highest
    w(i)·s(i), in decreasing order.

    In Chapelle and Zhang's model, satisfaction is hidden. An agent that reads the reward therefore
    knows more than they assume.

    Args:
        n_items: The number of items, L. The default is 16, or the length of `weights`.
        n_slots: The length of a list, K.
        satisfaction: s(i), as one number or one for each item.
        persistence: γ, the probability that an unsatisfied user reads on.
        **common: The arguments of `WeightedItemsEnv` and `ClickEnv`, such as `weights`.

    Raises:
        ValueError: If an argument is outside its range, or `satisfaction` has the wrong length.
    """

    def __init__(
        self,
        n_items: int | None = None,
        n_slots: int = 2,
        *,
        satisfaction: ArrayLike = 0.7,
        persistence: float = 0.9,
        **common: Any,
    ) -> None:
        self._satisfaction = satisfaction
        self._persistence = checks.number("persistence", persistence, 0, 1)
        super().__init__(n_items, n_slots, **common)

    def _make_click_model(self, weights: Floats, rng: np.random.Generator) -> ClickModel:
        satisfaction = _broadcast_probabilities(
            "satisfaction", self._satisfaction, self.n_items, "items"
        )
        return DBNModel(weights, self.n_slots, satisfaction, self._persistence)
