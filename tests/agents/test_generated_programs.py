"""Randomly generated agents give Python's results, whether they compile or fall back to Python.

To try more programs and see how many compile, set their number and, optionally, another seed:

    CASCADE_GYM_PROGRAMS=500 CASCADE_GYM_SEED=1 pytest -s tests/agents/test_generated_programs.py
"""

import collections
import os
import warnings

import numpy as np
import pytest
from hypothesis import Phase, assume, given, seed, settings

from cascade_agents import compiled, score_agent
from cascade_gym.experiments import run
from programs import N_ITEMS, ROUNDS, programs
from scenes import make
from test_score_as_python import Plain

pytestmark = pytest.mark.slow

COUNT = int(os.environ.get("CASCADE_GYM_PROGRAMS", "16"))


def agents_of(source):
    """Build a program's agent twice: once as plain Python, and once to be compiled."""
    plain, decorated = {"__name__": "__main__"}, {"__name__": "__main__"}
    exec(source, plain)
    exec(source, decorated)
    if "Agent" in plain:
        return plain["Agent"](), compiled(decorated["Agent"])()
    agent = score_agent(decorated["formula"])(N_ITEMS, 2, seed=0)
    return Plain(plain["formula"], agent), agent


def play(agent):
    return run(agent, make("CascadeBandit-v0", n_items=N_ITEMS, horizon=ROUNDS), record=True)


def outcome_of(source):
    """Assert that both versions agree, and return "compiled" or the fallback's warning.

    Return `None` for a program that raises an error in plain Python.
    """
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        plain, agent = agents_of(source)
        try:
            expected = play(plain)
        except (ArithmeticError, LookupError, TypeError, ValueError):
            return None
        episode = play(agent)
    fallback_warnings = [
        str(warning.message) for warning in caught if "runs in Python" in str(warning.message)
    ]
    assert len(fallback_warnings) == (0 if episode.compiled else 1)
    assert episode.log.equals(expected.log)
    is_class = hasattr(plain, "notes")  # A formula has no attributes to compare.
    attributes = vars(plain) if is_class else {}
    for name, value in attributes.items():
        if isinstance(value, np.random.Generator):
            assert vars(agent)[name].random() == value.random()
        else:
            actual_value, expected_value = (
                np.asarray(vars(agent)[name], float),
                np.asarray(value, float),
            )
            np.testing.assert_allclose(
                actual_value, expected_value, rtol=1e-9, atol=1e-9, err_msg=name
            )
            assert not isinstance(value, np.ndarray) or vars(agent)[name].dtype == value.dtype
    return "compiled" if episode.compiled else fallback_warnings[0]


def test_a_generated_program_gives_pythons_results():
    outcomes = {}

    @seed(int(os.environ.get("CASCADE_GYM_SEED", "0")))
    # Shrinking a failing program would take many minutes.
    @settings(max_examples=COUNT, phases=[Phase.generate])
    @given(programs())
    def check(source):
        assume(source not in outcomes)
        outcome = outcome_of(source)
        assume(outcome is not None)
        outcomes[source] = "compiled" if outcome == "compiled" else "fell back"

    check()
    counts = collections.Counter(outcomes.values())
    print(dict(counts))
    assert counts["compiled"] >= COUNT / 3  # Otherwise this would mostly test the fallback.
