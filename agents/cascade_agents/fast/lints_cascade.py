"""LinTS-Cascade (Algorithm 3 of Zhong, Cheung and Tan, 2021)."""

import math

from numpy.typing import ArrayLike

from _cascade_core import checks
from _cascade_core.arrays import Ints, Words
from _cascade_core.jit import kernel
from cascade_agents.fast.base.agent import Rule
from cascade_agents.fast.base.contexts import offered
from cascade_agents.fast.base.linear import LinearAgent, LinearState, learn, set_context
from cascade_agents.fast.numerics.ridge import draw_theta, project
from cascade_agents.fast.numerics.top_k import top_k


@kernel
def choose(state: LinearState, t: int, stream: Words, ranking: Ints) -> None:
    lam = state.exploration
    v = 3 * math.sqrt(state.theta.size * math.log(t))
    spread = lam * v * math.sqrt(ranking.size)
    draw_theta(state.models[0], spread, stream, state.theta)
    scores, slots = offered(state.scores, state.n_offered, ranking)
    project(state.columns, state.theta, scores.of_item)
    top_k(scores, slots)


class LinTSCascade(LinearAgent):
    """Score each item by x·(μ + λ·v·√K·M^(−1/2)·ξ), with v = 3√(d·log t) and ξ ~ N(0, I).

    Over the examined items up to round t, M = I + ∑ x xᵀ and b = ∑ x·click. The mean is μ = M⁻¹b.

    Args:
        features: The L × d table of the items' features x. If the features change in each round,
            give `n_items` and `n_features` instead.
        n_slots: The length of a list, K. It is required.
        n_items: The number of items, L.
        n_features: The number of features, d.
        seed: The seed of the agent's random numbers.
        lam: The paper's λ, which scales the exploration. It is at least 0.

    Raises:
        ValueError: If an argument is outside its range, or neither `features` nor its two sizes are
            given.
    """

    name = "LinTS-Cascade"
    _rule = Rule(choose, learn, set_context)

    def __init__(
        self,
        features: ArrayLike | None = None,
        n_slots: int | None = None,
        *,
        n_items: int | None = None,
        n_features: int | None = None,
        seed: int | None = None,
        lam: float = 0.01,
    ) -> None:
        super().__init__(
            features,
            n_slots,
            n_items=n_items,
            n_features=n_features,
            seed=seed,
            exploration=checks.number("lam", lam, 0),
        )
