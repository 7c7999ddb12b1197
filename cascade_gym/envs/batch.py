"""Play one round in each sub-env of a vector env, in one call of a kernel (numba function).

The kernel works on a copy of the sub-envs' state, in arrays with a row for each. It calls the click
model's own kernels, so it knows nothing about any one model.
"""

import functools
import hashlib
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.feedback import CLICK, UNSEEN
from _cascade_core.jit import compile_for, inherits_methods, kernel
from _cascade_core.numba_internals import entry_point
from cascade_gym.click_models.base import (
    Behaviour,
    ClickModel,
    OptionalKernels,
    replace_repeats,
    score_round_kernel,
)
from cascade_gym.envs.base import ClickEnv
from cascade_gym.envs.seed_queues import SeedQueues, Seeds, start_next_stream
from cascade_gym.envs.stacked_states import StackedStates, rows_of

Flags = NDArray[np.bool_]

# A step's results are written into arrays of floats, integers and flags, each with a column per
# sub-env. These are their rows.
REWARD, REGRET, CUMULATIVE_REGRET, EXPECTED_REWARD = range(4)
CLICK_SLOT, REPEATS = range(2)
TERMINATED, TRUNCATED = range(2)
# The number of episodes whose seeds are drawn at once, if the kernel can start an episode.
_SEEDS_PER_QUEUE = 32


class Progress(NamedTuple):
    """What the sub-envs themselves don't record. Each array has a row per sub-env."""

    playing: Flags  # false if the episode has ended, so that the next step resets the sub-env
    steps: Ints  # since the last reset
    last_lists: Ints
    last_feedback: Ints


class _Rows(NamedTuple):
    """The copy of the sub-envs' state. All but the scratch arrays have a row for each."""

    streams: Words  # the state of the click model's random number generator
    best: Floats  # the best list's expected reward
    rounds: Ints  # like `Progress.steps`, except that a reset with "next_user" doesn't clear it
    cumulative_regret: Floats
    last_steps: Floats  # the steps at which an episode is TERMINATED and TRUNCATED, or infinity
    refuses_repeats: Flags
    seen: Flags  # scratch space, one entry per item
    shown: Ints  # scratch space, one entry per slot


@kernel
def _first_refused(
    actions: Ints, playing: Flags, refuses_repeats: Flags, seen: Flags, shown: Ints
) -> int:
    """Return the first sub-env whose list has an unknown item or a forbidden repeat, or −1."""
    for env in range(playing.size):
        for slot in range(shown.size):
            shown[slot] = actions[env, slot]
            if not 0 <= shown[slot] < seen.size:
                return env
        # A sub-env that is about to be reset ignores its action, so it may repeat items.
        if refuses_repeats[env] and playing[env] and replace_repeats(shown, seen):
            return env
    return -1


# Placeholders for the click model's kernels. `_step_kernel` sets them in a copy of `_step_all`.
expected_reward: Any = None
respond: Any = None
next_round: Any = None
mean_reward: Any = None
restart: Any = None


def _step_all(
    states: Any,
    progress: Progress,
    rows: _Rows,
    seeds: Seeds,
    actions: Ints,
    results: tuple[Floats, Ints, Flags],
) -> None:
    """Play a round in each sub-env that is playing, and fill in `results`, which start as zeros.

    A sub-env that isn't playing is reset here if it has a seed left. If it has none, the caller has
    reset it. numba removes the branch of each optional kernel that is `None`.
    """
    floats, ints, flags = results
    shown = rows.shown
    for env in range(len(actions)):
        (state,) = rows_of((states,), env)
        feedback = progress.last_feedback[env]
        ints[CLICK_SLOT, env] = -1  # no click, unless one is found below
        if not progress.playing[env]:
            if seeds.left[env]:
                start_next_stream(seeds, env, rows.streams[env])
                rows.rounds[env] = rows.cumulative_regret[env] = 0
                if restart is not None:
                    rows.best[env] = restart(state)
            feedback[:] = UNSEEN
            progress.steps[env] = 0
            progress.playing[env] = True
            continue

        for slot in range(shown.size):
            shown[slot] = progress.last_lists[env, slot] = actions[env, slot]
            feedback[slot] = 0
        ints[REPEATS, env] = replace_repeats(shown, rows.seen)
        reward, expected, regret = score_round_kernel(
            expected_reward, respond, state, rows.streams[env], rows.best[env], shown, feedback
        )
        if mean_reward is not None:
            expected = mean_reward(state, shown)
        if next_round is not None:
            rows.best[env] = next_round(state)

        rows.rounds[env] += 1
        rows.cumulative_regret[env] += regret
        floats[REWARD, env] = reward
        floats[REGRET, env] = regret
        floats[CUMULATIVE_REGRET, env] = rows.cumulative_regret[env]
        floats[EXPECTED_REWARD, env] = expected
        for slot in range(shown.size - 1, -1, -1):  # upwards, to end with the first click
            if feedback[slot] == CLICK:
                ints[CLICK_SLOT, env] = slot
        progress.steps[env] += 1
        for ending in (TERMINATED, TRUNCATED):
            if progress.steps[env] >= rows.last_steps[env, ending]:
                flags[ending, env] = True
                progress.playing[env] = False


