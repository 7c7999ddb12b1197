"""A generated agent gives Python's results, whether it is compiled or warns that it is not.

To try more programs and see the counts, name a number and perhaps another seed:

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
    """Return the agent in plain Python, and the same to be compiled."""
    plain, marked = {"__name__": "__main__"}, {"__name__": "__main__"}
    exec(source, plain), exec(source, marked)
    if "Agent" in plain:
        return plain["Agent"](), compiled(marked["Agent"])()
    agent = score_agent(marked["formula"])(N_ITEMS, 2, seed=0)
    return Plain(plain["formula"], agent), agent


def played(agent):
    return run(agent, make("CascadeBandit-v0", n_items=N_ITEMS, horizon=ROUNDS), record=True)


def outcome_of(source):
    """Return `None` for a program that fails in Python too. Otherwise, assert equal results."""
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        plain, agent = agents_of(source)
        try:
            expected = played(plain)
        except (ArithmeticError, LookupError, TypeError, ValueError):
            return None
        episode = played(agent)
    told = [str(warning.message) for warning in caught if "runs in Python" in str(warning.message)]
    assert len(told) == (0 if episode.compiled else 1)
    assert episode.log.equals(expected.log)
    for name, value in vars(plain).items() if hasattr(plain, "notes") else ():
        if isinstance(value, np.random.Generator):
            assert vars(agent)[name].random() == value.random()
        else:
            ours, theirs = np.asarray(vars(agent)[name], float), np.asarray(value, float)
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9, err_msg=name)
            assert not isinstance(value, np.ndarray) or vars(agent)[name].dtype == value.dtype
    return "compiled" if episode.compiled else told[0]


def test_a_generated_program_gives_pythons_results():
    outcomes = {}

    @seed(int(os.environ.get("CASCADE_GYM_SEED", "0")))
    @settings(max_examples=COUNT, phases=[Phase.generate])  # To shrink one would take many minutes.
    @given(programs())
    def check(source):
        assume(source not in outcomes)
        outcome = outcome_of(source)
        assume(outcome is not None)
        outcomes[source] = "compiled" if outcome == "compiled" else "fell back"

    check()
    counts = collections.Counter(outcomes.values())
    print(dict(counts))
    assert counts["compiled"] >= COUNT / 3  # Or else it would test little but the fallback.
