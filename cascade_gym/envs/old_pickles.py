"""Mixins that let envs and wrappers pickled by earlier releases still be loaded.

Each one supplies the attributes that its class has gained since. New objects set those attributes
in `__init__` or `reset`, so nothing here affects them.
"""

import functools
from typing import Any

import numpy as np

from _cascade_core.arrays import OwnsArrays


class EnvMigration:
    """Mixin for `ClickEnv`.

    It uses lazy attributes and not `__setstate__`, which would override that of Gymnasium's
    `EzPickle` in a subclass that inherits from both.
    """

    @functools.cached_property
    def on_repeat(self: Any) -> str:
        """What happens to a list with a repeated item: `"waste"` or `"raise"`."""
        return str(self._on_repeat)

    @functools.cached_property
    def _seeded_from(self: Any) -> Any:
        return self.np_random


class VectorEnvMigration(OwnsArrays):
    """Mixin for `CascadeVectorEnv`, which used to have one horizon for all its sub-envs."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_ends" not in state:
            horizon = state["horizon"]
            state = state | {
                "_frames": [],
                "_ends": np.full(state["num_envs"], horizon or np.inf),
                "_limit": None if horizon == state["envs"][0].horizon else horizon,
            }
        super().__setstate__(state)


class WrapperMigration(OwnsArrays):
    """Mixin for `ClickWrapper`, which used to read its sizes from the attribute `_problem`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        problem = state.pop("_problem", None)
        if problem is not None:
            state.update(_n_items=problem.n_items, _n_slots=problem.n_slots, _last_observation=None)
        super().__setstate__(state)


class SlotBySlotMigration(OwnsArrays):
    """Mixin for `SlotBySlot`, which used to leave all handling of resets to the wrapped env."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_started": True, "_resets_next": False} | state)


class ClickCountsMigration:
    """Mixin for `ClickCounts`, which had no `_session` before there was an env with sessions."""

    _session: tuple[int, int] | None = None
