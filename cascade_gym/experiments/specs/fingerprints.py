"""Fingerprints: descriptions of agents and envs that change whenever their results could.

A stored run is reused only if the fingerprints still match. `describe` turns a value into JSON
data, and falls back on `content_hash` for anything that isn't small and plain.

`content_hash` covers all of the user's code and data that an object can reach. A function is hashed
by its bytecode and the globals that it reads. That works in a notebook, which has no source file,
and ignores edits to other parts of a script. Other objects are split into the parts that `pickle`
would store. The pickled bytes themselves can't be used, as they differ between processes.

`as_third_release=True` gives the hashes that the third release of cascade-gym stored, so that its
runs are still recognised. It skipped all variables that start with __, included
`BOOKKEEPING_FROM_3_14`, and hashed the whole file of any module imported inside a function.
"""

import copyreg
import functools
import hashlib
import io
import json
import logging
import math
import os
import re
import sys
import threading
import types
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import isolation
from _cascade_core.introspection import (
    OUR_PACKAGES,
    dotted_names,
    imported_names,
    is_users_module,
    with_nested,
)
from _cascade_core.old_names import original_name
from cascade_gym.data import ClickLog, FittedClicks, Letor, Likes
from cascade_gym.experiments.specs.source_files import digests_of_modules

# Types whose `repr` gives their whole content.
_ATOMS = {type(None), type(...), bool, int, float, complex, str, range}
# Attributes that Python adds to a class, and that don't affect what it does.
_BOOKKEEPING = {
    *("__module__", "__doc__", "__dict__", "__weakref__", "__firstlineno__", "__slotnames__"),
    *("__annotations__", "__dataclass_fields__", "__static_attributes__", "_abc_impl"),
}
# More such attributes, which Python 3.14 introduced.
BOOKKEEPING_FROM_3_14 = {"__annotate_func__", "__annotations_cache__", "__classdictcell__"}
# Variables that Python itself puts into a method's closure, or into that of a frozen dataclass.
_MADE_BY_PYTHON = ("__class__", "__dataclass_builtins_object__")
# Upgrading cascade-gym must not invalidate stored runs: a class whose results change gets a higher
# `revision` attribute instead. So these constants replace our real versions. Never change them.
_FIXED_VERSIONS = {"cascade_gym": "0.1.0", "cascade_agents": "", "_cascade_core": ""}
# The state of these objects affects no result.
_WITHOUT_CONTENT = (
    *(type(threading.Lock()), type(threading.RLock()), logging.Logger, logging.Handler),
    *(types.GetSetDescriptorType, types.MemberDescriptorType, weakref.WeakKeyDictionary),
)


class ContentHash(NamedTuple):
    hex: str
    opaque: list[str]  # the types of the objects whose content couldn't be hashed
    caches: list[Any]  # the user's functions with `functools.cache`, whose entries aren't hashed
    packages: set[str]  # the top-level names of the modules that the value refers to


def content_hash(value: Any, *, as_third_release: bool = False) -> ContentHash:
    folder = None if as_third_release else _folder_of(value)
    hasher = _Hasher(as_third_release, folder)
    digest = hasher.hash(value).hex()
    caches = [part for part, _ in hasher.seen.values() if is_users_cache(part)]
    return ContentHash(digest, sorted(hasher.opaque), caches, hasher.packages)


def _folder_of(value: Any) -> str | None:
    """Return the folder of the user's file that defines this value, if there is one."""
    module = getattr(value, "__module__", None)
    file = getattr(sys.modules.get(module), "__file__", None) if isinstance(module, str) else None
    return str(Path(file).absolute().parent) if file and is_users_module(module) else None


def is_users_cache(value: Any) -> bool:
    return type(value).__name__ == "_lru_cache_wrapper" and is_users_module(value.__module__)


def is_from_library(value: Any) -> bool:
    """Say whether this is a library's class or function. Its name and version then identify it."""
    if not isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
        return False
    if is_users_module(value.__module__):
        return False
    # A closure, or a class made inside a function, may hold the user's data. So a function counts
    # only if its name leads back to it, and a class also if it is defined outside any function.
    named: Any = sys.modules.get(value.__module__)
    for name in value.__qualname__.split("."):
        named = getattr(named, name, None)
    return named is value or (isinstance(value, type) and "<locals>" not in value.__qualname__)


