"""An adapter that gives a custom, plain-Python click model the interface of the built-in ones.

The env replaces each repeated item in a list by a padding item, which is never clicked. That item
has the number `n_items` in `shown`, and the number −1 in the `ranking` that a custom model gets.
"""

import contextlib
import copy
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from _cascade_core import checks, isolation, messages
from _cascade_core.arrays import Floats, Ints, Words
from cascade_gym.click_models.base import Behaviour, ClickModel, hide_below_last_click, with_padding

REQUIRED_METHODS = ("clicks", "expected_reward", "best_ranking")
# How many lists are tried in the search for one that beats the model's `best_ranking`.
SEARCH_BUDGET = 500
# A relative gain below this is ignored: it may be rounding error in a model that uses float32.
ROUNDING_TOLERANCE = 1e-6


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
    return model() if isinstance(model, type) else model


class CustomModel(ClickModel):
    """Wraps the object given as `click_model`, and checks everything that it returns.

    Args:
        weights: Each item's attraction probability.
        n_slots: The length of a list.
        model: The object to wrap.
        previous: The `CustomModel` that this one replaces, when the env draws a new problem. Its
            flags carry over, so that each env checks `best_ranking` only once, and warns only once.
    """

    behaviour = None
    _has_searched = False
    _has_warned = False

    def __init__(self, weights: Floats, n_slots: int, model: Any, previous: Any = None) -> None:
        super().__init__(weights, n_slots)
        self.state = with_padding(weights)
        self._model = self._untouched_model = model
        if previous is not None:
            self._has_searched = previous._has_searched
            self._has_warned = previous._has_warned

    def begin(self, rng: np.random.Generator) -> None:
        # Start from a fresh copy, so that a stateful model carries nothing over between episodes.
        self._model = copy.deepcopy(self._untouched_model)
        self.reseed(rng)

    def reseed(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def find_best_ranking(self) -> Ints:
        ranking = self._model.best_ranking(self.weights.copy(), self.n_slots)
        items = checks.ranking(ranking, self.weights.size, self.n_slots)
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
        rewards: dict[tuple[int, ...], float] = {}

        def reward_of(items: tuple[int, ...]) -> float:
            if items not in rewards:
                rewards[items] = -math.inf
                # Skip lists that the model raises an error for: agents may never show them.
                with contextlib.suppress(Exception):
                    reward = model.expected_reward(np.array(items), self.weights[list(items)])
                    rewards[items] = checks.number("reward", reward, low=-checks.MAX_MAGNITUDE)
            return rewards[items]

        with isolation.preserve_random_state():
            best_reward = reward_of(tuple(best))
            if best_reward == -math.inf:  # The model failed on `best`, so there is no baseline.
                return
            challenger = _search(reward_of, tuple(best), self.weights)
        self.warn_if_better(list(challenger), rewards[challenger], best, best_reward)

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

    @functools.cached_property
    def calls(self) -> Behaviour:
        return Behaviour(self._expected_reward, self._respond)

    def _ranking(self, shown: Ints) -> Ints:
        padding_item = self.weights.size
        return np.where(shown == padding_item, -1, shown)

    def _expected_reward(self, weights: Floats, shown: Ints) -> float:
        reward = self._model.expected_reward(self._ranking(shown), weights[shown])
        return checks.number("The click model's expected_reward", reward, low=-checks.MAX_MAGNITUDE)

    def _respond(self, weights: Floats, shown: Ints, stream: Words, observation: Ints) -> float:
        ranking = self._ranking(shown)
        clicks = np.asarray(self._model.clicks(ranking.copy(), weights[shown], self._rng))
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
        return float(clicks.sum())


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
