"""A user's file as text, with the files beside it that it imports."""

import ast
import contextlib
import hashlib
import importlib.abc
import importlib.util
import linecache
import sys
import threading
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from _cascade_core.origins import OUR_PACKAGES, is_users_module

_importing = threading.RLock()


class SourceFile(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """The text travels with each run: a worker may not see the files, or hold an older import."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise FileNotFoundError(f'The file "{path}" does not exist.')
        self.path, self._text = str(path.resolve()), _read(path)
        self._beside: dict[str, tuple[str, str]] = {}  # for each module, its path and its text
        digest, folder = hashlib.sha256(), path.resolve().parent
        waiting, seen = [self._text], {path.resolve()}
        while waiting:
            digest.update((text := waiting.pop()).encode())
            for name in sorted(_imported_names(text) - set(OUR_PACKAGES)):
                for file in (folder / f"{name}.py", *sorted((folder / name).rglob("*.py"))):
                    if file.is_file() and file not in seen:
                        seen.add(file)
                        waiting.append(_read(file))
                        dotted = ".".join(file.relative_to(folder).with_suffix("").parts)
                        self._beside[dotted.removesuffix(".__init__")] = str(file), waiting[-1]
        self.digest = digest.hexdigest()

    def module(self) -> types.ModuleType:
        # A name of its own, so that a file called random.py or agents.py shadows nothing.
        name = "_user_" + hashlib.sha256(f"{self.path}{self.digest}".encode()).hexdigest()[:16]
        with _importing:
            if name not in sys.modules:
                module = sys.modules[name] = types.ModuleType(name)
                try:
                    with self._own_imports():
                        _run(module, self.path, self._text)
                except BaseException:
                    del sys.modules[name]
                    raise
            return sys.modules[name]

    @contextlib.contextmanager
    def _own_imports(self) -> Iterator[None]:
        if (folder := str(Path(self.path).parent)) not in sys.path:
            sys.path.append(folder)
        self._served = {name for name in self._beside if _is_free(name.partition(".")[0], folder)}
        earlier = {name: sys.modules.pop(name) for name in self._served & sys.modules.keys()}
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            sys.modules.update(earlier)

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name not in self._served:
            return None
        file = Path(self._beside[name][0])
        inside = [str(file.parent)] if file.stem == "__init__" else None
        return importlib.util.spec_from_file_location(
            name, file, loader=self, submodule_search_locations=inside
        )

    def exec_module(self, module: types.ModuleType) -> None:
        _run(module, *self._beside[module.__name__])


def _is_free(name: str, folder: str) -> bool:
    """Say whether a file beside the user's may have this name. A library's comes first."""
    if name in sys.modules:
        return is_users_module(name)
    found = importlib.util.find_spec(name)
    origin = Path(found.origin if found and found.origin else f"{folder}/{name}.py").resolve()
    return origin in (Path(folder, f"{name}.py"), Path(folder, name, "__init__.py"))


def _run(module: types.ModuleType, path: str, text: str) -> None:
    module.__file__ = path
    linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
    exec(compile(text, path, "exec"), vars(module))


def _read(path: Path) -> str:
    try:
        return importlib.util.decode_source(path.read_bytes())
    except (SyntaxError, UnicodeError) as error:
        raise ValueError(f"{path} is not a Python source file: {error}.") from None


def _imported_names(text: str) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(text)))
    except SyntaxError:
        return set()
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
    return {name.partition(".")[0] for name in names}
