"""Replacements for the NumPy calls that numba lacks, or for which it gives another result.

`rewriting.py` redirects such a call to a function from `replacement_for`. Once numba knows the
argument types, that function tries several implementations, and uses the first that compiles. The
last resort is numba's `objmode`, which leaves compiled code to call NumPy itself, at a cost of a
few microseconds.

The implementations are generated as source code, in which the arguments are named a0, a1 and so on.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.extending import overload
from numba.np.numpy_support import as_dtype

from _cascade_core.jit import METHOD_OPTIONS, allocating, uniquely_named
from cascade_agents.compiling.classes import generator

_jit = numba.njit(**METHOD_OPTIONS)
# The order of ties, and within a partition, depends on the machine, so only NumPy can match it.
_ORDERED_BY_NUMPY = ("argsort", "argpartition", "partition")
# numba adds floats in a different order from NumPy. The last digits differ, and can decide a tie.
_SUMMED_BY_NUMPY = ("sum", "mean", "std", "var")
# numba's random draws accept invalid arguments, such as a probability above 1, so we replace them.
# The safe draws have no argument that could be out of range.
_SAFE_DRAWS = {"random", "standard_normal", "standard_exponential", "shuffle"}
_REPLACED_DRAWS = {name for name in dir(np.random.Generator) if name[0] != "_"} - _SAFE_DRAWS
# Up to this many values, an insertion sort is faster than a call to NumPy.
_MAX_INSERTION_SORT = 40
VARIABLE = object()  # marks an argument that isn't a constant


class Call(NamedTuple):
    """A call in the user's code. For a method call, the first argument is the object."""

    callee: Any  # a function, or a method's name
    # Each argument's keyword or "", and its value if that is a constant or else `VARIABLE`.
    arguments: tuple[tuple[str, Any], ...]

    @property
    def name(self) -> str:
        return self.callee if isinstance(self.callee, str) else self.callee.__name__


def differs_in_numba(callee: Any) -> bool:
    """Return whether a function, or a method given by its name, always needs a replacement."""
    if isinstance(callee, str):
        return callee in (*_REPLACED_DRAWS, *_ORDERED_BY_NUMPY, *_SUMMED_BY_NUMPY, "clip", "tolist")
    names = *_ORDERED_BY_NUMPY, *_SUMMED_BY_NUMPY, "clip"
    return any(callee is getattr(np, name) for name in names)


def replacement_for(call: Call) -> Callable[..., Any]:
    """Return a function for compiled code that makes this call, given its variable arguments."""
    arguments = {f"a{index}": value for index, (_, value) in enumerate(call.arguments)}
    variables = [name for name, value in arguments.items() if value is VARIABLE]
    names = {"np": np, "objmode": numba.objmode, "callee": call.callee, **arguments}

    def define(*lines: str, **extra_names: Any) -> Any:
        """Build a function with this body, which can use `names` and `extra_names`."""
        # The names go in a closure, because `objmode` would look for globals in this module.
        scope = names | extra_names
        body = "\n        ".join(lines)
        head = f"def enclose({', '.join(scope)}):\n    def call({', '.join(variables)}):"
        namespace: dict[str, Any] = {"__name__": __name__}
        exec(f"{head}\n        {body}\n    return call", namespace)
        return uniquely_named(namespace["enclose"](*scope.values()))

    def choose_implementation(*call_types: Any) -> Any:
        unwrapped = [
            numba_type.type if isinstance(numba_type, types.Optional) else numba_type
            for numba_type in call_types
        ]
        argument_types = dict(zip(variables, map(types.unliteral, unwrapped), strict=True))
        for implementation in _implementations(call, argument_types, define):
            with contextlib.suppress(Exception):  # numba's errors have no common base class.
                jitted = _jit(implementation)
                jitted.compile(tuple(argument_types.values()))
                jitted.disable_compile()
                return define(f"return jitted({', '.join(variables)})", jitted=jitted)
        return None

    function = define("pass")  # Only a stub: compiled code calls the overload's choice instead.
    overload(function, strict=False)(choose_implementation)
    return function  # type: ignore[no-any-return]


