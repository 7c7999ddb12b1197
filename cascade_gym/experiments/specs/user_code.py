"""Find a user's class or function in a file or a module, here or in a worker."""

import contextlib
import importlib
import inspect
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from _cascade_core import checks
from cascade_gym.experiments.specs import fingerprints, old_fingerprints
from cascade_gym.experiments.specs.file_imports import (
    ImportedFile,
    current_command,
    imported,
    imports_forgotten,
)
from cascade_gym.experiments.specs.source_files import SourceFile
from cascade_gym.experiments.specs.tracebacks import own_frames


class Code:
    """A class or a function. One from a file travels as that file's text."""

    def __init__(self, value: Any, source: SourceFile | None = None, name: str = "") -> None:
        self._value, self._source, self._name = None if source else value, source, name
        self._command = current_command() if source else None
        self.from_a_file = source is not None

    def file(self, *, untouched: bool = False) -> ImportedFile | None:
        if self._source is None or self._command is None:
            return None
        return imported(self._source, self._command, untouched=untouched)

    @property
    def value(self) -> Any:
        return getattr(file.module, self._name) if (file := self.file()) else self._value

    def fingerprint(self, describe: fingerprints.Describe) -> Any:
        if (file := self.file()) is None:
            return describe(self._value)
        elsewhere = describe is not old_fingerprints.describe and file.digests_from_elsewhere()
        return [file.source.digest, elsewhere] if elsewhere else file.source.digest


@contextlib.contextmanager
def as_just_imported(codes: Iterable[Code]) -> Iterator[None]:
    """Surround a run, so that these files have their own modules, and no trace of another run."""
    with contextlib.ExitStack() as stack:
        files = [code.file(untouched=True) for code in codes]
        stack.enter_context(imports_forgotten())
        for file in filter(None, files):
            stack.enter_context(file.active())
        yield


def mutable_defaults(function: Any) -> dict[str, Any]:
    """Return the defaults that a call could change, for all later calls too."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # A class in C may have no signature.
        return {}
    return {
        parameter.name: parameter.default
        for parameter in parameters
        if isinstance(parameter.default, np.ndarray | np.random.Generator | list | dict | set)
        and parameter.kind is not parameter.POSITIONAL_ONLY
    }


def find_code(place: str, name: str, *, functions_too: bool = False) -> Code:
    """Find `file.py::Name` or `module::Name`."""
    beside = Path(f"{place}.py") if place.isidentifier() and place not in sys.modules else None
    path = Path(place).expanduser() if place.endswith(".py") else None
    path = beside if beside is not None and beside.is_file() else path
    source = SourceFile(path) if path is not None else None
    if source is None and (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    try:
        module = (
            imported(source, current_command()).module if source else importlib.import_module(place)
        )
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno for frame in own_frames(error) if source and frame.filename == source.path
        ]
        where = f"{place}, line {lines[-1]}," if lines else place
        raise ValueError(f"{where} can't be loaded: {type(error).__name__}: {error}") from None
    fits = callable if functions_too else inspect.isclass
    if not fits(found := getattr(module, name, None)):
        hint = checks.suggestion(name, [key for key, value in vars(module).items() if fits(value)])
        if inspect.isfunction(found):
            hint = " That is a function: does it lack @score_agent?"
        raise ValueError(f'{place} has no class{" or function" * functions_too} "{name}".{hint}')
    return Code(found, source, name)
