"""`ClickEnv`, the base class of all the environments."""

import inspect
import warnings
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints, read_only
from _cascade_core.feedback import CLICK, UNSEEN
from _cascade_core.jit import inherits_methods
from cascade_gym.click_models.base import ClickModel, score_round, snap_to_optimal
from cascade_gym.click_models.cascade import CascadeModel
from cascade_gym.click_models.custom import CustomBase, CustomModel
from cascade_gym.envs import rendering
from cascade_gym.envs.old_pickles import EnvMigration

DEFAULT_HORIZON = 10_000
# An arbitrary constant that is mixed into `instance_seed`, so that the problem and the clicks use
# independent random numbers even if `reset` is given the same seed.
_INSTANCE_STREAM = 0x1257A
# The wrappers that `gym.make` adds by default. Neither changes the result of a step.
_PASSIVE_WRAPPERS = (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)


class Instance(NamedTuple):
    """One problem instance: a click model, and the item features if there are any."""

    click_model: ClickModel
    features: Floats | None = None


class ClickEnv(EnvMigration, gym.Env[Any, Any]):
    """Base class of all the environments.

    In each round the agent shows a ranked list of K out of L items to a simulated user, and
    observes which slots were clicked. Create one of the subclasses, usually with `gym.make`.

    ## Action Space

    `MultiDiscrete([L] * K)`: a list of K out of the L item numbers, top slot first. A repeated item
    wastes its slot.

    ## Observation Space

    `MultiDiscrete([3] * K)`: one feedback code per slot of the last list. The code is 0 for no
    click, 1 for a click, and 2 for a slot below the last click. After `reset`, every code is 2.

    ## Rewards

    The reward is 1.0 for a click, and otherwise 0.0. `info["regret"]` is the expected reward of the
    best list minus that of the list shown.

    ## Episode End

    An episode is truncated after `horizon` rounds. It is never terminated.

    Args:
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        horizon: The number of rounds in an episode, 10,000 by default, or `None` for no end.
        instance_seed: The seed of the problem, such as which items are best. The clicks are seeded
            separately, by `reset(seed=)`.
        resample: Draw a new problem at each reset, from the env's own generator.
        on_repeat: `"waste"` lets a repeated item waste its slot, and `"raise"` raises an error.
        render_mode: `"ansi"` returns text, `"human"` prints it, and `"rgb_array"` returns an image.
        **unknown: Any other argument raises an error, which suggests the nearest name.

    Raises:
        TypeError: If an argument is unknown.
        ValueError: If an argument is outside its range, or `n_slots` is more than `n_items`.
    """

    metadata = {"render_modes": ["human", "ansi", "rgb_array"], "render_fps": 4}  # noqa: RUF012
    # Increase this when a bug fix changes an env's results, so that stored runs aren't reused.
    revision = 1
    # The click model that simulates the users. Old pickles depend on this name and the next.
    _users: ClickModel
    # The custom object given as the `click_model` argument, if any. `_users` then wraps it.
    _click_model: Any = None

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
        **unknown: Any,
    ) -> None:
        if unknown:
            _refuse_unknown_arguments(type(self), unknown)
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
        self._last_round: tuple[list[int], list[int]] = ([], [])  # the items and feedback codes
        seed = checks.whole_number("instance_seed", instance_seed, low=0)
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[_INSTANCE_STREAM]))
        self._users, self._features = self._draw_instance(rng)

    def _draw_instance(self, rng: np.random.Generator) -> Instance:
        raise NotImplementedError

    def _cascade_or_custom_model(
        self, weights: Floats, features: Floats | None = None
    ) -> ClickModel:
        if self._click_model is None:
            return CascadeModel(weights, self.n_slots)
        previous = getattr(self, "_users", None)  # not yet set when `__init__` draws a problem
        return CustomModel(weights, self.n_slots, self._click_model, previous, features)

    @property
    def weights(self) -> Floats:
        """Each item's attraction probability. This is for analysis: agents must not read it."""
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
        """Return the expected reward of a list, without playing a round.

        Args:
            ranking: K item numbers, top slot first.

        Returns:
            The reward that the list earns on average. A repeated item adds nothing.

        Raises:
            ValueError: If the list is not K whole numbers from 0 to L − 1.
        """
        items = checks.ranking(ranking, self.n_items, self.n_slots)
        shown = np.array(self._replace_repeats(items), dtype=np.int64)
        model = self._users
        expected = model.calls.expected_reward(model.state, shown)
        return float(snap_to_optimal(expected, model.best_reward, self.n_slots))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: The seed of the clicks, and of the problem too if `resample=True`.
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
        self._seeded_from = self.np_random  # lets `step` notice if `np_random` is replaced
        self._started = True
        self._rounds = 0
        self._cumulative_regret = 0.0
        self._last_round = ([], [])
        return self._first_observation()

    def _first_observation(self) -> tuple[Any, dict[str, Any]]:
        if self.render_mode == "human":
            self.render()
        no_feedback = np.full(self.n_slots, UNSEEN, dtype=np.int64)
        observation = self._observation(no_feedback, next_round=False)
        return observation, self._info(regret=0.0, expected=0.0, click_slot=-1, repeats=0)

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
        model = self._users
        if self.np_random is not self._seeded_from:
            self._reseed_click_model()
        shown = np.array(self._replace_repeats(items) if repeats else items, dtype=np.int64)
        feedback = np.zeros(self.n_slots, dtype=np.int64)  # `score_round` fills this in.
        expected_reward, respond = model.calls  # the click model's two functions
        reward, expected, regret = score_round(
            expected_reward, respond, model.state, model.stream, model.best_reward, shown, feedback
        )
        if isinstance(model, CustomBase):
            model.check_round(items, reward, expected)

        codes = feedback.tolist()
        cumulative_regret = self._cumulative_regret + regret
        self._record(items, codes, cumulative_regret, rounds=1)
        click_slot = codes.index(CLICK) if CLICK in codes else -1
        terminated, truncated = self._episode_end()
        info = self._info(regret, expected, click_slot, repeats)
        observation = self._observation(feedback, next_round=True)
        if self.render_mode == "human":
            self.render()
        return observation, reward, terminated, truncated, info

    def render(self) -> Any:
        """Show the last list with its clicks, misses and unseen slots, and the regret so far.

        Returns:
            Text if `render_mode` is `"ansi"`, and a height × width × 3 array if it is
            `"rgb_array"`. Otherwise `None`: `"human"` prints the text, and a `render_mode` of
            `None` gives a warning.
        """
        if self.render_mode is None:
            gym.logger.warn('render() needs a mode: use gym.make(..., render_mode="ansi").')
            return None
        items, feedback = self._last_round
        rows = [(self._item_name(item), code) for item, code in zip(items, feedback, strict=True)]
        scene = rendering.Scene(
            self.n_slots, self._rounds, self._cumulative_regret, rows, self._user_state()
        )
        return rendering.render(scene, self.render_mode)

    def _reseed_click_model(self) -> None:
        """Reseed the click model after `np_random` has been replaced during an episode."""
        self._users.reseed(self.np_random)
        self._seeded_from = self.np_random

    def _check_ready(self) -> None:
        if not self._started:
            raise gym.error.ResetNeeded("Call env.reset() before env.step().")

    def _episode_end(self) -> tuple[bool, bool]:
        """Return `(terminated, truncated)` for the list that was just shown."""
        steps = self._steps_played()
        termination, truncation = self._termination_step, self._truncation_step
        terminated = termination is not None and steps >= termination
        truncated = truncation is not None and steps >= truncation
        return terminated, truncated

    def _steps_played(self) -> int:
        """Return the number of lists since the last reset, including the one just shown."""
        return self._rounds

    @property
    def _termination_step(self) -> int | None:
        return None

    @property
    def _truncation_step(self) -> int | None:
        return self.horizon

    def _user_state(self) -> rendering.User | None:
        """Return the user's state for display, or `None` if users have no state."""
        return None

    def _observation(self, feedback: Ints, *, next_round: bool) -> Any:
        """Build the observation. With `next_round`, subclasses first advance by one round."""
        return feedback

    def _batched_observation(self, feedback: Ints, states: Any) -> Any:
        """Build a vector env's observation. `states` stacks its sub-envs' click model states."""
        return feedback

    def _batched_infos(self, states: Any) -> dict[str, Any]:
        """Return, for a vector env, whatever a subclass's `_info` adds."""
        return {}

    def _ndcg_sum(self) -> float | None:
        """Return the episode's total normalised discounted cumulative gain, if items are graded."""
        return None

    def _item_name(self, item: int) -> str:
        return f"item {item}"

    def _replace_repeats(self, items: list[int]) -> list[int]:
        """Replace each repeated item by an extra "padding" item, which is never clicked."""
        padding_item = self.n_items
        shown, seen = [], set()
        for item in items:
            shown.append(padding_item if item in seen else item)
            seen.add(item)
        return shown

    def _record(
        self, items: list[int], feedback: list[int], cumulative_regret: float, *, rounds: int
    ) -> None:
        """Record that `rounds` rounds were played, of which the last showed `items`.

        `step` records one round at a time. Experiments play many in numba, and record them at once.
        """
        self._rounds += rounds
        self._cumulative_regret = cumulative_regret
        self._last_round = (items, feedback)
        model = self._users
        if model.period and self._rounds % model.period == 0:
            model.drift()

    def _info(
        self, regret: float, expected: float, click_slot: int, repeats: int
    ) -> dict[str, Any]:
        return {
            "regret": regret,
            "cumulative_regret": self._cumulative_regret,
            "expected_reward": expected,
            "click_slot": click_slot,
            "repeats": repeats,
        }


