"""Record which of the user's files some code reads, through Python's audit events.

A record is plain data, which is stored with a run:

    files     For each file: its hash, `None` if it was missing, `WRITTEN` or `UNSTEADY`. A name
              that ends in `LISTING` is a glob pattern, with a hash of the names that match it.
    packages  The version of each installed package that the user's code imports.
    cwd       The command's working directory. Relative paths in `files` start there.
    folder    The folder of the user's own file, or else `cwd`.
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
WRITTEN = "written"  # Stored instead of a hash if the run itself wrote the file.
UNSTEADY = "unsteady"  # Stored instead of a hash if the run read two versions of the file.
LISTING = " (the list of files)"  # Appended to a glob pattern, to tell it from a file's name.

# Files in these locations belong to the system, to Python or to a cache, and aren't recorded.
_SYSTEM_FOLDERS = ("/proc", "/sys", "/etc", "/private/etc", "/System", "/Library")
_PREFIX_SUBFOLDERS = ("bin", "etc", "lib", "lib64", "share", "Library", "Scripts")
_FOLDER_ENV_VARS = ("SYSTEMROOT", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "MPLCONFIGDIR")
_IGNORED_NAMES = {"__pycache__", ".cache", "Caches", ".matplotlib", *OUR_PACKAGES}
# These modules read source code only to show it, as in a warning.
_SOURCE_VIEWERS = ("linecache", "tokenize")
_LARGE_BYTES = 2**20

_recordings: list["Recording"] = []
_paused = threading.local()


def hash_of_source(content: bytes) -> str:
    """Hash source code, ignoring its line endings, which git changes from system to system."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:16]


def hash_of_file(path: str) -> str | None:
    """Hash a file or a listing. Return `None` if it is missing or can't be read."""
    try:
        with paused():
            if path.endswith(LISTING):
                return _hash_of_matches(Path(path.removesuffix(LISTING)))
            status = Path(path).stat()
            # Cache only large files' hashes: two quick edits may leave the same size and time.
            if status.st_size < _LARGE_BYTES:
                return _hash_of(path)
            return _cached_hash_of(path, _file_stamp(status))
    except OSError:
        return None


def _hash_of_matches(pattern: Path) -> str | None:
    """Hash the names of the files that match a glob pattern. Return `None` if there are none."""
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
def _cached_hash_of(path: str, stamp: tuple[int, ...]) -> str:
    return _hash_of(path)


def _file_stamp(status: os.stat_result) -> tuple[int, ...]:
    """Return numbers that change when a file does, and that are cheaper to get than its hash."""
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Record nothing that this thread reads inside the block."""
    was_paused = getattr(_paused, "now", False)
    _paused.now = True
    try:
        yield
    finally:
        _paused.now = was_paused


class ReadLog:
    """Collects the files that are read by an agent, by an env, or by the import of one file."""

    def __init__(self, cwd: str, folder: str | None = None) -> None:
        self.cwd, self.folder = cwd, folder or cwd
        self.files: dict[str, str | None] = {}
        self.packages: set[str] = set()  # by the names that import statements use
        self._written: set[str] = set()
        self._stamps: dict[str, tuple[int, ...]] = {}

    def note(self, name: str, digest: str | None) -> None:
        """Record a file's hash, or `UNSTEADY` if another hash was recorded for it before."""
        recorded = self.files.setdefault(name, digest)
        if recorded not in (digest, WRITTEN):
            self.files[name] = WRITTEN if digest == WRITTEN else UNSTEADY

    def include(self, other: "ReadLog") -> None:
        for name, digest in other.files.items():
            self.note(name, digest)
        self.packages |= other.packages

    def note_open(self, path: Any, *, reads: bool = True, writes: bool = False) -> None:
        given = Path(os.fsdecode(path))
        if given.suffix == ".pyc" and given.parent.name == "__pycache__":
            given = Path(importlib.util.source_from_cache(str(given)))
        # Symbolic links aren't resolved, since a link may later point to another file.
        absolute = os.path.abspath(given)  # noqa: PTH100
        if not is_recorded(absolute, self.cwd, self.folder):
            return
        is_from_cwd = not given.is_absolute() and str(Path.cwd()) == self.cwd
        name = given.as_posix() if is_from_cwd else Path(absolute).as_posix()
        if reads and absolute not in self._written:
            self._note_read(name, absolute)
        if writes:
            self._written.add(absolute)

    def _note_read(self, name: str, absolute: str) -> None:
        if name.endswith(LISTING) or not Path(absolute).exists():
            self.note(name, hash_of_file(absolute))
            return
        status = Path(absolute).stat()
        if stat.S_ISREG(status.st_mode) and self._stamps.get(name) != _file_stamp(status):
            self._stamps[name] = _file_stamp(status)
            self.note(name, hash_of_file(absolute))

    def mark_written(self) -> None:
        """Mark as `WRITTEN` the files that the code has changed. Call this after it has run."""
        names = {os.path.normpath(Path(self.cwd, name)): name for name in self.files}
        for absolute, name in names.items():
            digest = self.files[name]
            # C code raises no audit events, so it may have made a missing file unnoticed. Any new
            # file may also have changed a folder's listing.
            may_have_changed = digest is None or name.endswith(LISTING) or absolute in self._written
            if may_have_changed and hash_of_file(absolute) != digest:
                self.files[name] = WRITTEN
        for absolute in self._written - names.keys():
            if Path(absolute).is_file():
                self.files[Path(absolute).as_posix()] = WRITTEN

    def record(self) -> Reads:
        with paused():
            packages = dict(pair for name in sorted(self.packages) for pair in _versions_of(name))
        cwd, folder = Path(self.cwd).as_posix(), Path(self.folder).as_posix()
        return {"files": dict(self.files), "packages": packages, "cwd": cwd, "folder": folder}


