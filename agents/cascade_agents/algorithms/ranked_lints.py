"""RankedLinTS (Zong, Ni, Sung, Ke, Wen and Kveton, 2016)."""

import math

from numpy.typing import ArrayLike

from _cascade_core.arrays import Ints, Words
from _cascade_core.jit import kernel
from cascade_agents.machinery.ridge import draw_theta, project
from cascade_agents.machinery.top_k import top_k
from cascade_agents.shared.base import Rule
from cascade_agents.shared.linear import LinearAgent, LinearState, learn


@kernel
def choose(state: LinearState, t: int, stream: Words, ranking: Ints) -> None:
    for slot in range(ranking.size):
        draw_theta(state.models[slot], 1.0, stream, state.theta)
        project(state.columns, state.theta, state.scores.of_item)
        for taken in ranking[:slot]:
            state.scores.of_item[taken] = -math.inf
        top_k(state.scores, ranking[slot : slot + 1])


class RankedLinTS(LinearAgent):
    """Keep one CascadeLinTS model for each slot, which picks that slot's best unused item.

    A slot's model learns only from that slot, when it is examined. `estimates` are the top slot's.

    Args:
        features: The L × d table of x(i).
        sigma: The assumed noise of a click. A smaller one trusts the data sooner.
    """

    name = "RankedLinTS"
    _rule = Rule(choose, learn)

    def __init__(
        self, features: ArrayLike, n_slots: int, *, seed: int | None = None, sigma: float = 1.0
    ) -> None:
        super().__init__(features, n_slots, seed=seed, sigma=sigma, model_per_slot=True)
