"""What is kept of an episode."""

import inspect
import math
import numbers
import time
from collections.abc import Mapping, MutableSequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from _cascade_core import checks, messages
from _cascade_core.arrays import Floats, Ints
from _cascade_core.feedback import CLICK
from _cascade_core.spaces import attribute
from cascade_gym.envs import RatingsCascadeBanditEnv
from cascade_gym.envs.base import is_bare

# Holds the current round in its one cell, where it can be read after a crash.
RoundMarker = MutableSequence[int]
UNKNOWN_ROUND = -1
LOG_COLUMNS = ("page", "position", "item", "click", "feedback")
SESSION_COLUMNS = ("state", "step")
# A regret that is negative by less than this may be rounding.
ROUNDING = 1e-6
# A summary has NAME_mean for these already.
_OUR_MEASURES = ("regret", "reward", "ndcg")


@dataclass(frozen=True, eq=False)
class Episode:
    """What `run` returns.

    Attributes:
        regret: The cumulative regret at the end.
        reward: The total reward, which on a cascade env is the number of clicks.
        seconds: The time spent playing, without compiling.
        compiled: Whether the compiled loop ran, and not the slower Gymnasium loop.
        steps: At most 200 round numbers, from 1 to the last.
        curve: The cumulative regret after each of those rounds.
        reward_curve: The total reward after each of those rounds.
        best_rounds: The number of rounds with no regret.
        log: With `record=True`, a DataFrame with a row for each slot of each round: `page` (the
            round), `position` (from 1), `item`, `click` and `feedback`. Where users have a state,
            it also has the `state` and the `step` at which the list was shown.
        ndcg_mean: The mean of `info["ndcg"]`, where the env gives it.
        test_ndcg: The NDCG of the agent's `predict` at the end, where the env has test queries.
        measures: What the agent's `measures()` gave at the end, if it has that method.
        state_shares: The share of the lists that were shown in each state, where users have one.
    """

    regret: float
    reward: float
    seconds: float
    compiled: bool
    steps: Ints = field(repr=False)
    curve: Floats = field(repr=False)
    reward_curve: Floats = field(default_factory=lambda: np.zeros(0), repr=False)
    best_rounds: int = field(default=0, repr=False)
    log: Any = field(default=None, repr=False)
    ndcg_mean: float | None = field(default=None, repr=False)
    test_ndcg: float | None = field(default=None, repr=False)
    _negative_rounds: int = field(default=0, repr=False)
    measures: dict[str, float] = field(default_factory=dict, repr=False)
    state_shares: Floats | None = field(default=None, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        lacking = {"reward_curve": np.zeros(0), "measures": {}}  # in earlier releases
        vars(self).update(lacking | state)


def logged_steps(horizon: int) -> Ints:
    """Return rounds that make a smooth curve on a linear or a logarithmic axis."""
    spread = np.r_[np.geomspace(1, horizon, 100), np.linspace(0, horizon, 101)[1:]]
    return np.unique(np.rint(spread).clip(1, horizon).astype(np.int64))


def blank_pages(rounds: int, n_slots: int, sessions: bool = False) -> Ints:
    """Return room for each round's list and its feedback, and then any state and step."""
    more = len(SESSION_COLUMNS) * sessions
    cells = rounds * n_slots * (len(LOG_COLUMNS) + more)
    checks.table_size("The number of cells in the log", cells)
    return np.zeros((rounds, 2 + more, n_slots), dtype=np.int64)


def log_of(pages: Ints) -> Any:
    import pandas as pd

    rounds, n_rows, n_slots = pages.shape
    items, feedback, *more = (pages[:, row].ravel() for row in range(n_rows))
    page, position = np.indices((rounds, n_slots)).reshape(2, -1) + 1
    columns = page, position, items, (feedback == CLICK).astype(np.int64), feedback, *more
    return pd.DataFrame(dict(zip(LOG_COLUMNS + SESSION_COLUMNS, columns, strict=False)), copy=False)


class Recorder:
    """Keeps the regret and the reward at the logged steps, and the time since it was made."""

    def __init__(self, steps: Ints, n_states: int = 0) -> None:
        self._visits = [0] * n_states
        self.rounds = self._best_rounds = self._negative_rounds = 0
        self.finished = False
        self._steps: list[int] = steps.tolist()
        self._curves: list[tuple[float, float]] = []
        self._regret = self._reward = 0.0
        self._ndcg: float | None = None
        self._started = time.perf_counter()

    def enter(self, reward: Any, info: dict[str, Any], ended: bool, state: int = 0) -> None:
        """Enter one list, which was shown in this `state`. `ended` cuts the run short."""
        self.rounds += 1
        if self._visits:
            if not 0 <= state < len(self._visits):
                raise ValueError(f"The env gave the state {state}, which its space doesn't have.")
            self._visits[state] += 1
        self._reward += float(reward)
        self._regret += (regret := float(info["regret"]))
        self._best_rounds += regret <= 0
        self._negative_rounds += regret < -ROUNDING
        if "ndcg" in info:
            self._ndcg = (self._ndcg or 0.0) + info["ndcg"]
        if ended:
            self._steps[len(self._curves) :] = [self.rounds]
        if self.rounds == self._steps[len(self._curves)]:
            if not np.isfinite(totals := (self._regret, self._reward)).all():
                raise ValueError(
                    'The env has given a reward or an info["regret"] that is not finite.'
                )
            self._curves.append(totals)
            self.finished = len(self._curves) == len(self._steps)

    def episode(self) -> Episode:
        seconds, steps = time.perf_counter() - self._started, np.array(self._steps, dtype=np.int64)
        regrets, rewards = np.array(self._curves).T
        return Episode(
            self._regret,
            self._reward,
            seconds,
            False,
            steps,
            regrets,
            rewards,
            self._best_rounds,
            ndcg_mean=None if self._ndcg is None else self._ndcg / self.rounds,
            _negative_rounds=self._negative_rounds,
            state_shares=np.divide(self._visits, self.rounds) if self._visits else None,
        )


def with_test(episode: Episode, agent: Any, env: Any, seed: int | None) -> Episode:
    """End an episode: check its regret, and take the agent's measures and its test score."""
    _warn_of_negative_regret(episode, env)
    episode = replace(episode, measures=_measures_of(agent))
    test, predict = attribute(env, "test_ndcg"), getattr(agent, "predict", None)
    if not (callable(test) and callable(predict)):
        return episode
    return replace(episode, test_ndcg=test(predict, seed or 0))


def _measures_of(agent: Any) -> dict[str, float]:
    """A bad value costs only that measure, and not the run."""
    try:
        inspect.signature(agent.measures).bind()
    except (AttributeError, TypeError, ValueError):
        return {}
    given, owner = agent.measures(), type(agent).__name__
    found: dict[Any, float] = {}
    for name, value in given.items() if isinstance(given, Mapping) else [(None, given)]:
        is_number = isinstance(value, numbers.Real | np.bool_) and math.isfinite(value)
        is_name = isinstance(name, str) and name not in _OUR_MEASURES
        if is_name and is_number:
            found[name] = float(value)
        else:
            effect = f" of that run, so in a summary the agent's {name}_mean is NaN or absent"
            messages.warn(
                f"{owner}.measures() gave {checks.brief(value if name is None else {name: value})}"
                f", which is left out{effect * is_name}. It must return a dict of finite numbers, "
                f"under names other than {', '.join(_OUR_MEASURES)}.",
                topic=f"{owner}.measures {name}",
            )
    return found


def _warn_of_negative_regret(episode: Episode, env: Any) -> None:
    # Real ratings have a greedy reference by design, and a click model gives its own warning.
    if episode._negative_rounds and not (
        isinstance(env.unwrapped, RatingsCascadeBanditEnv) or is_bare(env)
    ):
        messages.warn(
            f'The env gave a negative info["regret"] in {episode._negative_rounds:,} of a run\'s '
            f"{episode.steps[-1]:,} rounds, and best_share counts those as best. Regret should be "
            "the best list's expected reward less that of the list shown: check that the env's "
            "best list is the best, and that it uses means and not clicks.",
            topic="negative regret",
        )
