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
# The constants were chosen on problems with random weights.
# An item's record fades over this many examinations, so that a change of taste is no alarm.
MEMORY = 200
# An item that was kept for a lucky start does worse afterwards, in any slot. So each piece of
# evidence is discounted by this many standard errors of the item's click rate.
LUCK = 0.45
# A test also waits for some examinations, and starts each item with some clicks at the usual rate.
# Each row has those two numbers, and its squared threshold over K·log L: a longer list from a
# larger catalogue keeps more lucky items. The first is for a mild bias, the second for a steep one.
TESTS = np.array([[60, 2, 0.62], [0, 10, 0.9]])
FIRST_LOOKS = 10


class Order(NamedTuple):
    mode: Ints
    records: Floats  # for each item: examinations, clicks, and ∑ 1/k over their slots k
    usual: Floats  # examinations and clicks in the top slot, of items in their first looks
    evidence: Floats  # for each test, ∑e and ∑e²


def new_order(order: Any, n_items: int) -> Order | None:
    checks.one_of("order", order, ORDERS)
    if order == "score":
        return None
    mode = np.full(1, ORDERS.index(order), dtype=np.int64)
    # The usual rate starts low, where it raises no alarm.
    return Order(mode, np.zeros((n_items, 3)), np.array([20, 0.1]), np.zeros((len(TESTS), 2)))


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
def _alarms(order: Order, test: int, item: int, x: float, click: int, scale: float) -> bool:
    """Add e = (x − x̄)·(click − m), which is on average 0 if the slot doesn't matter."""
    record, evidence = order.records[item], order.evidence[test]
    if record[0] < TESTS[test, 0]:
        return False
    clicks = TESTS[test, 1]
    examined = clicks * order.usual[0] / order.usual[1]  # as if in the top slot, where x = 1
    share = 1 / (record[0] + examined)
    rise, mean = x - (record[2] + examined) * share, (record[1] + clicks) * share
    e = rise * (click - mean)
    evidence[0] += e - LUCK * abs(rise) * math.sqrt(mean * abs(1 - mean) * share)
    evidence[1] += e * e
    return bool(evidence[0] > 0 and evidence[0] ** 2 > TESTS[test, 2] * scale * (1 + evidence[1]))


@kernel
def watch(order: Order, ranking: Ints, observation: Ints) -> None:
    """Change from "auto" to "score" for good, at two clicks or once lower slots get fewer."""
    if order.mode[0] != AUTO:
        return
    records, usual, clicks_now, alarm = order.records, order.usual, 0, False
    scale = max(ranking.size, 4) * math.log(max(len(records), 32))
    for slot in range(ranking.size):
        item, click, x = ranking[slot], observation[slot], 1 / (slot + 1)
        if click == UNSEEN:
            continue
        examined, clicks, height = records[item, 0], records[item, 1], records[item, 2]
        for test in range(len(TESTS)):
            alarm |= _alarms(order, test, item, x, click, scale)
        if slot == 0 and examined < FIRST_LOOKS:
            usual[0] += 1
            usual[1] += click
        kept = 1 - 1 / MEMORY if examined >= MEMORY else 1.0
        records[item, 0], records[item, 1] = kept * examined + 1, kept * clicks + click
        records[item, 2] = kept * height + x
        clicks_now += click
    if alarm or clicks_now > 1:
        order.mode[0] = SCORE
