"""NumPy's calls in compiled code, where numba lacks one or would give another result.

Such a call is tried in several forms, and the first that compiles is used. The last form leaves
compiled code and calls NumPy itself, which takes a few microseconds.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import numba
import numpy as np
from numba import types
from numba.extending import overload
from numba.np.numpy_support import as_dtype

from _cascade_core.jit import METHOD_OPTIONS, allocating, uniquely_named
from cascade_agents.compiling.classes import generator

_jit = numba.njit(**METHOD_OPTIONS)
# Each machine's NumPy leaves ties, and the parts of a partition, in an order of its own.
_ORDERED_BY_NUMPY = ("argsort", "argpartition", "partition")
# numba adds floats in another order, whose last digits can break a tie another way.
_SUMMED_BY_NUMPY = ("sum", "mean", "std", "var")
# numba's own draws take bad arguments, such as a chance above 1. These few have none.
_WITHOUT_ARGUMENTS = {"random", "standard_normal", "standard_exponential", "shuffle"}
_DRAWS = {name for name in dir(np.random.Generator) if name[0] != "_"} - _WITHOUT_ARGUMENTS
_FEW = 40  # Up to this many, sorting by insertion beats a call of NumPy.
VARIABLE = object()


class Call(NamedTuple):
    """One place that calls a function, or a method of its first argument."""

    callee: Any  # a function, or a method's name
    # Each argument's keyword or "", and its value if that is a constant or else `VARIABLE`.
    arguments: tuple[tuple[str, Any], ...]

    @property
    def name(self) -> str:
        return self.callee if isinstance(self.callee, str) else self.callee.__name__


def differs_in_numba(callee: Any) -> bool:
    if isinstance(callee, str):
        return callee in (*_DRAWS, *_ORDERED_BY_NUMPY, *_SUMMED_BY_NUMPY, "clip", "tolist")
    names = *_ORDERED_BY_NUMPY, *_SUMMED_BY_NUMPY, "clip"
    return any(callee is getattr(np, name) for name in names)


def stand_in(call: Call) -> Callable[..., Any]:
    """Return a function of the call's variable arguments, for compiled code."""
    constants = {f"a{at}": value for at, (_, value) in enumerate(call.arguments)}
    variables = [name for name, value in constants.items() if value is VARIABLE]
    names = {"np": np, "objmode": numba.objmode, "callee": call.callee, **constants}

    def defined(*lines: str, **more: Any) -> Any:
        # In a closure, since `objmode` would look a global up in this module.
        scope, body = names | more, "\n        ".join(lines)
        head = f"def enclose({', '.join(scope)}):\n    def call({', '.join(variables)}):"
        exec(f"{head}\n        {body}\n    return call", found := {"__name__": __name__})
        return uniquely_named(cast(Any, found["enclose"])(*scope.values()))

    def choose_form(*given: Any) -> Any:
        present = [kind.type if isinstance(kind, types.Optional) else kind for kind in given]
        kinds = dict(zip(variables, map(types.unliteral, present), strict=True))
        for form in _forms(call, kinds, defined):
            with contextlib.suppress(Exception):  # numba has several kinds, with no common base.
                jitted = _jit(form)
                jitted.compile(tuple(kinds.values()))
                jitted.disable_compile()
                return defined(f"return jitted({', '.join(variables)})", jitted=jitted)
        return None

    overload(function := defined("pass"), strict=False)(choose_form)
    return function  # type: ignore[no-any-return]


