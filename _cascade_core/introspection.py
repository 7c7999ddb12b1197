"""Inspect a user's code: which modules and traceback frames are theirs, and what it reads."""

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

OUR_PACKAGES = ("cascade_gym", "cascade_agents", "_cascade_core")


def is_users_module(name: Any) -> bool:
    """Return whether the named module is the user's code, rather than an installed library."""
    if not isinstance(name, str) or name.partition(".")[0] in OUR_PACKAGES:
        return False
    file = getattr(sys.modules.get(name), "__file__", None)
    if name == "__main__":
        return True
    if file is None:
        # An imported module with no file is built in. Any other name belongs to code that was run
        # without being imported, as by `exec`.
        return name not in sys.modules
    return is_users_file(str(file))


def is_users_file(file: str) -> bool:
    """Return whether a module's file is Python source that the user wrote."""
    return not (is_library_file(file) or file.endswith(tuple(EXTENSION_SUFFIXES)))


@functools.lru_cache(maxsize=2**16)
def is_library_file(file: str) -> bool:
    """Return whether a file belongs to the standard library or to an installed package."""
    if _is_in_site_packages(Path(file.lower())):  # The common case needs no disk access.
        return True
    path = _normalized(file)
    return _is_in_site_packages(path) or any(map(path.is_relative_to, _standard_library_folders()))


def _is_in_site_packages(path: Path) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


@functools.cache
def _standard_library_folders() -> tuple[Path, Path]:
    return _normalized(sysconfig.get_path("stdlib")), _normalized(os.__file__).parent


def _normalized(path: str) -> Path:
    """Resolve symlinks and lower the case, so that paths can be compared.

    Homebrew reaches the standard library through a symlink, and Windows spells it lib or Lib.
    """
    return Path(os.path.realpath(path).lower())


# The bytecode instructions that can read a variable of an enclosing function.
_CLOSURE_LOADS = ("LOAD_DEREF", "LOAD_CLOSURE", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF")


def with_nested(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield the code, and that of each function, class and comprehension inside it."""
    yield code
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from with_nested(inner)


def dotted_names(outer: types.CodeType) -> Iterator[tuple[list[str], int]]:
    """Yield each global or enclosing name that the code reads, with its attributes and its line.

    For example, `np.random.rand()` on line 7 yields `(["np", "random", "rand"], 7)`.
    """
    for code in with_nested(outer):
        path: list[str] = []
        lines = dict(dis.findlinestarts(code))
        line = code.co_firstlineno
        for instruction in dis.get_instructions(code):
            if path and instruction.opname == "EXTENDED_ARG":  # a prefix of the next instruction
                continue
            if path and instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                path.append(instruction.argval)
                continue
            if path:
                yield path, line
            line = lines.get(instruction.offset) or line
            is_outer = instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME") or (
                instruction.opname in _CLOSURE_LOADS and instruction.argval in code.co_freevars
            )
            path = [instruction.argval] if is_outer else []


def imported_names(outer: types.CodeType) -> set[str]:
    """Return the top-level packages that the code's import statements name."""
    instructions = (
        instruction for code in with_nested(outer) for instruction in dis.get_instructions(code)
    )
    return {
        instruction.argval.partition(".")[0]
        for instruction in instructions
        if instruction.opname == "IMPORT_NAME"
    }


def user_frames(error: BaseException) -> list[traceback.FrameSummary]:
    """Return an error's traceback, starting at the first frame outside our code and Gymnasium's."""
    modules = [
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    is_users = [name.partition(".")[0] not in (*OUR_PACKAGES, "gymnasium") for name in modules]
    frames = traceback.extract_tb(error.__traceback__)
    return frames[is_users.index(True) :] if any(is_users) else []
