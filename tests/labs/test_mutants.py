"""A grader must reject every mutant of a model answer that gives a different result.

A mutant is a copy of the answer with one small change. These tests decide whether its result
differs by running it on random inputs, without using the graders.
"""

import ast
import copy
import itertools
import math
import warnings

import gymnasium as gym
import numpy as np
import pytest

from cascade_agents import compiled, score_agent
from cascade_gym import Feedback
from cascade_gym.labs import NotYet, check, grading
from cascade_gym.labs.graders import features, optimism, thompson
from mutants import model_answers, mutants

# These exercises ask for PPO's settings, so they have many right answers.
OPEN_ENDED = ("bandit_settings", "discount")
MODELS = {name: rest for name, *rest in model_answers() if name not in OPEN_ENDED}
LIBRARIES = {"gym": gym, "np": np, "math": math, "Feedback": Feedback, "score_agent": score_agent}


class Mirrored:
    """A generator that negates its normal draws.

    A mutant that only flips the sign of its noise is still right. This generator undoes the flip.
    """

    def __init__(self, rng):
        self._rng = rng

    def standard_normal(self, size=None):
        return -self._rng.standard_normal(size)


def random_feedback(rng, n_slots):
    """Return random cascade feedback: misses, then at most one click, then unseen slots."""
    click_slot = rng.integers(n_slots + 1)  # n_slots means no click.
    return np.sign(np.arange(n_slots) - click_slot) + 1  # 0 above the click, 1 at it, 2 below it


def arguments(name, rng):
    """Return random arguments for the named exercise."""
    n_items, d = rng.integers(5, 9), rng.integers(2, 4)
    k, t = rng.integers(1, 5), rng.integers(1, 4) ** 3
    weights, ranking = rng.random(n_items), rng.permutation(n_items)[:k]
    examined = rng.integers(4, size=n_items).astype(float)
    clicks = rng.binomial(examined.astype(int), 0.5).astype(float)
    table = rng.normal(size=(n_items, d))
    log = [(rng.permutation(n_items)[:k], random_feedback(rng, k)) for _ in range(4)]
    pages = [([*map(str, items)], (rng.random(k) < 0.4).tolist()) for items, _ in log]
    transitions = rng.dirichlet(np.ones(d), size=(d, 4))
    return {
        "click_chance": (weights, ranking),
        "examined_items": log[0],
        "click_rates": (log, n_items),
        "naive_limits": (weights, ranking),
        "top_k": (weights - 0.5, k),
        "ucb_scores": (clicks, examined, t),
        "looks_needed": (weights[0] / 2, t + 1),
        "posterior": (clicks, examined),
        "widths": (clicks, examined, t),
        "all_optimistic": (k, t > 1, rng, 50),
        "item_features": (rng.random((9, n_items)), d, k),
        "ridge": (table, clicks, examined),
        "sample_theta": (table.T @ table, rng.normal(size=d), t, k, weights[0], rng),
        "repeat_chance": (n_items, k),
        "list_chance": (table[:, 0], ranking),
        "unscale": (rng.random(2 * n_items),),
        "naive_rates": (pages,),
        "fit_cascade": (pages,),
        "MyIndex": (clicks[0], examined[0] + 1, t, weights[0]),
        "MyUCB1": (n_items, k),
        "MyCTS": (n_items, k, 0),
        "MyTSCascade": (n_items, k, 0),
        "MyLinTS": (table, k, 0, 0.2),
        "outcome_worths": (transitions[0], rng.random(d)),
        "list_value": (ranking, weights, rng.random(n_items + 1)),
        "best_values": (rng.random((d, 3)), transitions, 3, 2),
    }[name]


def result(name, answer, seed, mirrored):
    """Return an answer's output on random arguments, or an agent's lists over 20 rounds."""
    rng = np.random.default_rng(seed)
    args = arguments(name, rng)
    if name == "MyIndex":
        return answer.formula(*args)
    if name == "looks_needed":  # The answer may be rounded to a whole number.
        return math.floor(answer(*args))
    if not isinstance(answer, type):
        return answer(*(Mirrored(rng) if part is rng and mirrored else part for part in args))
    agent, lists = answer(*args), []
    if mirrored:
        agent.rng = Mirrored(agent.rng)
    for _ in range(20):
        lists.append(agent.act())
        agent.update(lists[-1], random_feedback(rng, args[1]))
    return lists


def is_same(got, wanted):
    if isinstance(wanted, dict):
        return got.keys() == wanted.keys() and all(is_same(got[key], wanted[key]) for key in got)
    if isinstance(wanted, tuple):
        return len(got) == len(wanted) and all(map(is_same, got, wanted))
    return np.shape(got) == np.shape(wanted) and np.allclose(got, wanted, rtol=1e-9, atol=1e-12)


def changes_the_result(name, answer, wanted):
    def is_same_throughout(mirrored):
        try:
            return all(
                is_same(result(name, answer, seed, mirrored), right)
                for seed, right in enumerate(wanted)
            )
        except Exception:
            return False

    return not (is_same_throughout(mirrored=False) or is_same_throughout(mirrored=True))


def is_rejected(answer):
    try:
        check(answer)
    except NotYet:
        return True
    return False


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_change_that_changes_the_result_is_rejected(name, monkeypatch):
    warnings.simplefilter("ignore")  # Mutants may divide by zero, for example.
    definitions, definition, lines = MODELS[name]
    lab_globals = LIBRARIES | {"compiled": compiled, "itertools": itertools}
    exec(ast.unparse(ast.Module(definitions, [])), lab_globals)
    wanted = [result(name, lab_globals[name], seed, mirrored=False) for seed in range(30)]
    wrong = []
    for change, source in mutants(copy.deepcopy(definition), lines):
        mutant_globals = dict(lab_globals)
        exec(source, mutant_globals)
        if changes_the_result(name, mutant_globals[name], wanted):
            wrong.append((change, mutant_globals[name]))
    assert len(wrong) >= 5
    # check_agent is slow, and the graders must reject these mutants without it.
    for grader in (optimism, thompson, features):
        monkeypatch.setattr(grader, "check_agent", lambda *args, **params: None)
    with monkeypatch.context() as patch:
        # Try few draws first, for speed. The graders' tolerances widen to match, so a mutant that
        # fails with few draws would also fail with the full number.
        patch.setattr(grading, "DRAWS", 150)
        patch.setattr(optimism, "ROUNDS", 60)
        patch.setattr(features, "DRAWS", 150)
        patch.setattr(grading, "REFERENCE_DRAWS", 1_500)
        subtle = [(change, answer) for change, answer in wrong if not is_rejected(answer)]
    assert [change for change, answer in subtle if not is_rejected(answer)] == []
