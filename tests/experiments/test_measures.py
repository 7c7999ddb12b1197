"""`measures=`, functions as agents, and `Results.env`."""

import functools
import pickle
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from cascade_agents import CTS
from cascade_gym.experiments import AgentError, benchmark, compare, load, run, sweep
from command import cli
from scenes import EXTRAS, ROOT

pytestmark = pytest.mark.usefixtures("blank_figures", "spare_workers")
SMALL = {"horizon": 50, "runs": 3, "jobs": 1}
FILE = """
from pathlib import Path

class Stops:
    def __init__(self):
        self.updates, self.done = 0, False

    def act(self):
        return [0, 1]

    def update(self, ranking, observation):
        self.updates += 1
        self.done = self.updates == 7

def updates(agent, env):
    return getattr(agent, "updates", -1)

def from_file(agent, env):
    return float(Path("number.txt").read_text())
"""


def values(results, label, name):
    return [run.get("experiment", {}).get(name) for run in results.runs[label].measures]


def stored_times(folder="out"):
    """Return each stored run's file and its timing, which is new whenever the run is repeated."""
    runs = load(folder).runs
    return {label: agent_runs.seconds.tolist() for label, agent_runs in runs.items()}


def best_item(agent, env):
    return env.unwrapped.weights.argmax()


def test_a_measure_sees_the_finished_agent_and_the_truth():
    measures = {"best": best_item, "round": lambda agent, env: agent.round}
    results = compare(["CTS"], measures=measures, **SMALL)
    assert values(results, "CTS", "round") == [51] * 3
    assert values(results, "CTS", "best") == [best_item(None, results.env(r)) for r in range(3)]
    assert len(set(values(results, "CTS", "best"))) > 1
    assert results.curves().equals(compare(["CTS"], **SMALL).curves())
    swept = sweep(["CTS"], {"horizon": [5, 9]}, measures=measures, runs=1, jobs=1).summary()
    assert swept["round_mean"].tolist() == [6, 10]


@pytest.mark.slow
def test_the_flags_store_measures_and_stopping_times_that_report_shows():
    Path("mine.py").write_text(FILE)
    words = [
        "mine.py::Stops",
        "CTS",
        "-T",
        "50",
        "--runs",
        "2",
        "--out",
        "out",
        "--stop-when",
        "done",
    ]
    result = cli("compare", *words, "--measure", "calls=mine.py::updates")
    assert result.exit_code == 0, result.output
    table = load("out").summary().set_index("agent")
    assert table["rounds_mean"].to_dict() == {"Stops": 7, "CTS": 50}
    assert table["calls_mean"].to_dict() == {"Stops": 7, "CTS": -1}
    Path("out/report.html").unlink()
    cli("report", "out")
    assert "calls" in Path("out/report.html").read_text(encoding="utf-8")

    # An edit to the agent doesn't change the measure that shares its file.
    before = stored_times()["CTS"]
    Path("mine.py").write_text(FILE.replace("== 7", "== 9"))
    cli("compare", *words, "--measure", "calls=mine.py::updates")
    assert values(load("out"), "Stops", "calls") == [9, 9]
    assert stored_times()["CTS"] == before


def test_only_runs_that_lack_the_current_version_are_repeated_and_versions_never_mix():
    compare(["CTS", "Random"], out="out", **SMALL)
    compare(["CTS", "Random"], out="out", measures={"x": lambda agent, env: 1}, **SMALL)
    before = stored_times()
    compare(["CTS", "Random"], out="out", measures={"x": lambda agent, env: 1}, **SMALL)
    compare(["CTS", "Random"], out="out", **SMALL)
    assert stored_times() == before

    compare(["CTS"], out="out", measures={"y": lambda agent, env: 5}, **SMALL)
    assert [values(load("out"), "CTS", name) for name in "xy"] == [[1] * 3, [5] * 3]

    compare(["CTS"], out="out", measures={"x": lambda agent, env: 2}, **SMALL | {"runs": 2})
    stored = load("out")
    assert values(stored, "CTS", "x") == [2, 2, None]
    assert values(stored, "Random", "x") == [None] * 3
    assert stored.summary()["x_mean"].isna().all()
    assert stored_times()["Random"] == before["Random"]


@pytest.mark.slow
def test_a_change_to_a_file_that_a_measure_reads_makes_a_new_version():
    Path("mine.py").write_text(FILE)
    Path("number.txt").write_text("1")
    again = functools.partial(compare, out="out", measures={"x": "mine.py::from_file"}, **SMALL)
    again(["CTS", "Random"])
    Path("number.txt").write_text("2")
    again(["CTS"])
    assert [values(load("out"), name, "x") for name in ("CTS", "Random")] == [[2] * 3, [None] * 3]
    before = stored_times()
    again(["CTS"])
    assert stored_times() == before


