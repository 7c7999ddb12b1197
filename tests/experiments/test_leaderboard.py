"""`benchmark`: its scores, its input checks and its tables."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gmean

from cascade_gym.experiments import benchmark, compare, load
from cascade_gym.experiments.leaderboard import leaderboard_data
from cascade_gym.reports.leaderboard import ratio_figure
from command import cli

pytestmark = pytest.mark.usefixtures("spare_workers")
AGENT = """
class Picky:
    def __init__(self, n_items, n_slots):
        self.n_items, self.n_slots = n_items, n_slots

    def act(self):
        assert self.n_items < 1000, "too many items"
        return list(range(self.n_slots))

    def update(self, ranking, observation):
        pass
"""


@pytest.mark.slow
def test_scores_with_added_ratings_and_with_agents_that_skip_or_fail_a_problem():
    Path("mine.py").write_text(AGENT)
    Path("films.csv").write_text(
        # Each row is a user, an item and a rating.
        "".join(f"{u},{u * i % 11},{u % 5 + 1}\n" for u in range(30) for i in range(1, 5))
    )
    agents = ["Random", "LinTS-Cascade", "mine.py::Picky"]
    flags = ["--ratings", "films.csv", "-T", 300, "--runs", 3, "--out", "out"]
    done = cli("benchmark", *agents, *flags)
    assert done.exit_code == 1
    assert "not comparable with the standard ones: the horizon is 300, not 100,000" in done.stdout
    assert "<h1>Leaderboard, not comparable</h1>" in Path("out/report.html").read_text("utf-8")
    assert 'On v1-large: The agent "Picky" failed' in done.stderr
    board = pd.read_csv("out/leaderboard.csv").set_index("agent")
    score_columns = ["score", "ci_low", "ci_high"]
    regrets = board.drop(columns=score_columns)
    assert board.index[:2].tolist() == ["CTS", "Random"]
    assert board.loc["CTS", score_columns].tolist() == [1, 1, 1]
    assert regrets.loc["LinTS-Cascade"].dropna().index.tolist() == ["linear", "films"]
    assert regrets.columns[regrets.loc["Picky"].isna()].tolist() == ["large"]
    assert board.score[["LinTS-Cascade", "Picky"]].isna().all()
    # In the score, a regret under 10 counts as 10. Make sure that this case occurs.
    assert (regrets.loc["CTS"] < 10).any()
    floored = np.maximum(regrets, 10)
    assert board.score["Random"] == pytest.approx(gmean(floored.loc["Random"] / floored.loc["CTS"]))
    assert board.ci_low["Random"] < board.score["Random"] < board.ci_high["Random"]
    alone = compare(["Random"], horizon=300, runs=3, jobs=1).summary()
    assert regrets.small["Random"] == pytest.approx(alone.regret_mean[0])

    # An agent with only some of its runs gets no score, rather than a score from those runs.
    for run in Path("out/cascade-gym-store/v1-small").glob("*/2.json"):
        run.unlink()
    assert cli("report", "out").exit_code == 0
    assert pd.read_csv("out/leaderboard.csv").score.isna().all()


@pytest.mark.parametrize(
    ("words", "cause"), [("CTS:c=1", 'no parameter "c"'), ("--set n_items=4", "fixed")]
)
def test_bad_input_exits_with_status_2(words, cause):
    done = cli("benchmark", *words.split())
    assert done.exit_code == 2
    assert cause in done.stderr


def test_a_subset_of_the_problems_runs_from_python():
    board = benchmark({"Mine": "Greedy"}, problems=["pbm", "small"], horizon=200, runs=2, jobs=1)
    summary = board.summary()
    assert list(summary.columns) == ["agent", "score", "ci_low", "ci_high", "small", "pbm"]
    assert set(summary.agent) == {"Mine", "CTS"}
    assert "they leave out large" in board.latex()
    assert board.plot().axes[0].get_xscale() == "log"
    with pytest.raises(ValueError, match='Did you mean "small"'):
        benchmark(["Greedy"], problems=["smal"])
    with pytest.raises(ValueError, match="is for the reference"):
        benchmark({"CTS": "Greedy"})


def test_a_wide_latex_table_is_cut_into_parts_that_keep_their_bold_cells():
    agents = {f"Agent{c}": f"CascadeUCB1:c={c}" for c in range(1, 5)}
    problems = ["small", "close", "high", "pbm"]
    board = benchmark(agents, problems, horizon=200, runs=2, jobs=1)
    parts = board.latex().split(r"\begin{tabular}")[1:]
    assert [part.partition("\n")[0] for part in parts] == ["{lrrrr}", "{lr}"]
    # The best score is in the first column, and no row's name is bold.
    assert r"Score & \textbf" in parts[0]
    assert not any(line.startswith(r"\textbf") for part in parts for line in part.splitlines())


# The RL track.

RL_PROBLEMS = {
    "small": ("CascadeBandit-v0", {"n_items": 16, "n_slots": 2}, "CTS"),
    "medium": ("CascadeBandit-v0", {"n_items": 64, "n_slots": 4}, "CTS"),
    "linear": ("ContextualCascadeBandit-v0", {}, "LinTS-Cascade"),
    "quadratic": ("ContextualCascadeBandit-v0", {"link": "quadratic"}, "LinTS-Cascade"),
    "clickbait": ("CascadeSession-v0", {}, "CTS"),
}


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_the_rl_track_scores_against_each_problems_own_baseline():
    size = {"horizon": 300, "runs": 2, "jobs": 1}
    board = benchmark(["Random", "TS-Cascade"], track="rl", out="out", **size)
    table = board.summary().set_index("agent")
    assert list(table.columns[3:]) == list(RL_PROBLEMS)
    ratios = []
    for name, (env, arguments, baseline) in RL_PROBLEMS.items():
        alone = compare(["Random", baseline], env, arguments, **size).runs
        means = [alone[label].final.mean() for label in ("Random", baseline)]
        assert table[name][["Random", "Baseline"]].tolist() == pytest.approx(means)
        ratios.append(max(means[0], 10) / max(means[1], 10))
    assert table.score["Random"] == pytest.approx(gmean(ratios))
    assert table.loc["Baseline"][:3].tolist() == [1, 1, 1]
    gaps = table.columns[table.loc["TS-Cascade"].isna()].tolist()
    assert gaps == ["score", "ci_low", "ci_high", "linear", "quadratic"]
    assert board.departures == ["the horizon is 300, not 50,000", "the number of runs is 2, not 5"]
    assert "CTS on small, medium, clickbait; LinTS-Cascade on linear, quadratic" in board.latex()

    figure = ratio_figure(leaderboard_data(board))
    assert [float(text.get_text()) for text in figure.axes[0].texts[:5]] == pytest.approx(
        ratios, rel=0.05
    )
    page = Path("out/report.html").read_text("utf-8")
    assert "--track rl" in page
    assert "CascadeSession-v0: its best agents, and CTS." in page
    Path("out/report.html").unlink()
    assert cli("report", "out").exit_code == 0
    assert Path("out/report.html").read_text("utf-8") == page


@pytest.mark.usefixtures("blank_figures")
def test_the_rl_track_has_its_own_defaults_and_its_own_folder():
    done = cli(
        "benchmark", "CTS", "--track", "rl", "--problems", "small", "--jobs", 1, "--out", "a"
    )
    assert "Baseline" in done.stdout and "LinTS" not in done.stdout
    results = load("a")
    assert (results.problem["horizon"], results.runs["CTS"].final.size) == (50_000, 5)
    with pytest.raises(ValueError, match="holds results of the rl track"):
        benchmark(["CTS"], out="a")
    benchmark(["CTS"], "small", horizon=5, runs=1, jobs=1, out="b")
    with pytest.raises(ValueError, match="holds results of the bandit track"):
        benchmark(["CTS"], track="rl", out="b")


@pytest.mark.usefixtures("blank_figures")
def test_data_that_is_named_like_a_problem_of_the_rl_track_keeps_cts_as_its_baseline():
    rows = [f"{u},{u * i % 11},{u % 5 + 1}\n" for u in range(30) for i in range(1, 5)]
    Path("linear.csv").write_text("".join(rows))
    benchmark(["Random"], [], "linear.csv", horizon=9, runs=1, jobs=1, out="out", track="rl")
    assert re.search("The baseline is CTS on rl1-ratings-", Path("out/table.tex").read_text())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"track": "RL agents"}, "bandit.*rl"),
        ({"track": "rl", "problems": ["pbm"]}, "Choose from small, medium"),
        ({"problems": ["clickbait"]}, 'give track="rl"'),
        ({"track": "rl", "agents": {"Baseline": "CTS"}}, "is for the reference"),
        ({"track": "rl", "agents": {"LinTS-Cascade": "Random"}}, "is for the reference"),
    ],
)
def test_bad_input_for_a_track_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        benchmark(**options)


@pytest.mark.usefixtures("blank_figures")
def test_the_command_says_why_an_agent_has_a_gap():
    options = ["--track", "rl", "--problems", "small,linear", "-T", "5", "--runs", "1"]
    result = cli("benchmark", "TS-Cascade", "Random", *options, "--jobs", "1")
    text = " ".join((result.stdout + result.stderr).split())
    assert re.findall(r"(\S+) skips a problem", text) == ["TS-Cascade"]
