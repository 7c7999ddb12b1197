"""Mixins that let envs and wrappers pickled by earlier releases still be loaded.

An old pickle lacks the attributes that were added to its class later, and each mixin fills them in.
New objects set those attributes in `__init__` or `reset`, so the mixins have no effect on them.
"""

import functools
from typing import Any

from _cascade_core.arrays import OwnsArrays


class EnvMigration:
    """Mixin for `ClickEnv`.

    It uses cached properties instead of `__setstate__`. A user's env may inherit from both
    `ClickEnv` and Gymnasium's `EzPickle`, and then needs the `__setstate__` of `EzPickle`.
    """

    @functools.cached_property
    def on_repeat(self: Any) -> str:
        """What happens to a list with a repeated item: `"waste"` or `"raise"`."""
        return str(self._on_repeat)  # the attribute's name in old pickles

    @functools.cached_property
    def _seeded_from(self: Any) -> Any:
        """The generator that seeded the click model, assumed to be the env's current one."""
        return self.np_random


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
        defaults = {"_started": True, "_resets_next": False}
        super().__setstate__(defaults | state)


class ClickCountsMigration:
    """Mixin for `ClickCounts`, which had no `_session` before there was an env with sessions."""

    _session: tuple[int, int] | None = None
