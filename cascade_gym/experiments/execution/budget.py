"""Run a learner, which is an agent with its own training loop, for a fixed number of lists.

The learner gets a `BudgetedEnv`. That env counts every list toward the horizon, hides the true
problem, and stops the learner after the last list. A learner that wants several parallel envs, as
for a vector env, gets them from `BudgetedEnv.lane()`. This module calls them sub-envs, as Gymnasium
does, and the manual calls them lanes.
"""

import contextlib
import copy
import dataclasses
import functools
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
from _cascade_core.spaces import attribute, has_availability, session_size
from cascade_agents.registry import env_metadata
from cascade_gym.envs import CascadeSessionEnv
from cascade_gym.envs.base import has_built_in_step
from cascade_gym.experiments.execution.gymnasium_loop import start_recorder
from cascade_gym.experiments.execution.metrics import Episode, RoundCell, finish_episode
from cascade_gym.experiments.specs.episodes import is_episodic, layers_of, next_episode

_GENERATOR_TYPES = (
    np.random.Generator,
    np.random.BitGenerator,
    np.random.SeedSequence,
    np.random.RandomState,
    random.Random,
)
_USE_LANES_HINT = "Make each parallel env with env.lane(), as in SyncVectorEnv([env.lane] * 4)."
_NO_LANES_HINT = (
    "env.lane() can't make parallel envs with separate candidates here: that works only for a "
    "built-in env with no wrappers. Use one env."
)


class _HorizonReached(BaseException):
    """Stops a learner in mid-rollout. It is not an `Exception`, which the learner might catch."""


class _RunCallbacks(NamedTuple):
    """The link from a `BudgetedEnv` to its run.

    These are plain functions and not bound methods, because `copy.deepcopy` doesn't copy a
    function. A deep copy of the env therefore still plays the same run.
    """

    open_sub_env: Callable[[], int]
    observe: Callable[[int], tuple[int, dict[str, Any]]]
    step: Callable[[int, int | None, Any], tuple[Any, Any, bool, bool]]
    lists_shown: Callable[[], int]


class BudgetedEnv(gym.Env[Any, Any]):
    """The env given to a learner. It has the real env's spaces, sizes and features.

    It doesn't unwrap to the real env, `reset` changes nothing, and `info` is empty. On a bandit the
    episode never ends. Other episodes end when the real env's do, and the next one starts at once.
    With `run=None` the env can't be played, and serves only to check that an agent fits it.

    Attributes:
        has_lanes: Whether several envs from `lane()` can be stepped in parallel.
        _observes: Whether observations are dicts with more than the clicks: the next round's
            candidate items, or the user's state in a session.
    """

    def __init__(self, env: gym.Env[Any, Any], horizon: int, run: Any = None) -> None:
        self.action_space = env.action_space
        self.observation_space = env.observation_space
        metadata = env_metadata(env, None)
        self.n_items = metadata["n_items"]
        self.n_slots = metadata["n_slots"]
        self.features = metadata["features"]
        self.horizon = horizon
        self.on_repeat = attribute(env, "on_repeat")
        self.n_states, self.session_length = session_size(env) or (1, 1)
        if "rewards" in metadata:
            self.rewards = metadata["rewards"]
        self._observes = has_availability(env) or session_size(env) is not None
        self.has_lanes = not self._observes or _supports_sub_envs(env)
        self._run: _RunCallbacks = run
        self._is_lane = False  # whether this env came from `lane()`
        self._clear_progress()

    def _clear_progress(self) -> None:
        self.last_ranking: Any = []
        self._lane: int | None = None  # the index of this env's sub-env, once it has one
        self._round_seen: int | None = None  # the sub-env's round at the last observation
        self._just_reset = False

    @property
    def lists_shown(self) -> int:
        """The number of lists shown so far, by all the envs of the run."""
        return self._run.lists_shown()

    def lane(self) -> "BudgetedEnv":
        """Return another env of this run, with its own candidates or users.

        The envs of a run may be stepped in any order.
        """
        other = copy.copy(self)
        other._is_lane = True
        other._clear_progress()
        return other

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        if self._just_reset and self._observes:
            self._check_repeated_reset()
        self._just_reset = True
        return self._observation(np.full(self.n_slots, UNSEEN, dtype=np.int64)), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.last_ranking = action
        self._just_reset = False
        real_observation, reward, terminated, truncated = self._run.step(
            self._sub_env_index(), self._round_seen, action
        )
        if isinstance(real_observation, dict):
            observation = self._observation(real_observation["feedback"])
        else:
            observation = self._observation(real_observation)
        if (terminated or truncated) and self._observes:
            # The sub-env has already been reset, but `step` must return the final observation.
            observation |= _without_feedback(real_observation)
        return observation, reward, terminated, truncated, {}

    def _sub_env_index(self) -> int:
        # A sub-env is opened on first use, so that an unused env takes no round from the others.
        if self._lane is None:
            self._lane = self._run.open_sub_env() if self._observes else 0
        return self._lane

    def _observation(self, feedback: Any) -> Any:
        """Combine the last list's feedback with the next round's candidates or user state."""
        if not self._observes:
            return feedback
        self._round_seen, context = self._run.observe(self._sub_env_index())
        return {"feedback": feedback} | context

    def _check_repeated_reset(self) -> None:
        """Raise or warn if one env is used as several, as in `SyncVectorEnv([lambda: env] * 4)`.

        The first of those envs to step would use up the candidates that the others are ranking.
        """
        count = _count_uses_by_callers(self)
        if count > 1:
            hint = _USE_LANES_HINT if self.has_lanes else _NO_LANES_HINT
            raise RuntimeError(
                f"The same env object is used as {count} parallel envs, so a step of one would use "
                f"up the candidates that the others are ranking. {hint}"
            )
        if not self._is_lane and self.lists_shown == 0:
            messages.warn(
                "A learner has reset its env twice before its first list. If it uses that one env "
                "as several parallel envs, they will rank outdated candidates, and the regret will "
                f"be wrong. {_USE_LANES_HINT}"
            )


