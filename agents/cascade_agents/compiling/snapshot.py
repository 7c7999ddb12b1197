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

# An object from these packages can be identified by its name, since the disk cache is kept apart
# for each of their versions.
_KNOWN_PACKAGES = ("builtins", "math", "numpy", *OUR_PACKAGES)
_NUMPY_RANDOM = {id(value) for value in vars(np.random).values() if callable(value)}
_LONGEST_TUPLE = 1000  # numba's limit. A constant list may be compiled in as a tuple.
# The objects behind each `_Identity`. They are kept alive, so that their ids aren't reused.
_identified: dict[int, Any] = {}


class Snapshot(NamedTuple):
    """A frozen copy of a function or a constant.

    Attributes:
        python: The copy that runs in Python, to check the compiled code.
        for_numba: Builds the copy to compile, given the decorators `jit` for the function and
            `helpers_jit` for its helpers. It is lazy, because `key` usually finds compiled code.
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
    # numba mixes up keyword-only arguments, so the copy for numba makes them positional.
    n_arguments = code.co_argcount + code.co_kwonlyargcount
    keyword_defaults = function.__kwdefaults__ or {}
    keyword_only = code.co_varnames[code.co_argcount : n_arguments]
    defaults = (*(function.__defaults__ or ()), *map(keyword_defaults.get, keyword_only))
    if callers:  # Otherwise it is a `@score_agent` function, whose defaults may be overridden.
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
    empty_cell = types.CellType()  # that of a variable which hasn't been assigned yet
    enclosed = {name: cell.cell_contents for name, cell in cells if cell != empty_cell}
    visible = function.__globals__ | enclosed
    parts: dict[tuple[str, ...], Snapshot] = {}
    for (name, *attributes), line in _names_read(code):
        if name not in visible:
            continue
        # For `settings.RATE` in a user's module, `to_copy` is the rate. For `np.random.rand` it is
        # just `np`, since numba reads a library's attributes by itself. `value` is `rand`.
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
        parts[tuple(path)] = snapshot_value(to_copy, function, callers, line)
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
            continue  # A prefix of this dotted name, a whole module, is among the values already.
        holder: Any = names  # For `a.b.c`, make stand-in modules `a` and `a.b` to hold `c`.
        for module in path[:-1]:
            holder = vars(holder.setdefault(module, types.ModuleType(module)))
        holder[path[-1]] = value
    closure = tuple(types.CellType(names.get(name)) for name in code.co_freevars)
    return types.FunctionType(code, names, function.__name__, defaults, closure)


def snapshot_value(
    value: Any, reader: types.FunctionType, callers: tuple[Any, ...] = (), line: int = 0
) -> Snapshot:
    """Take a snapshot of a value that the function `reader` reads: a helper or a constant."""
    _refuse_global_random(value, reader.__code__, line or reader.__code__.co_firstlineno)
    # `py_func` unwraps a helper that the user has decorated with `@numba.njit`.
    unwrapped = getattr(value, "py_func", value) if callable(value) else value
    if isinstance(unwrapped, types.FunctionType) and (
        unwrapped.__globals__ is reader.__globals__ or is_users_module(unwrapped.__module__)
    ):
        return snapshot(unwrapped, (*callers, reader))
    copy = _frozen(value)
    return Snapshot(copy, lambda jit, helpers_jit: copy, _key_of(value))


def _frozen(value: Any) -> Any:
    """Copy any arrays as read-only, so that a function which writes to one doesn't compile."""
    if isinstance(value, np.ndarray):
        return read_only(value.copy())
    if type(value) in (tuple, list):
        return type(value)(map(_frozen, value))
    if isinstance(value, tuple) and hasattr(value, "_make"):  # a named tuple
        return value._make(map(_frozen, value))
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
    if isinstance(value, type) and issubclass(value, tuple):  # such as a named tuple's class
        defaults = getattr(value, "_field_defaults", None)
        return value.__name__, getattr(value, "_fields", None), repr(defaults)
    if is_known or not callable(value):  # Any other callable's pickle would miss edits to its code.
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
            # Compiled code reports errors by their offset from the function's first line, so those
            # offsets are hashed too. A line is `None` for an instruction with no source.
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
        reason = "only Python can make a generator. Make it once in __init__, and reuse it"
        raise NotCompilable(reason, code.co_filename, line)
    # A function such as `random.gauss` is a bound method of a global generator.
    owner = getattr(value, "__self__", None) if callable(value) else value
    if (
        value is random
        or value is np.random
        or id(value) in _NUMPY_RANDOM
        or isinstance(owner, random.Random | np.random.RandomState | np.random.Generator)
    ):
        raise NotCompilable(
            "it uses global random state. Draw from the argument `rng` in a score function, or "
            "from self.rng = np.random.default_rng(seed) in a class",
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
