"""Random draws that give the same numbers in Python and in compiled code.

`ScalarGenerator` is the `rng` argument of a `@score_agent` function. `dirichlet` draws from many
Dirichlet distributions at once. Both use a *stream*, a generator's state in a plain array (see
`_cascade_core/random_streams.py`).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.extending import overload_method, register_jitable

from _cascade_core import random_streams, random_ziggurat
from _cascade_core.arrays import Floats, Words
from _cascade_core.jit import kernel
from _cascade_core.random_streams import uniform
from _cascade_core.random_ziggurat import gamma_of_shape_at_least_1


class ScalarGenerator(NamedTuple):
    """Some of `np.random.Generator`'s methods, for single numbers."""

    stream: Words

    def random(self) -> float:
        return random_streams.uniform(self.stream)

    def standard_normal(self) -> float:
        return random_streams.normal(self.stream)

    def normal(self, loc: float = 0.0, scale: float = 1.0) -> float:
        if scale < 0:
            raise ValueError("rng.normal needs scale >= 0")
        return loc + random_streams.normal(self.stream) * scale

    def beta(self, a: float, b: float) -> float:
        if not (a > 0 and b > 0):
            raise ValueError("rng.beta needs a > 0 and b > 0")
        return random_ziggurat.beta(self.stream, float(a), float(b))

    def gamma(self, shape: float, scale: float = 1.0) -> float:
        if not (shape >= 0 and scale >= 0):
            raise ValueError("rng.gamma needs shape >= 0 and scale >= 0")
        return random_ziggurat.gamma(self.stream, float(shape)) * scale if shape > 0 else 0.0


def _register_with_numba(method: Callable[..., float]) -> None:
    """Make a method of `ScalarGenerator` callable from compiled code."""

    @functools.wraps(method)
    def implementation_for(tuple_type: Any, *args: Any, **kwargs: Any) -> Any:
        # numba asks this for every named tuple, and `None` means that it has no such method.
        return method if tuple_type.instance_class is ScalarGenerator else None

    overload_method(types.NamedUniTuple, method.__name__, strict=False)(implementation_for)


for _name in ("random", "standard_normal", "normal", "beta", "gamma"):
    _register_with_numba(getattr(ScalarGenerator, _name))


@register_jitable  # type: ignore[untyped-decorator]
def dirichlet(rng: np.random.Generator, counts: Floats) -> Floats:
    """Draw from the Dirichlet distribution of each row of `counts`, along its last axis.

    NumPy's `dirichlet` takes only one row per call. A row of two counts gives a Beta draw x,
    followed by 1 − x.

    Args:
        rng: The NumPy generator to draw with.
        counts: An array of any shape, with each distribution's parameters along the last axis.

    Returns:
        An array of the same shape, in which each row sums to 1.

    Raises:
        ValueError: Unless every count is finite and at least 0, and each row sums to at least 0.1.
    """
    stream = np.empty(4, np.uint64)  # a faster generator, which `rng` seeds
    for word in range(4):
        stream[word] = np.uint64(rng.random() * 2.0**64)
    drawn = np.ascontiguousarray(counts).astype(np.float64)
    if not _draw_rows(stream, drawn.reshape(-1, counts.shape[-1])):
        raise ValueError(
            "dirichlet needs finite counts of at least 0, with row sums of 0.1 or more."
        )
    return drawn


@kernel
def _draw_rows(stream: Words, rows: Floats) -> bool:
    """Replace each row of counts with normalized Gamma draws. Return False for invalid counts."""
    for row in range(rows.shape[0]):
        count_sum = draw_sum = 0.0
        for column in range(rows.shape[1]):
            count = rows[row, column]
            if not 0 <= count < math.inf:
                return False
            # Add 1 to a count below 1, without a branch, and correct for that afterwards.
            drawn = gamma_of_shape_at_least_1(stream, count + (count < 1))
            if count < 1:  # Gamma(a) is Gamma(a + 1)·u^(1/a). An integer power is faster.
                u = uniform(stream)
                power = 1 / count
                drawn *= u ** int(power) if power < 100 and power == int(power) else u**power
            rows[row, column] = drawn
            count_sum += count
            draw_sum += drawn
        if count_sum < 0.1:  # Below that, all of a row's draws might underflow.
            return False
        for column in range(rows.shape[1]):
            rows[row, column] /= draw_sum
    return True


if numba.config.DISABLE_JIT:  # A stream relies on integer overflow, which NumPy warns about.
    _draw_rows = np.errstate(all="ignore")(_draw_rows)