def _forms(call: Call, kinds: dict[str, Any], defined: Callable[..., Any]) -> Iterator[Any]:
    def written(callee: Any, as_array: tuple[str, ...] = ()) -> str:
        values = [f"a{at}" for at in range(len(call.arguments))]
        values = [f"np.array({value})" if value in as_array else value for value in values]
        given = [
            f"{key}=" * bool(key) + v for (key, _), v in zip(call.arguments, values, strict=True)
        ]
        if isinstance(callee, str):
            return f"{given[0]}.{callee}({', '.join(given[1:])})"
        return f"callee({', '.join(given)})"

    as_it_stands, first = written(call.callee), kinds.get("a0")
    is_float = isinstance(getattr(first, "dtype", None), types.Float)
    if isinstance(first, types.NumPyRandomGeneratorType) and call.name in _DRAWS:
        if call.name in generator.METHODS:
            yield defined(f"return {written(None)}", callee=generator.METHODS[call.name])
    elif call.name == "clip":  # numba's keeps the array's type, and so cuts a bound of 1.5 to 1.
        if [key for key, _ in call.arguments] == [""] * 3:
            yield defined("return np.minimum(np.maximum(a0, a1), a2)")
    elif call.name == "tolist" and getattr(first, "ndim", 0) == 1:
        yield defined("return list(a0)")
    elif call.name in _SUMMED_BY_NUMPY and (is_float or call.name in ("std", "var")):
        is_row = isinstance(first, types.List) or getattr(first, "ndim", 0) == 1
        if is_row and len(call.arguments) == 1 and call.name in ("sum", "mean"):
            yield defined(f"return total(a0){' / len(a0)' * (call.name == 'mean')}", total=_total)
    elif call.name not in _ORDERED_BY_NUMPY:
        yield defined(f"return {as_it_stands}")
        if lists := tuple(name for name in kinds if isinstance(kinds[name], types.List)):
            yield defined(f"return {written(call.callee, lists)}")
    in_numpy = defined(f"return plain({as_it_stands})", plain=_plain)
    if (result := _result_type(in_numpy, list(kinds.values()))) is None:
        return
    through_numpy = (
        "with objmode(found=result):",
        f"    found = in_numpy({', '.join(kinds)})",
        "return found",
    )
    more = {"result": result, "in_numpy": in_numpy}
    options = dict(call.arguments[1:])
    if call.name == "argsort" and options.keys() <= {"kind"} and getattr(first, "ndim", 0) == 1:
        quick = f"order = insertion(a0, {options.get('kind') in ('stable', 'mergesort')})"
        lines = quick, "if order.size == a0.size:", "    return order", *through_numpy
        yield defined(*lines, insertion=_insertion_order, **more)
    yield defined(*through_numpy, **more)


@allocating
def _insertion_order(values: Any, is_stable: bool) -> Any:
    """Sort a few values. Return nothing where only NumPy knows the order."""
    order = np.empty(values.size if values.size <= _FEW else 0, np.int64)
    for item in range(order.size):
        slot, value = item, values[item]
        while slot and values[order[slot - 1]] > value:
            order[slot] = order[slot - 1]
            slot -= 1
        order[slot] = item
        if value != value or (slot and not is_stable and values[order[slot - 1]] == value):
            return order[:0]
    return order


@allocating
def _total(values: Any) -> float:
    """Add as NumPy does: halves down to 128 values, and those in eight running sums."""
    if len(values) < 8:
        total = 0.0
        for value in values:
            total += value
        return total
    # Spans still to add, each with the depth of its place in the tree, and the finished sums.
    spans, sums = [(0, len(values), 0)], [(0.0, -1)]
    while spans:
        start, count, depth = spans.pop()
        if count > 128:
            half = count // 2 - count // 2 % 8
            spans.append((start + half, count - half, depth + 1))
            spans.append((start, half, depth + 1))
            continue
        whole, r = start + count - count % 8, np.zeros(8)
        for at in range(start, whole):
            r[(at - start) % 8] += values[at]
        total = ((r[0] + r[1]) + (r[2] + r[3])) + ((r[4] + r[5]) + (r[6] + r[7]))
        for at in range(whole, start + count):
            total += values[at]
        while sums[-1][1] == depth:
            total, depth = sums.pop()[0] + total, depth - 1
        sums.append((total, depth))
    return sums[-1][0]


def _plain(result: Any) -> Any:
    """Give a result the same type whatever the sizes were."""
    if isinstance(result, tuple):
        return tuple(map(_plain, result))
    return np.array(result, order="C") if isinstance(result, np.ndarray) else result


def _result_type(function: Callable[..., Any], kinds: list[Any]) -> Any:
    """Try the call on made-up arguments of these types."""
    for size, whole in ((2, 1), (2, 2), (64, 1), (64, 64)):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            return numba.typeof(function(*(_example(kind, size, whole) for kind in kinds)))
    return None


def _example(kind: Any, size: int, whole: int) -> Any:
    if isinstance(kind, types.Array):
        if kind.ndim == 2:
            return np.eye(size, dtype=as_dtype(kind.dtype))
        entry = 1 / size if isinstance(kind.dtype, types.Float) else 1
        return np.full((size,) * kind.ndim, entry, as_dtype(kind.dtype))
    if isinstance(kind, types.List):
        return [_example(kind.dtype, size, 1)] * size
    if isinstance(kind, types.BaseTuple):
        return tuple(_example(part, size, whole) for part in kind)
    if isinstance(kind, types.NumPyRandomGeneratorType):
        return np.random.default_rng(0)
    return as_dtype(kind).type(whole if isinstance(kind, types.Integer) else 0.5).item()
