"""Turn whatever decides a run into plain data, which can be stored and compared."""

import functools
import hashlib
import json
import math
import os
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

from cascade_gym.data import ClickLog, Letor, Likes
from cascade_gym.experiments.specs.content_hash import content_hash, is_a_librarys, library_name

OPAQUE = "cascade-gym can't see into"
_LONGEST_LIST, _LARGEST_ARRAY, _DEEPEST = 32, 100_000, 8

# `describe`, or one of the earlier ways in `old_fingerprints`.
Describe = Callable[[Any], Any]


def digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def describe(value: Any, _depth: int = 0, *, as_third_release: bool = False) -> Any:
    """Return small, plain values as they are, and anything else as a hash.

    A value with a part that can't be seen into is never described the same way twice.
    """
    if type(value) is np.ndarray and value.size > _LARGEST_ARRAY and not value.dtype.hasobject:
        return f"sha256:{hashlib.sha256(value.tobytes()).hexdigest()}{value.shape}{value.dtype}"
    if type(value) is np.ndarray or isinstance(value, np.generic):
        value = value.tolist()
    kind = type(value)
    describe_part = functools.partial(
        describe, _depth=_depth + 1, as_third_release=as_third_release
    )
    if kind is float:
        return int(value) if value.is_integer() else value if math.isfinite(value) else str(value)
    if value is None or kind in (bool, int, str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Likes | Letor | ClickLog):
        return f"sha256:{value.digest()}"
    if kind in (list, tuple) and _depth < _DEEPEST:
        entries = [describe_part(entry) for entry in value]
        return entries if len(entries) <= _LONGEST_LIST else f"sha256:{digest(entries)}"
    if kind is dict and _depth < _DEEPEST and all(type(key) is str for key in value):
        return {key: describe_part(entry) for key, entry in value.items()}
    if is_a_librarys(value):
        return library_name(value)
    name = getattr(value, "__name__", kind.__name__)
    content = content_hash(value, as_third_release=as_third_release)
    if content.opaque:
        return f"{name} {uuid.uuid4().hex[:8]} ({OPAQUE} its {' or '.join(content.opaque)})"
    return f"{name} sha256:{content.hex}"


def describe_as_third_release(value: Any) -> Any:
    return describe(value, as_third_release=True)
