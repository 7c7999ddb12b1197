"""What a folder's files say about earlier versions, failures and unequal runs, and its code."""

import html
import re
import shlex
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

from cascade_gym.experiments import AgentError, benchmark, compare, load, sweep
from command import cli
from scenes import made_up

pytestmark = pytest.mark.usefixtures("blank_figures")
SMALL = {"horizon": 30, "runs": 2, "jobs": 1}
STOPPING = """
class Stop:
    done = False

    def act(self):
        return [0, 1]

    def update(self, ranking, observation):
        self.done = self.done or 1 in observation


def first(agent, env):
    return env.unwrapped.weights[0]
"""


class Fixed:
    def __init__(self, first=0, fails=False):
        self.first, self.fails = first, fails

    def act(self):
        if self.fails:
            raise RuntimeError("=out of <b>ideas</b>")
        return [self.first, self.first + 1]

    def update(self, ranking, observation):
        pass


def words(page):
    text = Path(page).read_text("utf-8")
    return " ".join(html.unescape(re.sub("<.*?>", " ", text)).split())


def code_of(page):
    section = Path(page).read_text("utf-8").partition("<h2>Reproduce it")[2]
    return html.unescape(re.search("<code>(.*?)</code>", section, re.DOTALL)[1])


def execute(code, **names):
    """Run a report's code as it is, but in one process, and return its results or its folder."""
    if code.startswith("cascade-gym"):
        for line in code.splitlines():
            out = [] if "--out" in line else ["--out", "reproduced"]
            done = cli(*shlex.split(line)[1:], *out, "--jobs", 1)
            assert done.exit_code == 0, done.stderr
        return "reproduced"
    exec(code.replace("    seed=", "    jobs=1, seed="), names)
    return names["results"]


def table(results):
    results = load(results) if isinstance(results, str) else results
    rows = results.summary().drop(columns="seconds_per_run", errors="ignore")
    return sorted(rows.to_csv(index=False).splitlines())


@pytest.mark.parametrize(
    ("agents", "env_kwargs", "start"),
    [
        ({"my agent": "CTS:prior=(1, 2)", "it's": "Greedy"}, {"n_items": 6}, "cascade-gym"),
        (["CascadeUCB1:c=0.3"], {"weights": [0.1, 0.5, 0.2], "n_items": None}, "cascade-gym"),
        ({"c=0.3": "CascadeUCB1:c=0.3", "plain": "Greedy"}, {}, "from"),
        ({"-v": "Greedy"}, {}, "from"),
    ],
)
def test_the_code_gives_the_same_table(agents, env_kwargs, start):
    results = compare(agents, env_kwargs=env_kwargs, seed=3, **SMALL)
    code = code_of(results.report())
    assert code.startswith(start)
    assert table(execute(code)) == table(results)


@pytest.mark.parametrize("label", ["ucb", "c=1"])
def test_each_agent_gets_its_own_number_of_runs(label):
    for agents, runs in (["CTS"], 3), ({label: "CascadeUCB1"}, 2), (["Greedy"], 1), (["CTS"], 1):
        compare(agents, horizon=30, runs=runs, jobs=1, out="out")
    assert sorted(load("out").summary().runs) == [1, 2, 3]
    assert table(execute(code_of("out/report.html"))) == table("out")


def test_the_code_says_what_it_cant_express_and_runs_once_that_is_filled_in():
    results = compare({"my agent": partial(Fixed, first=3), "ts": "CTS"}, **SMALL)
    code = code_of(results.report())
    assert 'can\'t express the agent "my agent"' in code
    assert words("report.html").count("can't express") == 2
    filled = code.replace(": ...", ": mine")
    assert table(execute(filled, mine=partial(Fixed, first=3))) == table(results)


@pytest.mark.parametrize(
    ("over", "start"),
    [
        ({"n_items": [4, 6], "agent.order": ["score", "auto"], "horizon": [9]}, "cascade-gym"),
        ({"agent.prior": [(1, 1), (1, 9)]}, "cascade-gym"),
        ([{"n_items": 4, "n_slots": 1}, {"n_items": 6, "n_slots": 3}], "from"),
        ({"beta_prior": [None, (1, 2)]}, "from"),
    ],
)
def test_a_sweeps_code_gives_the_same_table(over, start):
    horizon = None if "horizon" in over else 30
    sweep({"ts": "CTS"}, over, horizon=horizon, runs=2, jobs=1, out="out")
    code = code_of("out/report.html")
    assert code.startswith(start)
    assert table(execute(code)) == table("out")


def test_a_sweep_over_objects_says_so():
    result = sweep([Fixed], {"agent.fails": [None, range(0)]}, **SMALL)
    assert re.search("can't express the agent .*, the agent.fails #", code_of(result.report()))


def test_a_benchmarks_code_gives_the_same_scores():
    benchmark(["Greedy"], ["small"], horizon=30, runs=3, jobs=1, out="out")
    benchmark({"r": "Random"}, ["small"], horizon=30, runs=2, jobs=1, out="out")
    again = execute(code_of("out/report.html"))
    assert Path(again, "leaderboard.csv").read_text() == Path("out/leaderboard.csv").read_text()


