"""The exact planner for sessions, which the env and the agents share.

The model is a cascading Markov decision process (Du, Srikant and Chen 2024) with L items, K slots,
S states and H lists in a session. Outcome i < L of a list is a click on item i, and outcome L is no
click. An outcome's Q-value is its reward plus the value of the next state.

The casts to `np.uint64` speed up indexing: numba tests every signed index for being negative.
"""

import numpy as np
from numba.extending import register_jitable

from _cascade_core.arrays import Floats, Ints
from _cascade_core.jit import inlined, kernel

# Insertion sort is fastest on nearly sorted items. After this many moves per item, use heapsort.
_MAX_MOVES_PER_ITEM = 16


@kernel
def _sift_down(q_values: Floats, order: Ints, node: int, size: int) -> None:
    """Move `order[node]` down the min-heap `order[:size]` until no child has a lower Q-value."""
    item = order[node]
    while 2 * node + 1 < size:
        child = 2 * node + 1
        if child + 1 < size and q_values[order[child + 1]] < q_values[order[child]]:
            child += 1
        if not q_values[order[child]] < q_values[item]:
            break
        order[node] = order[child]
        node = child
    order[node] = item


@kernel
def _heapsort(q_values: Floats, order: Ints) -> None:
    for node in range(order.size // 2 - 1, -1, -1):
        _sift_down(q_values, order, node, order.size)
    for size in range(order.size - 1, 0, -1):
        order[0], order[size] = order[size], order[0]
        _sift_down(q_values, order, 0, size)


@inlined
def _sort_by_q_value(q_values: Floats, order: Ints) -> None:
    """Sort the items in `order` by decreasing Q-value, in place."""
    moves = 0
    for start in range(1, order.size):
        item, position = order[start], start
        q_value = q_values[np.uint64(item)]
        while position and q_values[np.uint64(order[position - 1])] < q_value:
            order[position] = order[position - 1]
            position -= 1
        order[position] = item
        moves += start - position
        if moves > _MAX_MOVES_PER_ITEM * order.size:
            _heapsort(q_values, order)
            break


@kernel
def fill_best_list(
    attraction: Floats, q_values: Floats, order: Ints, best: Floats, ranking: Ints
) -> float:
    """Write the best list into `ranking`, and return its value.

    `order` holds the item numbers in any order, and `best` is (K + 1) × (L + 1) scratch space.

    Any set of items is best shown by decreasing Q-value, so only the set has to be chosen. With the
    items sorted that way, `best[count, i]` is the best value of a list of `count` items taken from
    `order[i:]`. That list either skips `order[i]`, or shows it above the best `count - 1` later
    items.
    """
    n_items, n_slots = order.size, ranking.size
    _sort_by_q_value(q_values, order)
    for position in range(n_items + 1):
        best[0, position] = q_values[n_items]  # An empty list gets no click.
    for count in range(1, n_slots + 1):
        value = -np.inf
        for offset in range(n_items - count + 1):
            # i runs down to 0, from the last position that leaves room for `count` items.
            i = np.uint64(n_items - count - offset)
            item = np.uint64(order[i])
            value_below = best[count - 1, i + np.uint64(1)]
            value_if_shown = (
                attraction[item] * q_values[item] + (1 - attraction[item]) * value_below
            )
            value = value_if_shown if value_if_shown > value else value
            best[count, i] = value
    # Read the list off the table, skipping each item that adds no value.
    position = 0
    for slot in range(n_slots):
        count = n_slots - slot
        while n_items - position > count and best[count, position + 1] == best[count, position]:
            position += 1
        ranking[slot] = order[position]
        position += 1
    return float(best[n_slots, 0])


@kernel
def _fill_plan(
    attraction: Floats,
    transitions: Floats,
    rewards: Floats,
    values: Floats,
    lists: Ints,
    scratch: tuple[Floats, Ints, Floats],
) -> None:
    """Fill `values` and `lists`, from the last step of a session back to the first."""
    # Each state keeps its items' order between steps, so that they are already nearly sorted.
    q_values, orders, best = scratch
    n_states, n_items = attraction.shape
    for state in range(n_states):
        for item in range(n_items):
            orders[state, item] = item
    for step in range(len(lists) - 1, -1, -1):
        next_values = values[step + 1]
        for state in range(n_states):
            for item in range(n_items):
                q_values[item] = rewards[state, item]
            q_values[n_items] = 0
            for next_state in range(n_states):
                value = next_values[next_state]
                for outcome in range(n_items + 1):
                    q_values[outcome] += transitions[state, outcome, next_state] * value
            values[step, state] = fill_best_list(
                attraction[state], q_values, orders[state], best, lists[step, state]
            )


@register_jitable  # type: ignore[untyped-decorator]
def backward_induction(
    attraction: Floats, transitions: Floats, rewards: Floats, session_length: int, n_slots: int
) -> tuple[Floats, Ints]:
    """Return the state values, (H + 1) × S, and the best lists, H × S × K. Nothing is checked."""
    n_states, n_items = attraction.shape
    values = np.zeros((session_length + 1, n_states))
    lists = np.empty((session_length, n_states, n_slots), np.int64)
    orders = np.empty((n_states, n_items), np.int64)
    scratch = np.empty(n_items + 1), orders, np.empty((n_slots + 1, n_items + 1))
    _fill_plan(attraction, transitions, rewards, values, lists, scratch)
    return values, lists
