"""Inspect the user's code: which modules are theirs, and which names a function reads."""

import dis
import functools
import os
import sys
import sysconfig
import traceback
import types
from collections.abc import Iterator
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

# Tell the user's own code from a library's.


OUR_PACKAGES = ("cascade_gym", "cascade_agents", "_cascade_core")


def is_users_module(name: Any) -> bool:
    """Say whether a module is the user's own work, and not an installed library."""
    if not isinstance(name, str) or name.partition(".")[0] in OUR_PACKAGES:
        return False
    file = getattr(sys.modules.get(name), "__file__", None)
    if name == "__main__" or file is None:
        return name == "__main__" or name not in sys.modules
    return is_users_file(str(file))


def is_users_file(file: str) -> bool:
    """Say whether a module's file is the user's own Python."""
    return not (is_library_file(file) or file.endswith(tuple(EXTENSION_SUFFIXES)))


@functools.lru_cache(maxsize=2**16)
def is_library_file(file: str) -> bool:
    """Say whether a file belongs to Python, or to an installed package."""
    if _has_packages(Path(file.lower())):  # This usual case needs no look at the disk.
        return True
    path = _plain(file)
    return _has_packages(path) or any(map(path.is_relative_to, _standard_library()))


def _has_packages(path: Path) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


@functools.cache
def _standard_library() -> tuple[Path, Path]:
    return _plain(sysconfig.get_path("stdlib")), _plain(os.__file__).parent


def _plain(path: str) -> Path:
    """Homebrew reaches the standard library through a symlink, and Windows spells it lib or Lib."""
    return Path(os.path.realpath(path).lower())


# What a function reads from outside itself.


_OF_ENCLOSING = ("LOAD_DEREF", "LOAD_CLOSURE", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF")


def with_nested(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield the code, and that of each function, class and comprehension inside it."""
    yield code
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from with_nested(inner)


def dotted_names(outer: types.CodeType) -> Iterator[tuple[list[str], int]]:
    """Yield each outer name that the code reads, with the attributes that follow, and its line."""
    for code in with_nested(outer):
        path: list[str] = []
        lines, line = dict(dis.findlinestarts(code)), code.co_firstlineno
        for step in dis.get_instructions(code):
            if path and step.opname in ("LOAD_ATTR", "LOAD_METHOD", "EXTENDED_ARG"):
                path += [step.argval] * (step.opname != "EXTENDED_ARG")
                continue
            if path:
                yield path, line
            line = lines.get(step.offset) or line
            is_outer = step.opname in ("LOAD_GLOBAL", "LOAD_NAME") or (
                step.opname in _OF_ENCLOSING and step.argval in code.co_freevars
            )
            path = [step.argval] if is_outer else []


def imported_names(outer: types.CodeType) -> set[str]:
    """Name the top-level packages of the import statements inside the code."""
    steps = (step for code in with_nested(outer) for step in dis.get_instructions(code))
    return {step.argval.partition(".")[0] for step in steps if step.opname == "IMPORT_NAME"}


# Find the user's own lines in a traceback.


def own_frames(error: BaseException) -> list[traceback.FrameSummary]:
    """Return the traceback from the first frame that is the user's."""
    packages = [
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    theirs = [name.partition(".")[0] not in (*OUR_PACKAGES, "gymnasium") for name in packages]
    frames = traceback.extract_tb(error.__traceback__)
    return frames[theirs.index(True) :] if any(theirs) else []
