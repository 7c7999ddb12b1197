"""Example answers for lab 7, as (verdict, answer) pairs. See `answers.py` for the verdicts.

`s` is a list of items, `q` the attraction probabilities, `p` the transition probabilities and `v`
the next states' values. `u`, or `worths`, is the Q-value of a click on each item, then of no click.
"""

import fractions
import itertools

import numpy as np

from answers import NO_HINT, RIGHT
from cascade_agents import plan


def reached(attraction):
    """Return the probability of reaching each slot, and then of passing the last one."""
    return np.cumprod(np.r_[1, 1 - attraction])


def value(items, q, u):
    items = list(items)
    return reached(q[items]) @ np.r_[q[items] * u[items], u[-1]]


def by_gains(s, q, u):
    return u[-1] + reached(q[s])[:-1] @ (q[s] * (u[s] - u[-1]))


def induction(lists=itertools.permutations, greedy=False):
    """Return a `best_values` that tries the given lists, or only the most attractive list."""

    def best_value(q, u, n_slots):
        if greedy:
            return value(np.argsort(-q, kind="stable")[:n_slots], q, u)
        return max(value(items, q, u) for items in lists(range(len(q)), n_slots))

    def best_values(q, p, session_length, n_slots):
        rows = [np.zeros(len(q))]
        for _ in range(session_length):
            worths = p @ rows[0] + np.r_[np.ones(q.shape[1]), 0]
            rows.insert(0, [best_value(q[i], worths[i], n_slots) for i in range(len(q))])
        return np.array(rows)

    return best_values


ANSWERS = {
    "outcome_worths": [
        (RIGHT, lambda p, v: (np.arange(len(p)) < len(p) - 1) + (p * v).sum(axis=1)),
        ("NumPy array", lambda p, v: [(i < len(p) - 1) + sum(row * v) for i, row in enumerate(p)]),
        (RIGHT, lambda p, v: np.r_[1 + p[:-1] @ v, p[-1] @ v]),
        ("earns 1 too", lambda p, v: p @ v),
        ("earns nothing", lambda p, v: 1 + p @ v),
        ("has a worth too", lambda p, v: 1 + p[:-1] @ v),
        (NO_HINT, lambda p, v: 1 + (p * v).max(axis=1)),
    ],
    "list_value": [
        (RIGHT, value),
        (RIGHT, lambda s, q, u: by_gains(list(s), q, u)),
        ("IndexError.*tuples", by_gains),
        ("session goes on", lambda s, q, u: reached(q[s])[:-1] @ (q[s] * u[s])),
        ("reached only", lambda s, q, u: q[s] @ u[s] + reached(q[s])[-1] * u[-1]),
        ("from the top", lambda s, q, u: value(s[::-1], q, u)),
        ("not by slot", lambda s, q, u: value(range(len(s)), q, u)),
        (NO_HINT, lambda s, q, u: reached(q[s])[:-1] @ (q[s] * u[s]) + u[-1]),
    ],
    "best_values": [
        (RIGHT, induction()),
        (RIGHT, lambda q, p, h, k: plan(q, p, np.ones(q.shape), h, k)[0]),
        ("NumPy array", lambda *case: induction()(*case).tolist()),
        ("order matters", induction(itertools.combinations)),
        ("can't repeat", induction(lambda items, k: itertools.product(items, repeat=k))),
        ("zeros come last", lambda *case: induction()(*case)[::-1]),
        ("Keep the last row", lambda *case: induction()(*case)[:-1]),
        ("should be", induction(greedy=True)),
        (NO_HINT, lambda q, p, h, k: induction()(q, p, h, 2)),
    ],
    "discount": [
        (RIGHT, lambda: 1),
        (RIGHT, lambda: 0.99),
        ("perfect learner", lambda: 0),
        ("perfect learner", lambda: 0.001),
        ("from 0 to 1", lambda: 1.5),
        ("a float", lambda: fractions.Fraction(99, 100)),
        ("from 0 to 1", lambda: {"gamma": 1}),
    ],
}
