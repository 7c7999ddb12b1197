"""`tune`: its search, its messages, and resuming it."""

import functools
import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest

from cascade_agents import AGENTS, make_agent
from cascade_agents.registry import RANGES, agent_parameters
from cascade_gym.experiments import AgentError, compare, tune
from command import cli
from scenes import make

pytestmark = pytest.mark.usefixtures("blank_figures", "spare_workers")
pytest.importorskip("optuna")
# Item 0 is never clicked and item 1 always, so the regret counts the rounds that show item 0.
DETERMINISTIC = {
    "env_kwargs": {"weights": [0, 1], "n_slots": 1},
    "horizon": 100,
    "runs": 1,
    "jobs": 1,
}


class Dial:
    """An agent whose regret is 1 + 100·|x − 0.3|, rounded up."""

    def __init__(self, x=0.9, fragile=False):
        assert not (fragile and x > 0.6), "too far"
        self.bad_rounds_left = 1 + 100 * abs(x - 0.3)

    def act(self):
        item = 0 if self.bad_rounds_left > 0 else 1
        self.bad_rounds_left -= 1
        return [item]

    def update(self, ranking, observation):
        pass


def test_tune_finds_the_minimum_starting_from_the_default():
    tuned = tune(Dial, {"x": (0, 1)}, **DETERMINISTIC)
    assert tuned.params["x"] == pytest.approx(0.3, abs=0.03)
    assert (tuned.trials.x[0], len(tuned.trials), tuned.at_edge) == (0.9, 30, [])
    assert compare([tuned.best], **DETERMINISTIC).summary().regret_mean[0] == tuned.regret
    assert tuned.regret == tuned.trials.regret_mean.min()


@pytest.mark.parametrize(
    ("x", "search_range"),
    [
        (0.30123456, (0, 1)),
        (0.30123456, (0.01, 1, "log")),
        (np.float64(0.30123456), (0, 1)),
        (1.0, [5, 4, 3, 2, 1]),
    ],
)
def test_the_first_trial_is_exactly_the_present_setting(x, search_range, capsys):
    tuned = tune(functools.partial(Dial, x=x), {"x": search_range}, 1, **DETERMINISTIC)
    assert (tuned.params, tuned.regret) == ({"x": x}, math.ceil(1 + 100 * abs(x - 0.3)))
    assert "whole numbers" not in capsys.readouterr().out


def test_tune_says_when_a_range_is_whole_numbers_or_leaves_the_present_setting_out(capsys):
    whole = functools.partial(Dial, x=1)
    assert set(tune(whole, {"x": (0, 3)}, 4, **DETERMINISTIC).trials.x) <= {0, 1, 2, 3}
    output = " ".join(capsys.readouterr().out.split())
    assert output.count("Only whole numbers") == 1 and "write (0.0, 3.0)" in output
    assert not set(tune(whole, {"x": (0.0, 3.0)}, 4, **DETERMINISTIC).trials.x) <= {0, 1, 2, 3}
    assert "whole numbers" not in capsys.readouterr().out
    tune(Dial, {"x": (0, 0.5)}, 1, **DETERMINISTIC)
    assert "present setting is not among the trials" in capsys.readouterr().out


def test_a_failed_trial_is_counted_and_a_winner_at_the_edge_is_pointed_out(capsys):
    tuned = tune(Dial, {"x": [0.5, 0.55, 0.7, 0.8], "fragile": [True]}, 12, **DETERMINISTIC)
    assert (tuned.params["x"], tuned.at_edge) == (0.5, ["x"])
    assert tuned.failed == (tuned.trials.x > 0.6).sum() > 0
    assert "is at the edge of its range" in capsys.readouterr().out
    with pytest.raises(AgentError, match=r"Every trial failed.*too far"):
        tune(Dial, {"x": (0.7, 1), "fragile": [True]}, 2, **DETERMINISTIC)


