"""Keep one run from affecting another, through its arguments or the global random state."""

import contextlib
import copy
import random
import types
from collections.abc import Iterator
from typing import Any, TypeVar, cast

import numpy as np

# Python's and NumPy's global global_generators, which a user's code may draw from.


def global_generators() -> tuple[Any, Any]:
    """Return the objects behind `random.random` and `np.random.rand`. Every run seeds them anew."""
    return random.random.__self__, np.random.rand.__self__  # type: ignore[attr-defined]


def get_random_state() -> tuple[Any, Any]:
    return random.getstate(), np.random.get_state()  # noqa: NPY002


def set_random_state(state: tuple[Any, Any]) -> None:
    random.setstate(state[0])
    np.random.set_state(state[1])  # noqa: NPY002


@contextlib.contextmanager
def preserve_random_state() -> Iterator[tuple[Any, Any]]:
    """Yield their state, and put it back afterwards."""
    state = get_random_state()
    try:
        yield state
    finally:
        set_random_state(state)


# Copy what a run is given, so that nothing it changes reaches the caller or another run.


Value = TypeVar("Value")


def own_copy(value: Value) -> Value:
    """Return a deep copy, which shares only what can't be copied: a lock or an open file, say."""
    return cast(Value, _copied(value, {id(rng): rng for rng in global_generators()}))


def _copied(value: Any, done: dict[int, Any]) -> Any:
    if id(value) in done:
        return done[id(value)]
    # A read-only file mapping may be larger than the memory.
    if isinstance(value, types.ModuleType) or (isinstance(value, np.memmap) and value.mode == "r"):
        return value
    if type(value) in (list, tuple):
        return done.setdefault(id(value), type(value)(_copied(part, done) for part in value))
    if type(value) is dict:
        entries = done[id(value)] = {}
        entries.update({key: _copied(part, done) for key, part in value.items()})
        return entries
    with contextlib.suppress(Exception):
        twin = copy.deepcopy(value, attempt := dict(done))  # A failure leaves half-made copies.
        done.update(attempt)
        return twin
    with contextlib.suppress(Exception):
        twin = done[id(value)] = copy.copy(value)
        vars(twin).update({name: _copied(part, done) for name, part in vars(value).items()})
        return twin
    return value
