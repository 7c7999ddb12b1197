"""Copy a user's function, together with the current values of everything that it reads.

numba treats the globals that a function reads as constants, and never looks at them again. If a
user edited a constant or a helper, as in a notebook, the compiled code would be out of date. So
each new agent takes a *snapshot*: a copy of the function with its own frozen globals, in which each
helper function is a snapshot too. Compiled code is reused only for a snapshot with an equal key.

Taking a snapshot also rejects code that numba would compile wrongly, such as code that uses the
global random state.
"""

import contextlib
import dataclasses
import dis
import enum
import functools
import hashlib
import pickle
import random
import types
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from _cascade_core.arrays import read_only
from _cascade_core.introspection import OUR_PACKAGES, dotted_names, is_users_module

# Packages whose objects can be identified by name, since their versions are in the cache's name.
_KNOWN_PACKAGES = ("builtins", "math", "numpy", *OUR_PACKAGES)
_NUMPY_RANDOM = {id(value) for value in vars(np.random).values() if callable(value)}
_LONGEST_TUPLE = 1000  # numba's limit
# The objects behind each `_Identity`. They are kept alive, so that their ids aren't reused.
_identified: dict[int, Any] = {}


class Snapshot(NamedTuple):
    """A frozen copy of a function or a constant.

    Attributes:
        python: The copy that runs in Python, for the check.
        for_numba: Builds the copy to compile, given one jit decorator for the function and one
            for its helpers. It is lazy, because `key` usually finds existing compiled code.
        key: Equal only for snapshots that compile to the same code.
    """

    python: Any
    for_numba: Callable[..., Any]
    key: Hashable


class NotCompilable(Exception):
    """The code at this file and line can't be compiled, or wouldn't behave as it does in Python."""

    def __init__(self, reason: str, file: str, line: int) -> None:
        super().__init__(reason)
        self.file, self.line = file, line


def snapshot(function: types.FunctionType, callers: tuple[Any, ...] = ()) -> Snapshot:
    """Take a snapshot of a function, or raise `NotCompilable`. `callers` detects recursion."""
    code = function.__code__
    if function in callers:
        raise NotCompilable("it calls itself", code.co_filename, code.co_firstlineno)
    if line := _line_of_outer_assignment(code):
        raise NotCompilable("it changes a variable outside itself", code.co_filename, line)
    parts = _snapshots_of_names(function, callers)
    # numba mixes up keyword-only arguments, so its copy has none.
    n_arguments = code.co_argcount + code.co_kwonlyargcount
    keyword_defaults = function.__kwdefaults__ or {}
    keyword_only = code.co_varnames[code.co_argcount : n_arguments]
    defaults = (*(function.__defaults__ or ()), *map(keyword_defaults.get, keyword_only))
    if callers:  # The formula's own defaults are parameters, which may have been replaced.
        _refuse_global_random(defaults, code, code.co_firstlineno)

    def for_numba(jit: Any, helpers_jit: Any) -> Any:
        positional_code = code.replace(co_argcount=n_arguments, co_kwonlyargcount=0)
        values = {path: part.for_numba(helpers_jit, helpers_jit) for path, part in parts.items()}
        return jit(_copy_function(function, positional_code, _frozen(defaults), values))

    values = {path: part.python for path, part in parts.items()}
    python = _copy_function(function, code, function.__defaults__, values)
    python.__kwdefaults__ = keyword_defaults
    keys = ((path, part.key) for path, part in parts.items())
    return Snapshot(python, for_numba, (code, _key_of(defaults), *keys))


def _snapshots_of_names(
    function: types.FunctionType, callers: tuple[Any, ...]
) -> dict[tuple[str, ...], Snapshot]:
    """Snapshot each global or enclosing value that a function reads, keyed by its dotted name."""
    code = function.__code__
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    enclosed = {name: cell.cell_contents for name, cell in cells if cell != types.CellType()}
    visible = function.__globals__ | enclosed
    parts: dict[tuple[str, ...], Snapshot] = {}
    for (name, *attributes), line in _names_read(code):
        if name not in visible:
            continue
        # `value` follows the dotted name through all modules. `path` and `to_copy` follow it only
        # through the user's modules, because numba reads a library's attributes by itself.
        path = [name]
        value = to_copy = visible[name]
        for attribute in attributes:
            if not isinstance(value, types.ModuleType) or not hasattr(value, attribute):
                break
            is_copied = value is to_copy and is_users_module(value.__name__)
            value = getattr(value, attribute)
            if is_copied:
                path.append(attribute)
                to_copy = value
        _refuse_global_random(value, code, line)
        parts[tuple(path)] = constant(to_copy, function, callers, line)
    return parts


def _copy_function(
    function: types.FunctionType,
    code: types.CodeType,
    defaults: tuple[Any, ...] | None,
    values: dict[tuple[str, ...], Any],
) -> types.FunctionType:
    """Build a function from `code` whose globals and closure hold only `values`."""
    names = {"__name__": function.__module__, "__builtins__": __builtins__}
    for path, value in values.items():
        if any(path[:end] in values for end in range(1, len(path))):
            continue  # The function reads the whole module too.
        holder: Any = names
        for module in path[:-1]:
            holder = vars(holder.setdefault(module, types.ModuleType(module)))
        holder[path[-1]] = value
    closure = tuple(types.CellType(names.get(name)) for name in code.co_freevars)
    return types.FunctionType(code, names, function.__name__, defaults, closure)


