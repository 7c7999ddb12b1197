"""Compile an object's methods, and copy its attributes into and out of compiled code.

Each attribute becomes a typed field of a struct (see `attributes.py`), but the right types aren't
known in advance: `self.mean = 0` in `__init__` may be followed by `self.mean = 0.5` in `update`. So
`_compile` starts with the types of the current values, and starts again whenever an assignment
shows that a field must be wider.

The result is a `CompiledClass`, which is cached in memory and on disk. A `CompiledObject` pairs it
with one object for one run.
"""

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
from cascade_agents.compiling.branches import UserFunctions
from cascade_agents.compiling.check import Mismatch
from cascade_agents.compiling.classes import attributes
from cascade_agents.compiling.classes.attributes import UnsupportedValue
from cascade_agents.compiling.classes.editing import Compilation
from cascade_agents.compiling.classes.methods import Entry, Reachable, find_reachable
from cascade_agents.compiling.classes.operations import is_integral
from cascade_agents.compiling.classes.pipeline import jit_for
from cascade_agents.compiling.decorator import is_built_in_agent
from cascade_agents.compiling.explanations import refusal_by_numba
from cascade_agents.compiling.snapshot import NotCompilable, Snapshot, snapshot_value, stable_digest

_MISSING = object()
_MAX_ATTEMPTS = 30  # at compiling one class; each widened field costs an attempt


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


class CompiledClass(NamedTuple):
    """The machine code for one class, with attributes of particular types."""

    fields: dict[str, Any]  # each field's numba type
    assigned: set[str]  # the attributes that its methods set
    load: Any  # makes a struct from Python values
    store: Any  # returns a struct's values to Python
    entries: list[Any]  # the compiled entry functions


class CompiledObject:
    """An object's struct for one run. `compile_object` explains the arguments.

    The struct shares its arrays and random generators with the Python object. Its numbers and lists
    are copies, so the Python object is out of date until `store` is called.
    """

    def __init__(
        self,
        instance: Any,
        compiled_class: CompiledClass,
        extras: Mapping[str, Any],
        functions: UserFunctions,
    ) -> None:
        self.instance = instance
        self.entries = compiled_class.entries
        self._compiled_class = compiled_class
        self.attribute_names = [name for name in compiled_class.fields if name not in extras]
        self.extras = extras
        self.functions = functions
        values = [
            attributes.to_field_value(extras.get(name, getattr(instance, name, None)), numba_type)
            for name, numba_type in compiled_class.fields.items()
        ]
        self._keep_alive, self.address = compiled_class.load(*values)

    def rewind(self) -> None:
        """Replace the struct with the copy that `store` last made. Arrays aren't restored."""
        self._keep_alive, self.address = self._struct_copy

    def store(self) -> None:
        """Copy the struct's fields back to the Python object, and keep a copy for `rewind`."""
        values, list_addresses, self._struct_copy = self._compiled_class.store(self.address)
        if len(set(list_addresses)) < len(list_addresses):
            raise Mismatch(type(self.instance).__name__, f"It {attributes.SHARED_LIST}.")
        for name, value in zip(self._compiled_class.fields, values, strict=True):
            current = getattr(self.instance, name, None)
            if value is current or name not in self.attribute_names:
                continue
            if isinstance(current, list) and isinstance(value, list):
                current[:] = value  # Update it in place, since other objects may refer to it.
            elif name in self._compiled_class.assigned:
                is_same_int = type(current) is int and current == value
                if not is_same_int:  # An int that was only widened to a float stays an int.
                    setattr(self.instance, name, value)


_compiled_classes: dict[Hashable, CompiledClass | NotCompilable] = {}


def compile_object(
    instance: Any, entries: list[Entry], extras: Mapping[str, Any], first_flag: int
) -> CompiledObject:
    """Compile an object and load its attributes, or raise `NotCompilable`.

    Args:
        instance: An object of a `@compiled` class.
        entries: The functions through which the loop will call its methods.
        extras: Values for additional fields, which aren't attributes of the object.
        first_flag: Where its part starts in the table of flags that record which branches have
            run: `branches.AGENT` or `branches.CLICK_MODEL`.
    """
    reachable = find_reachable(type(instance), [entry.method for entry in entries])
    members = Members(instance, reachable, extras, first_flag)
    signatures = tuple(
        (entry.source, *(str(numba.typeof(value)) for value in entry.example)) for entry in entries
    )
    key = members.key(), signatures
    # `digest` is `None` if the key is valid only in this process, which rules out the disk cache.
    digest = stable_digest(key)
    success_key = digest or key
    files = tuple(method.function.__code__.co_filename for method in reachable.methods.values())
    failure_key = key, files  # A failure's message names a file, so other files can't share it.
    compiled_class = _compiled_classes.get(success_key) or _compiled_classes.get(failure_key)
    if compiled_class is None:
        try:
            compiled_class = _compiled_classes[success_key] = _compile(members, entries, digest)
        except NotCompilable as error:
            compiled_class = _compiled_classes[failure_key] = error
    if isinstance(compiled_class, NotCompilable):
        raise compiled_class.with_traceback(None)
    return CompiledObject(instance, compiled_class, extras, members.functions)


