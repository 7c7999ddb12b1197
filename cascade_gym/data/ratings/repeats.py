"""Where a user has rated an item more than once, keep the last rating."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from _cascade_core.arrays import Floats

Codes = NDArray[np.int32]  # each rating's user or item, as a number from 0


def keep_last(users: Codes, items: Codes, values: Floats) -> tuple[Codes, Codes, Floats]:
    n_items = np.int64(items.max()) + 1
    # Encode each (user, item) as one integer. Sorting finds the few repeats much faster than
    # hashing.
    pairs = users.astype(np.int64) * n_items + items
    pairs.sort()
    repeated = pairs[1:][pairs[1:] == pairs[:-1]]
    del pairs  # Free the memory, as there may be many millions of ratings.
    if not repeated.size:
        return users, items, values
    pair_of_row = pd.Series(users.astype(np.int64) * n_items + items, copy=False)
    repeated_rows = pair_of_row[pair_of_row.isin(repeated)]
    del pair_of_row
    keep = np.ones(users.size, dtype=bool)
    keep[repeated_rows.index[repeated_rows.duplicated(keep="last")]] = False
    return users[keep], items[keep], values[keep]
