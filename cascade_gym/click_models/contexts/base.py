"""Users who meet other candidates in every round."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import compile_for, kernel
from _cascade_core.numba_internals import entry_point
from _cascade_core.random_streams import new_stream
from cascade_gym.click_models import cascade
from cascade_gym.click_models.base import ClickModel


class Round(NamedTuple):
    """The candidates fill the first `n_offered` rows. The other rows attract nobody."""

    features: Floats
    n_offered: Ints
    weights: Floats  # with the blank
    best_list: Ints
    best_reward: Floats
    # Apart from the users' stream, so that every agent meets the same rounds.
    stream: Words


def blank_round(n_items: int, n_slots: int, n_features: int) -> Round:
    features, count = np.zeros((n_items, n_features)), np.zeros(1, dtype=np.int64)
    best = np.arange(n_slots, dtype=np.int64), np.zeros(1)
    return Round(features, count, np.zeros(n_items + 1), *best, np.zeros(4, dtype=np.uint64))


@kernel
def find_best(now: Round) -> float:
    """Keep the K highest weights, by insertion. Return that list's expected reward."""
    weights, best = now.weights, now.best_list
    for item in range(max(now.n_offered[0], best.size)):
        slot = min(item, best.size)
        while slot > 0 and weights[best[slot - 1]] < weights[item]:
            if slot < best.size:
                best[slot] = best[slot - 1]
            slot -= 1
        if slot < best.size:
            best[slot] = item
    now.best_reward[0] = reward = cascade.expected_reward(weights, best)
    return reward


@kernel
def expected_reward(users: Any, shown: Ints) -> float:
    return cascade.expected_reward(users.now.weights, shown)


class ContextModel(ClickModel):
    """A subclass's `state` has the `Round` as `now`, and `sampler(state)` makes the next one."""

    sampler: ClassVar[Any]

    def __init__(self, state: Any) -> None:
        self.state, self.n_slots = state, state.now.best_list.size
        self.stream = np.zeros(4, dtype=np.uint64)

    def reseed(self, rng: np.random.Generator) -> None:
        super().reseed(rng)
        self.state.now.stream[:] = new_stream(rng)

    def begin(self, rng: np.random.Generator) -> None:
        super().begin(rng)
        self.sample_context()

    @property
    def changing(self) -> tuple[Any, ...]:
        return *super().changing, self.state.now

    def compiled_sampler(self) -> Any:
        return compile_for(type(self).sampler, self.state)

    @functools.cached_property
    def _calls(self) -> Callable[..., float]:
        return entry_point(self.compiled_sampler())

    def sample_context(self) -> None:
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
