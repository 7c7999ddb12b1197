"""Many cascade envs stepped in one compiled call."""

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
from cascade_gym.click_models.base import blank_repeats, score_round_kernel
from cascade_gym.envs.base import ClickEnv, repeat_error, warn_of_early_end
from cascade_gym.envs.cascade import CascadeBanditEnv
from cascade_gym.envs.hard import HardCascadeBanditEnv
from cascade_gym.envs.linear import LinearCascadeBanditEnv, SVDCascadeBanditEnv

Flags = NDArray[np.bool_]


class Lanes(NamedTuple):
    """One row an env."""

    weights: Floats
    best: Floats
    streams: Words
    rounds: Ints
    cumulative_regret: Floats
    seen: Flags  # scratch, one entry an item
    shown: Ints  # scratch, one entry a slot


@kernel
def _step_all(
    lanes: Lanes, playing: Flags, actions: Ints, observations: Ints, floats: Floats, ints: Ints
) -> None:
    reward, regret, expected = floats[0], floats[1], floats[2]
    click_slot, repeats, shown = ints[0], ints[1], lanes.shown
    for env in range(playing.size):
        click_slot[env] = -1
        if not playing[env]:
            observations[env] = UNSEEN
            continue
        for slot in range(shown.size):
            shown[slot] = actions[env, slot]
        repeats[env] = blank_repeats(shown, lanes.seen)
        reward[env], expected[env], regret[env] = score_round_kernel(
            cascade.expected_reward,
            cascade.respond,
            lanes.weights[env],
            lanes.streams[env],
            lanes.best[env],
            shown,
            observations[env],
        )
        lanes.cumulative_regret[env] += regret[env]
        lanes.rounds[env] += 1
        for slot in range(shown.size):
            if observations[env, slot] == CLICK:
                click_slot[env] = slot


