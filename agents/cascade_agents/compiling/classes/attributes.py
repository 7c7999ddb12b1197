"""Represent a Python object's attributes in compiled code.

Compiled code needs a fixed type for every value. So each attribute becomes a typed *field* of a
numba struct, which the methods get as `self`. A field starts with the type of the attribute's
current value, and is *widened*, say from int to float, if a method stores something that doesn't
fit.

The loop that plays the rounds holds only the struct's address, an integer, so that one compiled
loop serves all classes. The functions marked `@intrinsic` work with such addresses. numba calls an
intrinsic with its arguments' types, and gets back a signature and a function that emits LLVM code.
"""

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

# Advice for attributes of unsupported types, by the type's name.
_WORKAROUNDS = {
    "dict": "keep an array with an entry for each item",
    "defaultdict": "keep an array with an entry for each item",
    "Counter": "keep an array with an entry for each item",
    "set": "keep a boolean array with an entry for each item",
    "deque": "keep a list, or an array that you index by t % window",
    "RandomState": "use np.random.default_rng(seed)",
    "Random": "use np.random.default_rng(seed)",
}
# A list is copied into and out of compiled code, so two references to it would become two lists.
SHARED_LIST = "holds one list in two places, as after [[]] * n or a = b. Give each its own copy"
_NUMBERS = {types.boolean, *types.number_domain}


class UnsupportedValue(Exception):
    """An attribute has a value that compiled code can't hold. The message follows "self.name"."""


def type_of(value: Any) -> Any:
    """Return the numba type of an attribute's value. An empty list counts as a list of ints."""
    if isinstance(value, list):
        return _list_type(value)
    if isinstance(value, tuple) and not any(map(_is_list, value)):
        return types.BaseTuple.from_types([type_of(part) for part in value], type(value))
    if isinstance(value, int) and not isinstance(value, bool) and abs(value) < 2**63:
        return types.int64
    if isinstance(value, np.ndarray | np.generic) and value.dtype in (np.float16, np.float32):
        raise UnsupportedValue(f"is {value.dtype}, which numba rounds unlike NumPy: use float64")
    # The dtype kinds are bool, int, unsigned int and float.
    is_array = type(value) is np.ndarray and value.dtype.kind in "biuf" and value.dtype.isnative
    if is_array or isinstance(value, bool | float | str | np.number | np.bool_ | None):
        return numba.typeof(value)
    if isinstance(value, np.random.Generator):
        return numba.typeof(value)
    type_name = type(value).__name__
    workaround = _WORKAROUNDS.get(type_name, "store its numbers and arrays directly on self")
    article = "an" if type_name[0] in "aeiouAEIOU" else "a"
    raise UnsupportedValue(f"is {article} {type_name}: {workaround}")


def _list_type(entries: list[Any]) -> Any:
    one_of_each_type = list({type(entry): entry for entry in entries}.values())
    if all(np.isscalar(entry) for entry in one_of_each_type):
        examples = one_of_each_type  # This is much faster for a long list.
    else:  # An empty inner list says nothing about the type, unless all of them are empty.
        examples = [entry for entry in entries if not is_empty_list(entry)] or entries
    entry_type = _common_type({type_of(entry) for entry in examples} or {types.int64})
    is_too_deep = isinstance(entry_type, types.List) and entry_type.dtype not in _NUMBERS
    if entry_type is None or is_too_deep:
        raise UnsupportedValue("is a list of mixed types, or is nested too deeply. Use an array")
    return types.List(entry_type)


def _is_list(value: Any) -> bool:
    return isinstance(value, list)


def lists_in(value: Any) -> list[Any]:
    """Return the value and the lists directly inside it, if it is a list. Otherwise return []."""
    return [value, *filter(_is_list, value)] if _is_list(value) else []


def is_empty_list(value: Any) -> bool:
    return isinstance(value, list) and not value


def _common_type(numba_types: set[Any]) -> Any:
    """Return a type that can hold values of all these types, or `None`."""
    common, *others = sorted(numba_types, key=str)
    for other in others:
        if common is not None:
            common = wider_type(common, other)
    return common


def without_optional(numba_type: Any) -> Any:
    """Return T for numba's `Optional(T)`, and any other type unchanged."""
    return getattr(numba_type, "type", numba_type)


