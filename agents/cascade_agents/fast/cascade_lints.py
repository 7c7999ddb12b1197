"""CascadeLinTS (Zong, Ni, Sung, Ke, Wen and Kveton, 2016)."""

from numpy.typing import ArrayLike

from _cascade_core.arrays import Ints, Words
from _cascade_core.jit import kernel
from cascade_agents.fast.base.agent import Rule
from cascade_agents.fast.base.contexts import offered
from cascade_agents.fast.base.linear import LinearAgent, LinearState, learn, set_context
from cascade_agents.fast.numerics.ridge import draw_theta, project
from cascade_agents.fast.numerics.top_k import top_k


@kernel
def choose(state: LinearState, t: int, stream: Words, ranking: Ints) -> None:
    draw_theta(state.models[0], spread=1.0, stream=stream, theta=state.theta)
    scores, slots = offered(state.scores, state.n_offered, ranking)
    project(state.columns, state.theta, scores.of_item)
    top_k(scores, slots)


class CascadeLinTS(LinearAgent):
    """Score each item by x·θ, where θ ~ N(μ, M⁻¹) is drawn once per round.

    Over the examined items so far, M = I + σ⁻²·∑ x xᵀ and b = ∑ x·click. The mean is μ = σ⁻²·M⁻¹b.

    Args:
        features: The L × d table of the items' features x. If the features change in each round,
            give `n_items` and `n_features` instead.
        n_slots: The length of a list, K. It is required.
        n_items: The number of items, L.
        n_features: The number of features, d.
        seed: The seed of the agent's random numbers.
        sigma: σ, the assumed noise of a click, above 0. A smaller value explores less.

    Raises:
        ValueError: If an argument is outside its range, or neither `features` nor its two sizes are
            given.
    """

    name = "CascadeLinTS"
    _rule = Rule(choose, learn, set_context)

    def __init__(
        self,
        features: ArrayLike | None = None,
        n_slots: int | None = None,
        *,
        n_items: int | None = None,
        n_features: int | None = None,
        seed: int | None = None,
        sigma: float = 1.0,
    ) -> None:
        super().__init__(
            features, n_slots, n_items=n_items, n_features=n_features, seed=seed, sigma=sigma
        )
