"""Fitting click models to logs, and the env and the commands that use the fits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cascade_agents import Random
from cascade_gym import Feedback
from cascade_gym.data import fit_clicks, read_clicks
from cascade_gym.experiments import benchmark, compare, load, run
from command import cli
from scenes import EXTRAS, make

pytestmark = pytest.mark.filterwarnings("ignore:.*clicks on items that weren't shown")
# The last three are the dependent click, dynamic Bayesian network and position-based models.
MODELS = ("cascade", "dcm", "dbn", "pbm")
# Three pages of the items a, b, c: clicks on a and c; on b; and none.
SMALL = [
    (page, item, slot, click)
    for page, clicks in enumerate([(1, 0, 1), (0, 1, 0), (0, 0, 0)])
    for slot, (item, click) in enumerate(zip("abc", clicks, strict=True))
]
WEIGHTS = np.array([0.1, 0.5, 0.3, 0.2, 0.4])


def logged(env_id, rounds=40_000, **kwargs):
    """Return the click log of a random agent in an env with known weights."""
    env = make(env_id, weights=WEIGHTS, n_slots=3, horizon=rounds, **kwargs)
    return run(Random(5, 3, seed=0), env, record=True).log


def test_the_counting_models_on_a_log_worked_by_hand():
    cascade, dcm, dbn = (fit_clicks(SMALL, model) for model in MODELS[:3])
    assert cascade.table().values.tolist() == [
        ["", "a", 3, 2 / 5],
        ["", "b", 3, 2 / 4],
        ["", "c", 3, 1 / 3],
    ]
    assert dcm.attraction.tolist() == dbn.attraction.tolist() == [2 / 5, 2 / 5, 2 / 4]
    assert dcm.by_slot.tolist() == [2 / 3, 1 / 3, 1 / 3]
    assert dbn.satisfaction.tolist() == [1 / 3, 2 / 3, 2 / 3]
    # An unknown item has attraction 1/2, so the second slot's click probability is 1/2 · 2/5.
    # The perplexities of the two slots are then 2 and 5.
    assert cascade.perplexity([(0, "new", 0, 0), (0, "a", 1, 1)]) == pytest.approx((2 + 5) / 2)


def test_a_recorded_cascade_gives_back_its_weights():
    log = logged("CascadeBandit-v0")
    trials = log[log.feedback != Feedback.UNSEEN].groupby("item").size().to_numpy()
    standard_errors = np.sqrt(WEIGHTS * (1 - WEIGHTS) / trials)
    assert (np.abs(fit_clicks(log).table().attraction - WEIGHTS) < 4 * standard_errors).all()


def test_a_recorded_position_based_env_gives_back_its_weights_up_to_their_scale():
    examination = np.array([1, 0.6, 0.3])
    fitted = fit_clicks(logged("PositionBasedBandit-v0", examination=examination), "pbm")
    probabilities = np.outer(WEIGHTS, examination)
    # Each (item, slot) gets a fifth of the rounds. The fit is as precise as its raw click rate.
    standard_errors = np.sqrt(probabilities * (1 - probabilities) / (40_000 / 5))
    fitted_probabilities = np.outer(fitted.attraction, fitted.by_slot)
    assert (np.abs(fitted_probabilities - probabilities) < 4 * standard_errors).all()


@pytest.mark.parametrize(
    ("model", "reward"),
    [
        ("cascade", 1 - 3 / 5 * 2 / 4),
        ("dcm", 1 - (1 - 2 / 5 * 1 / 3) * (1 - 2 / 5 * 2 / 3)),
        ("dbn", 1 - (1 - 2 / 5 * 1 / 3) * (1 - 2 / 5 * 2 / 3)),
    ],
)
def test_the_env_has_the_fitted_parameters(model, reward):
    env = make("ClickLogBandit-v0", clicks=SMALL, model=model, n_items=3, n_slots=2).unwrapped
    assert (env.item_ids, env.expected_reward([0, 1])) == (tuple("abc"), pytest.approx(reward))


@pytest.mark.parametrize(
    ("kwargs", "cause"),
    [
        ({"min_shown": 100}, "3 items that were each shown 100 times.*Lower min_shown to 3"),
        ({"n_items": 4}, "Lower n_items to 3"),
        ({"query": "x"}, 'no query "x"'),
        ({"model": "ubm"}, "model='ubm'"),
        ({"clicks": fit_clicks(SMALL, "pbm")}, "already"),
    ],
)
def test_a_log_that_the_env_cannot_use_gets_an_error_with_advice(kwargs, cause):
    with pytest.raises(ValueError, match=cause):
        make("ClickLogBandit-v0", **{"clicks": SMALL, "n_items": 3, "n_slots": 2} | kwargs)


def test_runs_spread_evenly_over_the_queries_and_the_report_has_each():
    results = compare(["Greedy"], None, EXTRAS["ClickLogBandit-v0"], 20, 16, jobs=1)
    by_query = results.by_query()
    assert (by_query["query"].tolist(), set(by_query.runs)) == (list("01234567"), {2})
    assert by_query.regret_mean.mean() == pytest.approx(results.summary().regret_mean[0])
    assert "Each query&#39;s mean regret" in results.report().read_text("utf-8")


@pytest.mark.slow
def test_every_command_takes_a_log_whose_content_decides_the_stored_runs():
    table = logged("CascadeBandit-v0", 400).assign(query="9_1")
    table.to_csv("log.csv")
    flags = ["--clicks", "log.csv", "--set", "n_items=5", "--set", "n_slots=2", "-T", 20]
    runs = [*flags, "--runs", 1, "--jobs", 1]
    assert (
        "Read log.csv (page=page"
        in cli("compare", "CTS", *runs, "--set", "query=9_1", "--out", "out").stdout
    )
    assert load("out").by_query()["query"].tolist() == ["9_1"]
    assert cli("sweep", "CTS", "--over", "model=dcm,pbm", *runs).exit_code == 0
    assert cli("tune", "CascadeUCB1", "--trials", 1, *runs).exit_code == 0
    assert "they add log" in cli("benchmark", "CTS", "--problems", "small", *runs).stdout
    assert "item 0: id 0" in cli("play", *flags, input="0 1\n").stdout
    table[3:].to_csv("log.csv")
    refused = cli("compare", "CTS", *runs, "--set", "query=9_1", "--out", "out")
    assert "another problem: clicks" in refused.stderr


def test_the_fit_command_holds_out_a_fifth_and_prefers_the_true_model():
    logged("PositionBasedBandit-v0", 5_000).to_csv("log.csv")
    done = cli("fit", "log.csv", "--out", "out")
    assert "a random fifth of the pages (1,000) is held out" in done.stdout
    assert pd.read_csv("out/fit.csv").set_index("model").perplexity.idxmin() == "pbm"
    assert "one rate a slot" in done.stdout and Path("out/fit.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.slow
def test_a_real_log_gives_the_same_results_as_pyclick(real_data):
    train, test = (
        read_clicks(real_data / f"yandex-clicks/{part}.txt.gz") for part in ("train", "test")
    )
    assert len(train) + len(test) == 56_477
    perplexities = [fit_clicks(train, model).perplexity(test) for model in MODELS]
    assert perplexities == pytest.approx([1.540882, 1.441648, 1.435931, 1.433664], abs=5e-7)
    clicks = np.array([sum(clicked) for log in (train, test) for *_, clicked in log.pages()])
    assert round((clicks > 1).sum() / (clicks > 0).sum(), 2) == 0.41
    real = {"clicks": train, "query": "9982_0", "min_shown": 100}
    env = make("ClickLogBandit-v0", **real, model="cascade").unwrapped
    assert (len(env.queries), env.item_ids[env.optimal_ranking[0]]) == (11, "85248")
    assert (round(env.weights.max(), 4), round(env.optimal_reward, 6)) == (0.3060, 0.582572)
    for model in MODELS:
        assert run(Random(10, 5), make("ClickLogBandit-v0", **real, model=model)).compiled
    board = benchmark(
        ["Greedy"], [], clicks=real_data / "yandex-clicks/train.txt.gz", horizon=9, runs=1
    )
    assert list(board.problems) == ["yandex-clicks"]
