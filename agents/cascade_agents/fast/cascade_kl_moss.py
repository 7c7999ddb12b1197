"""CascadeKL-MOSS: KL-UCB with the exploration rate of two minimax bandits, MOSS and KL-UCB++."""

import math

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import kernel
from cascade_agents.fast.base.agent import CountsAgent, Rule
from cascade_agents.fast.base.lazy_index import IndexState, index_state, learn, top_k_by_index
from cascade_agents.fast.numerics.upper_bounds import kl_upper_bound


@kernel
def index(settings: Floats, clicks: float, examined: float, t: int) -> float:
    slots_per_item, scale = settings[0], settings[1]
    # An item examined far more than its even share of the slots gets almost no bonus.
    even_share = t * slots_per_item
    return kl_upper_bound(clicks / examined, scale * math.log1p(even_share / examined) / examined)


@kernel
def choose(state: IndexState, t: int, stream: Words, ranking: Ints) -> None:
    top_k_by_index(index, state, t, ranking)


class CascadeKLMOSS(CountsAgent):
    """Score each item by the largest q with N·KL(m, q) ≤ log(1 + t·K/(L·N)).

    By round t, the item has N examinations and click rate m. KL is the Kullback–Leibler divergence.
    Unexamined items go first. This algorithm is original to cascade-gym, and has no regret proof.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        scale: Multiplies the right-hand side. It is above 0 and at most 1,000. The value 0.7,
            tuned on random problems, scores better on the leaderboard than 1, but abandons good
            items more often.
        order: The order within a list: `"score"`, `"uncertain"` or `"auto"`. See `Agent`.

    Raises:
        ValueError: If an argument is outside its range.
    """

    name = "CascadeKL-MOSS"
    _rule = Rule(choose, learn)

    def __init__(
        self,
        n_items: int,
        n_slots: int,
        *,
        seed: int | None = None,
        scale: float = 1.0,
        order: str = "score",
    ) -> None:
        super().__init__(n_items, n_slots, seed=seed, order=order)
        settings = self.n_slots / self.n_items, checks.positive("scale", scale, 1_000)
        self._state = index_state(self.n_items, self.n_slots, *settings)
