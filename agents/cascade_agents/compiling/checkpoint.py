"""Save objects and restore them later, so that rounds or a whole run can be played again.

`check.py` uses this to replay a compiled round in Python, and a run uses it to start again if the
two differ. A checkpoint records, for each object, a call that will put its contents back.
"""

import collections
import copyreg
import itertools
import random
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from _cascade_core.introspection import is_users_module
from cascade_agents.compiling.decorator import has_compiled_decorator
from cascade_agents.fast.base.agent import Agent

_IMMUTABLE = {type(None), bool, int, float, str, np.bool_, np.int64, np.float64}
_MISSING = object()


class Attributes(NamedTuple):
    """Tells a `Checkpoint` to save only the named attributes of an object."""

    owner: Any
    names: Iterable[str]


class Checkpoint:
    """The saved state of some objects. They are restored in place, so references stay valid.

    It saves the contents of arrays, containers, random generators, agents, envs and the user's own
    objects, and ignores any other object.
    """

    def __init__(self, values: Iterable[Any]) -> None:
        self._undo: list[tuple[Callable[..., Any], tuple[Any, ...]]] = []
        pending = list(values)
        seen = {}  # Holding the objects keeps them alive, so that their ids aren't reused.
        while pending:
            value = pending.pop()
            if type(value) not in _IMMUTABLE and id(value) not in seen:
                seen[id(value)] = value
                pending += self._save(value)

    def restore(self) -> None:
        for undo, arguments in self._undo:
            undo(*arguments)

    def _on_restore(self, undo: Callable[..., Any], *arguments: Any) -> None:
        self._undo.append((undo, arguments))

    def _save(self, value: Any) -> list[Any]:
        """Save one object, and return the objects inside it, which must be saved too."""
        if isinstance(value, np.ndarray):
            if value.flags.writeable:
                self._on_restore(np.copyto, value, value.copy())
        elif isinstance(value, Attributes):
            saved = {name: getattr(value.owner, name, _MISSING) for name in value.names}
            self._on_restore(_set_attributes, value.owner, saved)
            return [part for part in saved.values() if part is not _MISSING]
        elif isinstance(value, tuple):
            return list(value)
        elif isinstance(value, dict):
            self._on_restore(_refill, value, dict(value))
            return list(value.values())
        elif isinstance(value, list | collections.deque | set):
            self._on_restore(_refill, value, list(value))
            return [] if holds_only_immutables(value) else list(value)
        elif isinstance(value, np.random.Generator):
            self._on_restore(setattr, value.bit_generator, "state", value.bit_generator.state)
        elif isinstance(value, np.random.RandomState):
            self._on_restore(value.set_state, value.get_state(legacy=False))
        elif isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
            self._on_restore(value.setstate, value.getstate())
        elif _may_have_state(value):
            slots = Attributes(value, copyreg._slotnames(type(value)))  # type: ignore[attr-defined]
            # A compiled method can change an array that is defined on the class, through `self`.
            class_attributes = vars(type(value)).values() if has_compiled_decorator(value) else ()
            return [getattr(value, "__dict__", None), slots, *class_attributes]
        return []


def holds_only_immutables(entries: Collection[Any]) -> bool:
    """Return whether all entries are immutable scalars, or all are tuples of them.

    This is much faster than visiting each entry of a long list.
    """
    entry_types = set(map(type, entries))
    if entry_types == {tuple}:
        entry_types = set(map(type, itertools.chain.from_iterable(entries)))
    return entry_types <= _IMMUTABLE


def _refill(container: Any, entries: Any) -> None:
    container.clear()
    if isinstance(container, dict | set):
        container.update(entries)
    else:
        container.extend(entries)


def _set_attributes(owner: Any, values: dict[str, Any]) -> None:
    for name, value in values.items():
        if getattr(owner, name, _MISSING) is value:
            continue
        if value is _MISSING:
            object.__delattr__(owner, name)
        else:
            object.__setattr__(owner, name, value)


def _may_have_state(value: Any) -> bool:
    """Return whether this is an agent, env, space, wrapper or object of the user's own class."""
    module = type(value).__module__
    if not isinstance(module, str):  # This happens for the function type of some Cython versions.
        return False
    # Gymnasium's classes are matched by name, so that this package needn't import it.
    parents = {f"{parent.__module__}.{parent.__name__}" for parent in type(value).__mro__}
    return (
        isinstance(value, Agent)
        or not parents.isdisjoint({"gymnasium.core.Env", "gymnasium.spaces.space.Space"})
        or module.startswith("gymnasium.wrappers")
        or is_users_module(module)
        or has_compiled_decorator(value)
    )
