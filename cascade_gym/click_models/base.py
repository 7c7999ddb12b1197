"""What every click model shares, and how one round is scored."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numba.extending import register_jitable

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.feedback import CLICK, UNSEEN
from _cascade_core.jit import CallsKernels, compile_for, inlined, kernel
from _cascade_core.numba_internals import entry_point
from _cascade_core.random_streams import new_stream

# What every click model shares.


class Behaviour(NamedTuple):
    """A click model, as two kernels over its state.

    `expected_reward(state, shown)` is r(S). `respond(state, shown, stream, observation)` plays one
    user: it writes their clicks into an observation that starts as zeros, and returns the reward.
    In `shown`, a repeated item has become item L, a blank that attracts nobody.
    """

    expected_reward: Callable[..., float]
    respond: Callable[..., float]


class ClickModel(CallsKernels):
    """A population of users. A subclass gives its `behaviour` and its `state`."""

    behaviour: ClassVar[Behaviour | None]
    # If set, the env calls `drift` after every `period` rounds.
    period: int | None = None
    state: Any

    def __init__(self, weights: Floats, n_slots: int) -> None:
        self.weights = weights
        self.n_slots = n_slots
        self.stream = np.zeros(4, dtype=np.uint64)

    def begin(self, rng: np.random.Generator) -> None:
        """Start an episode."""
        self.reseed(rng)

    def reseed(self, rng: np.random.Generator) -> None:
        self.stream = new_stream(rng)

    @property
    def changing(self) -> tuple[Any, ...]:
        """The arrays that its kernels change, which are restored to play a round again."""
        return (self.stream,)

    def drift(self) -> None:
        """Change the users' tastes. Most never do."""

    def find_best_ranking(self) -> Ints:
        return np.argsort(-self.weights, kind="stable")[: self.n_slots].copy()

    @functools.cached_property
    def best_ranking(self) -> Ints:
        return self.find_best_ranking()

    @functools.cached_property
    def best_reward(self) -> float:
        return self.calls.expected_reward(self.state, self.best_ranking)

    def compiled_behaviour(self) -> Behaviour:
        assert self.behaviour is not None
        slots = np.zeros(self.n_slots, dtype=np.int64)
        return Behaviour(
            compile_for(self.behaviour.expected_reward, self.state, slots),
            compile_for(self.behaviour.respond, self.state, slots, self.stream, slots),
        )

    @functools.cached_property
    def calls(self) -> Behaviour:
        """The behaviour, ready to call from Python."""
        return Behaviour(*map(entry_point, self.compiled_behaviour()))


def with_blank(per_item: Floats) -> Floats:
    """Append the 0 of the blank that stands in for a repeated item."""
    return np.append(per_item, 0.0)


@kernel
def hide_below_last_click(observation: Ints) -> None:
    for slot in range(observation.size - 1, -1, -1):
        if observation[slot] == CLICK:
            observation[slot + 1 :] = UNSEEN
            return


# Score one round: the same lines serve `step`, the vector env and the compiled loop.


@register_jitable  # type: ignore[untyped-decorator]
def without_rounding(expected: float, best: float, n_slots: int) -> float:
    """Let the best items in another order have a regret of exactly 0."""
    return best if abs(best - expected) <= 1e-15 * n_slots * abs(best) else expected


def score_round(
    expected_reward: Any,
    respond: Any,
    users: Any,
    stream: Words,
    best: float,
    shown: Ints,
    observation: Ints,
) -> tuple[float, float, float]:
    """Show a list to one user. Return the reward, its mean, and the regret."""
    expected = without_rounding(expected_reward(users, shown), best, shown.size)
    return respond(users, shown, stream, observation), expected, best - expected


score_round_kernel = inlined(score_round)


@kernel
def blank_repeats(shown: Ints, seen: Any) -> int:
    """Turn each repeated item into the blank, and count them. `seen` is a clear flag an item."""
    repeats = 0
    for slot in range(shown.size):
        if seen[shown[slot]]:
            shown[slot] = seen.size
            repeats += 1
        else:
            seen[shown[slot]] = True
    for item in shown:
        if item < seen.size:
            seen[item] = False
    return repeats
