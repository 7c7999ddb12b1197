"""Import a user's file from the text that the command read, with the modules beside it.

Agents' files are kept apart by their processes. But one run can have an agent's file and an env's,
each with its own `utils.py`, and an env's file is also imported into the caller's own process. So
each file has a `_Scope`, which holds its modules while another's is in force.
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
from typing import Any

import numpy as np

from _cascade_core.introspection import is_users_file, is_users_module
from cascade_gym.experiments.specs.fingerprints import content_hash
from cascade_gym.experiments.specs.reads import Reader, Recording, note_source
from cascade_gym.experiments.specs.seeds import seeded_global_state
from cascade_gym.experiments.specs.source_files import SourceFile, read_source

_MAIN_PREFIX = "_user_"
# The files that this process has imported for the present command, by their paths.
_imported: dict[str, "ImportedFile"] = {}


class _Scope:
    """The user's modules, and the settings of the process that files often change at their top."""

    finder: Any = None

    def __init__(self) -> None:
        self.modules: dict[str, types.ModuleType] = {}
        self.settings = _settings()


def _settings() -> tuple[Any, ...]:
    return str(Path.cwd()), list(sys.path), np.geterr(), sys.stdout, sys.stderr


_scopes: list[_Scope] = []  # The last is in force, and the first is the process's own.


@contextlib.contextmanager
def _in_force(scope: _Scope) -> Iterator[None]:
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
    old.modules, old.settings = _take_out(sys.modules), _settings()
    sys.meta_path[:] = [finder for finder in sys.meta_path if finder is not old.finder]
    if new.finder is not None:
        sys.meta_path.insert(0, new.finder)
    sys.modules.update(new.modules)
    folder, sys.path[:], numpy_errors, sys.stdout, sys.stderr = new.settings
    np.seterr(**numpy_errors)
    if folder != old.settings[0]:
        os.chdir(folder)


def forget_imports() -> None:
    """Have files imported again from now on, since the data that they read may have changed."""
    _imported.clear()


def imported(source: SourceFile, *, untouched: bool = False) -> "ImportedFile":
    """Import a file once a command. For an `untouched` one, again if a run has changed it."""
    known = _imported.get(source.path)
    if known is not None and (not untouched or known.is_untouched()):
        return known
    file = ImportedFile(source if known is None else known.source)
    if known is not None:  # What a library has read and kept, it won't read again.
        file.reader.include(known.reader)
    file.load()
    _imported[source.path] = file
    return file


class ImportedFile(_Scope, importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Attributes: `reader` has what its import read, and `module` is the file itself."""

    def __init__(self, source: SourceFile) -> None:
        super().__init__()
        self.source, self.finder = source, self
        cwd, self._usual_path, *others = _scopes[0].settings if _scopes else self.settings
        self.settings = cwd, [*self._usual_path, source.folder], others[0], sys.stdout, sys.stderr
        self.reader = Reader(cwd, source.folder)
        packages = {name.partition(".")[0] for name in source.beside}
        self._served = {name for name in packages if not _is_a_librarys(name)}
        self._builtins = vars(builtins) | {"__import__": self._import}

    def in_force(self) -> contextlib.AbstractContextManager[None]:
        return _in_force(self)

    def load(self) -> None:
        source = self.source
        # A name of its own, so that a file called random.py or agents.py shadows nothing.
        name = (
            _MAIN_PREFIX + hashlib.sha256(f"{source.path}{source.text}".encode()).hexdigest()[:16]
        )
        self.module = sys.modules[name] = types.ModuleType(name)
        # Seeded, or whatever it draws at its import would differ from worker to worker.
        with seeded_global_state(0), self.in_force(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Overriding environment")
            with Recording(self.reader):
                self._run(self.module, source.path, source.text)
        self.reader.settle()
        self._state_at_import = self._state()

    def run_as_main(self, module: str | None) -> None:
        """Do as `python FILE` does, or `python -m` for a `module` that the file would import."""
        self.settings = str(Path.cwd()), [self.source.folder, *self._usual_path], *self.settings[2:]
        self._builtins = vars(builtins)
        self.module = sys.modules["__main__"] = types.ModuleType("__main__")
        with self.in_force():
            if module is None:
                self._run(self.module, self.source.path, self.source.text)
            else:
                runpy.run_module(module, run_name="__main__", alter_sys=True)

    def is_untouched(self) -> bool:
        return self._state_at_import is not None and self._state() == self._state_at_import

    def _state(self) -> tuple[Any, ...] | None:
        state = content_hash([self.module, *(self.modules[name] for name in sorted(self.modules))])
        is_filled = any(cache.cache_info().currsize for cache in state.caches)
        return None if state.opaque or is_filled else (state.hex, self.settings)

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name.partition(".")[0] in self._served:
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
        if path is None and _is_a_librarys(name):
            return None
        own = [folder for folder in sys.path if folder not in self._usual_path]
        found = PathFinder.find_spec(name, path or [*own, self.source.folder, *sys.path])
        is_source = found is not None and isinstance(found.loader, SourceFileLoader)
        if found is None or not (is_source and is_users_file(str(found.origin))):
            return None
        found.loader = self  # Python's own may run cached bytecode, and so miss a quick edit.
        return found

    def exec_module(self, module: Any) -> None:
        self._run(module, *self._text_of(module.__name__, module.__spec__))

    def get_code(self, name: str) -> types.CodeType:
        return _compiled(*self._text_of(name, importlib.util.find_spec(name)))

    def _text_of(self, name: str, spec: Any) -> tuple[str, str]:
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
        """Serve an import statement, which may stand in `step` and so run in every round."""
        if not (_scopes and _scopes[-1] is self):
            package = name.partition(".")[0]
            if not level and (module := self.modules.get(name)) is not None:
                if all(hasattr(module, part) for part in fromlist or ()):
                    return module if fromlist else self.modules[package]
            elif not level and package in sys.modules and not is_users_module(package):
                return builtins.__import__(name, globals, locals, fromlist, level)
            with self.in_force():
                return builtins.__import__(name, globals, locals, fromlist, level)
        return builtins.__import__(name, globals, locals, fromlist, level)


def _compiled(path: str, text: str) -> types.CodeType:
    linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
    return compile(text, path, "exec")


@contextlib.contextmanager
def imports_forgotten() -> Iterator[None]:
    """Have the user's modules that are first imported inside be imported anew the next time."""
    before = set(sys.modules)
    try:
        yield
    finally:
        _take_out(name for name in list(sys.modules) if name not in before)


def _take_out(names: Iterable[str]) -> dict[str, types.ModuleType]:
    """Remove those of these modules that are the user's from `sys.modules`, and return them."""
    names = [name for name in list(names) if not name.startswith(("__", _MAIN_PREFIX))]
    own, fixed = set[str](), {"gymnasium"}
    for name in filter(_file, names):
        # Machine code can't be imported twice, so a package that has any stays where it is.
        (own if is_users_module(name) else fixed).add(name.partition(".")[0])
    own -= fixed
    return {name: sys.modules.pop(name) for name in names if name.partition(".")[0] in own}


def _file(name: str) -> str:
    return getattr(sys.modules.get(name), "__dict__", {}).get("__file__") or ""


def _is_a_librarys(name: str) -> bool:
    """A library's module comes before a file of its name beside the user's."""
    if name in sys.modules:
        return not is_users_module(name) and (bool(_file(name)) or name in sys.stdlib_module_names)
    spec = PathFinder.find_spec(name)
    return name in sys.stdlib_module_names or bool(
        spec and spec.origin and not is_users_file(spec.origin)
    )
