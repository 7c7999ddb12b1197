"""`check_agent` names each common mistake, and passes correct agents."""

import random
import runpy

import numpy as np
import pytest

from cascade_agents import AGENTS
from cascade_agents.testing import AgentMistake, check_agent
from scenes import ROOT

Correct = runpy.run_path(str(ROOT / "examples" / "custom_agent.py"))["OptimisticTS"]


class PlainUCB(Correct):
    """A correct deterministic agent, which has a seeded generator but never uses it."""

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


class Reinforce:
    """A Plackett–Luce policy that reads only whether there was a click."""

    rate, baseline_rate = 0.1, 0.05

    def __init__(self, n_items, n_slots, seed=None):
        self.n_slots, self.rng = n_slots, np.random.default_rng(seed)
        self.scores, self.baseline = np.zeros(n_items), 0.0

    def act(self):
        return np.argsort(-self.scores - self.rng.gumbel(size=self.scores.size))[: self.n_slots]

    def reward(self, observation):
        return float(1 in observation)

    def update(self, ranking, observation):
        advantage = self.reward(observation) - self.baseline
        self.baseline += self.baseline_rate * advantage
        strengths = np.exp(self.scores - self.scores.max())
        for item in ranking:
            self.scores -= self.rate * advantage * strengths / strengths.sum()
            self.scores[item] += self.rate * advantage
            strengths[item] = 0


class SlowReinforce(Reinforce):
    rate = 0.001


class RashReinforce(Reinforce):
    rate, baseline_rate = 1.0, 0.0


class PrefersTopClicks(Reinforce):
    def reward(self, observation):
        return (observation == 1) @ [1, 0.63]


class CreditsTheList(PlainUCB):
    def update(self, ranking, observation):
        (self.a if 1 in observation else self.b)[ranking] += 1


class OwnListsOnly(Correct):
    def act(self):
        self.shown = super().act()
        return self.shown

    def update(self, ranking, observation):
        assert (ranking == self.shown).all()
        super().update(ranking, observation)


class ExploresThenCommits(Correct):
    def __init__(self, n_items, n_slots, horizon, seed=None):
        super().__init__(n_items, n_slots, seed)
        self.rounds_to_explore = horizon // 4

    def act(self):
        self.rounds_to_explore -= 1
        if self.rounds_to_explore >= 0:
            return (self.rounds_to_explore + np.arange(self.n_slots)) % self.a.size
        return np.argsort(self.b / self.a)[: self.n_slots]


class NeverExplores(Correct):
    def act(self):
        return np.argsort(-(self.a - 1) / (self.a + self.b), kind="stable")[: self.n_slots]


class TiesToTheLeastShown(Correct):
    def __init__(self, n_items, n_slots, seed=None):
        super().__init__(n_items, n_slots, seed)
        self.shown = np.zeros(n_items)

    def act(self):
        return np.lexsort((self.shown, self.b / self.a))[: self.n_slots]

    def update(self, ranking, observation):
        self.shown[ranking] += 1
        super().update(ranking, observation)


class DriftsThroughTheItems(Correct):
    """Ignores the feedback, but keeps each list so long that it seems to favour its items."""

    rounds = 0

    def act(self):
        self.rounds += 1
        return (self.rounds.bit_length() * 2 + np.arange(2)) % 6


def by_slot(base, *codes):
    """Return a faulty agent that records feedback with these codes by slot, and not by item."""

    def update(self, ranking, observation):
        places = [k if observation[k] in codes else ranking[k] for k in range(2)]
        base.update(self, places, observation.tolist())

    return type("Wrong", (base,), {"update": update})


class AddsTheCodes(Correct):
    def update(self, ranking, observation):
        self.a[ranking] += observation
        self.b[ranking] += observation == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "message"),
    [
        (acting(lambda self: [1, 1]), "repeated item"),
        (acting(lambda self: [1, 6]), "out of range"),
        (acting(lambda self: [1]), "length 2"),
        (
            acting(lambda self: np.argsort(-np.random.beta(self.a, self.b))[:2]),  # noqa: NPY002
            "global random state",
        ),
        (acting(lambda self: random.sample(range(6), 2)), "global random state"),
        (acting(lambda self: np.argsort(self.rng.beta(self.a, self.b))[:2]), "lowest scores"),
        (acting(lambda self: [0, 1]), "the same whichever"),
        (acting(lambda self: [4, 5]), "the same whichever"),
        (DriftsThroughTheItems, "the same whichever"),
        (AGENTS["Random"], "the same whichever"),
        (by_slot(Correct, 0, 1), "by slot number"),
        (by_slot(PlainUCB, 0, 1), "by slot number"),
        (by_slot(Correct, 0), "doesn't learn"),
        (by_slot(PlainUCB, 1), "doesn't learn"),
        (AddsTheCodes, "as a click"),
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
def test_each_usual_mistake_is_named(agent, message):
    with pytest.raises(AgentMistake, match=message):
        check_agent(agent)


@pytest.mark.slow
@pytest.mark.parametrize(
    "agent",
    [
        Correct,
        PlainUCB,
        Reinforce,
        SlowReinforce,
        RashReinforce,
        PrefersTopClicks,
        CreditsTheList,
        OwnListsOnly,
        ExploresThenCommits,
        NeverExplores,
        TiesToTheLeastShown,
        *(AGENTS[name] for name in AGENTS if name not in ("Random", "PBM-UCB")),
    ],
)
def test_correct_agents_pass(agent):
    assert check_agent(agent) is None


def test_pbm_ucb_passes_for_the_users_that_it_is_for():
    assert check_agent(AGENTS["PBM-UCB"], env="PositionBasedBandit-v0") is None


@pytest.mark.slow
def test_with_no_evidence_of_a_cause_it_says_only_what_it_saw():
    skips_the_last_item = acting(lambda self: np.argsort(self.b[:-1] / self.a[:-1])[:2])
    with pytest.raises(AgentMistake, match=r"item 5 by far the best of 6, 0% .* get 33%\.$"):
        check_agent(skips_the_last_item)


def test_parameters_reach_the_agent():
    with pytest.raises(AgentMistake, match="doesn't learn"):
        check_agent(AGENTS["EpsilonGreedy"], epsilon=1)
