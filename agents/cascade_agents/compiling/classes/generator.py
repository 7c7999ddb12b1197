"""Compiled versions of the `np.random.Generator` methods that numba lacks or has only in part.

A compiled class shares its generator with the Python object, and must get the same numbers from it.
So each function here uses NumPy's algorithm, and consumes the same random bits. `numpy_calls.py`
finds them in `METHODS`. An invalid argument raises a bare `ValueError`: the run then restarts in
Python, where NumPy gives the message.

A function with no body exists only in compiled code. Its `@overload` picks an implementation from
the types of the arguments, or returns `None` if there is none. `@allocating` compiles a function
with numba, and lets it create arrays.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numba.np.random.generator_core import next_uint32

from _cascade_core.jit import allocating, uniquely_named


def _entry(parameter: Any, index: int) -> Any:
    """Return one entry of a flattened array, or a scalar parameter itself."""


@overload(_entry, inline="always")
def _compiled_entry(parameter, index):  # type: ignore[no-untyped-def]
    if not isinstance(parameter, types.Array):
        return lambda parameter, index: parameter
    if parameter.ndim == 1:
        return lambda parameter, index: parameter[index]
    return lambda parameter, index: parameter.flat[index]


def _broadcasting(draw: Any, dtype: type = np.float64) -> Any:
    """Extend a draw with two scalar parameters to array parameters and a `size`, as in NumPy."""

    def draws(rng: Any, first: Any, second: Any, size: Any) -> Any: ...

    def once(rng, first, second, size):  # type: ignore[no-untyped-def]
        return draw(rng, first, second)

    def many(rng, first, second, size):  # type: ignore[no-untyped-def]
        drawn = np.empty(_shape(first, second, size), dtype)
        for index in range(drawn.size):
            drawn.flat[index] = draw(rng, _entry(first, index), _entry(second, index))
        return drawn

    @overload(draws)
    def choose(rng, first, second, size):  # type: ignore[no-untyped-def]
        has_array = isinstance(first, types.Array) or isinstance(second, types.Array)
        is_single = isinstance(size, types.NoneType) and not has_array
        return uniquely_named(once if is_single else many)

    return draws


def _shape(first: Any, second: Any, size: Any) -> Any:
    """Return the shape of the draws for these two parameters and this `size`."""


@overload(_shape)
def _compiled_shape(first, second, size):  # type: ignore[no-untyped-def]
    first_is_array = isinstance(first, types.Array)
    second_is_array = isinstance(second, types.Array)
    if not (first_is_array or second_is_array):
        return lambda first, second, size: size
    if not isinstance(size, types.NoneType):
        return None  # The rarer kinds of broadcasting fall back to NumPy itself.
    if not second_is_array:
        return lambda first, second, size: first.shape
    if not first_is_array:
        return lambda first, second, size: second.shape

    def common_shape(first, second, size):  # type: ignore[no-untyped-def]
        if first.shape != second.shape:
            raise ValueError
        return first.shape

    return common_shape if first.ndim == second.ndim else None


@_broadcasting
@allocating
def _normal(rng: Any, loc: float, scale: float) -> Any:
    if scale < 0:
        raise ValueError
    return loc + scale * rng.standard_normal()


@_broadcasting
@allocating
def _beta(rng: Any, a: float, b: float) -> Any:
    if not (a > 0 and b > 0):
        raise ValueError
    return rng.beta(float(a), float(b))


@_broadcasting
@allocating
def _gamma(rng: Any, shape: float, scale: float) -> Any:
    if not (shape >= 0 and scale >= 0):
        raise ValueError
    return scale * rng.standard_gamma(float(shape))


@_broadcasting
@allocating
def _uniform(rng: Any, low: float, high: float) -> Any:
    if not 0 <= high - low < math.inf:
        raise ValueError
    return low + (high - low) * rng.random()


@_broadcasting
@allocating
def _gumbel(rng: Any, loc: float, scale: float) -> Any:
    if scale < 0:
        raise ValueError
    return loc - scale * math.log(-math.log(1.0 - rng.random()))


@allocating
def _integer(rng: Any, low: int, high: int) -> Any:
    """Draw from `low` to `high - 1` as NumPy does, by Lemire's method for a 32-bit range."""
    if high <= low:
        raise ValueError
    if not 1 < high - low < 2**32:  # A single choice takes no random bits.
        return low if high - low == 1 else rng.integers(low, high)
    count = np.uint64(high - low)
    while True:
        # The product's high half is the draw. Rejecting some low halves removes the bias.
        product = np.uint64(next_uint32(rng.bit_generator)) * count
        if product % np.uint64(2**32) >= np.uint64(2**32) % count:
            return low + np.int64(product >> np.uint64(32))


_integers = _broadcasting(_integer, np.int64)


@allocating
def _successes(rng: Any, n: int, p: float) -> Any:
    if not (n >= 0 and n == int(n) and 0 <= p <= 1):
        raise ValueError
    return rng.binomial(int(n), float(p))


_binomial = _broadcasting(_successes, np.int64)


@allocating
def binomial(rng: Any, n: Any, p: Any, size: Any = None) -> Any:
    return _binomial(rng, n, p, size)


