"""A table of past rounds, which serves as a run's log, and as the queue of batched feedback."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from _cascade_core.arrays import Floats, Ints
from _cascade_core.jit import kernel
from cascade_agents.fast.base.agent import View

# The entries of `Delivery.status`.
N_UPDATES, HAS_STOPPED = range(2)


class History(NamedTuple):
    """All that an agent saw, with a row for each round."""

    rankings: Ints  # rounds × slots
    feedback: Ints  # rounds × slots
    rewards: Floats
    sessions: Ints  # rounds × 3: the user's state, the step and the next state
    # The last two have no rows if they are the same in every round.
    features: Floats  # rounds × items × features
    available: NDArray[np.int8]  # rounds × items


class Delivery(NamedTuple):
    """When the compiled loop calls an agent's `update`, and what happened in the last round."""

    queue: History | None  # the rounds of this batch, or `None` if feedback comes at once
    stop_when: str | None  # the agent's attribute that ends the run
    status: Ints  # the number of updates in the last round, and whether one of them ended the run


def empty_history(rounds: int, n_slots: int, n_items: int = 0, n_features: int = 0) -> History:
    """Allocate a history. Give `n_items` and `n_features` only for what changes in each round."""
    return History(
        rankings=np.zeros((rounds, n_slots), dtype=np.int64),
        feedback=np.zeros((rounds, n_slots), dtype=np.int64),
        rewards=np.zeros(rounds),
        sessions=np.zeros((rounds, 3), dtype=np.int64),
        features=np.zeros((rounds if n_features else 0, n_items, n_features)),
        available=np.zeros((rounds if n_items else 0, n_items), dtype=np.int8),
    )


def first_rounds(history: History, rounds: int) -> History:
    return History._make(array[:rounds] for array in history)


@kernel
def store_round(history: History, row: int, view: View, ranking: Ints, feedback: Ints) -> None:
    """Write the round that has just been played into a row."""
    for slot in range(ranking.size):
        history.rankings[row, slot] = ranking[slot]
        history.feedback[row, slot] = feedback[slot]
    history.rewards[row] = view.reward[0]
    for index in range(view.session.size):
        history.sessions[row, index] = view.session[index]
    for item in range(history.available.shape[1]):
        history.available[row, item] = item < view.n_offered[0]
        for j in range(history.features.shape[2]):
            history.features[row, item, j] = view.features[item, j]


@kernel
def recall_round(history: History, row: int, view: View) -> None:
    """Make `view` show the agent the reward, the state and the candidates of a stored round."""
    view.reward[0] = history.rewards[row]
    for index in range(view.session.size):
        view.session[index] = history.sessions[row, index]
    if view.is_contextual:
        view.n_offered[0] = 0
        for item in range(history.available.shape[1]):
            view.n_offered[0] += history.available[row, item]
            for j in range(history.features.shape[2]):
                view.features[item, j] = history.features[row, item, j]
