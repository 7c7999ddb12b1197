"""The face that all environments share."""

import functools
import warnings
from typing import Any, NamedTuple, cast

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints, Words, read_only
from _cascade_core.feedback import CLICK, UNSEEN
from _cascade_core.jit import keeps_methods
from cascade_gym.click_models.base import Behaviour, ClickModel, score_round, without_rounding
from cascade_gym.click_models.cascade import CascadeModel
from cascade_gym.click_models.contexts.base import ContextModel
from cascade_gym.click_models.custom import CustomModel
from cascade_gym.click_models.sessions import SessionModel
from cascade_gym.envs import rendering

DEFAULT_HORIZON = 10_000
# Mixed into `instance_seed`, so that the problem and the users differ even with equal seeds.
_INSTANCE_STREAM = 0x1257A
# What `gym.make` adds by itself. Neither changes a step.
_PASSIVE_WRAPPERS = (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)


class Instance(NamedTuple):
    users: ClickModel
    features: Floats | None = None


class ClickEnv(gym.Env[Any, Any]):
    """Show K of L items to a user, and see what they click.

    This is the base of all the envs. Build one of its subclasses, usually with `gym.make`.

    ## Action Space
    `MultiDiscrete([L] * K)`: item numbers, top slot first. A repeated item wastes its slot.

    ## Observation Space
    `MultiDiscrete([3] * K)`: 0 for no click, 1 for a click, and 2 (the paper's ⋆) for every slot
    below the last click. After `reset` it is all 2.

    ## Rewards
    1.0 for a click. `info` has `regret`, `cumulative_regret`, `expected_reward`, `click_slot` (the
    first click, or −1) and `repeats`.

    ## Episode End
    Never terminated. Truncated after `horizon` rounds.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        horizon: The number of rounds in an episode, 10,000 by default, or `None` for no end.
        instance_seed: The seed of the problem, such as which items are best. The users' clicks are
            seeded by `reset(seed=)`.
        resample: Draw a new problem at each reset, from the env's own generator.
        on_repeat: `"waste"` lets a repeated item waste its slot, and `"raise"` refuses it.
        render_mode: `"ansi"` returns text, `"human"` prints it, and `"rgb_array"` is a picture.

    Raises:
        ValueError: If an argument is outside its range, or `n_slots` is more than `n_items`.
    """

    metadata = {"render_modes": ["human", "ansi", "rgb_array"], "render_fps": 4}  # noqa: RUF012
    # Raise it when a correction changes an env's figures, so that stored runs are refused.
    revision = 1
    _click_model: Any = None  # the user's own, on the envs that take one

    def __init__(
        self,
        n_items: int,
        n_slots: int,
        *,
        horizon: int | None = DEFAULT_HORIZON,
        instance_seed: int = 0,
        resample: bool = False,
        on_repeat: str = "waste",
        render_mode: str | None = None,
    ) -> None:
        self.n_items, self.n_slots = checks.sizes(n_items, n_slots)
        self.horizon = None if horizon is None else checks.horizon(horizon)
        checks.one_of("on_repeat", on_repeat, ("waste", "raise"))
        checks.one_of("render_mode", render_mode, (None, *self.metadata["render_modes"]))
        self.render_mode = render_mode
        self.action_space = gym.spaces.MultiDiscrete([self.n_items] * self.n_slots)
        self.observation_space = gym.spaces.MultiDiscrete([3] * self.n_slots)
        self._resample = checks.flag("resample", resample)
        self.on_repeat = on_repeat
        self._started = False
        self._rounds = 0
        self._cumulative_regret = 0.0
        self._last_round: tuple[list[int], list[int]] = ([], [])
        seed = checks.whole_number("instance_seed", instance_seed, low=0)
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[_INSTANCE_STREAM]))
        self._users, self._features = self._draw_instance(rng)

    def _draw_instance(self, rng: np.random.Generator) -> Instance:
        """Return the problem. Each family has its own way."""
        raise NotImplementedError

    def _cascade_or_own(self, weights: Floats) -> ClickModel:
        if self._click_model is None:
            return CascadeModel(weights, self.n_slots)
        return CustomModel(weights, self.n_slots, self._click_model, getattr(self, "_users", None))

    @property
    def weights(self) -> Floats:
        """Each item's chance of attracting a user. For analysis: no agent may look."""
        return read_only(self._users.weights)

    @property
    def features(self) -> Floats | None:
        """The L × d table of item features, which agents may use, or `None`."""
        return None if self._features is None else read_only(self._features)

    @property
    def optimal_ranking(self) -> Ints:
        """The list that regret is measured against."""
        return read_only(self._users.best_ranking)

    @property
    def optimal_reward(self) -> float:
        """The expected reward of `optimal_ranking`."""
        return self._users.best_reward

    @property
    def last_ranking(self) -> list[int]:
        """The list that was last shown, which is empty after a reset."""
        return list(self._last_round[0])

    def expected_reward(self, ranking: ArrayLike) -> float:
        """Return r(S), the mean reward of a list, without playing a round.

        Args:
            ranking: K item numbers, top slot first.

        Returns:
            The reward that the list earns on average. A repeated item adds nothing.

        Raises:
            ValueError: If the list is not K whole numbers from 0 to L − 1.
        """
        items = checks.ranking(ranking, self.n_items, self.n_slots)
        shown, users = np.array(self._blank_repeats(items), dtype=np.int64), self._users
        expected = users.calls.expected_reward(users.state, shown)
        return float(without_rounding(expected, users.best_reward, self.n_slots))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: The seed of the users, and of the problem too if `resample=True`.
            options: Not used.

        Returns:
            The first observation, which has the code 2 in every slot, and an `info` with no regret.

        Raises:
            ValueError: If `seed` is not a whole number of at least 0.
        """
        super().reset(seed=None if seed is None else checks.whole_number("seed", seed, low=0))
        if self._resample:
            self._users, self._features = self._draw_instance(self.np_random)
        self._users.begin(self.np_random)
        self._seeded_from = self.np_random
        self._started, self._rounds, self._cumulative_regret = True, 0, 0.0
        self._last_round = ([], [])
        return self._first_observation()

    def _first_observation(self) -> tuple[Any, dict[str, Any]]:
        if self.render_mode == "human":
            self.render()
        nothing = np.full(self.n_slots, UNSEEN, dtype=np.int64)
        return self._observed(nothing, next_round=False), self._info(0.0, 0.0, -1, 0)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Show a list to one user.

        Args:
            action: K item numbers, top slot first.

        Returns:
            The tuple `(observation, reward, terminated, truncated, info)`. The keys of `info` are:

            - `regret`: how much less this list earns on average than the best list.
            - `cumulative_regret`: the sum of the regrets in this episode.
            - `expected_reward`: what this list earns on average.
            - `click_slot`: the slot of the first click, counted from 0, or −1 with no click.
            - `repeats`: the number of slots that repeat an item from above.

        Raises:
            ValueError: If the list is not K whole numbers from 0 to L − 1, or repeats an item with
                `on_repeat="raise"`. The env is then unchanged.
            gymnasium.error.ResetNeeded: If `reset` has not been called, or a session has ended.
        """
        self._check_ready()
        items = checks.ranking(action, self.n_items, self.n_slots)
        repeats = self.n_slots - len(set(items))
        if repeats and self.on_repeat == "raise":
            raise repeat_error(items)
        users = self._users
        if self.np_random is not self._seeded_from:
            self._follow_np_random()
        shown = np.array(self._blank_repeats(items) if repeats else items, dtype=np.int64)
        observation = np.zeros(self.n_slots, dtype=np.int64)
        reward, expected, regret = score_round(
            *users.calls, users.state, users.stream, users.best_reward, shown, observation
        )
        if regret < 0 and isinstance(users, CustomModel):
            users.warn_if_better(items, expected, users.best_ranking.tolist(), users.best_reward)

        feedback = observation.tolist()
        self._record(1, self._cumulative_regret + regret, items, feedback)
        click_slot = feedback.index(CLICK) if CLICK in feedback else -1
        terminated, truncated = self._ending()
        info = self._info(regret, expected, click_slot, repeats)
        observed = self._observed(observation, next_round=True)
        if self.render_mode == "human":
            self.render()
        return observed, reward, terminated, truncated, info

    def render(self) -> Any:
        """Show the last list with its clicks, misses and unseen slots, and the regret so far.

        Returns:
            Text if `render_mode` is `"ansi"`, and a height × width × 3 array if it is
            `"rgb_array"`. Otherwise `None`: `"human"` prints the text, and no mode gives a warning.
        """
        if self.render_mode is None:
            gym.logger.warn('render() needs a mode: use gym.make(..., render_mode="ansi").')
            return None
        items, feedback = self._last_round
        rows = [(self._item_name(item), code) for item, code in zip(items, feedback, strict=True)]
        scene = rendering.Scene(self.n_slots, self._rounds, self._cumulative_regret, rows)
        return rendering.render(scene._replace(user=self._user()), self.render_mode)

    # A pickle of the first release lacks these two. A `__setstate__` would hide a user's EzPickle.
    @functools.cached_property
    def on_repeat(self) -> str:
        """What a list with a repeated item does: `"waste"` or `"raise"`."""
        return cast(str, self._on_repeat)  # type: ignore[attr-defined]

    @functools.cached_property
    def _seeded_from(self) -> np.random.Generator | None:
        return self.np_random

    def _follow_np_random(self) -> None:
        """Reseed the users, since `np_random` has been set in mid-episode."""
        self._users.reseed(self.np_random)
        self._seeded_from = self.np_random

    def _check_ready(self) -> None:
        if not self._started:
            raise gym.error.ResetNeeded("Call env.reset() before env.step().")

    def _ending(self) -> tuple[bool, bool]:
        """Say whether the list just shown terminates the episode, and whether it truncates it."""
        return False, self.horizon is not None and self._rounds >= self.horizon

    def _user(self) -> rendering.User | None:
        return None

    def _observed(self, feedback: Ints, *, next_round: bool) -> Any:
        return feedback

    def _ndcg_sum(self) -> float | None:
        return None

    def _item_name(self, item: int) -> str:
        return f"item {item}"

    def _blank_repeats(self, items: list[int]) -> list[int]:
        first_slot = {item: slot for slot, item in reversed(list(enumerate(items)))}
        blank = self.n_items
        return [item if first_slot[item] == slot else blank for slot, item in enumerate(items)]

    def _record(self, rounds: int, regret: float, items: list[int], feedback: list[int]) -> None:
        """Enter rounds in the accounts. The compiled loop enters many at once."""
        self._rounds += rounds
        self._cumulative_regret = regret
        self._last_round = (items, feedback)
        if self._users.period and self._rounds % self._users.period == 0:
            self._users.drift()

    def _info(self, regret: float, expected: float, click: int, repeats: int) -> dict[str, Any]:
        return {
            "regret": regret,
            "cumulative_regret": self._cumulative_regret,
            "expected_reward": expected,
            "click_slot": click,
            "repeats": repeats,
        }


