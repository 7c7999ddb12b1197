"""Base classes of the agents that can rank a different set of candidates in every round.

A round's context is its L × d table of item features, and its mask of available items. The items
are renumbered so that the available ones come first. The kernels (numba functions) then process
only the first `n_offered` items. L is the number of items, and K the length of a list.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints
from _cascade_core.jit import compile_for, inherits_methods, kernel
from cascade_agents.fast.base.agent import Agent, Rule
from cascade_agents.fast.numerics.top_k import Scores


@kernel
def offered(scores: Scores, n_offered: Ints, ranking: Ints) -> tuple[Scores, Ints]:
    """Return views of the available items' scores, and of the slots that those items can fill."""
    return Scores(scores.of_item[: n_offered[0]], scores.of_slot), ranking[: n_offered[0]]


class ContextAgent(Agent):
    """Base class of the agents that accept either fixed candidates or new ones in each round."""

    n_features: int | None = None  # `None` if the agent uses no features
    _candidates: Floats | None = None  # the last features passed in; `None` with fixed candidates
    _awaits_update = True  # whether `update` has not been called since the last `act`

    def act(self, features: ArrayLike | None = None, available: ArrayLike | None = None) -> Ints:
        """Choose the next list.

        Args:
            features: This round's L × d table, on an env that has a new one in every round.
            available: Which of its rows are candidates. The default is all.

        Returns:
            K distinct item numbers, top slot first. Unavailable items fill any slots left over.

        Raises:
            ValueError: If the agent needs features and has none, a shape is wrong, or no item is
                available.
        """
        self._set_context(features, available)
        if self._candidates is not None:
            # The kernels start from the last list, whose indices may now be unavailable items.
            self._ranking[:] = np.arange(self.n_slots)
        self._awaits_update = True
        return super().act()

    def update(
        self,
        ranking: ArrayLike,
        observation: ArrayLike,
        features: ArrayLike | None = None,
        available: ArrayLike | None = None,
    ) -> None:
        """Learn from the feedback on any list, not only the agent's own last one.

        Args:
            ranking: The K items shown. A repeated item counts once, at its first slot.
            observation: For each slot 0 (no click), 1 (click) or 2 (below the last click).
            features: The L × d table of that round. Only the first `update` after an `act` may
                leave it out, and then uses the table that `act` was given.
            available: Which of its rows were candidates.

        Raises:
            ValueError: If the list or the observation is impossible, `features` is missing, or
                `act` would refuse these candidates.
        """
        has_contexts = self._candidates is not None
        features_vary = has_contexts and self.n_features is not None
        if features_vary and features is None and not self._awaits_update:
            raise ValueError(
                f"{self.name} has had an update since its last act, so it can't tell which round "
                "this one is for. Pass that round's features: "
                "update(ranking, observation, features, available)."
            )
        if available is not None or not self._is_loaded(features):
            self._set_context(features, available)
        super().update(ranking, observation)
        self._awaits_update = False

    def _is_loaded(self, features: ArrayLike | None) -> bool:
        loaded = self._candidates
        return loaded is not None and np.array_equal(np.asarray(features), loaded)

    def _set_context(self, features: ArrayLike | None, available: ArrayLike | None) -> None:
        """Validate a round's candidates and load them. With neither argument, keep the old ones."""
        if features is None and self.n_features is not None:
            has_old_features = self._state.n_offered[0] > 0
            if available is not None or not has_old_features:
                raise ValueError(
                    f"{self.name} needs this round's features: act(features, available)."
                )
            return
        if features is None and available is None:
            return
        if self.n_features is None:
            table = np.zeros((self.n_items, 1))  # a placeholder that the kernels ignore
        else:
            table = checks.features(features)
        mask = np.ones(self.n_items, bool) if available is None else np.asarray(available) != 0
        if table.shape != (self.n_items, self.n_features or 1) or mask.shape != (self.n_items,):
            raise ValueError(
                f"features must be {self.n_items} × {self.n_features or 'd'}, and available must "
                f"have {self.n_items} entries, not {table.shape} and {mask.shape}."
            )
        if not mask.any():
            raise ValueError("No item is available.")
        available_first = np.argsort(~mask, kind="stable")
        self._renumber(available_first)
        self._calls.set_context(self._state, table[self._item_at], int(mask.sum()))
        self._candidates = table

    def _renumber(self, item_at: Ints) -> None:
        """Make the kernels' index i refer to the env's item `item_at[i]`."""
        old_indices = self._place_of[item_at]
        for column in self._state.counts:  # Each item's counts move with it.
            column[:] = column[old_indices]
        self._item_at, self._place_of = item_at, np.argsort(item_at)

    def _acts_by_kernels(self) -> bool:
        return inherits_methods(self, ContextAgent, "act", "update")

    def _begin_compiled(self, contextual: bool) -> None:
        if contextual:  # The env already puts the available items first, in a random order.
            self._renumber(np.arange(self.n_items, dtype=np.int64))
            # The loop loads features directly, so a later `update` must be given its own table.
            self._candidates = np.zeros((0, 0))
            self._awaits_update = False
        else:
            self._set_context(None, None)  # This raises if the agent needs features and has none.

    def _compiled_rule(self) -> Rule:
        features, count = np.zeros((2, 2)), 1  # `compile_for` reads only its arguments' types.
        set_context = compile_for(self._rule.set_context, self._state, features, count)
        return super()._compiled_rule()._replace(set_context=set_context)


class FeatureAgent(ContextAgent):
    """Base class of the agents that score items by their features, fixed or new in each round."""

    n_features: int

    def _init_features(
        self, features: Any, n_slots: Any, n_items: Any, n_features: Any, seed: int | None
    ) -> tuple[Floats, Ints]:
        """Initialize the agent, and return its state's `features` and `n_offered` arrays."""
        if features is None:
            if None in (n_items, n_features):
                raise ValueError(
                    f"{self.name} needs item features. If they change in every round, give "
                    "n_items and n_features instead."
                )
            Agent.__init__(self, n_items, n_slots, seed=seed)
            self.n_features = checks.n_features(n_features, self.n_items)
            return np.zeros((self.n_items, self.n_features)), np.zeros(1, dtype=np.int64)
        table = checks.features(features)
        if n_items not in (None, len(table)):
            raise ValueError(
                f"n_items={n_items} disagrees with features, which gives {len(table)}."
            )
        Agent.__init__(self, len(table), n_slots, seed=seed)
        self.n_features = checks.n_features(table.shape[1], self.n_items)
        return table[self._item_at], np.full(1, self.n_items, dtype=np.int64)

    def predict(self, features: ArrayLike) -> Floats:
        """Score items by their features, without exploring.

        Args:
            features: A table with any number of rows, and d columns.

        Returns:
            One score for each row. Higher is better.

        Raises:
            ValueError: If it is not a table of finite numbers with d columns.
        """
        table = checks.finite_array("features", features, ndim=2)
        if table.shape[1] != self.n_features:
            raise ValueError(f"features must have {self.n_features} columns, not {table.shape[1]}.")
        return table @ self._coefficients()

    def _coefficients(self) -> Floats:
        """Return the learned weight of each feature."""
        raise NotImplementedError
