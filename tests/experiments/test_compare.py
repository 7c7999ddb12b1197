from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cascade_agents import CTS, TSCascade
from cascade_gym.experiments import compare
from cascade_gym.experiments.settings import parse_parameters, parse_value
from command import cli, shell

SMALL = {"horizon": 300, "runs": 3, "jobs": 1}
FLAGS = ["--horizon", 300, "--runs", 2, "--jobs", 1]
WEIGHTS = {"weights": [0.1, 0.2, 0.5, 0.5]}
AGENT_FILE = """
from dataclasses import dataclass
import numpy as np

@dataclass
class MyAgent:
    n_slots: int
    start: int = 0

    def act(self):
        return np.arange(self.n_slots) + self.start

    def update(self, ranking, observation):
        pass
"""


class FirstItems:
    def __init__(self, n_slots):
        self.n_slots = n_slots

    def act(self):
        return list(range(self.n_slots))

    def update(self, ranking, observation):
        pass


class GlobalDice(FirstItems):
    def act(self):
        return np.random.permutation(16)[: self.n_slots]  # noqa: NPY002


def regrets(results, agent):
    curves = results.curves()
    return curves[curves.agent == agent].regret.tolist()


def test_the_summary_is_the_statistics_of_the_curves_last_points():
    results = compare(["greedy", "CTS:prior=(1,4)", TSCascade], horizon=2_000, runs=6, jobs=1)
    summary, curves = results.summary(), results.curves()
    assert set(summary.agent) == {"Greedy", "CTS:prior=(1,4)", "TS-Cascade"}
    assert summary.regret_mean.is_monotonic_increasing
    assert list(curves.columns) == ["agent", "run", "step", "regret"]
    for row in summary.itertuples(index=False):
        final = curves[(curves.agent == row.agent) & (curves.step == 2_000)].regret
        low, high = stats.t.interval(0.95, 5, final.mean(), stats.sem(final))
        assert row[1:7] == pytest.approx((6, final.mean(), final.std(), final.median(), low, high))


def test_no_figure_depends_on_the_workers_the_other_agents_or_their_order():
    Path("mine.py").write_text(AGENT_FILE)
    agents = ["CTS", "CascadeLinUCB", GlobalDice, "mine.py::MyAgent:start=1"]
    problem = {"env": "SVDCascadeBandit-v0", "env_kwargs": {"n_items": 16}}
    together = compare(agents, **problem, **SMALL | {"jobs": 2})
    assert set(together.agents) == {"CTS", "CascadeLinUCB", "GlobalDice", "MyAgent:start=1"}
    for agent in agents:
        alone = compare([agent], **problem, **SMALL)
        assert regrets(alone, alone.agents[0]) == regrets(together, alone.agents[0])


def test_a_plain_agent_gets_the_regret_of_a_hand_calculation():
    summary = compare([FirstItems], env_kwargs=WEIGHTS, **SMALL).summary()
    assert summary.regret_mean[0] == pytest.approx(300 * (0.75 - 0.28))


def test_each_run_has_its_own_problem_unless_instance_seed_is_given():
    assert compare([FirstItems], **SMALL | {"runs": 12}).summary().regret_std[0] > 1
    fixed = compare([FirstItems], env_kwargs={"instance_seed": 4}, **SMALL)
    assert fixed.summary().regret_std[0] == pytest.approx(0, abs=1e-9)


def test_a_constructor_gets_only_what_it_names_and_the_features_of_its_own_problem():
    received = []

    class Curious(FirstItems):
        def __init__(self, n_slots, features, horizon, **rest):
            super().__init__(n_slots)
            received.append((features, horizon, rest))

    arguments = {"n_items": 9, "resample": True, "instance_seed": 0}
    compare([Curious], "LinearCascadeBandit-v0", arguments, **SMALL)
    assert [(f.shape, horizon, rest) for f, horizon, rest in received] == [((9, 5), 300, {})] * 3
    assert not np.allclose(received[0][0], received[1][0])


def test_a_subclass_that_hands_its_arguments_on_gets_them():
    class Mine(CTS):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)

    results = compare([Mine, CTS], **SMALL)
    assert regrets(results, "Mine") == regrets(results, "CTS")