class Recording:
    """A context in which every read is recorded. Of nested recordings, the innermost gets it.

    Args:
        log: Where the reads are recorded.
        all_threads: Whether to include reads by other threads that are already running.
    """

    def __init__(self, log: ReadLog, *, all_threads: bool = False) -> None:
        self._log = self._first_log = log
        self._excepted_code: Collection[types.CodeType] = ()
        self._all_threads = all_threads

    def __enter__(self) -> None:
        _install_hook()
        running = () if self._all_threads else threading.enumerate()
        self._ignored_threads = set(running) - {threading.current_thread()}
        _recordings.append(self)

    def __exit__(self, *error: object) -> None:
        _recordings.remove(self)

    def switch_to(self, log: ReadLog, except_in: Iterable[Any]) -> None:
        """Record in another log from now on, except during calls of the methods `except_in`.

        Reads in those methods still go to the first log. This tells an env's reads from an agent's.
        """
        self._excepted_code = [
            method.__code__ for method in except_in if hasattr(method, "__code__")
        ]
        self._log = log

    def _handle(self, event: str, arguments: tuple[Any, ...], caller: Any) -> None:
        if threading.current_thread() in self._ignored_threads:
            return
        if caller.f_globals.get("__name__") in _SOURCE_VIEWERS:
            return
        if event in ("os.listdir", "os.scandir") and not _lists_for_the_user(caller.f_code):
            return
        # Search the call stack for one of the methods in `switch_to`'s `except_in`.
        while caller is not None and caller.f_code not in self._excepted_code:
            caller = caller.f_back
        log = self._log if caller is None else self._first_log
        _HANDLERS[event](log, *arguments)


def note_source(path: str, digest: str) -> None:
    """Record a module whose source was read when the command began, so its file isn't opened."""
    if _recordings:
        _recordings[-1]._handle("source", (Path(path).as_posix(), digest), sys._getframe())


def _on_open(log: ReadLog, path: Any, mode: Any, flags: int) -> None:
    writes = bool(flags & (os.O_WRONLY | os.O_RDWR))
    # With any of these flags, the file's old content can't be read.
    reads = not flags & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL)
    log.note_open(path, reads=reads, writes=writes)


def _on_exec(log: ReadLog, code: Any) -> None:
    """Record the packages that the user's code imports. A name like "<string>" isn't a file."""
    file = getattr(code, "co_filename", "<none>")
    if not file.startswith("<") and is_recorded(file, log.cwd, log.folder):
        log.packages |= imported_names(code)


def _on_command(log: ReadLog, program: Any, words: Any, *rest: Any) -> None:
    """Record the files that a command names. Another program may read or write each, unseen."""
    for word in words.split() if isinstance(words, str) else words:
        if os.path.isfile(word):  # noqa: PTH113  Unlike `Path.is_file`, this never raises.
            log.note_open(word, writes=True)


def _lists_for_the_user(caller: types.CodeType) -> bool:
    """Say whether a folder is listed by the user's code, directly or through `iterdir` or `walk`.

    `import` and `glob` also list folders, but their results don't depend on every file in them.
    """
    file = caller.co_filename
    is_users = not (file.startswith("<frozen") or is_library_file(file))
    return is_users or caller.co_name in ("iterdir", "walk", "_walk")


