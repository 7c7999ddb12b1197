"""The TopRank agent's partition of the items into ordered blocks, with block 0 on top.

Each item is one block below the lowest item that beats it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from _cascade_core.arrays import Ints
from _cascade_core.jit import kernel


class Blocks(NamedTuple):
    beats: NDArray[np.bool_]  # beats[i, j] is set once i is shown to be better than j
    unsettled: NDArray[np.bool_]  # set for item i if the items that i beats may have to move down
    of_item: Ints  # each item's block
    members: Ints  # the items, block after block
    starts: Ints  # where each block starts in `members`


def one_block(n_items: int) -> Blocks:
    """Return the initial state, with all items in the top block."""
    starts = np.full(n_items + 1, n_items, dtype=np.int64)
    starts[0] = 0
    return Blocks(
        beats=np.zeros((n_items, n_items), dtype=bool),
        unsettled=np.zeros(n_items, dtype=bool),
        of_item=np.zeros(n_items, dtype=np.int64),
        members=np.arange(n_items, dtype=np.int64),
        starts=starts,
    )


@kernel
def regroup(blocks: Blocks) -> None:
    """Move each beaten item below the items that beat it, and rebuild `members` and `starts`.

    Item i comes to beat j only while both are in the same block, in a round where i is clicked and
    j is not. The relation therefore has no cycles, and the loop terminates.
    """
    of_item, starts = blocks.of_item, blocks.starts
    moving = True
    while moving:
        moving = False
        for i in range(of_item.size):
            if blocks.unsettled[i]:
                blocks.unsettled[i] = False
                for j in range(of_item.size):
                    if blocks.beats[i, j] and of_item[j] <= of_item[i]:
                        of_item[j] = of_item[i] + 1
                        blocks.unsettled[j] = moving = True
    # A counting sort: `starts` first holds each block's end, and filling moves it to the start.
    starts[:] = 0
    for block in of_item:
        starts[block] += 1
    for block in range(1, starts.size):
        starts[block] += starts[block - 1]
    for item in range(of_item.size):
        starts[of_item[item]] -= 1
        blocks.members[starts[of_item[item]]] = item
