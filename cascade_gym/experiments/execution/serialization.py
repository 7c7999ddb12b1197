"""Send an agent or a problem to other processes."""

import functools
import io
import pickle
import sys
import threading
import uuid
from pathlib import Path
from typing import Any, Generic, TypeVar

import cloudpickle
import numpy as np

from _cascade_core import isolation
from _cascade_core.introspection import is_users_module
from cascade_gym.experiments.specs.fingerprints import is_users_cache

LARGE_BYTES = 2**24
Content = TypeVar("Content")
_packing = threading.Lock()


class Serialized(Generic[Content]):
    """Pickles its content once for all runs. A worker opens it where a failure can be reported."""

    def __init__(self, content: Content) -> None:
        self.content = content

    def pack(self) -> None:
        """Pickle it as it now is, or raise a `ValueError`."""
        self._packed  # noqa: B018

    @functools.cached_property
    def content(self) -> Content:
        data, large = self._packed
        buffers = [np.memmap(part, mode="c") if isinstance(part, Path) else part for part in large]
        content: Content = pickle.loads(data, buffers=buffers)
        return content

    @property
    def size(self) -> int:
        data, large = self._packed
        return len(data) + LARGE_BYTES * len(large)

    def share_through(self, folder: Path, written: dict[int, tuple[Any, Path]]) -> None:
        """Put large arrays in files, which this machine's workers then map and don't copy.

        `written` has each by its address, so that the points of a sweep share one file.
        """
        large = self._packed[1]
        for at, part in enumerate(large):
            if not isinstance(part, Path):
                address = np.frombuffer(part, dtype=np.uint8).ctypes.data
                if address not in written or written[address][0].nbytes != part.nbytes:
                    written[address] = part, folder / uuid.uuid4().hex
                    written[address][1].write_bytes(part)
                large[at] = written[address][1]

    @functools.cached_property
    def _packed(self) -> tuple[bytes, list[Any]]:
        # The user's classes go by value, because a worker may be unable to import them.
        with _packing:
            by_value = set(cloudpickle.list_registry_pickle_by_value())
            modules = [
                module
                for name, module in list(sys.modules.items())
                if name not in by_value
                and getattr(module, "__name__", 0) == name
                and is_users_module(name)
            ]
            try:
                for module in modules:
                    cloudpickle.register_pickle_by_value(module)
                return _pickled(self.content)
            except Exception:  # Say, a lock among its globals. By reference may still work.
                pass
            finally:
                for module in modules:
                    cloudpickle.unregister_pickle_by_value(module)
        try:
            return _pickled(self.content)
        except Exception as error:
            raise ValueError(
                f"Your code can't be sent to a worker ({error}). Make that object in __init__, or "
                "use jobs=1."
            ) from None

    def __getstate__(self) -> dict[str, Any]:
        data, large = self._packed
        return {
            "_packed": (
                data,
                [part if isinstance(part, Path) else bytearray(part) for part in large],
            )
        }


def _pickled(content: Any) -> tuple[bytes, list[Any]]:
    large = []

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes >= LARGE_BYTES:
            large.append(buffer.raw())
        return buffer.raw().nbytes < LARGE_BYTES

    with io.BytesIO() as file:
        _Pickler(file, protocol=5, buffer_callback=is_small).dump(content)
        return file.getvalue(), large


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        for number, generator in enumerate(isolation.global_generators()):
            if value is generator:  # A copy would be beyond the reach of a run's seed.
                return _global_generator, (number,)
        if is_users_cache(value):  # By its name, a worker wouldn't find one from a script.
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _global_generator(number: int) -> Any:
    return isolation.global_generators()[number]


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
