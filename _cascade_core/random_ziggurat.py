"""Faster normal, gamma and beta draws, for code that draws for every item in every round.

They are twice as fast as those of `random_streams.py`, which are kept because the built-in agents'
results depend on them. A `stream` is a generator's state, as defined there.

Normal draws use the ziggurat method (Marsaglia and Tsang 2000). It covers the curve e^(−x²/2) with
a stack of rectangular layers of equal area, picks a random point in a random layer, and accepts the
point if it is under the curve.
"""

import math

import numpy as np

from _cascade_core import random_streams
from _cascade_core.arrays import Floats, Words
from _cascade_core.jit import inlined, kernel
from _cascade_core.random_streams import exponential, uniform

_LAYERS = 256
_AREA = 4.92867323399e-3  # of each layer
_TAIL = 3.6541528853610088  # The bottom layer includes the curve's tail, from this x on.


def _layer_widths() -> Floats:
    """Return each layer's half-width, from the bottom up, and a final 0 for the curve's peak."""
    widths = [_AREA / math.exp(-(_TAIL**2) / 2), _TAIL]
    while len(widths) < _LAYERS:
        # The next layer starts at this layer's top, and is as wide as the curve at that height.
        top = _AREA / widths[-1] + math.exp(-(widths[-1] ** 2) / 2)
        widths.append(math.sqrt(-2 * math.log(top)))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-(_WIDTHS**2) / 2)


@inlined
def _random_point(stream: Words) -> tuple[int, float]:
    """Draw a layer, and an x within its width."""
    # The integer part picks the layer, and the fraction gives x.
    scaled = uniform(stream) * _LAYERS
    layer = int(scaled)
    return layer, (2 * (scaled - layer) - 1) * _WIDTHS[layer]


@inlined
def normal(stream: Words) -> float:
    layer, x = _random_point(stream)
    # A point within the width of the layer above is certain to be under the curve.
    return x if abs(x) < _WIDTHS[layer + 1] else _near_the_edge(stream, layer, x)


@kernel
def _near_the_edge(stream: Words, layer: int, x: float) -> float:
    """Finish a normal draw whose point may lie above the curve, as about one in a hundred does."""
    while abs(x) >= _WIDTHS[layer + 1]:
        # In the bottom layer, draw from the tail by rejection.
        while layer == 0:
            beyond = exponential(stream) / _TAIL
            if beyond * beyond < 2 * exponential(stream):
                return math.copysign(_TAIL + beyond, x)
        low, high = _HEIGHTS[layer], _HEIGHTS[layer + 1]
        if low + uniform(stream) * (high - low) < math.exp(-x * x / 2):
            return x
        layer, x = _random_point(stream)
    return x


def _marsaglia_tsang(stream: Words, shape: float) -> float:
    """Draw from Gamma(shape ≥ 1) by Marsaglia and Tsang's method, with their d, c, x, v and u."""
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        x = normal(stream)
        v = (1 + c * x) ** 3
        u = uniform(stream)
        # The first test is a cheap bound that avoids the logarithms. The paper's bound, 0.0331·x⁴,
        # is for d = 2/3. By Bernoulli's inequality, it can be scaled by (2/3)/d for any larger d,
        # which gives 0.0221·x⁴/d. Our u is the paper's 1 − u.
        if v > 0 and (
            u * d > 0.0221 * x**4 or math.log1p(-u) < x * x / 2 + d * (1 - v + math.log(v))
        ):
            return d * v


_gamma_not_inlined = kernel(_marsaglia_tsang)
# Inlining makes it three times as fast in a tight loop.
gamma_of_shape_at_least_1 = inlined(_marsaglia_tsang)


@kernel
def gamma(stream: Words, shape: float) -> float:
    if shape >= 1:
        return _gamma_not_inlined(stream, shape) if shape < math.inf else math.inf
    # Gamma(s) is Gamma(s + 1)·U^(1/s), for a uniform U.
    return _gamma_not_inlined(stream, shape + 1) * math.exp(-exponential(stream) / shape)


@kernel
def beta(stream: Words, a: float, b: float) -> float:
    if a < 1 or b < 1:
        return random_streams.beta(stream, a, b)
    x = gamma(stream, a)
    return x / (x + gamma(stream, b))
