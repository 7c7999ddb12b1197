"""Contextual cascade bandits, which offer new candidate items in every round."""

import copy
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints, read_only
from _cascade_core.feedback import UNSEEN
from cascade_gym.click_models.contexts import generated, graded
from cascade_gym.click_models.contexts.base import ContextModel, empty_round
from cascade_gym.click_models.custom import CustomContextModel, checked_model
from cascade_gym.data import read_letor
from cascade_gym.data.letor.queries import USUAL_TOP_GRADE
from cascade_gym.envs.base import ClickEnv, Instance

# `test_ndcg` computes the normalised discounted cumulative gain (NDCG) of this many top documents.
NDCG_CUTOFF = 10


class ContextEnv(ClickEnv):
    """Base class of the envs that offer new candidate items in every round.

    Regret is measured against each round's best list. `weights`, `features` and `optimal_ranking`
    are those of the round that will be played next. See `ClickEnv` for the action space, the
    rewards and the episode end.

    ## Observation Space

    A `Dict` with these keys:

    | key | space | holds |
    |---|---|---|
    | `feedback` | `MultiDiscrete([3] * K)` | the feedback codes for the last list |
    | `features` | `Box`, L × d | the candidates for the next list, in a random order |
    | `available` | `MultiBinary(L)` | which rows of `features` are candidates |

    A code is 0 for no click, 1 for a click, and 2 for a slot below the last click. An item that is
    not available wastes its slot.

    Args:
        n_items: The largest number of candidates in a round, L.
        n_slots: The length of a list, K.
        n_features: The number of features, d.
        lowest: The lowest value of a feature. The highest is 1.
        **common: The arguments of `ClickEnv`, such as `horizon`.

    Raises:
        ValueError: If an argument is outside its range.
    """

    # The click model. `_users.state.now` holds the current round's candidates.
    _users: ContextModel

    def __init__(
        self, n_items: int, n_slots: int, n_features: int, lowest: float, /, **common: Any
    ) -> None:
        n_items, n_slots = checks.sizes(n_items, n_slots)
        self.n_features = checks.n_features(n_features, n_items)
        super().__init__(n_items, n_slots, **common)
        self.observation_space = gym.spaces.Dict(
            feedback=self.observation_space,  # as set by `ClickEnv.__init__`
            features=gym.spaces.Box(lowest, 1, (self.n_items, self.n_features), np.float64),
            available=gym.spaces.MultiBinary(self.n_items),
        )

    @property
    def features(self) -> Floats:
        """The L × d table of the features of the candidates for the next list."""
        table: Floats = self._users.state.now.features.copy()
        return read_only(table)

    @property
    def available(self) -> Any:
        """For each row of `features`, 1 if it is a candidate and otherwise 0."""
        n_candidates = self._users.state.now.n_offered[0]
        return (np.arange(self.n_items) < n_candidates).astype(np.int8)

    def coming_rounds(self) -> Iterator[dict[str, Any]]:
        """Preview the candidates of this round and all later ones, without changing the env.

        Yields:
            A dict of `features` and `available` for each round, without end. The candidates don't
            depend on which lists are shown.
        """
        preview = self._copy(shared=self._shared_arrays())
        while True:
            yield preview._candidates()
            preview._users.sample_context()

    def new_lane(self) -> tuple["ContextEnv", dict[str, Any]]:
        """Make a parallel copy of this env (a lane), with its own current candidates.

        The copy shares this env's random number generators. A step in either env therefore draws
        the next round of the sequence that this env would draw alone.

        Returns:
            The new env and its first observation.
        """
        lane = self._copy(shared=(*self._shared_arrays(), *self._users.shared_by_lanes))
        no_feedback = np.full(self.n_slots, UNSEEN, np.int64)
        return lane, lane._observation(no_feedback, next_round=True)

    def _copy(self, shared: tuple[Any, ...]) -> "ContextEnv":
        """Copy the env and its click model, except for the objects in `shared`."""
        env = copy.copy(self)
        # `deepcopy` reuses the objects that are already in its memo.
        env._users = copy.deepcopy(self._users, memo={id(part): part for part in shared})
        return env

    def _shared_arrays(self) -> tuple[Any, ...]:
        """Return the large, constant arrays that copies of this env can share."""
        return ()

    def _candidates(self) -> dict[str, Any]:
        return {"features": self._users.state.now.features.copy(), "available": self.available}

    def _observation(self, feedback: Ints, *, next_round: bool) -> Any:
        if next_round:
            self._users.sample_context()
        return {"feedback": feedback} | self._candidates()

    def _batched_observation(self, feedback: Ints, states: Any) -> Any:
        available = (np.arange(self.n_items) < states.now.n_offered).astype(np.int8)
        features = states.now.features.copy()
        return {"feedback": feedback, "features": features, "available": available}

    def _draw_instance(self, rng: np.random.Generator) -> Instance:
        click_model = self._make_click_model(rng)
        # Draw a first round, so that `features` and `weights` can be read before the first reset.
        click_model.begin(rng)
        return Instance(click_model)

    def _make_click_model(self, rng: np.random.Generator) -> ContextModel:
        raise NotImplementedError


