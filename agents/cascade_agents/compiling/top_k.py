"""`top_k`: a NumPy version for Python, and an `@overload` that numba uses in compiled code."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numpy.typing import ArrayLike

from _cascade_core.arrays import Ints

# Up to this many scores, a full sort is faster than a partition.
_FEW_SCORES = 128


def top_k(scores: ArrayLike, k: int) -> Ints:
    """Return the indices of the k highest scores, highest first. A tie goes to the lower index.

    Args:
        scores: One score for each item.
        k: How many to return, such as `n_slots`.

    Returns:
        An array of k positions in `scores`.

    Raises:
        ValueError: If a score is NaN, the scores are not one flat list, or k is not a whole number
            from 0 to their length.

    Examples:
        >>> from cascade_agents import top_k
        >>> top_k([0.2, 0.9, 0.2, 0.5], 3).tolist()
        [1, 3, 0]
    """
    negated = np.negative(scores, dtype=np.float64)  # NumPy sorts only in ascending order.
    if negated.ndim != 1:
        raise ValueError(f"top_k needs one score for each item, not the shape {negated.shape}.")
    if not isinstance(k, int | np.integer) or not 0 <= k <= negated.size:
        raise ValueError(f"top_k can't take k={k!r} of {negated.size} scores.")
    if negated.size:
        item = negated.argmax()  # `argmax` returns the first NaN, if there is one.
        if np.isnan(negated[item]):
            raise ValueError(
                f"The score of item {item} is NaN. The usual cause is 0/0 for an item that has not "
                "been examined: divide by np.maximum(count, 1)."
            )
    if negated.size <= _FEW_SCORES:
        return negated.argsort(kind="stable")[:k]
    kth_best = np.partition(negated, k - 1)[k - 1]
    (contenders,) = (negated <= kth_best).nonzero()  # There are more than k if some tie.
    best: Ints = contenders[negated[contenders].argsort(kind="stable")[:k]]
    return best


@overload(top_k, jit_options={"forceinline": True})
def _compiled_top_k(scores, k):  # type: ignore[no-untyped-def]
    is_flat = isinstance(scores, types.List) or getattr(scores, "ndim", 0) == 1
    return _by_insertion if is_flat and isinstance(k, types.Integer) else None


def _by_insertion(scores, k) -> Any:  # type: ignore[no-untyped-def]
    """The compiled `top_k`, which inserts each item into a sorted list of the best so far.

    Its errors need no message: the run restarts in Python, which raises the full error.
    """
    if not 0 <= k <= len(scores):
        raise ValueError
    best = np.empty(k, np.int64)
    filled = 0
    threshold = -np.inf  # the lowest score in `best`
    for item in range(len(scores)):
        score = scores[item]
        if score <= threshold and filled == k:
            continue
        if score != score:  # NaN
            raise ValueError
        if k:
            filled = min(filled + 1, k)
            slot = filled - 1
            while slot and scores[best[slot - 1]] < score:
                best[slot] = best[slot - 1]
                slot -= 1
            best[slot] = item
            threshold = scores[best[filled - 1]]
    return best
