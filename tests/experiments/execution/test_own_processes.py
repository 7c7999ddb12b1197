"""Each user file runs in its own process, and processes that a run starts end with the run."""

import os
from pathlib import Path

import matplotlib
import pytest
from test_failures import is_gone

from cascade_gym.experiments import benchmark, compare, sweep, tune
from cascade_gym.experiments.execution import worker_process
from command import wait_until

pytestmark = pytest.mark.usefixtures("blank_figures")
psutil = pytest.importorskip("psutil")
AGENT = """
import os, subprocess, sys, warnings
import numpy as np
with open("imports.txt", "a") as log:
    print(os.getpid(), __file__, file=log)
{top}

class Agent:
    def __init__(self, c=1.0):
        {init}

    def act(self):
        np.ones(1) / 0
        return [0, 1]

    def update(self, ranking, observation):
        pass
"""
SLEEPER = "[sys.executable, '-c', 'import time; time.sleep(300)']"
SAVE_PID = "os.makedirs(f'pids/{pid}')"
CHILD = f"pid = subprocess.Popen({SLEEPER}).pid; {SAVE_PID}"
# The sleeping process's parent exits at once, so it is no longer a descendant of the worker.
ORPHAN = f'subprocess.run([sys.executable, "-c", "import os, subprocess, sys; {CHILD}"])'
SMALL = {"horizon": 5, "runs": 2}


def write_agent(name, top="", init="pass"):
    Path(name).mkdir()
    Path(name, "agent.py").write_text(AGENT.format(top=top, init=init))


def files_by_process():
    """Map each process id to the folders of the agents that the process has imported."""
    found = {}
    for line in Path("imports.txt").read_text().splitlines():
        pid, file = line.split(" ", 1)
        found.setdefault(int(pid), set()).add(Path(file).parent.name)
    return found


@pytest.mark.parametrize("forks", sorted({worker_process.FORKS, False}))
def test_one_files_settings_reach_neither_the_command_nor_another_file(forks, monkeypatch):
    monkeypatch.setattr(worker_process, "FORKS", forks)
    write_agent("ada", "import matplotlib; matplotlib.rcParams['text.usetex'] = True")
    write_agent("bo", init="warnings.simplefilter('error'); np.seterr(all='ignore')")
    write_agent("cy", "np.mean = None")
    write_agent("di", init="assert np.mean([1]) and 'matplotlib' not in sys.modules")
    assert len(compare(["*/agent.py::Agent", "CTS"], jobs=1, **SMALL).agents) == 5
    assert not matplotlib.rcParams["text.usetex"]
    assert os.getpid() not in files_by_process()
    assert {len(files) for files in files_by_process().values()} == {1}


@pytest.mark.slow
@pytest.mark.usefixtures("spare_workers")
def test_no_command_imports_an_agents_file_itself():
    write_agent("ada")
    agent = "ada/agent.py::Agent"
    assert len(sweep([agent], {"agent.c": [1, 2], "n_items": [4, 5]}, jobs=1, **SMALL).points) == 4
    assert len(benchmark([agent], ["small", "close"], jobs=1, **SMALL).summary()) == 2
    found = tune(agent, {"c": [object, 2.0]}, trials=2, jobs=1, **SMALL)
    assert len(compare([found.best], jobs=1, **SMALL).agents) == 1
    assert os.getpid() not in files_by_process()


def test_an_envs_file_leaves_matplotlibs_settings_alone():
    Path("env.py").write_text(
        "import gymnasium as gym, matplotlib; matplotlib.rcParams['text.usetex'] = True\n"
        "make = lambda: gym.make('CascadeBandit-v0')"
    )
    compare(["Random"], "env.py::make", jobs=1, **SMALL)
    assert not matplotlib.rcParams["text.usetex"]


def all_have_ended(count):
    pids = list(map(int, (path.name for path in Path("pids").iterdir())))
    assert len(pids) == count
    for pid in filter(psutil.pid_exists, pids):
        try:
            process = psutil.Process(pid)
        except psutil.NoSuchProcess:
            continue
        wait_until(lambda process=process: is_gone(process))
    return True


@pytest.mark.parametrize("start", [CHILD, ORPHAN], ids=["child", "orphan"])
def test_an_agents_processes_end_with_its_run(start):
    earlier = "map(int, os.listdir('pids'))"
    check = f"assert not [p for p in {earlier} if is_running(p)]"
    top = (
        "import psutil, time\n"
        "def is_running(pid):\n"
        "    time.sleep(0.5)\n"
        "    return psutil.pid_exists(pid) and psutil.Process(pid).status() != 'zombie'"
    )
    Path("pids").mkdir()
    write_agent("ada", top, init=f"{check}; {start}")
    compare(["ada/agent.py::Agent"], jobs=1, **SMALL)
    assert all_have_ended(2)


def test_a_scripts_processes_end_with_its_run():
    Path("train.py").write_text(
        f"import os, subprocess, sys, gymnasium as gym\n{CHILD}\n{ORPHAN}\n"
        "env = gym.make(sys.argv[1])\nenv.reset()\nwhile True:\n    env.step([0, 1])"
    )
    compare(["python train.py {env}"], horizon=5, runs=1, jobs=1)
    assert all_have_ended(2)


@pytest.mark.skipif(not worker_process.FORKS, reason="only a worker that forks has a child")
def test_a_worker_that_ends_by_itself_does_not_wait_for_its_child(monkeypatch):
    """loky lets a worker exit if its memory has grown, or, as here, if it can't be killed."""
    monkeypatch.setattr(worker_process, "_can_kill", lambda: False)
    write_agent("ada")
    assert compare(["ada/agent.py::Agent"], jobs=1, **SMALL).agents == ["Agent"]


@pytest.mark.usefixtures("spare_workers")
def test_a_runs_warning_filter_does_not_reach_another_class_of_its_file():
    strict = "class Strict(Agent):\n    __init__ = lambda self: warnings.simplefilter('error')\n"
    write_agent("ada")
    with Path("ada/agent.py").open("a") as file:
        file.write(f"{strict}    act = lambda self: [0, 1]")
    agents = ["ada/agent.py::Strict", "ada/agent.py::Agent"]
    assert len(compare(agents, jobs=1, **SMALL).agents) == 2
