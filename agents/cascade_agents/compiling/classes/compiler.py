"""Compile an object's methods, and copy its attributes into and out of compiled code.

Each attribute becomes a typed field of a struct (see `attributes.py`), but the right types aren't
known in advance: `self.mean = 0` in `__init__` may be followed by `self.mean = 0.5` in `update`. So
`_compile` starts with the types of the current values, and starts again whenever an assignment
shows that a field must be wider.

The result is a `CompiledClass`, which is cached in memory and on disk. A `CompiledObject` pairs it
with one object for one run.
"""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numba
from numba import types
from numba.experimental import structref

from _cascade_core.jit import compile_generated
from _cascade_core.numba_internals import entry_point
from cascade_agents.compiling.branches import UserFunctions
from cascade_agents.compiling.check import Mismatch
from cascade_agents.compiling.classes import attributes
from cascade_agents.compiling.classes.members import Members
from cascade_agents.compiling.classes.methods import Entry, find_reachable
from cascade_agents.compiling.explanations import refusal_by_numba
from cascade_agents.compiling.snapshot import NotCompilable, stable_digest

_MAX_ATTEMPTS = 30  # at compiling one class; each widened field costs an attempt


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
    reachable = find_reachable(type(instance), entries)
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
                scope |= {name: members.entry_method(name) for name in entry.other_methods}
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
