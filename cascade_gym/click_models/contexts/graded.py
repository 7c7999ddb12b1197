"""Users who click by a document's grade (the protocol of Oosterhuis and de Rijke, 2018)."""

import math
from typing import Any, NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.feedback import CLICK
from _cascade_core.jit import kernel
from _cascade_core.random_streams import below
from cascade_gym.click_models import dbn
from cascade_gym.click_models.base import Behaviour
from cascade_gym.click_models.contexts.base import ContextModel, Round, expected_reward, find_best

# For three grades and for five: the chance of a click, and that of leaving after one.
_TABLES = {
    "perfect": (((0, 0.5, 1), (0, 0, 0)), ((0, 0.2, 0.4, 0.8, 1), (0, 0, 0, 0, 0))),
    "navigational": (
        ((0.05, 0.5, 0.95), (0.2, 0.5, 0.9)),
        ((0.05, 0.3, 0.5, 0.7, 0.95), (0.2, 0.3, 0.5, 0.7, 0.9)),
    ),
    "informational": (
        ((0.4, 0.7, 0.9), (0.1, 0.3, 0.5)),
        ((0.4, 0.6, 0.7, 0.8, 0.9), (0.1, 0.2, 0.3, 0.4, 0.5)),
    ),
}
USERS = ("cascade", *_TABLES)


def by_grade(users: str, top_grade: int) -> Floats:
    """Return a row for each grade: the chance of a click, that of leaving, and DCG's gain."""
    gains = 2.0 ** np.arange(top_grade + 1) - 1
    if users == "cascade":
        return np.column_stack([gains / 2**top_grade, np.ones(gains.size), gains]).copy()
    if top_grade > 4:
        raise ValueError(f'users="{users}" is for grades up to 4, and this file has {top_grade}.')
    chances = np.array(_TABLES[users][top_grade > 2], dtype=np.float64).T
    return np.column_stack(
        [chances[[0, -1]] if top_grade == 1 else chances[: gains.size], gains]
    ).copy()


class GradedState(NamedTuple):
    now: Round
    table: Any  # every document's features, query by query
    grades: Any
    starts: Ints
    by_grade: Floats
    leaving: Floats  # for each of the round's rows, as is `gains`
    gains: Floats
    documents: Ints  # scratch, one entry a document of the longest query
    ndcg: Floats  # the last list's, and the sum over the episode


@kernel
def sample_context(users: GradedState) -> float:
    """Draw a query, and put its documents in a random order. A long one loses some at random."""
    now, documents = users.now, users.documents
    query = below(now.stream, users.starts.size - 1)
    start, length = users.starts[query], users.starts[query + 1] - users.starts[query]
    count = min(length, len(now.features))
    for row in range(count, now.n_offered[0]):
        now.features[row], now.weights[row], users.gains[row] = 0.0, 0.0, 0.0
    now.n_offered[0] = count
    for at in range(length):
        documents[at] = start + at
    for row in range(count):
        pick = row + below(now.stream, length - row)
        document, documents[pick] = documents[pick], documents[row]
        for j in range(now.features.shape[1]):
            now.features[row, j] = users.table[document, j]
        chances = users.by_grade[users.grades[document]]
        now.weights[row], users.leaving[row], users.gains[row] = chances[0], chances[1], chances[2]
    return find_best(now)


@kernel
def _dcg(gains: Floats, shown: Ints) -> float:
    total = 0.0
    for slot in range(shown.size):
        if gains[shown[slot]] > 0:
            total += gains[shown[slot]] / math.log2(slot + 2)
    return total


@kernel
def respond(users: GradedState, shown: Ints, stream: Words, observation: Ints) -> float:
    ideal = _dcg(users.gains, users.now.best_list)
    users.ndcg[0] = _dcg(users.gains, shown) / ideal if ideal > 0 else 0.0
    users.ndcg[1] += users.ndcg[0]
    # A DBN user who never gives up, but here any click earns the reward.
    dbn.respond(dbn.DBNState(users.now.weights, users.leaving, 1.0), shown, stream, observation)
    for code in observation:
        if code == CLICK:
            return 1.0
    return 0.0


class GradedModel(ContextModel):
    behaviour = Behaviour(expected_reward, respond)
    sampler = sample_context

    @property
    def changing(self) -> tuple[Any, ...]:
        return *super().changing, self.state.leaving, self.state.gains, self.state.ndcg

    def begin(self, rng: np.random.Generator) -> None:
        self.state.ndcg[:] = 0
        super().begin(rng)
