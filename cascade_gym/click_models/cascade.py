"""The cascade model: the user reads from the top, clicks the first attractive item and leaves."""

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.feedback import CLICK
from _cascade_core.jit import kernel
from _cascade_core.random_streams import uniform
from cascade_gym.click_models.base import Behaviour, ClickModel, hide_below_last_click, with_padding


@kernel
def expected_reward(weights: Floats, shown: Ints) -> float:
    """Return the probability of a click, 1 − ∏(1 − weights[item]) over the items shown."""
    # A running sum stays accurate for tiny weights, where subtracting a product from 1 would not.
    click_probability = 0.0
    for item in shown:
        click_probability += (1 - click_probability) * weights[item]
    return click_probability


@kernel
def respond(weights: Floats, shown: Ints, stream: Words, observation: Ints) -> float:
    """Simulate one user: write the feedback into `observation`, and return the reward."""
    for slot in range(shown.size):
        if uniform(stream) < weights[shown[slot]]:
            observation[slot] = CLICK
            hide_below_last_click(observation)
            return 1.0
    return 0.0


class CascadeModel(ClickModel):
    behaviour = Behaviour(expected_reward, respond)

    def __init__(self, weights: Floats, n_slots: int) -> None:
        super().__init__(weights, n_slots)
        # The extra weight of 0 belongs to the padding item, which replaces any repeat in a list.
        self.state = with_padding(weights)
