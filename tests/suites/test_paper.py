from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cascade_gym.experiments import compare, load
from cascade_gym.suites import common
from command import cli


@pytest.mark.slow
def test_a_quick_run_writes_every_suite_with_a_warning_and_can_be_resumed():
    done = cli("paper", "--quick", "--runs", 2, "--jobs", 1, "--out", "out")
    assert done.exit_code == 0
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "not comparable" in done.stdout
    for words in ("not comparable", "Difference 1", "Difference 2", "Difference 3", "(ours)"):
        assert words in page
    assert page.count("<img") == len(list(Path("out").glob("*.png"))) == 10
    for suite in ("standard", "linear", "scaling"):
        n_table_rows = Path(f"out/{suite}.tex").read_text().count(r"\\")
        assert n_table_rows > 4

    standard = pd.read_csv("out/standard.csv").set_index(["agent", "n_items", "n_slots"])
    assert list(standard.columns) == [
        "regret_mean",
        "regret_std",
        "published_mean",
        "published_std",
        "agrees",
    ]
    assert len(standard) == 64
    assert standard.agrees.isna().all()
    sizes = {"n_items": 64, "n_slots": 4}
    alone = compare(["CTS"], env_kwargs=sizes, horizon=2_000, runs=2, jobs=1).summary()
    published_mean, published_std = 527, 28.9
    assert standard.loc["CTS", 64, 4].tolist()[:4] == pytest.approx(
        [alone.regret_mean[0], alone.regret_std[0], published_mean, published_std]
    )

    linear = pd.read_csv("out/linear.csv")
    assert len(linear) == 20
    assert linear[linear.tuned].index.tolist() == sorted(
        linear.groupby("agent").tuning_mean.idxmin()
    )
    assert linear[linear.published_choice].parameter.tolist() == [0.01, 0.1, 100, 0.01]
    assert (
        load("out", "linear-tuning").problem["seed"] != load("out", "linear-table").problem["seed"]
    )
    hard = pd.read_csv("out/scaling.csv").query("sweep == 'hard'")
    assert (hard.regret_mean > hard.bound).all()

    Path("out/report.html").unlink()
    again = cli("paper", "standard", "--quick", "--runs", 2, "--out", "out")
    assert "Reusing 256 of 256 runs" in again.stdout
    assert Path("out/report.html").read_text(encoding="utf-8") == page
    refused = cli("paper", "standard", "--out", "out")
    assert refused.exit_code == 2
    assert "horizon is 2000 there and 100000 here" in refused.stderr
    # The folder holds many experiments, so `load` asks for one of them by name.
    with pytest.raises(ValueError, match="standard-L16-K2"):
        load("out")


@pytest.mark.parametrize(("published_mean", "agrees"), [(15, True), (16, False), (4, False)])
def test_agreement_is_a_two_sample_test_at_four_standard_errors(published_mean, agrees):
    final = np.array([7.0, 9, 10, 11, 13])
    results = SimpleNamespace(
        problem={"horizon": 100_000}, runs={"A": SimpleNamespace(final=final)}
    )
    row = common.against_published(
        results, "A", SimpleNamespace(regret_mean=published_mean, regret_std=4)
    )
    welch = stats.ttest_ind_from_stats(
        10, final.std(ddof=1), 5, published_mean, 4, 20, equal_var=False
    )
    assert (row["errors_apart"], row["agrees"]) == (pytest.approx(welch.statistic), agrees)


def test_an_unknown_suite_is_refused():
    done = cli("paper", "standrad")
    assert done.exit_code == 2
    assert 'Did you mean "standard"' in done.stderr
