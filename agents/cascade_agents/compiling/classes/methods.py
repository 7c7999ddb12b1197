"""Find the methods of a class that its compiled code can call, and take a snapshot of each.

A snapshot is a copy of a function with its globals frozen (see `snapshot.py`). The search starts
from the *entry methods*, such as `act` and `update`, and follows every attribute name in their
bytecode. Methods and attributes that it doesn't reach are left alone, so they may use any Python.
"""

import dis
import functools
import types
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from _cascade_core.introspection import with_nested
from cascade_agents.compiling.decorator import ONLY_VALIDATES_ARGUMENTS
from cascade_agents.compiling.snapshot import NotCompilable, Snapshot, snapshot

# The prefix of the made-up global that replaces `super().NAME` in Python 3.12 and later.
SUPER = "super()."
_ATTRIBUTE_OPCODES = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "STORE_ATTR", "DELETE_ATTR")


class Entry(NamedTuple):
    """A generated function through which the compiled loop calls one of the object's methods."""

    method: str  # the method's name
    # Source code that defines `entry`. It may use the `helpers`, `method` (the compiled method) and
    # `self_at(address)`, which returns the struct that serves as `self`.
    source: str
    example: tuple[Any, ...]  # arguments of the right types
    helpers: Mapping[str, Any]
    other_methods: tuple[str, ...] = ()  # further methods that the source calls, by their names
    function: Any = None  # the method itself, if the class doesn't define it


def attribute_reader(name: str) -> types.FunctionType:
    """Return a method that returns `self.NAME`, which may be an attribute or a property."""

    def read_attribute(self: Any) -> Any:
        return self.NAME

    read_attribute.__code__ = read_attribute.__code__.replace(co_names=(name,))
    return read_attribute  # type: ignore[return-value]


class Method(NamedTuple):
    kind: str  # "plain", "static" or "property"
    function: Any
    snapshot: Snapshot | NotCompilable  # The error is raised only if the method is called.


class Reachable(NamedTuple):
    """The methods and attributes that the entry methods may use, directly or indirectly.

    They are matched by name, so `np.mean` also brings in a method `mean`. That does no harm.
    """

    classes: list[type]  # the class and its bases, in method resolution order
    methods: dict[tuple[int, str], Method]  # by their class's index in `classes`, and their name
    names: set[str]  # every attribute name that the methods use
    assigned: set[str]  # the attribute names that they assign to


def find_reachable(agent_class: type, entries: Iterable[Entry]) -> Reachable:
    entry_methods: dict[str, Any] = {}  # by name: the function, if the class doesn't define it
    for entry in entries:
        entry_methods |= {entry.method: entry.function, **dict.fromkeys(entry.other_methods)}
    # Leave out `object`, and our own subclasses that only validate the arguments of Python calls.
    classes = [
        owner for owner in agent_class.__mro__[:-1] if ONLY_VALIDATES_ARGUMENTS not in vars(owner)
    ]
    reachable = Reachable(classes, methods={}, names=set(entry_methods), assigned=set())
    pending = list(entry_methods)
    while pending:
        name = pending.pop()
        for class_index, owner in enumerate(classes):
            method = _snapshot_method(entry_methods.get(name) or vars(owner).get(name))
            if method is not None:
                reachable.methods[class_index, name] = method
                used, assigned = _attribute_names(method.function.__code__)
                pending += sorted(used - reachable.names)
                reachable.names.update(used)
                reachable.assigned.update(assigned)
    return reachable


def _snapshot_method(member: Any) -> Method | None:
    """Take a snapshot of a class member. Return `None` if it isn't a method or a property."""
    kind, function = "plain", member
    if isinstance(member, staticmethod):
        # `py_func` unwraps a function that the user has decorated with `@numba.njit`.
        kind, function = "static", getattr(member.__func__, "py_func", member.__func__)
    elif isinstance(member, property):
        kind, function = "property", member.fget
    if not isinstance(function, types.FunctionType):
        return None
    code = _without_super_instruction(function.__code__)
    function_copy = types.FunctionType(
        code, function.__globals__, function.__name__, function.__defaults__, function.__closure__
    )
    function_copy.__kwdefaults__ = function.__kwdefaults__
    try:
        return Method(kind, function, snapshot(function_copy, callers=(function,)))
    except NotCompilable as error:
        return Method(kind, function, error)


@functools.lru_cache(maxsize=256)
def _attribute_names(outer: types.CodeType) -> tuple[set[str], set[str]]:
    """Return the attribute names that the code uses, and those among them that it assigns to."""
    instructions = [
        instruction for code in with_nested(outer) for instruction in dis.get_instructions(code)
    ]
    used = {
        instruction.argval
        for instruction in instructions
        if instruction.opname in _ATTRIBUTE_OPCODES
    }
    assigned = {
        instruction.argval for instruction in instructions if instruction.opname == "STORE_ATTR"
    }
    return used, assigned


@functools.lru_cache(maxsize=256)
def _without_super_instruction(code: types.CodeType) -> types.CodeType:
    """Replace each `super().f` with a global named "super().f", which `rewriting.py` resolves.

    Python 3.12 compiles `super().f` to LOAD_SUPER_ATTR, an instruction that numba can't read.
    """
    instructions = list(dis.get_instructions(code))
    names = code.co_names
    bytecode = bytearray(code.co_code)
    for index, instruction in enumerate(instructions):
        if instruction.opname == "LOAD_SUPER_ATTR" and len(names) < 128:
            # Point the LOAD_GLOBAL of `super` at the new name. Its one-byte argument holds the
            # name's index (hence the limit of 128), and a low bit that is set for a call.
            super_at = max(
                before for before in range(index) if instructions[before].argval == "super"
            )
            call_bit = (instruction.arg or 0) & 1
            bytecode[instructions[super_at].offset + 1] = (len(names) << 1) | call_bit
            names += (SUPER + instruction.argval,)
            # Replace the later two-byte instructions, up to and including LOAD_SUPER_ATTR, by NOPs.
            start, end = instructions[super_at + 1].offset, instructions[index + 1].offset
            bytecode[start:end] = bytes([dis.opmap["NOP"], 0]) * ((end - start) // 2)
    return code.replace(co_code=bytes(bytecode), co_names=names)
