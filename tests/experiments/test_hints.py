"""A newcomer's usual mistakes get a warning, or an error that says what to do."""

import functools
import shlex
from pathlib import Path

import numpy as np
import pytest

from cascade_agents import CTS, top_k
from cascade_agents.registry import RANGES
from cascade_agents.sb3.presets import ALGORITHMS, SESSION_RANGES
from cascade_agents.testing import AgentMistake, check_agent
from cascade_gym.experiments import Tuned, compare, run, sweep, tune
from cascade_gym.experiments.comparison import run_comparison
from cascade_gym.experiments.grids import SharedSettings
from cascade_gym.experiments.runner import Runner
from cascade_gym.experiments.search_space import make_range, parse_range, search_flag
from cascade_gym.experiments.specs.agent_config import agent_specs
from command import cli
from scenes import make

SMALL = {"horizon": 3, "runs": 2, "jobs": 1}


class Mine:
    def __init__(self, n_items, n_slots, c=1.0):
        self.n_slots, self.clicks = n_slots, np.zeros(n_items)

    def act(self):
        return top_k(self.clicks, self.n_slots)

    def update(self, ranking, observation):
        self.clicks[ranking] += observation == 1


def test_weights_with_the_best_first_get_one_warning():
    with pytest.warns(UserWarning, match="best items first.*another order") as caught:
        sweep([Mine], {"n_slots": [1, 2]}, None, {"weights": [0.5, 0.3, 0.3, 0.1]}, **SMALL)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("agent", "weights"),
    [(Mine, [0.5, 0.1, 0.3]), (Mine, [0.5, 0.1]), (Mine, [0.2] * 3), ("CTS", [0.5, 0.3, 0.1])],
)
def test_no_warning_where_the_order_of_the_weights_gives_no_head_start(agent, weights):
    compare([agent], None, {"weights": weights}, **SMALL)


def test_a_sweep_warns_when_it_replaces_a_value_of_one_among_several_agents():
    tuned = functools.partial(Mine, c=0.1)
    with pytest.warns(UserWarning, match='replaces the c that you set for "tuned":') as caught:
        sweep({"plain": Mine, "tuned": tuned}, {"agent.c": [1, 2]}, **SMALL)
    assert len(caught) == 1
    sweep([tuned, "CTS"], {"agent.c": [1, 2]}, **SMALL)  # No warning, since CTS has no c.


@pytest.mark.parametrize(("period", "count"), [(2, 0), (3, 1)])
def test_a_run_that_ends_before_the_first_drift_gets_a_note(period, count):
    notes = []
    runner = Runner("compare", store=None, jobs=1)
    runner.listener.note = notes.append
    env = "DriftingCascadeBandit-v0"
    shared = SharedSettings(env, {"period": period}, horizon=3, runs=1, seed=0)
    run_comparison(runner, [Mine], shared)
    assert sum("Nothing drifts" in note for note in notes) == count


def test_a_measure_that_one_run_lacks_has_no_mean_and_the_warning_says_so():
    class Measured(Mine):
        def measures(self):
            return {"x": 1.0 if self.clicks.any() else np.nan}

    problem = {"weights": [0.5, 0.6], "n_slots": 1}
    with pytest.warns(UserWarning, match="x_mean is NaN"):
        results = compare([Measured], env_kwargs=problem, horizon=1, runs=8, jobs=1)
    assert np.isnan(results.summary().x_mean[0])
    assert {"agent": {"x": 1.0}} in results.runs["Measured"].measures


def test_tune_prints_its_default_ranges_and_no_note_about_a_parameter_without_a_value(capsys):
    class NeedsRate(Mine):
        def __init__(self, n_items, n_slots, rate):
            super().__init__(n_items, n_slots)

    pytest.importorskip("optuna")
    tune("CTS", trials=1, **SMALL)
    assert capsys.readouterr().out.startswith("Searching the default ranges: --search 'prior=(1,1)")
    tune(NeedsRate, {"rate": (0.1, 1.0)}, trials=1, **SMALL)
    assert capsys.readouterr().out.startswith("Trial 1")
    Path("a.py").touch()
    (script,) = agent_specs("python a.py {env} {lr} {gamma}:gamma=0.9")
    assert (script.lacks_value("lr"), script.lacks_value("gamma")) == (True, False)


def test_every_default_range_survives_a_round_trip_through_the_search_flag():
    sb3_ranges = [algorithm.ranges for algorithm in ALGORITHMS.values()]
    for ranges in (*RANGES.values(), *sb3_ranges, *SESSION_RANGES.values()):
        for name, given in ranges.items():
            _, flag_value = shlex.split(search_flag(name, make_range(name, given, default=None)))
            key, text = flag_value.split("=", 1)
            assert repr(parse_range(key, text)) == repr(given)


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("compare mine.py:Eps", '"mine.py::Eps"'),
        ("compare mine.py:Eps:eps=0.1", '"mine.py::Eps:eps=0.1"'),
        ("compare UCB", 'Did you mean "CascadeUCB1", "CascadeKL-UCB", '),
        ("compare --env drifting", 'Did you mean "DriftingCascadeBandit-v0"?'),
        ("compare --set weights=[0.1, 0.5]", "leave out the spaces or quote it"),
        ("compare --set weights=[0.1, 0.5, 0.2]", "leave out the spaces or quote it"),
        ("sweep CascadeUCB1 --over c=1,2", 'write "agent.c"'),
        ("sweep --over env=A,B", "A sweep has one env"),
    ],
)
def test_a_mistyped_command_gets_a_hint(words, hint):
    done = cli(*words.split())
    assert done.exit_code == 2, done.stderr
    assert hint in done.stderr


class OtherSizes(Mine):
    def __init__(self, L, K):
        super().__init__(L, K)


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: compare([Tuned("CTS", {}, 1.0, [], 0, None)]), r"pass its \.best"),
        (lambda: compare(env=make("CascadeBandit-v0")), "env_kwargs"),
        (lambda: compare([OtherSizes]), "rename it to n_items or n_slots"),
        (lambda: run(Mine, make("CascadeBandit-v0")), r"Build one, as in run\(Mine\("),
    ],
)
def test_a_mistaken_call_gets_a_hint(call, hint):
    with pytest.raises(ValueError, match=hint):
        call()


@pytest.mark.parametrize("use", [bool, lambda reward: reward.fill(7)])
def test_check_agent_says_that_a_second_argument_called_reward_is_the_observation(use):
    class Rewarded(Mine):
        def update(self, ranking, reward):
            use(reward)

    with pytest.raises(AgentMistake, match=r"second argument of update\(\) is the observation"):
        check_agent(Rewarded)


def test_an_agent_list_with_commas_gets_a_hint():
    with pytest.raises(ValueError, match="spaces between agents"):
        agent_specs(["CTS,Random"])


def test_a_click_model_given_by_name_points_to_the_envs():
    with pytest.raises(ValueError, match="PositionBasedBandit-v0"):
        make("CascadeBandit-v0", click_model="pbm")


def test_an_act_that_returns_nothing_gets_a_hint():
    class Silent(Mine):
        def act(self):
            super().act()

    with pytest.raises(ValueError, match="lack a return statement"):
        run(Silent(16, 2), make("CascadeBandit-v0", horizon=3))


def test_a_whole_dict_observation_given_to_update_gets_a_hint():
    env = make("CascadeSession-v0")
    env.reset(seed=0)
    observation, *_ = env.step([0, 1])
    with pytest.raises(ValueError, match=r'Pass observation\["feedback"\]'):
        CTS(16, 2).update([0, 1], observation)
