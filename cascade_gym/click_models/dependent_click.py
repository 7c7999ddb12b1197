"""The dependent click model (Katariya, Kveton, Szepesvári and Wen, 2016).

The user reads from the top and clicks the item in slot k with its attraction probability w(k).
After a click they leave satisfied with that slot's termination probability v(k), and otherwise read
on. The reward is 1 if they leave satisfied.
"""

from _cascade_core.arrays import Ints, Words
from _cascade_core.feedback import CLICK
from _cascade_core.jit import kernel
from _cascade_core.random_streams import uniform
from cascade_gym.click_models.base import Behaviour, hide_below_last_click
from cascade_gym.click_models.by_slot import SlotModel, SlotState


@kernel
def expected_reward(state: SlotState, shown: Ints) -> float:
    """Return the probability that the user leaves satisfied, 1 − ∏(1 − v(k)·w(k))."""
    termination = state.of_slot
    satisfied = 0.0
    for slot in range(shown.size):
        satisfied += (1 - satisfied) * termination[slot] * state.weights[shown[slot]]
    return satisfied


@kernel
def respond(state: SlotState, shown: Ints, stream: Words, observation: Ints) -> float:
    """Simulate one user: write the feedback into `observation`, and return the reward."""
    termination = state.of_slot
    reward = 0.0
    for slot in range(shown.size):
        if uniform(stream) < state.weights[shown[slot]]:
            observation[slot] = CLICK
            if uniform(stream) < termination[slot]:
                reward = 1.0
                break
    hide_below_last_click(observation)
    return reward


class DependentClickModel(SlotModel):
    behaviour = Behaviour(expected_reward, respond)
