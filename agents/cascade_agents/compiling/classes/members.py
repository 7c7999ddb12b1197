"""An object's methods and attributes, as one attempt to compile it finds them."""

import collections
import functools
import inspect
import types as python_types
from collections.abc import Hashable, Mapping
from typing import Any

import numba
import numpy as np
from numba import types

from _cascade_core.jit import METHOD_OPTIONS
from cascade_agents.compiling.branches import Functions
from cascade_agents.compiling.classes import attributes
from cascade_agents.compiling.classes.attributes import UnfitValue
from cascade_agents.compiling.classes.editing import Compilation
from cascade_agents.compiling.classes.methods import Reach
from cascade_agents.compiling.classes.operations import is_whole
from cascade_agents.compiling.classes.pipeline import jit_for
from cascade_agents.compiling.mark import CHECKS_ONLY
from cascade_agents.compiling.snapshot import NotCompilable, Snapshot, constant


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
