"""The methods of NumPy's `Generator` that numba lacks, or has only for single numbers.

Each draws just what NumPy does. For a bad argument it raises, and Python then gives the reason.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numba.np.random.generator_core import next_uint32

from _cascade_core.jit import allocating, uniquely_named


def _entry(parameter: Any, at: int) -> Any: ...


@overload(_entry, inline="always")
def _compiled_entry(parameter, at):  # type: ignore[no-untyped-def]
    if not isinstance(parameter, types.Array):
        return lambda parameter, at: parameter
    if parameter.ndim == 1:
        return lambda parameter, at: parameter[at]
    return lambda parameter, at: parameter.flat[at]


def _broadcasting(draw: Any, dtype: type = np.float64) -> Any:
    """Return a function that calls `draw` once, for each entry of an array, or `size` times."""

    def draws(rng: Any, first: Any, second: Any, size: Any) -> Any: ...

    def once(rng, first, second, size):  # type: ignore[no-untyped-def]
        return draw(rng, first, second)

    def many(rng, first, second, size):  # type: ignore[no-untyped-def]
        drawn = np.empty(_shape(first, second, size), dtype)
        for at in range(drawn.size):
            drawn.flat[at] = draw(rng, _entry(first, at), _entry(second, at))
        return drawn

    @overload(draws)
    def choose(rng, first, second, size):  # type: ignore[no-untyped-def]
        has_array = isinstance(first, types.Array) or isinstance(second, types.Array)
        is_single = isinstance(size, types.NoneType) and not has_array
        return uniquely_named(once if is_single else many)

    return draws


def _shape(first: Any, second: Any, size: Any) -> Any: ...


@overload(_shape)
def _compiled_shape(first, second, size):  # type: ignore[no-untyped-def]
    arrays = [isinstance(parameter, types.Array) for parameter in (first, second)]
    if not any(arrays):
        return lambda first, second, size: size
    if not isinstance(size, types.NoneType):
        return None  # NumPy itself does the rarer kinds of broadcasting.
    if not arrays[1]:
        return lambda first, second, size: first.shape
    if not arrays[0]:
        return lambda first, second, size: second.shape

    def same(first, second, size):  # type: ignore[no-untyped-def]
        if first.shape != second.shape:
            raise ValueError
        return first.shape

    return same if first.ndim == second.ndim else None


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
    """Lemire's method, on 32 bits."""
    if high <= low:
        raise ValueError
    if not 1 < high - low < 2**32:
        return low if high - low == 1 else rng.integers(low, high)
    count = np.uint64(high - low)
    while True:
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
    return _gamma(rng, 1.0, scale, size)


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


def _population(given: Any) -> Any: ...


@overload(_population)
def _compiled_population(given):  # type: ignore[no-untyped-def]
    if isinstance(given, types.Integer):
        return lambda given: np.arange(given)
    if isinstance(given, types.List):
        return lambda given: np.array(given)
    return (lambda given: given.copy()) if getattr(given, "ndim", 0) == 1 else None


@allocating
def permutation(rng: Any, x: Any) -> Any:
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
def _places(rng: Any, count: int, size: int, replace: bool, p: Any) -> Any:
    if count < 1 or size < 0 or (size > count and not replace):
        raise ValueError
    places = np.empty(size, np.int64)
    if p is not None:
        if len(p) != count or not abs(p.sum() - 1) < 1.5e-8 or p.min() < 0:
            raise ValueError
        left, found = p.copy(), 0
        while found < size:  # Without replacement, it draws again for those that repeat.
            cumulative, before = np.cumsum(left), found
            if not cumulative[-1]:
                raise ValueError
            for _ in range(size - before):
                draw, place = rng.random(), 0
                while cumulative[place] / cumulative[-1] <= draw:
                    place += 1
                if replace or left[place]:
                    places[found], left[place] = place, 0
                    found += 1
        return places
    if replace:
        for slot in range(size):
            places[slot] = _integer(rng, 0, count)
        return places
    if count > 10_000 and size > count // 50:
        places = np.arange(count)
    else:  # Floyd's method.
        for slot in range(size):
            last = count - size + slot
            places[slot] = _integer(rng, 0, last + 1)
            for earlier in range(slot):
                if places[earlier] == places[slot]:
                    places[slot] = last
    for last in range(places.size - 1, max(places.size - size, 1) - 1, -1):
        other = _integer(rng, 0, last + 1)
        places[last], places[other] = places[other], places[last]
    return places[places.size - size :]


@allocating
def choice(rng: Any, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
    items = _population(a)
    return _chosen(items, _places(rng, items.size, _count(size), replace, p), size)


def _count(size: Any) -> Any: ...


@overload(_count, inline="always")
def _compiled_count(size):  # type: ignore[no-untyped-def]
    return (lambda size: size) if isinstance(size, types.Integer) else (lambda size: 1)


def _chosen(items: Any, places: Any, size: Any) -> Any: ...


@overload(_chosen)
def _compiled_chosen(items, places, size):  # type: ignore[no-untyped-def]
    if isinstance(size, types.Integer):
        return lambda items, places, size: items[places]
    is_single = isinstance(size, types.NoneType | types.Omitted) or size is None
    return (lambda items, places, size: items[places[0]]) if is_single else None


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