def library_name(value: Any) -> str:
    """Return the dotted name and the version of a library's class or function."""
    module = str(value.__module__)
    package = module.partition(".")[0]
    with warnings.catch_warnings():
        # Python 3.15 deprecates `__version__` in `json` and other standard modules.
        warnings.simplefilter("ignore", DeprecationWarning)
        version = _FIXED_VERSIONS.get(package, getattr(sys.modules.get(package), "__version__", ""))
    release = getattr(value, "revision", None) or version
    return f"{original_name(module, value.__qualname__)} {release}".strip()


class _Hasher:
    """Hashes an object recursively, through the parts that `_parts` splits it into."""

    def __init__(self, as_third_release: bool, folder: str | None) -> None:
        self._as_third_release, self._folder = as_third_release, folder
        self.opaque: set[str] = set()
        self.packages: set[str] = set()
        # Each object met so far, with its hash. Holding the object stops Python reusing its id.
        self.seen: dict[int, tuple[Any, bytes]] = {}

    def hash(self, value: Any) -> bytes:
        if self._folder and isinstance(value, str | Path) and str(value).startswith(self._folder):
            # Make a path such as Path(__file__).parent relative, so that the project can be moved.
            relative_path = str(value).removeprefix(self._folder).replace(os.sep, "/")
            value = ("beside the code", relative_path)  # The tag tells it from an ordinary string.
        kind = type(value)
        if kind in _ATOMS or (kind in (list, tuple) and _ATOMS.issuperset(map(type, value))):
            return hashlib.sha256(ascii(value).encode()).digest()
        if kind in (bytes, bytearray, memoryview):
            return hashlib.sha256(value).digest()
        if id(value) not in self.seen:
            self.seen[id(value)] = value, b"itself"  # Stands for the object in a reference cycle.
            # Tell a list from a tuple, say. Other objects give their type as one of their parts.
            type_name = kind.__name__ if kind.__module__ == "builtins" else ""
            digest = hashlib.sha256(type_name.encode())
            try:
                for part in self._parts(value):
                    digest.update(self.hash(part))
            except Exception:  # The object can't be pickled, or is nested too deeply.
                self.opaque.add(kind.__name__)
            self.seen[id(value)] = value, digest.digest()
        return self.seen[id(value)][1]

    def _parts(self, value: Any) -> Iterator[Any]:
        kind = type(value)
        if kind in (list, tuple):
            yield from value
        elif kind in (dict, types.MappingProxyType):
            yield from (list(value), list(value.values()))
        elif kind in (set, frozenset):
            yield from sorted(map(self.hash, value))
        elif is_from_library(value):
            # In some versions of Cython, the `__module__` of a type is no string.
            self.packages.add(str(value.__module__).partition(".")[0])
            yield library_name(value)
        elif isinstance(value, types.ModuleType):
            self.packages.add(value.__name__.partition(".")[0])
            yield _module_globals(value) if is_users_module(value.__name__) else value.__name__
        elif isinstance(value, type):
            attributes = vars(value)
            yield from (value.__name__, kind, value.__bases__)
            names = attributes.keys() - _BOOKKEEPING
            if not self._as_third_release:
                names -= BOOKKEEPING_FROM_3_14
            yield {name: attributes[name] for name in sorted(names)}
        elif kind is types.FunctionType:
            if is_users_module(value.__globals__.get("__name__")):
                self.packages |= imported_names(value.__code__)
            yield from _function_parts(value, self._as_third_release)
        elif kind is types.CodeType:
            yield from _code_parts(value)
        else:
            yield kind
            yield from _object_parts(value)


def _module_globals(module: types.ModuleType) -> dict[str, Any]:
    return {name: entry for name, entry in vars(module).items() if not name.startswith("__")}


