"""Look up an object's methods and attributes, and give each attribute a type, for `compiler.py`."""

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
from cascade_agents.compiling.branches import UserFunctions
from cascade_agents.compiling.classes import attributes
from cascade_agents.compiling.classes.attributes import UnsupportedValue
from cascade_agents.compiling.classes.editing import Compilation
from cascade_agents.compiling.classes.methods import Reachable
from cascade_agents.compiling.classes.operations import is_integral
from cascade_agents.compiling.classes.pipeline import jit_for
from cascade_agents.compiling.decorator import is_built_in_agent
from cascade_agents.compiling.snapshot import NotCompilable, Snapshot, snapshot_value

_MISSING = object()


class Members(Compilation):
    """The methods and attributes of the object being compiled.

    It implements the protocol `rewriting.Members`, whose methods are documented there.

    Attributes:
        fields: The numba type of each field of the struct. Compiling may widen them.
    """

    math_errors_raise = True

    def __init__(
        self, instance: Any, reachable: Reachable, extras: Mapping[str, Any], first_flag: int
    ) -> None:
        self.reachable = reachable
        self.is_built_in = is_built_in_agent(instance)
        self.fields = {name: attributes.type_of(value) for name, value in extras.items()}
        # Functions, strings and `None` that are never reassigned are compiled in, not stored.
        self._constants: dict[str, Snapshot] = {}
        # Why an attribute can't be compiled. It matters only if compiled code uses it.
        self._unsupported: dict[str, str] = {}
        self._untyped_lists: set[str] = set()  # empty, so their first entry will decide their type

        method_names = {name for _, name in reachable.methods}
        # An instance attribute hides a method of the same name.
        self._hidden_methods = method_names & getattr(instance, "__dict__", {}).keys()
        visible_methods = method_names - self._hidden_methods
        for name in sorted(reachable.names - visible_methods):
            exists = inspect.getattr_static(instance, name, _MISSING) is not _MISSING
            if exists or name in reachable.assigned:
                self._add_attribute(name, getattr(instance, name, None))
        for name in reachable.assigned & visible_methods:
            self._unsupported[name] = "is set through a property: set the attribute itself"
        self._reject_shared_lists(instance)

        self._initial_fields = dict(self.fields)
        self._started_empty = set(self._untyped_lists)
        self._mixed_lists = {
            name for name in self.fields if _mixes_ints_and_floats(getattr(instance, name, None))
        }
        super().__init__(UserFunctions(self.key(), first_flag))

    def _reject_shared_lists(self, instance: Any) -> None:
        """Mark as unsupported each field whose list, or inner list, is also held elsewhere."""
        lists = {name: attributes.lists_in(getattr(instance, name, None)) for name in self.fields}
        counts = collections.Counter(id(part) for parts in lists.values() for part in parts)
        for name, parts in lists.items():
            if any(counts[id(part)] > 1 for part in parts):
                self._unsupported[name] = attributes.SHARED_LIST
                del self.fields[name]

    def _add_attribute(self, name: str, value: Any) -> None:
        """Record an attribute as a constant, as a field, or as unsupported."""
        may_be_constant = isinstance(value, python_types.FunctionType | np.ufunc | str | None)
        try:
            if may_be_constant and name not in self.reachable.assigned:
                # `reader` only supplies the user's module, and a line to name in a warning.
                any_method = next(iter(self.reachable.methods.values()))
                self._constants[name] = snapshot_value(value, reader=any_method.function)
            else:
                self.fields[name] = attributes.type_of(value)
                if isinstance(value, list) and all(map(attributes.is_empty_list, value)):
                    self._untyped_lists.add(name)
        except UnsupportedValue as error:
            self._unsupported[name] = str(error)
        except NotCompilable as error:
            self._unsupported[name] = f"is a function, and {error}"

    def key(self) -> Hashable:
        """Return a key that is equal only for objects that compile to the same code."""
        methods = [
            (method_id, method.kind, getattr(method.snapshot, "key", None))
            for method_id, method in self.reachable.methods.items()
        ]
        constants = [(name, part.key) for name, part in self._constants.items()]
        others = str(self.fields), *sorted(self._unsupported.items()), *sorted(self._untyped_lists)
        mixed_lists = tuple(sorted(self._mixed_lists))
        return tuple(methods), tuple(constants), others, mixed_lists, self.is_built_in

    def start_attempt(self) -> None:
        """Prepare to compile every method afresh, with the fields' current types."""
        self._jitted_methods: dict[tuple[int, str], Any] = {}
        self._struct_fields = dict(self.fields)  # the types that this attempt's struct has
        self.refusal = None
        self.ints_held_as_floats = self._mixed_lists | {
            name
            for name, numba_type in self._initial_fields.items()
            if is_integral(numba_type)
            and not is_integral(self.fields[name])
            and name not in self._started_empty
        }

    def _jit(self, owner: type | None) -> Any:
        return jit_for(self, METHOD_OPTIONS, owner)

    def entry_method(self, name: str) -> Any:
        """Return the compiled method that `self.name` refers to, or `None`."""
        function, _kind = self.method(name) or (None, None)
        return function

    def method(
        self, name: str, from_class: type | None = None, inclusive: bool = True
    ) -> tuple[Any, str] | None:
        classes = self.reachable.classes
        if from_class is None and name in self._hidden_methods:
            return None
        if from_class is None:
            first = 0
        else:
            first = classes.index(from_class) if inclusive else classes.index(from_class) + 1
        for class_index in range(first, len(classes)):
            method = self.reachable.methods.get((class_index, name))
            if method is None:
                continue
            if isinstance(method.snapshot, NotCompilable):
                raise self.refuse(method.snapshot)
            if (class_index, name) not in self._jitted_methods:
                owner = None if method.kind == "static" else classes[class_index]
                self._jitted_methods[class_index, name] = method.snapshot.for_numba(
                    jit=self._jit(owner), helpers_jit=self._jit(owner=None)
                )
            return self._jitted_methods[class_index, name], method.kind
        return None

    def is_class_or_base(self, value: Any) -> bool:
        return any(value is candidate for candidate in self.reachable.classes)

    def refuse_if_unsupported(self, name: str, location: tuple[str, int]) -> None:
        if name not in self._constants and name not in self.fields:
            reason = self._unsupported.get(name, "is never set")
            raise self.refuse(NotCompilable(f"self.{name} {reason}", *location))

    def is_constant(self, name: str) -> bool:
        return name in self._constants

    def constant(self, name: str) -> Any:
        jit = self._jit(owner=None)
        return self._constants[name].for_numba(jit=jit, helpers_jit=jit)

    def caster_for(self, name: str, depth: int, location: tuple[str, int]) -> Any:
        """Return the cast for `self.name = value` (depth 0), `self.name[i] = value` (1), and so on.

        An array's entry needs no cast, since NumPy too converts the value to the array's dtype.
        """
        self.refuse_if_unsupported(name, location)
        numba_type = self._struct_fields[name]
        for _ in range(depth):
            if not isinstance(numba_type, types.List):
                return None
            numba_type = numba_type.dtype
        return attributes.field_caster(
            functools.partial(self._cast_target, name, depth, numba_type, location)
        )

    def _cast_target(
        self, name: str, depth: int, held_type: Any, location: tuple[str, int], value_type: Any
    ) -> Any:
        """Return the type to cast a stored value to, or widen the field and abort this attempt.

        `held_type` is the type of the field, or of its entries `depth` lists deep.
        """
        if not value_type.is_precise():
            raise numba.TypingError("The value's type is not yet known.")
        needed = attributes.wider_type(held_type, value_type)
        if needed == held_type:
            return held_type
        if needed is None and depth and name in self._untyped_lists:
            self._untyped_lists.remove(name)
            # The list's type was only a guess, so the stored value alone decides it.
            needed = attributes.wider_type(current=value_type, new=value_type)
        if needed is None:
            held, given = _describe_type(held_type), _describe_type(value_type)
            advice = "give it the same type in __init__ and everywhere else"
            reason = f"self.{name} holds {held} and is then given {given}: {advice}"
            raise self.refuse(NotCompilable(reason, *location))
        for _ in range(depth):
            needed = types.List(needed)
        self.fields[name] = needed
        raise numba.TypingError(f"self.{name} needs a wider type.")


def _mixes_ints_and_floats(value: Any) -> bool:
    return isinstance(value, list) and {int, float} <= set(map(type, value))


def _describe_type(numba_type: Any) -> str:
    if isinstance(numba_type, types.Array):
        return f"a {numba_type.ndim}-D array of {numba_type.dtype}"
    return str(types.unliteral(numba_type))
