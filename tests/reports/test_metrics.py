"""`metric=`, `labels=`, `title=` and `baseline=`, and how tables show measures."""

import re

import numpy as np
import pytest
from matplotlib.text import Text
from scipy import stats

from cascade_gym.experiments import Leaderboard, Results, Sweep
from cascade_gym.reports.figures.charts import png

ERRORS = {"a": [0.004, 0.002, 0.003, 0.005, 0.001], "b": [0.001, 0.001, 0.002, 0.001, 0.0]}


def measured(errors=ERRORS, own=None, entry=None, **problem):
    """Results in which "a" has less regret than "b", less reward, and these errors."""
    problem |= {"env": "CascadeBandit-v0", "n_items": 4, "n_slots": 2, "horizon": 100, "seed": 0}
    rows = []
    for size, (label, values) in enumerate(errors.items(), start=1):
        records = {}
        for run, error in enumerate(values):
            experiment = {} if error is None else {"error": error}
            if "stop_when" in problem:
                experiment["rounds"] = 40
            records[run] = {
                "run": run,
                "regret": [0, size * (10 + run)],
                "reward": [0, size * (50 + run)],
                "best_rounds": 30,
                "seconds": 1,
                "versions": {},
                "measures": {"experiment": experiment, "agent": (own or {}).get(label, {})},
            }
        agent = {"label": label, "key": "k", "typed": "CTS", "current": True, "runs": len(values)}
        rows.append((agent | (entry or {}).get(label, {}), records))
    return Results({"problem": problem, "about": {"arguments": {}}, "steps": [1, 100]}, rows)


def swept(*all_results, key="n_items"):
    labels = {"a": "a", "b": "b"}
    points = [
        {"values": {key: 4 + index}, "experiment": index, "labels": labels}
        for index in range(len(all_results))
    ]
    plan = {"keys": [key], "points": points, "agents": dict.fromkeys(labels, "CTS")}
    return Sweep(plan, lambda index: all_results[index])


def texts(figure):
    """Each text that is drawn, and whether Matplotlib parses it as mathtext."""
    png(figure, dpi=20)
    return {text.get_text(): text.get_parse_math() for text in figure.findobj(Text)}


def test_the_summary_has_scipys_interval_for_a_measure():
    row = measured().summary().set_index("agent").loc["a"]
    expected = stats.ttest_1samp(ERRORS["a"], 0).confidence_interval()
    assert (row.error_mean, row.error_ci_low, row.error_ci_high) == pytest.approx((3e-3, *expected))


def test_a_measure_that_one_run_lacks_has_no_mean():
    results = measured({"a": [1, None, 3], "b": [4, 5, 6]})
    assert results.summary().error_mean.tolist() == pytest.approx([np.nan, 5], nan_ok=True)
    assert "a & -- & 3" in results.latex(metric="error")
    assert results.differences("error").agent.tolist() == ["a"]
    assert results.differences("error").difference.isna().all()
    assert "not measured in every run" in texts(results.plot(metric="error"))


def test_an_agents_own_measure_is_a_metric_but_never_replaces_the_experimenters():
    results = measured(own={"b": {"error": 9, "restarts": 2}})
    row = results.summary().set_index("agent").loc["b"]
    assert row[["error_mean", "agent.error_mean", "restarts_mean"]].tolist() == [0.001, 9, 2]
    assert "b & 2.00 & 5" in results.latex(metric="restarts")


@pytest.mark.parametrize(
    ("options", "agent", "difference"),
    [
        ({}, "b", 12),
        ({"baseline": "b"}, "a", -12),
        ({"metric": "reward"}, "a", -52),
        ({"metric": "error"}, "a", 0.002),
        ({"metric": "error", "baseline": "a"}, "b", -0.002),
    ],
)
def test_differences_use_the_metric_and_the_baseline(options, agent, difference):
    for results, count in ((measured(), 1), (swept(measured(), measured()), 2)):
        table = results.differences(**options)
        assert table.agent.tolist() == [agent] * count
        assert table.difference.tolist() == pytest.approx([difference] * count)


