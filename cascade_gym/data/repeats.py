"""Where a user has rated an item more than once, keep the last rating."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from _cascade_core.arrays import Floats

Codes = NDArray[np.int32]
# Users are taken in groups: one hash table for 25 million pairs is large, and three times slower.
_GROUPS = 32


def keep_last(users: Codes, items: Codes, values: Floats) -> tuple[Codes, Codes, Floats]:
    groups, keep = (users % _GROUPS).astype(np.uint8), np.ones(users.size, dtype=bool)
    n_items = int(items.max()) + 1
    for group in range(_GROUPS):
        rows = np.flatnonzero(groups == group)
        pairs = pd.Series(users[rows].astype(np.int64) * n_items + items[rows])
        keep[rows[pairs.duplicated(keep="last").to_numpy()]] = False
    return (users, items, values) if keep.all() else (users[keep], items[keep], values[keep])
