"""CascadeD-UCB: an upper confidence bound (UCB) on discounted counts (Li and de Rijke, 2019)."""

import math
from typing import NamedTuple

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import kernel
from cascade_agents.fast.base.agent import CountsAgent, Rule
from cascade_agents.fast.base.counts import ClickCounts, count_clicks, upper_bounds, zero_counts
from cascade_agents.fast.numerics.top_k import Scores, top_k, zero_scores


class State(NamedTuple):
    counts: ClickCounts
    discount: float
    epsilon: float
    scores: Scores


@kernel
def choose(state: State, t: int, stream: Words, ranking: Ints) -> None:
    gamma = state.discount
    n = (1 - gamma ** float(t)) / (1 - gamma) if gamma < 1 else t  # the discounted number of rounds
    upper_bounds(state.counts, 4 * state.epsilon * math.log(n), state.scores.of_item)
    top_k(state.scores, ranking)


@kernel
def learn(state: State, t: int, ranking: Ints, observation: Ints) -> None:
    # Items that were not shown are discounted too, so their bonus grows until they are retried.
    for item in range(state.counts.examined.size):
        state.counts.examined[item] *= state.discount
        state.counts.clicks[item] *= state.discount
    count_clicks(state, t, ranking, observation)


class CascadeDUCB(CountsAgent):
    """Score each item by m + 2√(ε·log n / N), on counts that shrink by `discount` every round.

    N counts the item's examinations, m is its click rate, and n = 1 + γ + … + γ^(t − 1) counts the
    t rounds. The bonus has the form of Garivier and Moulines's discounted UCB. Unexamined items go
    first, and `counts` are the discounted ones.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        discount: γ, above 0 and at most 1. The agent remembers about 1/(1 − γ) rounds.
        epsilon: ε, which scales the bonus, at least 0. The theory uses about 1/2, which suits click
            rates near 1/2. The defaults of `epsilon` and `discount` come from a grid search on
            drifting problems.
        order: The order within a list: `"score"`, `"uncertain"` or `"auto"`. See `Agent`.

    Raises:
        ValueError: If an argument is outside its range.
    """

    name = "CascadeD-UCB"
    _rule = Rule(choose, learn)

    def __init__(
        self,
        n_items: int,
        n_slots: int,
        *,
        seed: int | None = None,
        discount: float = 0.998,
        epsilon: float = 0.002,
        order: str = "score",
    ) -> None:
        super().__init__(n_items, n_slots, seed=seed, order=order)
        self._state = State(
            counts=zero_counts(self.n_items),
            discount=checks.positive("discount", discount, 1),
            epsilon=checks.number("epsilon", epsilon, 0),
            scores=zero_scores(self.n_items, self.n_slots),
        )

    def _counts(self) -> Floats:
        discounted: Floats = self._state.counts.examined
        return discounted
