"""PBM-UCB and GLR-CascadeKL-UCB, against hand calculations and independent implementations."""

import math

import numpy as np
import pytest
from scipy.special import rel_entr

from cascade_agents import PBMUCB, GLRCascadeKLUCB
from cascade_gym.experiments import compare


def test_pbm_ucb_counts_every_slot_by_its_examination_probability():
    agent = PBMUCB(3, 2, seed=0)
    for ranking, observation in [([0, 1], [1, 2]), ([2, 1], [0, 1]), ([0, 2], [0, 0])]:
        agent.update(ranking, observation)
    assert agent.counts.tolist() == [2, 2, 2]
    assert agent.estimates.tolist() == [1 / 2, 1 / 1, 0 / 1.5]
    # With √(2·log 4 / 2) = 1.18 the scores are 1.09, 2.18 and 0.78.
    assert agent.act().tolist() == [1, 0]


def test_pbm_ucb_puts_its_best_item_in_the_most_examined_slot():
    agent = PBMUCB(2, 2, examination=[0.2, 0.9])
    for ranking, observation in [([0, 1], [1, 2]), ([1, 0], [0, 1])]:
        agent.update(ranking, observation)
    assert agent.act().tolist() == [1, 0]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PBMUCB(4, 2, examination=[1]), "must be 2 chances"),
        (lambda: PBMUCB(4, 2, epsilon=-1), "epsilon=-1"),
        (lambda: GLRCascadeKLUCB(2, 4), "n_slots=4 is more than"),
        (lambda: GLRCascadeKLUCB(4, 2, horizon=0), "horizon=0"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_glr_restarts_when_a_split_first_passes_the_threshold():
    def kl(a, b):
        return rel_entr(a, b) + rel_entr(1 - a, 1 - b)

    def passes(clicks):
        n, m = len(clicks), clicks.mean()
        ratios = [
            s * kl(clicks[:s].mean(), m) + (n - s) * kl(clicks[s:].mean(), m)
            for s in range(5, n, 5)
        ]
        return max(ratios) > math.log(n**1.5 * math.sqrt(10_000))

    clicks = np.random.default_rng(0).random(600) < np.repeat([0.2, 0.5], 300)
    expected = next(n for n in range(10, 600, 10) if passes(clicks[:n]))
    agent = GLRCascadeKLUCB(2, 1, horizon=10_000)
    agent.update([1], [1])
    for click in clicks[:expected]:
        assert agent.restarts == 0
        agent.update([0], [int(click)])
    assert (expected > 300, agent.restarts, agent.counts.tolist()) == (True, 1, [0, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "env", "mean", "std", "reference_runs"),
    [
        ("PBM-UCB", "PositionBasedBandit-v0", 798, 32, 20),
        ("GLR-CascadeKL-UCB", "CascadeBandit-v0", 688, 34, 10),
        ("GLR-CascadeKL-UCB:explore=0", "CascadeBandit-v0", 376, 23, 10),
    ],
)
def test_regret_matches_an_independent_implementation(agent, env, mean, std, reference_runs):
    (runs,) = compare([agent], env, {"n_items": 16, "n_slots": 2}, runs=3, jobs=1).runs.values()
    assert abs(runs.final.mean() - mean) < 4 * std * math.sqrt(1 / 3 + 1 / reference_runs)
