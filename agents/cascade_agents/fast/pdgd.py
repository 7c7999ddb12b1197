"""PDGD: pairwise differentiable gradient descent (Oosterhuis and de Rijke, 2018).

f is an item's linear score. The class at the end gives the update rule and its other symbols.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.feedback import CLICK
from _cascade_core.jit import kernel
from _cascade_core.random_streams import exponential
from cascade_agents.fast.base.agent import Rule
from cascade_agents.fast.base.contexts import FeatureAgent, offered
from cascade_agents.fast.base.counts import ClickCounts, count_clicks, zero_counts
from cascade_agents.fast.numerics.top_k import Scores, top_k, zero_scores


class State(NamedTuple):
    counts: ClickCounts
    features: Floats
    n_offered: Ints  # how many rows are candidates
    weights: Floats
    learning_rate: float
    scores: Scores
    # Scratch space for an update, with an entry for each slot that the update uses.
    items: Ints
    slots: Floats  # three rows: the click, e^f, and the factor of the item's gradient


@kernel
def set_context(state: State, features: Floats, count: int) -> None:
    state.n_offered[0] = count
    for item in range(count):
        for j in range(features.shape[1]):
            state.features[item, j] = features[item, j]


@kernel
def score(state: State, item: int) -> float:
    total = 0.0
    for j in range(state.weights.size):
        total += state.features[item, j] * state.weights[j]
    return total


@kernel
def choose(state: State, t: int, stream: Words, ranking: Ints) -> None:
    # Sorting the scores f plus Gumbel noise samples a list from the Plackett–Luce distribution.
    # Minus the log of an exponential draw is a Gumbel draw.
    scores, slots = offered(state.scores, state.n_offered, ranking)
    for item in range(scores.of_item.size):
        scores.of_item[item] = score(state, item) - math.log(exponential(stream))
    top_k(scores, slots)


@kernel
def learn(state: State, t: int, ranking: Ints, observation: Ints) -> None:
    count_clicks(state, t, ranking, observation)
    depth = 0  # The update uses the slots down to one below the last click.
    for slot in range(ranking.size):
        if observation[slot] == CLICK:
            depth = min(slot + 2, ranking.size)
    if depth == 0:
        return
    n_used, rest = _fill_slots(state, ranking[:depth], observation)
    clicked, exp_score, factor = state.slots[0], state.slots[1], state.slots[2]
    # Visit each pair of slots, with `high` above `low`. `rest` is the sum of e^f over the
    # candidates that are not in slot `low` or above it.
    for low in range(n_used - 1, 0, -1):
        for high in range(low):
            if clicked[high] != clicked[low]:
                # A swap changes only the softmaxes of the slots from just below `high` to `low`.
                odds = 1.0  # P(the list as shown) / P(the list with this pair swapped)
                others = rest  # the sum of e^f over the candidates for `slot`, except this pair
                for slot in range(low, high, -1):
                    odds *= (others + exp_score[high]) / (others + exp_score[low])
                    others += exp_score[slot - 1]
                s = exp_score[high] / (exp_score[high] + exp_score[low])
                step = (clicked[high] - clicked[low]) * s * (1 - s) / (1 + odds)
                factor[high] += step
                factor[low] -= step
        rest += exp_score[low]
    for slot in range(n_used):
        for j in range(state.weights.size):
            state.weights[j] += (
                state.learning_rate * factor[slot] * state.features[state.items[slot], j]
            )


@kernel
def _fill_slots(state: State, ranking: Ints, observation: Ints) -> tuple[int, float]:
    """Fill `state.items` and `state.slots`, skipping unavailable and repeated items.

    Return the number of slots filled, and the sum of e^f over the candidates outside them.
    """
    exp_scores = state.scores.of_item[: state.n_offered[0]]
    highest = -math.inf
    for item in range(exp_scores.size):
        exp_scores[item] = score(state, item)
        highest = max(highest, exp_scores[item])
    # Subtracting the highest score prevents overflow, and the floor of −700 keeps e^f above 0.
    for item in range(exp_scores.size):
        exp_scores[item] = math.exp(max(exp_scores[item] - highest, -700.0))
    n_used, rest = 0, 0.0
    for slot, item in enumerate(ranking):
        is_available = item < exp_scores.size
        if is_available and exp_scores[item] > 0:
            state.items[n_used] = item
            state.slots[0, n_used] = observation[slot] == CLICK
            state.slots[1, n_used] = exp_scores[item]
            state.slots[2, n_used] = 0.0
            exp_scores[item] = 0.0  # This excludes the item from later slots, and from `rest`.
            n_used += 1
    for exp_score in exp_scores:
        rest += exp_score
    return n_used, rest


class PDGD(FeatureAgent):
    """Sample a Plackett–Luce list R from the scores f = x·w, and learn from pairs of items.

    The update uses the slots down to one below the last click. Each pair of a clicked item i and an
    unclicked item j adds η·ρ·s(1 − s)·(x(i) − x(j)) to w. Here s = 1/(1 + e^(f(j) − f(i))), and
    ρ = P(R′)/(P(R) + P(R′)), where R′ is R with i and j swapped. `estimates` are the click rates.

    Args:
        features: The L × d table of the items' features x. If the features change in each round,
            give `n_items` and `n_features` instead.
        n_slots: The length of a list, K. It is required.
        n_items: The number of items, L.
        n_features: The number of features, d.
        seed: The seed of the agent's random numbers.
        learning_rate: η, the size of a gradient step, at least 0.

    Raises:
        ValueError: If an argument is outside its range, or neither `features` nor its two sizes are
            given.
    """

    name = "PDGD"
    needs_immediate_feedback = True  # ρ assumes that the list was drawn with the current w.
    _rule = Rule(choose, learn, set_context)

    def __init__(
        self,
        features: ArrayLike | None = None,
        n_slots: int | None = None,
        *,
        n_items: int | None = None,
        n_features: int | None = None,
        seed: int | None = None,
        learning_rate: float = 0.1,
    ) -> None:
        table, n_offered = self._init_features(features, n_slots, n_items, n_features, seed)
        self._state = State(
            counts=zero_counts(self.n_items),
            features=table,
            n_offered=n_offered,
            weights=np.zeros(self.n_features),
            learning_rate=checks.number("learning_rate", learning_rate, 0),
            scores=zero_scores(self.n_items, self.n_slots),
            items=np.zeros(self.n_slots, dtype=np.int64),
            slots=np.zeros((3, self.n_slots)),
        )

    def _coefficients(self) -> Floats:
        weights: Floats = self._state.weights
        return weights