class ContextualCascadeBanditEnv(ContextEnv):
    """A cascading bandit with new, randomly generated candidates in every round.

    See `ContextEnv` for the observation space, and `ClickEnv` for the action space, the rewards and
    the episode end.

    ## Description

    Users click as in `CascadeBandit-v0`, but every round has L
    [new candidates](../environments.md#contexts), so the agent has to rank them by their features.

    Each candidate has a vector u, drawn uniformly from the unit sphere, and its features are
    x = (1, u)/√(2K). The problem has a hidden unit vector θ, which `instance_seed` fixes. A
    candidate's attraction probability is a function of z = u·θ, chosen by the argument `link`.

    | `link` | attraction probability |
    |---|---|
    | `"linear"` | 0.2·(1 + z), which is exactly linear in x |
    | `"logistic"` | 1/(1 + e^(2 − 2z)) |
    | `"quadratic"` | 0.6·z², which no linear model can rank correctly |

    Args:
        n_items: The number of candidates in a round, L.
        n_slots: The length of a list, K.
        n_features: The number of features, d, which must be at least 2.
        link: `"linear"`, `"logistic"` or `"quadratic"`.
        click_model: A custom click model to use instead of the cascade, as in `CascadeBandit-v0`.
            Its `best_ranking` is called in every round, and each of its methods may name
            `features` to get that round's.
        **common: The arguments of `ClickEnv`, such as `horizon`.

    Raises:
        ValueError: If an argument is outside its range, the link is unknown, or `click_model`
            lacks one of its methods.
    """

    def __init__(
        self,
        n_items: int = 16,
        n_slots: int = 4,
        n_features: int = 6,
        link: str = "linear",
        *,
        click_model: Any = None,
        **common: Any,
    ) -> None:
        checks.one_of("link", link, generated.LINKS)
        self.link = link
        if click_model is not None:
            self._click_model = checked_model(click_model)
        n_features = checks.whole_number("n_features", n_features, low=2)
        lowest_feature = -1
        super().__init__(n_items, n_slots, n_features, lowest_feature, **common)

    def _make_click_model(self, rng: np.random.Generator) -> ContextModel:
        theta = rng.standard_normal(self.n_features - 1)
        state = generated.GeneratedState(
            now=empty_round(self.n_items, self.n_slots, self.n_features),
            theta=theta / np.linalg.norm(theta),
            link=generated.LINKS.index(self.link),
        )
        if self._click_model is None:
            return generated.GeneratedModel(state)
        previous = getattr(self, "_users", None)  # not yet set when `__init__` draws a problem
        return CustomContextModel(state, self._click_model, previous)


