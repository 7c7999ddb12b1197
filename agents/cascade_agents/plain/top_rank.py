"""TopRank: sort the items by comparing their clicks (Lattimore et al. 2018)."""

import numpy as np
from numpy.typing import NDArray

from cascade_agents import Feedback, compiled, top_k


@compiled
class TopRank:
    """Keep the items in ordered blocks, and show the blocks in order, each one shuffled.

    For items i and j in the same block, n counts the rounds in which only one of them was clicked,
    and S is i's clicks minus j's in those rounds. Once S ≥ √(2n·log(3.43·√n/δ)), with
    δ = 1/horizon, i beats j permanently and j moves to a lower block. The algorithm does not assume
    a particular click model.
    """

    needs_immediate_feedback = True  # The test assumes that the list came from the current blocks.

    def __init__(
        self, n_items: int, n_slots: int, seed: int | None = None, horizon: int = 100_000
    ) -> None:
        self.n_slots, self.delta = n_slots, 1 / horizon
        self.block = np.zeros(n_items)  # each item's block; block 0 is shown first
        # wins[i, j] counts the rounds in which i was clicked and j, in the same block, was not.
        self.wins = np.zeros((n_items, n_items))
        self.beats = np.zeros((n_items, n_items), bool)
        self.rng = np.random.default_rng(seed)

    def act(self) -> NDArray[np.int64]:
        # The noise is below 1, so it shuffles the items only within their blocks.
        return top_k(self.rng.random(self.block.size) - self.block, self.n_slots)

    def update(self, ranking: NDArray[np.int64], observation: NDArray[np.int64]) -> None:
        clicked = ranking[observation == Feedback.CLICK]
        any_beaten = False
        for i in clicked:
            rivals = self.block == self.block[i]
            rivals[clicked] = False
            self.wins[i] += rivals
            lead = self.wins[i] - self.wins[:, i]  # S
            n = np.maximum(self.wins[i] + self.wins[:, i], 1)
            beaten = rivals & (lead >= np.sqrt(2 * n * np.log(3.43 * np.sqrt(n) / self.delta)))
            self.beats[i] |= beaten
            any_beaten |= beaten.any()
        if any_beaten:
            # Rebuild the blocks from the top. In each pass, the remaining items that no remaining
            # item beats stay in their block, and the others move one block down.
            self.block[:] = 0
            remaining = np.ones(self.block.size, bool)
            while remaining.any():
                remaining &= self.beats[remaining].sum(axis=0) > 0
                self.block += remaining
