"""Intervals and tests over runs."""

import math

import numpy as np

from _cascade_core.arrays import Floats

AGREEMENT_ERRORS = 4


def half_width(samples: Floats) -> Floats:
    """Return half the 95% Student interval of the mean over axis 0, or NaN for a single run."""
    from scipy.special import stdtrit

    count = len(samples)
    if count < 2:
        return np.full(samples.shape[1:], np.nan)
    width: Floats = stdtrit(count - 1, 0.975) * samples.std(axis=0, ddof=1) / math.sqrt(count)
    return width


def jackknife_half_width(without_each: Floats) -> float:
    """Return half a statistic's 95% Student interval, from its values without each run in turn."""
    return float(half_width(without_each * (len(without_each) - 1)))


def standard_errors_apart(
    first: tuple[float, float, int], second: tuple[float, float, int]
) -> float:
    """Return the two-sample statistic, from each sample's mean, standard deviation and size."""
    error = math.sqrt(first[1] ** 2 / first[2] + second[1] ** 2 / second[2])
    difference = first[0] - second[0]
    if error == 0:
        return math.copysign(math.inf, difference) if difference else 0.0
    return difference / error
