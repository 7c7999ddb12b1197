"""Upper confidence bounds with no closed form: the Kullback–Leibler (KL) bound and Beta quantiles.

DLMF is the NIST Digital Library of Mathematical Functions.
"""

import math

from _cascade_core.jit import kernel


@kernel
def kl_upper_bound(mean: float, budget: float) -> float:
    """Return the largest q with KL(mean, q) ≤ budget, by Newton's method.

    `kl_bound` in `plain/cascade_kl_ucb.py` explains the method and the upper bounds on the root.
    """
    if mean >= 1 or budget <= 0:
        return mean
    if mean <= 0:
        return -math.expm1(-budget)
    variance = mean * (1 - mean)
    if budget < variance / 4:
        # For a small budget, start from the root's series expansion around the mean.
        q = mean + math.sqrt(2 * variance * budget) + 2 / 3 * (1 - 2 * mean) * budget
    else:
        # Start from the smaller of two upper bounds. KL is convex in q, so no step overshoots.
        q = min(
            mean + budget + math.sqrt(budget * (budget + 2 * mean)),
            1 - (1 - mean) * math.exp((mean * math.log(mean) - budget) / (1 - mean)),
        )
    for _ in range(50):
        if q >= 1:
            return 1.0
        kl = mean * math.log(mean / q) + (1 - mean) * math.log((1 - mean) / (1 - q))
        step = (kl - budget) * q * (1 - q) / (q - mean)
        q -= step
        # The error left is about the square of the last step.
        if abs(step) <= 1e-6 * min(q - mean, 1 - q):
            break
    return q


@kernel
def _continued_fraction(a: float, b: float, x: float) -> float:
    """Return P(Beta(a, b) ≤ x)·B(a, b) / (xᵃ(1 − x)ᵇ), by formula 8.17.22 of the DLMF."""
    # The fraction's last two approximations are older_top / older_bottom and value / 1. Each pass
    # adds an odd and an even term, and rescales so that the newest denominator is 1 again.
    older_top, older_bottom, value = 0.0, 1.0, 1.0
    for m in range(1_000_000):
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        top, bottom = value + odd * older_top, 1 + odd * older_bottom
        scale = 1 / (bottom + even)
        older_top, older_bottom = top * scale, bottom * scale
        previous, value = value, (top + even * value) * scale
        if abs(value - previous) <= 1e-10 * abs(value):
            break
    return value / a


@kernel
def _first_guess(a: float, b: float, tail: float) -> float:
    """Return the quantile's logit by formulas 26.2.23 and 26.5.22 of Abramowitz and Stegun."""
    s = math.sqrt(-2 * math.log(tail))
    z = s - (2.515517 + s * (0.802853 + s * 0.010328)) / (
        1 + s * (1.432788 + s * (0.189269 + s * 0.001308))
    )
    # z is the normal distribution's quantile. The rest corrects it for the Beta's shape.
    p, q = 1 / (2 * a - 1), 1 / (2 * b - 1)
    h = 2 / (p + q)
    lam = (z * z - 3) / 6
    return math.log(a / b) + 2 * (
        z * math.sqrt(h + lam) / h + (q - p) * (lam + 5 / 6 - 2 / (3 * h))
    )


@kernel
def upper_quantile(a: float, b: float, tail: float) -> float:
    """Return the x with P(Beta(a, b) > x) = tail, for a tail of at most 1/2.

    SciPy's version can't be called from cached numba code. This one uses Halley's method. It solves
    for the logit log(x/(1 − x)), because the log of the tail probability is concave in the logit.
    """
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    logit = _first_guess(max(a, 1.0), max(b, 1.0), tail)  # The formula fails for small a or b.
    for _ in range(200):
        log_x = min(logit, 0.0) - math.log1p(math.exp(-abs(logit)))  # a form that can't overflow
        x, one_minus_x = math.exp(log_x), math.exp(log_x - logit)
        log_density = a * log_x + b * (log_x - logit) - log_beta  # the density of the logit
        # `ratio` is P(Beta(a, b) > x) over that density. Use the fraction that converges faster.
        if x > (a + 1) / (a + b + 2):
            ratio = _continued_fraction(b, a, one_minus_x)
        else:
            ratio = math.exp(-log_density) - _continued_fraction(a, b, x)
        error = log_density + math.log(ratio / tail)  # log P(Beta(a, b) > x) − log(tail)
        curvature = 1 + ratio * (a * one_minus_x - b * x)
        newton_step = error * ratio
        logit += newton_step / max(1 + error * curvature / 2, 0.5)  # at most twice Newton's step
        # Halley's method converges cubically, so the remaining error is about the cube of this one.
        if abs(error) * max(ratio, 1.0) < 3e-3:
            break
    return 1 / (1 + math.exp(-logit))
