"""The order of a list, for any agent that ranks by a score on its counts.

Under the cascade model a list earns the same in any order, but only its top is sure to be seen. So
the least examined items belong on top, for as long as the clicks don't show that the slot matters.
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
# An item's rate must be this well known before it can say anything about a slot.
MIN_EXAMINED = 200
THRESHOLD = 3.5


class Order(NamedTuple):
    mode: Ints
    # For each item over the whole run: examinations, clicks, and ∑ 1/k over their slots k.
    history: Floats
    evidence: Floats  # ∑e and ∑e²


def new_order(order: Any, n_items: int) -> Order | None:
    checks.one_of("order", order, ORDERS)
    if order == "score":
        return None
    return Order(
        np.full(1, ORDERS.index(order), dtype=np.int64), np.zeros((n_items, 3)), np.zeros(2)
    )


@kernel
def arrange(order: Order, examined: Floats, ranking: Ints) -> None:
    """Put the least examined on top. Equals stay in the order of their scores."""
    if order.mode[0] == SCORE:
        return
    for end in range(1, ranking.size):
        item, slot = ranking[end], end
        while slot > 0 and examined[ranking[slot - 1]] > examined[item]:
            ranking[slot] = ranking[slot - 1]
            slot -= 1
        ranking[slot] = item


@kernel
def watch(order: Order, ranking: Ints, observation: Ints) -> None:
    """Change from "auto" to "score" for good, at two clicks or once lower slots get fewer."""
    if order.mode[0] != AUTO:
        return
    clicks, history, evidence = 0, order.history, order.evidence
    for slot in range(ranking.size):
        if observation[slot] == UNSEEN:
            continue
        item, click, x = ranking[slot], observation[slot], 1 / (slot + 1)
        examined = history[item, 0]
        if examined >= MIN_EXAMINED:
            e = (x - history[item, 2] / examined) * (click - history[item, 1] / examined)
            evidence[0] += e
            evidence[1] += e * e
        history[item, 0] += 1
        history[item, 1] += click
        history[item, 2] += x
        clicks += click
    if clicks > 1 or evidence[0] > THRESHOLD * math.sqrt(1 + evidence[1]):
        order.mode[0] = SCORE
