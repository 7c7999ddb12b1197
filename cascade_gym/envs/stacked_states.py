"""Stack the states of many click models, so that one kernel (numba function) can play them all.

A click model's state is an array, or a named tuple of arrays, numbers and further named tuples. The
stack has the same structure, but each *leaf*, which is one of those arrays or numbers, gains a
first axis with a row for each model. An array that all the models share has only one row, so a
large table is not repeated.

`rows_of` becomes part of kernels, which must be recompiled when this file changes. The kernel cache
watches every file that names `_cascade_core.jit`, as this sentence does.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numba.extending import overload

from cascade_gym.click_models.base import ClickModel


def leaves(state: Any) -> list[Any]:
    if isinstance(state, tuple):
        return [leaf for part in state for leaf in leaves(part)]
    return [state]


def with_leaves(state: Any, new_leaves: Iterator[Any]) -> Any:
    """Return a state that has the structure of `state`, and these leaves."""
    if isinstance(state, tuple):
        return type(state)(*(with_leaves(part, new_leaves) for part in state))
    return next(new_leaves)


def _are_mutable(model: ClickModel) -> list[bool]:
    """Return, for each leaf of the model's state, whether its kernels modify it."""
    mutable = {id(leaf) for leaf in leaves(model.mutable_state)}
    return [id(leaf) in mutable for leaf in leaves(model.state)]


def independent_copy(model: ClickModel) -> ClickModel:
    """Copy a click model. The copy shares every array that the kernels don't modify."""
    other = copy.copy(model)
    other.stream = model.stream.copy()
    pairs = zip(leaves(model.state), _are_mutable(model), strict=True)
    new_leaves = (leaf.copy() if is_mutable else leaf for leaf, is_mutable in pairs)
    other.state = with_leaves(model.state, new_leaves)
    return other


class StackedStates:
    """The states of click models that have the same class and sizes.

    Attributes:
        stack: The stack, which `load` may replace with another of the same numba type.
    """

    def __init__(self, models: Sequence[ClickModel]) -> None:
        self._n_rows = len(models)
        first = models[0]
        is_mutable = _are_mutable(first)
        self._mutable = [position for position, flag in enumerate(is_mutable) if flag]
        self._leaves: list[Any] = []
        # The arrays that every model has shared so far, by their position among the leaves.
        self._shared: dict[int, Any] = {}
        for position, leaf in enumerate(leaves(first.state)):
            one_row = np.require(leaf, requirements=["C", "W"])[np.newaxis]
            if isinstance(leaf, np.ndarray) and not is_mutable[position]:
                self._shared[position] = leaf
                self._leaves.append(one_row)
            else:
                self._leaves.append(one_row.repeat(self._n_rows, axis=0))
        self.stack = with_leaves(first.state, iter(self._leaves))

    def load(self, row: int, state: Any) -> None:
        """Copy a model's state into its row."""
        for position, leaf in enumerate(leaves(state)):
            if position in self._shared:
                if leaf is self._shared[position]:
                    continue
                del self._shared[position]
                self._leaves[position] = self._leaves[position].repeat(self._n_rows, axis=0)
                self.stack = with_leaves(state, iter(self._leaves))
            self._leaves[position][row] = leaf

    def store(self, row: int, state: Any) -> None:
        """Copy whatever the kernels may have modified in a row back into its model's state."""
        own_leaves = leaves(state)
        for position in self._mutable:
            own_leaves[position][:] = self._leaves[position][row]


def rows_of(stacks: tuple[Any, ...], row: int) -> tuple[Any, ...]:
    """Return this row of each stack, as a state whose arrays are views. Kernels may call this.

    It works on a tuple because numba lets a kernel return a view only inside one.
    """
    return tuple(
        with_leaves(stack, (leaf[row if len(leaf) > 1 else 0] for leaf in leaves(stack)))
        for stack in stacks
    )


# numba calls this with the arguments' types, and compiles the function that it returns. Compiled
# code can't loop over a tuple of mixed types, so it takes the first entry and recurses on the rest.
@overload(rows_of)
def _compiled_rows_of(stacks, row):  # type: ignore[no-untyped-def]
    if len(stacks) == 0:
        return lambda stacks, row: ()
    state_class = getattr(stacks[0], "instance_class", None)  # Only a named tuple has one.

    def with_a_leaf_first(stacks, row):  # type: ignore[no-untyped-def]
        leaf = stacks[0]
        return (leaf[row if len(leaf) > 1 else 0], *rows_of(stacks[1:], row))

    def with_a_named_tuple_first(stacks, row):  # type: ignore[no-untyped-def]
        fields = rows_of(stacks[0][:], row)  # `[:]` gives a plain tuple.
        return (state_class(*fields), *rows_of(stacks[1:], row))  # type: ignore[misc]

    return with_a_leaf_first if state_class is None else with_a_named_tuple_first
