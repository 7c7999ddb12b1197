"""`sweep`: its results, its folder and its input checks."""

import html
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

from cascade_gym.data.ratings import reading
from cascade_gym.experiments import compare, load, sweep
from command import cli

SMALL = {"runs": 2, "jobs": 1}


def statistics(summary):
    return summary.set_index("agent")[["runs", "regret_mean", "ci_high", "reward_mean"]]


def test_each_point_equals_the_compare_of_that_point():
    over = {"n_items": [5, 9], "agent.c": [0.1, 2], "horizon": [60]}
    summary = sweep(
        {"UCB": "CascadeUCB1", "CTS": "CTS"}, over, env_kwargs={"n_slots": 3}, **SMALL
    ).summary()
    assert len(summary) == 8
    for (n_items, c), rows in summary.groupby(["n_items", "agent.c"]):
        agents = {"UCB": f"CascadeUCB1:c={c}", "CTS": "CTS"}
        problem = {"n_items": n_items, "n_slots": 3}
        alone = compare(agents, env_kwargs=problem, horizon=60, **SMALL).summary()
        assert statistics(rows).equals(statistics(alone))
        assert list(rows.columns) == [*over, *alone.columns]


@pytest.mark.slow
def test_the_command_fills_one_folder_that_resumes_and_reports():
    levels = "levels=(0.3,0.1),(0.5,0.1)"
    words = ["sweep", "CTS", "Greedy", "--over", levels, "-T", 50, "--runs", 2]
    assert cli(*words, "--over", "n_items=4,8", "--jobs", 1, "--out", "out").exit_code == 0
    done = cli(*words, "--over", "n_items=4,8,16", "--jobs", 1, "--out", "out")
    assert "Reusing 16 of 24 runs" in done.stdout
    written = {path.name: path.read_bytes() for path in Path("out").glob("*.*")}
    assert set(written) == {"summary.csv", "sweep.png", "sweep.pdf", "table.tex", "report.html"}
    assert written["table.tex"].count(b"\\textbf") >= 6  # the best agent at each of the 6 points
    Path("out/report.html").unlink()
    cli("report", "out")
    assert written == {path.name: path.read_bytes() for path in Path("out").glob("*.*")}
    # The command that the report gives reproduces the results.
    command = html.unescape(re.search("<code>(.*?)</code>", written["report.html"].decode())[1])
    cli(*shlex.split(command)[1:], "--jobs", 1, "--out", "again")
    assert statistics(load("again").summary()).equals(statistics(load("out").summary()))
    assert len(pd.read_csv("out/summary.csv")) == 12


def test_the_figure_has_each_agents_means_against_the_first_key():
    result = sweep(["CTS"], {"n_items": [40, 4]}, horizon=50, **SMALL)
    (axes,) = result.plot().axes
    means = result.summary().sort_values("n_items")[["n_items", "regret_mean"]]
    assert axes.lines[0].get_xydata().tolist() == means.values.tolist()
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")


def test_ratings_are_read_once_for_all_points(monkeypatch):
    reads = []
    read_ratings = reading.read_ratings

    def counting_read(*arguments):
        reads.append(arguments)
        return read_ratings(*arguments)

    monkeypatch.setattr(reading, "read_ratings", counting_read)
    Path("r.csv").write_text("".join(f"{u},{u % 3},5\n" for u in range(1, 9)))
    sweep(["Greedy"], {"n_slots": [1, 2]}, env_kwargs={"ratings": "r.csv"}, horizon=5, **SMALL)
    assert len(reads) == 1


@pytest.mark.parametrize(
    ("over", "cause"),
    [
        ({}, "must be like"),
        ({"n_items": 16}, "list of values"),
        ({"n_items": []}, "no values"),
        ({"n_items": [4, 4]}, "twice"),
        ({"n_slots": [1]}, "set twice"),
        ({"n_itmes": [4]}, 'Did you mean "n_items"'),
        ({"agent.priors": [1]}, 'Did you mean "prior"'),
        ({"n_items": [8, 1]}, "more than n_items=1"),
        ({"n_items": range(10**12)}, "limit of 10,000"),
        ({"n_items": range(2, 200), "horizon": range(1, 200)}, "limit of 10,000"),
    ],
)
def test_bad_input_raises_before_the_folder_is_created(over, cause):
    with pytest.raises(ValueError, match=cause):
        sweep(["CTS"], over, env_kwargs={"n_slots": 2}, out="out")
    assert not Path("out").exists()
