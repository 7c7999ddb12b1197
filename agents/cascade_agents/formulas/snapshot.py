"""A copy of the user's function that numba can compile, with its helpers and constants as of now.

numba takes the globals that a function reads for constants, and never looks at them again. So each
agent takes a new snapshot, and compiled code is reused only for an equal one.
"""

import dis
import hashlib
import pickle
import random
import types
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numba
import numpy as np

from _cascade_core.origins import is_users_module

# A wrong index raises, where a kernel's would read or write someone else's memory.
_SAFE = {"boundscheck": True, "error_model": "numpy", "nogil": True, "_nrt": True}


class Snapshot(NamedTuple):
    value: Any
    key: Hashable


class Unfit(Exception):
    """The function would compile, but not do what it does in Python."""

    def __init__(self, reason: str, code: types.CodeType, line: int) -> None:
        super().__init__(reason)
        self.file, self.line = code.co_filename, line


def snapshot(function: types.FunctionType, callers: tuple[Any, ...] = ()) -> Snapshot:
    code = function.__code__
    if function in callers:
        raise Unfit("it calls itself", code, code.co_firstlineno)
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    enclosed = {name: cell.cell_contents for name, cell in cells if cell != types.CellType()}
    visible, keys = function.__globals__ | enclosed, []
    copies: dict[str, Any] = {}
    for (name, *attributes), line in _dotted_names(code):
        if name not in visible:
            continue
        value = visible[name]
        holder: Any = copies  # `None` once inside a library, which numba reads by itself
        for attribute in attributes:
            if not isinstance(value, types.ModuleType) or not hasattr(value, attribute):
                break
            if holder is not None and is_users_module(value.__name__):
                holder = vars(holder.setdefault(name, types.ModuleType(value.__name__)))
            elif holder is not None:
                holder[name], holder = value, None
            name, value = attribute, getattr(value, attribute)
        if _is_global_dice(value):
            raise Unfit("it uses global random state; name `rng` and draw from that", code, line)
        if holder is not None:
            holder[name], key = constant(value, function, callers)
            keys.append((name, key))
    names = {"__name__": function.__module__, "__builtins__": __builtins__} | copies
    closure = tuple(types.CellType(copies.get(name)) for name in code.co_freevars)
    # numba mixes up keyword-only arguments, so the copy has none.
    count = code.co_argcount + code.co_kwonlyargcount
    by_name, keyword_only = (
        function.__kwdefaults__ or {},
        code.co_varnames[code.co_argcount : count],
    )
    defaults = (*(function.__defaults__ or ()), *map(by_name.get, keyword_only))
    flat = code.replace(co_argcount=count, co_kwonlyargcount=0)
    copy = types.FunctionType(flat, names, function.__name__, defaults, closure)
    compiled = numba.njit(forceinline=True, **_SAFE)(copy)
    return Snapshot(compiled, (code, code.co_filename, _content(defaults), *keys))


def constant(value: Any, reader: types.FunctionType, callers: tuple[Any, ...] = ()) -> Snapshot:
    """Return what stands for a value in `reader`'s compiled code."""
    plain = getattr(value, "py_func", value) if callable(value) else value
    if isinstance(plain, types.FunctionType) and (
        plain.__globals__ is reader.__globals__ or is_users_module(plain.__module__)
    ):
        return snapshot(plain, (*callers, reader))
    return Snapshot(value.copy() if isinstance(value, np.ndarray) else value, _content(value))


def _content(value: Any) -> Hashable:
    if isinstance(value, types.ModuleType):
        return value.__name__
    try:
        return hashlib.sha256(pickle.dumps(value)).digest()
    except Exception:  # Whatever can't be pickled, numba can't take for a constant either.
        return repr(type(value))


def _is_global_dice(value: Any) -> bool:
    """numba would swap these for a generator of its own, which no seed reaches."""
    owner = getattr(value, "__self__", None) if callable(value) else None
    is_module = value is random or value is np.random
    return is_module or isinstance(owner, random.Random | np.random.RandomState)


def _dotted_names(code: types.CodeType) -> Iterator[tuple[list[str], int]]:
    """Yield each outer name that the code reads, with the attributes that follow, and its line."""
    path: list[str] = []
    lines, line = dict(dis.findlinestarts(code)), code.co_firstlineno
    for step in dis.get_instructions(code):
        if path and step.opname in ("LOAD_ATTR", "LOAD_METHOD", "EXTENDED_ARG"):
            path += [step.argval] * (step.opname != "EXTENDED_ARG")
            continue
        if path:
            yield path, line
        line = lines.get(step.offset) or line
        is_outer = step.opname == "LOAD_GLOBAL" or (
            step.opname in ("LOAD_DEREF", "LOAD_CLOSURE") and step.argval in code.co_freevars
        )
        path = [step.argval] if is_outer else []
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _dotted_names(inner)
