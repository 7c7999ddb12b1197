"""Find the K highest of L items' Beta(a, b) draws exactly, while skipping most of the draws.

A threshold is kept just below the typical K-th best draw, and only draws above it can enter the
list. Items that are likely to exceed it are drawn normally ("in full") in every round.

The other items use rejection sampling. An exponential curve, the envelope, covers the item's
density above the threshold. In each round, the item is "due" with probability equal to the
envelope's area. A point is then drawn under the envelope, and accepted if it also lies under the
density. The number of rounds until an item is next due is geometric, so it is drawn once, and the
item costs nothing until then.

If fewer than K draws exceed the threshold, the skipped items are drawn too, conditioned to fall
below it.
"""

import math
from typing import NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import kernel
from _cascade_core.random_streams import beta, exponential, failures_before_success, uniform
from cascade_agents.fast.numerics.top_k import BLOCK, count_above, insert

# Indices into `BetaTails.dial`.
CLOCK = 0  # the number of lists drawn so far
THRESHOLD = 1
LOWEST = 2  # the lowest K-th best draw since the threshold was set
NEXT_REVIEW = 3  # the clock value at which to set the threshold again

IN_FULL = 1.0  # the `chance` of an item that is drawn in every round


class BetaTails(NamedTuple):
    a: Floats
    b: Floats
    chance: Floats  # each item's probability of being due: its envelope's area, or IN_FULL
    due: Floats  # the clock value at which each item is next due, or 0 if it needs a new envelope
    drawn_at: Floats  # the clock value at each item's last draw
    of_slot: Floats  # the draws of the items in the list
    dial: Floats  # four scalars, kept in an array so that kernels can change them


def beta_tails(n_items: int, n_slots: int, a: float | Floats, b: float | Floats) -> BetaTails:
    dial = np.zeros(4)
    dial[LOWEST] = 1.0
    dial[NEXT_REVIEW] = 4
    return BetaTails(
        a=np.full(n_items, a),
        b=np.full(n_items, b),
        chance=np.full(n_items, IN_FULL),
        due=np.zeros(n_items),
        drawn_at=np.zeros(n_items),
        of_slot=np.zeros(n_slots),
        dial=dial,
    )


@kernel
def _decay_rate(a: float, b: float, threshold: float) -> float:
    """Return the envelope's decay rate. Above the threshold, the density falls at least as fast."""
    rate = (b - 1) / (1 - threshold) - max(a - 1, 0.0) / threshold
    return rate if abs(rate) > 1e-6 else -1e-6  # Callers divide by the rate.


@kernel
def _envelope_area(a: float, b: float, threshold: float) -> float:
    """Return the envelope's area, or IN_FULL if an envelope is impossible or would save little."""
    mean_reaches_threshold = a >= threshold * (a + b)
    if b < 1 or mean_reaches_threshold or threshold >= 1:  # If b < 1, the density is unbounded.
        return IN_FULL
    # The envelope starts at the density's value at the threshold, and decays from there up to 1.
    log_density = (a - 1) * math.log(threshold) + (b - 1) * math.log(1 - threshold)
    log_density += math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    rate = _decay_rate(a, b, threshold)
    area = math.exp(log_density) * -math.expm1(-rate * (1 - threshold)) / rate
    return area if area < 0.4 else IN_FULL  # An item that is due so often may as well be drawn.


@kernel
def _draw_under_envelope(stream: Words, a: float, b: float, threshold: float) -> float:
    """Return a draw above the threshold, or 0 if rejection sampling rejects it."""
    rate = _decay_rate(a, b, threshold)
    # Invert the distribution function of an exponential that is cut off at 1 − threshold.
    excess = -math.log1p(uniform(stream) * math.expm1(-rate * (1 - threshold))) / rate
    x = threshold + excess
    log_ratio = (a - 1) * math.log(x / threshold) + (b - 1) * math.log((1 - x) / (1 - threshold))
    log_acceptance = log_ratio + rate * excess  # log(density / envelope) at x
    log_uniform = -exponential(stream)
    return x if log_uniform < log_acceptance else 0.0


@kernel
def observe(tails: BetaTails, item: int, click: int) -> None:
    """Update an examined item's posterior."""
    tails.a[item] += click
    tails.b[item] += 1 - click
    # The old envelope is now invalid. Draw the item in full until it falls below the threshold.
    tails.chance[item], tails.due[item] = IN_FULL, 0.0


@kernel
def _move_threshold(tails: BetaTails, stream: Words, threshold: float) -> None:
    """Set a new threshold, and recompute every item's envelope."""
    dial = tails.dial
    dial[THRESHOLD], dial[LOWEST] = threshold, 1.0
    # This function costs O(L), so the interval between reviews doubles until it is about 4L.
    dial[NEXT_REVIEW] = dial[CLOCK] + min(dial[CLOCK], 4 * tails.a.size + 64)
    for item in range(tails.a.size):
        chance = _envelope_area(tails.a[item], tails.b[item], threshold)
        tails.chance[item] = chance
        tails.due[item] = dial[CLOCK] + 1 + failures_before_success(stream, chance)


@kernel
def top_k_of_draws(tails: BetaTails, stream: Words, ranking: Ints) -> None:
    """Draw from each item's Beta(a, b), and write the K highest into `ranking`."""
    dial, of_slot = tails.dial, tails.of_slot
    n_slots = ranking.size
    dial[CLOCK] += 1
    clock, threshold = dial[CLOCK], dial[THRESHOLD]
    filled = 0
    # Draw the items that are due, skipping whole blocks in which none is.
    for start in range(0, tails.a.size, BLOCK):
        due = tails.due[start : start + BLOCK]
        if count_above(due, clock) == due.size:
            continue
        for i in range(due.size):
            if due[i] > clock:
                continue
            item = start + i
            a, b = tails.a[item], tails.b[item]
            if tails.chance[item] == IN_FULL:
                draw = beta(stream, a, b)
                tails.drawn_at[item] = clock
                needs_envelope = due[i] == 0
                if needs_envelope and draw <= threshold:
                    tails.chance[item] = _envelope_area(a, b, threshold)
                    due[i] = clock + 1 + failures_before_success(stream, tails.chance[item])
            else:
                draw = _draw_under_envelope(stream, a, b, threshold)
                due[i] = clock + 1 + failures_before_success(stream, tails.chance[item])
                if draw == 0:  # rejected
                    continue
                tails.drawn_at[item] = clock
            if filled < n_slots or draw > of_slot[n_slots - 1]:
                filled = insert(of_slot, ranking, filled, item, draw)

    # Usually K draws have reached the threshold, and the list is complete.
    if filled == n_slots and of_slot[n_slots - 1] >= threshold:
        dial[LOWEST] = min(dial[LOWEST], of_slot[n_slots - 1])
        if clock >= dial[NEXT_REVIEW]:
            _move_threshold(tails, stream, dial[LOWEST])
        return

    # Otherwise draw the skipped items, conditioned to fall below the threshold.
    for item in range(tails.a.size):
        if tails.drawn_at[item] != clock:
            draw = math.inf
            while draw > threshold:
                draw = beta(stream, tails.a[item], tails.b[item])
            if filled < n_slots or draw > of_slot[n_slots - 1]:
                filled = insert(of_slot, ranking, filled, item, draw)
    # Put the threshold as far below the K-th best draw as it was above, but at least at half of it.
    kth_best = of_slot[n_slots - 1]
    _move_threshold(tails, stream, max(2 * kth_best - threshold, kth_best / 2))
