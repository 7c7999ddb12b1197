"""`save_models`: Stable-Baselines3 (SB3) models in the results folder, and scripts that finish."""

import json
import os
import pickle
import re
import shutil
from pathlib import Path

import pytest

from cascade_gym.experiments import AgentError, compare, load
from cascade_gym.experiments.storage import safe_file_name
from command import cli

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("blank_figures")]
PPO = "PPO:n_envs=2"
SHORT = {"horizon": 20, "runs": 2, "jobs": 1, "out": "out"}


@pytest.fixture
def sb3():
    return pytest.importorskip("stable_baselines3")


def weight_sum(agent, env):
    return float(agent.policy.parameters_to_vector().sum())


def models():
    return sorted(Path("out/models").iterdir())


def test_models_are_added_to_stored_runs_without_changing_them(sb3):
    agents = {"../a:b*": PPO, "CTS": "CTS"}
    plain = compare(agents, **SHORT)
    with pytest.raises(ValueError, match="save_models=True"):
        plain.model("../a:b*", 0)
    saved = compare(agents, save_models=True, **SHORT)
    assert saved.curves().equals(plain.curves())
    assert saved.runs["CTS"].seconds.tolist() == plain.runs["CTS"].seconds.tolist()  # reused
    paths = [saved.model("../a:b*", run) for run in (0, 1)]
    assert [path.absolute() for path in models()] == paths
    assert paths[0].name.startswith("_a_b_-run0-")

    # A new measure repeats the runs, which keep their models. It is given the model itself.
    measured = compare(agents | {"CTS": PPO}, measures={"sum": weight_sum}, **SHORT)
    sums = [run["experiment"]["sum"] for run in measured.runs["../a:b*"].measures]
    assert sums == [weight_sum(sb3.PPO.load(path), None) for path in paths]
    assert measured.model("../a:b*", 1) == paths[1]

    shutil.move("out", "moved")
    with pytest.raises(FileNotFoundError, match="open it with load"):
        pickle.loads(pickle.dumps(saved)).model("../a:b*", 0)
    moved = load("moved")
    assert moved.model("../a:b*", 0) == Path("moved/models", paths[0].name).absolute()
    for label, run, message in [("PPO", 0, "must be one of"), ("../a:b*", 2, "has no run 2")]:
        with pytest.raises(ValueError, match=message):
            moved.model(label, run)


@pytest.mark.parametrize("elsewhere", [{}, {"instance_seed": 0}])
def test_on_another_problem_a_model_names_the_one_that_it_was_trained_on(sb3, elsewhere):
    trained = compare([PPO], save_models=True, **SHORT)
    path, settings = trained.model(PPO, 1), {"horizon": 3, "runs": 1, "jobs": 1}
    with pytest.warns(UserWarning, match="the one problem that it knows") as caught:
        compare([path], env_kwargs=elsewhere, **settings)
    seed = int(re.search(r"--set instance_seed=(\d+)", str(caught[0].message))[1])
    at_home = compare([path], env_kwargs={"instance_seed": seed}, **settings)  # no warning
    weights = [results.env(run).unwrapped.weights for results, run in [(trained, 1), (at_home, 0)]]
    assert weights[0].tolist() == weights[1].tolist()


def test_a_changed_model_is_made_again_and_is_not_overwritten(sb3):
    first = compare([PPO], save_models=True, **SHORT)
    changed, kept = (first.model(PPO, run) for run in (0, 1))
    changed.write_bytes(b"trained further")
    with pytest.raises(FileNotFoundError, match="has changed"):
        first.model(PPO, 0)
    second = compare([PPO], save_models=True, **SHORT)
    assert second.runs[PPO].seconds[1] == first.runs[PPO].seconds[1]
    assert second.model(PPO, 1) == kept
    assert sb3.PPO.load(second.model(PPO, 0)).num_timesteps == 18  # The last step is cut short.
    assert changed.read_bytes() == b"trained further"


POLICY = """
from stable_baselines3.common.policies import ActorCriticPolicy

class Policy(ActorCriticPolicy):
    is_mine = True
"""


def test_an_edited_agent_has_its_own_model_which_loads_without_its_file(sb3):
    settings = SHORT | {"runs": 1, "save_models": True}
    compare({"Mine": PPO}, **settings)
    Path("mine.py").write_text(POLICY)
    results = compare({"Mine": f"{PPO},policy=mine.py::Policy"}, **settings)
    Path("mine.py").unlink()
    stored = load("out")
    [earlier] = set(stored.agents) - {"Mine"}
    assert stored.model("Mine", 0) == results.model("Mine", 0)
    assert sb3.PPO.load(stored.model("Mine", 0)).policy.is_mine
    assert not hasattr(sb3.PPO.load(stored.model(earlier, 0)).policy, "is_mine")


def test_on_a_cluster_the_client_writes_the_model(sb3, cluster):
    results = compare([PPO], save_models=True, scheduler=cluster, **SHORT | {"runs": 1})
    assert [path.absolute() for path in models()] == [results.model(PPO, 0)]
    assert cluster.submit(os.listdir).result().count("out") == 0


