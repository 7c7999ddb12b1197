"""BayesUCB: rank by an upper quantile of each item's posterior (after Kaufmann et al. 2012)."""

import math

import numpy as np
from numpy.typing import NDArray

from cascade_agents import Feedback, compiled, top_k


def upper_quantile(a: float, b: float, tail: float) -> float:
    """Return the x with P(Beta(a, b) > x) = tail.

    SciPy's `betainccinv` does the same, but can't be compiled. This function uses Newton's method
    to solve log P(Beta(a, b) > x) = log(tail) for the logit of x, which is log(x/(1 − x)).
    """
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)  # log B(a, b)
    # Start from a normal approximation: the logit has mean about log(a/b), and variance 1/a + 1/b.
    logit = math.log(a / b) + math.sqrt(-2 * math.log(tail) * (1 / a + 1 / b))
    for _ in range(50):
        # With y = 1 − x, P(Beta(a, b) > x) = xᵃ·yᵇ / (B(a, b)·b·fraction). The continued fraction
        # is formula 8.17.22 of the NIST Digital Library of Mathematical Functions. The loop
        # evaluates its first 12 pairs of terms, from the innermost outwards.
        y, fraction = 1 / (1 + math.exp(logit)), 1.0
        for m in range(12, 0, -1):
            n = b + 2 * m
            fraction = 1 + m * (a - m) * y / ((n - 1) * n * fraction)
            fraction = 1 - (b + m - 1) * (a + b + m - 1) * y / ((n - 2) * (n - 1) * fraction)
        # The error is log P − log(tail). Its derivative in the logit is −b·fraction.
        error = a * logit + (a + b) * math.log(y) - log_beta - math.log(b * fraction * tail)
        logit += error / (b * fraction)
        if abs(error) < 1e-4:
            break
    return 1 / (1 + math.exp(-logit))


@compiled
class BayesUCB:
    """Score each item by the 1 − 1/t quantile of Beta(a + clicks, b + misses).

    `prior` is the pair (a, b). A miss is an examination without a click. Unexamined items go first.
    """

    def __init__(self, n_items: int, n_slots: int, prior: tuple[float, float] = (1, 1)) -> None:
        self.n_slots, (self.a, self.b), self.t = n_slots, prior, 1
        self.clicks, self.examined = np.zeros(n_items), np.zeros(n_items)

    def act(self) -> NDArray[np.int64]:
        scores = np.full(self.examined.size, np.inf)
        for item in np.flatnonzero(self.examined):
            misses = self.examined[item] - self.clicks[item]
            scores[item] = upper_quantile(self.a + self.clicks[item], self.b + misses, 1 / self.t)
        return top_k(scores, self.n_slots)

    def update(self, ranking: NDArray[np.int64], observation: NDArray[np.int64]) -> None:
        self.examined[ranking] += observation != Feedback.UNSEEN
        self.clicks[ranking] += observation == Feedback.CLICK
        self.t += 1
