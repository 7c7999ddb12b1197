"""Runs on a real Dask scheduler and workers, on loopback, started in other folders."""

import re
import socket
import sys
from pathlib import Path

import pytest

from cascade_gym.experiments import AgentError, compare, load
from command import cli

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("blank_figures", "spare_workers")]
distributed = pytest.importorskip("distributed")
AGENT = """
import os, psutil

def kill_the_dask_worker():
    ancestors = [psutil.Process(), *psutil.Process().parents()]
    next(process for process in ancestors if {"dask", "worker"} <= set(process.cmdline())).kill()

def is_the_first_to_get_here():
    try:
        os.rename(TRIGGER, TRIGGER + " met")
    except FileNotFoundError:
        return False
    return True

class Mine:
    def __init__(self, n_slots):
        self.n_slots, self.round = n_slots, 0

    def act(self):
        if self.round == 100 and is_the_first_to_get_here():
            kill_the_dask_worker()
        return [(self.round + slot) % 7 for slot in range(self.n_slots)]

    def update(self, ranking, observation):
        self.round += 1
"""


@pytest.mark.parametrize("cluster", [2], indirect=True)
def test_a_cluster_gives_the_local_results_though_a_worker_is_killed_in_mid_run(
    cluster, monkeypatch
):
    trigger = Path("trigger").resolve()
    Path("mine.py").write_text(f"TRIGGER = {str(trigger)!r}{AGENT}")
    Path("ratings.csv").write_text(
        "".join(f"{u},{u * i % 11},{u % 5 + 1}\n" for u in range(40) for i in range(1, 5))
    )
    # Nine runs are more than the client sends out at once.
    agents, problem = ["mine.py::Mine", "CTS", "LinTS-Cascade"], {"ratings": "ratings.csv"}
    local = compare(agents, None, problem, 500, 3, jobs=1).curves()

    trigger.touch()  # The first run to find this file kills its worker.
    flags = ["--ratings", "ratings.csv", "-T", 500, "--runs", 3, "--out", "out"]
    done = cli("compare", *agents, *flags, "--scheduler", cluster.scheduler.address)
    assert (done.exit_code, len(cluster.nthreads())) == (0, 1), done.stderr
    assert load("out").curves().equals(local)

    monkeypatch.setattr("cascade_gym.experiments.execution.cluster.LARGE_PROBLEM_BYTES", 0)

    class Local:
        def act(self):
            return [0, 1, 2, 3]

        def update(self, ranking, observation):
            pass

    remote, here = (
        compare([Local], None, problem, 50, 2, jobs=1, scheduler=s) for s in (cluster, None)
    )
    assert remote.curves().equals(here.curves())
    assert cluster.status == "running"


def test_a_scheduler_that_does_not_answer_is_a_clear_error(monkeypatch):
    monkeypatch.setattr("cascade_gym.experiments.execution.cluster.CONNECT_SECONDS", 1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        done = cli("compare", "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert (done.exit_code, "No Dask scheduler answered" in done.stderr) == (2, True)
    assert not Path("results").exists()


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r"\[cluster\]"):
        compare(scheduler="unused")


def test_an_agent_that_kills_its_worker_is_the_only_one_blamed():
    source = AGENT.replace(" and is_the_first_to_get_here()", "")
    source = source.replace("kill_the_dask_worker()\n", "os.kill(os.getpid(), 9)\n")
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    options = {"dashboard_address": "127.0.0.1:0", "host": "127.0.0.1", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as local,
        distributed.Client(local, set_as_default=False) as client,
        pytest.raises(AgentError) as caught,
    ):
        compare(["CTS", namespace["Mine"], "Greedy"], horizon=500, runs=2, scheduler=client)
    assert re.fullmatch(r'The agent "Mine" failed in run \d, round 101: .*', str(caught.value))
    assert caught.value.results.summary().runs.tolist() == [2, 2]