@functools.cache
def _step_kernel(behaviour: Behaviour, optional: OptionalKernels) -> Any:
    """Return a copy of `_step_all` that calls these kernels.

    They could be its arguments, but numba would then look up their addresses in every step, which
    takes as long as a hundred rounds. A closure over them could not be cached on disk.
    """
    kernels = behaviour._asdict() | optional._asdict()
    step_all = types.FunctionType(_step_all.__code__, globals() | kernels)
    # numba links and caches a function by its name, so each copy needs its own.
    names = [each and (each.__module__, each.__qualname__) for each in kernels.values()]
    step_all.__qualname__ += "_" + hashlib.sha256(repr(names).encode()).hexdigest()[:12]
    return kernel(step_all)


class Batch:
    """A copy of the sub-envs' state for the kernel, with methods to copy it in and back.

    Args:
        envs: Built-in envs with the same class and arguments.
        progress: The arrays that the kernel keeps up to date.
        time_limit: The `max_episode_steps` of every sub-env, if there is one.

    Attributes:
        can_restart: Whether the kernel can start an episode of this click model.
    """

    def __init__(
        self, envs: Sequence[ClickEnv], progress: Progress, time_limit: int | None
    ) -> None:
        self._envs, self._progress, self._time_limit = envs, progress, time_limit
        n_envs, first = len(envs), envs[0]
        only_reseeds = inherits_methods(first._users, ClickModel, "begin", "reseed")
        self.can_restart = only_reseeds or first._users.optional_kernels().restart is not None
        self.seed_queues = SeedQueues(n_envs, _SEEDS_PER_QUEUE if self.can_restart else 0)
        self.states = StackedStates([env._users for env in envs])
        self.rows = _Rows(
            streams=np.zeros((n_envs, 4), np.uint64),
            best=np.zeros(n_envs),
            rounds=np.zeros(n_envs, np.int64),
            cumulative_regret=np.zeros(n_envs),
            last_steps=np.zeros((n_envs, 2)),
            refuses_repeats=np.zeros(n_envs, bool),
            seen=np.zeros(first.n_items, bool),
            shown=np.zeros(first.n_slots, np.int64),
        )
        for index in range(n_envs):
            self.load(index)

    def load(self, index: int) -> None:
        """Copy a sub-env's state in, after Python code has changed it."""
        env, rows = self._envs[index], self.rows
        model = env._users
        self.states.load(index, model.state)
        rows.streams[index] = model.stream
        rows.best[index] = model.best_reward
        rows.rounds[index] = env._rounds
        rows.cumulative_regret[index] = env._cumulative_regret
        rows.last_steps[index, TERMINATED] = env._termination_step or np.inf
        rows.last_steps[index, TRUNCATED] = min(
            env._truncation_step or np.inf, self._time_limit or np.inf
        )
        rows.refuses_repeats[index] = env.on_repeat == "raise"

    def store(self, index: int) -> ClickEnv:
        """Bring a sub-env up to date with the kernel's progress, and return it."""
        env, rows, progress = self._envs[index], self.rows, self._progress
        self.seed_queues.give_back(index)
        self.states.store(index, env._users.state)
        env._users.stream[:] = rows.streams[index]
        env._rounds = rows.rounds.item(index)
        env._cumulative_regret = rows.cumulative_regret.item(index)
        env._last_round = ([], [])
        if progress.steps[index]:
            items, feedback = progress.last_lists[index], progress.last_feedback[index]
            env._last_round = items.tolist(), feedback.tolist()
        return env

    def first_refused(self, actions: Ints) -> int:
        """Return the first sub-env whose `step` would refuse its list, or −1."""
        return self._compiled_check(*self._check_arguments(actions))

    def step(self, actions: Ints) -> tuple[Floats, Ints, Flags]:
        """Play one checked list in each sub-env, and return the results."""
        results = self._empty_results()
        self._compiled_step(*self._step_arguments(actions), results)
        return results

    def _check_arguments(self, actions: Ints) -> tuple[Any, ...]:
        rows = self.rows
        return actions, self._progress.playing, rows.refuses_repeats, rows.seen, rows.shown

    def _step_arguments(self, actions: Ints) -> tuple[Any, ...]:
        return self.states.stack, self._progress, self.rows, self.seed_queues.seeds, actions

    def _empty_results(self) -> tuple[Floats, Ints, Flags]:
        n_envs = len(self._envs)
        return np.zeros((4, n_envs)), np.zeros((2, n_envs), np.int64), np.zeros((2, n_envs), bool)

    @functools.cached_property
    def _compiled_check(self) -> Callable[..., int]:
        arguments = self._check_arguments(self._progress.last_lists)  # Only the types matter.
        return entry_point(compile_for(_first_refused, *arguments))

    @functools.cached_property
    def _compiled_step(self) -> Callable[..., None]:
        model = self._envs[0]._users
        step_all = _step_kernel(model.behaviour, model.optional_kernels())
        arguments = self._step_arguments(self._progress.last_lists)
        return entry_point(compile_for(step_all, *arguments, self._empty_results()))
