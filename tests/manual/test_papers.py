"""Each file in examples/papers writes its table and figure, and agrees with an outside value.

A "prototype" is a separate implementation of the same rules, whose results are quoted here.
"""

import importlib
import itertools
import math
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from cascade_gym.experiments import run
from scenes import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def example(request, monkeypatch):
    """The example that the test is named after. Its outputs are checked after the test."""
    name = request.node.name.removeprefix("test_").partition("__")[0]
    monkeypatch.syspath_prepend(ROOT / "examples" / "papers")
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    yield importlib.import_module(name)
    del sys.modules[name]
    assert "\\bottomrule" in Path(f"{name}.tex").read_text(encoding="utf-8")
    assert Path(f"{name}.png").read_bytes().startswith(b"\x89PNG")


def assert_mean(values, expected, extra_variance=0):
    """Allow four standard errors. `extra_variance` is that of `expected`, over that of one run."""
    standard_error = np.std(values, ddof=1) * math.sqrt(1 / len(values) + extra_variance)
    assert abs(np.mean(values) - expected) <= 4 * standard_error


def test_best_arm__stops_when_a_prototype_does_with_no_error(example):
    table = example.main(runs=4).summary()
    assert (table["error_mean"] == 0).all()
    rounds = table.pivot_table("rounds_mean", "n_slots", "agent")
    # The prototype's means are from 11,000 to 23,000. A mean of 4 runs has a standard error of 4%.
    assert rounds["δ = 0.1"].between(11_000 * 0.84, 23_000 * 1.16).all()
    assert (rounds["δ = 0.001"] > rounds["δ = 0.1"]).all()


def test_off_policy__estimators_have_the_bias_that_an_enumeration_gives(example):
    weights = np.linspace(0.05, 0.6, 8)
    lists = list(itertools.permutations(range(8), 3))

    def chance(scores, items):
        rest = [sum(scores) - sum(scores[item] for item in items[:k]) for k in range(3)]
        return math.prod(scores[item] / total for item, total in zip(items, rest, strict=True))

    def click_chance(items, slot):
        return weights[items[slot]] * math.prod(1 - weights[item] for item in items[:slot])

    iips_bias = 0
    for slot, item in itertools.product(range(3), range(8)):
        matches = [items for items in lists if items[slot] == item]
        logging, target = (
            np.array([chance(scores, items) for items in matches])
            for scores in (example.LOGGING, example.TARGET)
        )
        clicks = [click_chance(items, slot) for items in matches]
        iips_bias += target.sum() / logging.sum() * (logging @ clicks) - target @ clicks

    errors, regrets = example.main(horizon=600, runs=12)
    by_agent = {
        label: [measures["experiment"]["error"] for measures in runs.measures]
        for label, runs in errors.runs.items()
    }
    for label, bias in {"IPS": 0, "RIPS": 0, "IIPS": iips_bias}.items():
        assert_mean(by_agent[label], bias)
    assert iips_bias > 0.1
    assert np.std(by_agent["RIPS"]) < np.std(by_agent["IPS"])
    assert regrets.differences(baseline="CTS")["ci_high"].item() < 0


def test_diverse_lists__only_the_agent_that_knows_of_topics_finds_the_best_list(example):
    runs = example.main(runs=5).runs
    # CascadeLinUCB settles on two items of topic 1, which earn 1 − 0.7·0.85, against 1 − 0.7·0.8.
    curves = runs["CascadeLinUCB"].curves
    last_200_rounds = curves[:, -1] - curves[:, -2]
    assert np.median(last_200_rounds) == pytest.approx(0.035 * 200)
    assert runs["CascadeLSB"].final.mean() < 18  # a prototype's regret


def test_prices__the_best_list_and_the_learnt_model_are_right(example):
    assert example.main(horizon=3_000, runs=2).agents[-1] == "logistic, ignoring prices"
    problem = {"n_items": 6, "link": "logistic", "click_model": example.Shoppers}
    env = gym.make("ContextualCascadeBandit-v0", **problem)
    agent = example.OnlineNewton(n_features=6, n_slots=4)
    run(agent, env)
    # The link is 1/(1 + e^(2 − 2u·θ)) for a unit θ, and the features are (1, u)/√8.
    standard_error = np.sqrt(agent.inverse.diagonal().max())
    learnt = agent.theta[0], np.linalg.norm(agent.theta[1:])
    assert learnt == pytest.approx((-2 * math.sqrt(8), 2 * math.sqrt(8)), abs=4 * standard_error)

    weights, prices = env.unwrapped.weights, example.prices(env.unwrapped.features)

    def revenue(items):
        if not items:
            return 0
        return weights[items[0]] * prices[items[0]] + (1 - weights[items[0]]) * revenue(items[1:])

    best = max(map(revenue, itertools.permutations(range(6), 4)))
    assert env.unwrapped.optimal_reward == pytest.approx(best)


def test_batches__cts_has_the_regret_of_a_prototype(example):
    points = {values["update_every"]: results for values, results in example.main(runs=8).points}
    for batch, regret in {1: 113, 100: 135, 1_000: 241}.items():  # means of 5 runs
        assert_mean(points[batch].runs["CTS"].final, regret, extra_variance=1 / 5)


def test_every_example_has_its_test_and_its_figure_in_the_manual():
    page = (ROOT / "docs/research-examples.md").read_text(encoding="utf-8")
    names = [path.stem for path in ROOT.glob("examples/papers/*.py")]
    assert len(names) == 5
    for name in names:
        assert any(test.startswith(f"test_{name}__") for test in globals())
        assert f"(images/{name}.png)" in page
