"""A real Dask scheduler and two workers, on loopback, started in other folders."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from cascade_gym.experiments import compare, load
from command import cli
from test_failures import wait_until

distributed = pytest.importorskip("distributed")
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
AGENT = """
import os
from pathlib import Path

class Mine:
    def __init__(self, n_slots):
        self.n_slots, self.round = n_slots, 0

    def act(self):
        if self.round == 100 and Path("doomed").exists():
            os.kill(os.getpid(), 9)
        return [(self.round + slot) % 7 for slot in range(self.n_slots)]

    def update(self, ranking, observation):
        self.round += 1
"""


@pytest.fixture
def cluster(tmp_path_factory):
    processes = []

    def start(*words):
        folder = tmp_path_factory.mktemp("dask")
        command = [sys.executable, "-m", "dask", *words, *LOOPBACK]
        processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
        return folder

    try:
        card = start("scheduler", "--port", "0", "--scheduler-file", "card.json") / "card.json"
        wait_until(lambda: card.exists() and card.read_text().strip().endswith("}"))
        address = json.loads(card.read_text())["address"]
        folders = [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
        (folders[0] / "doomed").touch()
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield client, processes[1]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_local_figures_though_a_worker_is_killed_in_mid_run(
    cluster, monkeypatch
):
    client, doomed = cluster
    Path("mine.py").write_text(AGENT)
    Path("ratings.csv").write_text(
        "".join(f"{u},{u * i % 11},{u % 5 + 1}\n" for u in range(40) for i in range(1, 5))
    )
    agents, problem = ["mine.py::Mine", "CTS", "LinTS-Cascade"], {"ratings": "ratings.csv"}
    local = compare(agents, None, problem, 500, 12, jobs=1).curves()

    done = cli(
        "compare",
        *agents,
        "--ratings",
        "ratings.csv",
        "-T",
        500,
        "--runs",
        12,
        "--scheduler",
        client.scheduler.address,
        "--out",
        "out",
    )
    assert (done.exit_code, doomed.wait(10) != 0) == (0, True), done.stderr
    assert load("out").curves().equals(local)

    monkeypatch.setattr("cascade_gym.experiments.cluster.LARGE_PROBLEM_BYTES", 0)

    class Local:
        def act(self):
            return [0, 1, 2, 3]

        def update(self, ranking, observation):
            pass

    remote, here = (
        compare([Local], None, problem, 50, 2, jobs=1, scheduler=s) for s in (client, None)
    )
    assert remote.curves().equals(here.curves())
    assert client.status == "running"


def test_a_scheduler_that_does_not_answer_is_a_clear_error(monkeypatch):
    monkeypatch.setattr("cascade_gym.experiments.cluster.CONNECT_SECONDS", 1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        done = cli("compare", "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert (done.exit_code, "No Dask scheduler answered" in done.stderr) == (2, True)
    assert not Path("results").exists()


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r"\[cluster\]"):
        compare(scheduler="unused")
