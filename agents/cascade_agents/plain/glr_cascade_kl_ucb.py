"""GLR-CascadeKL-UCB: CascadeKL-UCB that restarts when click rates change (Wang et al. 2021)."""

import math

import numpy as np
from numpy.typing import NDArray

from cascade_agents import Feedback, compiled, top_k


def kl_bound(mean: NDArray[np.float64], budget: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return, for each item, the largest click rate q with KL(mean, q) ≤ budget.

    KL(m, q) = m·log(m/q) + (1 − m)·log((1 − m)/(1 − q)) is the Kullback–Leibler divergence between
    two click rates. It is 0 at q = m and grows with q, so the answer is the root above m of
    f(q) = KL(m, q) − budget. There is no formula for that root, so Newton's method finds it.
    """
    # Step 1: keep m away from 0 and 1, so that the logarithms are finite.
    m = np.minimum(np.maximum(mean, 1e-12), 1 - 1e-9)

    # Step 2: write f(q) = constant − m·log q − (1 − m)·log(1 − q), and compute the constant once.
    constant = m * np.log(m) + (1 - m) * np.log(1 - m) - np.maximum(budget, 1e-12)

    # Step 3: choose a starting point above the root. Setting a lower bound on KL equal to the
    # budget gives such a point. We try three bounds, and start from the smallest of their points.
    # Two bounds, KL ≥ (q − m)²/(2q) and KL ≥ (q − m)²/(2(1 − m)), limit the gap q − m.
    gap = np.minimum(budget + np.sqrt(budget * (budget + 2 * m)), np.sqrt(2 * budget * (1 - m)))
    # The third drops the positive term −m·log q from f, which gives q = 1 − exp(constant/(1 − m)).
    # The margins 1e-7 and 1e-12 keep q strictly between m and 1.
    q = np.minimum(m + gap + 1e-7, 1 - np.maximum(np.exp(constant / (1 - m)), 1e-12))

    # Step 4: repeat Newton's update q ← q − f(q)/f′(q), where f′(q) = (q − m)/(q(1 − q)). Since f
    # is convex, q falls towards the root and never passes it. Four updates get within 1e-6 of it.
    for _ in range(4):
        # This is f(q). Clipping it at 0 keeps q from moving up, which could take it to 1.
        excess = np.maximum(constant - m * np.log(q) - (1 - m) * np.log(1 - q), 0)
        q -= excess * q * (1 - q) / (q - m)
    return np.asarray(q)


def log_likelihood(clicks: float, n: float) -> float:
    """Return the log-likelihood of n examinations with this many clicks, at the rate clicks/n."""
    if not 0 < clicks < n:
        return 0.0
    return clicks * math.log(clicks / n) + (n - clicks) * math.log(1 - clicks / n)


@compiled
class GLRCascadeKLUCB:
    """CascadeKL-UCB with a generalized likelihood ratio (GLR) test that detects changes.

    Suppose that an item has been examined n times, with click rate m. The test splits those
    examinations into the first s, with click rate a, and the rest, with click rate b. If
    s·KL(a, m) + (n − s)·KL(b, m) > log(n^1.5/δ) for some s, with δ = 1/√T, the agent restarts: it
    counts the rounds, examinations and clicks from 0 again. To save time, the test runs once in
    max(10, n/100) examinations, and tries only every fifth s.

    Some rounds, chosen at random, put a random item on top and the best items below it, so that a
    change in a rarely shown item is noticed too.

    The threshold, δ and the exploration rate agree with Besson and Kaufmann's code for GLR-klUCB,
    at https://github.com/EmilieKaufmann/PiecewiseStationaryBandits.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        seed: The seed of the agent's random numbers.
        horizon: The number of rounds to plan for, T.
        explore: Scales the probability of a random top item, which is
            `explore`·√((restarts + 1)·L·log T/T).
    """

    def __init__(
        self,
        n_items: int,
        n_slots: int,
        seed: int | None = None,
        horizon: int = 100_000,
        explore: float = 1.0,
    ) -> None:
        # `start` is the round of the last restart.
        self.n_items, self.n_slots, self.t, self.start, self.restarts = n_items, n_slots, 1, 0, 0
        self.delta = 1 / math.sqrt(horizon)
        # The probability of forced exploration before the first restart.
        self.forcing = explore * math.sqrt(n_items * math.log(horizon) / horizon)
        self.counts, self.clicks = np.zeros(n_items), np.zeros(n_items)
        # Each item's total clicks after 5, 10, 15, ... examinations.
        self.totals: list[list[float]] = [[] for _ in range(n_items)]
        self.rng = np.random.default_rng(seed)
        self.tie_order = self.rng.permutation(n_items)  # a fixed random order that breaks ties

    @property
    def estimates(self) -> NDArray[np.float64]:
        return np.divide(self.clicks, np.maximum(self.counts, 1))

    def act(self) -> NDArray[np.int64]:
        log_t = math.log(self.t - self.start)
        budget = (log_t + 3 * math.log(max(log_t, 1))) / np.maximum(self.counts, 1)
        # Unexamined items score 2: above every click rate, but below a forced item.
        bound = np.where(self.counts == 0, 2.0, kl_bound(self.estimates, budget))
        if self.rng.random() < self.forcing * math.sqrt(self.restarts + 1):
            bound[self.rng.integers(self.n_items)] = np.inf
        return self.tie_order[top_k(bound[self.tie_order], self.n_slots)]

    def update(self, ranking: NDArray[np.int64], observation: NDArray[np.int64]) -> None:
        for slot in np.flatnonzero(observation != Feedback.UNSEEN):
            item = ranking[slot]
            self.counts[item] += 1
            self.clicks[item] += observation[slot]
            if self.counts[item] % 5 == 0:
                self.totals[item].append(self.clicks[item])
            if self.has_changed(item):
                self.counts[:], self.clicks[:], self.start = 0, 0, self.t
                self.restarts += 1
                for totals in self.totals:
                    totals.clear()
                break
        self.t += 1

    def has_changed(self, item: int) -> bool:
        """Return whether the GLR test finds a change in the item's click rate."""
        n, clicks = self.counts[item], self.clicks[item]
        if n % max(10, n // 100) != 0:
            return False
        # There is a change if the two parts' log-likelihoods exceed the whole's by log(n^1.5 / δ).
        threshold = log_likelihood(clicks, n) + math.log(n**1.5 / self.delta)
        for split, early in enumerate(self.totals[item]):  # `early` is the clicks in the first s.
            s = 5.0 * (split + 1)
            if log_likelihood(early, s) + log_likelihood(clicks - early, n - s) > threshold:
                return True
        return False

    def measures(self) -> dict[str, float]:
        return {"restarts": self.restarts}
