"""RankedKL-UCB: ranked bandits (Radlinski et al. 2008), as Katariya et al. (2016) use them."""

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


@compiled
class RankedKLUCB:
    """Run a separate KL-UCB bandit for each slot, and show its best item that isn't shown above.

    KL-UCB scores an item by the upper confidence bound (UCB) that `kl_bound` computes. A slot's
    bandit gets reward 1 for a click in that slot, and 0 otherwise, even if the slot was unseen.
    """

    def __init__(self, n_items: int, n_slots: int) -> None:
        self.n_slots, self.t = n_slots, 1
        self.clicks, self.shown = np.zeros((n_slots, n_items)), np.zeros((n_slots, n_items))

    def act(self) -> NDArray[np.int64]:
        pulls = np.maximum(self.shown, 1)  # kept above 0 for the division
        budget = math.log(self.t) + 3 * math.log(max(math.log(self.t), 1))
        bounds = np.where(self.shown == 0, np.inf, kl_bound(self.clicks / pulls, budget / pulls))
        ranking = np.zeros(self.n_slots, dtype=np.int64)
        for slot in range(self.n_slots):
            ranking[slot] = top_k(bounds[slot], 1)[0]
            bounds[:, ranking[slot]] = -np.inf  # No lower slot may repeat the item.
        return ranking

    def update(self, ranking: NDArray[np.int64], observation: NDArray[np.int64]) -> None:
        for slot, item in enumerate(ranking):
            self.shown[slot, item] += 1
            self.clicks[slot, item] += observation[slot] == Feedback.CLICK
        self.t += 1
