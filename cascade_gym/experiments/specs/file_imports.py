"""Import a user's file from the text that the command read, with the modules beside it.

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
from cascade_gym.experiments.specs.reads import Reader, Recording, note_source
from cascade_gym.experiments.specs.seeds import seeded_global_state
from cascade_gym.experiments.specs.source_files import SourceFile, read_source

_MAIN_PREFIX = "_user_"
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

    finder: Any = None

    def __init__(self) -> None:
        self.modules: dict[str, types.ModuleType] = {}
        self.settings = _settings()


def _settings() -> _Settings:
    return _Settings(str(Path.cwd()), list(sys.path), np.geterr(), sys.stdout, sys.stderr)


# The stack of entered scopes. The first is the process's own, and the last is the active one.
_scopes: list[_Scope] = []


@contextlib.contextmanager
def _activated(scope: _Scope) -> Iterator[None]:
    outer = _scopes[-1] if _scopes else _Scope()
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
    old.modules, old.settings = _pop_users_modules(sys.modules), _settings()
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


def imported(source: SourceFile, *, untouched: bool = False) -> "ImportedFile":
    """Import a file, once per command. With `untouched`, repeat that if a run changed its state."""
    known = _imported.get(source.path)
    if known is not None and (not untouched or known.is_untouched()):
        return known
    file = ImportedFile(source if known is None else known.source)
    if known is not None:  # Keep the first import's reads: a library may have cached those files.
        file.reader.include(known.reader)
    file.load()
    _imported[source.path] = file
    return file


class ImportedFile(_Scope, importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """A user's file in this process. It is also the import hook that finds the file's modules.

    Attributes:
        module: The file's module, after `load` or `run_as_main`.
        reader: The record of the files that importing it read.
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
        self.reader = Reader(original.cwd, source.folder)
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
        name = _MAIN_PREFIX + digest[:16]
        self.module = sys.modules[name] = types.ModuleType(name)
        _forget_relative_path_finders()
        # Seed the import, so that any random numbers that it draws are the same in every worker.
        with seeded_global_state(0), self.activated(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Overriding environment")
            with Recording(self.reader):
                self._run(self.module, source.path, source.text)
        self.reader.settle()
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

    def is_untouched(self) -> bool:
        return self._state_at_import is not None and self._state() == self._state_at_import

    def _state(self) -> tuple[Any, ...] | None:
        """Return a hash of the modules' state, or `None` if a hash could miss part of it."""
        state = content_hash([self.module, *(self.modules[name] for name in sorted(self.modules))])
        is_filled = any(cache.cache_info().currsize for cache in state.caches)
        return None if state.opaque or is_filled else (state.hex, self.settings)

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        """Find a module: first among the texts that came with the file, and then on disk."""
        if name.partition(".")[0] in self._local_packages:
            if name in self.source.beside:
                file = Path(self.source.beside[name][0])
                inside = [str(file.parent)] if file.stem == "__init__" else None
                return importlib.util.spec_from_file_location(
                    name, file, loader=self, submodule_search_locations=inside
                )
            if any(other.startswith(f"{name}.") for other in self.source.beside):
                spec = ModuleSpec(name, None, is_package=True)  # A folder with no __init__.py.
                spec.submodule_search_locations = [str(Path(self.source.folder, *name.split(".")))]
                return spec
        if path is None and _is_library_module(name):
            return None
        added = [folder for folder in sys.path if folder not in self._original_path]
        found = PathFinder.find_spec(name, path or [*added, self.source.folder, *sys.path])
        is_source = found is not None and isinstance(found.loader, SourceFileLoader)
        if found is None or not (is_source and is_users_file(str(found.origin))):
            return None
        found.loader = self  # Python's loader may use cached bytecode, and miss a quick edit.
        return found

    def exec_module(self, module: Any) -> None:
        self._run(module, *self._text_of(module.__name__, module.__spec__))

    def get_code(self, name: str) -> types.CodeType:
        return _compiled(*self._text_of(name, importlib.util.find_spec(name)))

    def _text_of(self, name: str, spec: Any) -> tuple[str, str]:
        """Return a module's path and text. A text that came with the file wins over the disk."""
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
        if not level and (module := self.modules.get(name)) is not None:
            if all(hasattr(module, part) for part in fromlist or ()):
                return module if fromlist else self.modules[package]
        elif not level and package in sys.modules and not is_users_module(package):
            return builtins.__import__(name, globals, locals, fromlist, level)
        with self.activated():
            return builtins.__import__(name, globals, locals, fromlist, level)


def _forget_relative_path_finders() -> None:
    """Python ties a relative entry of `sys.path` to the working directory of its first use.

    Without this, `sys.path.insert(0, "lib")` could import from a project that was used earlier.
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
    names = [name for name in list(names) if not name.startswith(("__", _MAIN_PREFIX))]
    removable, fixed = set(), {"gymnasium"}
    for name in filter(_file_of, names):
        package = name.partition(".")[0]
        if is_users_module(name):
            removable.add(package)
        else:  # An extension module can't be imported twice, so its whole package must stay.
            fixed.add(package)
    removable -= fixed
    return {name: sys.modules.pop(name) for name in names if name.partition(".")[0] in removable}


def _file_of(name: str) -> str:
    return getattr(sys.modules.get(name), "__dict__", {}).get("__file__") or ""


def _is_library_module(name: str) -> bool:
    """Say whether a library has this name. It then wins over a file of that name in the folder."""
    if name in sys.modules:
        return not is_users_module(name) and (
            bool(_file_of(name)) or name in sys.stdlib_module_names
        )
    spec = PathFinder.find_spec(name)
    return name in sys.stdlib_module_names or bool(
        spec and spec.origin and not is_users_file(spec.origin)
    )
