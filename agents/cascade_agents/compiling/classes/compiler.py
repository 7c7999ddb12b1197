"""Compile an object's methods, for the types that its attributes have and come to have."""

import collections
import functools
import inspect
import types as python_types
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.experimental import structref

from _cascade_core.jit import METHOD_OPTIONS, compile_generated
from _cascade_core.numba_internals import entry_point
from cascade_agents.compiling.branches import Functions
from cascade_agents.compiling.check import Mismatch
from cascade_agents.compiling.classes import attributes
from cascade_agents.compiling.classes.attributes import UnfitValue
from cascade_agents.compiling.classes.editing import Compilation
from cascade_agents.compiling.classes.methods import Entry, Reach, reach_of
from cascade_agents.compiling.classes.operations import is_whole
from cascade_agents.compiling.classes.pipeline import jit_for
from cascade_agents.compiling.decorator import CHECKS_ONLY
from cascade_agents.compiling.explanations import refusal_by_numba
from cascade_agents.compiling.snapshot import NotCompilable, Snapshot, constant, stable_digest

# An object's methods and attributes, as one attempt to compile it finds them.


class Members(Compilation):
    """An object's methods and attributes, as `rewriting.Members` asks for them."""

    raises_as_python = True

    def __init__(self, instance: Any, reach: Reach, extras: Mapping[str, Any], start: int) -> None:
        self.reach, self.is_trusted = reach, CHECKS_ONLY in vars(type(instance))
        self.fields = {name: attributes.type_of(value) for name, value in extras.items()}
        self._constants: dict[str, Snapshot] = {}
        self._unfit: dict[str, str] = {}
        self._untyped: set[str] = set()  # empty lists, which take the type of the first entry
        own, methods = getattr(instance, "__dict__", {}), {name for _, name in reach.methods}
        self._hidden = methods & own.keys()
        for name in sorted(reach.names - (methods - self._hidden)):
            if name in reach.assigned or inspect.getattr_static(instance, name, self) is not self:
                self._enter(name, getattr(instance, name, None))
        for name in reach.assigned & (methods - self._hidden):
            self._unfit[name] = "is set through a property: set the attribute itself"
        lists = {name: attributes.lists_in(getattr(instance, name, None)) for name in self.fields}
        counts = collections.Counter(id(part) for parts in lists.values() for part in parts)
        for name, parts in lists.items():
            if any(counts[id(part)] > 1 for part in parts):
                self._unfit[name] = attributes.SHARED_LIST
                del self.fields[name]
        self._first_fields, self._started_empty = dict(self.fields), set(self._untyped)
        self._mixed = {name for name in self.fields if _is_mixed(getattr(instance, name, None))}
        super().__init__(Functions(self.key(), start))

    def _enter(self, name: str, value: Any) -> None:
        is_function = isinstance(value, python_types.FunctionType | np.ufunc)
        try:
            if name not in self.reach.assigned and (is_function or isinstance(value, str | None)):
                self._constants[name] = constant(
                    value, next(iter(self.reach.methods.values())).function
                )
            else:
                self.fields[name] = attributes.type_of(value)
                if isinstance(value, list) and all(map(attributes.is_empty_list, value)):
                    self._untyped.add(name)
        except UnfitValue as unfit:
            self._unfit[name] = str(unfit)
        except NotCompilable as unfit:
            self._unfit[name] = f"is a function, and {unfit}"

    def key(self) -> Hashable:
        methods = [
            (place, method.kind, getattr(method.copy, "key", None))
            for place, method in self.reach.methods.items()
        ]
        constants = [(name, part.key) for name, part in self._constants.items()]
        others = str(self.fields), *sorted(self._unfit.items()), *sorted(self._untyped)
        return tuple(methods), tuple(constants), others, tuple(sorted(self._mixed)), self.is_trusted

    def start_attempt(self) -> None:
        self._copies: dict[tuple[int, str], Any] = {}
        self._attempted = dict(self.fields)
        self.refusal = None
        self.widened = self._mixed | {
            name
            for name, kind in self._first_fields.items()
            if is_whole(kind)
            and not is_whole(self.fields[name])
            and name not in self._started_empty
        }

    def _jit(self, owner: type | None) -> Any:
        return jit_for(self, METHOD_OPTIONS, owner)

    def entry_method(self, name: str) -> Any:
        return (self.method(name, None, True) or [None])[0]

    def method(self, name: str, start: type | None, inclusive: bool) -> tuple[Any, str] | None:
        parents = self.reach.parents
        if start is None and name in self._hidden:
            return None
        for place in range(
            0 if start is None else parents.index(start) + (not inclusive), len(parents)
        ):
            if (method := self.reach.methods.get((place, name))) is None:
                continue
            if isinstance(method.copy, NotCompilable):
                raise self.refuse(method.copy)
            if (place, name) not in self._copies:
                owner = None if method.kind == "static" else parents[place]
                self._copies[place, name] = method.copy.for_numba(self._jit(owner), self._jit(None))
            return self._copies[place, name], method.kind
        return None

    def is_parent(self, value: Any) -> bool:
        return any(value is parent for parent in self.reach.parents)

    def constant(self, name: str, place: tuple[str, int]) -> tuple[Any] | None:
        if name in self._constants:
            return (self._constants[name].for_numba(self._jit(None), self._jit(None)),)
        if name not in self.fields:
            what = self._unfit.get(name, "is never set")
            raise self.refuse(NotCompilable(f"self.{name} {what}", *place))
        return None

    def fit(self, name: str, depth: int, place: tuple[str, int]) -> Any:
        self.constant(name, place)
        kind = self._attempted[name]
        for _ in range(depth):
            if not isinstance(kind, types.List):
                return None  # An array cuts a value down to its type in Python too.
            kind = kind.dtype
        return attributes.fitted(functools.partial(self._target, name, depth, kind, place))

    def _target(self, name: str, depth: int, held: Any, place: tuple[str, int], given: Any) -> Any:
        if not given.is_precise():
            raise numba.TypingError("The value's type is not yet known.")
        needed = attributes.wider(held, given)
        if needed == held:
            return held
        if needed is None and depth and name in self._untyped:
            self._untyped.remove(name)
            needed = attributes.wider(given, given)
        if needed is None:
            kinds = f"holds {_named(held)} and is then given {_named(given)}"
            reason = f"self.{name} {kinds}: keep to one kind of value, from __init__ on"
            raise self.refuse(NotCompilable(reason, *place))
        for _ in range(depth):
            needed = types.List(needed)
        self.fields[name] = needed
        raise numba.TypingError(f"self.{name} needs a wider type.")


def _is_mixed(value: Any) -> bool:
    """Say whether a list holds both whole numbers and floats."""
    return isinstance(value, list) and {int, float} <= set(map(type, value))


def _named(kind: Any) -> str:
    if isinstance(kind, types.Array):
        return f"a {kind.ndim}-D array of {kind.dtype}"
    return str(types.unliteral(kind))


# Compile an object's methods, for the types that its attributes have and come to have.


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
        names = {
            "Struct": attributes.Struct(list(fields.items())),
            "struct_at": attributes.struct_at,
        }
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
        "owner_and_address": attributes.owner_and_address,
        "address_of_list": attributes.address_of_list,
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
