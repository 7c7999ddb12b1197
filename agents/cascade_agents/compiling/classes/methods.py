"""The methods that a class's compiled code can reach, as snapshots."""

import dis
import functools
import types
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from _cascade_core.introspection import with_nested
from cascade_agents.compiling.decorator import CHECKS_ONLY
from cascade_agents.compiling.snapshot import NotCompilable, Snapshot, snapshot

# Stands for `super().NAME` in the bytecode of Python 3.12 and later.
SUPER = "super()."
_ATTRIBUTE_STEPS = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "STORE_ATTR", "DELETE_ATTR")


class Entry(NamedTuple):
    """A function for the loop that calls one of the object's methods."""

    method: str
    # It defines `entry`. It may use `method`, `self_at(address)` and the `helpers`.
    source: str
    example: tuple[Any, ...]  # arguments of the right types
    helpers: Mapping[str, Any]


class Method(NamedTuple):
    kind: str  # "plain", "static" or "property"
    function: Any
    copy: Snapshot | NotCompilable  # The error counts only if the method is really called.


class Reach(NamedTuple):
    """Found by name, so `np.mean` brings in a `self.mean` too. That does no harm."""

    parents: list[type]  # the class itself first
    methods: dict[tuple[int, str], Method]  # by their class's place among those, and their name
    names: set[str]  # all that they use
    assigned: set[str]


def reach_of(agent_class: type, entries: Iterable[str]) -> Reach:
    parents = [owner for owner in agent_class.__mro__[:-1] if CHECKS_ONLY not in vars(owner)]
    reach, pending = Reach(parents, {}, set(entries), set()), list(entries)
    while pending:
        name = pending.pop()
        for place, owner in enumerate(parents):
            if (method := _method(vars(owner).get(name))) is not None:
                reach.methods[place, name] = method
                used, assigned = _names(method.function.__code__)
                pending += sorted(used - reach.names)
                reach.names.update(used)
                reach.assigned.update(assigned)
    return reach


def _method(member: Any) -> Method | None:
    kind, function = "plain", member
    if isinstance(member, staticmethod):
        kind, function = "static", getattr(member.__func__, "py_func", member.__func__)
    elif isinstance(member, property):
        kind, function = "property", member.fget
    if not isinstance(function, types.FunctionType):
        return None
    code = _without_super_instruction(function.__code__)
    twin = types.FunctionType(
        code, function.__globals__, function.__name__, function.__defaults__, function.__closure__
    )
    twin.__kwdefaults__ = function.__kwdefaults__
    try:
        return Method(kind, function, snapshot(twin, (function,)))
    except NotCompilable as unfit:
        return Method(kind, function, unfit)


@functools.lru_cache(maxsize=256)
def _names(outer: types.CodeType) -> tuple[set[str], set[str]]:
    steps = [step for code in with_nested(outer) for step in dis.get_instructions(code)]
    used = {step.argval for step in steps if step.opname in _ATTRIBUTE_STEPS}
    return used, {step.argval for step in steps if step.opname == "STORE_ATTR"}


@functools.lru_cache(maxsize=256)
def _without_super_instruction(code: types.CodeType) -> types.CodeType:
    """numba can't read Python 3.12's `super().f`, so make it a global that `rewriting` knows."""
    steps, names, bytecode = (
        list(dis.get_instructions(code)),
        code.co_names,
        bytearray(code.co_code),
    )
    for at, step in enumerate(steps):
        if step.opname == "LOAD_SUPER_ATTR" and len(names) < 128:
            first = max(before for before in range(at) if steps[before].argval == "super")
            bytecode[steps[first].offset + 1] = len(names) << 1 | (step.arg or 0) & 1
            names += (SUPER + step.argval,)
            start, end = steps[first + 1].offset, steps[at + 1].offset
            bytecode[start:end] = bytes([dis.opmap["NOP"], 0]) * ((end - start) // 2)
    return code.replace(co_code=bytes(bytecode), co_names=names)