@pytest.mark.parametrize(
    ("metric", "bold"), [("regret", ["12.0"]), ("reward", ["104.0"]), ("error", [])]
)
def test_only_a_metric_with_a_known_direction_has_a_bold_value(metric, bold):
    for results in (measured(), swept(measured())):
        assert re.findall(r"\\textbf\{(\S+)", results.latex(metric=metric)) == bold


def test_a_small_measure_is_readable_everywhere():
    for results in (measured(), swept(measured())):
        assert r"0.0030 $\pm$ 0.0020" in results.latex(metric="error")
        assert "0.0030 ± 0.0020" in results.report().read_text("utf-8")
        assert "0.0030 ± 0.0020" in results._repr_html_()
        assert " 0.003 " in repr(results)
    tiny = measured({"a": [1e-12, 4e-12]}).plot(metric="error")
    assert any("e-12" in text for text in texts(tiny))


def test_plots_draw_the_metric():
    lines = measured().plot(metric="reward").axes[0].lines
    assert [line.get_ydata()[-1] for line in lines] == [52, 104]
    dots = measured().plot(metric="error").axes[0].collections[0]
    assert dots.get_offsets()[:, 0].tolist() == ERRORS["b"]
    (axes,) = swept(measured(), measured({"a": [7], "b": [8]})).plot(metric="error").axes
    assert (axes.get_ylabel(), *axes.lines[0].get_ydata()) == ("error", pytest.approx(0.003), 7)


@pytest.mark.parametrize("kind", ["results", "sweep", "leaderboard"])
def test_labels_and_titles_are_used_as_they_are(kind):
    results = measured()
    if kind == "sweep":
        results = swept(results)
    if kind == "leaderboard":
        results = Leaderboard({"small": measured({"a": [1, 2], "CTS": [1, 2]})})
    label = r"$\epsilon_{\mathrm{a long name that is never shortened at all}}$ c=0.123456"
    assert f"{label} &" in results.latex(labels={"a": label})
    for metric in ["regret"] if kind == "leaderboard" else ["regret", "error"]:
        drawn = texts(results.plot(metric=metric, labels={"a": label}, title="$T^2$"))
        assert drawn[label] and drawn["$T^2$"]


def test_bad_arguments_are_named():
    for results in (measured(), swept(measured())):
        for method in (results.latex, results.plot, results.differences):
            with pytest.raises(ValueError, match=r'Did you mean "error".*regret, reward, error'):
                method(metric="eror")
        with pytest.raises(ValueError, match='Unknown baseline "c"'):
            results.differences(baseline="c")
        with pytest.raises(ValueError, match="must map agents to text"):
            results.latex(labels=["A", "B"])
        with pytest.warns(UserWarning, match='"c", which is no agent here'):
            results.latex(labels={"c": "C"})


def test_stopping_and_batches_are_in_the_captions_and_best_share_counts_the_rounds_played():
    results = measured(stop_when="done", update_every=10)
    assert results.summary().best_share.tolist() == [30 / 40] * 2
    assert measured().summary().best_share.tolist() == [30 / 100] * 2
    assert "after at most 100 rounds" in results.latex()
    for shown in (results, swept(results)):
        assert "updates every 10 rounds, stopping when done" in shown.latex()
    assert "updates every" not in swept(results, key="update_every").latex()


@pytest.mark.usefixtures("blank_figures")
def test_an_agent_that_knows_the_problem_is_named_in_the_report_and_the_table():
    results = measured(entry={"b": {"knows_problem": True}})
    for shown in (results, swept(results)):
        for text in (shown.latex().splitlines()[0], shown.report().read_text("utf-8")):
            assert re.findall(r"(\w+) was built with", text) == ["b"]
