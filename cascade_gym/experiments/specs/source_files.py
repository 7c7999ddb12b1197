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
    """The text travels with each run, so an edit during a command changes nothing.

    So do those of the modules beside it that its import statements name, which a cluster's nodes
    may lack. Whether a stored run depends on one of them is for `reads.py` to say.

    Attributes:
        beside: For each of those modules, the path and the text.
        hashes: Each one's hash, by its path.
        elsewhere: The other names that any of those texts import.
        digest: A hash of its own text.
        digest_with_beside: One of all those texts, by which earlier releases knew it.
    """

    def __init__(self, path: Path, text: str | None = None) -> None:
        if text is None and not path.is_file():
            raise FileNotFoundError(f'The file "{path}" does not exist.')
        self.path, self.folder = str(path.resolve()), str(path.resolve().parent)
        self.text = read_source(path.read_bytes(), path) if text is None else text
        self.digest = hashlib.sha256(self.text.encode()).hexdigest()
        self.beside: dict[str, tuple[str, str]] = {}
        self.hashes: dict[str, str] = {}
        digest, folder = hashlib.sha256(), Path(self.folder)
        waiting, seen, imported = [self.text], {path.resolve()}, set()
        while waiting:
            digest.update((text := waiting.pop()).encode())
            for name in sorted(_imported_names(text) - set(OUR_PACKAGES)):
                imported.add(name)
                for file in (folder / f"{name}.py", *sorted((folder / name).rglob("*.py"))):
                    if file.is_file() and file not in seen:
                        seen.add(file)
                        waiting.append(read_source(content := file.read_bytes(), file))
                        dotted = ".".join(file.relative_to(folder).with_suffix("").parts)
                        self.beside[dotted.removesuffix(".__init__")] = str(file), waiting[-1]
                        self.hashes[str(file)] = hash_of_source(content)
        self.digest_with_beside = digest.hexdigest()
        self.elsewhere = imported - {path.stem, *(name.partition(".")[0] for name in self.beside)}


def digests_of_modules(names: Iterable[str], importer: str | None = None) -> dict[str, list[str]]:
    """Hash the files of those top-level modules that are the user's own, without importing them.

    This is part of the third release's fingerprints, so never change what it returns.
    `importer` is the file that names them, beside which they are looked for first.
    """
    found = {}
    folders = [str(Path(importer).parent), *sys.path] if importer else sys.path
    for name in sorted(set(names) - {"", *OUR_PACKAGES, *sys.stdlib_module_names}):
        spec = importlib.machinery.PathFinder.find_spec(name, folders)
        if spec is None:
            continue
        inside = spec.submodule_search_locations
        places = [Path(place) for place in inside or [spec.origin or ""] if is_users_file(place)]
        files = (
            [file for place in places for file in sorted(place.rglob("*.py"))] if inside else places
        )
        if files:
            found[name] = [
                hashlib.sha256(file.read_bytes()).hexdigest()
                if inside
                else SourceFile(file).digest_with_beside
                for file in files
            ]
    return found


def read_source(content: bytes, path: Path | str) -> str:
    try:
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # PowerShell's `>`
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
