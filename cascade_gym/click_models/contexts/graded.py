"""The click model of `LetorBandit-v0`, in which clicks depend on a document's relevance grade.

It follows the protocol of Oosterhuis and de Rijke (2018). Lists are also scored by their discounted
cumulative gain (DCG). NDCG is the DCG divided by that of the ideal list.
"""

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

# `_PROBABILITIES[user_type][n_grades]` is a pair of tuples, each with one entry per grade: the
# probabilities of a click, and the probabilities of leaving after that click.
_PROBABILITIES: dict[str, dict[int, Any]] = {
    "perfect": {
        3: ((0, 0.5, 1), (0, 0, 0)),
        5: ((0, 0.2, 0.4, 0.8, 1), (0, 0, 0, 0, 0)),
    },
    "navigational": {
        3: ((0.05, 0.5, 0.95), (0.2, 0.5, 0.9)),
        5: ((0.05, 0.3, 0.5, 0.7, 0.95), (0.2, 0.3, 0.5, 0.7, 0.9)),
    },
    "informational": {
        3: ((0.4, 0.7, 0.9), (0.1, 0.3, 0.5)),
        5: ((0.4, 0.6, 0.7, 0.8, 0.9), (0.1, 0.2, 0.3, 0.4, 0.5)),
    },
}
USER_TYPES = ("cascade", *_PROBABILITIES)
# The columns of a grade table.
CLICK_PROBABILITY, LEAVE_PROBABILITY, GAIN = range(3)
# The entries of `GradedState.ndcg`.
LAST_NDCG, TOTAL_NDCG = range(2)


def grade_table(user_type: str, top_grade: int) -> Floats:
    """Return one row per grade, with its click probability, leave probability and DCG gain."""
    gains = 2.0 ** np.arange(top_grade + 1) - 1
    if user_type == "cascade":
        click = gains / 2**top_grade
        leave = np.ones(gains.size)
    elif top_grade > 4:
        raise ValueError(
            f'users="{user_type}" is defined for grades up to 4, but this file has the grade '
            f'{top_grade}. Use users="cascade", which allows higher grades.'
        )
    else:
        n_grades = 5 if top_grade > 2 else 3
        probabilities = np.array(_PROBABILITIES[user_type][n_grades], dtype=np.float64)
        if top_grade == 1:  # Binary grades are clicked like the lowest and the highest of three.
            click, leave = probabilities[:, [0, -1]]
        else:
            click, leave = probabilities[:, : gains.size]
    return np.column_stack([click, leave, gains])


class GradedState(NamedTuple):
    now: Round
    table: Any  # the features of all documents, grouped by query
    grades: Any  # the grades of all documents
    starts: Ints  # query q has the documents from starts[q] up to starts[q + 1]
    by_grade: Floats  # the result of `grade_table`
    leaving: Floats  # each current candidate's leave probability
    gains: Floats  # each current candidate's DCG gain
    documents: Ints  # scratch space for shuffling, as long as the longest query
    ndcg: Floats  # the NDCG of the last list, and the total over the episode


@kernel
def sample_context(state: GradedState) -> float:
    """Draw the next round's query, and return the best list's expected reward.

    The query's documents become the candidates, in a random order. If they don't all fit in the
    rows of `now.features`, a random subset is kept.
    """
    now, documents = state.now, state.documents
    n_queries = state.starts.size - 1
    query = below(now.stream, n_queries)  # a random integer from 0 to n_queries − 1
    start = state.starts[query]
    n_documents = state.starts[query + 1] - start
    n_offered = min(n_documents, len(now.features))
    # Clear the rows that the previous query used and this one doesn't.
    for row in range(n_offered, now.n_offered[0]):
        now.features[row] = 0.0
        now.weights[row] = 0.0
        state.gains[row] = 0.0
    now.n_offered[0] = n_offered
    for index in range(n_documents):
        documents[index] = start + index
    for row in range(n_offered):
        # One step of a Fisher–Yates shuffle: `documents[row:]` holds those not yet picked.
        pick = row + below(now.stream, n_documents - row)
        document = documents[pick]
        documents[pick] = documents[row]
        for j in range(now.features.shape[1]):
            now.features[row, j] = state.table[document, j]
        grade_row = state.by_grade[state.grades[document]]
        now.weights[row] = grade_row[CLICK_PROBABILITY]
        state.leaving[row] = grade_row[LEAVE_PROBABILITY]
        state.gains[row] = grade_row[GAIN]
    return find_best(now)


@kernel
def _dcg(gains: Floats, shown: Ints) -> float:
    total = 0.0
    for slot in range(shown.size):
        if gains[shown[slot]] > 0:
            rank = slot + 1
            total += gains[shown[slot]] / math.log2(rank + 1)
    return total


@kernel
def respond(state: GradedState, shown: Ints, stream: Words, observation: Ints) -> float:
    """Record the list's NDCG, simulate one user, and return 1 if they click anything."""
    ideal_dcg = _dcg(state.gains, state.now.best_list)
    state.ndcg[LAST_NDCG] = _dcg(state.gains, shown) / ideal_dcg if ideal_dcg > 0 else 0.0
    state.ndcg[TOTAL_NDCG] += state.ndcg[LAST_NDCG]
    # The clicks are those of the dynamic Bayesian network (DBN) model, with a user who only ever
    # leaves after a click. That model's reward is ignored, because here any click is rewarded.
    user = dbn.DBNState(weights=state.now.weights, satisfaction=state.leaving, persistence=1.0)
    dbn.respond(user, shown, stream, observation)
    for code in observation:
        if code == CLICK:
            return 1.0
    return 0.0


class GradedModel(ContextModel):
    behaviour = Behaviour(expected_reward, respond)
    sampler = sample_context

    @property
    def mutable_state(self) -> tuple[Any, ...]:
        return *super().mutable_state, self.state.leaving, self.state.gains, self.state.ndcg

    def begin(self, rng: np.random.Generator) -> None:
        self.state.ndcg[:] = 0
        super().begin(rng)
