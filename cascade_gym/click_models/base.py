"""Base class of the click models, and the functions that play and score one round.

In a round, a user sees a list of K out of L items. An item's weight is the probability that it
attracts the user. A click model's logic is written as kernels: small functions that numba compiles.
`env.step`, the vector env and the compiled loop that runs experiments all call the same kernels.

Kernels receive the list as `shown`, in which each repeated item has been replaced by the padding
item. The padding item has the number L, one past the last real item, and a weight of 0.
"""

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


class Behaviour(NamedTuple):
    """The two kernels that define a click model.

    Attributes:
        expected_reward: `expected_reward(state, shown)` returns the list's expected reward.
        respond: `respond(state, shown, stream, observation)` simulates one user and returns the
            reward. It marks the slots of `observation`, which must start as zeros, with `CLICK` or
            `UNSEEN`.
    """

    expected_reward: Callable[..., float]
    respond: Callable[..., float]


class OptionalKernels(NamedTuple):
    """The kernels with which the vector env plays a click model whose state changes.

    Attributes:
        next_round: `next_round(state)` moves on after a round, and returns the new best reward.
        mean_reward: `mean_reward(state, shown)` returns the `expected_reward` for `info`, where
            that is not the value from which regret is computed.
        restart: `restart(state)` does what `begin` does except for reseeding `stream`, and returns
            the best reward. Without it, a model that has its own `begin` is reset in Python.
    """

    next_round: Callable[..., float] | None = None
    mean_reward: Callable[..., float] | None = None
    restart: Callable[..., float] | None = None


class ClickModel(CallsKernels):
    """Base class of the click models. A subclass sets `behaviour` and `state`.

    The same two kernels are available at three stages. `behaviour` holds their definitions,
    `compiled_behaviour()` compiles them for other kernels to call, and `calls` wraps that machine
    code for Python to call.

    Attributes:
        behaviour: The kernels' definitions, or `None` for a custom model written in plain Python.
        period: If set, the env calls `drift` after every `period` rounds.
        state: The model's parameters, which are passed to its kernels as the first argument.
        stream: The state of the random number generator that the kernels draw from.
    """

    behaviour: ClassVar[Behaviour | None]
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
    def mutable_state(self) -> tuple[Any, ...]:
        """The arrays that the kernels modify.

        To check a user's compiled agent, an experiment saves and restores these arrays, so that it
        can play the same round again with the agent's Python code and compare the results. The
        vector env gives each sub-env its own copy of these arrays, and shares all the others.
        """
        return (self.stream,)

    def optional_kernels(self) -> OptionalKernels:
        return OptionalKernels()

    def drift(self) -> None:
        """Change the attraction probabilities. Stationary models do nothing."""

    def find_best_ranking(self) -> Ints:
        """Return the optimal list, which by default is the K items with the highest weights."""
        return np.argsort(-self.weights, kind="stable")[: self.n_slots].copy()

    @functools.cached_property
    def best_ranking(self) -> Ints:
        return self.find_best_ranking()

    @functools.cached_property
    def best_reward(self) -> float:
        return self.calls.expected_reward(self.state, self.best_ranking)

    def compiled_behaviour(self) -> Behaviour:
        assert self.behaviour is not None
        shown = observation = np.zeros(self.n_slots, dtype=np.int64)  # Only the types matter.
        return Behaviour(
            compile_for(self.behaviour.expected_reward, self.state, shown),
            compile_for(self.behaviour.respond, self.state, shown, self.stream, observation),
        )

    @functools.cached_property
    def calls(self) -> Behaviour:
        """The compiled kernels, for Python code to call."""
        return Behaviour(*map(entry_point, self.compiled_behaviour()))


def with_padding(per_item: Floats) -> Floats:
    """Append a 0 for the padding item to an array that has one entry per item."""
    return np.append(per_item, 0.0)


@kernel
def hide_below_last_click(observation: Ints) -> None:
    """Mark every slot below the last click as `UNSEEN`, in place."""
    for slot in range(observation.size - 1, -1, -1):
        if observation[slot] == CLICK:
            observation[slot + 1 :] = UNSEEN
            return


# This decorator lets kernels call the function, and leaves it as plain Python for other callers.
@register_jitable  # type: ignore[untyped-decorator]
def snap_to_optimal(expected: float, best_reward: float, n_slots: int) -> float:
    """Return `best_reward` if `expected` differs from it only by rounding error.

    Reordering the best items changes the rounding, but must still give a regret of exactly 0.
    """
    tolerance = 1e-15 * n_slots * abs(best_reward)  # a few float64 rounding errors per slot
    return best_reward if abs(best_reward - expected) <= tolerance else expected


def score_round(
    expected_reward: Any,
    respond: Any,
    state: Any,
    stream: Words,
    best_reward: float,
    shown: Ints,
    observation: Ints,
) -> tuple[float, float, float]:
    """Show a list to one user, and return the reward, the expected reward and the regret."""
    expected = snap_to_optimal(expected_reward(state, shown), best_reward, shown.size)
    reward = respond(state, shown, stream, observation)
    return reward, expected, best_reward - expected


score_round_kernel = inlined(score_round)  # the same function, for other kernels to call


@kernel
def replace_repeats(shown: Ints, seen: Any) -> int:
    """Replace each repeated item in `shown` by the padding item, and return how many there were.

    `seen` is scratch space with one flag per item. It must be all false, and is left all false.
    """
    padding_item = seen.size
    repeats = 0
    for slot in range(shown.size):
        if seen[shown[slot]]:
            shown[slot] = padding_item
            repeats += 1
        else:
            seen[shown[slot]] = True
    for item in shown:
        if item < padding_item:
            seen[item] = False
    return repeats
