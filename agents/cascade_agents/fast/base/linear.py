"""Base class of the linear agents, which fit a ridge regression of clicks on item features.

Each of the L items has a vector x of d features. Over the examined items, the regression keeps
M = I + σ⁻²·∑ x xᵀ and b = ∑ x·click, where σ is the assumed noise of a click.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints
from _cascade_core.feedback import UNSEEN
from _cascade_core.jit import kernel
from cascade_agents.fast.base.contexts import FeatureAgent
from cascade_agents.fast.base.counts import ClickCounts, count_clicks, zero_counts
from cascade_agents.fast.numerics.ridge import absorb, prior_models
from cascade_agents.fast.numerics.top_k import Scores, zero_scores


class LinearState(NamedTuple):
    counts: ClickCounts
    features: Floats  # L × d
    columns: Floats  # the features transposed to d × L, for scoring all items at once
    n_offered: Ints  # how many rows are candidates
    fresh: Ints  # 1 if the features change each round, so that stored widths can't be reused
    models: Floats  # M and b, as in `numerics/ridge.py`: one model, or one for each slot
    sigma: float
    exploration: float  # LinTS-Cascade's `lam`, or CascadeLinUCB's `c`
    widths: Floats  # CascadeLinUCB's √(xᵀM⁻¹x), as last computed
    theta: Floats  # this round's coefficients
    work: Floats  # scratch space
    solved: Floats  # scratch space for `ridge.all_widths`
    scores: Scores


@kernel
def learn(state: LinearState, t: int, ranking: Ints, observation: Ints) -> None:
    """For each examined item, do M += σ⁻²·x xᵀ and b += x·click."""
    count_clicks(state, t, ranking, observation)
    for slot in range(ranking.size):
        is_available = ranking[slot] < state.n_offered[0]
        if observation[slot] != UNSEEN and is_available:
            model = state.models[slot if len(state.models) > 1 else 0]
            absorb(model, state.features[ranking[slot]], observation[slot], state.sigma, state.work)


@kernel
def set_context(state: LinearState, features: Floats, count: int) -> None:
    state.n_offered[0] = count
    state.fresh[0] = 1
    for item in range(count):
        for j in range(features.shape[1]):
            state.features[item, j] = state.columns[j, item] = features[item, j]


class LinearAgent(FeatureAgent):
    """Base class of the agents that model attraction as a linear function of the features x(i).

    Their `estimates` are x(i)·μ, with μ = σ⁻²·M⁻¹b.
    """

    def __init__(
        self,
        features: ArrayLike | None,
        n_slots: int | None,
        *,
        n_items: int | None,
        n_features: int | None,
        seed: int | None,
        sigma: float = 1.0,
        exploration: float = 0.0,
        model_per_slot: bool = False,
    ) -> None:
        table, n_offered = self._init_features(features, n_slots, n_items, n_features, seed)
        d = table.shape[1]
        n_models = self.n_slots if model_per_slot else 1
        checks.table_size("n_slots × n_features²", n_models * d * d)
        self._state = LinearState(
            counts=zero_counts(self.n_items),
            features=table,
            columns=table.T.copy(),
            n_offered=n_offered,
            fresh=np.zeros(1, dtype=np.int64),
            models=prior_models(n_models, d),
            sigma=checks.positive("sigma", sigma),
            exploration=exploration,
            widths=np.linalg.norm(table, axis=1),
            theta=np.zeros(d),
            work=np.zeros(d + 1),
            solved=np.zeros(table.shape),
            scores=zero_scores(self.n_items, self.n_slots),
        )

    def _coefficients(self) -> Floats:
        model = self._state.models[0]  # the array [R | z] of `ridge.py`, for which R·μ = z
        mean: Floats = np.linalg.solve(model[:, :-1], model[:, -1])
        return mean

    def _estimates(self) -> Floats:
        estimates: Floats = self._state.features @ self._coefficients()
        return estimates

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.n_features = self._state.features.shape[1]  # missing from the first release's pickles