class LetorBanditEnv(ContextEnv):
    """A contextual bandit that replays the queries of a learning-to-rank file.

    See `ContextEnv` for the observation space, and `ClickEnv` for the action space and the episode
    end.

    ## Description

    Each round draws a training query from a [learning-to-rank (LETOR) file](../ranking-files.md).
    The query's documents are the round's [candidates](../environments.md#contexts), with their
    features scaled to [0, 1].

    The user reads from the top. The probability of clicking a document, and that of leaving after
    the click, depend on its relevance grade and on the argument `users`. With `"cascade"`, the
    click probability is (2^grade − 1)/2^(top grade), and the user always leaves after a click. The
    other user types are those of Oosterhuis and de Rijke (2018), listed from the lowest grade up:

    | `users` | grades | click probability | leave probability |
    |---|---|---|---|
    | `"perfect"` | 3 | 0, 0.5, 1 | 0 |
    | `"perfect"` | 5 | 0, 0.2, 0.4, 0.8, 1 | 0 |
    | `"navigational"` | 3 | 0.05, 0.5, 0.95 | 0.2, 0.5, 0.9 |
    | `"navigational"` | 5 | 0.05, 0.3, 0.5, 0.7, 0.95 | 0.2, 0.3, 0.5, 0.7, 0.9 |
    | `"informational"` | 3 | 0.4, 0.7, 0.9 | 0.1, 0.3, 0.5 |
    | `"informational"` | 5 | 0.4, 0.6, 0.7, 0.8, 0.9 | 0.1, 0.2, 0.3, 0.4, 0.5 |

    A file with two grades uses the first and last entries of the 3-grade row. A file with four
    grades uses the first four entries of the 5-grade row.

    ## Rewards

    The reward is 1.0 if the user clicks any document. A list's expected reward is 1 − ∏(1 − w),
    where w is each document's click probability.

    `info["ndcg"]` is the normalised discounted cumulative gain (NDCG) of the K documents shown. It
    is 0 for a query with no relevant document.

    Args:
        data: The training queries: a file, a folder, an archive, a DataFrame, or the result of
            `read_letor`.
        test: The test queries. If `data` is a folder, its test file is found automatically.
        n_slots: The length of a list, K.
        users: The click model: `"cascade"`, `"perfect"`, `"navigational"` or `"informational"`.
        n_items: The largest number of candidates in a round, L. The default is the largest number
            of documents in a query, or K if that is more. A query with more than L documents offers
            a random L of them.
        columns: A table's [query, grade and feature columns](../ranking-files.md#reading). By
            default they are recognised by their names.
        **common: The arguments of `ClickEnv`, such as `horizon`.

    Raises:
        ValueError: If an argument is outside its range, or the data can't be read.
        FileNotFoundError: If a file doesn't exist.
    """

    def __init__(
        self,
        data: Any = None,
        test: Any = None,
        n_slots: int = 10,
        users: str = "cascade",
        n_items: int | None = None,
        *,
        columns: Any = None,
        **common: Any,
    ) -> None:
        checks.one_of("users", users, graded.USER_TYPES)
        self._data = read_letor(data, test, columns)
        train = self._data.train
        self._by_grade = _grade_table(users, distinct_grades=train.levels)
        if n_items is None:
            n_items = max(train.longest, checks.whole_number("n_slots", n_slots))
        n_features = train.features.shape[1]
        lowest_feature = 0
        super().__init__(n_items, n_slots, n_features, lowest_feature, **common)

    def test_ndcg(self, predict: Callable[[Floats], Any], seed: int = 0) -> float | None:
        """Return a scoring function's mean NDCG at 10 on the test queries.

        Args:
            predict: A function that takes one query's rows of features, in a random order, and
                returns a score for each.
            seed: The seed of that order, which breaks ties between equal scores.

        Returns:
            The mean NDCG at 10 over the test queries that have a relevant document, or `None` if
            the env has no test queries.

        Raises:
            ValueError: If `predict` doesn't give one number for each row, or gives NaN.
        """
        test = self._data.test
        if test is None:
            return None
        rng = np.random.default_rng(seed)
        ndcgs = []
        for start, end in itertools.pairwise(test.starts):  # each query's range of rows
            rows = start + rng.permutation(end - start)
            gains = 2.0 ** test.grades[rows] - 1
            if not gains.any():
                continue
            scores = np.asarray(predict(test.features[rows].astype(np.float64)), dtype=np.float64)
            if scores.shape != rows.shape or np.isnan(scores).any():
                raise ValueError(f"predict must give one number for each of {rows.size} rows.")
            ndcgs.append(_dcg(gains, ranked_by=scores) / _dcg(gains, ranked_by=gains))
        return float(np.mean(ndcgs))

    def _make_click_model(self, rng: np.random.Generator) -> ContextModel:
        train = self._data.train
        state = graded.GradedState(
            now=empty_round(self.n_items, self.n_slots, self.n_features),
            table=train.features,
            grades=train.grades,
            starts=train.starts,
            by_grade=self._by_grade,
            # The extra entry in these two arrays is for a slot wasted on a repeated item.
            leaving=np.zeros(self.n_items + 1),
            gains=np.zeros(self.n_items + 1),
            documents=np.zeros(train.longest, dtype=np.int64),
            ndcg=np.zeros(2),
        )
        return graded.GradedModel(state)

    def _shared_arrays(self) -> tuple[Any, Any, Any]:
        train = self._data.train
        return train.features, train.grades, train.starts

    def _info(
        self, regret: float, expected: float, click_slot: int, repeats: int
    ) -> dict[str, Any]:
        info = super()._info(regret, expected, click_slot, repeats)
        info["ndcg"] = float(self._users.state.ndcg[graded.LAST_NDCG])
        return info

    def _batched_infos(self, states: Any) -> dict[str, Any]:
        return {"ndcg": states.ndcg[:, graded.LAST_NDCG].copy()}

    def _ndcg_sum(self) -> float:
        return float(self._users.state.ndcg[graded.TOTAL_NDCG])


def _dcg(gains: Floats, ranked_by: Floats) -> Any:
    """Return the discounted cumulative gain of the documents with the highest `ranked_by`."""
    top_gains = gains[np.argsort(-ranked_by, kind="stable")][:NDCG_CUTOFF]
    ranks = np.arange(1, NDCG_CUTOFF + 1)
    discounts = 1 / np.log2(ranks + 1)
    return top_gains @ discounts[: top_gains.size]


def _grade_table(user_type: str, distinct_grades: Ints) -> Floats:
    """Return each grade's click probability, leave probability and gain, one row per grade.

    Every user type except "cascade" is defined only for the grades 0 to 4. If a file has higher
    grades, but at most five distinct ones, they are renumbered in order: 0, 1 and 5 are clicked
    like 0, 1 and 2. Their gains for NDCG are not changed.
    """
    top_grade = int(distinct_grades[-1])
    renumbered_top = distinct_grades.size - 1
    needs_renumbering = user_type != "cascade" and top_grade > USUAL_TOP_GRADE
    can_renumber = renumbered_top <= USUAL_TOP_GRADE
    if not (needs_renumbering and can_renumber):
        return graded.grade_table(user_type, top_grade)
    # "cascade" accepts any grades, so take the gains from its table, and overwrite the rest.
    table = graded.grade_table("cascade", top_grade)
    renumbered = graded.grade_table(user_type, renumbered_top)
    for column in (graded.CLICK_PROBABILITY, graded.LEAVE_PROBABILITY):
        table[distinct_grades, column] = renumbered[:, column]
    return table
