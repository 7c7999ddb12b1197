"""Python's and NumPy's global generators, which a user's code may draw from."""

import contextlib
import random
from collections.abc import Iterator
from typing import Any

import numpy as np


def generators() -> tuple[Any, Any]:
    """Return the objects behind `random.random` and `np.random.rand`. Every run seeds them anew."""
    return random.random.__self__, np.random.rand.__self__  # type: ignore[attr-defined]


def get_state() -> tuple[Any, Any]:
    return random.getstate(), np.random.get_state()  # noqa: NPY002


def set_state(state: tuple[Any, Any]) -> None:
    random.setstate(state[0])
    np.random.set_state(state[1])  # noqa: NPY002


@contextlib.contextmanager
def kept() -> Iterator[tuple[Any, Any]]:
    """Yield their state, and put it back afterwards."""
    state = get_state()
    try:
        yield state
    finally:
        set_state(state)