def _on_listing(log: ReadLog, folder: Any, *pattern: Any) -> None:
    log.note_open(f"{Path(os.fsdecode(folder or '.'), *pattern)}{LISTING}")


def _on_database(log: ReadLog, name: Any) -> None:
    """SQLite's C code may read or write the database, unseen."""
    log.note_open(os.fsdecode(name).removeprefix("file:").partition("?")[0], writes=True)


def _on_rename(log: ReadLog, source: Any, target: Any, *rest: Any) -> None:
    log.note_open(source, reads=False, writes=True)
    log.note_open(target, reads=False, writes=True)


def _on_import(log: ReadLog, module: str, file: str | None, *rest: Any) -> None:
    """Record a compiled module, which loads with no "open" event. Other imports have no `file`."""
    if file:
        log.note_open(file)


# The handler of each audit event. "source" is our own event, from `note_source`.
_HANDLERS: dict[str, Any] = {
    "open": _on_open,
    "exec": _on_exec,
    "source": ReadLog.note,
    "import": _on_import,
    "ctypes.dlopen": lambda log, name: _on_command(log, None, [name or ""]),
    "subprocess.Popen": _on_command,
    "os.system": lambda log, command: _on_command(log, None, os.fsdecode(command)),
    "sqlite3.connect": _on_database,
    "os.listdir": lambda log, folder: _on_listing(log, folder, "*"),
    "os.scandir": lambda log, folder: _on_listing(log, folder, "*"),
    "glob.glob": lambda log, pattern, is_recursive: _on_listing(log, pattern),
    "pathlib.Path.glob": _on_listing,
    "pathlib.Path.rglob": lambda log, folder, name: _on_listing(log, folder, "**", name),
    "os.rename": _on_rename,
    "os.remove": lambda log, path, *rest: log.note_open(path, reads=False, writes=True),
}


@functools.cache
def _install_hook() -> None:
    """Add the audit hook, only once, since Python has no way to remove one."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if _recordings and event in _HANDLERS and not getattr(_paused, "now", False):
            # Ignore a file descriptor or a bad argument. The audited call raises its own error.
            with paused(), contextlib.suppress(OSError, TypeError, ValueError, IndexError):
                _recordings[-1]._handle(event, arguments, sys._getframe(1))

    sys.addaudithook(hook)


@functools.lru_cache(maxsize=4096)
def is_recorded(file: str, *project_folders: str) -> bool:
    """Say whether a file is the user's: not Python's, a package's, the system's or a cache's."""
    for folder in Path(file).parents:
        # Stop at the project, which may itself be in an ignored folder such as ~/.cache.
        if any(Path(project).is_relative_to(folder) for project in project_folders):
            break
        is_metadata = folder.suffix in (".egg-info", ".dist-info")
        if is_metadata or folder.name in _IGNORED_NAMES or folder in _ignored_folders():
            return False
    return not is_library_file(file)


@functools.cache
def _ignored_folders() -> set[Path]:
    prefixes = "/", "/usr", "/usr/local", sys.base_prefix
    folders = {Path(prefix, name) for prefix in prefixes for name in _PREFIX_SUBFOLDERS}
    folders |= {Path(sys.executable).parent, Path(os.path.expanduser("~/.config/matplotlib"))}  # noqa: PTH111
    folders |= {Path(os.environ[name]) for name in _FOLDER_ENV_VARS if os.environ.get(name)}
    if windows_caches := os.environ.get("LOCALAPPDATA"):
        folders |= {Path(windows_caches, name) for name in ("cascade-gym", "matplotlib")}
    return folders | set(map(Path, _SYSTEM_FOLDERS))


@functools.cache
def _versions_of(module: str) -> list[tuple[str, str]]:
    """Return the name and the version of each installed package that holds a top-level module."""
    if module in ("", *OUR_PACKAGES, *sys.stdlib_module_names):
        return []
    spec = importlib.machinery.PathFinder.find_spec(module)
    locations = [spec.origin or "", *(spec.submodule_search_locations or ())] if spec else []
    if not any(map(is_library_file, locations)):
        return []
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        return [(module.replace("_", "-"), importlib.metadata.version(module))]
    # The package isn't named after the module, so search all packages. That takes about a second.
    names = importlib.metadata.packages_distributions().get(module, ())
    return [(name, importlib.metadata.version(name)) for name in names]