def _compile(members: Members, entries: list[Entry], digest: str | None) -> CompiledClass:
    """Compile the entry functions, starting again each time that a field is widened.

    If numba still fails, it may lack a NumPy function, so try once more with all of them replaced.
    """
    for _ in range(_MAX_ATTEMPTS):
        fields = dict(members.fields)
        failures = []
        struct_scope = {
            "Struct": attributes.Struct(list(fields.items())),
            "struct_at": attributes.struct_at,
        }
        cache_key = None
        if digest is not None:
            cache_key = stable_digest((digest, str(fields), members.replaces_all_numpy))
        members.start_attempt()
        compiled = []
        for entry in entries:
            try:
                source = entry.source.replace("self_at(", "struct_at(Struct, ")
                method = members.entry_method(entry.method)
                scope = struct_scope | {"method": method, **entry.helpers}
                compiled.append(
                    _compile_source(entry.method, source, scope, cache_key, entry.example)
                )
            except Exception as error:  # numba's errors have no common base class.
                failures.append((entry, str(error)))
            if members.fields != fields or members.refusal:
                break
        if members.fields != fields:  # A field was widened.
            continue
        if not failures:
            load, store = _load_and_store(fields, struct_scope, cache_key)
            return CompiledClass(fields, members.reachable.assigned, load, store, compiled)
        if members.refusal:
            raise members.refusal
        if members.replaces_all_numpy:
            break
        members.replaces_all_numpy = True
    entry, message = failures[0]
    methods = members.reachable.methods.items()
    function = next(method.function for (_, name), method in methods if name == entry.method)
    raise refusal_by_numba(function, message)


def _compile_source(
    name: str, source: str, scope: dict[str, Any], cache_key: Any, example: Any
) -> Any:
    """Compile the function `entry` in `source`, for arguments like those in `example`.

    `scope` holds its globals. It is cached on disk if it has a `cache_key`.
    """
    # numba links and caches a function by its name, so the name includes the key. It becomes part
    # of a path, so it is kept short for Windows.
    name = f"{name}_{None if cache_key is None else cache_key[:16]}"
    # numba caches only a function that has a source file, so borrow this one.
    exec(compile(source.replace("def entry(", f"def {name}("), __file__, "exec"), scope)
    scope[name].__module__ = scope["__name__"] = __name__
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        return compile_generated(scope[name], *example, use_cache=cache_key is not None)


def _load_and_store(
    fields: dict[str, Any], struct_scope: dict[str, Any], cache_key: Any
) -> list[Any]:
    """Generate and compile the `load` and `store` functions of a struct with these fields.

    `load(*values)` makes a struct, and returns a reference that keeps it alive and its address.
    `store(address)` returns the struct's values, its lists' addresses, and such a pair for a copy.
    """
    argument_types, lines = [], []
    for number, (name, numba_type) in enumerate(fields.items()):
        if attributes.is_list_of_lists(numba_type):
            # A list of lists arrives as one flat list, and an array of the rows' lengths.
            argument_types.append(types.Tuple([numba_type.dtype, types.int64[::1]]))
            lines.append(f"self.{name} = unflattened(*a{number})")
        else:
            argument_types.append(numba_type)
            lines.append(f"self.{name} = a{number}")
    parameters = ", ".join(f"a{number}" for number in range(len(fields)))
    load = "\n    ".join(
        [
            f"def entry({parameters}):",
            "self = new(Struct)",
            *lines,
            "return reference_and_address(self)",
        ]
    )
    values = "".join(f"self.{name}, " for name in fields)
    store = "\n    ".join(
        [
            "def entry(address):",
            "self = struct_at(Struct, address)",
            "copy = new(Struct)",
            *_lines_that_copy(fields),
            f"return ({values}), lists, reference_and_address(copy)",
        ]
    )
    scope = struct_scope | {
        "new": structref.new,
        "reference_and_address": attributes.reference_and_address,
        "address_of_list": attributes.address_of_list,
        "unflattened": attributes.unflattened,
    }
    example_address = 0
    return [
        entry_point(_compile_source("load", load, scope, cache_key, argument_types)),
        entry_point(_compile_source("store", store, scope, cache_key, [example_address])),
    ]


def _lines_that_copy(fields: dict[str, Any]) -> list[str]:
    """Return code that fills `copy`, and puts the address of each of `self`'s lists in `lists`."""
    lines = ["lists = ()"]
    for name, numba_type in fields.items():
        lines.append(f"copy.{name} = self.{name}")
        if isinstance(attributes.without_optional(numba_type), types.List):
            lines[0] = "lists = [0]"  # The 0 tells numba the type of the list.
            lines += [
                f"if self.{name} is not None:",
                f"    lists.append(address_of_list(self.{name}))",
                f"    copy.{name} = self.{name}.copy()",
            ]
        if attributes.is_list_of_lists(numba_type):
            lines += [
                f"for at, row in enumerate(self.{name}):",
                "    lists.append(address_of_list(row))",
                f"    copy.{name}[at] = row.copy()",
            ]
    return lines
