"""RankedKL-UCB against a direct implementation of its rules, and against a published result."""

import numpy as np
import pytest

from cascade_agents import RankedKLUCB, make_agent
from cascade_agents.plain.ranked_kl_ucb import kl_bound
from cascade_gym.experiments import compare
from scenes import make


@pytest.mark.slow
@pytest.mark.parametrize(
    ("repeats", "n_items", "n_slots"),
    [("skip", 7, 3), ("skip", 4, 4), ("skip", 70, 3), ("penalize", 7, 3)],
)
def test_each_slot_shows_the_choice_of_a_plain_learner(repeats, n_items, n_slots):
    weights = np.linspace(0.05, 0.6, n_items)
    env = make("PositionBasedBandit-v0", weights=weights, n_slots=n_slots)
    agent = make_agent("RankedKL-UCB", env, 0, repeats=repeats)
    trials, clicks = np.zeros((2, n_slots, n_items))
    clashes = 0  # how often a slot's best item was already shown above
    rng = np.random.default_rng(1)
    env.reset(seed=0)
    for t in range(1, 700):
        budget, seen = np.log(t) + 3 * np.log(max(np.log(t), 1)), np.maximum(trials, 1)
        indices = np.where(trials == 0, np.inf, kl_bound(clicks / seen, budget / seen))
        ranking, choices = agent.act(), []
        assert len(set(ranking)) == n_slots
        for slot in range(n_slots):
            tie_order = np.roll(agent._item_at, -(slot * n_items // n_slots))
            best_first = tie_order[np.argsort(-indices[slot, tie_order], kind="stable")]
            unshown = [item for item in best_first if item not in ranking[:slot]]
            choices.append(unshown[0] if repeats == "skip" else best_first[0])
            clashes += best_first[0] != unshown[0]
            assert ranking[slot] == choices[slot] or choices[slot] in ranking[:slot], f"round {t}"
        if repeats == "skip" and rng.random() < 0.1:  # Sometimes learn from a random list.
            ranking = choices = rng.permutation(n_items)[:n_slots]
        observation = env.step(ranking)[0]
        agent.update(ranking, observation)
        trials[range(n_slots), choices] += 1
        clicks[range(n_slots), choices] += (ranking == choices) & (observation == 1)
    assert clashes > 20


@pytest.mark.slow
def test_the_default_rule_is_near_the_regret_that_katariya_et_al_report():
    # "DCM Bandits" (2016): 511.8 after 100,000 rounds. Ours is 7% higher in 20 runs, which is more
    # than chance, so we allow 10% beside the standard error. "penalize" gives over 3,200.
    problem = {"weights": [0.2] * 4 + [0.05] * 12, "n_slots": 4, "termination": 0.5}
    runs = 5
    results = compare(["RankedKL-UCB"], "DependentClickBandit-v0", problem, runs=runs, jobs=1)
    row = results.summary().iloc[0]
    error = row.regret_std / np.sqrt(runs)
    assert abs(row.regret_mean - 511.8) < 0.1 * 511.8 + 3 * error < 511.8 / 4


def test_an_unknown_rule_is_refused():
    with pytest.raises(ValueError, match="repeats='drop' must be one of"):
        RankedKLUCB(4, 2, repeats="drop")
