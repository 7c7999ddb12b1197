"""Load a user's class from a file or a module, here or in a worker."""

import ast
import functools
import hashlib
import importlib
import importlib.util
import linecache
import os
import sys
import sysconfig
import traceback
import types
from dataclasses import dataclass
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

from _cascade_core import checks

OUR_PACKAGES = ("cascade_gym", "cascade_agents", "_cascade_core")


@dataclass(frozen=True)
class SourceFile:
    """A file's text, which travels with each run: a worker may not see the file itself."""

    path: str
    text: str

    @classmethod
    def read(cls, path: Path) -> "SourceFile":
        if not path.is_file():
            raise FileNotFoundError(f'The file "{path}" does not exist.')
        try:
            return cls(str(path.resolve()), importlib.util.decode_source(path.read_bytes()))
        except (SyntaxError, UnicodeError) as error:
            raise ValueError(f"{path} is not a Python source file: {error}.") from None

    def module(self) -> types.ModuleType:
        # A name of its own, so that a file called random.py or agents.py shadows nothing.
        name = "_user_" + hashlib.sha256(f"{self.path}{self.text}".encode()).hexdigest()[:16]
        if name not in sys.modules:
            module = sys.modules[name] = types.ModuleType(name)
            module.__file__ = self.path
            lines = self.text.splitlines(keepends=True)
            linecache.cache[self.path] = (len(self.text), None, lines, self.path)
            if (folder := str(Path(self.path).parent)) not in sys.path:
                sys.path.append(folder)
            try:
                exec(compile(self.text, self.path, "exec"), vars(module))
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]

    def digest(self) -> str:
        """Hash this file, and the files beside it that it imports."""
        digest, folder = hashlib.sha256(), Path(self.path).parent
        waiting, seen = [self], {Path(self.path)}
        while waiting:
            source = waiting.pop()
            digest.update(source.text.encode())
            for name in sorted(_imported_names(source.text)):
                for path in (folder / f"{name}.py", *sorted((folder / name).rglob("*.py"))):
                    if path.is_file() and path not in seen and name not in OUR_PACKAGES:
                        seen.add(path)
                        waiting.append(SourceFile.read(path))
        return digest.hexdigest()


def _imported_names(text: str) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(text)))
    except SyntaxError:
        return set()
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
    return {name.partition(".")[0] for name in names}


def find_class(place: str, name: str) -> tuple[type, SourceFile | None]:
    """Find `file.py::Name` or `module::Name`. A file's source comes back too."""
    beside = Path(f"{place}.py") if place.isidentifier() and place not in sys.modules else None
    path = Path(place).expanduser() if place.endswith(".py") else None
    path = beside if beside is not None and beside.is_file() else path
    source = SourceFile.read(path) if path is not None else None
    if source is None and (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    try:
        module = source.module() if source else importlib.import_module(place)
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno for frame in own_frames(error) if source and frame.filename == source.path
        ]
        where = f"{place}, line {lines[-1]}," if lines else place
        raise ValueError(f"{where} can't be loaded: {type(error).__name__}: {error}") from None
    found = getattr(module, name, None)
    if not isinstance(found, type):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise ValueError(f'{place} has no class "{name}".{checks.suggestion(name, classes)}')
    return found, source


def own_frames(error: BaseException) -> list[traceback.FrameSummary]:
    """Return the traceback from the first frame that is the user's."""
    packages = [
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    theirs = [name.partition(".")[0] not in (*OUR_PACKAGES, "gymnasium") for name in packages]
    frames = traceback.extract_tb(error.__traceback__)
    return frames[theirs.index(True) :] if any(theirs) else []


def is_users_module(name: Any) -> bool:
    """Say whether a module is the user's own work, and not an installed library."""
    if not isinstance(name, str) or name.partition(".")[0] in OUR_PACKAGES:
        return False
    file = getattr(sys.modules.get(name), "__file__", None)
    if name == "__main__" or file is None:
        return name == "__main__" or name not in sys.modules
    return _is_users_file(str(file))


@functools.cache
def _is_users_file(file: str) -> bool:
    # Homebrew reaches the standard library through a symlink, and Windows spells it lib or Lib.
    def plain(path: str) -> Path:
        return Path(os.path.realpath(path).lower())

    parts = {*Path(file.lower()).parts, *plain(file).parts}
    if parts & {"site-packages", "dist-packages"} or file.endswith(tuple(EXTENSION_SUFFIXES)):
        return False
    libraries = plain(sysconfig.get_path("stdlib")), plain(os.__file__).parent
    return not any(plain(file).is_relative_to(library) for library in libraries)