class CompiledEnv:
    """All that the compiled loop may use of an env. Making one compiles its users' kernels.

    The loop calls `behaviour` on the `users`, just as `step` would, for no more rounds at once than
    `steady_rounds` allows. They change only what is in `changing`, and `enter` then records them.
    If each round has its own candidates, `sample_context` writes the next ones into `features` and
    `n_offered`, and returns their best list's reward. If users have a state, it moves `session` on.
    """

    subject: Any = None  # a user's click model, to check against its Python

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self._env = cast(ClickEnv, env.unwrapped)
        self.changing = self._env._users.changing
        self.n_items, self.n_slots = self._env.n_items, self._env.n_slots
        self.refuses_repeats = self._env.on_repeat == "raise"
        self.behaviour, self.sample_context = self._compiled_behaviour(), None
        self.session, self.visits = np.zeros(3, dtype=np.int64), None
        if isinstance(users := self._env._users, SessionModel):
            self.sample_context = users.compiled_sampler()
            self.session, self.visits = users.state.now, users.state.visits
        self.changes = isinstance(users, ContextModel)
        if isinstance(users, ContextModel):
            self.sample_context = users.compiled_sampler()
            self.features, self.n_offered = users.state.now.features, users.state.now.n_offered
        else:
            fixed = np.zeros((0, 0)) if self._env.features is None else self._env.features
            self.features = np.array(fixed, dtype=np.float64, order="C")
            self.n_offered = np.full(1, self.n_items, dtype=np.int64)

    def _compiled_behaviour(self) -> Behaviour | None:
        return self._env._users.compiled_behaviour()

    @staticmethod
    def fits(env: Any) -> bool:
        inner = env.unwrapped
        return is_bare(env) and inner.render_mode != "human"

    @staticmethod
    def users_model(env: Any) -> Any:
        """Return the user's own click model of an env that `fits`, or `None`."""
        return getattr(env.unwrapped._users, "_model", None)

    @property
    def users(self) -> tuple[Any, Words, float]:
        """Their state, their random stream and the best list's reward."""
        users = self._env._users
        return users.state, users.stream, users.best_reward

    def steady_rounds(self, rounds: int) -> int:
        """Return how many of these rounds come before the users change their tastes."""
        period = self._env._users.period
        return min(rounds, period - self._env._rounds % period) if period else rounds

    @property
    def ndcg_sum(self) -> float | None:
        return self._env._ndcg_sum()

    def enter(self, rounds: int, regret: float, last_list: Ints, last_feedback: Ints) -> None:
        self._env._record(rounds, regret, last_list.tolist(), last_feedback.tolist())

    def finish(self) -> None:
        """End the run."""


def is_bare(env: Any) -> bool:
    """Say whether this is one of our envs, with nothing that changes a step."""
    while type(env) in _PASSIVE_WRAPPERS and "step" not in vars(env):
        env = env.env
    return keeps_methods(env, ClickEnv, "step")


def repeat_error(items: list[int]) -> ValueError:
    return ValueError(
        f'The ranking {checks.brief(items)} repeats an item, which on_repeat="raise" refuses.'
    )


def warn_of_early_end(rounds: int, argument: str, asked: int) -> None:
    warnings.warn(
        f"The env ends after {rounds:,} rounds, so {argument}={asked:,} is never reached. Make the "
        f"env with horizon={asked} or horizon=None, and no shorter time limit.",
        stacklevel=3,
    )


def size_from(name: str, given: int | None, source: str, actual: int) -> int:
    """Take a size from the user's own table, refusing a stated one that disagrees."""
    if given is not None and given != actual:
        raise ValueError(f"{name}={given} disagrees with {source}, which gives {actual}.")
    return actual
