"""Slim containers, Macs, Windows and debuggers, emulated."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import joblib
import pytest

from cascade_agents import AGENTS, make_agent
from cascade_gym import ENV_IDS
from cascade_gym.experiments import compare, load, run
from cascade_gym.wrappers import ClickCounts, SlotBySlot
from command import cli
from scenes import CONTEXTUAL, ROOT, make

pytestmark = pytest.mark.slow

posix_only = pytest.mark.skipif(os.name != "posix", reason="emulates with POSIX tools")


def python(script, **variables):
    Path("script.py").write_text(script)
    command = [sys.executable, "script.py"]
    return subprocess.check_output(command, env=os.environ | variables, text=True, timeout=240)


def executable(path, script):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(f"#!/bin/sh\n{script}\n")
    Path(path).chmod(0o755)


@posix_only
@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize(
    ("system", "wanted"),
    [
        ("Linux", ["torch==2.13.0+cpu", "--index-url https://download.pytorch.org/whl/cpu"]),
        ("Darwin", [" torch"]),
    ],
)
def test_make_never_asks_for_a_cuda_build(system, wanted):
    for name in ("Makefile", "pyproject.toml"):
        shutil.copy(ROOT / name, name)
    executable("bin/uname", f"echo {system}")
    executable(".venv/bin/python", 'echo "$*" >> asked; case "$*" in *+cpu) exit 1;; esac')
    variables = {"PATH": f"{Path('bin').resolve()}:{os.environ['PATH']}"}
    subprocess.run(["make", "-s", ".venv/.dev"], env=variables, check=True)
    _, *torch, _ = Path("asked").read_text().splitlines()
    assert [line[-len(end) :] for line, end in zip(torch, wanted, strict=True)] == wanted


@pytest.mark.parametrize(("machine", "allowed"), [("x86_64", False), ("arm64", True)])
def test_an_intel_mac_gets_a_numba_that_has_wheels_for_it(machine, allowed):
    requirement = pytest.importorskip("packaging.requirements").Requirement
    project = pytest.importorskip("tomllib").loads((ROOT / "pyproject.toml").read_text("utf-8"))
    mac = {"sys_platform": "darwin", "platform_machine": machine}
    rules = [
        rule.specifier
        for rule in map(requirement, project["project"]["dependencies"])
        if rule.name == "numba" and (rule.marker is None or rule.marker.evaluate(mac))
    ]
    assert all("0.63" in rule for rule in rules) == allowed


TWO_WORKERS = """
from cascade_gym.experiments import compare
print(compare(["Random"], horizon=9, runs=2, jobs=2).runs["Random"].final.size)
"""


def test_workers_end_with_neither_psutil_nor_pgrep():
    assert python("import sys; sys.modules['psutil'] = None" + TWO_WORKERS, PATH="") == "2\n"


@posix_only
@pytest.mark.parametrize(("hard", "warned"), [(4_096, False), (40, True)])
def test_workers_fit_the_limit_on_open_files(hard, warned):
    script = f"""
import resource, warnings
from cascade_gym.experiments import compare
files = resource.RLIMIT_NOFILE
resource.setrlimit(files, (40, min({hard}, resource.getrlimit(files)[1])))
with warnings.catch_warnings(record=True) as caught:
    runs = compare(["Random"], horizon=9, runs=6, jobs=6).runs["Random"].final.size
print(runs, any("ulimit" in str(warning.message) for warning in caught))
"""
    assert python(script) == f"6 {warned}\n"


def test_compare_works_inside_a_pool():
    script = """
import multiprocessing
from cascade_gym.experiments import compare

def regret(jobs):
    return compare(["Random"], horizon=9, runs=2, jobs=jobs).runs["Random"].final.tolist()

if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(pool.map(regret, [None, 2]) == [regret(1)] * 2)
"""
    assert python(script) == "True\n"


@pytest.mark.parametrize("disguise", ["os.symlink(real, 'linked') or 'linked'", "real.upper()"])
def test_the_standard_library_is_not_the_users_code_under_another_name(disguise):
    script = f"""
import math, os, random, sysconfig
from math import sqrt
real, usual = sysconfig.get_path("stdlib"), sysconfig.get_path
other = os.path.abspath({disguise})
sysconfig.get_path = lambda name, *rest: other if name == "stdlib" else usual(name, *rest)
from cascade_gym.experiments import compare

class Mine:
    def act(self):
        return [random.randrange(math.floor(sqrt(9))), 5]
    def update(self, ranking, observation):
        pass

print(compare([Mine], horizon=9, runs=1, jobs=1, out="out").agents)
"""
    assert python(script) == "['Mine']\n"


def with_read_only_arrays(value):
    buffers = []
    packed = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return pickle.loads(packed, buffers=[buffer.raw().tobytes() for buffer in buffers])


@pytest.mark.parametrize("name", AGENTS)
def test_an_agent_that_comes_back_with_read_only_arrays_plays_on(name):
    env = make("LinearCascadeBandit-v0", n_items=9, horizon=200)
    agent = make_agent(name, env, seed=0)
    run(agent, env)
    twin = with_read_only_arrays(agent)
    assert run(twin, env).regret == run(agent, env).regret


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_an_env_that_comes_back_with_read_only_arrays_plays_on(env_id):
    env = SlotBySlot(make(env_id) if env_id in CONTEXTUAL else ClickCounts(make(env_id)))
    env.reset(seed=0)
    joblib.dump(env, "env")
    twins = env, with_read_only_arrays(env), joblib.load("env", mmap_mode="r")
    assert len({repr([twin.step(item % 9) for item in range(20)]) for twin in twins}) == 1


def test_without_the_compiler_the_figures_are_the_same():
    script = """
import json, warnings
warnings.simplefilter("error")
import gymnasium as gym
from cascade_agents import AGENTS, make_agent
from cascade_gym import ENV_IDS
from cascade_gym.experiments import run
from scenes import make

pairs = [(name, "LinearCascadeBandit-v0") for name in AGENTS] + [("Random", id) for id in ENV_IDS]
pairs += [("CascadeLinUCB", "ContextualCascadeBandit-v0"), ("PDGD", "LetorBandit-v0")]
envs = [(name, make(id, horizon=80, n_items=9)) for name, id in pairs]
regrets = [run(make_agent(name, env, 0), env).regret for name, env in envs]
envs = gym.make_vec("CascadeBandit-v0", 2)
envs.reset(seed=0)
print(json.dumps([*regrets, envs.step([[0, 1], [2, 2]])[4]["regret"].sum()]))
"""
    paths = os.pathsep.join([str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    plain, compiled = (
        json.loads(python(script, NUMBA_DISABLE_JIT=off, PYTHONPATH=paths)) for off in "10"
    )
    assert plain == pytest.approx(compiled)


@pytest.mark.usefixtures("blank_figures")
def test_a_file_that_excel_holds_is_named_and_the_rest_is_written(monkeypatch):
    replace = Path.replace

    def held(draft, target):
        if target.name == "summary.csv":
            raise PermissionError(13, "Access is denied", str(draft))
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", held)
    done = cli("compare", "CTS", "-T", 9, "--runs", 2, "--jobs", 1, "--out", "out")
    assert "summary.csv in out can't be replaced. If a program such as Excel" in done.stderr
    assert (done.exit_code, Path("out/report.html").exists()) == (1, True)
    assert load("out").curves().equals(compare(["CTS"], horizon=9, runs=2, jobs=1).curves())
