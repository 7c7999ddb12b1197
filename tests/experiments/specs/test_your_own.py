"""The user's agents, learners and envs in `compare`."""

import functools
import os
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from cascade_agents import CTS
from cascade_gym.envs import PositionBasedBanditEnv
from cascade_gym.experiments import AgentError, compare, load
from cascade_gym.experiments.specs.user_code import find_code
from command import cli

pytestmark = pytest.mark.usefixtures("blank_figures", "spare_workers")
SMALL = {"horizon": 200, "runs": 2, "jobs": 1}
# Only item 2 is ever clicked, so any other list has a regret of 1.
CERTAIN = {"weights": [0, 0, 1], "n_slots": 1}
FORMULA = """
from cascade_agents import score_agent
from helper import bonus

@score_agent(unexamined_first=False)
def Mine(clicks, examined, rng, c=1.0):
    return (clicks + rng.random()) / (1 + examined) + c * bonus(examined)
"""
COIN = """
import gymnasium as gym
import numpy as np

class Coin(gym.Env):
    action_space, observation_space = gym.spaces.MultiDiscrete([2]), gym.spaces.MultiDiscrete([3])

    def __init__(self, instance_seed, loss=1.0):
        self.best, self.loss = instance_seed % 2, loss

    def reset(self, *, seed=None, options=None):
        return np.array([2]), {}

    def step(self, action):
        click = int(action[0] == self.best)
        return np.array([click]), click, False, False, {"regret": self.loss * (1 - click)}
"""


def final_regrets(results):
    return {label: runs.final.tolist() for label, runs in results.runs.items()}


def test_labels_and_partials_stand_for_the_agents_that_they_name():
    plain = final_regrets(compare(["CTS:prior=(1,9)"], **SMALL))["CTS:prior=(1,9)"]
    partial = functools.partial(CTS, prior=(1, 9))
    labelled = compare({"Informed": "CTS:prior=(1,9)", "a=b:c": partial}, **SMALL)
    assert final_regrets(labelled) == {"Informed": plain, "a=b:c": plain}
    assert final_regrets(compare([partial], **SMALL)) == {"CTS:prior=(1,9)": plain}
    cli("compare", "My own=cts:prior=(1,9)", "-T", 200, "--runs", 2, "--jobs", 1, "--out", "out")
    assert final_regrets(load("out")) == {"My own": plain}


@pytest.mark.slow
def test_a_formula_gives_the_same_runs_everywhere_and_an_edit_to_its_helper_changes_them(cluster):
    def write_helper(number):
        Path("helper.py").write_text(f"def bonus(n):\n    return {number} / (n + 1)\n")
        os.utime("helper.py", (0, 0))  # Python's own cache would miss this edit.

    def regrets(**options):
        return final_regrets(compare(["mine.py::Mine"], **SMALL | options))["Mine"]

    Path("mine.py").write_text(FORMULA)
    write_helper(1)
    first = regrets(out="out")
    assert regrets(jobs=2) == regrets(scheduler=cluster) == first
    write_helper(9)
    assert regrets(out="out") == regrets(scheduler=cluster) != first


@pytest.mark.slow
def test_a_formula_from_a_notebook_runs_in_workers_and_runs_again_if_its_global_changes():
    cell = {"__name__": "__main__"}
    exec(FORMULA.replace("from helper import bonus", "C = 1\nbonus = lambda n: C / (n + 1)"), cell)
    first = final_regrets(compare([cell["Mine"]], **SMALL, out="out"))
    assert final_regrets(compare([cell["Mine"]], **SMALL | {"jobs": 2})) == first
    cell["C"] = 9
    assert final_regrets(compare([cell["Mine"]], **SMALL, out="out")) != first


def test_update_and_act_get_only_the_further_arguments_that_they_name():
    seen = []

    class Asks:
        def act(self, available, features):
            seen.append((available.tolist(), features.shape))
            return [2]

        def update(self, ranking, observation, reward):
            seen.append(reward)

    class CallsItReward:  # The second argument is the observation, whatever its name.
        def act(self):
            return [2]

        def update(self, action, reward):
            seen.append(reward.tolist())

    problem = {"features": np.eye(3), "beta": [0, 0, 1], "n_slots": 1}
    compare([Asks, CallsItReward], "LinearCascadeBandit-v0", problem, 1, 1, jobs=1)
    assert seen == [([1, 1, 1], (3, 3)), 1.0, [1]]


