"""The env that a learner drives: every list counts, and nothing but feedback comes back."""

import contextlib
import copy
import dataclasses
import inspect
import os
import random
import sys
import traceback
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from _cascade_core import messages
from _cascade_core.arrays import Ints
from _cascade_core.feedback import UNSEEN
from _cascade_core.spaces import attribute, session_size
from cascade_agents.registry import facts_of
from cascade_gym.envs import CascadeSessionEnv
from cascade_gym.envs.base import is_bare
from cascade_gym.experiments.execution.episode import start_clock
from cascade_gym.experiments.execution.metrics import Episode, RoundMarker, with_test
from cascade_gym.experiments.specs.episodes import is_episodic, layers_of, next_episode

# Several envs of one run, each with a coming round of its own.


_GENERATORS = (
    np.random.Generator,
    np.random.BitGenerator,
    np.random.SeedSequence,
    np.random.RandomState,
    random.Random,
)
_USE_LANES = "Give each env a lane of its own with env.lane(), as in SyncVectorEnv([env.lane] * 4)."
_NO_LANES = (
    "env.lane() can't give this env's lanes their own candidates, since it is wrapped or your own. "
    "Use one env."
)


def has_lanes(env: Any) -> bool:
    """An env with sessions is copied. Others need `new_lane()`: an env and its observation."""
    return session_size(env) is not None or (is_bare(env) and hasattr(env.unwrapped, "new_lane"))


def _with_another_user(env: Any) -> tuple[Any, Any]:
    """Copy an env with sessions, but not its generators, or all copies would meet one user."""
    shared = [part for layer in layers_of(env) for part in _generators(vars(layer).values())]
    if isinstance(env.unwrapped, CascadeSessionEnv):
        shared += env.unwrapped._shared_arrays()
    try:
        lane = copy.deepcopy(env, memo := {id(part): part for part in shared})
        # Under its own id, the memo lists all that was copied, however deep it lay.
        if deeper := _generators(memo.get(id(memo), ())):
            lane = copy.deepcopy(env, {id(part): part for part in shared + deeper})
    except (TypeError, NotImplementedError) as error:
        raise RuntimeError(
            f"Each lane needs a copy of this env, which can't be made ({error}). Use one env, as "
            "with n_envs=1."
        ) from None
    return lane, next_episode(lane)


def _generators(parts: Iterable[Any]) -> list[Any]:
    of_torch = getattr(sys.modules.get("torch"), "Generator", ())
    return [part for part in parts if isinstance(part, (*_GENERATORS, of_torch))]


@dataclasses.dataclass
class _Lane:
    env: Any
    observation: Any
    round: int = 0


class Lanes:
    """The run's envs, by number. The first is the run's own, which all share if it has no lanes."""

    def __init__(self, env: Any, first: Any) -> None:
        self._env, self._lanes, self._first_is_free = env, [_Lane(env, first)], True
        self._sessions, self.episodic = session_size(env) is not None, is_episodic(env)

    def open(self) -> int:
        if self._first_is_free or not has_lanes(self._env):
            self._first_is_free = False
            return 0
        env = self._env
        self._lanes.append(
            _Lane(*(_with_another_user(env) if self._sessions else env.unwrapped.new_lane()))
        )
        return len(self._lanes) - 1

    def look(self, number: int) -> tuple[int, dict[str, Any]]:
        """Return the lane's coming round: its number, and all that is observed of it."""
        lane = self._lanes[number]
        return lane.round, without_feedback(lane.observation)

    def state(self, number: int) -> int:
        return int(self._lanes[number].observation["state"]) if self._sessions else 0

    def step(self, number: int, round_seen: int | None, ranking: Any) -> Any:
        lane = self._lanes[number]
        if round_seen not in (None, lane.round):
            raise RuntimeError(
                (
                    "This list is for a user whom another env of the run has moved on. "
                    if self._sessions
                    else "This list ranks candidates that another env of the run has used up. "
                )
                + (_USE_LANES if has_lanes(self._env) else _NO_LANES)
            )
        outcome = lane.env.step(ranking)
        lane.observation, lane.round = outcome[0], lane.round + 1
        if outcome[2] or (outcome[3] and self.episodic):
            outcome = (copy.deepcopy(outcome[0]), *outcome[1:])  # The reset may write over it.
            lane.observation = next_episode(lane.env)
        return outcome


def without_feedback(observation: dict[str, Any]) -> dict[str, Any]:
    # `[()]` leaves a table as it is, and makes a number of a number.
    return {key: np.array(part)[()] for key, part in observation.items() if key != "feedback"}


def check_repeated_reset(env: Any, *, is_suspect: bool) -> None:
    """Find one env that stands for several, all but the first of which would rank used candidates.

    Its calls are just those of a single env that is reset twice. What tells them apart is the
    list in which the caller, such as a vector env, holds it more than once.
    """
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        names = frame.f_locals
        for held in (*names.values(), *getattr(names.get("self"), "__dict__", {}).values()):
            is_envs = type(held) in (list, tuple) and held and isinstance(held[0], gym.Env)
            if is_envs and (count := sum(layers_of(other)[-1] is env for other in held)) > 1:
                raise RuntimeError(
                    f"One env is used as {count}, so each list would use up the candidates that "
                    f"the others rank. {_USE_LANES if env.has_lanes else _NO_LANES}"
                )
    if is_suspect:
        messages.warn(
            "A learner has reset its env twice before its first list. If that env stands for "
            f"several, they rank used candidates and the regret is wrong. {_USE_LANES}"
        )


