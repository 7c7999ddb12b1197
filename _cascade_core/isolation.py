"""Keep one run from affecting another, through its arguments or the global random state."""

import contextlib
import copy
import random
import types
from collections.abc import Iterator
from typing import Any, TypeVar, cast

import numpy as np

Value = TypeVar("Value")


def global_generators() -> tuple[Any, Any]:
    """Return the generators behind `random.random` and `np.random.rand`. Each run reseeds them."""
    return random.random.__self__, np.random.rand.__self__  # type: ignore[attr-defined]


def get_random_state() -> tuple[Any, Any]:
    return random.getstate(), np.random.get_state()  # noqa: NPY002


def set_random_state(state: tuple[Any, Any]) -> None:
    random.setstate(state[0])
    np.random.set_state(state[1])  # noqa: NPY002


@contextlib.contextmanager
def preserve_random_state() -> Iterator[tuple[Any, Any]]:
    """Yield the state of the global generators, and restore it on exit."""
    state = get_random_state()
    try:
        yield state
    finally:
        set_random_state(state)


def isolated_copy(value: Value) -> Value:
    """Deep-copy a run's argument, so that changes to it don't reach the caller or another run.

    Two kinds of object inside it are not copied: the global random generators, which each run
    reseeds, and anything that can't be copied, such as a lock or an open file.
    """
    not_copied = {id(rng): rng for rng in global_generators()}
    return cast(Value, _copied(value, memo=not_copied))


def _copied(value: Any, memo: dict[int, Any]) -> Any:
    """Copy as much of a value as possible. `memo` maps ids to copies, as in `copy.deepcopy`."""
    if id(value) in memo:
        return memo[id(value)]
    # Don't copy a module, or a read-only memory map, which may not fit in RAM.
    if isinstance(value, types.ModuleType) or (isinstance(value, np.memmap) and value.mode == "r"):
        return value
    if type(value) in (list, tuple):
        return memo.setdefault(id(value), type(value)(_copied(part, memo) for part in value))
    if type(value) is dict:
        entries = memo[id(value)] = {}  # Record it before filling it, in case it contains itself.
        entries.update({key: _copied(part, memo) for key, part in value.items()})
        return entries
    with contextlib.suppress(Exception):
        trial_memo = dict(memo)  # A failed copy would leave half-made objects in the memo.
        duplicate = copy.deepcopy(value, trial_memo)
        memo.update(trial_memo)
        return duplicate
    # Some part of the object can't be copied, so copy its attributes one at a time.
    with contextlib.suppress(Exception):
        duplicate = memo[id(value)] = copy.copy(value)
        vars(duplicate).update({name: _copied(part, memo) for name, part in vars(value).items()})
        return duplicate
    return value
