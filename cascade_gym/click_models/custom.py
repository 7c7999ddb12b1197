"""Adapters that give a custom, plain-Python click model the interface of the built-in ones.

The env replaces each repeated item in a list by a padding item, which is never clicked. That item
has the number `n_items` in `shown`, and the number −1 in the `ranking` that a custom model gets.
"""

import contextlib
import copy
import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from _cascade_core import checks, isolation, messages
from _cascade_core.arrays import Floats, Ints, Words, read_only
from cascade_gym.click_models import reward_check
from cascade_gym.click_models.base import Behaviour, ClickModel, hide_below_last_click, with_padding
from cascade_gym.click_models.contexts.generated import GeneratedModel, GeneratedState

REQUIRED_METHODS = ("clicks", "expected_reward", "best_ranking")
_METHODS = (*REQUIRED_METHODS, "reward")
# How many lists are tried in the search for one that beats the model's `best_ranking`.
SEARCH_BUDGET = 500
# A relative gain below this is ignored: it may be rounding error in a model that uses float32.
ROUNDING_TOLERANCE = 1e-6
# On contexts, the candidates of this many rounds are tried in the search for the largest reward.
_ROUNDS_TO_PROBE = 200


def checked_model(model: Any) -> Any:
    """Validate an env's `click_model` argument, and instantiate it if it is a class."""
    if model is None:
        return None
    if isinstance(model, str):
        raise ValueError(
            f"click_model={checks.brief(model)} must be an object or a class of your own. Each "
            "built-in click model has its own env, such as PositionBasedBandit-v0."
        )
    for method in REQUIRED_METHODS:
        if not callable(getattr(model, method, None)):
            raise ValueError(
                f"click_model={checks.brief(model)} has no method {method}: "
                f"it needs {', '.join(REQUIRED_METHODS)}."
            )
    instance = model() if isinstance(model, type) else model
    if callable(getattr(instance, "reward", None)) and not _has_reward(instance):
        messages.warn(
            f"{type(instance).__name__}.reward doesn't take (ranking, clicks), so the env doesn't "
            "call it, and the reward is the number of clicks. Change its arguments or its name."
        )
    return instance


def _names(model: Any, method: str, parameter: str) -> bool:
    """Return whether the model has this method, with a parameter of this name."""
    try:
        return parameter in inspect.signature(getattr(model, method)).parameters
    except (AttributeError, TypeError, ValueError):  # A method in C may have no signature.
        return False


def _has_reward(model: Any) -> bool:
    """Return whether the model has `reward(ranking, clicks)`, and not a helper of that name."""
    optional = {"features": None} if _names(model, "reward", "features") else {}
    try:
        inspect.signature(model.reward).bind("ranking", "clicks", **optional)
    except (AttributeError, TypeError, ValueError):
        return False
    return not _names(model, "reward", "attraction")


