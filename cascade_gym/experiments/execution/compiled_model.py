"""A user's `@compiled` click model as the compiled loop takes it."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from _cascade_core import limits
from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import allocating
from cascade_agents.compiling import branches
from cascade_agents.compiling.check import Result
from cascade_agents.compiling.classes.methods import Entry
from cascade_agents.compiling.classes.subject import ObjectSubject, compile_or_warn
from cascade_gym.click_models.base import Behaviour, hide_below_last_click
from cascade_gym.click_models.custom import CustomModel
from cascade_gym.envs.base import CompiledEnv


class Users(NamedTuple):
    """The same type for every class."""

    address: int
    weights: Floats  # with the blank
    best_shown: Ints  # the best list so far
    expected: Floats  # the expected rewards of the last list, and of that one


_EXPECTED_REWARD = """
def entry(users, shown):
    ranking, attraction = arguments(users, shown)
    keep(users, shown, method(self_at(users.address), ranking, attraction))
    return users.expected[0]
"""
_CLICKS = """
def entry(users, shown, stream, observation):
    self = self_at(users.address)
    ranking, attraction = arguments(users, shown)
    return observe(users, shown, method(self, ranking, attraction, self.env_rng_), observation)
"""


@allocating
def arguments(users: Users, shown: Ints) -> tuple[Ints, Floats]:
    ranking, attraction = shown.copy(), np.empty(shown.size)
    for slot, item in enumerate(shown):
        attraction[slot] = users.weights[item]
        if item == users.weights.size - 1:
            ranking[slot] = -1
    return ranking, attraction


@allocating
def keep(users: Users, shown: Ints, expected: float) -> None:
    if not abs(expected) <= limits.MAX_MAGNITUDE:
        raise ValueError
    users.expected[0] = expected
    if expected > users.expected[1]:
        users.expected[1] = expected
        for slot in range(shown.size):
            users.best_shown[slot] = shown[slot]


@allocating
def observe(users: Users, shown: Ints, clicks: Any, observation: Ints) -> float:
    if len(clicks) != shown.size:
        raise ValueError
    count = 0.0
    for slot in range(shown.size):
        if clicks[slot] != 0 and (clicks[slot] != 1 or shown[slot] == users.weights.size - 1):
            raise ValueError
        observation[slot] = clicks[slot]
        count += observation[slot]
    hide_below_last_click(observation)
    return count


class ModelEnv(CompiledEnv):
    """Its `behaviour` is `None` if the model can't be compiled, and a warning has then said why."""

    def _compiled_behaviour(self) -> Behaviour | None:
        self._model = model = cast(CustomModel, self._env._users)
        model.best_reward  # noqa: B018  Python works it out, before the object goes to numba.
        slots = np.zeros(self.n_slots, np.int64)
        self._state = users = Users(0, model.state, slots, np.array([0, -np.inf]))
        helpers = {"arguments": arguments, "keep": keep, "observe": observe}
        entries = [
            Entry("expected_reward", _EXPECTED_REWARD, (users, slots), helpers),
            Entry("clicks", _CLICKS, (users, slots, model.stream, slots), helpers),
        ]
        instance, extras = self.users_model(self._env), {"env_rng_": self._env.np_random}
        if (compiled := compile_or_warn(instance, entries, branches.CLICK_MODEL, extras)) is None:
            return None
        self._compiled, self.subject = compiled, ObjectSubject(compiled, self._replay)
        return Behaviour(*compiled.entries)

    @property
    def users(self) -> tuple[Any, Words, float]:
        return self._state._replace(address=self._compiled.address), *super().users[1:]

    def _replay(self, shown: Ints, feedback: Ints) -> Callable[[], list[Result]]:
        def play() -> list[Result]:
            calls, weights, clicks = self._model.calls, self._state.weights, np.zeros_like(feedback)
            expected = calls.expected_reward(weights, shown)
            calls.respond(weights, shown, None, clicks)
            return [
                Result("expected_reward gives", self._state.expected.item(0), expected),
                Result("clicks gives the feedback", feedback, clicks),
            ]

        return play

    def finish(self) -> None:
        self._compiled.store()
        model, found = self._model, self._state.best_shown.tolist()
        best = model.best_ranking.tolist(), model.best_reward
        model.warn_if_better(found, float(self._state.expected[1]), *best)
