"""Save objects and restore them later, so that rounds or a whole run can be played again."""

import collections
import copyreg
import itertools
import random
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from _cascade_core.introspection import is_users_module
from cascade_agents.compiling.decorator import is_marked
from cascade_agents.fast.base.agent import Agent

_IMMUTABLE = {type(None), bool, int, float, str, np.bool_, np.int64, np.float64}
_MISSING = object()


class Attributes(NamedTuple):
    """Stands for just these attributes of an object."""

    owner: Any
    names: Iterable[str]


class Checkpoint:
    """Restores in place, so that whatever else refers to these objects stays right.

    It sees into arrays, containers, generators, agents, envs and the user's own objects.
    """

    def __init__(self, values: Iterable[Any]) -> None:
        self._undo: list[tuple[Callable[..., Any], tuple[Any, ...]]] = []
        pending, seen = list(values), {}
        while pending:
            value = pending.pop()
            if type(value) not in _IMMUTABLE and id(value) not in seen:
                seen[id(value)] = value
                pending += self._save(value)

    def restore(self) -> None:
        for undo, arguments in self._undo:
            undo(*arguments)

    def _later(self, undo: Callable[..., Any], *arguments: Any) -> None:
        self._undo.append((undo, arguments))

    def _save(self, value: Any) -> list[Any]:
        """Save one object, and return those that it holds."""
        if isinstance(value, np.ndarray):
            if value.flags.writeable:
                self._later(np.copyto, value, value.copy())
        elif isinstance(value, Attributes):
            held = {name: getattr(value.owner, name, _MISSING) for name in value.names}
            self._later(_set_attributes, value.owner, held)
            return [part for part in held.values() if part is not _MISSING]
        elif isinstance(value, tuple):
            return list(value)
        elif isinstance(value, dict):
            self._later(_refill, value, dict(value))
            return list(value.values())
        elif isinstance(value, list | collections.deque | set):
            self._later(_refill, value, list(value))
            return [] if holds_only_constants(value) else list(value)
        elif isinstance(value, np.random.Generator):
            self._later(setattr, value.bit_generator, "state", value.bit_generator.state)
        elif isinstance(value, np.random.RandomState):
            self._later(value.set_state, value.get_state(legacy=False))
        elif isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
            self._later(value.setstate, value.getstate())
        elif _may_have_state(value):
            slots = Attributes(value, copyreg._slotnames(type(value)))  # type: ignore[attr-defined]
            of_class = vars(type(value)).values() if is_marked(value) else ()
            return [getattr(value, "__dict__", None), slots, *of_class]
        return []


def holds_only_constants(entries: Collection[Any]) -> bool:
    """Say quickly whether a long history holds only numbers, or only tuples of numbers."""
    kinds = set(map(type, entries))
    if kinds == {tuple}:
        kinds = set(map(type, itertools.chain.from_iterable(entries)))
    return kinds <= _IMMUTABLE


def _refill(container: Any, entries: Any) -> None:
    container.clear()
    (container.update if isinstance(container, dict | set) else container.extend)(entries)


def _set_attributes(owner: Any, values: dict[str, Any]) -> None:
    for name, value in values.items():
        if getattr(owner, name, _MISSING) is value:
            continue
        if value is _MISSING:
            object.__delattr__(owner, name)
        else:
            object.__setattr__(owner, name, value)


def _may_have_state(value: Any) -> bool:
    module = type(value).__module__
    if not isinstance(module, str):  # as for a function from some versions of Cython
        return False
    parents = {f"{parent.__module__}.{parent.__name__}" for parent in type(value).__mro__}
    return (
        isinstance(value, Agent)
        or not parents.isdisjoint({"gymnasium.core.Env", "gymnasium.spaces.space.Space"})
        or module.startswith("gymnasium.wrappers")
        or is_users_module(module)
        or is_marked(value)
    )
