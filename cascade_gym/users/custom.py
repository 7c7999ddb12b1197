"""A user's own plain-Python click model, behind the interface of the built-in ones."""

import copy
import functools
from typing import Any

import numpy as np

from _cascade_core import checks, limits
from _cascade_core.arrays import Floats, Ints, Words
from cascade_gym.users.base import Behaviour, ClickModel, hide_below_last_click, with_blank

METHODS = ("clicks", "expected_reward", "best_ranking")


def checked_model(model: Any) -> Any:
    for method in METHODS:
        if not callable(getattr(model, method, None)):
            raise ValueError(
                f"click_model={checks.brief(model)} has no method {method}: "
                f"it needs {', '.join(METHODS)}."
            )
    return model() if isinstance(model, type) else model


class CustomUsers(ClickModel):
    behaviour = None

    def __init__(self, weights: Floats, n_slots: int, model: Any) -> None:
        super().__init__(weights, n_slots)
        self.state = with_blank(weights)
        self._model = self._untouched_model = model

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
        return np.array(items, dtype=np.int64)

    @functools.cached_property
    def calls(self) -> Behaviour:
        return Behaviour(self._expected_reward, self._respond)

    def _ranking(self, shown: Ints) -> Ints:
        return np.where(shown == self.weights.size, -1, shown)

    def _expected_reward(self, weights: Floats, shown: Ints) -> float:
        reward = self._model.expected_reward(self._ranking(shown), weights[shown])
        return checks.number("The click model's expected_reward", reward, -limits.MAX_MAGNITUDE)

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
