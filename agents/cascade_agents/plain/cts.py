"""CTS: combinatorial Thompson sampling (Zhong, Cheung and Tan 2021, Algorithm 1)."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cascade_agents import Feedback, compiled, top_k


@compiled
class CTS:
    """Score each item by a draw from Beta(a + clicks, b + misses).

    A miss is an examination without a click.
    `prior` is the pair (a, b). Each is a number, or an array with an entry for each item.
    """

    def __init__(
        self,
        n_items: int,
        n_slots: int,
        seed: int | None = None,
        prior: tuple[ArrayLike, ArrayLike] = (1, 1),
    ) -> None:
        self.n_slots = n_slots
        self.a = np.full(n_items, prior[0], float)
        self.b = np.full(n_items, prior[1], float)
        self.rng = np.random.default_rng(seed)

    def act(self) -> NDArray[np.int64]:
        return top_k(self.rng.beta(self.a, self.b), self.n_slots)

    def update(self, ranking: NDArray[np.int64], observation: NDArray[np.int64]) -> None:
        # The slots below the click were never seen, so they are neither clicks nor misses.
        self.a[ranking] += observation == Feedback.CLICK
        self.b[ranking] += observation == Feedback.NO_CLICK
