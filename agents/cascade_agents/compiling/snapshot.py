"""A copy of the user's function that numba can compile, with its helpers and constants as of now.

numba takes the globals that a function reads for constants, and never looks at them again. So each
agent takes a new snapshot, and compiled code is reused only for an equal one. The snapshot also
has a copy that stays in Python, to check the compiled one against.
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

# Those whose release is part of the cache's name.
_KNOWN_PACKAGES = ("builtins", "math", "numpy", *OUR_PACKAGES)
_NUMPY_RANDOM = {id(value) for value in vars(np.random).values() if callable(value)}
_LONGEST_TUPLE = 1000  # that numba compiles
_identified: dict[int, Any] = {}  # kept alive, so that no other object gets the same id


class Snapshot(NamedTuple):
    python: Any
    # It takes the decorators for the function and for its helpers. Most snapshots find their kernel
    # by the key, and never call it.
    for_numba: Callable[..., Any]
    key: Hashable


class NotCompilable(Exception):
    """The function would compile, but not do what it does in Python."""

    def __init__(self, reason: str, file: str, line: int) -> None:
        super().__init__(reason)
        self.file, self.line = file, line


def snapshot(function: types.FunctionType, callers: tuple[Any, ...] = ()) -> Snapshot:
    code = function.__code__
    if function in callers:
        raise NotCompilable("it calls itself", code.co_filename, code.co_firstlineno)
    if line := _line_of_outer_assignment(code):
        raise NotCompilable("it changes a variable outside itself", code.co_filename, line)
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    enclosed = {name: cell.cell_contents for name, cell in cells if cell != types.CellType()}
    visible = function.__globals__ | enclosed
    parts: dict[tuple[str, ...], Snapshot] = {}  # by their dotted names
    for (name, *attributes), line in _names_read(code):
        if name not in visible:
            continue
        path = [name]
        value = held = visible[name]
        for attribute in attributes:
            if not isinstance(value, types.ModuleType) or not hasattr(value, attribute):
                break
            # numba reads a library's attributes by itself.
            is_copied = value is held and is_users_module(value.__name__)
            value = getattr(value, attribute)
            if is_copied:
                path, held = [*path, attribute], value
        _refuse_global_random(value, code, line)
        parts[tuple(path)] = constant(held, function, callers, line)
    # numba mixes up keyword-only arguments, so its copy has none.
    count = code.co_argcount + code.co_kwonlyargcount
    by_name, keyword_only = (
        function.__kwdefaults__ or {},
        code.co_varnames[code.co_argcount : count],
    )
    defaults = (*(function.__defaults__ or ()), *map(by_name.get, keyword_only))
    if callers:  # The formula's own defaults are parameters, which may have been replaced.
        _refuse_global_random(defaults, code, code.co_firstlineno)

    def for_numba(jit: Any, helpers_jit: Any) -> Any:
        flat = code.replace(co_argcount=count, co_kwonlyargcount=0)
        values = {path: part.for_numba(helpers_jit, helpers_jit) for path, part in parts.items()}
        return jit(_copy(function, flat, _frozen(defaults), values))

    values = {path: part.python for path, part in parts.items()}
    python = _copy(function, code, function.__defaults__, values)
    python.__kwdefaults__ = by_name
    keys = ((path, part.key) for path, part in parts.items())
    return Snapshot(python, for_numba, (code, _content(defaults), *keys))


def _copy(
    function: types.FunctionType,
    code: types.CodeType,
    defaults: tuple[Any, ...] | None,
    values: dict[tuple[str, ...], Any],
) -> types.FunctionType:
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
    """Return what stands for a value in the copies of `reader`."""
    _refuse_global_random(value, reader.__code__, line or reader.__code__.co_firstlineno)
    plain = getattr(value, "py_func", value) if callable(value) else value
    if isinstance(plain, types.FunctionType) and (
        plain.__globals__ is reader.__globals__ or is_users_module(plain.__module__)
    ):
        return snapshot(plain, (*callers, reader))
    copy = _frozen(value)
    return Snapshot(copy, lambda *decorators: copy, _content(value))


def _frozen(value: Any) -> Any:
    """Copy any arrays as read-only, so that a function which writes to one doesn't compile."""
    if isinstance(value, np.ndarray):
        return read_only(value.copy())
    if type(value) in (tuple, list) or (isinstance(value, tuple) and hasattr(value, "_make")):
        return getattr(value, "_make", type(value))(map(_frozen, value))
    return value


def _content(value: Any) -> Hashable:
    """Return a key that is equal only for values that compile to the same code.

    A pickle won't do for everything: it gives a class by its name alone, or fails.
    """
    is_module = isinstance(value, types.ModuleType)
    home = value.__name__ if is_module else getattr(value, "__module__", None) or "builtins"
    is_known = str(home).partition(".")[0] in _KNOWN_PACKAGES
    if is_module:
        return value.__name__ if is_known else _identity(value)
    if isinstance(value, tuple) or (isinstance(value, list) and len(value) <= _LONGEST_TUPLE):
        return _content(type(value)), *map(_content, value)
    if isinstance(value, enum.Enum):
        return _content(type(value)), value.name
    if isinstance(value, enum.EnumMeta):
        members: Any = value.__members__
        items = [(name, member.value) for name, member in members.items()]
        return value.__name__, issubclass(value, int), _content(items)
    if isinstance(value, type) and issubclass(value, tuple):
        defaults = getattr(value, "_field_defaults", None)
        return value.__name__, getattr(value, "_fields", None), repr(defaults)
    if is_known or not callable(value):
        with contextlib.suppress(Exception):
            return hashlib.sha256(pickle.dumps(value)).digest()
    return _identity(value)


@dataclasses.dataclass(frozen=True)
class _Identity:
    """Stands for an object within this process alone."""

    number: int


def _identity(value: Any) -> _Identity:
    _identified[id(value)] = value
    return _Identity(id(value))


def stable_digest(key: Any) -> str | None:
    """Return a name for a snapshot's key that holds in every process, if it has one."""

    def text(part: Any) -> str:
        if isinstance(part, _Identity):
            raise LookupError
        if isinstance(part, types.CodeType):
            counts = part.co_argcount, part.co_kwonlyargcount, part.co_flags
            names = part.co_names, part.co_varnames, part.co_freevars, part.co_cellvars
            handlers = getattr(part, "co_exceptiontable", b"")
            # Compiled code names the line at which it stops, counted from the function's first.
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
    """numba would swap these for a generator of its own, which no seed reaches."""
    if isinstance(value, tuple | list):
        for part in value:
            _refuse_global_random(part, code, line)
    is_maker = isinstance(value, type) or value is np.random.default_rng
    if is_maker and id(value) in _NUMPY_RANDOM:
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
    """Find an assignment to a `nonlocal`, which numba would forget after each call."""
    if not code.co_freevars:
        return 0
    lines, line = dict(dis.findlinestarts(code)), code.co_firstlineno
    for step in dis.get_instructions(code):
        line = lines.get(step.offset) or line
        if step.opname == "STORE_DEREF" and step.argval in code.co_freevars:
            return line
    return 0


@functools.lru_cache(maxsize=256)
def _names_read(code: types.CodeType) -> list[tuple[list[str], int]]:
    return list(dotted_names(code))
