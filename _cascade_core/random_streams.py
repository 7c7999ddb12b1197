"""Random numbers for kernels, the compiled functions of `jit.py`.

A *stream* is the state of NumPy's SFC64 generator, as an array of four 64-bit words. Passing a
`np.random.Generator` to compiled code would cost 15 µs a call; an array costs next to nothing.
"""

import math

import numpy as np

from _cascade_core.arrays import Ints, Words
from _cascade_core.jit import kernel


def stream_seeds(rng: np.random.Generator, count: int) -> Ints:
    """Draw the seeds of this many streams. Each seed is a row of two numbers."""
    return rng.integers(2**63, size=(count, 2))


def new_stream(rng: np.random.Generator) -> Words:
    """Start a stream from a seed that `rng` draws."""
    generator = np.random.SFC64(stream_seeds(rng, 1)[0])
    words: Words = generator.state["state"]["state"]
    return words


@kernel
def uniform(stream: Words) -> float:
    """Draw from [0, 1), with the top 53 bits of one step of SFC64."""
    a, b, c, counter = stream[0], stream[1], stream[2], stream[3]
    word = a + b + counter
    stream[0] = b ^ (b >> np.uint64(11))
    stream[1] = c + (c << np.uint64(3))
    stream[2] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
    stream[3] = counter + np.uint64(1)
    return float(np.int64(word >> np.uint64(11))) * 2.0**-53


@kernel
def below(stream: Words, count: int) -> int:
    """Draw from 0, 1, …, count − 1."""
    return int(uniform(stream) * count)


@kernel
def exponential(stream: Words) -> float:
    return -math.log(1.0 - uniform(stream))


@kernel
def failures_before_success(stream: Words, chance: float) -> float:
    """Draw a geometric count. It is a float, since a tiny `chance` makes it huge or infinite."""
    if chance <= 0.0:
        return math.inf
    if chance >= 1.0:
        return 0.0
    return float(np.floor(exponential(stream) / -math.log1p(-chance)))


@kernel
def normal(stream: Words) -> float:
    """Draw from N(0, 1) by Kinderman and Monahan's ratio of uniforms."""
    while True:
        u = 1.0 - uniform(stream)
        x = math.sqrt(8 / math.e) * (uniform(stream) - 0.5) / u
        # Accept if x² ≤ −4·log(u). Two cheap bounds on the logarithm decide most draws.
        if x * x <= 5 - 4 * math.exp(0.25) * u:
            return x
        if x * x < 4 * math.exp(-1.35) / u + 1.4 and x * x <= -4 * math.log(u):
            return x


@kernel
def _gamma(stream: Words, shape: float) -> float:
    """Draw from Gamma(shape ≥ 1) by Marsaglia and Tsang's method, with their d, c, x, v and u."""
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        x = normal(stream)
        v = (1 + c * x) ** 3
        if v > 0:
            u = 1.0 - uniform(stream)
            # The first test is the paper's "squeeze", a cheap bound that avoids the logarithms.
            if u < 1 - 0.0331 * x**4 or math.log(u) < x * x / 2 + d * (1 - v + math.log(v)):
                return d * v


@kernel
def beta(stream: Words, a: float, b: float) -> float:
    if a >= 1 and b >= 1:
        x = _gamma(stream, a)
        return x / (x + _gamma(stream, b))
    # Gamma(s) is Gamma(s + 1)·U^(1/s) for a uniform U. For small s that underflows, so work with
    # logarithms: −log(U) is an exponential draw.
    log_x = math.log(_gamma(stream, a + 1)) - exponential(stream) / a
    log_y = math.log(_gamma(stream, b + 1)) - exponential(stream) / b
    # This is x / (x + y). The cap of 700 keeps `exp` from overflowing.
    return 1 / (1 + math.exp(min(log_y - log_x, 700.0)))
