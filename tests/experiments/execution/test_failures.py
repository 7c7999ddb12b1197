"""Agents that fail, and commands that are interrupted."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from cascade_gym.experiments import AgentError, compare, load
from command import COMMAND, cli, wait_until
from scenes import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("blank_figures")]
psutil = pytest.importorskip("psutil")
posix_only = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
AGENTS = """
import os, sys

class Base:
    round = 1

    def act(self):
        return self.misbehave() if self.round == 7 else [0, 1]

    def update(self, ranking, observation):
        self.round += 1

class Raises(Base):
    def misbehave(self):
        return {}["missing key"]

class BadList(Base):
    def misbehave(self):
        return [0, 99]

class Dies(Base):
    def misbehave(self):
        os._exit(3)

class Exits(Base):
    def misbehave(self):
        sys.exit("enough")

class FailsInInit(Base):
    def __init__(self):
        raise RuntimeError("no")
"""


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.usefixtures("spare_workers")
def test_a_failing_agent_is_named_with_its_run_and_round_and_the_others_are_saved(jobs):
    Path("bad.py").write_text(AGENTS)
    faulty = [f"bad.py::{name}" for name in ("Raises", "BadList", "Dies", "Exits", "FailsInInit")]
    runs = 3 if jobs == 1 else 1
    done = cli("compare", *faulty, "CTS", "-T", 50, "--runs", runs, "--jobs", jobs, "--out", "out")
    assert done.exit_code == 1
    for line in (
        '"Raises" failed in run 0, round 7: KeyError',
        'bad.py", line 15, in misbehave\n    return {}["missing key"]',
        '"BadList" failed in run 0, round 7: act() returned a bad list. The ranking [0, 99]',
        '"Dies" failed in run 0, round 7: its worker process died',
        '"Exits" failed in run 0, round 7: SystemExit: enough',
        '"FailsInInit" failed in run 0, before round 1: RuntimeError: no',
    ):
        assert line in done.stderr
    assert "cascade_gym" not in done.stderr
    assert load("out").summary()[["agent", "runs"]].values.tolist() == [["CTS", runs]]


def test_in_python_the_error_carries_the_other_agents_results():
    classes = {}
    exec(AGENTS, classes)
    with pytest.raises(AgentError, match="round 7") as caught:
        compare([classes["Raises"], "CTS"], horizon=50, runs=2, jobs=1)
    assert caught.value.results.agents == ["CTS"]


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def start(*arguments):
    """Start the command as a terminal would. After its first run, return it and its descendants."""
    process = subprocess.Popen(
        [*COMMAND, "compare", *map(str, arguments), "--out", "out"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    wait_until(lambda: list(Path("out").glob("*/*/*/0.json")))
    return process, psutil.Process(process.pid).children(recursive=True)


@posix_only
@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_ends_a_compiled_run_with_one_line_and_no_worker_left(jobs):
    compare(["TS-Independent"], horizon=1, runs=1, jobs=1)  # This fills numba's cache.
    # The second agent's run would take hours, so the test times out unless Ctrl-C stops it.
    process, children = start("Random", "TS-Independent", "-L", 10**6, "-T", 10**6, "--jobs", jobs)
    time.sleep(1.5)
    os.killpg(process.pid, signal.SIGINT)
    _, errors = process.communicate(timeout=60)
    assert (process.returncode, errors) == (
        130,
        "Interrupted. Finished runs are kept: to resume, repeat the command.\n",
    )
    wait_until(lambda: all(map(is_gone, children)))


@posix_only
def test_after_kill_9_the_workers_leave_and_the_command_does_only_what_is_missing():
    arguments = ["CTS", "Greedy", "--runs", 40, "-T", 50_000]
    process, children = start(*arguments, "--jobs", 2)
    process.kill()
    process.communicate(timeout=60)
    wait_until(lambda: all(map(is_gone, children)))
    kept = load("out").summary().runs.sum()
    assert 0 < kept < 80
    assert f"Reusing {kept} of 80" in cli("compare", *arguments, "--jobs", 1, "--out", "out").stdout
    uninterrupted = compare(["CTS", "Greedy"], horizon=50_000, runs=40, jobs=1)
    assert load("out").curves().equals(uninterrupted.curves())


def test_it_works_where_no_cache_can_be_written_and_sees_a_change_in_a_shared_kernel():
    for package in ("_cascade_core", "cascade_gym", "agents/cascade_agents"):
        shutil.copytree(
            ROOT / package,
            Path("site", Path(package).name),
            ignore=shutil.ignore_patterns("__pycache__"),
        )
    Path("blocked").touch()
    script = "from cascade_agents import Random; print(sum(Random(10**5, 1, seed=0).act()))"

    def first_item(**variables):
        inherited = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA")}
        variables = inherited | {"PYTHONPATH": "site", "PYTHONDONTWRITEBYTECODE": "1"} | variables
        return subprocess.check_output(
            [sys.executable, "-W", "error", "-c", script], env=variables, text=True
        )

    # Block the cache folders with files of the same name, since permissions don't stop root.
    Path("site/_cascade_core/__pycache__").touch()
    uncached = first_item(HOME="blocked", XDG_CACHE_HOME="blocked")
    assert not list(Path().rglob("*.nbi"))
    assert first_item(XDG_CACHE_HOME="cache") == uncached
    assert "data saved" not in first_item(XDG_CACHE_HOME="cache", NUMBA_DEBUG_CACHE="1")
    streams = Path("site/_cascade_core/random_streams.py")
    streams.write_bytes(
        streams.read_bytes().replace(b"uniform(stream) * count", b"uniform(stream) * 0")
    )
    assert first_item(XDG_CACHE_HOME="cache") != uncached