def test_default_agents_include_the_linear_ones_where_there_are_features():
    standard = {"CTS", "TS-Cascade", "CascadeUCB1", "CascadeKL-UCB"}
    linear = {"LinTS-Cascade", "CascadeLinUCB", "CascadeLinTS", "RankedLinTS"}
    assert set(compare(**SMALL).agents) == standard
    assert set(compare(env="SVDCascadeBandit-v0", **SMALL).agents) == standard | linear


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e5", 100_000),
        ("true", True),
        ("None", None),
        ("0.2,0.1", (0.2, 0.1)),
        ("[64, 64]", [64, 64]),
        ("raise", "raise"),
        ("(User-ID,ISBN,2)", ("User-ID", "ISBN", 2)),
        ("open('made','w')", ("open('made'", "'w')")),
        ("9**9**9", "9**9**9"),
    ],
)
def test_values_are_parsed_and_never_evaluated(text, value):
    assert parse_value(text) == value
    assert not Path("made").exists()


def test_commas_inside_a_value_do_not_end_it():
    assert parse_parameters("prior=(1,2),net=[3,4], c=5") == {
        "prior": (1, 2),
        "net": [3, 4],
        "c": 5,
    }


def test_the_command_prints_a_sorted_table_and_names_a_new_folder():
    done = shell("compare", "Random", "cts", "-L", 8, "-K", 3, "--horizon", 5_000, "--runs", 2)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.index("CTS") < done.stdout.index("Random")
    folder = Path(done.stdout.splitlines()[-1].split()[-1])
    assert folder.parent == Path("results")
    expected = compare(["CTS"], None, {"n_items": 8, "n_slots": 3}, 5_000, 2, jobs=1).summary()
    assert pd.read_csv(folder / "summary.csv").regret_mean[0] == pytest.approx(
        expected.regret_mean[0]
    )
    assert pd.read_csv(folder / "curves.csv").step.max() == 5_000
    assert (folder / "regret.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("-L 5 -K 8", "n_slots=8 is more than n_items=5"),
        ("--set weights=0.1,1.5", "weights[1] is 1.5"),
        ("--set weights=[0.1,nan]", "weights[1] is nan"),
        ("--set level=0.1", 'no parameter "level". Did you mean "levels"'),
        ("--set levels", "key=value"),
        ("-L 5 --set n_items=6", "set twice"),
        ("CTS ts-casade", 'Did you mean "TS-Cascade"'),
        ("CTS cts", "given 2 times"),
        ("CTS:lam=1", 'CTS has no parameter "lam"'),
        ("CTS LinTS-Cascade", "needs item features"),
        ("--env CascadeBandits", 'Did you mean "CascadeBandit-v0"'),
        ("--env CartPole-v1", "not a cascade-gym env"),
        ("--env RatingsCascadeBandit-v0", "No ratings"),
        ("--ratings absent.csv", '"absent.csv" does not exist'),
        ("absent.py::Agent", '"absent.py" does not exist'),
        ("absent.module::Agent", "No module named"),
        ("mine.py", "Name the class"),
        ("mine.py::MyAgnet", 'Did you mean "MyAgent"'),
        ("mine.py::MyAgent:stop=1", 'no parameter "stop"'),
        ("broken.py::Agent", "line 2"),
        ("pathlib::Path", "no method act"),
        ("--seed -1", "seed=-1"),
        ("--jobs 0", "jobs=0"),
        ("--runs 0", "runs=0"),
        ("--runs 1000000000", "above the limit"),
        ("--horizon 1000000000000000", "above the limit"),
        ("-L 1000000000000", "above the limit"),
        ("--out mine.py", "is a file"),
    ],
)
def test_bad_input_is_one_line_and_status_2_before_any_run(words, cause):
    Path("mine.py").write_text(AGENT_FILE)
    Path("broken.py").write_text("x = 1\nx / 0\n")
    done = cli("compare", *words.split())
    assert done.exit_code == 2
    assert cause in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert not Path("results").exists()


def test_list_shows_envs_agents_and_parameters():
    shown = cli("list").stdout
    for word in ("RatingsCascadeBandit-v0", "CascadeKL-UCB", "lam=0.01"):
        assert word in shown


@pytest.mark.parametrize("file", ["ml-latest-small/ratings.csv", "movietweetings-100k/ratings.dat"])
def test_real_ratings_run_with_the_standard_and_linear_agents(real_data, file):
    done = cli("compare", "--ratings", real_data / file, *FLAGS, "--out", "out")
    assert done.exit_code == 0
    assert len(pd.read_csv("out/summary.csv")) == 8
