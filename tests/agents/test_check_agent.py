import random
import runpy

import numpy as np
import pytest

from cascade_agents import AGENTS
from cascade_agents.testing import AgentMistake, check_agent
from scenes import ROOT

Correct = runpy.run_path(str(ROOT / "examples" / "custom_agent.py"))["OptimisticTS"]


class PlainUCB(Correct):
    """Deterministic: it has a generator from its seed, and rightly never uses it."""

    def act(self):
        n = self.a + self.b
        return np.argsort(-self.a / n - np.sqrt(np.log(n.sum()) / n))[: self.n_slots]


def acting(act):
    return type("Wrong", (Correct,), {"act": act})


def recoding_unseen(base, code):
    def update(self, ranking, observation):
        base.update(self, ranking, np.where(observation == 2, code, observation))

    return type("Wrong", (base,), {"update": update})


def seeded_by(seed_of):
    def __init__(self, n_items, n_slots, seed=None):
        Correct.__init__(self, n_items, n_slots, seed_of(seed))

    return type("Wrong", (Correct,), {"__init__": __init__})


class ChangesObservation(Correct):
    def update(self, ranking, observation):
        observation[observation == 2] = -1
        super().update(ranking, observation)


class ChangesFeatures(Correct):
    def __init__(self, features, n_slots, seed):
        features *= 2
        super().__init__(len(features), n_slots, seed)


@pytest.mark.parametrize(
    ("agent", "words"),
    [
        (acting(lambda self: [1, 1]), "repeated item"),
        (acting(lambda self: [1, 6]), "out of range"),
        (acting(lambda self: [1]), "length 2"),
        (
            acting(lambda self: np.argsort(-np.random.beta(self.a, self.b))[:2]),  # noqa: NPY002
            "global random state",
        ),
        (acting(lambda self: random.sample(range(6), 2)), "global random state"),
        (acting(lambda self: np.argsort(self.rng.beta(self.a, self.b))[:2]), "doesn't learn"),
        (acting(lambda self: [0, 1]), "doesn't learn"),
        (AGENTS["Random"], "doesn't learn"),
        (recoding_unseen(Correct, 0), "as a miss"),
        (recoding_unseen(Correct, 1), "as a click"),
        (recoding_unseen(PlainUCB, 0), "as a miss"),
        (recoding_unseen(PlainUCB, 1), "as a click"),
        (seeded_by(lambda seed: None), "seed is ignored"),
        (seeded_by(lambda seed: 42), "seed is ignored"),
        (ChangesObservation, "changed an argument"),
        (ChangesFeatures, "changed its features"),
        (dict, "no method act"),
        (Correct(6, 2), "class itself"),
    ],
)
def test_each_usual_mistake_is_named(agent, words):
    with pytest.raises(AgentMistake, match=words):
        check_agent(agent)


@pytest.mark.parametrize(
    "agent",
    [
        Correct,
        PlainUCB,
        *(AGENTS[name] for name in AGENTS if name != "Random"),
    ],
)
def test_correct_agents_pass(agent):
    assert check_agent(agent) is None


def test_parameters_reach_the_agent():
    with pytest.raises(AgentMistake, match="doesn't learn"):
        check_agent(AGENTS["EpsilonGreedy"], epsilon=1)