def _refuse_unknown_arguments(env_class: type, unknown: dict[str, Any]) -> None:
    """Raise the `TypeError` that Python would, but with a suggestion and the names that exist."""
    known = dict.fromkeys(
        parameter.name
        for owner in env_class.__mro__
        if issubclass(owner, ClickEnv)
        for parameter in inspect.signature(owner).parameters.values()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    )
    try:
        checks.known_parameters(env_class.__name__, unknown, known)
    except ValueError as error:
        raise TypeError(str(error)) from None
    raise TypeError(f"ClickEnv has no parameter {', '.join(unknown)}.")  # A subclass passed it on.


def has_built_in_step(env: Any) -> bool:
    """Return whether stepping `env` just runs `ClickEnv.step`.

    That is false if a wrapper or a subclass changes `step`, or if it is patched on an instance.
    """
    while type(env) in _PASSIVE_WRAPPERS and "step" not in vars(env):
        env = env.env
    return inherits_methods(env, ClickEnv, "step")


def repeat_error(items: list[int]) -> ValueError:
    return ValueError(
        f'The ranking {checks.brief(items)} repeats an item, which on_repeat="raise" refuses.'
    )


def warn_of_early_end(rounds: int, argument: str, asked: int) -> None:
    """Warn that the env ends after `rounds` rounds, although `argument` asked for more."""
    warnings.warn(
        f"The env ends after {rounds:,} rounds, so {argument}={asked:,} is never reached. Make the "
        f"env with horizon={asked} or horizon=None, and without a smaller max_episode_steps.",
        stacklevel=3,
    )


def checked_size(name: str, given: int | None, source: str, actual: int) -> int:
    """Check the size argument `name`, if given, against the array argument `source`.

    Return `actual`, which is the size that the array implies.
    """
    if given is not None and given != actual:
        raise ValueError(
            f"{name}={given} disagrees with {source}, whose shape implies {name}={actual}. "
            f"Leave {name} out."
        )
    return actual
