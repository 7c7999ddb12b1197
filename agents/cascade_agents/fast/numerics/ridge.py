"""Online ridge regression for the linear agents, stored as a Cholesky factor.

The regression keeps M = I + σ⁻²·∑ x xᵀ and b = ∑ x·click. A model is a d × (d + 1) array [R | z],
where R is upper triangular, RᵀR = M and Rᵀz = σ⁻²b. Givens rotations add each observation to it.
R's diagonal only grows, so M stays positive definite at any scale of the features. Factorizing M
directly would fail on large or collinear features.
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
    """Draw θ from N(μ, spread²·M⁻¹), as R⁻¹(z + spread·ξ). A spread of 0 gives μ."""
    d = model.shape[0]
    for i in range(d - 1, -1, -1):
        total = model[i, d] + (spread * normal(stream) if spread > 0 else 0.0)
        for j in range(i + 1, d):
            total -= model[i, j] * theta[j]
        theta[i] = total / model[i, i]


@kernel
def width(model: Floats, x: Floats, work: Floats) -> float:
    """Return √(xᵀM⁻¹x), the length of R⁻ᵀx."""
    d = x.size
    for j in range(d):
        work[j] = x[j]
    squares = 0.0
    for i in range(d):
        solved = work[i] / model[i, i]
        squares += solved * solved
        row, rest = model[i, i + 1 : d], work[i + 1 : d]
        for j in range(row.size):
            rest[j] -= solved * row[j]
    return math.sqrt(squares)


@kernel
def all_widths(model: Floats, features: Floats, solved: Floats, out: Floats) -> None:
    """Write the `width` of the first `out.size` rows of `features` to `out`."""
    d = model.shape[0]
    if d > out.size:
        for item in range(out.size):
            out[item] = width(model, features[item], solved[0])
        return
    # With the items in the inner loop, no division has to wait for the result of the previous one.
    out[:] = 0.0
    for i in range(d):
        inverse = 1 / model[i, i]
        for item in range(out.size):
            rest = features[item, i]
            for j in range(i):
                rest -= solved[item, j] * model[j, i]
            rest *= inverse
            solved[item, i] = rest
            out[item] += rest * rest
    for item in range(out.size):
        out[item] = math.sqrt(out[item])


@kernel
def project(columns: Floats, theta: Floats, out: Floats) -> None:
    """Write each item's x(i)·θ to `out`. `columns` is the d × L transpose of the features."""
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
