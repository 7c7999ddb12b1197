"""CascadeKL-UCB: an upper confidence bound (UCB) from the KL divergence (Kveton et al. 2015)."""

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
class CascadeKLUCB:
    """Score each item by the largest q with N·KL(m, q) ≤ log t + 3·log log t.

    N is the number of rounds in which the item was examined, and m its click rate in them.
    The second term counts as 0 while it is negative. Unexamined items go first.
    """

    def __init__(self, n_items: int, n_slots: int) -> None:
        self.n_slots, self.t = n_slots, 1
        self.clicks, self.examined = np.zeros(n_items), np.zeros(n_items)

    def act(self) -> NDArray[np.int64]:
        examinations = np.maximum(self.examined, 1)  # N, kept above 0 for the division
        budget = math.log(self.t) + 3 * math.log(max(math.log(self.t), 1))
        bound = kl_bound(self.clicks / examinations, budget / examinations)
        return top_k(np.where(self.examined == 0, np.inf, bound), self.n_slots)

    def update(self, ranking: NDArray[np.int64], observation: NDArray[np.int64]) -> None:
        self.examined[ranking] += observation != Feedback.UNSEEN
        self.clicks[ranking] += observation == Feedback.CLICK
        self.t += 1
