"""The agents' `order` option, which arranges the K chosen items within the list.

In the cascade model, a list has the same expected reward in any order, but only its top slot is
always examined. Putting rarely examined items on top therefore speeds up learning at no cost.

"score" puts the highest score on top, and "uncertain" the least examined item. "auto" moves up only
rarely examined items, and switches to "score" if a test finds that the position affects the clicks.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints
from _cascade_core.feedback import UNSEEN
from _cascade_core.jit import kernel

ORDERS = ("score", "uncertain", "auto")
SCORE, UNCERTAIN, AUTO = range(3)
# Increase this when the results of "auto" change, so that its stored runs are redone.
AUTO_REVISION = 2
# "auto" moves an item up if it has less than this fraction of the largest examination count in the
# list. Swapping often examined items teaches little, and is costly where the position matters.
RARELY_EXAMINED = 0.05
# An item enters the position test after this many examinations, so that early luck has averaged
# out. Its statistics then decay on the same time scale, so that a drifting click rate is not
# mistaken for a position effect.
MEMORY = 200
# The position test's threshold, in standard errors.
Z_THRESHOLD = 3.5


class _Fields(NamedTuple):  # separate from `Order`, since a NamedTuple can't define `__new__`
    mode: Ints  # holds SCORE, UNCERTAIN or AUTO
    records: Floats  # for each item: examinations, clicks, and the sum of 1/k over its slots k
    evidence: Floats  # the sum of the position test's terms, and the sum of their squares


class Order(_Fields):
    """An agent's ordering mode, and the statistics of the position test."""

    __slots__ = ()

    def __new__(cls, mode: Ints, records: Floats, *rest: Floats) -> "Order":
        evidence = rest[-1]
        if len(rest) > 1:
            # An old pickle has an extra field, and a second row of evidence for a removed test.
            evidence = evidence[0].copy()
        return super().__new__(cls, mode, records, evidence)


def new_order(order: Any, n_items: int) -> Order | None:
    """Return the state for an `order` argument, or `None` for "score", which needs none."""
    checks.one_of("order", order, ORDERS)
    if order == "score":
        return None
    mode = np.full(1, ORDERS.index(order), dtype=np.int64)
    records, evidence = np.zeros((n_items, 3)), np.zeros(2)
    return Order(mode, records, evidence)


@kernel
def arrange(order: Order, examined: Floats, ranking: Ints) -> None:
    """Move rarely examined items to the top, least examined first. The others keep their order."""
    if order.mode[0] == SCORE:
        return
    count_limit = math.inf
    if order.mode[0] == AUTO:
        count_limit = 0.0
        for item in ranking:
            count_limit = max(count_limit, RARELY_EXAMINED * examined[item])
    # An insertion sort that moves only the items with fewer examinations than the limit.
    for end in range(1, ranking.size):
        item, slot = ranking[end], end
        if examined[item] >= count_limit:
            continue
        while slot > 0 and examined[ranking[slot - 1]] > examined[item]:
            ranking[slot] = ranking[slot - 1]
            slot -= 1
        ranking[slot] = item


@kernel
def update_position_test(order: Order, ranking: Ints, observation: Ints) -> None:
    """Switch permanently from "auto" to "score" if the feedback contradicts the cascade model.

    That happens when a list gets two clicks, or when items get significantly fewer clicks in lower
    slots. The test sums the covariance between an item's clicks and its height, 1/k in slot k.
    """
    if order.mode[0] != AUTO:
        return
    records, evidence = order.records, order.evidence
    n_clicks = 0
    for slot in range(ranking.size):
        item, click = ranking[slot], observation[slot]
        if click == UNSEEN:
            continue
        height = 1 / (slot + 1)
        examined, clicks, total_height = records[item, 0], records[item, 1], records[item, 2]
        decay = 1.0
        if examined >= MEMORY:
            # This term has mean 0 if the position doesn't matter.
            term = (height - total_height / examined) * (click - clicks / examined)
            evidence[0] += term
            evidence[1] += term * term
            decay = 1 - 1 / MEMORY
        records[item, 0] = min(examined + 1, MEMORY)
        records[item, 1] = decay * clicks + click
        records[item, 2] = decay * total_height + height
        n_clicks += click
    standard_error = math.sqrt(1 + evidence[1])  # The 1 keeps a few early terms from deciding.
    if n_clicks > 1 or evidence[0] > Z_THRESHOLD * standard_error:
        order.mode[0] = SCORE
