"""Fill the K slots of a list (`ranking`) with the highest-scoring items, or with random ones.

The highest score comes first, and ties go to the lower item number.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import inlined, kernel
from _cascade_core.random_streams import below

# Items are scanned in blocks of this size, so that a block with no high score is skipped at once.
BLOCK = 64


class Scores(NamedTuple):
    of_item: Floats  # each item's score
    of_slot: Floats  # the scores of the items in the list, highest first


def zero_scores(n_items: int, n_slots: int) -> Scores:
    return Scores(np.zeros(n_items), np.zeros(n_slots))


@kernel
def count_above(block: Floats, cutoff: float) -> int:
    # Counting has no early exit, so it compiles to vector instructions.
    count = 0
    for i in range(block.size):
        count += block[i] > cutoff
    return count


@kernel
def insert(of_slot: Floats, ranking: Ints, filled: int, item: int, score: float) -> int:
    """Insert an item among the first `filled` slots, which are sorted. Return their new number.

    If the list is full, its last item is dropped.
    """
    slot = min(filled, ranking.size - 1)
    while slot > 0 and of_slot[slot - 1] < score:
        of_slot[slot], ranking[slot] = of_slot[slot - 1], ranking[slot - 1]
        slot -= 1
    of_slot[slot], ranking[slot] = score, item
    return min(filled + 1, ranking.size)


@inlined
def top_k_under(
    ceilings: Scores, score_of: Callable[..., float], formula: Any, data: Any, ranking: Ints
) -> None:
    """Find the top K by a costly score, given an upper bound (a ceiling) on each item's score.

    The score is `score_of(formula, data, item, cutoff)`, where `formula` and `data` are whatever
    that function needs. It is computed only for items whose ceiling is above the cutoff, which is
    the score needed to enter the list.

    On entry, `ranking` must hold K distinct items, usually the last round's list. Their lowest
    score can't exceed the K-th best, so it serves as the first cutoff.
    """
    cutoff = math.inf
    for slot in range(ranking.size):
        cutoff = min(cutoff, score_of(formula, data, ranking[slot], -math.inf))
    cutoff = np.nextafter(cutoff, -math.inf)  # so that a score equal to that lowest one passes
    filled = 0
    for start in range(0, ceilings.of_item.size, BLOCK):
        block = ceilings.of_item[start : start + BLOCK]
        if count_above(block, cutoff) == 0:
            continue
        for i in range(block.size):
            if block[i] > cutoff:
                score = score_of(formula, data, start + i, cutoff)
                if score > cutoff:
                    filled = insert(ceilings.of_slot, ranking, filled, start + i, score)
                    if filled == ranking.size:
                        cutoff = ceilings.of_slot[filled - 1]


@kernel
def _look_up(formula: None, of_item: Floats, item: int, cutoff: float) -> float:
    """The `score_of` function for scores that are already known, and so are their own ceilings."""
    score: float = of_item[item]
    return score


@kernel
def top_k(scores: Scores, ranking: Ints) -> None:
    """Overwrite `ranking`, which must hold distinct items, with the highest-scoring ones."""
    top_k_under(scores, _look_up, None, scores.of_item, ranking)


@kernel
def draw_distinct(pool: Ints, stream: Words, out: Ints) -> None:
    """Fill `out` with distinct entries of `pool` in random order. The pool is reordered."""
    for slot in range(out.size):
        pick = slot + below(stream, pool.size - slot)
        pool[slot], pool[pick] = pool[pick], pool[slot]
        out[slot] = pool[slot]


@kernel
def shuffle_ties(scores: Scores, tied: Ints, stream: Words, ranking: Ints) -> None:
    """After `top_k`, refill each run of equal scores at random from all items with that score.

    `tied` is scratch space, with an entry for each item.
    """
    start = 0
    while start < ranking.size:
        score = scores.of_slot[start]
        count = 0  # Counting first is fast, and usually shows that there is no tie.
        for item in range(scores.of_item.size):
            count += scores.of_item[item] == score
        if count > 1:
            n_tied = 0
            for item in range(scores.of_item.size):
                if scores.of_item[item] == score:
                    tied[n_tied] = item
                    n_tied += 1
            draw_distinct(tied[:count], stream, ranking[start : start + count])
        start += count