@pytest.mark.slow
def test_the_code_has_the_measures_the_stopping_rule_and_the_batches():
    Path("my file.py").write_text(STOPPING)
    hooks = {"measures": {"w": "my file.py::first"}, "stop_when": "done", "update_every": 4}
    results = compare(["my file.py::Stop", "CTS"], **hooks, **SMALL)
    assert {"w_mean", "rounds_mean"} <= set(results.summary())
    assert table(execute(code_of(results.report()))) == table(results)

    results = compare(["CTS"], **hooks | {"measures": {"w": lambda agent, env: 1}}, **SMALL)
    code = code_of(results.report())
    assert 'can\'t express the measure "w"' in code
    assert table(execute(code.replace(": ...", ": lambda agent, env: 1"))) == table(results)


@pytest.mark.parametrize("function", [compare, partial(benchmark, problems=["small"])])
def test_the_papers_table_has_only_current_versions(function):
    for first in (0, 5):
        function({"mine": partial(Fixed, first=first)}, **SMALL, out="out")
    assert "mine" in Path("out/table.tex").read_text()
    assert "earlier" not in Path("out/table.tex").read_text()
    assert "mine (earlier" in Path("out/summary.csv").read_text()
    assert "can't express the earlier versions" in words("out/report.html")


def test_the_papers_figure_has_only_current_versions(monkeypatch):
    legends = []

    def pdf(figure):
        legends.append([text.get_text() for text in figure.legends[0].get_texts()])
        return b""

    monkeypatch.setattr("cascade_gym.reports.figures.charts.pdf", pdf)
    for first in (0, 5):
        compare({"mine": partial(Fixed, first=first)}, **SMALL, out="out")
    pdf(load("out").plot())
    with pytest.raises(AgentError):
        compare({"mine": partial(Fixed, fails=True)}, **SMALL, out="out")
    assert legends == [["mine"], ["mine"], ["mine"], []]
    assert "mine &" not in Path("out/table.tex").read_text()


def test_a_difference_says_which_runs_it_uses():
    text = words(made_up({"a": [90, 102, 108], "b": [120, 130], "c": [200] * 3}).report())
    assert "Runs used Its mean Mean of a b 29.0 16.3 to 41.7 0 to 1 125 96.0" in text
    assert "Runs used" not in words(made_up({"a": [1, 2], "b": [3, 4]}).report())


@pytest.mark.parametrize(
    ("function", "problem"),
    [
        (compare, "CascadeBandit-v0"),
        (partial(sweep, over={"n_items": [8]}), "n_items=8"),
        (partial(benchmark, problems=["small"]), "small"),
    ],
)
def test_failures_are_listed_until_the_agent_is_repaired(function, problem):
    with pytest.raises(AgentError) as caught:
        function({"=bad": partial(Fixed, fails=True), "ok": "Greedy"}, **SMALL, out="out")
    Path("out/failures.csv").unlink()
    assert cli("report", "out").exit_code == 0
    (row,) = pd.read_csv("out/failures.csv").itertuples()
    assert (row.agent, row.problem) == ("'=bad", problem)
    assert "out of <b>ideas</b>" in row.reason
    for page in ("out/report.html", caught.value.results.report()):
        assert re.search(f"Failed: =bad.*Failures =bad, on {problem}:.*<b>ideas</b>", words(page))
        assert "bad" not in code_of(page)
    function({"=bad": Fixed, "ok": "Greedy"}, **SMALL, out="out")
    assert not Path("out/failures.csv").exists()
    assert "failed" not in words("out/report.html").lower()


@pytest.mark.parametrize("function", [compare, partial(sweep, over={"n_items": [8]})])
def test_failures_are_listed_when_nothing_ran_but_never_in_the_users_own_file(function):
    with pytest.raises(AgentError):
        function([partial(Fixed, fails=True)], **SMALL, out="out")
    assert len(pd.read_csv("out/failures.csv")) == 1
    Path("out/failures.csv").write_text("mine")
    function({"Fixed:fails=True": Fixed}, **SMALL, out="out")
    assert Path("out/failures.csv").read_text() == "mine"


@pytest.mark.parametrize("function", [compare, partial(sweep, over={"n_items": [8]})])
def test_a_measures_failure_is_not_blamed_on_the_agent(function):
    measures = {"gap": lambda agent, env: 1 / 0, "none": lambda agent, env: None}
    with pytest.raises(AgentError):
        function(["CTS"], measures=measures, **SMALL, out="out")
    rows = pd.read_csv("out/failures.csv")[["agent", "measure"]].to_numpy().tolist()
    assert rows == [["CTS", "gap"], ["CTS", "none"]]
    assert 'Failed: the measure "gap", the measure "none".' in words("out/report.html")
    assert "failed" not in Path("out/table.tex").read_text()


def test_the_row_of_an_agent_that_failed_after_some_runs_says_so():
    results = made_up({"a": [1, 2]})
    assert results.failures == {}
    results.failures = {"a": "It crashed in run 2."}
    assert "a failed, and its results are those of the runs that finished" in results.latex()
