"""Epsilon-CTS: the ε-exploring Thompson sampling of Jin et al. (2023), adapted to lists."""

from typing import NamedTuple

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import kernel
from _cascade_core.random_streams import beta, failures_before_success
from cascade_agents.fast.base.agent import CountsAgent, Rule
from cascade_agents.fast.base.counts import ClickCounts, count_clicks, zero_counts
from cascade_agents.fast.numerics.top_k import Scores, top_k, zero_scores


class State(NamedTuple):
    counts: ClickCounts
    a: float
    b: float
    epsilon: float
    scores: Scores


@kernel
def choose(state: State, t: int, stream: Words, ranking: Ints) -> None:
    clicks, examined, scores = state.counts.clicks, state.counts.examined, state.scores.of_item
    for item in range(scores.size):
        scores[item] = (state.a + clicks[item]) / (state.a + state.b + examined[item])
    # Each item gets a posterior draw with probability ε. Instead of tossing a coin for each, jump
    # ahead by a geometric number of items, which has the same distribution.
    position = failures_before_success(stream, state.epsilon)  # a float, as it may be infinite
    while position < scores.size:
        item = int(position)
        scores[item] = beta(stream, state.a + clicks[item], state.b + examined[item] - clicks[item])
        position += 1 + failures_before_success(stream, state.epsilon)
    top_k(state.scores, ranking)


class EpsilonCTS(CountsAgent):
    """Score each item by a posterior draw with probability `epsilon`, else by its posterior mean.

    The posterior is Beta(a + clicks, b + misses), and `estimates` are its means. This algorithm is
    original to cascade-gym, and has no regret proof.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        epsilon: The probability of a draw, independently for each item. The default is K/L.
        prior: The pair (a, b) of the Beta prior, each from 0.001 to 1e6.
        order: The order within a list: `"score"`, `"uncertain"` or `"auto"`. See `Agent`.

    Raises:
        ValueError: If an argument is outside its range.
    """

    name = "Epsilon-CTS"
    _rule = Rule(choose, count_clicks)

    def __init__(
        self,
        n_items: int,
        n_slots: int,
        *,
        seed: int | None = None,
        epsilon: float | None = None,
        prior: tuple[float, float] = (1, 1),
        order: str = "score",
    ) -> None:
        super().__init__(n_items, n_slots, seed=seed, order=order)
        if epsilon is None:
            epsilon = self.n_slots / self.n_items
        a, b = checks.beta_parameters("prior", prior)
        self._state = State(
            counts=zero_counts(self.n_items),
            a=a,
            b=b,
            epsilon=checks.number("epsilon", epsilon, 0, 1),
            scores=zero_scores(self.n_items, self.n_slots),
        )

    def _estimates(self) -> Floats:
        state: State = self._state
        return (state.a + state.counts.clicks) / (state.a + state.b + state.counts.examined)
