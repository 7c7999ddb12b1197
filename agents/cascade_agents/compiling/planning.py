"""`best_list` and `plan`: the planner for sessions, callable from Python and compiled code.

A session is a series of lists for one user, whose state changes with each click. The algorithm is
in `_cascade_core/planning.py`. Each function here has a Python version with full input checks, and
an `@overload`, which numba uses in compiled code.
"""

import numpy as np
from numba.extending import overload, register_jitable
from numpy.typing import ArrayLike

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints
from _cascade_core.planning import backward_induction, fill_best_list


def best_list(attraction: ArrayLike, worth: ArrayLike, n_slots: int) -> tuple[Ints, float]:
    """Find the list of exactly `n_slots` items with the highest expected Q-value.

    The user reads from the top, and clicks the first item that attracts them. An outcome's Q-value
    is its reward plus the value of whatever follows it.

    Args:
        attraction: The attraction probability of each of the L items.
        worth: L + 1 Q-values: one for a click on each item, and a last one for no click.
        n_slots: The length of a list, K.

    Returns:
        The list's K item numbers, top slot first, and its expected Q-value.

    Raises:
        ValueError: If a probability is outside [0, 1], `worth` is not L + 1 finite numbers, or
            `n_slots` is not from 1 to L.
    """
    probabilities = checks.probabilities("attraction", attraction)
    q_values = checks.shaped("worth", worth, (probabilities.size + 1,), "L + 1")
    _, n_slots = checks.sizes(probabilities.size, n_slots)
    result: tuple[Ints, float] = _best_list(probabilities, q_values, n_slots)
    return result


def plan(
    attraction: ArrayLike,
    transitions: ArrayLike,
    rewards: ArrayLike,
    session_length: int,
    n_slots: int,
) -> tuple[Floats, Ints]:
    """Find the best lists for a session with S user states, by backward induction.

    The model is a cascading Markov decision process (MDP) with L items.

    Args:
        attraction: S × L, each item's attraction probability in each state.
        transitions: S × (L + 1) × S, the distribution of the next state after a click on each
            item. The last row of each state is for no click.
        rewards: S × L, the reward for a click on each item in each state.
        session_length: The number of lists in a session, H.
        n_slots: The length of a list, K.

    Returns:
        The pair `(values, lists)`. `values[h, s]` is the most that the rest of a session can earn
        on average, after h lists and in state s. `lists[h, s]` is the list to show there. Their
        shapes are (H + 1) × S and H × S × K.

    Raises:
        ValueError: If a table has the wrong shape, a probability is outside [0, 1], a row of
            `transitions` doesn't sum to 1, or a size is out of range.

    Examples:
        Item 0 is clicked most, but sends the user to state 1, where nothing attracts. So it is
        best kept for the last of three lists.

        >>> from cascade_agents import plan
        >>> attraction = [[0.75, 0.5], [0, 0]]
        >>> transitions = [[[0, 1], [1, 0], [1, 0]], [[0, 1], [0, 1], [0, 1]]]
        >>> values, lists = plan(attraction, transitions, [[1, 1], [1, 1]], 3, n_slots=1)
        >>> lists[:, 0].tolist(), values[:, 0].tolist()
        ([[1], [1], [0]], [1.75, 1.25, 0.75, 0.0])
    """
    tables = checks.session_tables(attraction, transitions, rewards)
    n_states, n_items = tables[0].shape
    _, slots, _, length = checks.session_sizes(n_items, n_slots, n_states, session_length)
    result: tuple[Floats, Ints] = backward_induction(*tables, length, slots)
    return result


@register_jitable  # type: ignore[untyped-decorator]
def _best_list(attraction: Floats, q_values: Floats, n_slots: int) -> tuple[Ints, float]:
    ranking = np.empty(n_slots, np.int64)
    scratch = np.empty((n_slots + 1, attraction.size + 1))
    value = fill_best_list(attraction, q_values, np.arange(attraction.size), scratch, ranking)
    return ranking, value


# The errors below need no message: the run restarts in Python, which raises the full error.
@overload(best_list)
def _compiled_best_list(attraction, worth, n_slots):  # type: ignore[no-untyped-def]
    def checked(attraction, worth, n_slots):  # type: ignore[no-untyped-def]
        if worth.size != attraction.size + 1 or not 0 < n_slots <= attraction.size:
            raise ValueError
        return _best_list(attraction, worth, n_slots)

    return checked


@overload(plan)
def _compiled_plan(attraction, transitions, rewards, session_length, n_slots):  # type: ignore[no-untyped-def]
    def checked(attraction, transitions, rewards, session_length, n_slots):  # type: ignore[no-untyped-def]
        n_states, n_items = attraction.shape
        shapes_match = transitions.shape == (n_states, n_items + 1, n_states)
        shapes_match = shapes_match and rewards.shape == attraction.shape
        if not (shapes_match and 0 < n_slots <= n_items and session_length > 0):
            raise ValueError
        return backward_induction(attraction, transitions, rewards, session_length, n_slots)

    return checked
