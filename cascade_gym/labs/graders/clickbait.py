"""Graders for lab 7, on sessions in which clickbait lowers the user's trust.

Each `check_NAME` function grades the exercise NAME. A `mistakes` dict maps each hint to the wrong
solution that earns it.

The names follow the lab. A round has one outcome for each item, a click on it, and a last outcome,
no click. `q[state, item]` is an attraction probability, and `p[state, outcome, next_state]` is a
transition probability. `worths`, or `u`, holds the Q-value of each outcome.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from cascade_gym.envs import CascadeSessionEnv
from cascade_gym.labs.grading import Mistakes, NotYet, as_in_the_lab, expect, format_value

# A discount factor passes if its best policy gets this fraction of the optimal number of clicks.
REQUIRED_FRACTION = 0.995
# The next state's distribution after a click on item 0, a click on item 1, and no click.
_CHANCES = np.array([[0.9, 0.1], [0.2, 0.8], [0.4, 0.6]])


def _certain_transitions(next_states: Any, n_states: int) -> Any:
    """Return transition probabilities that lead to the given states with probability 1."""
    return np.eye(n_states)[next_states]


def _outcome_values(
    chances: Any, next_values: Any, click_reward: float = 1, no_click_reward: float = 0
) -> Any:
    """Return each outcome's reward plus the expected value of the next state."""
    rewards = np.append(np.full(len(chances) - 1, click_reward), no_click_reward)
    return chances @ next_values + rewards


def check_outcome_worths(answer: Any) -> None:
    mistakes: Mistakes = {
        "A click earns 1 too.": functools.partial(_outcome_values, click_reward=0),
        "No click earns nothing.": functools.partial(_outcome_values, no_click_reward=1),
        "The last row, for no click, has a worth too.": (
            lambda p, values: _outcome_values(p, values)[:-1]
        ),
    }
    cases = [
        (_CHANCES, np.array([1.0, 3.0])),
        (_certain_transitions([0, 2, 2, 1], n_states=3), np.array([0.5, 2, 4])),
    ]
    expect(
        answer,
        lambda chances, next_values: _outcome_values(chances, next_values),
        cases,
        mistakes,
        returns=np.ndarray,
    )


def _list_value(ranking: Any, attraction: Any, worths: Any) -> float:
    """Return the Q-value of showing a list, working up from the bottom slot."""
    value = worths[-1]
    for item in reversed(ranking):
        value = attraction[item] * worths[item] + (1 - attraction[item]) * value
    return float(value)


def check_list_value(answer: Any) -> None:
    mistakes: Mistakes = {
        "With no click the session goes on, which is worth worths[-1].": (
            lambda items, q, u: _list_value(items, q, np.append(u[:-1], 0))
        ),
        "An item is reached only if none above it is clicked.": (
            lambda items, q, u: q[items] @ u[items] + np.prod(1 - q[items]) * u[-1]
        ),
        "The user reads from the top: ranking[0] comes first.": (
            lambda items, q, u: _list_value(items[::-1], q, u)
        ),
        "attraction and worths go by item, not by slot.": (
            lambda items, q, u: _list_value(np.arange(items.size), q, u)
        ),
    }
    attraction = np.array([0.5, 0.2, 0.4, 0.1])
    worths = np.array([2.0, 4, 3, 5, 1.5])
    cases = [(np.array(items), attraction, worths) for items in ([2, 0], [1, 3, 0], [3])]
    expect(answer, _list_value, cases, mistakes)
    with as_in_the_lab("The lists that itertools makes are tuples: index with `list(ranking)`."):
        expect(answer, _list_value, [((2, 0), attraction, worths), ((3,), attraction, worths)], {})


def _policy_values(
    q: Any,
    p: Any,
    session_length: int,
    n_slots: int,
    lists: Callable[..., Any] = itertools.permutations,
    gamma: float = 1,
) -> Any:
    """Return the undiscounted values of the policy that is optimal for the discount `gamma`.

    The result has shape (session_length + 1, n_states). `lists` generates the lists to try.
    """
    n_states, n_items = q.shape
    undiscounted, discounted = np.zeros((2, session_length + 1, n_states))
    for step, state in itertools.product(reversed(range(session_length)), range(n_states)):
        # Choose the list by its discounted value, then evaluate it without the discount.
        worths = _outcome_values(p[state], gamma * discounted[step + 1])
        value_of = functools.partial(_list_value, attraction=q[state], worths=worths)
        best = max(lists(range(n_items), n_slots), key=value_of)
        discounted[step, state] = value_of(best)
        undiscounted_worths = _outcome_values(p[state], undiscounted[step + 1])
        undiscounted[step, state] = _list_value(best, q[state], undiscounted_worths)
    return undiscounted


def check_best_values(answer: Any) -> None:
    def with_repeats(items: Any, count: int) -> Any:
        return itertools.product(items, repeat=count)

    mistakes: Mistakes = {
        "The order matters: try permutations, not combinations.": (
            functools.partial(_policy_values, lists=itertools.combinations)
        ),
        "A list can't repeat an item.": functools.partial(_policy_values, lists=with_repeats),
        "That list has the most clicks now, but not the highest Q.": (
            functools.partial(_policy_values, gamma=0)
        ),
        "Row h is for after h lists, so the zeros come last.": (
            lambda *case: _policy_values(*case)[::-1]
        ),
        "Keep the last row, of zeros.": lambda *case: _policy_values(*case)[:-1],
    }
    q = np.array([[0.2, 0.1, 0.1], [0.9, 0.6, 0.7]])
    p = _certain_transitions([[0, 1, 1, 0], [0, 1, 1, 1]], n_states=2)
    envs = [
        CascadeSessionEnv(n_items=5, n_slots=1, n_states=3),
        CascadeSessionEnv(n_items=6, n_slots=3, n_states=2, pleasing=(0, 1, 1)),
    ]
    cases = [(q, p, 3, 2)]
    cases += [(env.attraction.copy(), env.transitions.copy(), 6, env.n_slots) for env in envs]
    expect(
        answer,
        lambda q, p, session_length, n_slots: _policy_values(q, p, session_length, n_slots),
        cases,
        mistakes,
        returns=np.ndarray,
    )


def check_discount(answer: Any) -> None:
    gamma: Any = answer()
    # The next cell writes gamma into an agent's name, where True or 99/100 would be no number.
    is_number = isinstance(gamma, int | float | np.number) and not isinstance(gamma, bool)
    if not (is_number and 0 <= float(gamma) <= 1):
        raise NotYet(f"Return a float from 0 to 1, not {format_value(gamma)}.")
    env = CascadeSessionEnv(n_items=8, n_slots=2)
    # Index [0, -1] is the start of a session, at the highest level of trust.
    best = env.optimal_values[0, -1]
    values = _policy_values(
        env.attraction, env.transitions, session_length=10, n_slots=2, gamma=float(gamma)
    )
    clicks = values[0, -1]
    if clicks < REQUIRED_FRACTION * best:
        raise NotYet(
            f"With gamma={gamma}, even a perfect learner gets {clicks:.2f} clicks a session, and "
            f"the best policy gets {best:.2f}. Lost trust costs clicks until the session's end."
        )
