"""The position-based model (Lagrée, Vernade and Cappé, 2016).

The user examines slot k with probability κ(k), independently of the other slots, and then clicks
its item with that item's attraction probability w(k). The reward is the number of clicks.
"""

from _cascade_core.arrays import Ints, Words
from _cascade_core.feedback import CLICK
from _cascade_core.jit import kernel
from _cascade_core.random_streams import uniform
from cascade_gym.click_models.base import Behaviour, hide_below_last_click
from cascade_gym.click_models.by_slot import SlotModel, SlotState


@kernel
def expected_reward(state: SlotState, shown: Ints) -> float:
    """Return the expected number of clicks, ∑ κ(k)·w(k)."""
    examination = state.of_slot
    clicks = 0.0
    for slot in range(shown.size):
        clicks += examination[slot] * state.weights[shown[slot]]
    return clicks


@kernel
def respond(state: SlotState, shown: Ints, stream: Words, observation: Ints) -> float:
    """Simulate one user: write the feedback into `observation`, and return the reward."""
    examination = state.of_slot
    clicks = 0.0
    for slot in range(shown.size):
        if uniform(stream) < examination[slot] * state.weights[shown[slot]]:
            observation[slot] = CLICK
            clicks += 1
    hide_below_last_click(observation)
    return clicks


class PositionBasedModel(SlotModel):
    behaviour = Behaviour(expected_reward, respond)
