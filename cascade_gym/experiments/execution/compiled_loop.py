"""The agent's and the click model's kernels in one loop, with no Python between rounds."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import allocating, compile_for, kernel
from _cascade_core.numba_internals import entry_point
from _cascade_core.spaces import STATE, STEP
from cascade_agents.compiling import branches
from cascade_agents.compiling.branches import tally
from cascade_agents.compiling.check import Checker, Mismatch, Played, Result
from cascade_agents.compiling.classes.adapters import ClassAgent, ObjectSubject, compile_or_warn
from cascade_agents.compiling.classes.methods import Entry
from cascade_agents.compiling.decorator import is_marked
from cascade_agents.fast.base.agent import CompiledAgent, View
from cascade_agents.fast.base.order import arrange, watch
from cascade_gym.click_models.base import (
    Behaviour,
    blank_repeats,
    hide_below_last_click,
    score_round_kernel,
)
from cascade_gym.click_models.custom import CustomModel
from cascade_gym.envs.base import CompiledEnv
from cascade_gym.experiments.execution.metrics import UNKNOWN_ROUND, Episode, RoundMarker

# A user's `@compiled` click model as the compiled loop takes it.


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
    if not abs(expected) <= checks.MAX_MAGNITUDE:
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


# The agent's and the users' kernels in one loop, with no Python between rounds.


# Python sees Ctrl-C only between calls, so each is sized to take about this long.
_SECONDS_A_CALL = 0.05


class Sides(NamedTuple):
    player: CompiledAgent | ClassAgent
    world: CompiledEnv
    view: View


def compiled_sides(agent: Any, env: Any, *, classes: bool) -> Sides | None:
    """Compile both sides of a freshly reset env, if that does just what the Gymnasium loop does.

    `classes` says whether to try those that are marked `@compiled`.
    """
    is_class = classes and ClassAgent.fits(agent)
    if not (CompiledEnv.fits(env) and (is_class or CompiledAgent.fits(agent))):
        return None
    if (model := CompiledEnv.users_model(env)) is None:
        world = CompiledEnv(env)
    elif not (classes and is_marked(model)) or (world := ModelEnv(env)).behaviour is None:
        return None
    view = View(world.features, world.n_offered, world.changes, np.zeros(1), world.session)
    if not is_class:
        return Sides(CompiledAgent(agent, view.changes), world, view)
    sessions = world.visits is not None
    player = ClassAgent.of(agent, view, world.n_items, world.n_slots, sessions)
    return None if player is None else Sides(player, world, view)


def has_marked_class(agent: Any, env: Any) -> bool:
    return CompiledEnv.fits(env) and (is_marked(agent) or is_marked(CompiledEnv.users_model(env)))


@kernel
def _play_rounds(
    choose: Any,
    learn: Any,
    set_context: Any,
    expected_reward: Any,
    respond: Any,
    sample_context: Any,
    view: View,
    agent: tuple[Any, Words, Ints, Ints],
    order: Any,
    seen: Any,
    users: tuple[Any, Words, float],
    record: tuple[Ints, Floats, Ints, Ints, Ints],
    checked: Any,
    t: int,
    played: int,
    until: int,
    totals: tuple[float, float, int, int],
) -> tuple[int, bool, tuple[float, float, int, int]]:
    """Play up to round `until`, or to the end of one that is due to be checked against Python."""
    state, agent_stream, ranking, item_at = agent
    tastes, users_stream, best = users
    steps, curves, shown, observation, pages = record
    (regret, reward, best_rounds, repeats), due = totals, 0
    while steps[due] <= played:
        due += 1
    needs_check = False
    while played < until and not needs_check:
        if set_context is not None:
            set_context(state, view.features, view.n_offered[0])
            for slot in range(ranking.size):
                ranking[slot] = slot
        choose(state, t, agent_stream, ranking)
        if order is not None:
            arrange(order, state.counts.examined, ranking)
        for slot in range(ranking.size):
            shown[slot], observation[slot] = item_at[ranking[slot]], 0
        if seen is not None:
            repeats += blank_repeats(shown, seen)
        earned, _, loss = score_round_kernel(
            expected_reward, respond, tastes, users_stream, best, shown, observation
        )
        regret, reward, best_rounds = regret + loss, reward + earned, best_rounds + (loss <= 0)
        view.reward[0] = earned
        learn(state, t, ranking, observation)
        if order is not None:
            watch(order, ranking, observation)
        if pages.size:
            for slot in range(shown.size):
                pages[played, 0, slot] = item_at[ranking[slot]]
                pages[played, 1, slot] = observation[slot]
                if pages.shape[1] > 2:
                    pages[played, 2, slot] = view.session[STATE]
                    pages[played, 3, slot] = view.session[STEP]
        if sample_context is not None:
            best = sample_context(tastes)
        t += 1
        played += 1
        if played == steps[due]:
            curves[0, due], curves[1, due] = regret, reward
            due += 1
        if checked is not None:
            for counters in checked:
                needs_check |= tally(counters)
    return played, needs_check, (regret, reward, best_rounds, repeats)


def play_compiled(sides: Sides, steps: Ints, marker: RoundMarker, pages: Ints) -> Episode:
    player, world, view = sides
    *_, ranking, item_at = player.memory
    curves = np.zeros((2, steps.size))
    shown, observation = np.zeros((2, world.n_slots), dtype=np.int64)
    horizon, played, totals = int(steps[-1]), 0, (0.0, 0.0, 0, 0)
    subjects = [side.subject for side in (player, world) if side.subject is not None]
    checker = Checker(subjects, (player.changing, world.changing), (shown, observation))

    def arguments(rounds: int) -> tuple[Any, ...]:
        return (
            *player.rule,
            *(world.behaviour or ()),
            world.sample_context,
            view,
            player.memory,
            player.order,
            player.seen,
            world.users,
            (steps, curves, shown, observation, pages),
            checker.branches,
            player.round,
            played,
            played + rounds,
            totals,
        )

    loop = entry_point(compile_for(_play_rounds, *arguments(0)))

    def play(rounds: int) -> Played:
        reached, is_due, new_totals = loop(*arguments(rounds))
        return Played(reached - played, is_due, new_totals)

    chunk, seconds = 1, 0.0
    while played < horizon:
        marker[0] = UNKNOWN_ROUND
        started = time.perf_counter()
        rounds, _, totals = checker.play(play, world.steady_rounds(min(chunk, horizon - played)))
        if totals[3] and world.refuses_repeats:
            raise Mismatch("The agent", "It repeats an item.", may_be_mistake=True)
        player.advance(rounds)
        world.enter(rounds, totals[0], item_at[ranking], observation)
        played += rounds
        seconds += time.perf_counter() - started
        chunk = min(16 * chunk, checker.rounds_in(_SECONDS_A_CALL))
    regret, reward, best_rounds, repeats = totals
    player.finish(repeats)
    world.finish()
    ndcg = None if world.ndcg_sum is None else world.ndcg_sum / horizon
    accounts = steps, curves[0], curves[1], int(best_rounds)
    shares = None if world.visits is None else world.visits / horizon
    return Episode(
        float(regret), reward, seconds, True, *accounts, ndcg_mean=ndcg, state_shares=shares
    )
