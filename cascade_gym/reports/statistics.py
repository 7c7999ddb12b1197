"""Confidence intervals and significance tests, where each run is one sample."""

import math

import numpy as np

from _cascade_core.arrays import Floats


def half_width(samples: Floats) -> Floats:
    """Return the half-width of the mean's 95% t-interval over axis 0, or NaN for one sample."""
    from scipy.special import stdtrit  # the quantile function of Student's t distribution

    count = len(samples)
    if count < 2:
        return np.full(samples.shape[1:], np.nan)
    width: Floats = stdtrit(count - 1, 0.975) * samples.std(axis=0, ddof=1) / math.sqrt(count)
    return width


def mean_interval(samples: Floats) -> tuple[float, float, float]:
    """Return the mean and the ends of its 95% t-interval. A NaN sample makes all three NaN."""
    mean = float(samples.mean()) if samples.size else math.nan
    half = float(half_width(samples))
    return mean, mean - half, mean + half


def jackknife_half_width(leave_one_out: Floats) -> float:
    """Return the half-width of a statistic's 95% t-interval, from its leave-one-out values."""
    # The jackknife's standard error is n - 1 times the standard error of these n values' mean.
    return float(half_width(leave_one_out * (len(leave_one_out) - 1)))


def standard_errors_apart(
    first: tuple[float, float, int], second: tuple[float, float, int]
) -> float:
    """Return Welch's t statistic, given each sample's mean, standard deviation and size."""
    first_mean, first_std, first_size = first
    second_mean, second_std, second_size = second
    standard_error = math.sqrt(first_std**2 / first_size + second_std**2 / second_size)
    difference = first_mean - second_mean
    if standard_error == 0:
        return math.copysign(math.inf, difference) if difference else 0.0
    return difference / standard_error
