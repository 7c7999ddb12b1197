"""Find a user's class or function in a file or a module, in the main process or in a worker."""

import contextlib
import functools
import importlib
import inspect
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from _cascade_core import checks
from _cascade_core.introspection import user_frames
from cascade_gym.experiments.specs import fingerprints, old_fingerprints
from cascade_gym.experiments.specs.file_imports import imported, imports_forgotten
from cascade_gym.experiments.specs.fingerprints import content_hash
from cascade_gym.experiments.specs.reads import WRITTEN, ReadLog
from cascade_gym.experiments.specs.source_files import SourceFile, digests_of_modules

_DYNAMIC_LOOKUP = re.compile(r"(?<![\w.])(globals|eval|exec)\(|sys\.modules")


class Code:
    """A reference to a class or a function, which can be sent to another process.

    Code from a user's file is sent as the file's text, and is imported only when `value` is read.

    Args:
        value: The class or function, or `None` if it comes from a file.
        source: The file.
        place: The file's path, as the user typed it.
        name: The name of the class or function in the file.
    """

    def __init__(
        self, value: Any, source: SourceFile | None = None, place: str = "", name: str = ""
    ) -> None:
        self._value, self.source, self._place, self._name = value, source, place, name
        self.from_a_file = source is not None

    @functools.cached_property
    def _packages(self) -> set[str]:
        """The top-level packages that the class or function refers to."""
        return content_hash(self._value).packages

    def __getstate__(self) -> dict[str, Any]:
        # Find the packages before pickling: a copy of a notebook's class loses its module.
        return vars(self) | {"_packages": self._packages}

    @property
    def value(self) -> Any:
        if self.source is None:
            return self._value
        return getattr(imported(self.source).module, self._name)

    @property
    def looks_up_names_dynamically(self) -> bool:
        """Whether the code may use any global of its file, which a hash of it could then miss."""
        return self.source is not None and bool(_DYNAMIC_LOOKUP.search(self.source.text))

    def check(self, *, functions_too: bool = False) -> None:
        """Import the file, if any, and raise a `ValueError` unless it defines the class."""
        if self.source is not None:
            with _load_errors_explained(self._place, self.source.path):
                module = imported(self.source).module
            _checked_member(module, self._place, self._name, functions_too)

    def add_reads_to(self, read_log: ReadLog) -> None:
        """Add to `read_log` what importing the file read or, without a file, the packages used."""
        if self.source is None:
            read_log.packages |= self._packages
        else:
            read_log.include(imported(self.source).read_log)

    def fingerprint(self, describe: fingerprints.Describe) -> Any:
        """Return a hash of the code. An earlier release's `describe` gives that release's hash."""
        if self.source is None:
            return describe(self._value)
        file = imported(self.source)
        if describe is fingerprints.describe:
            return file.source.digest
        # The first three releases of cascade-gym also hashed the imported modules in the file's
        # folder. The third added the user's modules in other folders.
        is_third_release = describe is not old_fingerprints.describe
        if is_third_release:
            with file.activated():
                if other_digests := digests_of_modules(file.source.elsewhere):
                    return [file.source.digest_with_beside, other_digests]
        return file.source.digest_with_beside

    def fingerprint_with_reads(self, describe: fingerprints.Describe) -> Any:
        """Return `fingerprint`, with a hash of the data that the file read when it was imported."""
        code_hash = self.fingerprint(describe)
        is_earlier_release = describe is not fingerprints.describe
        if self.source is None or is_earlier_release:
            return code_hash
        files = imported(self.source).read_log.files.items()
        read = [[Path(name).name, hash_] for name, hash_ in files if hash_ not in (None, WRITTEN)]
        return [code_hash, fingerprints.digest(sorted(read))] if read else code_hash


def files_of(codes: Iterable[Code]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(code.source.path for code in codes if code.source is not None))


@contextlib.contextmanager
def freshly_imported(codes: Iterable[Code]) -> Iterator[None]:
    """Run a block with the users' files in the state that they had just after their import.

    One run then can't affect the next. An `import` in the block finds the last file's modules.
    """
    files = [imported(code.source, reload_if_changed=True) for code in codes if code.source]
    scope = files[-1].activated() if files else contextlib.nullcontext()
    # Restore the warning filters by hand: `catch_warnings` would repeat each warning in every run.
    filters: Any = warnings.filters
    saved_filters = list(filters)
    try:
        with scope, imports_forgotten():
            yield
    finally:
        if filters != saved_filters:
            warnings.resetwarnings()
            filters.extend(saved_filters)


def mutable_defaults(function: Any) -> dict[str, Any]:
    """Return a function's mutable default arguments, which each run needs its own copy of."""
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
    """Return the `Code` for `place::name` without importing it, or `None` for a module."""
    # "mine::Agent" means the file mine.py, if that exists and no such module is loaded.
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
    with _load_errors_explained(place, None):
        module = importlib.import_module(place)
    return Code(_checked_member(module, place, name, functions_too))


@contextlib.contextmanager
def _load_errors_explained(place: str, path: str | None) -> Iterator[None]:
    """Turn any error of an import into a `ValueError` that names the user's file and line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in user_frames(error) if frame.filename == path]
        where = f"{place}, line {lines[-1]}," if lines else place
        raise ValueError(f"{where} can't be loaded: {type(error).__name__}: {error}") from None


def _checked_member(module: Any, place: str, name: str, functions_too: bool) -> Any:
    is_wanted = callable if functions_too else inspect.isclass
    member = getattr(module, name, None)
    if not is_wanted(member):
        alternatives = [key for key, value in vars(module).items() if is_wanted(value)]
        hint = checks.suggestion(name, alternatives)
        wanted = "class or function" if functions_too else "class"
        raise ValueError(f'{place} has no {wanted} "{name}".{hint}')
    return member


@contextlib.contextmanager
def _plot_settings_kept() -> Iterator[None]:
    """Undo a file's changes to matplotlib's settings, since this process draws the figures."""
    if (matplotlib := sys.modules.get("matplotlib")) is not None:
        with matplotlib.rc_context():
            yield
        return
    yield
    if (matplotlib := sys.modules.get("matplotlib")) is not None:  # The file has imported it.
        matplotlib.rc_file_defaults()