def _count_uses_by_callers(env: BudgetedEnv) -> int:
    """Return how often `env` appears in a caller's list of envs, or 1 if no list repeats it.

    An env that is listed twice gets the calls reset, reset, step, step. So does a single env that
    is merely reset twice, which is harmless. Only the caller's list tells the two cases apart, so
    this function searches the call stack for it: in each frame's local variables, and in the
    attributes of the frame's `self`, where a vector env keeps its envs.
    """
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        variables = frame.f_locals
        attributes = getattr(variables.get("self"), "__dict__", {})
        for value in (*variables.values(), *attributes.values()):
            if type(value) in (list, tuple) and value and isinstance(value[0], gym.Env):
                unwrapped = [layers_of(listed)[-1] for listed in value]
                count = sum(other is env for other in unwrapped)
                if count > 1:
                    return count
    return 1


def run_learner(
    learner: Any,
    env: Any,
    first_observation: Any,
    logged_rounds: Ints,
    horizon: int,
    current_round: RoundCell,
    seed: int,
    may_go_on: Callable[[Episode], bool],
) -> Episode:
    """Call `learner.learn` on a freshly reset env, and stop it after the last list.

    The curves are recorded at `logged_rounds`, and `current_round[0]` is kept up to date for error
    messages. `may_go_on` is called after the last list, and before each later one. While it returns
    true the learner plays on, and nothing is recorded. Once it returns false the learner is
    stopped, but may catch the exception and step again.
    """
    recorder = start_recorder(learner, env, first_observation, logged_rounds)
    sub_envs = _SubEnvs(env, first_observation)
    pid = os.getpid()
    final_episode = functools.cache(recorder.episode)
    has_returned = False

    def stop_unless_allowed() -> None:
        if not may_go_on(final_episode()):
            raise _HorizonReached

    def step(index: int, round_seen: int | None, ranking: Any) -> tuple[Any, Any, bool, bool]:
        if os.getpid() != pid:
            raise RuntimeError(
                "The run's env was stepped in another process, where its lists can't be counted. "
                "Use SyncVectorEnv or DummyVecEnv, with env.lane() for each env."
            )
        if has_returned:
            raise RuntimeError(
                "The run is over, so the agent's own env can't be stepped. A measure may use the "
                "env that it is given."
            )
        if recorder.finished:
            stop_unless_allowed()
        else:
            current_round[0] = recorder.rounds + 1
        state = sub_envs.user_state(index)
        observation, reward, terminated, truncated, info = sub_envs.step(index, round_seen, ranking)
        ends_run = truncated and not (terminated or sub_envs.episodic)
        if not recorder.finished:
            recorder.record(reward, info, ends_run, state)
            if recorder.finished:
                stop_unless_allowed()
        # A bandit env reports the horizon as a truncation, but can go on with the same problem.
        return observation, reward, bool(terminated), bool(truncated and not ends_run)

    callbacks = _RunCallbacks(
        open_sub_env=lambda: sub_envs.open(),
        observe=lambda index: sub_envs.observe(index),
        step=step,
        lists_shown=lambda: recorder.rounds,
    )
    budgeted = BudgetedEnv(env, horizon, callbacks)
    gym.Env.reset(budgeted, seed=seed)  # This only seeds `np_random`.
    budgeted.action_space.seed(seed)
    with contextlib.suppress(_HorizonReached):
        learner.learn(budgeted)
    has_returned = True
    if not recorder.finished:
        raise RuntimeError(
            f"learn() returned after {recorder.rounds:,} of {horizon:,} lists. It must step the "
            "env until it is stopped."
        )
    return finish_episode(final_episode(), learner, env, seed)


