"""Record which of the user's files some code reads, through Python's audit events.

A record is plain data, which is stored with a run:

    files     each file's hash, or `None` if it was looked for and missing, or `WRITTEN`
              A name that ends in `LISTING` is a pattern, and has a hash of the names that match.
    packages  the version of each installed package that the user's code imports
    cwd       the command's folder, from which any relative path in `files` starts
    folder    that of the user's own file, or else `cwd`
"""

import contextlib
import functools
import glob
import hashlib
import importlib.machinery
import importlib.metadata
import importlib.util
import os
import stat
import sys
import threading
import types
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from _cascade_core.introspection import OUR_PACKAGES, imported_names, is_library_file

Reads = dict[str, Any]
# In the place of a hash: the run itself wrote the file, or read two versions of it.
WRITTEN, UNSTEADY = "written", "unsteady"
LISTING = " (the list of files)"

_SYSTEM_FOLDERS = ("/proc", "/sys", "/etc", "/private/etc", "/System", "/Library")
_INSIDE_A_PREFIX = ("bin", "etc", "lib", "lib64", "share", "Library", "Scripts")
_FOLDER_VARIABLES = ("SYSTEMROOT", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "MPLCONFIGDIR")
_IGNORED_NAMES = {"__pycache__", ".cache", "Caches", ".matplotlib", *OUR_PACKAGES}
# These read source code only to show it, as in a warning.
_SOURCE_VIEWERS = ("linecache", "tokenize")
_LARGE_BYTES = 2**20

_recordings: list["Recording"] = []
_paused = threading.local()


def hash_of_source(content: bytes) -> str:
    """Line ends don't count, since git changes them from one system to another."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:16]


def hash_of_file(path: str) -> str | None:
    """Return `None` for a file that is missing, or can't be read."""
    try:
        with paused():
            if path.endswith(LISTING):
                return _hash_of_matches(Path(path.removesuffix(LISTING)))
            status = Path(path).stat()
            if status.st_size < _LARGE_BYTES:  # Two quick edits may leave the same times.
                return _hash_of(path)
            return _remembered_hash_of(path, _stamp(status))
    except OSError:
        return None


def _hash_of_matches(pattern: Path) -> str | None:
    root = next((folder for folder in pattern.parents if folder.is_dir()), pattern.parent)
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    kept = sorted(Path(name).as_posix() for name in names if "__pycache__" not in name)
    return hash_of_source(ascii(kept).encode()) if kept else None


def _hash_of(path: str) -> str:
    if path.endswith(".py"):
        return hash_of_source(Path(path).read_bytes())
    digest = hashlib.sha256()
    with Path(path).open("rb") as file:
        while block := file.read(_LARGE_BYTES):
            digest.update(block)
    return digest.hexdigest()[:16]


@functools.lru_cache(maxsize=4096)
def _remembered_hash_of(path: str, stamp: tuple[int, ...]) -> str:
    return _hash_of(path)