@allocating
def exponential(rng: Any, scale: Any = 1.0, size: Any = None) -> Any:
    return _gamma(rng, 1.0, scale, size)  # NumPy's Gamma with shape 1 is its exponential draw.


@allocating
def normal(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    return _normal(rng, loc, scale, size)


@allocating
def beta(rng: Any, a: Any, b: Any, size: Any = None) -> Any:
    return _beta(rng, a, b, size)


@allocating
def gamma(rng: Any, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
    return _gamma(rng, shape, scale, size)


@allocating
def standard_gamma(rng: Any, shape: Any, size: Any = None) -> Any:
    return _gamma(rng, shape, 1.0, size)


@allocating
def uniform(rng: Any, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
    return _uniform(rng, low, high, size)


@allocating
def gumbel(rng: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    return _gumbel(rng, loc, scale, size)


@allocating
def integers(rng: Any, low: Any, high: Any = None, size: Any = None) -> Any:
    if high is None:
        return _integers(rng, 0, low, size)
    return _integers(rng, low, high, size)


def _population(source: Any) -> Any:
    """Return a new array to draw from: `arange` of an int, or a copy of a list or 1-D array."""


@overload(_population)
def _compiled_population(source):  # type: ignore[no-untyped-def]
    if isinstance(source, types.Integer):
        return lambda source: np.arange(source)
    if isinstance(source, types.List):
        return lambda source: np.array(source)
    return (lambda source: source.copy()) if getattr(source, "ndim", 0) == 1 else None


@allocating
def permutation(rng: Any, x: Any) -> Any:
    """A Fisher–Yates shuffle. Like NumPy, it masks random bits until they give a valid index."""
    items = _population(x)
    for last in range(items.size - 1, 0, -1):
        mask = 1
        while mask < last:
            mask = 2 * mask + 1
        other = last + 1
        while other > last:
            other = int(next_uint32(rng.bit_generator)) & mask
        items[last], items[other] = items[other], items[last]
    return items


@allocating
def _draw_indices(rng: Any, count: int, size: int, replace: bool, p: Any) -> Any:
    """Draw `size` indices below `count`, with the algorithm that NumPy's `choice` would pick."""
    if count < 1 or size < 0 or (size > count and not replace):
        raise ValueError
    indices = np.empty(size, np.int64)
    if p is not None:
        # 1.5e-8 is NumPy's tolerance: the square root of the machine epsilon.
        if len(p) != count or not abs(p.sum() - 1) < 1.5e-8 or p.min() < 0:
            raise ValueError
        remaining = p.copy()  # An index's probability is set to 0 once it has been drawn.
        n_found = 0
        while n_found < size:  # Without replacement, repeats are dropped and drawn again.
            cumulative = np.cumsum(remaining)
            n_found_before = n_found
            if not cumulative[-1]:
                raise ValueError
            for _ in range(size - n_found_before):
                draw = rng.random()
                index = 0
                while cumulative[index] / cumulative[-1] <= draw:
                    index += 1
                if replace or remaining[index]:
                    indices[n_found] = index
                    remaining[index] = 0
                    n_found += 1
        return indices
    if replace:
        for slot in range(size):
            indices[slot] = _integer(rng, 0, count)
        return indices
    # For a large sample, NumPy shuffles the end of the whole range. These are its thresholds.
    if count > 10_000 and size > count // 50:
        indices = np.arange(count)
    else:  # Floyd's algorithm: draw from 0 to `last`, and take `last` in place of a repeat.
        for slot in range(size):
            last = count - size + slot
            indices[slot] = _integer(rng, 0, last + 1)
            for earlier in range(slot):
                if indices[earlier] == indices[slot]:
                    indices[slot] = last
    # Shuffle the last `size` entries.
    for last in range(indices.size - 1, max(indices.size - size, 1) - 1, -1):
        other = _integer(rng, 0, last + 1)
        indices[last], indices[other] = indices[other], indices[last]
    return indices[indices.size - size :]


@allocating
def choice(rng: Any, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
    items = _population(a)
    return _chosen(items, _draw_indices(rng, items.size, _count(size), replace, p), size)


def _count(size: Any) -> Any:
    """Return how many items `choice` draws: `size`, or 1 if that is `None`."""


@overload(_count, inline="always")
def _compiled_count(size):  # type: ignore[no-untyped-def]
    return (lambda size: size) if isinstance(size, types.Integer) else (lambda size: 1)


def _chosen(items: Any, indices: Any, size: Any) -> Any:
    """Return the chosen items as an array, or a single item if `size` is `None`."""


@overload(_chosen)
def _compiled_chosen(items, indices, size):  # type: ignore[no-untyped-def]
    if isinstance(size, types.Integer):
        return lambda items, indices, size: items[indices]
    is_single = isinstance(size, types.NoneType | types.Omitted) or size is None
    return (lambda items, indices, size: items[indices[0]]) if is_single else None


METHODS = {
    method.__name__: method
    for method in (
        normal,
        beta,
        gamma,
        standard_gamma,
        uniform,
        gumbel,
        binomial,
        exponential,
        integers,
        permutation,
        choice,
    )
}
