"""Array type aliases, read-only views, and a base class for unpickling writable arrays."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Words = NDArray[np.uint64]  # the state of a random stream (see `random_streams.py`)
AnyArray = TypeVar("AnyArray", bound=NDArray[Any])


def read_only(array: AnyArray) -> AnyArray:
    """Return a view of `array` that refuses writes."""
    view = array.view()
    view.flags.writeable = False
    return view


class OwnsArrays:
    """Base class that makes an object's arrays writable when it is unpickled.

    joblib, Dask and Ray send large arrays to a worker as read-only views of shared memory.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        copies: dict[int, Any] = {}  # Attributes that shared an array must share its copy.

        def writable(value: Any) -> Any:
            if id(value) in copies:
                return copies[id(value)]
            if isinstance(value, np.ndarray):
                is_writable = type(value) is np.ndarray and value.flags.writeable
                copies[id(value)] = value if is_writable else np.array(value)
            elif isinstance(value, tuple):
                rebuild = getattr(value, "_make", tuple)  # A named tuple keeps its class.
                copies[id(value)] = rebuild([writable(part) for part in value])
            return copies.get(id(value), value)

        vars(self).update({name: writable(value) for name, value in state.items()})
