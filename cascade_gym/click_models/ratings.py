"""A click model that replays the users of a ratings data set.

Each round draws one user at random, who clicks the first item in the list that they like.
"""

from typing import Any, NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Ints, Words
from _cascade_core.feedback import CLICK
from _cascade_core.jit import kernel
from _cascade_core.random_streams import below
from cascade_gym.click_models.base import Behaviour, ClickModel, hide_below_last_click


class LikeBits(NamedTuple):
    """Which users like which items, packed into bits.

    `fans` has one row of 64-bit words per item. Bit `user % 64` of word `user // 64` is set if that
    user likes the item. An extra last row of zeros stands for a slot wasted on a repeated item.
    """

    fans: Words
    n_users: int


@kernel
def _count_bits(word: np.uint64) -> int:
    count = 0
    while word:  # The compiler turns this loop into one instruction.
        word &= word - np.uint64(1)  # Clear the lowest set bit.
        count += 1
    return count


@kernel
def expected_reward(likes: LikeBits, shown: Ints) -> float:
    """Return the share of users who like at least one of the items."""
    n_clicking = 0
    for word_index in range(likes.fans.shape[1]):
        likes_any = np.uint64(0)
        for item in shown:
            likes_any |= likes.fans[item, word_index]
        n_clicking += _count_bits(likes_any)
    return n_clicking / likes.n_users


@kernel
def respond(likes: LikeBits, shown: Ints, stream: Words, observation: Ints) -> float:
    """Simulate one user: write the feedback into `observation`, and return the reward."""
    user = below(stream, likes.n_users)  # a random integer from 0 to n_users − 1
    for slot in range(shown.size):
        word = likes.fans[shown[slot], user // 64]
        if (word >> np.uint64(user % 64)) & np.uint64(1):
            observation[slot] = CLICK
            hide_below_last_click(observation)
            return 1.0
    return 0.0


class RatingsModel(ClickModel):
    """A click model built from a sparse users × items matrix of likes.

    An item's weight is the share of users who like it.
    """

    behaviour = Behaviour(expected_reward, respond)

    def __init__(self, likes: Any, n_slots: int) -> None:
        n_users, n_items = likes.shape
        n_words = (n_users + 63) // 64
        checks.table_size("n_items × users / 64", n_items * n_words)
        self._likes = likes.tocsc()
        likes_per_item = np.diff(self._likes.indptr)
        super().__init__(likes_per_item / n_users, n_slots)
        fans = np.zeros((n_items + 1, n_words), dtype=np.uint64)
        for item in range(n_items):
            row = np.zeros(n_words * 64, dtype=bool)
            row[self._fans_of(item)] = True
            fans[item] = np.packbits(row, bitorder="little").view("<u8")  # little-endian uint64
        self.state = LikeBits(fans, int(n_users))

    def _fans_of(self, item: int) -> Any:
        """Return the row indices (users) in the item's column of the sparse matrix."""
        return self._likes.indices[self._likes.indptr[item] : self._likes.indptr[item + 1]]

    def find_best_ranking(self) -> Ints:
        """Build the list greedily, because finding the exact optimum is NP-hard.

        Each slot takes the item liked by the most users who like none of the items above it.
        """
        uncovered = np.ones(self.state.n_users, dtype=np.int32)
        ranking: list[int] = []
        for _ in range(self.n_slots):
            gains = self._likes.T @ uncovered
            gains[ranking] = -1  # Never pick an item twice.
            # Among equal gains, the item that more users like goes first.
            tied = np.flatnonzero(gains == gains.max())
            item = int(tied[self.weights[tied].argmax()])
            ranking.append(item)
            uncovered[self._fans_of(item)] = 0
        return np.array(ranking, dtype=np.int64)
