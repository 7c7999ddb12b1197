"""Online ridge regression for the linear agents, stored as a Cholesky factor.

For vectors x of d features and a noise level σ, the regression keeps M = I + σ⁻²·∑ x xᵀ and
b = ∑ x·click. Its estimate is μ = σ⁻²·M⁻¹b.

A model is a d × (d + 1) array [R | z], where R is upper triangular, RᵀR = M and Rᵀz = σ⁻²b. Givens
rotations add each observation to it. R's diagonal only grows, so M stays positive definite at any
scale of the features. Factorizing M directly would fail on large or collinear features.

These functions can't allocate memory, so the caller passes scratch arrays (`work` and `solved`).
"""

import math

import numpy as np

from _cascade_core.arrays import Floats, Words
from _cascade_core.jit import kernel
from _cascade_core.random_streams import normal


def prior_models(n_models: int, n_features: int) -> Floats:
    """Return models with M = I and b = 0."""
    return np.tile(np.eye(n_features, n_features + 1), (n_models, 1, 1))


@kernel
def absorb(model: Floats, x: Floats, click: int, sigma: float, work: Floats) -> None:
    """Add one observation to the model: M += σ⁻²·x xᵀ and b += x·click."""
    d = x.size
    for j in range(d):
        work[j] = x[j] / sigma
    work[d] = click / sigma
    # Rotate `work` with each row of the model in turn, by the angle that makes work[i] zero.
    for i in range(d):
        if work[i] == 0:
            continue
        length = math.sqrt(model[i, i] ** 2 + work[i] ** 2)
        cos, sin = model[i, i] / length, work[i] / length
        row, rest = model[i, i:], work[i:]
        for j in range(row.size):
            row[j], rest[j] = cos * row[j] + sin * rest[j], cos * rest[j] - sin * row[j]


@kernel
def draw_theta(model: Floats, spread: float, stream: Words, theta: Floats) -> None:
    """Draw `theta` from N(μ, spread²·M⁻¹), by solving R·theta = z + spread·noise."""
    d = model.shape[0]
    for i in range(d - 1, -1, -1):
        total = model[i, d] + (spread * normal(stream) if spread > 0 else 0.0)
        for j in range(i + 1, d):
            total -= model[i, j] * theta[j]
        theta[i] = total / model[i, i]


@kernel
def width(model: Floats, x: Floats, work: Floats) -> float:
    """Return the confidence width √(xᵀM⁻¹x): the length of R⁻ᵀx, found by forward substitution."""
    d = x.size
    for j in range(d):
        work[j] = x[j]
    squares = 0.0
    for i in range(d):
        entry = work[i] / model[i, i]  # entry i of R⁻ᵀx
        squares += entry * entry
        row, rest = model[i, i + 1 : d], work[i + 1 : d]
        for j in range(row.size):
            rest[j] -= entry * row[j]
    return math.sqrt(squares)


@kernel
def all_widths(model: Floats, features: Floats, solved: Floats, out: Floats) -> None:
    """Write the `width` of the first `out.size` rows of `features` to `out`."""
    d = model.shape[0]
    if d > out.size:  # With few items, it is faster to have the features in the inner loop.
        for item in range(out.size):
            out[item] = width(model, features[item], solved[0])
        return
    # Find R⁻ᵀx for all items together, in `solved`. The processor can then overlap their steps.
    out[:] = 0.0
    for i in range(d):
        inverse = 1 / model[i, i]
        for item in range(out.size):
            entry = features[item, i]
            for j in range(i):
                entry -= solved[item, j] * model[j, i]
            entry *= inverse
            solved[item, i] = entry
            out[item] += entry * entry
    for item in range(out.size):
        out[item] = math.sqrt(out[item])


@kernel
def project(columns: Floats, theta: Floats, out: Floats) -> None:
    """Write each item's x·theta to `out`. `columns` has a column of features for each item."""
    # Handling three features per pass reduces the passes over `out`. If the last pass has fewer
    # than three, the missing ones get the coefficient 0.
    d = columns.shape[0]
    for j in range(0, d, 3):
        first, second, third = columns[j], columns[min(j + 1, d - 1)], columns[min(j + 2, d - 1)]
        u = theta[j]
        v = theta[j + 1] if j + 1 < d else 0.0
        w = theta[j + 2] if j + 2 < d else 0.0
        if j == 0:
            for i in range(out.size):
                out[i] = u * first[i] + v * second[i] + w * third[i]
        else:
            for i in range(out.size):
                out[i] += u * first[i] + v * second[i] + w * third[i]
