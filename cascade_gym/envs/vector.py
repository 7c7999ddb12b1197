"""A vector env that steps many cascade envs in one call to a numba function (a kernel)."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.feedback import CLICK, UNSEEN
from _cascade_core.jit import CallsKernels, compile_for, kernel
from _cascade_core.numba_internals import entry_point
from cascade_gym.click_models import cascade
from cascade_gym.click_models.base import replace_repeats, score_round_kernel
from cascade_gym.envs.base import ClickEnv, repeat_error, warn_of_early_end
from cascade_gym.envs.cascade import CascadeBanditEnv
from cascade_gym.envs.hard import HardCascadeBanditEnv
from cascade_gym.envs.linear import LinearCascadeBanditEnv, SVDCascadeBanditEnv
from cascade_gym.envs.old_pickles import VectorEnvMigration

Flags = NDArray[np.bool_]

# A step's results are written into one array of floats and one of integers, each with a column per
# sub-env. These are their rows.
REWARD, REGRET, EXPECTED_REWARD = range(3)
CLICK_SLOT, REPEATS = range(2)


class Lanes(NamedTuple):
    """The state of the sub-envs, or "lanes". All but the scratch arrays have a row for each."""

    weights: Floats  # each item's attraction probability, then a 0 for a wasted slot
    best: Floats  # the best list's expected reward
    streams: Words  # the state of the random number generator
    rounds: Ints
    cumulative_regret: Floats
    seen: Flags  # scratch space, one entry per item
    shown: Ints  # scratch space, one entry per slot


@kernel
def _step_all(
    lanes: Lanes,
    playing: Flags,
    actions: Ints,
    observations: Ints,
    float_results: Floats,
    int_results: Ints,
) -> None:
    """Play one round in each sub-env that is `playing`, and fill in the last three arguments."""
    shown = lanes.shown
    for env in range(playing.size):
        int_results[CLICK_SLOT, env] = -1  # no click, unless one is found below
        if not playing[env]:
            observations[env] = UNSEEN
            continue
        for slot in range(shown.size):
            shown[slot] = actions[env, slot]
        int_results[REPEATS, env] = replace_repeats(shown, lanes.seen)
        reward, expected, regret = score_round_kernel(
            cascade.expected_reward,
            cascade.respond,
            lanes.weights[env],
            lanes.streams[env],
            lanes.best[env],
            shown,
            observations[env],
        )
        float_results[REWARD, env] = reward
        float_results[EXPECTED_REWARD, env] = expected
        float_results[REGRET, env] = regret
        lanes.cumulative_regret[env] += regret
        lanes.rounds[env] += 1
        for slot in range(shown.size):
            if observations[env, slot] == CLICK:
                int_results[CLICK_SLOT, env] = slot


class CascadeVectorEnv(CallsKernels, VectorEnvMigration, gym.vector.VectorEnv[Ints, Any, Any]):
    """The vector env that `gym.make_vec` returns for `CascadeBandit-v0`.

    It gives the same results as a `SyncVectorEnv` with the same seeds. A sub-env that was truncated
    is reset by the next step, which ignores its action and adds no reward and no regret.

    Attributes:
        envs: The sub-envs, for reading their `weights`, `features` and so on. They are reset, but
            never stepped: the kernel works on a copy of their state, which is kept in `_lanes`.
    """

    single_class: ClassVar[type[ClickEnv]] = CascadeBanditEnv
    metadata = dict(ClickEnv.metadata)  # noqa: RUF012
    if hasattr(gym.vector, "AutoresetMode"):  # From Gymnasium 1.1.
        metadata["autoreset_mode"] = gym.vector.AutoresetMode.NEXT_STEP

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        disable_env_checker: bool | None = None,  # accepted, as in "sync" mode, but unused
        render_mode: str | None = None,
        **kwargs: Any,
    ) -> None:
        self.num_envs = checks.whole_number("num_envs", num_envs, high=checks.MAX_ENVS)
        self.render_mode = render_mode
        # The "_list" render modes collect each sub-env's frames. In other modes this stays empty.
        self._frames: list[list[Any]] = []
        if render_mode in ("ansi_list", "rgb_array_list"):
            self._frames = [[] for _ in range(self.num_envs)]
            render_mode = render_mode.removesuffix("_list")
        single = self.single_class(render_mode=render_mode, **kwargs)
        click_model = single._users
        if type(click_model) is not cascade.CascadeModel:
            raise ValueError('Your own click model needs make_vec(..., vectorization_mode="sync").')
        self.n_items, self.n_slots = single.n_items, single.n_slots
        unlimited = max_episode_steps in (None, -1)  # In `gym.make`, −1 turns the limit off.
        self._limit = None if unlimited else checks.horizon(max_episode_steps)
        if self._limit and single.horizon and self._limit > single.horizon:
            warn_of_early_end(single.horizon, "max_episode_steps", self._limit)
        limits = [limit for limit in (single.horizon, self._limit) if limit is not None]
        self.horizon = min(limits, default=None)
        # The round at which each sub-env is truncated.
        self._ends = np.full(self.num_envs, self.horizon or np.inf)
        checks.table_size("num_envs × n_items", self.num_envs * self.n_items)
        self.envs = [copy.copy(single) for _ in range(self.num_envs)]
        self.single_action_space = single.action_space
        self.single_observation_space = single.observation_space
        self.action_space = batch_space(single.action_space, self.num_envs)
        self.observation_space = batch_space(single.observation_space, self.num_envs)
        self._lanes = Lanes(
            weights=np.zeros((self.num_envs, self.n_items + 1)),
            best=np.zeros(self.num_envs),
            streams=np.zeros((self.num_envs, 4), dtype=np.uint64),
            rounds=np.zeros(self.num_envs, dtype=np.int64),
            cumulative_regret=np.zeros(self.num_envs),
            seen=np.zeros(self.n_items, dtype=bool),
            shown=np.zeros(self.n_slots, dtype=np.int64),
        )
        self._started = False
        # False for each sub-env that the next step will reset.
        self._playing = np.zeros(self.num_envs, dtype=bool)
        # The last step's actions and observations, for rendering.
        self._actions = np.zeros((self.num_envs, self.n_slots), dtype=np.int64)
        self._observations = np.zeros((self.num_envs, self.n_slots), dtype=np.int64)

    def reset(
        self,
        *,
        seed: Any = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Ints, dict[str, Any]]:
        """Reset all the sub-envs, or only those selected by `options["reset_mask"]`.

        Sub-env i gets the seed `seed + i`, or `seed[i]` if `seed` is a sequence.
        """
        seeds: Sequence[int | None] = [None] * self.num_envs
        if isinstance(seed, Sequence) or np.ndim(seed) == 1:
            seeds = list(seed)
        elif seed is not None:
            first_seed = checks.whole_number("seed", seed, low=0)
            super().reset(seed=first_seed)
            seeds = range(first_seed, first_seed + self.num_envs)
        reset_all = [True] * self.num_envs
        mask = np.array((options or {}).get("reset_mask", reset_all), dtype=bool)
        if len(seeds) != self.num_envs or mask.shape != (self.num_envs,):
            raise ValueError(
                f"seed and reset_mask need one entry for each of {self.num_envs} envs."
            )
        for index in np.flatnonzero(mask).tolist():
            self._reset_env(index, seeds[index])
        self._started = all(env._started for env in self.envs)
        float_results, int_results = self._empty_results()
        int_results[CLICK_SLOT] = -1  # no click
        return self._observations.copy(), self._infos(float_results, int_results, mask)

    def step(self, actions: Any) -> tuple[Ints, Floats, Flags, Flags, dict[str, Any]]:
        """Show one list per sub-env. An invalid list raises `ValueError` and changes nothing."""
        if not self._started:
            raise gym.error.ResetNeeded("Call envs.reset() before envs.step().")
        self._actions = self._checked_actions(actions)
        playing = self._playing.copy()  # A sub-env that is reset below sits this step out.
        if not playing.all():  # a quick test, since most steps reset nothing
            for index in np.flatnonzero(~playing).tolist():
                self._reset_env(index, None)
        observations = np.zeros((self.num_envs, self.n_slots), dtype=np.int64)
        float_results, int_results = self._empty_results()
        step_all = self._calls
        step_all(self._lanes, playing, self._actions, observations, float_results, int_results)
        self._observations = observations.copy()
        truncated = self._lanes.rounds >= self._ends
        self._playing = ~truncated
        if self.render_mode == "human":
            self.render()
        if self._frames:
            for index in np.flatnonzero(playing).tolist():
                self._frames[index].append(self._synced_env(index).render())
        terminated = np.zeros(self.num_envs, dtype=bool)
        infos = self._infos(float_results, int_results, mask=np.ones(self.num_envs, dtype=bool))
        return observations, float_results[REWARD], terminated, truncated, infos

    def render(self) -> tuple[Any, ...] | None:
        """Return each sub-env's frame, or in a `_list` mode its frames since the last call."""
        if self._frames:
            frames = tuple(self._frames)
            self._frames = [[] for _ in self.envs]
            return frames
        return tuple(self._synced_env(index).render() for index in range(self.num_envs))

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Call a method of each sub-env, or get the attribute if it isn't callable."""
        if name in ("step", "reset"):
            raise ValueError(f'envs.call("{name}") is not supported. Use envs.{name}() instead.')
        if name == "render":
            return self.render() or ()
        attributes = [getattr(self._synced_env(index), name) for index in range(self.num_envs)]
        return tuple(value(*args, **kwargs) if callable(value) else value for value in attributes)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Get an attribute of each sub-env."""
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute of each sub-env, to one value or from a list or tuple of values."""
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        if len(values) != self.num_envs:
            raise ValueError(f"values needs one entry for each of {self.num_envs} envs.")
        for index, (env, value) in enumerate(zip(self.envs, values, strict=True)):
            setattr(env, name, value)
            # The attribute may have been `horizon`.
            self._ends[index] = min(env.horizon or np.inf, self._limit or np.inf)
            if name == "np_random" and self._playing[index]:
                self._reseed_env(index)

    @property
    def np_random(self) -> np.random.Generator:
        """The random generator. Setting it reseeds every sub-env with a child of the new one."""
        return super().np_random

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        gym.vector.VectorEnv.np_random.fset(self, rng)  # type: ignore[attr-defined]
        self.set_attr("np_random", rng.spawn(self.num_envs))

    def _reseed_env(self, index: int) -> None:
        self.envs[index]._reseed_click_model()
        self._lanes.streams[index] = self.envs[index]._users.stream

    def _synced_env(self, index: int) -> ClickEnv:
        """Return a sub-env, after copying into it the progress that the kernel has made."""
        env = self.envs[index]
        env._rounds = int(self._lanes.rounds[index])
        env._cumulative_regret = float(self._lanes.cumulative_regret[index])
        if env._rounds > 0:
            env._last_round = self._actions[index].tolist(), self._observations[index].tolist()
        else:
            env._last_round = ([], [])
        return env

    def _reset_env(self, index: int, seed: int | None) -> None:
        env, lanes = self.envs[index], self._lanes
        self._observations[index], _ = env.reset(seed=seed)
        click_model = env._users
        lanes.weights[index] = click_model.state  # A cascade model's state is just its weights.
        lanes.best[index] = env.optimal_reward
        lanes.streams[index] = click_model.stream
        lanes.rounds[index] = 0
        lanes.cumulative_regret[index] = 0
        self._playing[index] = True
        if self._frames:
            self._frames[index] = [env.render()]

    def _checked_actions(self, actions: Any) -> Ints:
        if not hasattr(actions, "__len__") or len(actions) != self.num_envs:
            raise ValueError(f"actions must hold one list for each of {self.num_envs} envs.")
        is_valid_array = (
            isinstance(actions, np.ndarray)
            and actions.shape == self._actions.shape
            and actions.dtype.kind in "iu"  # signed or unsigned integers
            and 0 <= actions.min() <= actions.max() < self.n_items
        )
        if not is_valid_array:  # Checking row by row is slower, but says what is wrong.
            actions = [checks.ranking(row, self.n_items, self.n_slots) for row in actions]
        checked = np.array(actions, dtype=np.int64, order="C")
        if self.envs[0].on_repeat == "raise":
            in_order = np.sort(checked, axis=1)
            has_repeat = (in_order[:, 1:] == in_order[:, :-1]).any(axis=1)
            # A sub-env that is about to be reset ignores its action, so it may repeat items.
            refused = checked[has_repeat & self._playing]
            if refused.size:
                raise repeat_error(refused[0].tolist())
        return checked

    def _empty_results(self) -> tuple[Floats, Ints]:
        float_results = np.zeros((3, self.num_envs))
        int_results = np.zeros((2, self.num_envs), dtype=np.int64)
        return float_results, int_results

    def _infos(self, float_results: Floats, int_results: Ints, mask: Flags) -> dict[str, Any]:
        infos: dict[str, Any] = {
            "regret": float_results[REGRET],
            "cumulative_regret": self._lanes.cumulative_regret.copy(),
            "expected_reward": float_results[EXPECTED_REWARD],
            "click_slot": int_results[CLICK_SLOT],
            "repeats": int_results[REPEATS],
        }
        # By Gymnasium's convention, "_key" says which sub-envs have a value for "key".
        return infos | {f"_{key}": mask.copy() for key in infos}

    @functools.cached_property
    def _calls(self) -> Any:
        """The compiled `_step_all`. Under this name, `CallsKernels` leaves it out of pickles."""
        arguments = self._lanes, self._playing, self._actions, self._observations
        return entry_point(compile_for(_step_all, *arguments, *self._empty_results()))


class LinearCascadeVectorEnv(CascadeVectorEnv):
    single_class = LinearCascadeBanditEnv


class SVDCascadeVectorEnv(CascadeVectorEnv):
    single_class = SVDCascadeBanditEnv


class HardCascadeVectorEnv(CascadeVectorEnv):
    single_class = HardCascadeBanditEnv
