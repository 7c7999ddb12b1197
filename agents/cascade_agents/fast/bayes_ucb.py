"""BayesUCB: an upper quantile of a Beta posterior (Kaufmann, Cappé and Garivier, 2012)."""

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import kernel
from cascade_agents.fast.base.agent import CountsAgent, Rule
from cascade_agents.fast.base.lazy_index import IndexState, index_state, learn, top_k_by_index
from cascade_agents.fast.numerics.upper_bounds import upper_quantile


@kernel
def index(prior: Floats, clicks: float, examined: float, t: int) -> float:
    return upper_quantile(prior[0] + clicks, prior[1] + examined - clicks, 1 / t)


@kernel
def choose(state: IndexState, t: int, stream: Words, ranking: Ints) -> None:
    top_k_by_index(index, state, t, ranking)


class BayesUCB(CountsAgent):
    """Score each item by the 1 − 1/t quantile of Beta(a + clicks, b + misses).

    Here t is the round, and a miss is an examination without a click. Unexamined items go first.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        prior: The pair (a, b) of the Beta prior, each from 0.001 to 1e6.
        order: The order within a list: `"score"`, `"uncertain"` or `"auto"`. See `Agent`.

    Raises:
        ValueError: If an argument is outside its range.
    """

    name = "BayesUCB"
    _rule = Rule(choose, learn)

    def __init__(
        self,
        n_items: int,
        n_slots: int,
        *,
        seed: int | None = None,
        prior: tuple[float, float] = (1, 1),
        order: str = "score",
    ) -> None:
        super().__init__(n_items, n_slots, seed=seed, order=order)
        a, b = checks.beta_parameters("prior", prior)
        self._state = index_state(self.n_items, self.n_slots, a, b)