def test_the_commands_saved_model_runs_as_an_agent(sb3):
    flags = ["-T", 20, "--runs", 1, "--jobs", 1, "--set", "instance_seed=0"]
    assert cli("compare", PPO, *flags, "--save-models", "--out", "out").exit_code == 0
    [path] = models()
    done = cli("compare", path, *flags, "--out", "again")
    assert done.exit_code == 0, done.output
    assert "pretrained" in load("again").agents[0]


def test_a_measure_that_steps_the_models_own_env_fails_alone(sb3):
    measures = {"more": lambda agent, env: agent.learn(10).num_timesteps}
    with pytest.raises(AgentError, match="The run is over") as caught:
        compare([PPO], measures=measures, horizon=8, runs=1, jobs=1)
    assert caught.value.results.agents == [PPO]


def test_the_flag_needs_a_folder_and_an_agent_with_a_model():
    with pytest.raises(ValueError, match="add out="):
        compare(["CTS"], save_models=True)
    with pytest.warns(UserWarning, match="No model was saved"):
        compare(["CTS"], save_models=True, **SHORT)


def test_a_label_never_names_a_windows_device():
    assert [safe_file_name(name) for name in ("aux.py", "auxiliary.py")] == [
        "aux_py",
        "auxiliary.py",
    ]


# Item 0 always attracts and the others never do, so a list without it has a regret of 1.
CERTAIN = {"weights": [1, 0, 0, 0], "n_slots": 2}
SCRIPT = """
import json, sys, time
import gymnasium as gym

env_id, steps, way = sys.argv[1], int(sys.argv[2]), sys.argv[3]
env = gym.make(env_id)
env.reset()
taken = clicks = 0
try:
    while way == "endless" or taken < (steps if way == "whole" else 30):
        _, reward, terminated, truncated, _ = env.step([1, 2, 0, 3][taken % 4])
        assert not truncated
        taken, clicks = taken + 1, clicks + reward
        if terminated:
            env.reset()
    if way == "broken":
        raise OSError("the disk is full")
    if way == "hanging":
        time.sleep(1000)
finally:
    with open(f"{way}.json", "w") as file:
        json.dump([steps, taken, clicks], file)
"""


def run_script(way, **settings):
    Path("train.py").write_text(SCRIPT)
    agents = {way: f"python train.py {{discrete}} {{steps}} {way}"}
    results = compare(agents, None, CERTAIN, horizon=10, runs=1, jobs=1, out="out", **settings)
    assert results.runs[way].final.tolist() == [5]  # Every other list lacks item 0.
    return results


def written_by(way):
    return json.loads(Path(f"{way}.json").read_text())


def test_a_script_runs_to_its_end_once_and_later_lists_do_not_count():
    run_script("whole")
    assert written_by("whole") == [10_030, 19, 4]
    results = run_script("whole", save_models=True)
    assert written_by("whole") == [10_030, 10_030, 10_030 // 4]
    with pytest.raises(ValueError, match="A script then saves its model itself"):
        results.model("whole", 0)
    Path("whole.json").write_text("[]")
    run_script("whole", save_models=True)  # This only replays the run.
    assert written_by("whole") == []


def test_an_endless_script_is_stopped_at_twice_its_steps():
    with pytest.warns(UserWarning, match="was stopped after twice"):
        run_script("endless", save_models=True)
    steps, taken, _ = written_by("endless")
    assert 2 * steps <= taken <= 2 * steps + 2  # It is stopped at the end of a list.


@pytest.mark.parametrize(("way", "timeout"), [("broken", None), ("hanging", 5)])
def test_a_script_that_fails_after_the_horizon_keeps_its_regret(way, timeout):
    with pytest.warns(UserWarning, match="failed or timed out after the horizon"):
        run_script(way, save_models=True, timeout=timeout)
    [record] = Path("out").glob("*/compare/*/0.json")
    assert "script_end" not in json.loads(record.read_text())  # so that it is run again


CHECKPOINTS = """
import sys
import gymnasium as gym
import torch

env = gym.make(sys.argv[1])
env.reset()
for step in range(30):
    torch.save(step, sys.argv[2])
    env.step([0, 1])
torch.load(sys.argv[2])
"""


def test_a_replay_does_not_overwrite_a_model_outside_the_project(monkeypatch):
    torch = pytest.importorskip("torch")
    model = Path("model.pt").absolute()
    Path("project").mkdir()
    monkeypatch.chdir("project")
    Path("train.py").write_text(CHECKPOINTS)
    agents = [f'python train.py {{env}} "{model.as_posix()}"']
    settings = {"horizon": 10, "runs": 1, "jobs": 1, "out": "out", "save_models": True}
    compare(agents, **settings)
    [record] = Path("out").glob("*/compare/*/0.json")
    assert json.loads(record.read_text())["reads"]["agent"]["files"][model.as_posix()] == "written"
    with pytest.warns(UserWarning, match="a replay may not change"):
        compare(agents, **settings)
    assert torch.load(model) == 29
