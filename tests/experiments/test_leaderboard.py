"""`benchmark`: its scores, its input checks and its tables."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gmean

from cascade_gym.experiments import benchmark, compare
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
