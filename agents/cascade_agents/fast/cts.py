"""CTS: combinatorial Thompson sampling (Algorithm 1 of Zhong, Cheung and Tan, 2021)."""

from typing import NamedTuple

from numpy.typing import ArrayLike

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.feedback import UNSEEN
from _cascade_core.jit import kernel
from cascade_agents.fast.base.agent import CountsAgent, Rule
from cascade_agents.fast.base.counts import ClickCounts, count_clicks, zero_counts
from cascade_agents.fast.numerics.beta_tails import BetaTails, beta_tails, observe, top_k_of_draws


class State(NamedTuple):
    counts: ClickCounts
    posteriors: BetaTails  # Beta(a + clicks, b + misses) for each item


@kernel
def choose(state: State, t: int, stream: Words, ranking: Ints) -> None:
    top_k_of_draws(state.posteriors, stream, ranking)


@kernel
def learn(state: State, t: int, ranking: Ints, observation: Ints) -> None:
    """Add 1 to an examined item's a if it was clicked, and to its b if not."""
    count_clicks(state, t, ranking, observation)
    for slot in range(ranking.size):
        if observation[slot] != UNSEEN:
            observe(state.posteriors, ranking[slot], observation[slot])


class CTS(CountsAgent):
    """Score each item by a draw from Beta(a + clicks, b + misses).

    A miss is an examination without a click. `estimates` are the posterior means.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        prior: The pair (a, b) of the Beta prior. Each is a number from 0.001 to 1e6, or an array
            with one for each item.
        order: The order within a list: `"score"`, `"uncertain"` or `"auto"`. See `Agent`.

    Raises:
        ValueError: If an argument is outside its range.
    """

    name = "CTS"
    _rule = Rule(choose, learn)

    def __init__(
        self,
        n_items: int,
        n_slots: int,
        *,
        seed: int | None = None,
        prior: tuple[ArrayLike, ArrayLike] = (1, 1),
        order: str = "score",
    ) -> None:
        super().__init__(n_items, n_slots, seed=seed, order=order)
        priors = checks.beta_parameters_by_item("prior", prior, self.n_items)
        a, b = priors[:, self._item_at]  # The kernels number the items in a shuffled order.
        self._state = State(zero_counts(self.n_items), beta_tails(self.n_items, self.n_slots, a, b))

    def _estimates(self) -> Floats:
        posteriors: BetaTails = self._state.posteriors
        return posteriors.a / (posteriors.a + posteriors.b)