def test_a_learner_is_stopped_at_the_horizon_and_sees_neither_info_nor_weights():
    seen = []

    class Greedy:
        def __init__(self, n_slots):
            self.n_slots = n_slots

        def act(self, observation):
            return [0]

        def update(self, batch):
            pass

        def learn(self, env):
            seen.append(any(hasattr(env.unwrapped, name) for name in ("weights", "env")))
            for _ in range(10**6):
                try:
                    env.reset(seed=1)
                    seen.append(env.step(self.act(None))[-1])
                except Exception:
                    continue

    results = compare([Greedy], None, CERTAIN, 7, 1, jobs=1)
    assert (final_regrets(results), seen) == ({"Greedy": [7]}, [False] + [{}] * 6)


def test_a_learner_that_stops_early_fails():
    quitter = type("Quitter", (), {"learn": lambda self, env: env.step([0, 1])})
    with pytest.raises(AgentError, match="returned after 1 of 200 lists"):
        compare([quitter], **SMALL)


def wrapped(instance_seed, horizon, n_items=16):
    arguments = {"instance_seed": instance_seed, "horizon": horizon, "n_items": n_items}
    return gym.wrappers.RecordEpisodeStatistics(gym.make("PositionBasedBandit-v0", **arguments))


@pytest.mark.parametrize("env", [wrapped, PositionBasedBanditEnv, functools.partial(wrapped)])
def test_an_env_given_as_a_function_or_a_class_gives_the_same_results_as_its_id(env):
    by_id = compare(["CTS"], "PositionBasedBandit-v0", {"n_items": 9}, **SMALL)
    assert final_regrets(compare(["CTS"], env, {"n_items": 9}, **SMALL)) == final_regrets(by_id)


def test_an_env_from_a_file_needs_no_base_of_ours_and_an_edit_is_another_problem():
    Path("coin.py").write_text(COIN)
    words = ["compare", "CascadeUCB1:c=1e-9", "--env", "coin.py::Coin", "--set", "loss=0.25"]
    words += ["-T", 10, "--runs", 2, "--jobs", 1, "--out", "out"]
    assert cli(*words).exit_code == 0
    # It tries the wrong item once.
    summary = load("out").summary()[["regret_mean", "reward_mean", "best_share"]]
    assert summary.values.tolist() == [[0.25, 9, 0.9]]
    assert "--env coin.py::Coin --set loss=0.25" in Path("out/report.html").read_text("utf-8")
    Path("coin.py").write_text(COIN.replace("% 2", "% 1"))
    assert "another problem: source" in cli(*words).stderr


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("MultiDiscrete([2])", "Discrete(2)", "its action space is Discrete"),
        ("MultiDiscrete([3])", "MultiDiscrete([2])", "observation space is"),
        ('"regret"', '"loss"', 'no info["regret"]'),
        ("instance_seed % 2", "1 / 0", "ZeroDivisionError"),
        ("self.best, self.loss =", "self.horizon = 5; self.best, self.loss =", "ends after 5"),
    ],
)
def test_an_env_that_lacks_something_is_refused_before_any_run(old, new, cause):
    Path("coin.py").write_text(COIN.replace(old, new))
    done = cli("compare", "CTS", "--env", "coin.py::Coin")
    assert (done.exit_code, cause in done.stderr) == (2, True), done.stderr


def test_a_registered_envs_wrappers_are_kept(monkeypatch):
    spec = gym.wrappers.ClipReward(gym.make("CascadeBandit-v0"), 0, 0.5).spec
    monkeypatch.setitem(gym.registry, "Clipped-v0", spec)
    plain, clipped = (compare(["CTS"], env, **SMALL).summary() for env in (None, "Clipped-v0"))
    assert clipped.reward_mean[0] == plain.reward_mean[0] / 2


def test_a_relative_import_path_follows_the_working_directory(tmp_path, monkeypatch):
    for project in ("one", "two"):
        (tmp_path / project / "lib").mkdir(parents=True)
        monkeypatch.chdir(tmp_path / project)
        Path("mine.py").write_text("import sys\nsys.path.insert(0, 'lib')\nfrom far import Env")
        Path("lib/far.py").write_text(f"class Env:\n    project = {project!r}")
        assert find_code("mine.py", "Env").value.project == project