def test_the_command_resumes_ignores_jobs_and_ends_with_an_agent_to_paste():
    def command(out, jobs, trials):
        words = ["--search", "c=0.01:10:log", "-T", 300, "--runs", 2, "--trials", trials]
        return cli("tune", "CascadeUCB1", *words, "--jobs", jobs, "--out", out).stdout

    command("a", 1, 6)
    stored = {path: path.read_bytes() for path in Path("a").glob("*/*/*/*.json")}
    resumed, parallel = command("a", 1, 14), command("b", 2, 14)
    assert len(stored) == 12 and all(path.read_bytes() == stored[path] for path in stored)
    assert Path("a/trials.csv").read_bytes() == Path("b/trials.csv").read_bytes()
    winner = resumed.splitlines()[-1]
    assert winner == parallel.splitlines()[-1]
    assert cli("compare", winner, "-T", 5, "--runs", 9, "--jobs", 1, "--out", "c").exit_code == 0

    def seeds(folder):
        records = [json.loads(path.read_bytes()) for path in Path(folder).glob("*/*/*/*.json")]
        return {seed for record in records for seed in record["seeds"].values()}

    assert len(seeds("a")) == 2 * 3  # Each of the two runs has three seeds.
    assert seeds("a").isdisjoint(seeds("c"))


def test_over_several_problems_it_takes_the_geometric_mean():
    problems = [{"weights": [0, 1]}, {"weights": [0, 0.25]}]
    tuned = tune(
        Dial, {"x": [0.45]}, 1, **DETERMINISTIC | {"env_kwargs": {"n_slots": 1}}, over=problems
    )
    # The regrets are 16 and 16 * 0.25, so their geometric mean is 16 * 0.5.
    assert tuned.regret == pytest.approx(16 * 0.5, abs=0.5)


@pytest.mark.parametrize("name", RANGES)
def test_the_default_ranges_hold_only_values_that_the_agent_takes(name):
    for key, values in RANGES[name].items():
        assert key in agent_parameters(AGENTS[name])
        choices_or_ends = values if isinstance(values, list) else values[:2]
        for value in choices_or_ends:
            make_agent(name, make("LinearCascadeBandit-v0"), **{key: value})


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("TS-Cascade", "Give the ranges to search"),
        ("CascadeUCB1 --search d=1:2", 'no parameter "d"'),
        ("CascadeUCB1 --search c=2:1", "low < high"),
        ("CascadeUCB1 --search c=0:1:log", "0 < low"),
        ("CascadeUCB1 --search c=a:b", "must be (low, high)"),
        ("CascadeUCB1 --trials 100001", "limit of 100,000"),
        ("CascadeUCB1 -K 99", "more than n_items"),
        ("LinTS-Cascade", "needs item features"),
    ],
)
def test_bad_input_exits_with_status_2(words, cause):
    done = cli("tune", *words.split())
    assert done.exit_code == 2, done.stderr
    assert cause in done.stderr


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "optuna", None)
    with pytest.raises(ImportError, match=r"\[tune\]"):
        tune("CascadeUCB1")


def test_no_trial_depends_on_the_samplers_defaults(monkeypatch):
    """The trials stay the same when the sampler is given the defaults of Optuna 4."""
    import optuna

    def trials():
        search = {"c": (0.01, 10, "log"), "order": ["score", "uncertain"]}
        return tune("CascadeUCB1", search, 16, horizon=200, runs=1, jobs=1).trials

    usual = trials()
    other = functools.partial(optuna.samplers.TPESampler, multivariate=False, constant_liar=False)
    monkeypatch.setattr(optuna.samplers, "TPESampler", other)
    assert trials().equals(usual)


def test_an_optuna_that_would_try_other_settings_is_pointed_out(monkeypatch):
    monkeypatch.setattr("optuna.__version__", "4.5.0")
    with pytest.warns(UserWarning, match=r"Optuna 4\.5\.0 .* another winner.*optuna>=5"):
        assert len(tune("CascadeUCB1", trials=2, horizon=20, runs=1, jobs=1).trials) == 2
