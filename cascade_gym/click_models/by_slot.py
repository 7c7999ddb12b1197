"""Base class of the position-based and dependent click models."""

from typing import NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints
from cascade_gym.click_models.base import ClickModel, with_padding


class SlotState(NamedTuple):
    weights: Floats  # each item's attraction probability, then a 0 for a wasted slot
    of_slot: Floats  # each slot's examination or termination probability


class SlotModel(ClickModel):
    """A click model with one probability per slot, in addition to the items' weights."""

    def __init__(self, weights: Floats, of_slot: Floats) -> None:
        super().__init__(weights, of_slot.size)
        self.state = SlotState(with_padding(weights), of_slot)

    def find_best_ranking(self) -> Ints:
        """Put the best item in the slot with the highest probability, and so on down."""
        ranking = np.zeros(self.n_slots, dtype=np.int64)
        slots_best_first = np.argsort(-self.state.of_slot, kind="stable")
        items_best_first = super().find_best_ranking()
        ranking[slots_best_first] = items_best_first
        return ranking