class CustomBase(ClickModel):
    """Wraps the object given as `click_model`, and checks everything that it returns."""

    behaviour = None
    # The L × d table that the model's methods may ask for, or `None` if the items have no features.
    features: Floats | None = None
    _has_searched = False
    _has_warned = False
    _has_warned_of_rewards = False

    def _wrap(self, model: Any, previous: Any) -> None:
        """Set the object to wrap.

        `previous` is the adapter that this one replaces, when the env draws a new problem. Its
        flags carry over, so that each env checks `best_ranking` only once, and warns only once.
        """
        self._model = self._untouched_model = model
        if previous is not None:
            self._has_searched = previous._has_searched
            self._has_warned = previous._has_warned
            self._has_warned_of_rewards = previous._has_warned_of_rewards

    @property
    def padded_weights(self) -> Floats:
        """Each item's attraction probability, then a 0 for the padding item."""
        raise NotImplementedError

    @functools.cached_property
    def methods_with_features(self) -> set[str]:
        return {method for method in _METHODS if _names(self._model, method, "features")}

    @functools.cached_property
    def has_reward(self) -> bool:
        return _has_reward(self._model)

    @functools.cached_property
    def totals(self) -> Floats:
        """This episode's totals for `reward_check`."""
        return reward_check.new_totals()

    @property
    def mutable_state(self) -> tuple[Any, ...]:
        return *super().mutable_state, self.totals

    def begin(self, rng: np.random.Generator) -> None:
        # Start from a fresh copy, so that a stateful model carries nothing over between episodes.
        self._model = copy.deepcopy(self._untouched_model)
        self.totals = reward_check.new_totals()
        super().begin(rng)

    def reseed(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def _call(self, model: Any, method: str, *arguments: Any) -> Any:
        """Call a method of the user's object or of a copy, with `features` if it names them."""
        if method not in self.methods_with_features:
            return getattr(model, method)(*arguments)
        features = self.features
        return getattr(model, method)(
            *arguments, features=None if features is None else read_only(features)
        )

    @functools.cached_property
    def calls(self) -> Behaviour:
        return Behaviour(self._expected_reward, self._respond)

    def _ranking(self, shown: Ints) -> Ints:
        padding_item = self.padded_weights.size - 1
        return np.where(shown == padding_item, -1, shown)

    def _expected_reward(self, state: Any, shown: Ints) -> float:
        attraction = self.padded_weights[shown]
        reward = self._call(self._model, "expected_reward", self._ranking(shown), attraction)
        return checks.number("The click model's expected_reward", reward, low=-checks.MAX_MAGNITUDE)

    def _respond(self, state: Any, shown: Ints, stream: Words, observation: Ints) -> float:
        ranking, attraction = self._ranking(shown), self.padded_weights[shown]
        clicks = np.array(self._call(self._model, "clicks", ranking.copy(), attraction, self._rng))
        if (
            clicks.shape != shown.shape
            or not set(clicks.tolist()) <= {0, 1}
            or clicks[ranking < 0].any()
        ):
            raise ValueError(
                f"The click model's clicks {checks.brief(clicks)} must be a 0 or 1 for each of "
                f"{shown.size} slots, and 0 for a repeated item."
            )
        observation[:] = clicks
        hide_below_last_click(observation)
        return self._reward(self._model, ranking, clicks)

    def _reward(self, model: Any, ranking: Ints, clicks: Any) -> float:
        if not self.has_reward:
            return float(clicks.sum())
        reward = self._call(model, "reward", ranking, clicks)
        if isinstance(reward, bool | np.bool_):  # as from `clicks.any()`
            return float(reward)
        return checks.number("The click model's reward", reward, low=-checks.MAX_MAGNITUDE)

    def find_best_ranking(self) -> Ints:
        weights = self.weights
        ranking = self._call(self._model, "best_ranking", weights.copy(), self.n_slots)
        try:
            items = checks.ranking(ranking, weights.size, self.n_slots)
        except ValueError as error:
            raise ValueError(f"The click model's best_ranking gave a bad list. {error}") from None
        if len(set(items)) < len(items):
            raise ValueError(
                f"The click model's best ranking {checks.brief(items)} repeats an item."
            )
        if not self._has_searched:
            self._has_searched = True
            self._search_for_better(items)
        return np.array(items, dtype=np.int64)

    def _search_for_better(self, best: list[int]) -> None:
        """Warn if a short search finds a list with a higher expected reward than `best`."""
        # The search must not affect the run, so it uses a copy of the model, and afterwards
        # restores the global random generators, which the model may draw from.
        model = copy.deepcopy(self._untouched_model)
        weights = self.weights
        rewards: dict[tuple[int, ...], float] = {}

        def reward_of(items: tuple[int, ...]) -> float:
            if items not in rewards:
                rewards[items] = -math.inf
                # Skip lists that the model raises an error for: agents may never show them.
                with contextlib.suppress(Exception):
                    ranking = np.array(items)
                    reward = self._call(model, "expected_reward", ranking, weights[ranking])
                    rewards[items] = checks.number("reward", reward, low=-checks.MAX_MAGNITUDE)
            return rewards[items]

        with isolation.preserve_random_state():
            best_reward = reward_of(tuple(best))
            if best_reward == -math.inf:  # The model failed on `best`, so there is no baseline.
                return
            challenger = _search(reward_of, tuple(best), weights)
        self.warn_if_better(list(challenger), rewards[challenger], best, best_reward)

    def check_round(self, items: list[int], reward: float, expected: float) -> None:
        """Warn if the round just played shows that the model's methods contradict each other."""
        if expected > self.best_reward:
            self.warn_if_better(items, expected, self.best_ranking.tolist(), self.best_reward)
        reward_check.add_round(self.totals, reward, expected)
        self.warn_if_rewards_disagree()

    def warn_if_better(
        self, items: list[int], reward: float, best: list[int], best_reward: float
    ) -> None:
        """Warn, at most once, if the list `items` beats the list that the model says is best."""
        if self._has_warned or reward - best_reward <= ROUNDING_TOLERANCE * abs(best_reward):
            return
        self._has_warned = True
        name = type(self._model).__name__
        messages.warn(
            f"{name}.best_ranking is not the best list: it gives {best}, with an expected reward "
            f"of {best_reward:.7g}, but {items} has {reward:.7g}. Regret is measured against "
            "best_ranking, so the regret is too low and can be negative, and best_share (the share "
            "of rounds with a best list) is too high. Correct best_ranking or expected_reward.",
            topic=f"{name}.best_ranking",
        )

    def warn_if_rewards_disagree(self) -> None:
        """Warn, at most once, if this episode's rewards are too far from the expected ones."""
        totals = self.totals
        if self._has_warned_of_rewards or not reward_check.is_beyond_chance(totals):
            return
        # So far the bound is the largest error that has happened. But a large reward that is too
        # rare to have come up yet would explain the gap, so ask the model what it can pay.
        with isolation.preserve_random_state():
            rewards = [0.0, *self._possible_rewards()]
        bound = max(totals[reward_check.ERROR_BOUND], max(rewards) - min(rewards))
        totals[reward_check.ERROR_BOUND] = bound
        if not reward_check.is_beyond_chance(totals):
            return
        self._has_warned_of_rewards = True
        name = type(self._model).__name__
        rounds = int(totals[reward_check.ROUNDS])
        mean = totals[reward_check.REWARDS] / rounds
        expected = mean - totals[reward_check.ERRORS] / rounds
        if self.has_reward:
            advice = "Correct expected_reward, reward or clicks."
        else:
            advice = (
                "The reward is the number of clicks. If it should be something else, such as the "
                "price of the clicked item, add a method reward(ranking, clicks). Otherwise "
                "correct expected_reward or clicks."
            )
        messages.warn(
            f"{name}'s rewards disagree with its expected_reward by far more than chance allows: "
            f"over {rounds:,} rounds their mean was {mean:.4g}, where it expected {expected:.4g}. "
            "Agents learn from the rewards, but regret is measured with expected_reward. "
            f"{advice}",
            topic=f"{name}.expected_reward",
        )

    def _possible_rewards(self) -> Iterator[float]:
        """With each item on top in turn, yield the rewards for no click, a click on it, and all."""
        if not self.has_reward:
            yield self.n_slots
            return
        model = copy.deepcopy(self._model)
        n_items, slots = self.weights.size, np.arange(self.n_slots)
        for item, n_clicks in itertools.product(range(n_items), {0, 1, self.n_slots}):
            with contextlib.suppress(Exception):  # It may refuse clicks that it never makes.
                yield self._reward(model, (item + slots) % n_items, slots < n_clicks)


class CustomModel(CustomBase):
    """A custom click model on an env whose items are fixed."""

    def __init__(
        self,
        weights: Floats,
        n_slots: int,
        model: Any,
        previous: Any = None,
        features: Floats | None = None,
    ) -> None:
        super().__init__(weights, n_slots)
        self.state = with_padding(weights)
        self._wrap(model, previous)
        # An env's attributes are part of its fingerprint, which an unused table mustn't change.
        if any(_names(model, method, "features") for method in _METHODS):
            self.features = features

    @property
    def padded_weights(self) -> Floats:
        weights: Floats = self.state
        return weights


class CustomContextModel(CustomBase, GeneratedModel):
    """A custom click model on the candidates of `ContextualCascadeBandit-v0`.

    The user's code finds each round's best list, when that is first needed. Until then the round's
    `best_reward` is NaN.
    """

    behaviour = None  # type: ignore[assignment]

    def __init__(self, state: GeneratedState, model: Any, previous: Any = None) -> None:
        super().__init__(state)
        self._wrap(model, previous)

    @property
    def padded_weights(self) -> Floats:
        weights: Floats = self.state.now.weights
        return weights

    @property
    def features(self) -> Floats:  # type: ignore[override]
        table: Floats = self.state.now.features.copy()  # The next round overwrites the original.
        return table

    @property
    def shared_by_lanes(self) -> tuple[Any, ...]:
        return *super().shared_by_lanes, self._rng, self._model, self.totals

    def reseed(self, rng: np.random.Generator) -> None:
        GeneratedModel.reseed(self, rng)  # The candidates are then those of the cascade model.
        super().reseed(rng)

    def sample_context(self) -> None:
        super().sample_context()
        self.state.now.best_reward[0] = math.nan

    def _solve_round(self) -> None:
        now = self.state.now
        if math.isnan(now.best_reward[0]):
            now.best_list[:] = self.find_best_ranking()
            now.best_reward[0] = self._expected_reward(self.state, now.best_list)

    @property
    def best_ranking(self) -> Ints:
        self._solve_round()
        return super().best_ranking

    @property
    def best_reward(self) -> float:
        self._solve_round()
        return super().best_reward

    def _possible_rewards(self) -> Iterator[float]:
        preview = copy.deepcopy(self)
        for _ in range(_ROUNDS_TO_PROBE):
            yield from CustomBase._possible_rewards(preview)
            preview.sample_context()


def _search(
    reward_of: Callable[[tuple[int, ...]], float], start: tuple[int, ...], weights: Floats
) -> tuple[int, ...]:
    """Return the best list found: by brute force if there are few, or else by hill climbing."""
    n_slots = len(start)
    by_weight = np.argsort(-weights, kind="stable").tolist()
    if math.perm(weights.size, n_slots) <= SEARCH_BUDGET:
        return max(start, *itertools.permutations(by_weight, n_slots), key=reward_of)
    top = tuple(by_weight[:n_slots])
    best = max(start, start[::-1], top, top[::-1], key=reward_of)
    # A move puts one item in one slot. Try them all in turn, repeatedly, until the budget is spent.
    moves = itertools.cycle((item, slot) for item in by_weight for slot in range(n_slots))
    for item, slot in itertools.islice(moves, SEARCH_BUDGET):
        neighbour = list(best)
        if item in best:  # Swap the two items, so that none is repeated.
            neighbour[best.index(item)] = best[slot]
        neighbour[slot] = item
        best = max(best, tuple(neighbour), key=reward_of)
    return best
