"""LinTS-Cascade (Algorithm 3 of Zhong, Cheung and Tan, 2021)."""

import math

from numpy.typing import ArrayLike

from _cascade_core import checks
from _cascade_core.arrays import Ints, Words
from _cascade_core.jit import kernel
from cascade_agents.machinery.ridge import draw_theta, project
from cascade_agents.machinery.top_k import top_k
from cascade_agents.shared.base import Rule
from cascade_agents.shared.linear import LinearAgent, LinearState, learn


@kernel
def choose(state: LinearState, t: int, stream: Words, ranking: Ints) -> None:
    lam = state.exploration
    v = 3 * math.sqrt(state.theta.size * math.log(t))
    draw_theta(state.models[0], lam * v * math.sqrt(ranking.size), stream, state.theta)
    project(state.columns, state.theta, state.scores.of_item)
    top_k(state.scores, ranking)


class LinTSCascade(LinearAgent):
    """Score each item by x·(μ + λ·v·√K·M^(−1/2)·ξ), with v = 3√(d·log t) and ξ ~ N(0, I).

    Args:
        features: The L × d table of x(i).
        lam: The paper's λ, which scales the exploration.
    """

    name = "LinTS-Cascade"
    _rule = Rule(choose, learn)

    def __init__(
        self, features: ArrayLike, n_slots: int, *, seed: int | None = None, lam: float = 0.01
    ) -> None:
        super().__init__(features, n_slots, seed=seed, exploration=checks.number("lam", lam, 0))