# The env that a learner drives: every list counts, and nothing but feedback comes back.


class _HorizonReached(BaseException):
    """Stops a learner in mid-rollout. It is no `Exception`, which the learner might catch."""


class _Run(NamedTuple):
    """Functions, because a copy of the env then still plays the same run."""

    open_lane: Callable[[], int]
    look: Callable[[int], tuple[int, dict[str, Any]]]
    show: Callable[[int, int | None, Any], tuple[Any, Any, bool, bool]]
    lists_shown: Callable[[], int]


class BudgetedEnv(gym.Env[Any, Any]):
    """Has the run's spaces, sizes and features, but doesn't unwrap to its env.

    `reset` changes nothing, and `info` is empty. On a bandit its episode never ends. Other episodes
    end as the env's own do, and the next has then begun. Without a run, it is only something to
    check an agent against.
    """

    def __init__(self, env: gym.Env[Any, Any], horizon: int, run: Any = None) -> None:
        self.action_space, self.observation_space = env.action_space, env.observation_space
        facts = facts_of(env, None)
        self.n_items, self.n_slots, self.features = (
            facts["n_items"],
            facts["n_slots"],
            facts["features"],
        )
        self.horizon, self.on_repeat = horizon, attribute(env, "on_repeat")
        self.n_states, self.session_length = session_size(env) or (1, 1)
        if "rewards" in facts:
            self.rewards = facts["rewards"]
        # Whether a lane has something of its own to observe: its candidates, or its user.
        self._observes = facts.get("contextual", False) or session_size(env) is not None
        self.has_lanes = not self._observes or has_lanes(env)
        self._run: _Run = run
        self._is_lane = False
        self._start()

    def _start(self) -> None:
        self.last_ranking: Any = []
        self._lane: int | None = None
        self._round_seen: int | None = None
        self._just_reset = False

    @property
    def lists_shown(self) -> int:
        """The lists of the run so far, over all its lanes."""
        return self._run.lists_shown()

    def lane(self) -> "BudgetedEnv":
        """Return another env of this run, with its own candidates or users. Step in any order."""
        lane = copy.copy(self)
        lane._is_lane = True
        lane._start()
        return lane

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        if self._just_reset and self._observes:
            check_repeated_reset(self, is_suspect=not (self._is_lane or self.lists_shown))
        self._just_reset = True
        return self._observed(np.full(self.n_slots, UNSEEN, dtype=np.int64)), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.last_ranking, self._just_reset = action, False
        seen, reward, *ends = self._run.show(self._own_lane(), self._round_seen, action)
        observation = self._observed(seen["feedback"] if isinstance(seen, dict) else seen)
        if any(ends) and self._observes:
            observation |= without_feedback(
                seen
            )  # the episode's last, and not the next one's first
        return observation, reward, ends[0], ends[1], {}

    def _own_lane(self) -> int:
        # Not before it is needed, so that an env which is never used takes no round from the rest.
        if self._lane is None:
            self._lane = self._run.open_lane() if self._observes else 0
        return self._lane

    def _observed(self, feedback: Any) -> Any:
        if not self._observes:
            return feedback
        self._round_seen, candidates = self._run.look(self._own_lane())
        return {"feedback": feedback} | candidates


def let_learn(
    learner: Any,
    env: Any,
    first: Any,
    steps: Ints,
    horizon: int,
    marker: RoundMarker,
    seed: int,
    on_stop: Callable[[Episode], None] = lambda episode: None,
) -> Episode:
    """Hand a learner an env that has just given its `first` observation, until the last list.

    `on_stop` is called each time that the learner is told to stop, which it may not heed.
    """
    recorder, lanes = start_clock(learner, env, first, steps), Lanes(env, first)
    process = os.getpid()

    def show(lane: int, round_seen: int | None, ranking: Any) -> tuple[Any, Any, bool, bool]:
        if os.getpid() != process:
            raise RuntimeError(
                "The run's env was stepped in another process, where its lists can't be counted. "
                "Use SyncVectorEnv or DummyVecEnv, with env.lane() for each env."
            )
        if not recorder.finished:
            marker[0], state = recorder.rounds + 1, lanes.state(lane)
            observation, reward, terminated, truncated, info = lanes.step(lane, round_seen, ranking)
            recorder.enter(reward, info, truncated and not (terminated or lanes.episodic), state)
        if recorder.finished:
            on_stop(recorder.episode())
            raise _HorizonReached
        return observation, reward, bool(terminated), bool(truncated)

    run = _Run(lambda: lanes.open(), lambda lane: lanes.look(lane), show, lambda: recorder.rounds)
    budgeted = BudgetedEnv(env, horizon, run)
    gym.Env.reset(budgeted, seed=seed)
    budgeted.action_space.seed(seed)
    with contextlib.suppress(_HorizonReached):
        learner.learn(budgeted)
    if not recorder.finished:
        raise RuntimeError(
            f"learn() returned after {recorder.rounds:,} of {horizon:,} lists. It must step the "
            "env until it is stopped."
        )
    return with_test(recorder.episode(), learner, env, seed)
