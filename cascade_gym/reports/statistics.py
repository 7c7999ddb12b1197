"""Intervals and tests over runs."""

import math

import numpy as np

from _cascade_core.arrays import Floats

RESAMPLES = 4_000
AGREEMENT_ERRORS = 4


def half_width(samples: Floats) -> Floats:
    """Return half the 95% Student interval of the mean over axis 0, or NaN for a single run."""
    from scipy.special import stdtrit

    count = len(samples)
    if count < 2:
        return np.full(samples.shape[1:], np.nan)
    width: Floats = stdtrit(count - 1, 0.975) * samples.std(axis=0, ddof=1) / math.sqrt(count)
    return width


def bootstrap_means(samples: Floats, seed: int = 0) -> Floats:
    """Return means of resampled runs. The same seed picks the same runs, which pairs them."""
    rng = np.random.default_rng(seed)
    count, batch = len(samples), 100
    picks = (rng.integers(count, size=(batch, count)) for _ in range(RESAMPLES // batch))
    return np.concatenate([samples[pick].mean(axis=1) for pick in picks])


def middle_95(resampled: Floats) -> tuple[float, float]:
    low, high = np.percentile(resampled, [2.5, 97.5])
    return float(low), float(high)


def standard_errors_apart(
    first: tuple[float, float, int], second: tuple[float, float, int]
) -> float:
    """Return the two-sample statistic, from each sample's mean, standard deviation and size."""
    error = math.sqrt(first[1] ** 2 / first[2] + second[1] ** 2 / second[2])
    difference = first[0] - second[0]
    if error == 0:
        return math.copysign(math.inf, difference) if difference else 0.0
    return difference / error
