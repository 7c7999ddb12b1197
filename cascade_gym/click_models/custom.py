"""A user's own plain-Python click model, behind the interface of the built-in ones."""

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
from cascade_gym.click_models.base import Behaviour, ClickModel, hide_below_last_click, with_blank

METHODS = ("clicks", "expected_reward", "best_ranking")
# The most lists that are tried against a model's best one.
SEARCH_BUDGET = 500
# A smaller relative gain may be rounding, in a model that computes in float32.
ROUNDING = 1e-6


def checked_model(model: Any) -> Any:
    if model is None:
        return None
    for method in METHODS:
        if not callable(getattr(model, method, None)):
            raise ValueError(
                f"click_model={checks.brief(model)} has no method {method}: "
                f"it needs {', '.join(METHODS)}."
            )
    return model() if isinstance(model, type) else model


class CustomModel(ClickModel):
    behaviour = None
    _has_searched = _has_warned = False

    def __init__(self, weights: Floats, n_slots: int, model: Any, earlier: Any = None) -> None:
        """`earlier` are the env's users before it drew a new problem. It searches only once."""
        super().__init__(weights, n_slots)
        self.state = with_blank(weights)
        self._model = self._untouched_model = model
        if earlier is not None:
            self._has_searched, self._has_warned = earlier._has_searched, earlier._has_warned

    def begin(self, rng: np.random.Generator) -> None:
        # A copy, so that nothing a model remembers passes from one run to another.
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
        """Ask a copy of the model, so that the search changes no figure."""
        model = copy.deepcopy(self._untouched_model)
        rewards: dict[tuple[int, ...], float] = {}

        def reward_of(items: tuple[int, ...]) -> float:
            if items not in rewards:
                rewards[items] = -math.inf
                # A model may refuse a list that no agent would show.
                with contextlib.suppress(Exception):
                    reward = model.expected_reward(np.array(items), self.weights[list(items)])
                    rewards[items] = checks.number("reward", reward, -checks.MAX_MAGNITUDE)
            return rewards[items]

        with isolation.preserve_random_state():
            if reward_of(tuple(best)) == -math.inf:
                return
            found = _search(reward_of, tuple(best), self.weights)
        self.warn_if_better(list(found), rewards[found], best, rewards[tuple(best)])

    def warn_if_better(
        self, items: list[int], reward: float, best: list[int], best_reward: float
    ) -> None:
        if self._has_warned or reward - best_reward <= ROUNDING * abs(best_reward):
            return
        self._has_warned, name = True, type(self._model).__name__
        messages.warn(
            f"{name}.best_ranking is not the best list: it gives {best}, with an expected reward "
            f"of {best_reward:.7g}, but {items} has {reward:.7g}. Regret is measured against it, "
            "so it is too low and can be negative, and best_share is too high. Correct "
            "best_ranking or expected_reward.",
            topic=f"{name}.best_ranking",
        )

    @functools.cached_property
    def calls(self) -> Behaviour:
        return Behaviour(self._expected_reward, self._respond)

    def _ranking(self, shown: Ints) -> Ints:
        return np.where(shown == self.weights.size, -1, shown)

    def _expected_reward(self, weights: Floats, shown: Ints) -> float:
        reward = self._model.expected_reward(self._ranking(shown), weights[shown])
        return checks.number("The click model's expected_reward", reward, -checks.MAX_MAGNITUDE)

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
    """Return the best of all lists if they are few, or else of those on a climb from `start`."""
    by_weight, n_slots = np.argsort(-weights, kind="stable").tolist(), len(start)
    if math.perm(weights.size, n_slots) <= SEARCH_BUDGET:
        return max(start, *itertools.permutations(by_weight, n_slots), key=reward_of)
    top = tuple(by_weight[:n_slots])
    best = max(start, start[::-1], top, top[::-1], key=reward_of)
    moves = itertools.cycle((item, slot) for item in by_weight for slot in range(n_slots))
    for item, slot in itertools.islice(moves, SEARCH_BUDGET):
        # The item takes the slot. If it was in the list already, the two change places.
        changed = [best[slot] if other == item else other for other in best]
        changed[slot] = item
        best = max(best, tuple(changed), key=reward_of)
    return best
