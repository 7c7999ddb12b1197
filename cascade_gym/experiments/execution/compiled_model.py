"""A user's `@compiled` click model as the compiled loop takes it."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from _cascade_core import limits
from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import allocating
from cascade_agents.compiling.classes.check import ClassCheck
from cascade_agents.compiling.classes.fallback import compile_or_warn
from cascade_agents.compiling.classes.methods import Entry
from cascade_gym.click_models.base import Behaviour, hide_below_last_click
from cascade_gym.click_models.custom import CustomModel
from cascade_gym.envs.base import CompiledEnv


class Users(NamedTuple):
    """The same type for every class."""

    address: int
    weights: Floats  # with the blank
    failed_round: Ints
    round: Ints
    shown: Ints  # the last list, and then the best so far
    expected: Floats  # their expected rewards


_EXPECTED_REWARD = """
def entry(users, shown):
    users.round[0] += 1
    if not users.failed_round[0]:
        users.failed_round[0] = users.round[0]
        ranking, attraction = arguments(users, shown)
        keep(users, shown, method(self_at(users.address), ranking, attraction))
        users.failed_round[0] = 0
    return users.expected[0]
"""
_CLICKS = """
def entry(users, shown, stream, observation):
    clicks = 0.0
    if not users.failed_round[0]:
        users.failed_round[0] = users.round[0]
        self = self_at(users.address)
        ranking, attraction = arguments(users, shown)
        flags = method(self, ranking, attraction, self.env_rng_)
        clicks = observe(users, shown, flags, observation)
        users.failed_round[0] = 0
    return clicks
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
    for row in range(1 + (expected > users.expected[1])):
        users.expected[row] = expected
        for slot in range(shown.size):
            users.shown[row, slot] = shown[slot]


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

    def __init__(self, env: Any, rounds: int) -> None:
        self._rounds = rounds
        super().__init__(env)

    def _compiled_behaviour(self) -> Behaviour | None:
        self._model = model = cast(CustomModel, self._env._users)
        model.best_reward  # noqa: B018  Python works it out, before the object goes to numba.
        slots, (failed, count) = np.zeros((2, self.n_slots), np.int64), np.zeros((2, 1), np.int64)
        users = Users(0, model.state, failed, count, slots, np.array([0, -np.inf]))
        helpers = {"arguments": arguments, "keep": keep, "observe": observe}
        entries = [
            Entry("expected_reward", _EXPECTED_REWARD, (users, slots[0]), helpers),
            Entry("clicks", _CLICKS, (users, slots[0], model.stream, slots[0]), helpers),
        ]
        rng = self._env.np_random
        compiled = compile_or_warn(self.users_model(self._env), entries, {"env_rng_": rng})
        if compiled is None:
            return None
        self._compiled, self._state = compiled, users._replace(address=compiled.address)
        self._check = ClassCheck(compiled, self._rounds, rng)
        return Behaviour(*compiled.entries)

    @property
    def users(self) -> tuple[Any, Words, float]:
        return self._state, *super().users[1:]

    def check(self, rounds: int) -> int:
        return self._check.before(super().check(rounds))

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        yield from self._check.watching(self._state.failed_round)

    def enter(self, rounds: int, regret: float, last_list: Ints, last_feedback: Ints) -> None:
        def play(twin: Any) -> list[tuple[str, Any, Any]]:
            shown, weights = self._state.shown[0], self._state.weights
            calls, feedback = self._model.played_by(twin).calls, np.zeros_like(last_feedback)
            expected = calls.expected_reward(weights, shown)
            calls.respond(weights, shown, None, feedback)
            return [
                ("expected_reward gives", self._state.expected[0], expected),
                ("clicks gives the feedback", last_feedback, feedback),
            ]

        self._check.after(rounds, play)
        super().enter(rounds, regret, last_list, last_feedback)

    def finish(self) -> None:
        self._compiled.store()
        model, found = self._model, self._state.shown[1].tolist()
        best = model.best_ranking.tolist(), model.best_reward
        model.warn_if_better(found, float(self._state.expected[1]), *best)