class CascadeVectorEnv(CallsKernels, gym.vector.VectorEnv[Ints, Any, Any]):
    """What `gym.make_vec` returns for the cascade, linear, SVD and hard ids.

    It gives the same numbers as a `SyncVectorEnv` with the same seeds. An env that was truncated is
    reset by the next step, which ignores its action and adds no reward and no regret.

    Attributes:
        envs: One single env a lane, for analysis: their `weights`, `features` and so on.
    """

    single_class: ClassVar[type[ClickEnv]] = CascadeBanditEnv
    metadata = dict(ClickEnv.metadata)  # noqa: RUF012
    if hasattr(gym.vector, "AutoresetMode"):  # From Gymnasium 1.1.
        metadata["autoreset_mode"] = gym.vector.AutoresetMode.NEXT_STEP

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        disable_env_checker: bool | None = None,
        render_mode: str | None = None,
        **kwargs: Any,
    ) -> None:
        self.num_envs = checks.whole_number("num_envs", num_envs, high=checks.MAX_ENVS)
        self.render_mode = render_mode
        keeps_frames = render_mode in ("ansi_list", "rgb_array_list")
        self._frames: list[list[Any]] = [[] for _ in range(self.num_envs * keeps_frames)]
        each_mode = str(render_mode).removesuffix("_list") if keeps_frames else render_mode
        single = self.single_class(render_mode=each_mode, **kwargs)
        if type(single._users) is not cascade.CascadeModel:
            raise ValueError('Your own click model needs make_vec(..., vectorization_mode="sync").')
        self.n_items, self.n_slots = single.n_items, single.n_slots
        unlimited = max_episode_steps in (None, -1)
        self._limit = None if unlimited else checks.horizon(max_episode_steps)
        if self._limit and single.horizon and self._limit > single.horizon:
            warn_of_early_end(single.horizon, "max_episode_steps", self._limit)
        self.horizon = min(filter(None, (single.horizon, self._limit)), default=None)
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
        self._playing = np.zeros(self.num_envs, dtype=bool)
        self._actions, self._observations = np.zeros(
            (2, self.num_envs, self.n_slots), dtype=np.int64
        )

    def reset(
        self,
        *,
        seed: Any = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Ints, dict[str, Any]]:
        """Reset all, or those in `options["reset_mask"]`. Env i gets `seed` + i or `seed[i]`."""
        seeds: Sequence[int | None] = [None] * self.num_envs
        if isinstance(seed, Sequence) or np.ndim(seed) == 1:
            seeds = list(seed)
        elif seed is not None:
            super().reset(seed=(first := checks.whole_number("seed", seed, low=0)))
            seeds = range(first, first + self.num_envs)
        mask = np.array((options or {}).get("reset_mask", [True] * self.num_envs), dtype=bool)
        if len(seeds) != self.num_envs or mask.shape != (self.num_envs,):
            raise ValueError(
                f"seed and reset_mask need one entry for each of {self.num_envs} envs."
            )
        for lane in np.flatnonzero(mask).tolist():
            self._reset_lane(lane, seeds[lane])
        self._started = all(env._started for env in self.envs)
        floats, ints = np.zeros((3, self.num_envs)), np.zeros((2, self.num_envs), dtype=np.int64)
        ints[0] = -1
        return self._observations.copy(), self._infos(floats, ints, mask)

    def step(self, actions: Any) -> tuple[Ints, Floats, Flags, Flags, dict[str, Any]]:
        """Show one list in each env. A bad list raises `ValueError` and changes nothing."""
        if not self._started:
            raise gym.error.ResetNeeded("Call envs.reset() before envs.step().")
        self._actions = self._checked(actions)
        playing = self._playing.copy()
        if not playing.all():
            for lane in np.flatnonzero(~playing).tolist():
                self._reset_lane(lane, None)
        observations = np.zeros((self.num_envs, self.n_slots), dtype=np.int64)
        floats, ints = np.zeros((3, self.num_envs)), np.zeros((2, self.num_envs), dtype=np.int64)
        self._calls(self._lanes, playing, self._actions, observations, floats, ints)
        self._observations = observations.copy()
        truncated = self._lanes.rounds >= self._ends
        self._playing = ~truncated
        if self.render_mode == "human":
            self.render()
        for lane in np.flatnonzero(playing).tolist() if self._frames else ():
            self._frames[lane].append(self._up_to_date(lane).render())
        everyone, no_one = np.ones(self.num_envs, dtype=bool), np.zeros(self.num_envs, dtype=bool)
        return observations, floats[0], no_one, truncated, self._infos(floats, ints, everyone)

    def render(self) -> tuple[Any, ...] | None:
        """Return one frame an env, or in a `_list` mode each env's frames since the last call."""
        if self._frames:
            frames, self._frames = self._frames, [[] for _ in self.envs]
            return tuple(frames)
        return tuple(self._up_to_date(lane).render() for lane in range(self.num_envs))

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Call each env's method, or get its attribute."""
        if name in ("step", "reset"):
            raise ValueError(f"Call envs.{name}() itself: it serves all envs at once.")
        if name == "render":
            return self.render() or ()
        found = [getattr(self._up_to_date(lane), name) for lane in range(self.num_envs)]
        return tuple(value(*args, **kwargs) if callable(value) else value for value in found)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Get each env's attribute."""
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set each env's attribute, from a list or tuple with an entry for each, or one value."""
        each = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(each) != self.num_envs:
            raise ValueError(f"values needs one entry for each of {self.num_envs} envs.")
        for lane, (env, value) in enumerate(zip(self.envs, each, strict=True)):
            setattr(env, name, value)
            self._ends[lane] = min(env.horizon or np.inf, self._limit or np.inf)
            if name == "np_random" and self._playing[lane]:
                self._reseed_lane(lane)

    @property
    def np_random(self) -> np.random.Generator:
        """Setting it reseeds every env's users, from generators that it spawns."""
        return super().np_random

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        gym.vector.VectorEnv.np_random.fset(self, rng)  # type: ignore[attr-defined]
        self.set_attr("np_random", rng.spawn(self.num_envs))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_ends" not in state:  # The first release had one horizon for all lanes.
            self._frames, self._ends = [], np.full(self.num_envs, self.horizon or np.inf)
            self._limit = None if self.horizon == self.envs[0].horizon else self.horizon

    def _reseed_lane(self, lane: int) -> None:
        self.envs[lane]._follow_np_random()
        self._lanes.streams[lane] = self.envs[lane]._users.stream

    def _up_to_date(self, lane: int) -> ClickEnv:
        env = self.envs[lane]
        env._rounds = int(self._lanes.rounds[lane])
        env._cumulative_regret = float(self._lanes.cumulative_regret[lane])
        last = self._actions[lane].tolist(), self._observations[lane].tolist()
        env._last_round = last if env._rounds else ([], [])
        return env

    def _reset_lane(self, lane: int, seed: int | None) -> None:
        env, lanes = self.envs[lane], self._lanes
        self._observations[lane], _ = env.reset(seed=seed)
        lanes.weights[lane], lanes.best[lane] = env._users.state, env.optimal_reward
        lanes.streams[lane] = env._users.stream
        lanes.rounds[lane] = lanes.cumulative_regret[lane] = 0
        self._playing[lane] = True
        if self._frames:
            self._frames[lane] = [env.render()]

    def _checked(self, actions: Any) -> Ints:
        if not hasattr(actions, "__len__") or len(actions) != self.num_envs:
            raise ValueError(f"actions must hold one list for each of {self.num_envs} envs.")
        fits = isinstance(actions, np.ndarray) and actions.shape == self._actions.shape
        if not (
            fits
            and actions.dtype.kind in "iu"
            and 0 <= actions.min() <= actions.max() < self.n_items
        ):
            actions = [checks.ranking(row, self.n_items, self.n_slots) for row in actions]
        checked = np.array(actions, dtype=np.int64, order="C")
        if self.envs[0].on_repeat == "raise":
            repeating = self._playing & (np.diff(np.sort(checked)) == 0).any(axis=1)
            if repeating.any():
                raise repeat_error(checked[repeating.argmax()].tolist())
        return checked

    def _infos(self, floats: Floats, ints: Ints, present: Flags) -> dict[str, Any]:
        infos: dict[str, Any] = {
            "regret": floats[1],
            "cumulative_regret": self._lanes.cumulative_regret.copy(),
            "expected_reward": floats[2],
            "click_slot": ints[0],
            "repeats": ints[1],
        }
        return infos | {f"_{key}": present.copy() for key in infos}

    @functools.cached_property
    def _calls(self) -> Any:
        lanes, table = self._lanes, self._actions
        return entry_point(
            compile_for(_step_all, lanes, self._playing, table, table, lanes.weights, table)
        )


class LinearCascadeVectorEnv(CascadeVectorEnv):
    single_class = LinearCascadeBanditEnv


class SVDCascadeVectorEnv(CascadeVectorEnv):
    single_class = SVDCascadeBanditEnv


class HardCascadeVectorEnv(CascadeVectorEnv):
    single_class = HardCascadeBanditEnv