def _implementations(
    call: Call, argument_types: dict[str, Any], define: Callable[..., Any]
) -> Iterator[Any]:
    """Yield the implementations of a call to try for these argument types, fastest first.

    `define(*lines, **names)` builds a function from the lines of its body and the names they use.
    """

    def call_source(callee: Any, lists_to_convert: tuple[str, ...] = ()) -> str:
        """Return source that calls the method named `callee`, or else the variable `callee`."""
        arguments = []
        for index, (keyword, _) in enumerate(call.arguments):
            value = f"np.array(a{index})" if f"a{index}" in lists_to_convert else f"a{index}"
            arguments.append(f"{keyword}={value}" if keyword else value)
        if isinstance(callee, str):
            return f"{arguments[0]}.{callee}({', '.join(arguments[1:])})"
        return f"callee({', '.join(arguments)})"

    original_call = call_source(call.callee)
    first_type = argument_types.get("a0")
    is_vector = getattr(first_type, "ndim", 0) == 1
    is_float = isinstance(getattr(first_type, "dtype", None), types.Float)
    if isinstance(first_type, types.NumPyRandomGeneratorType) and call.name in _REPLACED_DRAWS:
        if call.name in generator.METHODS:
            yield define(f"return {call_source(callee=None)}", callee=generator.METHODS[call.name])
    elif call.name == "clip":
        # numba's `clip` keeps an int array's dtype, and so truncates a bound of 1.5 to 1.
        if [key for key, _ in call.arguments] == ["", "", ""]:  # three positional arguments
            yield define("return np.minimum(np.maximum(a0, a1), a2)")
    elif call.name == "tolist" and is_vector:
        yield define("return list(a0)")
    elif call.name in _SUMMED_BY_NUMPY and (is_float or call.name in ("std", "var")):
        # `std` and `var` add floats even for an array of integers.
        is_flat = isinstance(first_type, types.List) or is_vector
        if is_flat and len(call.arguments) == 1 and call.name in ("sum", "mean"):
            line = "return total(a0) / len(a0)" if call.name == "mean" else "return total(a0)"
            yield define(line, total=_pairwise_sum)
    elif call.name not in _ORDERED_BY_NUMPY:
        yield define(f"return {original_call}")
        lists = tuple(
            name for name in argument_types if isinstance(argument_types[name], types.List)
        )
        if lists:  # numba's NumPy functions often accept only arrays.
            yield define(f"return {call_source(call.callee, lists)}")

    # The remaining implementations call NumPy through `objmode`, which needs the result's type.
    in_numpy = define(f"return contiguous({original_call})", contiguous=_contiguous)
    result_type = _result_type(in_numpy, list(argument_types.values()))
    if result_type is None:
        return
    through_numpy = (
        "with objmode(result=result_type):",
        f"    result = in_numpy({', '.join(argument_types)})",
        "return result",
    )
    extra_names = {"result_type": result_type, "in_numpy": in_numpy}
    options = dict(call.arguments[1:])
    if call.name == "argsort" and options.keys() <= {"kind"} and is_vector:
        is_stable = options.get("kind") in ("stable", "mergesort")
        lines = (
            f"order = insertion(a0, {is_stable})",
            "if order.size == a0.size:",
            "    return order",
            *through_numpy,
        )
        yield define(*lines, insertion=_insertion_argsort, **extra_names)
    yield define(*through_numpy, **extra_names)


@allocating
def _insertion_argsort(values: Any, is_stable: bool) -> Any:
    """`argsort` for a few values. Return an empty array if NumPy has to do the sorting.

    NumPy is needed if there are many values, a NaN, or a tie in a sort that isn't stable.
    """
    order = np.empty(values.size if values.size <= _MAX_INSERTION_SORT else 0, np.int64)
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
def _pairwise_sum(values: Any) -> float:
    """Sum floats in exactly NumPy's order, which is pairwise summation.

    NumPy halves the values recursively, down to blocks of at most 128, and adds each block in eight
    running sums. Here a stack replaces the recursion.
    """
    if len(values) < 8:
        total = 0.0
        for value in values:
            total += value
        return total
    spans = [(0, len(values), 0)]  # (start, count, recursion depth) of each span still to add
    sums = [(0.0, -1)]  # (sum, depth) of each finished span, after a sentinel
    while spans:
        start, count, depth = spans.pop()
        if count > 128:
            half = count // 2 - count // 2 % 8  # rounded down to a multiple of 8
            spans.append((start + half, count - half, depth + 1))
            spans.append((start, half, depth + 1))
            continue
        tail_start = start + count - count % 8
        r = np.zeros(8)  # the running sums
        for i in range(start, tail_start):
            r[(i - start) % 8] += values[i]
        total = ((r[0] + r[1]) + (r[2] + r[3])) + ((r[4] + r[5]) + (r[6] + r[7]))
        for i in range(tail_start, start + count):
            total += values[i]
        while sums[-1][1] == depth:  # Merge the two halves of a span.
            total = sums.pop()[0] + total
            depth -= 1
        sums.append((total, depth))
    return sums[-1][0]


def _contiguous(result: Any) -> Any:
    """Make a result's arrays C-contiguous, so that its numba type doesn't depend on its shape."""
    if isinstance(result, tuple):
        return tuple(map(_contiguous, result))
    return np.array(result, order="C") if isinstance(result, np.ndarray) else result


def _result_type(function: Callable[..., Any], argument_types: list[Any]) -> Any:
    """Find a call's result type by trying made-up arguments. Return `None` if all tries fail."""
    # Try several array sizes and integer arguments, since an axis or a count must suit the array.
    for size, integer in ((2, 1), (2, 2), (64, 1), (64, 64)):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            return numba.typeof(
                function(*(_example(numba_type, size, integer) for numba_type in argument_types))
            )
    return None


def _example(numba_type: Any, size: int, integer: int) -> Any:
    """Make up a value of this numba type."""
    if isinstance(numba_type, types.Array):
        # A matrix is invertible and floats sum to 1, as `np.linalg.inv` and `rng.choice` require.
        if numba_type.ndim == 2:
            return np.eye(size, dtype=as_dtype(numba_type.dtype))
        entry = 1 / size if isinstance(numba_type.dtype, types.Float) else 1
        return np.full((size,) * numba_type.ndim, entry, as_dtype(numba_type.dtype))
    if isinstance(numba_type, types.List):
        return [_example(numba_type.dtype, size, integer=1)] * size
    if isinstance(numba_type, types.BaseTuple):
        return tuple(_example(part, size, integer) for part in numba_type)
    if isinstance(numba_type, types.NumPyRandomGeneratorType):
        return np.random.default_rng(0)
    number = integer if isinstance(numba_type, types.Integer) else 0.5
    return as_dtype(numba_type).type(number).item()
