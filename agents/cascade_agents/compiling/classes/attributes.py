"""An object's attributes in compiled code: their types, and the struct that holds them."""

import itertools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.registry import cpu_target
from numba.experimental import structref
from numba.extending import intrinsic, register_jitable
from numba.np.numpy_support import as_dtype

from _cascade_core.jit import uniquely_named

# The types of an object's attributes in compiled code, and the values that go in and out.


WAYS_ROUND = {
    "dict": "keep an array with an entry for each item",
    "defaultdict": "keep an array with an entry for each item",
    "Counter": "keep an array with an entry for each item",
    "set": "keep an array of truth values",
    "deque": "keep a list, or an array that you index by t % window",
    "RandomState": "use np.random.default_rng(seed)",
    "Random": "use np.random.default_rng(seed)",
}
# Each list is copied on its way into compiled code and out of it.
SHARED_LIST = "holds one list in two places, as after [[]] * n or a = b. Give each its own copy"


class UnfitValue(Exception):
    """An attribute can't go to compiled code. The text says what it is."""


def type_of(value: Any) -> Any:
    """Return an attribute's type at the start. An empty list is taken to hold whole numbers."""
    if isinstance(value, list):
        examples = {type(part): part for part in value}
        are_numbers = all(np.isscalar(part) for part in examples.values())
        parts = (
            examples.values()
            if are_numbers
            else [p for p in value if not is_empty_list(p)] or value
        )
        entry = _common({type_of(part) for part in parts} or {types.int64})
        if entry is None or (isinstance(entry, types.List) and entry.dtype not in _NUMBERS):
            raise UnfitValue("is a list of unlike or deeply nested things. Keep an array")
        return types.List(entry)
    if isinstance(value, tuple) and not any(map(_is_list, value)):
        return types.BaseTuple.from_types([type_of(part) for part in value], type(value))
    if isinstance(value, int) and not isinstance(value, bool) and abs(value) < 2**63:
        return types.int64
    if isinstance(value, np.ndarray | np.generic) and value.dtype in (np.float16, np.float32):
        raise UnfitValue(f"is {value.dtype}, which numba rounds in other places: use float64")
    is_array = type(value) is np.ndarray and value.dtype.kind in "biuf" and value.dtype.isnative
    if is_array or isinstance(value, bool | float | str | np.number | np.bool_ | None):
        return numba.typeof(value)
    if isinstance(value, np.random.Generator):
        return numba.typeof(value)
    kind = type(value).__name__
    way_round = WAYS_ROUND.get(kind, "keep its numbers in attributes of their own")
    raise UnfitValue(f"is {'an' if kind[0] in 'aeiouAEIOU' else 'a'} {kind}: {way_round}")


_NUMBERS = {types.boolean, *types.number_domain}


def _is_list(value: Any) -> bool:
    return isinstance(value, list)


def lists_in(value: Any) -> list[Any]:
    """Return an attribute's list, and any lists inside it."""
    return [value, *filter(_is_list, value)] if _is_list(value) else []


def is_empty_list(value: Any) -> bool:
    return isinstance(value, list) and not value


def _common(kinds: set[Any]) -> Any:
    first, *others = sorted(kinds, key=str)
    for other in others:
        first = first and wider(first, other)
    return first


def wider(held: Any, given: Any) -> Any:
    """Return the type that holds both, or `None`.

    An array never changes its dtype, which decides how it rounds what is stored in it.
    """
    given = types.unliteral(given)
    if isinstance(held, types.Optional) or isinstance(given, types.Optional):
        inner = wider(getattr(held, "type", held), getattr(given, "type", given))
        return inner and (inner if isinstance(inner, types.Optional) else types.Optional(inner))
    if isinstance(held, types.Array) and isinstance(given, types.Array):
        return held.unify(cpu_target.typing_context, given)
    if isinstance(held, types.List) and isinstance(given, types.List):
        return (entry := wider(held.dtype, given.dtype)) and types.List(entry)
    return cpu_target.typing_context.unify_pairs(held, given)


def converted(value: Any, kind: Any) -> Any:
    """Return a value as a field of this type takes it. An array is shared, not copied."""
    if isinstance(kind, types.Optional):
        return None if value is None else converted(value, kind.type)
    if is_nested(kind):  # numba takes in no list of lists.
        flat = converted(list(itertools.chain.from_iterable(value)), kind.dtype)
        return flat, np.array([len(row) for row in value], dtype=np.int64)
    if isinstance(kind, types.List):
        return [converted(part, kind.dtype) for part in value]
    if isinstance(kind, types.BaseTuple):
        return getattr(type(value), "_make", tuple)(map(converted, value, kind))
    return as_dtype(kind).type(value) if kind in _NUMBERS else value


def is_nested(kind: Any) -> bool:
    return isinstance(kind, types.List) and isinstance(kind.dtype, types.List)


@register_jitable  # type: ignore[untyped-decorator]
def unflattened(flat: list[Any], lengths: Any) -> list[list[Any]]:
    rows, start = [], 0
    for length in lengths:
        rows.append(flat[start : start + length])
        start += length
    return rows


def fitted(target: Callable[[Any], Any]) -> Any:
    """Return a function for compiled code that makes a value the type that `target` says.

    numba would cut 0.5 down to 0 to store it where a whole number was. So `target` is told of each
    value's type first, and can ask for a wider field.
    """

    @intrinsic  # type: ignore[untyped-decorator]
    def fit(typing_context: Any, value: Any) -> Any:
        kind = target(value)

        def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            convert = _converter(value, getattr(kind, "type", kind))
            if convert is not None:
                return context.compile_internal(builder, convert, signature, arguments)
            result = context.cast(builder, arguments[0], value, kind)
            context.nrt.incref(builder, kind, result)
            return result

        return kind(value), codegen

    return fit


def _converter(given: Any, kind: Any) -> Any:
    if isinstance(given, types.List) and given.dtype != kind.dtype:
        entry = kind.dtype
        return uniquely_named(lambda entries: [entry(value) for value in entries])
    return None


# An object's attributes as one numba struct, which compiled code finds by its address. The loop
# then sees only a number, and so is compiled once for all classes.


@structref.register
class Struct(types.StructRef):  # type: ignore[misc]
    """The type of `self` in compiled code."""


@intrinsic  # type: ignore[untyped-decorator]
def owner_and_address(typing_context: Any, instance: Any) -> Any:
    """The struct lives for as long as Python holds the owner."""
    result = types.Tuple([types.MemInfoPointer(types.voidptr), types.int64])

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, instance, arguments[0])
        owner = context.make_helper(builder, instance, arguments[0]).meminfo
        address = builder.ptrtoint(owner, context.get_value_type(types.int64))
        return context.make_tuple(builder, result, [owner, address])

    return result(instance), codegen


@intrinsic  # type: ignore[untyped-decorator]
def struct_at(typing_context: Any, kind: Any, address: Any) -> Any:
    struct = kind.instance_type

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        found = context.make_helper(builder, struct)
        found.meminfo = builder.inttoptr(arguments[1], found.meminfo.type)
        context.nrt.incref(builder, struct, found._getvalue())
        return found._getvalue()

    return struct(kind, types.int64), codegen


@intrinsic  # type: ignore[untyped-decorator]
def address_of_list(typing_context: Any, entries: Any) -> Any:
    kind = entries.type if isinstance(entries, types.Optional) else entries

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        memory = context.make_helper(builder, kind, arguments[0]).meminfo
        return builder.ptrtoint(memory, context.get_value_type(types.int64))

    return types.int64(kind), codegen