def _stamp(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Leave out what this thread reads meanwhile, which is our own doing."""
    was_paused, _paused.now = getattr(_paused, "now", False), True
    try:
        yield
    finally:
        _paused.now = was_paused


class Reader:
    """What one party has read: an agent, an env, or a file while it was imported."""

    def __init__(self, cwd: str, folder: str | None = None) -> None:
        self.cwd, self.folder = cwd, folder or cwd
        self.files: dict[str, str | None] = {}
        self.packages: set[str] = set()  # as they are imported
        self._written: set[str] = set()
        self._stamps: dict[str, tuple[int, ...]] = {}

    def note(self, name: str, digest: str | None) -> None:
        if self.files.setdefault(name, digest) not in (digest, WRITTEN):
            self.files[name] = WRITTEN if digest == WRITTEN else UNSTEADY

    def include(self, other: "Reader") -> None:
        for name, digest in other.files.items():
            self.note(name, digest)
        self.packages |= other.packages

    def opens(self, path: Any, *, reads: bool = True, writes: bool = False) -> None:
        given = Path(os.fsdecode(path))
        if given.suffix == ".pyc" and given.parent.name == "__pycache__":
            given = Path(importlib.util.source_from_cache(str(given)))
        whole = os.path.abspath(given)  # noqa: PTH100  A link may later lead elsewhere.
        if not _counts(whole, self.cwd, self.folder):
            return
        is_from_cwd = not given.is_absolute() and str(Path.cwd()) == self.cwd
        name = (given if is_from_cwd else Path(whole)).as_posix()
        if reads and whole not in self._written:
            self._reads(name, whole)
        if writes:
            self._written.add(whole)

    def _reads(self, name: str, whole: str) -> None:
        if name.endswith(LISTING) or not Path(whole).exists():
            self.note(name, hash_of_file(whole))
            return
        status = Path(whole).stat()
        if stat.S_ISREG(status.st_mode) and self._stamps.get(name) != _stamp(status):
            self._stamps[name] = _stamp(status)
            self.note(name, hash_of_file(whole))

    def settle(self) -> None:
        """Mark the files that it has written. One that it opened to write may be as it was."""
        names = {os.path.normpath(Path(self.cwd, name)): name for name in self.files}
        for whole, name in names.items():
            digest = self.files[name]
            # C code may have made a file that was missing, and a new file changes a listing.
            is_suspect = digest is None or name.endswith(LISTING) or whole in self._written
            if is_suspect and hash_of_file(whole) != digest:
                self.files[name] = WRITTEN
        for whole in self._written - names.keys():
            if Path(whole).is_file():
                self.files[Path(whole).as_posix()] = WRITTEN

    def record(self) -> Reads:
        with paused():
            packages = dict(pair for name in sorted(self.packages) for pair in _releases_of(name))
        cwd, folder = Path(self.cwd).as_posix(), Path(self.folder).as_posix()
        return {"files": dict(self.files), "packages": packages, "cwd": cwd, "folder": folder}


class Recording:
    """Tells a `Reader` of all that is read inside the `with` block, unless an inner one does.

    Args:
        reader: Whom to tell.
        all_threads: Whether the threads that are already running count too.
    """

    def __init__(self, reader: Reader, *, all_threads: bool = False) -> None:
        self._reader = self._first_reader = reader
        self._kept_code: Collection[types.CodeType] = ()
        self._all_threads = all_threads

    def __enter__(self) -> None:
        _listen()
        running = () if self._all_threads else threading.enumerate()
        self._bystanders = set(running) - {threading.current_thread()}
        _recordings.append(self)

    def __exit__(self, *error: object) -> None:
        _recordings.remove(self)

    def hand_over(self, reader: Reader, except_in: Iterable[Any]) -> None:
        """Tell another reader from now on, except during a call of one of these methods."""
        self._kept_code = [method.__code__ for method in except_in if hasattr(method, "__code__")]
        self._reader = reader

    def hear(self, event: str, arguments: tuple[Any, ...], caller: Any) -> None:
        if threading.current_thread() in self._bystanders:
            return
        if caller.f_globals.get("__name__") in _SOURCE_VIEWERS:
            return
        if event in ("os.listdir", "os.scandir") and not _lists_for_the_user(caller.f_code):
            return
        while caller is not None and caller.f_code not in self._kept_code:
            caller = caller.f_back
        _HANDLERS[event](self._reader if caller is None else self._first_reader, *arguments)


def note_source(path: str, digest: str) -> None:
    """Record a module that is run from a text read earlier, and not from its file."""
    if _recordings:
        _recordings[-1].hear("source", (Path(path).as_posix(), digest), sys._getframe())


def _on_open(reader: Reader, path: Any, mode: Any, flags: int) -> None:
    writes = bool(flags & (os.O_WRONLY | os.O_RDWR))
    reader.opens(path, reads=not flags & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL), writes=writes)


def _on_exec(reader: Reader, code: Any) -> None:
    file = getattr(code, "co_filename", "<")
    if not file.startswith("<") and _counts(file, reader.cwd, reader.folder):
        reader.packages |= imported_names(code)


def _on_command(reader: Reader, program: Any, words: Any, *rest: Any) -> None:
    """Another program's reads can't be heard, so take the files that its command names."""
    for word in words.split() if isinstance(words, str) else words:
        if os.path.isfile(word):  # noqa: PTH113  It never raises.
            reader.opens(word, writes=True)


def _lists_for_the_user(caller: types.CodeType) -> bool:
    """Imports and `glob` list folders too, but don't depend on all that is in them."""
    file = caller.co_filename
    is_users = not (file.startswith("<frozen") or is_library_file(file))
    return is_users or caller.co_name in ("iterdir", "walk", "_walk")


def _on_listing(reader: Reader, folder: Any, *pattern: Any) -> None:
    reader.opens(f"{Path(os.fsdecode(folder or '.'), *pattern)}{LISTING}")


def _on_database(reader: Reader, name: Any) -> None:
    reader.opens(os.fsdecode(name).removeprefix("file:").partition("?")[0], writes=True)


def _on_rename(reader: Reader, source: Any, target: Any, *rest: Any) -> None:
    reader.opens(source, reads=False, writes=True)
    reader.opens(target, reads=False, writes=True)


_HANDLERS: dict[str, Any] = {
    "open": _on_open,
    "exec": _on_exec,
    "source": Reader.note,
    "import": lambda reader, module, extension, *rest: extension and reader.opens(extension),
    "ctypes.dlopen": lambda reader, name: _on_command(reader, None, [name or ""]),
    "subprocess.Popen": _on_command,
    "os.system": lambda reader, command: _on_command(reader, None, os.fsdecode(command)),
    "sqlite3.connect": _on_database,
    "os.listdir": lambda reader, folder: _on_listing(reader, folder, "*"),
    "os.scandir": lambda reader, folder: _on_listing(reader, folder, "*"),
    "glob.glob": lambda reader, pattern, is_recursive: _on_listing(reader, pattern),
    "pathlib.Path.glob": _on_listing,
    "pathlib.Path.rglob": lambda reader, folder, name: _on_listing(reader, folder, "**", name),
    "os.rename": _on_rename,
    "os.remove": lambda reader, path, *rest: reader.opens(path, reads=False, writes=True),
}


@functools.cache
def _listen() -> None:
    """Add the hook, once. Python has no way to take it off again."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if _recordings and event in _HANDLERS and not getattr(_paused, "now", False):
            # The arguments may be a file's number, or wrong. The call itself will then say so.
            with paused(), contextlib.suppress(OSError, TypeError, ValueError, IndexError):
                _recordings[-1].hear(event, arguments, sys._getframe(1))

    sys.addaudithook(hook)


@functools.lru_cache(maxsize=4096)
def _counts(file: str, *project: str) -> bool:
    """Say whether a file is the user's: not Python's, a package's, the system's or a cache's."""
    for folder in Path(file).parents:
        # A project may itself lie in such a folder, as under /usr/share or ~/.cache.
        if any(Path(own).is_relative_to(folder) for own in project):
            break
        is_metadata = folder.suffix in (".egg-info", ".dist-info")
        if is_metadata or folder.name in _IGNORED_NAMES or folder in _ignored_folders():
            return False
    return not is_library_file(file)


@functools.cache
def _ignored_folders() -> set[Path]:
    prefixes = "/", "/usr", "/usr/local", sys.base_prefix
    folders = {Path(prefix, name) for prefix in prefixes for name in _INSIDE_A_PREFIX}
    folders |= {Path(sys.executable).parent, Path(os.path.expanduser("~/.config/matplotlib"))}  # noqa: PTH111
    folders |= {Path(os.environ[name]) for name in _FOLDER_VARIABLES if os.environ.get(name)}
    if windows_caches := os.environ.get("LOCALAPPDATA"):
        folders |= {Path(windows_caches, name) for name in ("cascade-gym", "matplotlib")}
    return folders | set(map(Path, _SYSTEM_FOLDERS))


@functools.cache
def _releases_of(module: str) -> list[tuple[str, str]]:
    """Return the name and the version of each installed package that holds a top-level module."""
    if module in ("", *OUR_PACKAGES, *sys.stdlib_module_names):
        return []
    spec = importlib.machinery.PathFinder.find_spec(module)
    places = [spec.origin or "", *(spec.submodule_search_locations or ())] if spec else []
    if not any(map(is_library_file, places)):
        return []
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        return [(module.replace("_", "-"), importlib.metadata.version(module))]
    names = importlib.metadata.packages_distributions().get(module, ())  # This takes a second.
    return [(name, importlib.metadata.version(name)) for name in names]