def wider_type(current: Any, new: Any) -> Any:
    """Return a type that can hold values of both types, or `None`.

    An array's dtype is never widened, because it decides how stored values are rounded.
    """
    new = types.unliteral(new)  # A constant such as 3 has its own type, `Literal[int](3)`.
    if isinstance(current, types.Optional) or isinstance(new, types.Optional):
        inner = wider_type(without_optional(current), without_optional(new))
        if inner is None or isinstance(inner, types.Optional):
            return inner
        return types.Optional(inner)
    if isinstance(current, types.Array) and isinstance(new, types.Array):
        return current.unify(cpu_target.typing_context, new)
    if isinstance(current, types.List) and isinstance(new, types.List):
        entry_type = wider_type(current.dtype, new.dtype)
        return None if entry_type is None else types.List(entry_type)
    return cpu_target.typing_context.unify_pairs(current, new)


def to_field_value(value: Any, field_type: Any) -> Any:
    """Convert a Python value for a field of this type. An array is shared, not copied."""
    if isinstance(field_type, types.Optional):
        return None if value is None else to_field_value(value, field_type.type)
    if is_list_of_lists(field_type):  # numba accepts only a flat list. `unflattened` splits it.
        flat = to_field_value(list(itertools.chain.from_iterable(value)), field_type.dtype)
        return flat, np.array([len(row) for row in value], dtype=np.int64)
    if isinstance(field_type, types.List):
        return [to_field_value(part, field_type.dtype) for part in value]
    if isinstance(field_type, types.BaseTuple):
        rebuild = getattr(type(value), "_make", tuple)  # A named tuple keeps its class.
        return rebuild(map(to_field_value, value, field_type))
    return as_dtype(field_type).type(value) if field_type in _NUMBERS else value


def is_list_of_lists(field_type: Any) -> bool:
    return isinstance(field_type, types.List) and isinstance(field_type.dtype, types.List)


@register_jitable  # type: ignore[untyped-decorator]
def unflattened(flat: list[Any], lengths: Any) -> list[list[Any]]:
    """Split a flat list into rows of these lengths."""
    rows, start = [], 0
    for length in lengths:
        rows.append(flat[start : start + length])
        start += length
    return rows


def field_caster(target_for: Callable[[Any], Any]) -> Any:
    """Return a function for compiled code that casts a value before it is stored in a field.

    numba would silently truncate 0.5 to 0 to store it in an int field. So `target_for` first gets
    the value's type. It returns the type to cast to, or raises if the field must be widened.
    """

    @intrinsic  # type: ignore[untyped-decorator]
    def cast(typing_context: Any, value_type: Any) -> Any:
        field_type = target_for(value_type)

        def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            convert = _list_converter(value_type, without_optional(field_type))
            if convert is not None:
                return context.compile_internal(builder, convert, signature, arguments)
            result = context.cast(builder, arguments[0], value_type, field_type)
            context.nrt.incref(builder, field_type, result)
            return result

        return field_type(value_type), codegen

    return cast


def _list_converter(value_type: Any, field_type: Any) -> Any:
    """Return a function that converts a list's entries, or `None` if a plain cast is enough."""
    if isinstance(value_type, types.List) and value_type.dtype != field_type.dtype:
        entry_type = field_type.dtype
        return uniquely_named(lambda entries: [entry_type(value) for value in entries])
    return None


@structref.register
class Struct(types.StructRef):  # type: ignore[misc]
    """The type of `self` in compiled code."""


@intrinsic  # type: ignore[untyped-decorator]
def reference_and_address(typing_context: Any, instance: Any) -> Any:
    """Return a reference that keeps the struct alive while Python holds it, and its address."""
    result = types.Tuple([types.MemInfoPointer(types.voidptr), types.int64])

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, instance, arguments[0])
        reference = context.make_helper(builder, instance, arguments[0]).meminfo
        address = builder.ptrtoint(reference, context.get_value_type(types.int64))
        return context.make_tuple(builder, result, [reference, address])

    return result(instance), codegen


@intrinsic  # type: ignore[untyped-decorator]
def struct_at(typing_context: Any, struct_type: Any, address: Any) -> Any:
    """Return the struct of this type at this address."""
    struct = struct_type.instance_type

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        instance = context.make_helper(builder, struct)
        instance.meminfo = builder.inttoptr(arguments[1], instance.meminfo.type)
        context.nrt.incref(builder, struct, instance._getvalue())
        return instance._getvalue()

    return struct(struct_type, types.int64), codegen


@intrinsic  # type: ignore[untyped-decorator]
def address_of_list(typing_context: Any, entries: Any) -> Any:
    """Return a list's address, which shows whether two fields hold the same list."""
    list_type = without_optional(entries)

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        memory = context.make_helper(builder, list_type, arguments[0]).meminfo
        return builder.ptrtoint(memory, context.get_value_type(types.int64))

    return types.int64(list_type), codegen
