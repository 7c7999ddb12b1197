"""Where a user has rated an item more than once, keep the last rating."""

import numpy as np
from numpy.typing import NDArray

from _cascade_core.arrays import Floats, Ints
from _cascade_core.jit import compile_for, kernel

Codes = NDArray[np.int32]


@kernel
def _group_by_user(users: Codes, ends: Ints, rows: Codes) -> None:
    """A stable counting sort of the row numbers. `ends` comes in as zeros."""
    for user in users:
        ends[user + 1] += 1
    for user in range(1, ends.size):
        ends[user] += ends[user - 1]
    for row in range(users.size):
        rows[ends[users[row]]] = row
        ends[users[row]] += 1


@kernel
def _mark_last(
    ends: Ints, rows: Codes, items: Codes, rater: Codes, keep: NDArray[np.bool_]
) -> None:
    """Go through each user's rows backwards. `rater` holds the last user to have had each item."""
    for user in range(ends.size - 1):
        for at in range(ends[user] - 1, (ends[user - 1] if user else 0) - 1, -1):
            item = items[rows[at]]
            keep[rows[at]], rater[item] = rater[item] != user, user


def keep_last(users: Codes, items: Codes, values: Floats) -> tuple[Codes, Codes, Floats]:
    """Take time in proportion to the rows: sorting or hashing them would double a large load."""
    ends, rows = np.zeros(int(users.max()) + 2, dtype=np.int64), np.empty(users.size, np.int32)
    compile_for(_group_by_user, users, ends, rows)(users, ends, rows)
    rater, keep = np.full(int(items.max()) + 1, -1, dtype=np.int32), np.empty(users.size, bool)
    compile_for(_mark_last, ends, rows, items, rater, keep)(ends, rows, items, rater, keep)
    return (users, items, values) if keep.all() else (users[keep], items[keep], values[keep])
