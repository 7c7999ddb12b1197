"""Compile an object's methods, for the types that its attributes have and come to have."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numba
from numba import types
from numba.experimental import structref

from _cascade_core.jit import compile_generated
from _cascade_core.numba_internals import entry_point
from cascade_agents.compiling.branches import Functions
from cascade_agents.compiling.check import Mismatch
from cascade_agents.compiling.classes import attributes, struct
from cascade_agents.compiling.classes.members import Members
from cascade_agents.compiling.classes.methods import Entry, reach_of
from cascade_agents.compiling.explanations import refusal_by_numba
from cascade_agents.compiling.snapshot import NotCompilable, stable_digest

_MOST_ATTEMPTS = 30


class Machine(NamedTuple):
    """The machine code for one class, with attributes of these types."""

    fields: dict[str, Any]
    assigned: set[str]  # the attributes that its methods set
    load: Any
    store: Any
    entries: list[Any]


class Compiled:
    """One object in compiled code. Its arrays and generators are shared with Python's."""

    def __init__(
        self, instance: Any, machine: Machine, extras: Mapping[str, Any], functions: Functions
    ) -> None:
        self.instance, self.entries, self._machine = instance, machine.entries, machine
        self.names = [name for name in machine.fields if name not in extras]
        self.extras, self.functions = extras, functions
        values = [
            attributes.converted(extras.get(name, getattr(instance, name, None)), kind)
            for name, kind in machine.fields.items()
        ]
        self._owner, self.address = machine.load(*values)

    def rewind(self) -> None:
        """Go back to the numbers and lists of the last `store`. Arrays are restored in place."""
        self._owner, self.address = self._stored

    def store(self) -> None:
        """Bring the object's attributes up to date."""
        values, lists, self._stored = self._machine.store(self.address)
        if len(set(lists)) < len(lists):
            raise Mismatch(type(self.instance).__name__, f"It {attributes.SHARED_LIST}.")
        for name, value in zip(self._machine.fields, values, strict=True):
            held = getattr(self.instance, name, None)
            if value is held or name not in self.names:
                continue
            if isinstance(held, list) and isinstance(value, list):
                held[:] = value  # Others may refer to it.
            elif name in self._machine.assigned and not (type(held) is int and held == value):
                setattr(self.instance, name, value)


_machines: dict[Hashable, Machine | NotCompilable] = {}


def compile_object(
    instance: Any, entries: list[Entry], extras: Mapping[str, Any], start: int
) -> Compiled:
    """Hand an object to numba, or raise `NotCompilable`.

    `extras` are further fields, and `start` is where the flags of its branches begin.
    """
    reach = reach_of(type(instance), [entry.method for entry in entries])
    members = Members(instance, reach, extras, start)
    key = members.key(), tuple((e.source, *map(str, map(numba.typeof, e.example))) for e in entries)
    # A failure names its file and line, which the key leaves out.
    places = tuple(
        method.function.__code__.co_filename for method in members.reach.methods.values()
    )
    digest = stable_digest(key)
    machine = _machines.get(digest or key) or _machines.get((key, places))
    if machine is None:
        try:
            machine = _machines[digest or key] = _compile(members, entries, digest)
        except NotCompilable as unfit:
            machine = _machines[key, places] = unfit
    if isinstance(machine, NotCompilable):
        raise machine.with_traceback(None)
    return Compiled(instance, machine, extras, members.functions)


def _compile(members: Members, entries: list[Entry], digest: str | None) -> Machine:
    """Try again whenever a field turns out too narrow, and once more with all NumPy's calls."""
    for _ in range(_MOST_ATTEMPTS):
        fields, failures = dict(members.fields), []
        names = {"Struct": struct.Struct(list(fields.items())), "struct_at": struct.struct_at}
        folder = digest and stable_digest((digest, str(fields), members.lenient))
        members.start_attempt()
        compiled = []
        for entry in entries:
            try:
                source = entry.source.replace("self_at(", "struct_at(Struct, ")
                scope = names | {"method": members.entry_method(entry.method), **entry.helpers}
                compiled.append(_generated(entry.method, source, scope, folder, entry.example))
            except Exception as error:  # numba has several kinds, with no common base.
                failures.append((entry, str(error)))
            if members.fields != fields or members.refusal:
                break
        if members.fields != fields:
            continue
        if not failures:
            load, store = _load_and_store(fields, names, folder)
            return Machine(fields, members.reach.assigned, load, store, compiled)
        if members.refusal:
            raise members.refusal
        if members.lenient:
            break
        members.lenient = True
    entry, message = failures[0]
    function = next(m.function for (_, n), m in members.reach.methods.items() if n == entry.method)
    raise refusal_by_numba(function, message)


def _generated(name: str, source: str, scope: dict[str, Any], folder: Any, example: Any) -> Any:
    # numba caches only a function that has a file, and links it by its name. The name is part of
    # a path, so it is kept short for Windows.
    name = f"{name}_{folder and folder[:16]}"
    exec(compile(source.replace("def entry(", f"def {name}("), __file__, "exec"), scope)
    scope[name].__module__ = scope["__name__"] = __name__
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        return compile_generated(scope[name], *example, use_cache=folder is not None)


def _load_and_store(fields: dict[str, Any], names: dict[str, Any], folder: Any) -> list[Any]:
    given, lines = [], []
    for number, (name, kind) in enumerate(fields.items()):
        is_nested = attributes.is_nested(kind)
        given.append(types.Tuple([kind.dtype, types.int64[::1]]) if is_nested else kind)
        lines.append(f"self.{name} = {f'unflattened(*a{number})' if is_nested else f'a{number}'}")
    parameters = ", ".join(f"a{number}" for number in range(len(fields)))
    load = "\n    ".join(
        [
            f"def entry({parameters}):",
            "self = new(Struct)",
            *lines,
            "return owner_and_address(self)",
        ]
    )
    values = "".join(f"self.{name}, " for name in fields)
    store = "\n    ".join(
        [
            "def entry(address):",
            "self = struct_at(Struct, address)",
            "copy = new(Struct)",
            *_lines_that_copy(fields),
            f"return ({values}), lists, owner_and_address(copy)",
        ]
    )
    scope = names | {
        "new": structref.new,
        "owner_and_address": struct.owner_and_address,
        "address_of_list": struct.address_of_list,
        "unflattened": attributes.unflattened,
    }
    return [
        entry_point(_generated("load", load, scope, folder, given)),
        entry_point(_generated("store", store, scope, folder, [0])),
    ]


def _lines_that_copy(fields: dict[str, Any]) -> list[str]:
    """Return code that fills `copy`, and puts the address of each of `self`'s lists in `lists`."""
    lines = ["lists = ()"]
    for name, kind in fields.items():
        lines.append(f"copy.{name} = self.{name}")
        if isinstance(getattr(kind, "type", kind), types.List):
            lines[0] = "lists = [0]"
            lines += [
                f"if self.{name} is not None:",
                f"    lists.append(address_of_list(self.{name}))",
                f"    copy.{name} = self.{name}.copy()",
            ]
        if attributes.is_nested(kind):
            lines += [
                f"for at, row in enumerate(self.{name}):",
                "    lists.append(address_of_list(row))",
                f"    copy.{name}[at] = row.copy()",
            ]
    return lines
