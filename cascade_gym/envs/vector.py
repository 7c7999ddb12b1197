"""The native vector env, which steps many copies of any built-in env in one compiled call."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import load_env_creator
from gymnasium.vector.utils import batch_space

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints
from _cascade_core.feedback import UNSEEN
from cascade_gym.envs import batch
from cascade_gym.envs.base import ClickEnv, repeat_error, warn_of_early_end
from cascade_gym.envs.batch import Batch, Flags, Progress
from cascade_gym.envs.cascade import CascadeBanditEnv
from cascade_gym.envs.contextual import ContextEnv
from cascade_gym.envs.hard import HardCascadeBanditEnv
from cascade_gym.envs.linear import LinearCascadeBanditEnv, SVDCascadeBanditEnv
from cascade_gym.envs.old_vector_pickles import VectorEnvMigration
from cascade_gym.envs.stacked_states import independent_copy


class CascadeVectorEnv(VectorEnvMigration, gym.vector.VectorEnv[Any, Any, Any]):
    """The vector env that `cascade_gym.make_vec` returns, for the env `env_id`.

    It gives the same results as a `SyncVectorEnv` with the same seeds. A sub-env whose episode has
    ended is reset by the next step, which ignores its action and adds no reward and no regret.

    The sub-envs are never stepped. `_batch` plays their rounds on a copy of their state. Anything
    rarer, such as a new problem or a frame, is left to the sub-env. `_batch.store` brings it up to
    date beforehand, and `_batch.load` copies its new state in afterwards.
    """

    single_class: ClassVar[type[ClickEnv]] = CascadeBanditEnv  # used if there is no `env_id`
    metadata = dict(ClickEnv.metadata)  # noqa: RUF012
    if hasattr(gym.vector, "AutoresetMode"):  # From Gymnasium 1.1.
        metadata["autoreset_mode"] = gym.vector.AutoresetMode.NEXT_STEP

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        disable_env_checker: bool | None = None,  # accepted, as in "sync" mode, but unused
        render_mode: str | None = None,
        *,
        env_id: str | None = None,
        **kwargs: Any,
    ) -> None:
        self.num_envs = checks.whole_number("num_envs", num_envs, high=checks.MAX_ENVS)
        self.render_mode = render_mode
        # The "_list" render modes collect each sub-env's frames. In other modes this stays empty.
        self._frames: list[list[Any]] = []
        if render_mode in ("ansi_list", "rgb_array_list"):
            self._frames = [[] for _ in range(self.num_envs)]
            render_mode = render_mode.removesuffix("_list")
        single_class: Any = self.single_class
        if env_id is not None:
            single_class = load_env_creator(str(gym.spec(env_id).entry_point))
        single = single_class(render_mode=render_mode, **kwargs)
        if single._users.behaviour is None:
            raise ValueError(
                'Your own click model needs gym.make_vec(..., vectorization_mode="sync").'
            )
        self.n_items, self.n_slots = single.n_items, single.n_slots
        unlimited = max_episode_steps in (None, -1)  # In `gym.make`, −1 turns the limit off.
        self._limit = None if unlimited else checks.horizon(max_episode_steps)
        if self._limit and single.horizon and self._limit > single.horizon:
            warn_of_early_end(single.horizon, "max_episode_steps", self._limit)
        limits = [limit for limit in (single.horizon, self._limit) if limit is not None]
        self.horizon = min(limits, default=None)
        checks.table_size("num_envs × n_items", self.num_envs * self.n_items)
        if isinstance(single, ContextEnv):
            n_cells = self.num_envs * self.n_items * single.n_features
            checks.table_size("num_envs × n_items × n_features", n_cells)
        self.single_action_space = single.action_space
        self.single_observation_space = single.observation_space
        self.action_space = batch_space(single.action_space, self.num_envs)
        self.observation_space = batch_space(single.observation_space, self.num_envs)
        single._users.best_reward  # noqa: B018  # Find the best list once, for all the copies.
        self._envs: list[ClickEnv] = [copy.copy(single) for _ in range(self.num_envs)]
        for env in self._envs:
            env._users = independent_copy(single._users)
        self._progress = Progress(
            playing=np.zeros(self.num_envs, bool),
            steps=np.zeros(self.num_envs, np.int64),
            last_lists=np.zeros((self.num_envs, self.n_slots), np.int64),
            last_feedback=np.zeros((self.num_envs, self.n_slots), np.int64),
        )
        self._started = False
        self._has_stepped = False  # since the sub-envs were last brought up to date
        self._may_have_new_generators = True
        self._resets_in_kernel = False

    @functools.cached_property
    def _batch(self) -> Batch:
        return Batch(self._envs, self._progress, self._limit)

    @functools.cached_property
    def _everyone(self) -> Flags:
        return np.ones(self.num_envs, bool)

    @property
    def envs(self) -> list[ClickEnv]:
        """The sub-envs as they are now, for reading their `weights`, `features` and so on."""
        if self._has_stepped:
            self._has_stepped = False
            for index in range(self.num_envs):
                self._batch.store(index)
        return self._envs

    def __getstate__(self) -> dict[str, Any]:
        # The batch holds machine code, so a copy builds its own from the up-to-date sub-envs.
        state = {"_envs": self.envs} | vars(self)
        state.pop("_batch", None)
        return state

    def reset(
        self,
        *,
        seed: Any = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """Reset all the sub-envs, or only those selected by `options["reset_mask"]`.

        Sub-env i gets the seed `seed + i`, or `seed[i]` if `seed` is a sequence. It also gets the
        other options.
        """
        seeds: Sequence[int | None] = [None] * self.num_envs
        if isinstance(seed, Sequence) or np.ndim(seed) == 1:
            seeds = [
                None if own is None else checks.whole_number("seed", own, low=0) for own in seed
            ]
        elif seed is not None:
            first_seed = checks.whole_number("seed", seed, low=0)
            super().reset(seed=first_seed)
            seeds = range(first_seed, first_seed + self.num_envs)
        options = dict(options or {})
        mask = np.array(options.pop("reset_mask", [True] * self.num_envs), dtype=bool)
        if len(seeds) != self.num_envs or mask.shape != (self.num_envs,):
            raise ValueError(
                f"seed and reset_mask need one entry for each of {self.num_envs} envs."
            )
        envs, progress = self.envs, self._progress
        env_infos = [
            self._reset_env(index, seeds[index], options) for index in np.flatnonzero(mask).tolist()
        ]
        progress.playing[mask] = True
        progress.steps[mask] = 0
        progress.last_feedback[mask] = UNSEEN
        self._started = all(env._started for env in envs)
        self._may_have_new_generators = True
        infos = {}
        for key in env_infos[0] if env_infos else ():
            values = np.array([info[key] for info in env_infos])
            infos[key] = np.zeros(self.num_envs, values.dtype)
            infos[key][mask] = values
        return self._observations(), infos | {f"_{key}": mask.copy() for key in infos}

    def step(self, actions: Any) -> tuple[Any, Floats, Flags, Flags, dict[str, Any]]:
        """Show one list per sub-env. An invalid list raises `ValueError` and changes nothing."""
        if not self._started:
            raise gym.error.ResetNeeded("Call envs.reset() before envs.step().")
        checked = self._checked_actions(actions)
        playing = self._progress.playing.copy()  # A sub-env that is reset sits this step out.
        if self._may_have_new_generators:
            self._follow_new_generators()
        if np.count_nonzero(playing) < self.num_envs:  # a quick test, since few steps reset any
            self._prepare_resets(~playing)
        floats, ints, flags = self._batch.step(checked)
        self._has_stepped = True
        self._drift(playing)
        if self._frames or self.render_mode == "human":
            for index in np.flatnonzero(playing).tolist():
                frame = self._batch.store(index).render()
                if self._frames:
                    self._frames[index].append(frame)
        infos = {
            "regret": floats[batch.REGRET],
            "cumulative_regret": floats[batch.CUMULATIVE_REGRET],
            "expected_reward": floats[batch.EXPECTED_REWARD],
            "click_slot": ints[batch.CLICK_SLOT],
            "repeats": ints[batch.REPEATS],
        } | self._envs[0]._batched_infos(self._batch.states.stack)
        # By Gymnasium's convention, "_key" says which sub-envs have a value for "key".
        for key in list(infos):
            infos["_" + key] = self._everyone.copy()
        terminated, truncated = flags[batch.TERMINATED], flags[batch.TRUNCATED]
        return self._observations(), floats[batch.REWARD], terminated, truncated, infos

    def render(self) -> tuple[Any, ...] | None:
        """Return each sub-env's frame, or in a `_list` mode its frames since the last call."""
        if self._frames:
            frames = tuple(self._frames)
            self._frames = [[] for _ in frames]
            return frames
        return tuple(env.render() for env in self.envs)

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Call a method of each sub-env, or get the attribute if it isn't callable."""
        if name in ("step", "reset"):
            raise ValueError(f'envs.call("{name}") is not supported. Use envs.{name}() instead.')
        if name == "render":
            return self.render() or ()
        attributes = [getattr(env, name) for env in self.envs]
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
        self._may_have_new_generators = True
        for index, (env, value) in enumerate(zip(self.envs, values, strict=True)):
            setattr(env, name, value)
            self._batch.load(index)

    @property
    def np_random(self) -> np.random.Generator:
        """The random generator. Setting it reseeds every sub-env with a child of the new one."""
        return super().np_random

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        gym.vector.VectorEnv.np_random.fset(self, rng)  # type: ignore[attr-defined]
        self.set_attr("np_random", rng.spawn(self.num_envs))

    def _observations(self) -> Any:
        feedback = self._progress.last_feedback.copy()
        return self._envs[0]._batched_observation(feedback, self._batch.states.stack)

    def _reset_env(self, index: int, seed: int | None, options: Any) -> dict[str, Any]:
        """Reset a sub-env in Python, and return its `info`."""
        env = self._envs[index]
        _, info = env.reset(seed=seed, options=options)
        self._batch.load(index)
        if self._frames:
            self._frames[index] = [env.render()]
        return info

    def _follow_new_generators(self) -> None:
        """Reseed the clicks of each sub-env whose `np_random` was replaced, as its `step` would."""
        envs = self.envs
        for index, env in enumerate(envs):
            if self._progress.playing[index] and env.np_random is not env._seeded_from:
                env._reseed_click_model()
                self._batch.load(index)
        # Seeds can't be drawn in advance from a generator that the user supplied, and may be using.
        # Gymnasium gives such a generator the seed −1.
        has_own_generators = all(env.np_random_seed != -1 for env in envs)
        draws_frames = self._frames or self.render_mode == "human"
        self._resets_in_kernel = (
            self._batch.can_restart
            and has_own_generators
            and not (envs[0]._resample or draws_frames)
        )
        self._may_have_new_generators = False

    def _prepare_resets(self, ended: Flags) -> None:
        """Give each of these sub-envs a seed with which the kernel resets it, or reset it here."""
        queues = self._batch.seed_queues
        for index in np.flatnonzero(ended & (queues.seeds.left == 0)).tolist():
            if self._resets_in_kernel:
                env = self._envs[index]
                env._seeded_from = env.np_random
                queues.fill(index, env.np_random)
            else:
                self._reset_env(index, seed=None, options=None)

    def _drift(self, played: Flags) -> None:
        period = self._envs[0]._users.period
        if period:
            for index in np.flatnonzero(played & (self._batch.rows.rounds % period == 0)).tolist():
                self._batch.store(index)._users.drift()
                self._batch.load(index)

    def _checked_actions(self, actions: Any) -> Ints:
        if not hasattr(actions, "__len__") or len(actions) != self.num_envs:
            raise ValueError(f"actions must hold one list for each of {self.num_envs} envs.")
        is_array_of_integers = (
            isinstance(actions, np.ndarray)
            and actions.shape == (self.num_envs, self.n_slots)
            and actions.dtype.kind in "iu"  # signed or unsigned integers
        )
        if not is_array_of_integers:  # Checking row by row is slower, but says what is wrong.
            actions = [checks.ranking(row, self.n_items, self.n_slots) for row in actions]
        checked = np.array(actions, dtype=np.int64, order="C")
        refused = self._batch.first_refused(checked)
        if refused >= 0:
            # `ranking` raises for an unknown item. If there is none, the fault is a repeat.
            raise repeat_error(checks.ranking(actions[refused], self.n_items, self.n_slots))
        return checked


# `gym.make_vec` returns these three classes and the one above, for the ids that they are named for.
class LinearCascadeVectorEnv(CascadeVectorEnv):
    single_class = LinearCascadeBanditEnv


class SVDCascadeVectorEnv(CascadeVectorEnv):
    single_class = SVDCascadeBanditEnv


class HardCascadeVectorEnv(CascadeVectorEnv):
    single_class = HardCascadeBanditEnv
