"""The click model of `ContextualCascadeBandit-v0`: a cascade over randomly drawn candidates."""

import math
from typing import NamedTuple

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import kernel
from _cascade_core.random_ziggurat import normal
from cascade_gym.click_models import cascade
from cascade_gym.click_models.base import Behaviour
from cascade_gym.click_models.contexts.base import ContextModel, Round, expected_reward, find_best

# The link functions, which turn a candidate's score z into its attraction probability, or weight.
# Their constants are part of the env's definition: see `ContextualCascadeBanditEnv`.
LINKS = ("linear", "logistic", "quadratic")
_LINEAR, _LOGISTIC = LINKS.index("linear"), LINKS.index("logistic")


class GeneratedState(NamedTuple):
    now: Round
    theta: Floats  # the hidden unit vector θ
    link: int  # an index into LINKS


@kernel
def sample_context(state: GeneratedState) -> float:
    """Draw the next round's candidates, and return the best list's expected reward.

    Each item gets a vector u from the unit sphere, and its score is z = u·θ. Its features are
    (1, u)/√(2·n_slots), so that their squared norms add up to 1 over a list.
    """
    now, theta = state.now, state.theta
    features = now.features
    n_slots = now.best_list.size
    scale = 1 / math.sqrt(2 * n_slots)
    now.n_offered[0] = len(features)
    for item in range(len(features)):
        # A standard normal vector, divided by its norm, is uniform on the sphere.
        squared_norm = 0.0
        dot_theta = 0.0
        for j in range(theta.size):
            draw = normal(now.stream)
            features[item, j + 1] = draw
            squared_norm += draw * draw
            dot_theta += draw * theta[j]
        inverse_norm = 1 / math.sqrt(squared_norm)
        features[item, 0] = scale
        for j in range(theta.size):
            features[item, j + 1] *= inverse_norm * scale
        z = dot_theta * inverse_norm
        if state.link == _LINEAR:  # Rounding can put z just below −1, hence the `max`.
            now.weights[item] = max(0.2 * (1 + z), 0.0)
        elif state.link == _LOGISTIC:
            now.weights[item] = 1 / (1 + math.exp(2 - 2 * z))
        else:
            now.weights[item] = 0.6 * z * z
    return find_best(now)


@kernel
def respond(state: GeneratedState, shown: Ints, stream: Words, observation: Ints) -> float:
    return cascade.respond(state.now.weights, shown, stream, observation)


class GeneratedModel(ContextModel):
    behaviour = Behaviour(expected_reward, respond)
    sampler = sample_context
