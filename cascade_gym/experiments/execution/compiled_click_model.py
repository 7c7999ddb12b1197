"""Let the compiled loop play a user's `@compiled` click model.

The kernels (small numba functions) here raise errors with no message, because after any error the
run restarts in Python, which explains it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import allocating
from cascade_agents.compiling import branches
from cascade_agents.compiling.check import Result
from cascade_agents.compiling.classes.adapters import ObjectSubject, compile_or_warn
from cascade_agents.compiling.classes.methods import Entry
from cascade_gym.click_models.base import (
    Behaviour,
    hide_below_last_click,
)
from cascade_gym.click_models.custom import CustomModel
from cascade_gym.envs.compiled import CompiledEnv


class _ModelState(NamedTuple):
    """The state of a user's click model in the loop. Its numba type is the same for every class."""

    address: int  # of the struct that holds the model's attributes
    weights: Floats  # each item's attraction. The last item is padding, for an empty slot.
    best_shown: Ints  # the best list shown so far
    expected: Floats  # the expected rewards of the last list and of `best_shown`


# The source of the two kernels, which call the user's `expected_reward` and `clicks`. The class
# compiler supplies `method`, which is the user's method, and `self_at`, which loads the object.
_EXPECTED_REWARD_SOURCE = """
def entry(state, shown):
    ranking, attraction = method_arguments(state, shown)
    record_expected_reward(state, shown, method(self_at(state.address), ranking, attraction))
    return state.expected[0]
"""
_CLICKS_SOURCE = """
def entry(state, shown, stream, observation):
    self = self_at(state.address)
    ranking, attraction = method_arguments(state, shown)
    clicks = method(self, ranking, attraction, self.env_rng_)
    return write_feedback(state, shown, clicks, observation)
"""


@allocating
def _method_arguments(state: _ModelState, shown: Ints) -> tuple[Ints, Floats]:
    """Return `ranking` and `attraction` for the user's methods, which see padding as item −1."""
    padding_item = state.weights.size - 1
    ranking = shown.copy()
    attraction = np.empty(shown.size)
    for slot, item in enumerate(shown):
        attraction[slot] = state.weights[item]
        if item == padding_item:
            ranking[slot] = -1
    return ranking, attraction


@allocating
def _record_expected_reward(state: _ModelState, shown: Ints, expected: float) -> None:
    if not abs(expected) <= checks.MAX_MAGNITUDE:  # Written this way, it also catches NaN.
        raise ValueError
    state.expected[0] = expected
    if expected > state.expected[1]:
        state.expected[1] = expected
        for slot in range(shown.size):
            state.best_shown[slot] = shown[slot]


@allocating
def _write_feedback(state: _ModelState, shown: Ints, clicks: Any, observation: Ints) -> float:
    """Check the model's clicks, write them into `observation`, and return their number."""
    if len(clicks) != shown.size:
        raise ValueError
    padding_item = state.weights.size - 1
    count = 0.0
    for slot in range(shown.size):
        if clicks[slot] != 0 and (clicks[slot] != 1 or shown[slot] == padding_item):
            raise ValueError
        observation[slot] = clicks[slot]
        count += observation[slot]
    hide_below_last_click(observation)
    return count


class CustomModelEnv(CompiledEnv):
    """A `CompiledEnv` whose click model is a user's `@compiled` class.

    If the class can't be compiled, a warning says why and `behaviour` is `None`.
    """

    def _compiled_behaviour(self) -> Behaviour | None:
        self._model = model = cast(CustomModel, self._env._users)
        # Compute this cached value in Python, before the user's object is handed to numba.
        model.best_reward  # noqa: B018
        slots = np.zeros(self.n_slots, np.int64)
        self._state = state = _ModelState(
            address=0, weights=model.state, best_shown=slots, expected=np.array([0, -np.inf])
        )
        helpers = {
            "method_arguments": _method_arguments,
            "record_expected_reward": _record_expected_reward,
            "write_feedback": _write_feedback,
        }
        entries = [  # Each has example arguments, whose types numba compiles it for.
            Entry("expected_reward", _EXPECTED_REWARD_SOURCE, (state, slots), helpers),
            Entry("clicks", _CLICKS_SOURCE, (state, slots, model.stream, slots), helpers),
        ]
        instance = self.custom_click_model(self._env)
        extra_attributes = {"env_rng_": self._env.np_random}
        compiled = compile_or_warn(instance, entries, branches.CLICK_MODEL, extra_attributes)
        if compiled is None:
            return None
        self._compiled = compiled
        self.subject = ObjectSubject(compiled, self._replay)
        return Behaviour(*compiled.entries)

    @property
    def click_model_arguments(self) -> tuple[Any, Words, float]:
        _, stream, best_reward = super().click_model_arguments
        return self._state._replace(address=self._compiled.address), stream, best_reward

    def _replay(self, shown: Ints, feedback: Ints) -> Callable[[], list[Result]]:
        """Return a function that repeats the last round in Python, and pairs up the results."""

        def play_in_python() -> list[Result]:
            python_model, weights = self._model.calls, self._state.weights
            python_feedback = np.zeros_like(feedback)
            expected = python_model.expected_reward(weights, shown)
            python_model.respond(weights, shown, None, python_feedback)
            return [
                Result("expected_reward gives", self._state.expected.item(0), expected),
                Result("clicks gives the feedback", feedback, python_feedback),
            ]

        return play_in_python

    def finish(self) -> None:
        """Copy the state back to the user's object, and warn if a list beat its `best_ranking`."""
        self._compiled.store()
        model = self._model
        _, best_shown_reward = self._state.expected
        model.warn_if_better(
            self._state.best_shown.tolist(),
            float(best_shown_reward),
            model.best_ranking.tolist(),
            model.best_reward,
        )
