"""An object's attributes as one numba struct, which compiled code finds by its address.

The loop then sees only a number, and so is compiled once for all classes.
"""

from typing import Any

from numba import types
from numba.experimental import structref
from numba.extending import intrinsic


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
