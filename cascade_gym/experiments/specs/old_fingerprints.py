"""Fingerprints as earlier releases of cascade-gym computed them, to recognise their stored runs.

The first two releases used `describe` below, and the third a variant of `fingerprints.describe`.
Never change what `describe` returns: labels and the names of folders are still made from it. It
misses some edits to a user's code, so once a folder is recognised, its fingerprints are updated.
"""

import contextlib
import functools
import hashlib
import math
import os
import re
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from _cascade_core.introspection import is_users_module, with_nested
from cascade_gym.data import ClickLog, FittedClicks, Letor, Likes
from cascade_gym.experiments.specs import fingerprints
from cascade_gym.experiments.specs.fingerprints import (
    BOOKKEEPING_FROM_3_14,
    Describe,
    digest,
    library_name,
)

_LONGEST_LIST = 32
_BOOKKEEPING = {"__module__", "__doc__", "__dict__", "__weakref__", "__firstlineno__", "_abc_impl"}
_BOOKKEEPING |= BOOKKEEPING_FROM_3_14

describe_as_third_release = functools.partial(fingerprints.describe, as_third_release=True)


def as_earlier_releases(identity: Callable[[Describe], dict[str, Any]]) -> list[dict[str, Any]]:
    """Compute an agent's or env's identity as the third release did, and as the first two did."""
    identities = []
    for old_describe in (describe_as_third_release, describe):
        with contextlib.suppress(Exception):  # If it fails, that release can't have stored the run.
            identities.append(identity(old_describe))
    return identities


def describe(value: Any, _seen: set[int] | None = None) -> Any:
    """Turn a value into JSON data, exactly as the first two releases did."""
    seen = set() if _seen is None else _seen
    if isinstance(value, np.ndarray) and value.size > 100_000:
        return f"sha256:{hashlib.sha256(value.tobytes()).hexdigest()}{value.shape}{value.dtype}"
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        if not math.isfinite(value):
            return str(value)
        return int(value) if value.is_integer() else value
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, os.PathLike | bytes | complex | range):
        return str(value)
    if isinstance(value, Likes | Letor | ClickLog | FittedClicks):
        return f"sha256:{value.digest()}"
    if isinstance(value, list | tuple):
        entries = [describe(entry, seen) for entry in value]
        return entries if len(entries) <= _LONGEST_LIST else f"sha256:{digest(entries)}"
    if isinstance(value, set | frozenset):
        return sorted(digest(describe(entry, set(seen))) for entry in value)
    if id(value) in seen:
        return "itself"
    seen = seen | {id(value)}
    if isinstance(value, dict):
        return {str(key): describe(entry, seen) for key, entry in value.items()}
    return _describe_object(value, seen)


def _describe_object(value: Any, seen: set[int]) -> Any:
    # Unwrap a numba function, a method, a decorated function, a property or a partial.
    for wrapped in ("py_func", "__func__", "__wrapped__", "fget", "func"):
        if not isinstance(value, type | types.ModuleType) and hasattr(value, wrapped):
            bound = [getattr(value, name, None) for name in ("args", "keywords")]
            return describe([getattr(value, wrapped), *bound], seen)
    if isinstance(value, types.ModuleType):
        if not is_users_module(value.__name__):
            return value.__name__
        public = {name: entry for name, entry in vars(value).items() if not name.startswith("__")}
        return digest(describe(public, seen))
    if isinstance(value, types.CodeType):
        return [value.co_code.hex(), value.co_names, digest(describe(value.co_consts, seen))]
    if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
        if not is_users_module(value.__module__):
            return library_name(value)
        return f"{value.__name__} sha256:{digest(describe(_parts(value), seen))}"
    if hasattr(value, "to_numpy"):
        return describe(value.to_numpy(), seen)
    if not is_users_module(type(value).__module__):
        return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
    slots = {name: getattr(value, name, None) for name in getattr(value, "__slots__", ())}
    return {
        "class": describe(type(value), seen),
        **describe(getattr(value, "__dict__", slots), seen),
    }


def _parts(value: Any) -> list[Any]:
    if isinstance(value, type):
        skipped = _BOOKKEEPING | {"__slotnames__", "__dataclass_fields__", "__annotations__"}
        return [value.__bases__, {k: v for k, v in vars(value).items() if k not in skipped}]
    used_globals = {
        name: value.__globals__[name]
        for code in with_nested(value.__code__)
        for name in code.co_names
        if name in value.__globals__
    }
    empty_cell = types.CellType()
    captured = [cell.cell_contents for cell in value.__closure__ or () if cell != empty_cell]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, used_globals, captured]