def _code_parts(code: types.CodeType) -> Iterator[Any]:
    counts = code.co_posonlyargcount, code.co_argcount, code.co_kwonlyargcount
    # The arguments' names matter, since a score function or a constructor gets its values by name.
    argument_names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    yield from (counts, argument_names, code.co_freevars)
    yield from (code.co_code, getattr(code, "co_exceptiontable", b""))
    yield from (code.co_names, code.co_consts)


def _function_parts(function: types.FunctionType, as_third_release: bool) -> Iterator[Any]:
    """Yield a function's code and defaults and, if it is the user's, the values that it reads."""
    # `functools.wraps` copies `__module__`, so only its globals say where a function was written.
    module = str(function.__globals__.get("__name__"))
    code = function.__code__
    yield from (function.__defaults__, function.__kwdefaults__, vars(function))
    # Our own functions count by name only, so that a new release of ours keeps the same hash.
    yield function.__name__ if module.partition(".")[0] in OUR_PACKAGES else code
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    enclosed = {name: cell.cell_contents for name, cell in cells if _is_filled(cell)}
    if not is_users_module(module):
        yield enclosed
        return
    yield enclosed.get("__class__")  # the class of a method that calls `super()`
    if as_third_release:
        yield digests_of_modules(imported_names(code), function.__globals__.get("__file__"))
    else:
        yield _values_from_local_imports(code) | _globals_named_in_text(function)
    # If the code reads environment variables, any of its strings may be the name of one.
    for part in with_nested(code):
        if {"environ", "getenv"} & set(part.co_names):
            yield [os.environ.get(name) for name in part.co_consts if isinstance(name, str)]
    for (name, *attributes), _ in dotted_names(code):
        scope = enclosed if name in enclosed else function.__globals__
        if name not in scope:
            continue
        if name.startswith("__") and (as_third_release or _is_set_by_python(name, enclosed)):
            continue
        value = scope[name]
        # For `settings.RATE`, take that one value and not the user's whole module.
        while (
            attributes and isinstance(value, types.ModuleType) and is_users_module(value.__name__)
        ):
            value = getattr(value, attributes.pop(0), None)
        # A list that the function only appends to is a log, whose content affects no result.
        is_only_a_log = type(value) is list and attributes == ["append"]
        yield None if is_only_a_log else value


def _is_set_by_python(name: str, enclosed: dict[str, Any]) -> bool:
    """Say whether a variable that starts with __ is Python's own, such as `__file__`, or data."""
    if name in enclosed:  # From Python 3.12, this may also be a dataclass's default factory.
        return name in _MADE_BY_PYTHON
    return name.endswith("__")


def _values_from_local_imports(code: types.CodeType) -> dict[str, Any]:
    """Return the user's values that a function may get through an `import` in its body.

    Only modules that are already loaded count. A run records the files of any that it loads later.
    """
    names = {name for part in with_nested(code) for name in part.co_names}
    modules = imported_names(code)
    if names & {"import_module", "__import__"}:
        constants = (value for part in with_nested(code) for value in part.co_consts)
        modules |= {text.partition(".")[0] for text in constants if isinstance(text, str)}
    loaded = [name for name in list(sys.modules) if name.partition(".")[0] in modules]
    return {
        f"{module}.{name}": vars(sys.modules[module])[name]
        for module in sorted(filter(is_users_module, loaded))
        for name in sorted(names & vars(sys.modules[module]).keys())
    }


def _globals_named_in_text(function: types.FunctionType) -> dict[str, Any]:
    """For a function that calls `globals()` or `eval`, return the globals that its strings name."""
    parts = list(with_nested(function.__code__))
    if not any({"globals", "eval"} & set(part.co_names) for part in parts):
        return {}
    texts = [value for part in parts for value in part.co_consts if isinstance(value, str)]
    names = set(re.findall(r"[^\W_]\w*", " ".join(texts))) & function.__globals__.keys()
    return {name: function.__globals__[name] for name in sorted(names)}


def _is_filled(cell: types.CellType) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True


