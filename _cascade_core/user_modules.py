"""Tell the user's own code from a library's."""

import functools
import os
import sys
import sysconfig
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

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
