"""Wrappers that adapt actions and observations to reinforcement learning libraries.

All of them keep the regret in `info`.
"""

from cascade_gym.wrappers.click_counts import ClickCounts
from cascade_gym.wrappers.scores_action import ScoresAction
from cascade_gym.wrappers.slot_by_slot import SlotBySlot

__all__ = ["ClickCounts", "ScoresAction", "SlotBySlot"]