def test_the_points_of_a_sweep_never_mix_versions():
    sweep(["CTS"], {"n_items": [8, 12]}, out="out", measures={"x": lambda agent, env: 1}, **SMALL)
    sweep(["CTS"], {"n_items": [12]}, out="out", measures={"x": lambda agent, env: 2}, **SMALL)
    sweep(["CTS"], {"n_items": [8, 12]}, out="out", **SMALL)
    by_point = [values(results, "CTS", "x") for _, results in load("out").points]
    assert by_point == [[None] * 3, [2] * 3]


def test_a_measure_that_plays_on_affects_no_other():
    def plays_on(agent, env):
        return run(agent, env, seed=99, horizon=10).rounds + agent.round

    measures = {"first": plays_on, "round": lambda agent, env: agent.round, "last": plays_on}
    results = compare(["CTS"], measures=measures, **SMALL)
    assert [values(results, "CTS", name) for name in measures] == [[71] * 3, [51] * 3, [71] * 3]


def test_what_kwargs_would_silently_miss_is_reported():
    def make_env(**arguments):
        return gym.make("CascadeBandit-v0", **arguments)

    with pytest.warns(UserWarning, match="make_env gets no instance_seed"):
        compare(["CTS"], make_env, **SMALL)
    with pytest.raises(ValueError, match="the env doesn't name instance_seed"):
        compare([oracle], make_env, **SMALL)

    def forwards(n_items, n_slots, seed, **others):
        return plain_cts(n_items, n_slots, seed, **others)

    with pytest.warns(UserWarning, match=r"agent\.a doesn't vary forwards"):
        sweep([plain_cts, forwards], {"agent.a": [1, 2]}, **SMALL)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda agent, env: 1 / (agent.name != "CTS"), "ZeroDivisionError"),
        (lambda agent, env: None if agent.name == "CTS" else 1, "it returned None"),
        (lambda agent, env: np.nan if agent.name == "CTS" else 1, "it returned nan"),
        (lambda agent, env: [1, 2] if agent.name == "CTS" else True, r"it returned \[1, 2\]"),
    ],
)
def test_a_failing_measure_is_named_and_costs_no_run(function, cause):
    measures = {"bad": function, "good": lambda agent, env: np.array(3)}
    message = f'^The measure "bad" failed for "CTS" in run 0: {cause}'
    with pytest.raises(AgentError, match=message) as caught:
        compare(["CTS", "Random"], measures=measures, out="out", **SMALL)
    assert str(caught.value).count("The measure") == 1
    for results in (caught.value.results, load("out")):
        assert values(results, "CTS", "good") == [3] * 3
        assert values(results, "CTS", "bad") == [None] * 3
        assert values(results, "Random", "bad") == [1] * 3


@pytest.mark.parametrize(
    ("measures", "message"),
    [
        ([best_item], "must map each name to a function"),
        ({"x": 3}, r"must be a function of \(agent, env\)"),
        ({"x": lambda agent: 1}, r"must be a function of \(agent, env\)"),
        ({"regret": best_item}, "another name"),
        ({"rounds": best_item}, "another name"),
        ({1: best_item}, "must be text"),
    ],
)
def test_bad_measures_are_refused_before_any_run(measures, message):
    with pytest.raises(ValueError, match=message):
        compare(["CTS"], measures=measures, out="out")
    assert not Path("out").exists()


@pytest.mark.slow
def test_workers_and_a_cluster_give_the_same_values(cluster):
    Path("mine.py").write_text(FILE)
    measures = {"random": lambda agent, env: np.random.rand(), "updates": "mine.py::updates"}  # noqa: NPY002
    common = {"measures": measures, "stop_when": "done", "update_every": 5, "horizon": 50}
    tables = [
        compare(["CTS", "mine.py::Stops"], runs=2, **common, **where).summary()
        for where in ({"jobs": 1}, {"jobs": 2}, {"scheduler": cluster})
    ]
    columns = ["agent", "random_mean", "updates_mean", "rounds_mean"]
    assert all(table[columns].equals(tables[0][columns]) for table in tables)
    assert tables[0].set_index("agent").loc["Stops", columns[2:]].tolist() == [7, 10]


