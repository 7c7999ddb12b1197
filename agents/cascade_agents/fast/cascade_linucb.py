"""CascadeLinUCB (Zong, Ni, Sung, Ke, Wen and Kveton, 2016)."""

from numpy.typing import ArrayLike

from _cascade_core import checks
from _cascade_core.arrays import Ints, Words
from _cascade_core.jit import kernel
from cascade_agents.fast.base.agent import Rule
from cascade_agents.fast.base.contexts import offered
from cascade_agents.fast.base.linear import LinearAgent, LinearState, learn, set_context
from cascade_agents.fast.numerics.ridge import all_widths, draw_theta, project, width
from cascade_agents.fast.numerics.top_k import top_k_under


@kernel
def score(c: float, state: LinearState, item: int, cutoff: float) -> float:
    """Return the score that the class describes, without the cap, which never changes the order.

    `top_k_under` passes `cutoff`, which is not needed here.
    """
    x = state.features[item]
    if not state.fresh[0]:  # Otherwise `choose` has just computed every width.
        state.widths[item] = width(state.models[0], x, state.work)
    mean = 0.0
    for j in range(x.size):
        mean += x[j] * state.theta[j]
    return mean + c * float(state.widths[item])


@kernel
def choose(state: LinearState, t: int, stream: Words, ranking: Ints) -> None:
    draw_theta(state.models[0], 0.0, stream, state.theta)  # A spread of 0 gives the mean, μ.
    scores, slots = offered(state.scores, state.n_offered, ranking)
    ceilings = scores.of_item
    if state.fresh[0]:  # The features change in every round, so the stored widths are useless.
        all_widths(state.models[0], state.features, state.solved, state.widths[: ceilings.size])
    # An item's width √(xᵀM⁻¹x) only shrinks, so its last value gives an upper bound (a ceiling) on
    # the score. Only items with a high ceiling are then scored. The 1e-12 covers rounding errors.
    project(state.columns, state.theta, ceilings)
    for item in range(ceilings.size):
        mean, bonus = ceilings[item], state.exploration * state.widths[item]
        ceilings[item] = mean + bonus + 1e-12 * (abs(mean) + bonus)
    top_k_under(scores, score, state.exploration, state, slots)


class CascadeLinUCB(LinearAgent):
    """Score each item by min(x·μ + c·√(xᵀM⁻¹x), 1).

    Over the examined items so far, M = I + σ⁻²·∑ x xᵀ and b = ∑ x·click. The mean is μ = σ⁻²·M⁻¹b.
    Items that reach the cap of 1 are ordered by their uncapped scores.

    Args:
        features: The L × d table of the items' features x. If the features change in each round,
            give `n_items` and `n_features` instead.
        n_slots: The length of a list, K. It is required.
        n_items: The number of items, L.
        n_features: The number of features, d.
        seed: The seed of the agent's random numbers.
        sigma: σ, the assumed noise of a click, above 0. A smaller value explores less.
        c: The scale of the confidence bonus, at least 0.

    Raises:
        ValueError: If an argument is outside its range, or neither `features` nor its two sizes are
            given.
    """

    name = "CascadeLinUCB"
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
        c: float = 1.0,
    ) -> None:
        super().__init__(
            features,
            n_slots,
            n_items=n_items,
            n_features=n_features,
            seed=seed,
            sigma=sigma,
            exploration=checks.number("c", c, 0),
        )
