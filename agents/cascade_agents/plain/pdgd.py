"""PDGD: pairwise differentiable gradient descent (Oosterhuis and de Rijke 2018)."""

import math

import numpy as np
from numpy.typing import NDArray

from cascade_agents import Feedback, compiled, top_k


def log_chance(scores: NDArray[np.float64], ranking: NDArray[np.int64]) -> float:
    """Return the log-probability of a ranking under the Plackett–Luce distribution.

    Each slot takes one of the rest of the items, with probability proportional to exp(score).
    """
    rest, total = scores.copy(), 0.0
    for item in ranking:
        # This is a log-softmax. Subtracting the maximum keeps exp from overflowing.
        total += rest[item] - rest.max() - math.log(np.exp(rest - rest.max()).sum())
        rest[item] = -np.inf
    return total


@compiled
class PDGD:
    """Sample the list R from a softmax of the scores f = x·w, and learn from pairs of items.

    Here x is an item's features. The update uses the slots down to one below the last click. Each
    pair of a clicked item i and an unclicked item j moves w by η·ρ·s(1 − s)·(x(i) − x(j)), where:

    - η is the learning rate.
    - s = 1/(1 + e^(f(j) − f(i))) is the model's probability of preferring i to j.
    - ρ = P(R′)/(P(R) + P(R′)) corrects for position bias. R′ is R with i and j swapped.
    """

    needs_immediate_feedback = True  # ρ assumes that the list was drawn with the current w.

    def __init__(
        self, n_features: int, n_slots: int, seed: int | None = None, learning_rate: float = 0.1
    ) -> None:
        self.n_slots, self.learning_rate, self.w = n_slots, learning_rate, np.zeros(n_features)
        self.rng = np.random.default_rng(seed)

    def act(self, features: NDArray[np.float64], available: NDArray[np.int8]) -> NDArray[np.int64]:
        # Sorting the scores plus Gumbel noise samples a list from the Plackett–Luce distribution.
        scores = features @ self.w + self.rng.gumbel(size=available.size)
        return top_k(np.where(available, scores, -np.inf), self.n_slots)

    def update(
        self,
        ranking: NDArray[np.int64],
        observation: NDArray[np.int64],
        features: NDArray[np.float64],
        available: NDArray[np.int8],
    ) -> None:
        click_slots = np.flatnonzero(observation == Feedback.CLICK)
        if click_slots.size == 0:
            return
        scores = np.where(available, features @ self.w, -np.inf)
        # Keep the slots down to one below the last click, without any unavailable items.
        shown = ranking[: min(click_slots[-1] + 2, np.count_nonzero(available))]
        log_chance_shown = log_chance(scores, shown)
        for slot_i in click_slots:
            for slot_j in np.flatnonzero(observation[: shown.size] != Feedback.CLICK):
                i, j, swapped = shown[slot_i], shown[slot_j], shown.copy()
                swapped[slot_i], swapped[slot_j] = j, i
                rho = 1 / (1 + np.exp(log_chance_shown - log_chance(scores, swapped)))
                s = 1 / (1 + np.exp(scores[j] - scores[i]))
                self.w += self.learning_rate * rho * s * (1 - s) * (features[i] - features[j])