def test_a_folder_of_the_first_release_gains_a_measure_and_keeps_its_regret():
    shutil.copytree(ROOT / "tests/stored/format_1", "out", ignore=shutil.ignore_patterns("*.csv"))
    old = load("out")
    runs = old.runs["CTS"]
    arguments = {name: old.problem[name] for name in old.origin.arguments}
    sizes = {"horizon": old.problem["horizon"], "runs": runs.asked, "seed": old.problem["seed"]}
    compare(["CTS"], env_kwargs=arguments, out="out", measures={"best": best_item}, jobs=1, **sizes)
    new = load("out")
    assert new.runs["CTS"].final == pytest.approx(runs.final)
    assert values(new, "CTS", "best") == [best_item(None, old.env(run)) for run in runs.numbers]


def plain_cts(n_items, n_slots, seed, a=1):
    return CTS(n_items, n_slots, seed=seed, prior=(a, 1))


class Fixed:
    def __init__(self, ranking):
        self.ranking = ranking

    def act(self):
        return self.ranking

    def update(self, ranking, observation):
        pass


def oracle(instance_seed):
    env = gym.make("CascadeBandit-v0", instance_seed=instance_seed)
    return Fixed(env.unwrapped.optimal_ranking)


def test_a_function_stands_for_an_agent_and_takes_parameters():
    agents = ["CTS", "CTS:prior=(3,1)", plain_cts, functools.partial(plain_cts, a=3)]
    runs = compare(agents, **SMALL).runs
    assert runs["plain_cts"].final.tolist() == runs["CTS"].final.tolist()
    assert runs["plain_cts:a=3"].final.tolist() == runs["CTS:prior=(3,1)"].final.tolist()
    with pytest.raises(AgentError, match="must return an agent"):
        compare({"class": lambda: CTS}, **SMALL)


@pytest.mark.parametrize("env_kwargs", [{}, {"instance_seed": 5}])
def test_a_function_that_names_instance_seed_gets_that_of_its_run(env_kwargs):
    results = compare([oracle], env_kwargs=env_kwargs, out="out", **SMALL)
    assert results.runs["oracle"].final.tolist() == [0, 0, 0]
    assert "instance_seed, so it may know" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_instance_seed_is_refused_in_contests_and_where_it_is_not_the_problem():
    with pytest.raises(ValueError, match="oracle names instance_seed, which reveals the problem"):
        benchmark([oracle], problems=["small"])
    with pytest.raises(ValueError, match="resample=True"):
        compare([oracle], env_kwargs={"resample": True})
    for name, arguments in (("fair", ""), ("peeks", ", instance_seed")):
        body = "return CTS(n_items, n_slots)"
        text = f"from cascade_agents import CTS\ndef build(n_items, n_slots{arguments}): {body}"
        Path(f"{name}.py").write_text(text)
    with pytest.raises(AgentError, match="peeks names instance_seed") as caught:
        compare(["*.py::build"], **SMALL)
    assert caught.value.results.agents == ["fair"]


@pytest.mark.parametrize(
    ("env_id", "env_kwargs"),
    [
        ("SVDCascadeBandit-v0", {"n_items": 12, "levels": (0.5, 0.2)}),
        ("CascadeBandit-v0", {"resample": True, "beta_prior": (1, 3)}),
        ("ClickLogBandit-v0", EXTRAS["ClickLogBandit-v0"]),
    ],
)
def test_the_env_of_a_run_has_that_run_s_problem(env_id, env_kwargs):
    measures = {"sum": lambda agent, env: env.unwrapped.weights[::2].sum()}
    results = compare(["CTS"], env_id, env_kwargs, measures=measures, out="out", **SMALL)
    copies = [load("out"), pickle.loads(pickle.dumps(results))]
    if "clicks" in env_kwargs:
        with pytest.raises(ValueError, match="clicks was given as a Python object"):
            copies[0].env(0)
        copies = []
    for each in (results, *copies):
        envs = [each.env(run) for run in range(3)]
        assert [measures["sum"](None, env) for env in envs] == values(results, "CTS", "sum")
        assert envs[0] is not each.env(0)
    assert run(CTS(envs[0].unwrapped.n_items, envs[0].unwrapped.n_slots), envs[0]).rounds == 50
    with pytest.raises(ValueError, match="no run 3"):
        results.env(3)


@pytest.mark.slow
def test_a_stored_env_is_not_built_again_from_changed_code():
    text = "import gymnasium as gym\ndef make(): return gym.make('CascadeBandit-v0', n_items=9)\n"
    Path("my_env.py").write_text(text)
    compare(["CTS"], "my_env.py::make", out="out", **SMALL)
    Path("my_env.py").write_text(text + "class AnAgent: pass\n")
    assert load("out").env(0).unwrapped.n_items == 9
    Path("my_env.py").write_text(text.replace("=9", "=9, levels=(0.9, 0.1)"))
    with pytest.raises(ValueError, match="is not as it was"):
        load("out").env(0)
