"""A statistical test of whether a custom click model's rewards agree with its `expected_reward`.

A round's error is its reward minus its expected reward. If the model is right, each error has a
mean of 0 given the past, however the agent chooses its lists. Let S be the sum of the errors, Q the
sum of their squares, and B a bound on the size of any one of them. By the empirical Bernstein
inequality for martingales, for any fixed v and c,

    |S| > √(2·v·c) + B·c    while Q ≤ v

happens at some round with a probability of at most 2·exp(−c). Since Q isn't known in advance, we
apply this to v = B², 2·B², 4·B²… at once. One of those lies between Q and 2·Q + B². A run of 10¹²
rounds needs 41 of them, so with c = 20 it has a false alarm with a probability under 2·10⁻⁷.
"""

import math

import numpy as np

from _cascade_core.arrays import Floats
from _cascade_core.jit import inlined

_EXPONENT = 20  # c
# The entries of the array in which an episode's totals are kept. `ERROR_BOUND` is B.
ROUNDS, REWARDS, ERRORS, SQUARED_ERRORS, ERROR_BOUND = range(5)


def new_totals() -> Floats:
    return np.zeros(5)


def add_round(totals: Floats, reward: float, expected: float) -> None:
    error = reward - expected
    totals[ROUNDS] += 1
    totals[REWARDS] += reward
    totals[ERRORS] += error
    totals[SQUARED_ERRORS] += error * error
    totals[ERROR_BOUND] = max(totals[ERROR_BOUND], abs(error))


add_round_kernel = inlined(add_round)  # the same function, for kernels to call


def is_beyond_chance(totals: Floats) -> bool:
    """Return whether the errors add up to far more than chance allows."""
    _, _, errors, squared_errors, bound = totals.tolist()
    variance = 2 * squared_errors + bound * bound  # v
    return bool(abs(errors) > math.sqrt(2 * variance * _EXPONENT) + bound * _EXPONENT)
