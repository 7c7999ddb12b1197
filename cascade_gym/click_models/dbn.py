"""The dynamic Bayesian network (DBN) click model of Chapelle and Zhang (2009).

The user reads from the top and clicks item i with probability w(i). A clicked item satisfies them
with probability s(i), and they leave. After any slot that doesn't satisfy them, they read on with
probability γ. The reward is 1 if they leave satisfied.
"""

from typing import NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.feedback import CLICK
from _cascade_core.jit import kernel
from _cascade_core.random_streams import uniform
from cascade_gym.click_models.base import Behaviour, ClickModel, hide_below_last_click, with_padding


class DBNState(NamedTuple):
    weights: Floats  # w(i)
    satisfaction: Floats  # s(i)
    persistence: float  # γ


@kernel
def expected_reward(state: DBNState, shown: Ints) -> float:
    """Return the probability that the user leaves satisfied."""
    satisfied = 0.0
    reaches_slot = 1.0  # the probability that the user examines the current slot
    for item in shown:
        relevance = state.weights[item] * state.satisfaction[item]
        satisfied += reaches_slot * relevance
        reaches_slot *= (1 - relevance) * state.persistence
    return satisfied


@kernel
def respond(state: DBNState, shown: Ints, stream: Words, observation: Ints) -> float:
    """Simulate one user: write the feedback into `observation`, and return the reward."""
    reward = 0.0
    for slot in range(shown.size):
        if uniform(stream) < state.weights[shown[slot]]:
            observation[slot] = CLICK
            if uniform(stream) < state.satisfaction[shown[slot]]:
                reward = 1.0
                break
        if uniform(stream) >= state.persistence:
            break
    hide_below_last_click(observation)
    return reward


class DBNModel(ClickModel):
    behaviour = Behaviour(expected_reward, respond)

    def __init__(
        self, weights: Floats, n_slots: int, satisfaction: Floats, persistence: float
    ) -> None:
        super().__init__(weights, n_slots)
        self.state = DBNState(with_padding(weights), with_padding(satisfaction), persistence)

    def find_best_ranking(self) -> Ints:
        """Sort the items by w(i)·s(i).

        This is optimal, because swapping two neighbours into that order never lowers the reward.
        """
        satisfaction = self.state.satisfaction[:-1]  # without the 0 that `with_padding` appended
        relevance = self.weights * satisfaction
        return np.argsort(-relevance, kind="stable")[: self.n_slots].copy()