def constant(
    value: Any, reader: types.FunctionType, callers: tuple[Any, ...] = (), line: int = 0
) -> Snapshot:
    """Take a snapshot of a value that the function `reader` reads: a helper or a constant."""
    _refuse_global_random(value, reader.__code__, line or reader.__code__.co_firstlineno)
    unwrapped = getattr(value, "py_func", value) if callable(value) else value
    if isinstance(unwrapped, types.FunctionType) and (
        unwrapped.__globals__ is reader.__globals__ or is_users_module(unwrapped.__module__)
    ):
        return snapshot(unwrapped, (*callers, reader))
    copy = _frozen(value)
    return Snapshot(copy, lambda *decorators: copy, _key_of(value))


def _frozen(value: Any) -> Any:
    """Copy any arrays as read-only, so that a function which writes to one doesn't compile."""
    if isinstance(value, np.ndarray):
        return read_only(value.copy())
    if type(value) in (tuple, list) or (isinstance(value, tuple) and hasattr(value, "_make")):
        return getattr(value, "_make", type(value))(map(_frozen, value))
    return value


def _key_of(value: Any) -> Hashable:
    """Return a key that is equal only for values that compile to the same code.

    A hash of the pickle isn't always enough: pickle records only a class's name, and can fail.
    """
    is_module = isinstance(value, types.ModuleType)
    module_name = value.__name__ if is_module else getattr(value, "__module__", None) or "builtins"
    is_known = str(module_name).partition(".")[0] in _KNOWN_PACKAGES
    if is_module:
        return value.__name__ if is_known else _identity(value)
    if isinstance(value, tuple) or (isinstance(value, list) and len(value) <= _LONGEST_TUPLE):
        return _key_of(type(value)), *map(_key_of, value)
    if isinstance(value, enum.Enum):
        return _key_of(type(value)), value.name
    if isinstance(value, enum.EnumMeta):
        members: Any = value.__members__
        items = [(name, member.value) for name, member in members.items()]
        return value.__name__, issubclass(value, int), _key_of(items)
    if isinstance(value, type) and issubclass(value, tuple):
        defaults = getattr(value, "_field_defaults", None)
        return value.__name__, getattr(value, "_fields", None), repr(defaults)
    if is_known or not callable(value):
        with contextlib.suppress(Exception):
            return hashlib.sha256(pickle.dumps(value)).digest()
    return _identity(value)


@dataclasses.dataclass(frozen=True)
class _Identity:
    """The key of an object that has no better one than its id. It is valid only in this process."""

    number: int


def _identity(value: Any) -> _Identity:
    _identified[id(value)] = value
    return _Identity(id(value))


def stable_digest(key: Any) -> str | None:
    """Hash a snapshot's key the same way in every process. Return `None` if it holds an id."""

    def text(part: Any) -> str:
        if isinstance(part, _Identity):
            raise LookupError
        if isinstance(part, types.CodeType):
            counts = part.co_argcount, part.co_kwonlyargcount, part.co_flags
            names = part.co_names, part.co_varnames, part.co_freevars, part.co_cellvars
            handlers = getattr(part, "co_exceptiontable", b"")
            # Guards report their line as an offset from the function's first, so offsets matter
            # too.
            lines = [line and line - part.co_firstlineno for *_, line in part.co_lines()]
            return text((counts, names, part.co_code, handlers, part.co_consts, lines))
        if isinstance(part, frozenset):
            return str(sorted(map(text, part)))
        return f"({','.join(map(text, part))})" if isinstance(part, tuple) else repr(part)

    try:
        return hashlib.sha256(text(key).encode()).hexdigest()[:32]
    except LookupError:
        return None


def _refuse_global_random(value: Any, code: types.CodeType, line: int) -> None:
    """Raise `NotCompilable` for a global random generator, or a function that makes a generator.

    numba would substitute a generator of its own, which our seeds don't control.
    """
    if isinstance(value, tuple | list):
        for part in value:
            _refuse_global_random(part, code, line)
    makes_generator = isinstance(value, type) or value is np.random.default_rng
    if makes_generator and id(value) in _NUMPY_RANDOM:
        reason = "only Python can make a generator. Keep the one that __init__ makes"
        raise NotCompilable(reason, code.co_filename, line)
    owner = getattr(value, "__self__", None) if callable(value) else value
    if (
        value is random
        or value is np.random
        or id(value) in _NUMPY_RANDOM
        or isinstance(owner, random.Random | np.random.RandomState | np.random.Generator)
    ):
        raise NotCompilable(
            "it uses global random state; name `rng` in a formula, or keep "
            "self.rng = np.random.default_rng(seed) in a class, and draw from that",
            code.co_filename,
            line,
        )


def _line_of_outer_assignment(code: types.CodeType) -> int:
    """Return the line of an assignment to a `nonlocal`, or 0. numba would lose such an update."""
    if not code.co_freevars:
        return 0
    lines = dict(dis.findlinestarts(code))
    line = code.co_firstlineno
    for instruction in dis.get_instructions(code):
        line = lines.get(instruction.offset) or line
        if instruction.opname == "STORE_DEREF" and instruction.argval in code.co_freevars:
            return line
    return 0


@functools.lru_cache(maxsize=256)
def _names_read(code: types.CodeType) -> list[tuple[list[str], int]]:
    return list(dotted_names(code))
