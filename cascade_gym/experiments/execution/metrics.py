"""The results of one run: `Episode`, and the `Recorder` that builds it."""

import inspect
import time
from collections.abc import Mapping, MutableSequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from _cascade_core import checks, messages
from _cascade_core.arrays import Floats, Ints
from _cascade_core.spaces import attribute
from cascade_gym.envs import RatingsCascadeBanditEnv
from cascade_gym.envs.base import has_built_in_step
from cascade_gym.experiments.specs.measures import RESERVED_NAMES, is_number

# A mutable sequence whose entry 0 is the number of the round being played. In a worker it is mapped
# to a file, so that the parent process can report the round even after a crash.
RoundCell = MutableSequence[int]
UNKNOWN_ROUND = -1
# A regret that is negative by less than this may be a rounding error.
_REGRET_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Episode:
    """The results of one run, as returned by `run`.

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
            round), `position` (from 1), `item`, `click`, `feedback`, and the whole list's `reward`.
            Where users have a state, it also has the `state` and the `step` at which the list was
            shown, and the `next_state`.
        ndcg_mean: The mean of `info["ndcg"]`, where the env gives it.
        test_ndcg: The normalised discounted cumulative gain (NDCG) of the agent's `predict` at the
            end, where the env has test queries.
        measures: What the agent's `measures()` gave at the end, if it has that method. With
            `stop_when`, it also has `"rounds"`.
        state_shares: The share of the lists that were shown in each state, where users have one.
        rounds: The number of rounds played. It is less than `steps[-1]` if `stop_when` ended the
            run early, and the curves are then flat from that round on.
        features: With `record=True` on an env with contexts, an array of rounds × items × features.
        available: With `record=True` on an env that gives `available`, an array of rounds × items.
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
    rounds: int = field(default=0, repr=False)
    features: Floats | None = field(default=None, repr=False)
    available: Any = field(default=None, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles from earlier releases lack these fields.
        defaults = {"reward_curve": np.zeros(0), "measures": {}, "rounds": int(state["steps"][-1])}
        vars(self).update(defaults | state)


def logged_steps(horizon: int) -> Ints:
    """Return at most 200 rounds that give a smooth curve on a linear or a logarithmic axis."""
    rounds = np.concatenate([np.geomspace(1, horizon, 100), np.linspace(0, horizon, 101)[1:]])
    return np.unique(np.rint(rounds).clip(1, horizon).astype(np.int64))


class Recorder:
    """Accumulates the regret and the reward, and saves their totals after each of `logged_rounds`.

    The run is timed from the moment that the recorder is created.
    """

    def __init__(self, logged_rounds: Ints, n_states: int = 0) -> None:
        self._visits = [0] * n_states  # the number of lists shown in each state of the user
        self.rounds = self._best_rounds = self._negative_rounds = 0
        self.finished = False
        self._logged_rounds: list[int] = logged_rounds.tolist()
        self._curves: list[tuple[float, float]] = []
        self._regret = self._reward = 0.0
        self._ndcg: float | None = None
        self._started = time.perf_counter()

    def record(self, reward: Any, info: dict[str, Any], ends_run: bool, state: int = 0) -> None:
        """Record one round, played in this user `state`. `ends_run` makes it the last round."""
        self.rounds += 1
        if self._visits:
            if not 0 <= state < len(self._visits):
                raise ValueError(f"The env gave the state {state}, which its space doesn't have.")
            self._visits[state] += 1
        self._reward += float(reward)
        regret = float(info["regret"])
        self._regret += regret
        if regret <= 0:
            self._best_rounds += 1
        if regret < -_REGRET_TOLERANCE:
            self._negative_rounds += 1
        if "ndcg" in info:
            self._ndcg = (self._ndcg or 0.0) + info["ndcg"]
        n_logged = len(self._curves)
        if ends_run:
            self._logged_rounds[n_logged:] = [self.rounds]  # Log this round, and drop later ones.
        if self.rounds == self._logged_rounds[n_logged]:
            totals = self._regret, self._reward
            if not np.isfinite(totals).all():
                raise ValueError(
                    'The env has given a reward or an info["regret"] that is not finite.'
                )
            self._curves.append(totals)
            self.finished = len(self._curves) == len(self._logged_rounds)

    def stop(self) -> None:
        """End the run here. Its totals stay as they are up to the last logged round."""
        n_missing = len(self._logged_rounds) - len(self._curves)
        self._curves += [(self._regret, self._reward)] * n_missing
        self.finished = True

    def episode(self) -> Episode:
        seconds = time.perf_counter() - self._started
        regrets, rewards = np.array(self._curves).T
        return Episode(
            regret=self._regret,
            reward=self._reward,
            seconds=seconds,
            compiled=False,
            steps=np.array(self._logged_rounds, dtype=np.int64),
            curve=regrets,
            reward_curve=rewards,
            best_rounds=self._best_rounds,
            ndcg_mean=None if self._ndcg is None else self._ndcg / self.rounds,
            _negative_rounds=self._negative_rounds,
            state_shares=np.divide(self._visits, self.rounds) if self._visits else None,
            rounds=self.rounds,
        )


def finish_episode(episode: Episode, agent: Any, env: Any, seed: int | None) -> Episode:
    """Warn of any negative regret, and add the agent's own measures and its test NDCG."""
    _warn_of_negative_regret(episode, env)
    episode = replace(episode, measures=_agent_measures(agent))
    test_ndcg = attribute(env, "test_ndcg")
    predict = getattr(agent, "predict", None)
    if not (callable(test_ndcg) and callable(predict)):
        return episode
    return replace(episode, test_ndcg=test_ndcg(predict, seed or 0))


def _agent_measures(agent: Any) -> dict[str, float]:
    """Return `agent.measures()`. A bad entry gives a warning, but doesn't fail the run."""
    try:
        inspect.signature(agent.measures).bind()
    except (AttributeError, TypeError, ValueError):  # It is absent, or needs arguments.
        return {}
    returned = agent.measures()
    agent_name = type(agent).__name__
    # Treat anything but a dict as one entry with no name, which gets the warning below.
    entries = returned.items() if isinstance(returned, Mapping) else [(None, returned)]
    measures: dict[Any, float] = {}
    for name, value in entries:
        is_valid_name = isinstance(name, str) and name not in RESERVED_NAMES
        if is_valid_name and is_number(value):
            measures[name] = float(value)
            continue
        entry = checks.brief(value if name is None else {name: value})
        effect = ""
        if is_valid_name:
            effect = f" of that run, so in a summary the agent's {name}_mean is NaN or absent"
        messages.warn(
            f"{agent_name}.measures() gave {entry}, which is left out{effect}. It must return a "
            f"dict of finite numbers, under names other than {', '.join(RESERVED_NAMES)}.",
            topic=f"{agent_name}.measures {name}",
        )
    return measures


def _warn_of_negative_regret(episode: Episode, env: Any) -> None:
    # Two cases need no warning here. On real ratings, regret is measured against a greedy list,
    # which an agent may beat. In a built-in env, a custom click model gives its own warning.
    if episode._negative_rounds and not (
        isinstance(env.unwrapped, RatingsCascadeBanditEnv) or has_built_in_step(env)
    ):
        messages.warn(
            f'The env gave a negative info["regret"] in {episode._negative_rounds:,} of a run\'s '
            f"{episode.rounds:,} rounds, and best_share counts those as best. Regret should be "
            "the best list's expected reward minus that of the list shown. Check that no list "
            "beats the env's best, and that the env uses expected rewards and not sampled clicks.",
            topic="negative regret",
        )
