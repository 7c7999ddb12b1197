"""A user's file as text, with the files beside it that it imports."""

import ast
import codecs
import hashlib
import importlib.machinery
import importlib.util
import sys
from collections.abc import Iterable
from pathlib import Path

from _cascade_core.introspection import OUR_PACKAGES, is_users_file
from cascade_gym.experiments.specs.reads import hash_of_source


class SourceFile:
    """The text of a user's Python file, and of the modules in its folder that it imports.

    The texts are sent to the worker with each run. So an edit during a command changes nothing,
    and a cluster's nodes don't need the files.

    Attributes:
        beside: The path and the text of each module in the folder that is imported, by its name.
        hashes: The hash of each of those modules, by its path.
        elsewhere: The names of all other imported top-level modules.
        digest: A hash of the file's own text.
        digest_with_beside: A hash of all the texts, which earlier releases of cascade-gym stored.
    """

    def __init__(self, path: Path, text: str | None = None) -> None:
        if text is None and not path.is_file():
            raise FileNotFoundError(f'The file "{path}" does not exist.')
        self.path, self.folder = str(path.resolve()), str(path.resolve().parent)
        self.text = read_source(path.read_bytes(), path) if text is None else text
        self.digest = hashlib.sha256(self.text.encode()).hexdigest()
        self.beside: dict[str, tuple[str, str]] = {}
        self.hashes: dict[str, str] = {}
        digest = hashlib.sha256()
        folder = Path(self.folder)
        waiting = [self.text]  # the texts whose imports are still to be followed
        seen_files = {path.resolve()}
        imported = set()
        while waiting:
            text = waiting.pop()
            digest.update(text.encode())
            for name in sorted(_imported_names(text) - set(OUR_PACKAGES)):
                imported.add(name)
                package_files = sorted((folder / name).rglob("*.py"))
                for file in (folder / f"{name}.py", *package_files):
                    if file.is_file() and file not in seen_files:
                        seen_files.add(file)
                        waiting.append(self._add_module(file))
        self.digest_with_beside = digest.hexdigest()
        self.elsewhere = imported - {path.stem, *(name.partition(".")[0] for name in self.beside)}

    def _add_module(self, file: Path) -> str:
        """Add a file in the folder to `beside` and `hashes`, and return its text."""
        content = file.read_bytes()
        text = read_source(content, file)
        dotted_name = ".".join(file.relative_to(self.folder).with_suffix("").parts)
        self.beside[dotted_name.removesuffix(".__init__")] = str(file), text
        self.hashes[str(file)] = hash_of_source(content)
        return text


def digests_of_modules(names: Iterable[str], importer: str | None = None) -> dict[str, list[str]]:
    """Hash the files of those top-level modules that are the user's own, without importing them.

    The third release of cascade-gym stored these hashes, so never change what this returns.
    `importer` is the file that imports them. Its folder is searched first.
    """
    digests = {}
    folders = [str(Path(importer).parent), *sys.path] if importer else sys.path
    for name in sorted(set(names) - {"", *OUR_PACKAGES, *sys.stdlib_module_names}):
        spec = importlib.machinery.PathFinder.find_spec(name, folders)
        if spec is None:
            continue
        if spec.submodule_search_locations:  # a package
            package_folders = filter(is_users_file, spec.submodule_search_locations)
            files = [file for root in package_folders for file in sorted(Path(root).rglob("*.py"))]
            if files:
                digests[name] = [hashlib.sha256(file.read_bytes()).hexdigest() for file in files]
        elif is_users_file(spec.origin or ""):
            digests[name] = [SourceFile(Path(spec.origin or "")).digest_with_beside]
    return digests


def read_source(content: bytes, path: Path | str) -> str:
    try:
        # PowerShell's `>` writes UTF-16.
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            content = content.decode("utf-16").encode()
        return importlib.util.decode_source(content)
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
