"""Import a user's file, and the modules in its folder, from the texts in a `SourceFile`.

Each agent's file has its own process. But one run can use an agent's file and an env's file, each
with its own `utils.py`, and an env's file is also imported into the main process. So each file has
a `_Scope`, which keeps its modules out of `sys.modules` while another file's code is running.
"""

import builtins
import contextlib
import hashlib
import importlib.abc
import importlib.util
import linecache
import os
import runpy
import sys
import types
import warnings
from collections.abc import Iterable, Iterator
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from _cascade_core.introspection import is_users_file, is_users_module
from cascade_gym.experiments.specs.fingerprints import content_hash
from cascade_gym.experiments.specs.reads import ReadLog, Recording, note_source
from cascade_gym.experiments.specs.seeds import seeded_global_state
from cascade_gym.experiments.specs.source_files import SourceFile, read_source

_MODULE_NAME_PREFIX = "_user_"
# The files that this process has imported for the present command, by their paths.
_imported: dict[str, "ImportedFile"] = {}


class _Settings(NamedTuple):
    """The settings of the process that users' files often change when they are imported."""

    cwd: str
    path: list[str]
    numpy_errors: Any
    stdout: Any
    stderr: Any


class _Scope:
    """The user's modules and the process's settings, as one file's code should find them."""

    finder: Any = None  # the import hook to put in `sys.meta_path` while this scope is active

    def __init__(self) -> None:
        self.modules: dict[str, types.ModuleType] = {}
        self.settings = _settings()


def _settings() -> _Settings:
    return _Settings(str(Path.cwd()), list(sys.path), np.geterr(), sys.stdout, sys.stderr)


# The stack of entered scopes. The first is the process's own, and the last is the active one.
_scopes: list[_Scope] = []


@contextlib.contextmanager
def _activated(scope: _Scope) -> Iterator[None]:
    outer = _scopes[-1] if _scopes else _Scope()  # A new `_Scope` stands for the process's own.
    depth = len(_scopes)
    _switch(outer, scope)
    _scopes.extend([scope] if depth else [outer, scope])
    try:
        yield
    finally:
        del _scopes[depth:]
        _switch(scope, outer)


def _switch(old: _Scope, new: _Scope) -> None:
    """Save the process's modules and settings in `old`, and install those of `new`."""
    old.modules = _pop_users_modules(sys.modules)
    old.settings = _settings()
    sys.meta_path[:] = [finder for finder in sys.meta_path if finder is not old.finder]
    if new.finder is not None:
        sys.meta_path.insert(0, new.finder)
    sys.modules.update(new.modules)
    sys.path[:] = new.settings.path
    sys.stdout, sys.stderr = new.settings.stdout, new.settings.stderr
    np.seterr(**new.settings.numpy_errors)
    if new.settings.cwd != old.settings.cwd:
        os.chdir(new.settings.cwd)


def forget_imports() -> None:
    """Forget the imported files, so that the next command sees any change to the data they read."""
    _imported.clear()


def imported(source: SourceFile, *, reload_if_changed: bool = False) -> "ImportedFile":
    """Import a file once per command or, optionally, again if a run has changed its globals."""
    earlier = _imported.get(source.path)
    if earlier is None:
        file = ImportedFile(source)
    elif not reload_if_changed or earlier.is_unchanged():
        return earlier
    else:
        file = ImportedFile(earlier.source)
        # Keep the first import's reads, since a library may have cached those files.
        file.read_log.include(earlier.read_log)
    file.load()
    _imported[source.path] = file
    return file


