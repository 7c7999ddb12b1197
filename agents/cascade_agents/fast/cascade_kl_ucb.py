"""CascadeKL-UCB (Kveton, Szepesvári, Wen and Ashkan, 2015)."""

import math

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import kernel
from cascade_agents.fast.base.agent import CountsAgent, Rule
from cascade_agents.fast.base.lazy_index import IndexState, index_state, learn, top_k_by_index
from cascade_agents.fast.numerics.upper_bounds import kl_upper_bound


@kernel
def index(settings: Floats, clicks: float, examined: float, t: int) -> float:
    """Return an item's score. `top_k_by_index` passes `settings`, but this agent has none."""
    log_t = math.log(t)
    budget = log_t + 3 * math.log(max(log_t, 1.0))
    return kl_upper_bound(clicks / examined, budget / examined)


@kernel
def choose(state: IndexState, t: int, stream: Words, ranking: Ints) -> None:
    top_k_by_index(index, state, t, ranking)


class CascadeKLUCB(CountsAgent):
    """Score each item by the largest q with N·KL(m, q) ≤ log t + 3·log log t.

    By round t, the item has N examinations and click rate m. KL is the Kullback–Leibler divergence.
    The second term counts as 0 while it is negative. Unexamined items go first.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        order: The order within a list: `"score"`, `"uncertain"` or `"auto"`. See `Agent`.

    Raises:
        ValueError: If an argument is outside its range.
    """

    name = "CascadeKL-UCB"
    _rule = Rule(choose, learn)

    def __init__(
        self, n_items: int, n_slots: int, *, seed: int | None = None, order: str = "score"
    ) -> None:
        super().__init__(n_items, n_slots, seed=seed, order=order)
        self._state = index_state(self.n_items, self.n_slots)
