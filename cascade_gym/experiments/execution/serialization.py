"""Pickle an agent or a problem, to send it to other processes."""

import contextlib
import functools
import io
import pickle
import sys
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Generic, TypeVar

import cloudpickle
import numpy as np

from _cascade_core import isolation
from _cascade_core.introspection import is_users_module
from cascade_gym.experiments.specs.fingerprints import is_users_cache

# An array of at least this size (16 MiB) is kept outside the pickle, so that it can be shared.
LARGE_BYTES = 2**24
Content = TypeVar("Content")
_registry_lock = threading.Lock()  # for cloudpickle's global list of modules to pickle by value


class Serialized(Generic[Content]):
    """Wraps an object that is pickled only once, however many tasks it is sent with.

    A worker unpickles `content` on first access, inside a task, where an error can be reported.
    """

    def __init__(self, content: Content) -> None:
        # This fills the cache of the `content` property, which therefore runs only in a worker.
        self.content = content

    def pack(self) -> None:
        """Pickle the content in its current state, or raise a `ValueError`."""
        self._packed  # noqa: B018

    @functools.cached_property
    def content(self) -> Content:
        data, large_buffers = self._packed
        buffers = [  # Mode "c" is copy-on-write, so no run can change the shared file.
            np.memmap(part, mode="c") if isinstance(part, Path) else part for part in large_buffers
        ]
        content: Content = pickle.loads(data, buffers=buffers)
        return content

    @property
    def size(self) -> int:
        """A lower bound on the pickled size, in bytes."""
        data, large_buffers = self._packed
        return len(data) + LARGE_BYTES * len(large_buffers)

    def share_through(self, folder: Path, written: dict[int, tuple[Any, Path]]) -> None:
        """Put large arrays in files, which local workers then memory-map instead of copying.

        `written` maps the memory address of each array written so far to its buffer and its file.
        The problems of a sweep that hold the same array therefore share one file.
        """
        _, large_buffers = self._packed
        for index, buffer in enumerate(large_buffers):
            if isinstance(buffer, Path):
                continue
            address = np.frombuffer(buffer, dtype=np.uint8).ctypes.data
            # An array and a slice of it may start at the same address, so compare the sizes too.
            if address not in written or written[address][0].nbytes != buffer.nbytes:
                path = folder / uuid.uuid4().hex
                written[address] = buffer, path
                path.write_bytes(buffer)
            large_buffers[index] = written[address][1]

    @functools.cached_property
    def _packed(self) -> tuple[bytes, list[Any]]:
        """The pickle, and the large arrays that it leaves out, each as a buffer or a file."""
        # A module's globals may hold a lock, for example. Pickling by reference, below, may still
        # work then.
        with contextlib.suppress(Exception), users_modules_by_value():
            return _dumps(self.content)
        try:
            return _dumps(self.content)
        except Exception as error:
            raise ValueError(
                f"Your code can't be sent to a worker ({error}). Create the object that can't be "
                "pickled in __init__, and not in a global or a class attribute, or use jobs=1."
            ) from None

    def __getstate__(self) -> dict[str, Any]:
        data, large_buffers = self._packed
        parts = [part if isinstance(part, Path) else bytearray(part) for part in large_buffers]
        return {"_packed": (data, parts)}


@contextlib.contextmanager
def users_modules_by_value() -> Iterator[None]:
    """Make cloudpickle include the user's code, which another process may be unable to import."""
    with _registry_lock:
        already_registered = set(cloudpickle.list_registry_pickle_by_value())
        modules = [
            module
            for name, module in list(sys.modules.items())
            if name not in already_registered
            and getattr(module, "__name__", None) == name
            and is_users_module(name)
        ]
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            yield
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def _dumps(content: Any) -> tuple[bytes, list[Any]]:
    large_buffers = []

    def keep_in_pickle(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes < LARGE_BYTES:
            return True
        large_buffers.append(buffer.raw())
        return False

    with io.BytesIO() as file:
        _Pickler(file, protocol=5, buffer_callback=keep_in_pickle).dump(content)
        return file.getvalue(), large_buffers


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        for number, generator in enumerate(isolation.global_generators()):
            # Refer to the worker's own global generator, because a run wouldn't seed a copy.
            if value is generator:
                return _global_generator, (number,)
        # An `lru_cache` is normally pickled by name, which fails if a script has defined it.
        if is_users_cache(value):
            return _rebuild_cache, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _global_generator(number: int) -> Any:
    return isolation.global_generators()[number]


def _rebuild_cache(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
