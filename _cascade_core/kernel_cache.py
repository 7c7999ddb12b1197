"""The disk cache of kernels, the functions that `jit.py` compiles, for later processes to load.

numba's own cache misses an edit to a function that is called from another file. So the name of our
cache folder includes a hash of every source file with kernels, the versions and the CPU. Inside it,
each compiled signature has a subfolder.
"""

import contextlib
import functools
import hashlib
import os
import sys
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np

from _cascade_core import numba_internals

# Windows allows 259 characters in a path, and numba's own names take up to 140 of those.
ADDED_BY_NUMBA = 140
LONGEST_FOLDER = 259 - ADDED_BY_NUMBA if sys.platform == "win32" else sys.maxsize
# The settings of numba that change which processor it compiles for.
_PROCESSOR_SETTINGS = ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX")
# Held while `numba.config.CACHE_DIR` is read or changed.
_cache_dir_lock = threading.Lock()


def folder_for(key: Any) -> Path | None:
    """Return a writable folder that only this key uses, or `None` if there is no place for one.

    Each signature needs its own folder. If two processes add different signatures to one of numba's
    index files at the same moment, the index can end up pointing at the wrong machine code.
    """
    name = Path(f"kernels-{_build_digest()}", hashlib.sha256(repr(key).encode()).hexdigest()[:12])
    for base in _base_folders():
        # `expanduser` raises `RuntimeError` if there is no home folder.
        with contextlib.suppress(OSError, RuntimeError):
            folder = (Path(base).expanduser() / name).absolute()
            if len(str(folder)) <= LONGEST_FOLDER:
                _check_writable(folder)
                return folder
    return None


def cached(function: Any, options: dict[str, Any], folder: Path | None) -> Any:
    """Return `numba.njit(function)` with its cache in this folder, or `None` if that fails."""
    if folder is None:
        return None
    with _cache_dir_lock:
        previous = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        try:
            dispatcher = numba.njit(function, cache=True, **options)
        except (OSError, RuntimeError):  # numba caches only a function that has a source file.
            return None
        finally:
            numba.config.CACHE_DIR = previous
    # numba may fall back to a folder of its own. That has no source hash in its name, so it could
    # serve outdated code.
    if not Path(dispatcher.stats.cache_path).is_relative_to(folder):
        return None
    numba_internals.load_quickly(dispatcher)
    return dispatcher


def _base_folders() -> list[str | Path]:
    """Return the folders to try for the cache, in order of preference."""
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    in_package = Path(__file__).parent / "__pycache__"
    with _cache_dir_lock:
        return [numba.config.CACHE_DIR or in_package, Path(home, "cascade-gym")]


def _check_writable(folder: Path) -> None:
    """Create the folder, and raise `OSError` if a file can't be written in it.

    This avoids `tempfile`, which on Windows retries a refused write for hours (cpython#66305).
    """
    folder.mkdir(parents=True, exist_ok=True)
    probe = folder / uuid.uuid4().hex
    probe.touch()
    probe.unlink()


@functools.cache
def _build_digest() -> str:
    """Hash everything that affects a kernel's machine code, except its signature and options."""
    versions = sys.version, numba.__version__, np.__version__
    description = repr((versions, _processor(), _source_digest()))
    return hashlib.sha256(description.encode()).hexdigest()[:12]


def _processor() -> list[Any]:
    """Describe the CPU, because the nodes of a cluster may share a disk but have different CPUs."""
    description = [llvmlite.binding.get_process_triple(), llvmlite.binding.get_host_cpu_name()]
    with contextlib.suppress(RuntimeError):  # LLVM can't list the features of every CPU.
        description.append(llvmlite.binding.get_host_cpu_features().flatten())
    return description + [str(getattr(numba.config, name, None)) for name in _PROCESSOR_SETTINGS]


def _source_digest() -> str:
    """Hash every source file that may define a kernel."""
    root = Path(__file__).parent.parent
    digest = hashlib.sha256()
    # The agents' package is under agents/ in the repository, and at the top once installed.
    for package in ("_cascade_core", "cascade_gym", "cascade_agents", "agents/cascade_agents"):
        for path in sorted(_python_files(root / package)):
            source = path.read_bytes()
            if (
                b"_cascade_core.jit" in source
                or b"@score_agent" in source
                or package == "_cascade_core"
                or "compiling" in path.parts[-3:]  # compiling/ and compiling/classes/
            ):
                digest.update(source)
    return digest.hexdigest()


def _python_files(package: Path) -> Iterator[Path]:
    for folder, subfolders, names in os.walk(package):
        if "__pycache__" in subfolders:  # It may hold the cache, with thousands of folders.
            subfolders.remove("__pycache__")
        yield from (Path(folder, name) for name in names if name.endswith(".py"))