@dataclasses.dataclass
class _SubEnv:
    env: Any
    observation: Any  # the latest one, which describes the next round
    round: int = 0  # the number of lists shown on this sub-env


class _SubEnvs:
    """The real envs behind a run's `BudgetedEnv`s, by index. Each has its own next round.

    Index 0 is the run's original env. If that env doesn't support sub-envs, it is the only one,
    and every `BudgetedEnv` shares it.
    """

    def __init__(self, env: Any, first_observation: Any) -> None:
        self._env = env
        self._sub_envs = [_SubEnv(env, first_observation)]
        self._first_is_free = True
        self._has_sessions = session_size(env) is not None
        self.episodic = is_episodic(env)

    def open(self) -> int:
        """Return the index of an unused sub-env, or 0 if the env doesn't support sub-envs."""
        if self._first_is_free or not _supports_sub_envs(self._env):
            self._first_is_free = False
            return 0
        if self._has_sessions:
            env = _copy_with_shared_generators(self._env)
            observation = next_episode(env)
        else:
            env, observation = self._env.unwrapped.new_lane()
        self._sub_envs.append(_SubEnv(env, observation))
        return len(self._sub_envs) - 1

    def observe(self, index: int) -> tuple[int, dict[str, Any]]:
        """Return a sub-env's round number, and its observation without the feedback."""
        sub_env = self._sub_envs[index]
        return sub_env.round, _without_feedback(sub_env.observation)

    def user_state(self, index: int) -> int:
        observation = self._sub_envs[index].observation
        return int(observation.get("state", 0)) if self._has_sessions else 0

    def step(self, index: int, round_seen: int | None, ranking: Any) -> Any:
        """Step a sub-env, and reset it if its episode ends.

        `round_seen` is the round that the caller last observed. If the sub-env has been stepped
        since then, the ranking was chosen for an outdated observation and is refused.
        """
        sub_env = self._sub_envs[index]
        if round_seen not in (None, sub_env.round):
            if self._has_sessions:
                cause = "This list is for a user's state that another parallel env has changed."
            else:
                cause = "This list ranks candidates that another parallel env has used up."
            hint = _USE_LANES_HINT if _supports_sub_envs(self._env) else _NO_LANES_HINT
            raise RuntimeError(f"{cause} {hint}")
        observation, reward, terminated, truncated, info = sub_env.env.step(ranking)
        sub_env.observation = observation
        sub_env.round += 1
        if terminated or (truncated and self.episodic):
            observation = copy.deepcopy(observation)  # The reset may overwrite it in place.
            sub_env.observation = next_episode(sub_env.env)
        return observation, reward, terminated, truncated, info


def _supports_sub_envs(env: Any) -> bool:
    """An env with sessions can be copied. Any other must be built in and have `new_lane()`."""
    return session_size(env) is not None or (
        has_built_in_step(env) and hasattr(env.unwrapped, "new_lane")
    )


def _copy_with_shared_generators(env: Any) -> Any:
    """Deep-copy an env with sessions, except for its random generators.

    With copied generators, every copy of the env would simulate the same user.
    """
    shared = []
    for layer in layers_of(env):
        shared += _random_generators(vars(layer).values())
    if isinstance(env.unwrapped, CascadeSessionEnv):
        shared += env.unwrapped._shared_arrays()
    try:
        # `deepcopy` shares, and doesn't copy, any object that is already in its memo.
        memo = {id(value): value for value in shared}
        env_copy = copy.deepcopy(env, memo)
        # Under the memo's own id, `deepcopy` lists all the objects that it has copied. If that
        # reveals more deeply nested generators, copy again and share those too.
        nested = _random_generators(memo.get(id(memo), ()))
        if nested:
            env_copy = copy.deepcopy(env, {id(value): value for value in shared + nested})
    except (TypeError, NotImplementedError) as error:
        raise RuntimeError(
            f"env.lane() needs a copy of this env, which can't be made ({error}). Use one env, as "
            "with n_envs=1."
        ) from None
    return env_copy


def _random_generators(values: Iterable[Any]) -> list[Any]:
    # If torch isn't loaded this is an empty tuple, which matches nothing.
    torch_generator = getattr(sys.modules.get("torch"), "Generator", ())
    return [value for value in values if isinstance(value, (*_GENERATOR_TYPES, torch_generator))]


def _without_feedback(observation: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of a dict observation without its "feedback" entry."""
    # `[()]` turns a 0-d array back into a scalar, and leaves any other array as it is.
    return {key: np.array(value)[()] for key, value in observation.items() if key != "feedback"}