class ImportedFile(_Scope, importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """A user's file in this process. It is also the import hook that finds the file's modules.

    Attributes:
        module: The file's module, after `load` or `run_as_main`.
        read_log: The record of the files that importing it read.
    """

    def __init__(self, source: SourceFile) -> None:
        super().__init__()
        self.source, self.finder = source, self
        # Start from the process's own settings, even inside another file's scope.
        original = _scopes[0].settings if _scopes else self.settings
        self._original_path = original.path
        self.settings = original._replace(
            path=[*original.path, source.folder], stdout=sys.stdout, stderr=sys.stderr
        )
        self.read_log = ReadLog(original.cwd, source.folder)
        # The top-level names that are imported from the file's own folder.
        packages = {name.partition(".")[0] for name in source.beside}
        self._local_packages = {name for name in packages if not _is_library_module(name)}
        self._builtins = vars(builtins) | {"__import__": self._import}

    def activated(self) -> contextlib.AbstractContextManager[None]:
        """Return a context in which this file's modules and settings are the active ones."""
        return _activated(self)

    def load(self) -> None:
        source = self.source
        # The module gets a unique name, so that a file called random.py shadows nothing.
        digest = hashlib.sha256(f"{source.path}{source.text}".encode()).hexdigest()
        name = _MODULE_NAME_PREFIX + digest[:16]
        self.module = sys.modules[name] = types.ModuleType(name)
        _forget_relative_path_finders()
        # Seed the import, so that any random numbers that it draws are the same in every worker.
        with seeded_global_state(0), self.activated(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Overriding environment")
            with Recording(self.read_log):
                self._run(self.module, source.path, source.text)
        self.read_log.mark_written()
        self._state_at_import = self._state()

    def run_as_main(self, module: str | None) -> None:
        """Run the file as `python FILE` would or, given a module's name, as `python -m` would."""
        path = [self.source.folder, *self._original_path]
        self.settings = self.settings._replace(cwd=str(Path.cwd()), path=path)
        self._builtins = vars(builtins)
        self.module = sys.modules["__main__"] = types.ModuleType("__main__")
        with self.activated():
            if module is None:
                self._run(self.module, self.source.path, self.source.text)
            else:
                runpy.run_module(module, run_name="__main__", alter_sys=True)

    def is_unchanged(self) -> bool:
        return self._state_at_import is not None and self._state() == self._state_at_import

    def _state(self) -> tuple[Any, ...] | None:
        """Return a hash of the modules' state, or `None` if a hash could miss part of it."""
        state = content_hash([self.module, *(self.modules[name] for name in sorted(self.modules))])
        has_cached_values = any(cache.cache_info().currsize for cache in state.caches)
        return None if state.opaque or has_cached_values else (state.hex, self.settings)

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        """Find a user's module: first among the texts in `source`, and then on disk."""
        if name.partition(".")[0] in self._local_packages:
            if name in self.source.beside:
                file = Path(self.source.beside[name][0])
                search_path = [str(file.parent)] if file.stem == "__init__" else None
                return importlib.util.spec_from_file_location(
                    name, file, loader=self, submodule_search_locations=search_path
                )
            if any(other.startswith(f"{name}.") for other in self.source.beside):
                spec = ModuleSpec(name, None, is_package=True)  # A folder with no __init__.py.
                spec.submodule_search_locations = [str(Path(self.source.folder, *name.split(".")))]
                return spec
        if path is None and _is_library_module(name):
            return None
        # Folders that the user's code has added to `sys.path` are searched first.
        added = [folder for folder in sys.path if folder not in self._original_path]
        on_disk = PathFinder.find_spec(name, path or [*added, self.source.folder, *sys.path])
        if on_disk is None or not isinstance(on_disk.loader, SourceFileLoader):
            return None
        if not is_users_file(str(on_disk.origin)):
            return None
        on_disk.loader = self  # Python's loader may use cached bytecode, and miss a quick edit.
        return on_disk

    def exec_module(self, module: Any) -> None:
        self._run(module, *self._text_of(module.__name__, module.__spec__))

    def get_code(self, name: str) -> types.CodeType:
        return _compiled(*self._text_of(name, importlib.util.find_spec(name)))

    def _text_of(self, name: str, spec: Any) -> tuple[str, str]:
        """Return a module's path and text. Prefer the text in `source` to the file on disk."""
        path, text = self.source.beside.get(name, (None, ""))
        if path != spec.origin:
            return spec.origin, read_source(Path(spec.origin).read_bytes(), spec.origin)
        note_source(spec.origin, self.source.hashes[spec.origin])
        return spec.origin, text

    def _run(self, module: types.ModuleType, path: str, text: str) -> None:
        module.__file__ = path
        vars(module)["__builtins__"] = self._builtins
        exec(_compiled(path, text), vars(module))

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        """The `__import__` of this file's code, which imports in this file's scope."""
        if _scopes and _scopes[-1] is self:
            return builtins.__import__(name, globals, locals, fromlist, level)
        # An import statement inside `step` runs in every round, and switching scopes is slow. So
        # skip the switch if the module is loaded already, as one of this file's or as a library.
        package = name.partition(".")[0]
        is_absolute = not level
        module = self.modules.get(name)
        if is_absolute and module is not None:
            if all(hasattr(module, part) for part in fromlist or ()):
                return module if fromlist else self.modules[package]
        elif is_absolute and package in sys.modules and not is_users_module(package):
            return builtins.__import__(name, globals, locals, fromlist, level)
        with self.activated():
            return builtins.__import__(name, globals, locals, fromlist, level)


def _forget_relative_path_finders() -> None:
    """Clear Python's cache for the relative entries of `sys.path`, such as "lib".

    The cache ties each to the working directory of its first use, which may be another project's.
    """
    for entry in list(sys.path_importer_cache):
        if not Path(entry).is_absolute():
            del sys.path_importer_cache[entry]


def _compiled(path: str, text: str) -> types.CodeType:
    # Tracebacks then show the lines that ran, even if the file has been edited since.
    linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
    return compile(text, path, "exec")


@contextlib.contextmanager
def imports_forgotten() -> Iterator[None]:
    """On leaving the block, unload the user's modules that were first imported inside it."""
    before = set(sys.modules)
    try:
        yield
    finally:
        _pop_users_modules(name for name in list(sys.modules) if name not in before)


def _pop_users_modules(names: Iterable[str]) -> dict[str, types.ModuleType]:
    """Remove those of these modules that are the user's from `sys.modules`, and return them."""
    names = [name for name in list(names) if not name.startswith(("__", _MODULE_NAME_PREFIX))]
    users_packages = set()
    kept_packages = {"gymnasium"}
    for name in filter(_file_of, names):
        package = name.partition(".")[0]
        if is_users_module(name):
            users_packages.add(package)
        else:  # A library, or a compiled module, which can't be imported twice. Keep its package.
            kept_packages.add(package)
    removable = users_packages - kept_packages
    return {name: sys.modules.pop(name) for name in names if name.partition(".")[0] in removable}


def _file_of(name: str) -> str:
    return getattr(sys.modules.get(name), "__dict__", {}).get("__file__") or ""


def _is_library_module(name: str) -> bool:
    """Say whether a library has this name. It then wins over a file of that name in the folder."""
    is_standard = name in sys.stdlib_module_names
    if name in sys.modules:
        return not is_users_module(name) and (is_standard or bool(_file_of(name)))
    spec = PathFinder.find_spec(name)
    return is_standard or bool(spec and spec.origin and not is_users_file(spec.origin))
