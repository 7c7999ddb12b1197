"""Each item's examination count N(i) and click rate m(i), which is all that most agents store."""

import math
from typing import Any, NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints
from _cascade_core.feedback import UNSEEN
from _cascade_core.jit import kernel


class ClickCounts(NamedTuple):
    examined: Floats  # N(i)
    clicks: Floats
    mean: Floats  # m(i), 0 while N(i) = 0


def zero_counts(n_items: int) -> ClickCounts:
    return ClickCounts(np.zeros(n_items), np.zeros(n_items), np.zeros(n_items))


@kernel
def add(counts: ClickCounts, item: int, examinations: int, clicks: int) -> None:
    counts.examined[item] += examinations
    counts.clicks[item] += clicks
    examined = counts.examined[item]
    counts.mean[item] = counts.clicks[item] / examined if examined > 0 else 0.0


@kernel
def count_clicks(state: Any, t: int, ranking: Ints, observation: Ints) -> None:
    """Add the examined slots to the counts. `t` is unused, but every `learn` kernel takes it."""
    for slot in range(ranking.size):
        if observation[slot] != UNSEEN:
            add(state.counts, ranking[slot], 1, observation[slot])  # The code is 1 for a click.


@kernel
def upper_bounds(counts: ClickCounts, scale: float, out: Floats) -> None:
    """Write each item's m + √(scale / N) to `out`, or infinity where N = 0."""
    for item in range(out.size):
        examined = counts.examined[item]
        out[item] = counts.mean[item] + math.sqrt(scale / examined) if examined > 0 else math.inf
