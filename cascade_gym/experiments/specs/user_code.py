"""Find a user's class or function in a file or a module, here or in a worker."""

import contextlib
import importlib
import inspect
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from _cascade_core import checks
from _cascade_core.introspection import own_frames
from cascade_gym.experiments.specs import fingerprints, old_fingerprints
from cascade_gym.experiments.specs.file_imports import imported, imports_forgotten
from cascade_gym.experiments.specs.fingerprints import content_hash
from cascade_gym.experiments.specs.reads import WRITTEN, Reader
from cascade_gym.experiments.specs.source_files import SourceFile, digests_of_modules


class Code:
    """A class or a function. One from a file travels as that file's text, and is imported on use.

    Args:
        value: The object, unless it is from a file.
        source: Its file.
        place: That file, as the user typed it.
        name: Its name in that file.
    """

    def __init__(
        self, value: Any, source: SourceFile | None = None, place: str = "", name: str = ""
    ) -> None:
        self._value, self.source, self._place, self._name = value, source, place, name
        self.from_a_file = source is not None
        self._packages = content_hash(value).packages

    @property
    def value(self) -> Any:
        if self.source is None:
            return self._value
        return getattr(imported(self.source).module, self._name)

    def check(self, *, functions_too: bool = False) -> None:
        """Import its file, and raise a `ValueError` unless that gives a class of this name."""
        if self.source is not None:
            with _explained(self._place, self.source.path):
                module = imported(self.source).module
            _member(module, self._place, self._name, functions_too)

    def tell(self, reader: Reader) -> None:
        """Add what its file read when it was imported, or else the packages that it refers to."""
        if self.source is None:
            reader.packages |= self._packages
        else:
            reader.include(imported(self.source).reader)

    def fingerprint(self, describe: fingerprints.Describe) -> Any:
        if self.source is None:
            return describe(self._value)
        file = imported(self.source)
        if describe is fingerprints.describe:
            return file.source.digest
        if describe is not old_fingerprints.describe:
            with file.in_force():
                if elsewhere := digests_of_modules(file.source.elsewhere):
                    return [file.source.digest_with_beside, elsewhere]
        return file.source.digest_with_beside

    def fingerprint_with_reads(self, describe: fingerprints.Describe) -> Any:
        """For an env or a click model, add the files that were read when its file was imported."""
        own = self.fingerprint(describe)
        if self.source is None or describe is not fingerprints.describe:
            return own
        files = imported(self.source).reader.files.items()
        read = [[Path(name).name, hash_] for name, hash_ in files if hash_ not in (None, WRITTEN)]
        return [own, fingerprints.digest(sorted(read))] if read else own


def files_of(codes: Iterable[Code]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(code.source.path for code in codes if code.source is not None))


@contextlib.contextmanager
def as_just_imported(codes: Iterable[Code]) -> Iterator[None]:
    """Surround a run, so that it finds no trace of another. It imports as the last file would."""
    files = [imported(code.source, untouched=True) for code in codes if code.source is not None]
    scope = files[-1].in_force() if files else contextlib.nullcontext()
    # `catch_warnings` would have every run repeat the warnings that Python shows only once.
    filters: Any = warnings.filters
    usual_filters = list(filters)
    try:
        with scope, imports_forgotten():
            yield
    finally:
        if filters != usual_filters:
            warnings.resetwarnings()
            filters.extend(usual_filters)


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


def file_code(place: str, name: str) -> Code | None:
    """Return `file.py::Name` without importing it, or `None` if `place` names a module."""
    if place.isidentifier() and place not in sys.modules and Path(f"{place}.py").is_file():
        return Code(None, SourceFile(Path(f"{place}.py")), place, name)
    if place.endswith(".py"):
        return Code(None, SourceFile(Path(place).expanduser()), place, name)
    return None


def find_code(place: str, name: str, *, functions_too: bool = False) -> Code:
    """Import `file.py::Name` or `module::Name` into this process."""
    if (code := file_code(place, name)) is not None:
        with _plot_settings_kept():
            code.check(functions_too=functions_too)
        return code
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    with _explained(place, None):
        module = importlib.import_module(place)
    return Code(_member(module, place, name, functions_too))


@contextlib.contextmanager
def _explained(place: str, path: str | None) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in own_frames(error) if frame.filename == path]
        where = f"{place}, line {lines[-1]}," if lines else place
        raise ValueError(f"{where} can't be loaded: {type(error).__name__}: {error}") from None


def _member(module: Any, place: str, name: str, functions_too: bool) -> Any:
    fits = callable if functions_too else inspect.isclass
    if not fits(found := getattr(module, name, None)):
        hint = checks.suggestion(name, [key for key, value in vars(module).items() if fits(value)])
        if inspect.isfunction(found):
            hint = " That is a function: does it lack @score_agent?"
        raise ValueError(f'{place} has no class{" or function" * functions_too} "{name}".{hint}')
    return found


@contextlib.contextmanager
def _plot_settings_kept() -> Iterator[None]:
    """An env's file is imported into the process that draws the figures."""
    if (matplotlib := sys.modules.get("matplotlib")) is not None:
        with matplotlib.rc_context():
            yield
        return
    yield
    if (matplotlib := sys.modules.get("matplotlib")) is not None:
        matplotlib.rc_file_defaults()
