"""Base class of the click models that draw new candidate items in every round."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import compile_for, kernel
from _cascade_core.numba_internals import entry_point
from _cascade_core.random_streams import new_stream
from cascade_gym.click_models import cascade
from cascade_gym.click_models.base import ClickModel, OptionalKernels


class Round(NamedTuple):
    """The current round's candidates and its optimal list.

    The candidates fill the first `n_offered` rows, and the other rows have a weight of 0. Scalars
    are stored as arrays of length 1, so that kernels (numba functions) can update them in place.
    """

    features: Floats  # n_items × n_features
    n_offered: Ints  # a scalar
    weights: Floats  # each row's attraction probability, then a 0 for a wasted slot
    best_list: Ints
    best_reward: Floats  # a scalar
    # The random generator's state for drawing candidates. Clicks are drawn from a separate one, so
    # that every agent gets the same candidates.
    stream: Words


def empty_round(n_items: int, n_slots: int, n_features: int) -> Round:
    return Round(
        features=np.zeros((n_items, n_features)),
        n_offered=np.zeros(1, dtype=np.int64),
        weights=np.zeros(n_items + 1),
        best_list=np.arange(n_slots, dtype=np.int64),
        best_reward=np.zeros(1),
        stream=np.zeros(4, dtype=np.uint64),
    )


@kernel
def find_best(now: Round) -> float:
    """Set the round's `best_list` and `best_reward`, and return that reward."""
    weights, best = now.weights, now.best_list
    n_slots = best.size
    # With fewer candidates than slots, rows of weight 0 fill the rest of the list.
    n_rows = max(now.n_offered[0], n_slots)
    # An insertion sort by decreasing weight, which drops whatever falls below the last slot.
    for item in range(n_rows):
        slot = min(item, n_slots)
        while slot > 0 and weights[best[slot - 1]] < weights[item]:
            if slot < n_slots:
                best[slot] = best[slot - 1]
            slot -= 1
        if slot < n_slots:
            best[slot] = item
    reward = cascade.expected_reward(weights, best)
    now.best_reward[0] = reward
    return reward


@kernel
def expected_reward(state: Any, shown: Ints) -> float:
    return cascade.expected_reward(state.now.weights, shown)


class ContextModel(ClickModel):
    """Base class of the contextual click models.

    A subclass's `state` holds the current `Round` in its field `now`. Its kernel `sampler(state)`
    draws the next round in place, and returns that round's best expected reward.
    """

    sampler: ClassVar[Any]

    def __init__(self, state: Any) -> None:
        # `ClickModel.__init__` isn't called, because it assigns `weights`, a property here.
        self.state = state
        self.n_slots = state.now.best_list.size
        self.stream = np.zeros(4, dtype=np.uint64)

    def reseed(self, rng: np.random.Generator) -> None:
        super().reseed(rng)
        self.state.now.stream[:] = new_stream(rng)

    def begin(self, rng: np.random.Generator) -> None:
        super().begin(rng)
        self.sample_context()

    @property
    def mutable_state(self) -> tuple[Any, ...]:
        return *super().mutable_state, self.state.now

    @property
    def shared_by_lanes(self) -> tuple[Any, ...]:
        """The objects that parallel copies of this model share, so as to play one run together."""
        return self.stream, self.state.now.stream

    def optional_kernels(self) -> OptionalKernels:
        return OptionalKernels(next_round=type(self).sampler)

    def compiled_sampler(self) -> Any:
        """Return `sampler`, compiled for the experiment loop to call between rounds."""
        sampler = type(self).sampler  # `self.sampler` would be a bound method.
        return compile_for(sampler, self.state)

    @functools.cached_property
    def _calls(self) -> Callable[..., float]:
        """The compiled sampler, for Python code to call."""
        return entry_point(self.compiled_sampler())

    def sample_context(self) -> None:
        """Draw the next round's candidates."""
        self._calls(self.state)

    @property
    def weights(self) -> Floats:  # type: ignore[override]
        weights: Floats = self.state.now.weights[:-1].copy()
        return weights

    @property
    def best_ranking(self) -> Ints:
        best: Ints = self.state.now.best_list.copy()
        return best

    @property
    def best_reward(self) -> float:
        return float(self.state.now.best_reward[0])