def _object_parts(value: Any) -> Iterator[Any]:
    """Yield the content of any object that isn't a container, a module, a class or a function."""
    kind = type(value)
    module = str(kind.__module__)  # With some versions of Cython, it isn't a string.
    is_unreadable = isinstance(value, io.IOBase) and (value.closed or not value.readable())
    is_output = value is sys.stdout or value is sys.stderr or is_unreadable
    # Every run seeds the global generators, so their present state doesn't matter.
    is_seeded = id(value) in map(id, isolation.global_generators())
    if is_output or is_seeded or isinstance(value, _WITHOUT_CONTENT):
        return
    if is_users_module(kind.__module__):
        # The class's own `__getstate__` may leave things out, so take its attributes as well.
        yield getattr(value, "__dict__", None)
        yield _pickle_recipe(value)
    elif isinstance(value, Likes | Letor | ClickLog):
        yield value.digest()
    elif isinstance(value, FittedClicks):  # Rounded, since the fit's last digits vary by machine.
        fitted = value.attraction, value.satisfaction, value.by_slot
        yield value.digest(), value.model, [np.asarray(part, np.float32) for part in fitted]
    elif kind in (np.ndarray, np.memmap) or isinstance(value, np.generic):
        yield str(value.dtype), value.shape
        plain = np.ascontiguousarray(value).reshape(-1)
        yield plain.tolist() if value.dtype.hasobject else plain.view(np.uint8).data
    elif module.startswith("pandas") and hasattr(value, "to_numpy"):
        yield value.to_numpy(), [axis.to_numpy() for axis in getattr(value, "axes", ())]
    elif module.startswith("scipy.sparse") and hasattr(value, "tocoo"):
        entries = value.tocoo()
        yield value.shape, entries.row, entries.col, entries.data
    elif module.startswith("torch") and hasattr(value, "detach"):
        yield value.detach().cpu().numpy()
    elif kind is property:
        yield value.fget, value.fset
    elif kind is functools.cached_property:
        yield value.func
    elif hasattr(value, "__func__"):  # a bound method, a class method or a static method
        yield value.__func__, getattr(value, "__self__", None)
    elif callable(value) and (hasattr(value, "py_func") or hasattr(value, "__wrapped__")):
        yield getattr(value, "py_func", None) or value.__wrapped__  # `py_func` is from numba.
    elif kind is weakref.ref:
        yield value()
    else:
        yield _pickle_recipe(value)


def _pickle_recipe(value: Any) -> Any:
    reducer: Any = copyreg.dispatch_table.get(type(value))
    recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(recipe, str):
        return recipe
    # Entries 3 and 4 are iterators, over the items of a list and of a dict.
    return [list(part) if index in (3, 4) and part else part for index, part in enumerate(recipe)]


# These words appear in the description of any value that couldn't be hashed, and in a warning.
UNHASHABLE_NOTICE = "cascade-gym can't see into"
# `describe` gives a hash for anything longer, larger or more deeply nested than these.
_LONGEST_LIST = 32
_LARGEST_ARRAY = 100_000
_MAX_DEPTH = 8

# `describe`, or an earlier release's version of it from `old_fingerprints`.
Describe = Callable[[Any], Any]


def digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def describe(value: Any, _depth: int = 0, *, as_third_release: bool = False) -> Any:
    """Return small, plain values as they are, and anything else as a hash.

    A value whose content can't be hashed gets a random description, so its runs are never reused.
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
        if not math.isfinite(value):
            return str(value)
        return int(value) if value.is_integer() else value
    if value is None or kind in (bool, int, str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Likes | Letor | ClickLog):
        return f"sha256:{value.digest()}"
    if kind in (list, tuple) and _depth < _MAX_DEPTH:
        entries = [describe_part(entry) for entry in value]
        return entries if len(entries) <= _LONGEST_LIST else f"sha256:{digest(entries)}"
    if kind is dict and _depth < _MAX_DEPTH and all(type(key) is str for key in value):
        return {key: describe_part(entry) for key, entry in value.items()}
    if is_from_library(value):
        return library_name(value)
    name = getattr(value, "__name__", kind.__name__)
    content = content_hash(value, as_third_release=as_third_release)
    if content.opaque:
        return (
            f"{name} {uuid.uuid4().hex[:8]} ({UNHASHABLE_NOTICE} its {' or '.join(content.opaque)})"
        )
    return f"{name} sha256:{content.hex}"
