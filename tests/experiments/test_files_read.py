"""A stored run is reused only while every file that it read is unchanged."""

import json
import os
import shutil
import sqlite3
import zipfile
from pathlib import Path

import numpy as np
import pytest

from cascade_gym.experiments import compare, load, reuse
from command import cli

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("blank_figures", "spare_workers")]
# Item 0 is never clicked and item 1 always, so the regret counts the rounds that show item 0.
DETERMINISTIC = ["--set", "weights=0,1", "-K", 1]
IMPORTS = """
import contextlib, importlib, json, os, pathlib, sqlite3, subprocess, sys
import gymnasium as gym, numpy as np
HERE = pathlib.Path(__file__).parent
sys.path.insert(0, str(HERE.parent / "lib"))
"""
# The agent's regret is `number()`, which each test defines. Before stored runs are reused, the
# start of one is replayed as a check. Here that replay lasts one round and `number()` is first
# called in round 6, so only the record of files read can reveal a change.
AGENT = """
class Mine:
    t = 0

    def act(self):
        self.t += 1
        is_wrong = self.t > 5 and self.t <= 5 + number()
        return [0 if is_wrong else 1]

    def update(self, ranking, observation):
        pass
"""
# The regret of any agent on this env is `loss()`, which each test defines.
ENV = """
class Coin(gym.Env):
    action_space, observation_space = gym.spaces.MultiDiscrete([2]), gym.spaces.MultiDiscrete([3])

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return np.array([2]), {}

    def step(self, action):
        self.t += 1
        return np.array([0]), 0, False, False, {"regret": loss() if self.t == 20 else 0.0}
"""
# For each way to read a file: code that defines `number()`, and the file that it reads.
WAYS_TO_READ = {
    "a module that a package imports": ("import pkg\nnumber = pkg.number", "lib/common.py"),
    "import_module": ("number = lambda: importlib.import_module('near').N", "code/near.py"),
    "a late import": ("def number():\n    import near\n    return near.N", "code/near.py"),
    "at the import": ("N = json.load(open('n.json'))\nnumber = lambda: N", "n.json"),
    "beside the code": ("number = lambda: int((HERE / 'n.json').read_text())", "code/n.json"),
    "after chdir": ("os.chdir(HERE)\nnumber = lambda: int(open('n.json').read())", "code/n.json"),
    "a file mapping": ("number = lambda: np.load('n.npy', mmap_mode='r+')[0]", "n.npy"),
    "a database": (
        "number = lambda: sqlite3.connect('n.db').execute('select * from n').fetchone()[0]",
        "n.db",
    ),
    "another program": (
        "import functools\n@functools.cache\ndef number():\n"
        "    return int(subprocess.check_output([sys.executable, 'tool.py', 'n.json']))",
        "n.json",
    ),
}


@pytest.fixture(autouse=True)
def _with_a_replay_of_one_round(monkeypatch):
    monkeypatch.setattr(reuse, "REPLAY_SECONDS", 1e-12)
    monkeypatch.setattr(reuse, "SHORTEST_REPLAY_SECONDS", 1e-12)


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)
    os.utime(name, (0, 0))  # Python's own cache would miss an edit of the same length.


def set_number(name, number):
    if name.endswith(".npy"):
        np.save(name, [number])
    elif name.endswith(".db"):
        database = sqlite3.connect(name)
        database.executescript(f"drop table if exists n; create table n as select {number}")
        database.close()
    elif name.endswith(".py"):
        write(name, f"N = {number}")
    else:
        write(name, str(number))


def run_compare(*words):
    return cli("compare", *words, "-T", 30, "--runs", 2, "--jobs", 1, "--out", "out")


def run_agent_with_output(problem=DETERMINISTIC):
    """Return the regret of each of the two runs, and what the command printed."""
    done = run_compare("code/mine.py::Mine", *problem)
    assert done.exit_code == 0, done.output
    return load("out").runs["Mine"].final.tolist(), done.output


def run_agent(problem=DETERMINISTIC):
    """Return the regret of each of the two runs, and whether they were "reused" or "new"."""
    regrets, output = run_agent_with_output(problem)
    return regrets, "reused" if "Reusing 2 of 2" in output else "new"


def write_project(way):
    """Write an agent that reads the number 10 from a file, and return the name of that file."""
    code, file = WAYS_TO_READ[way]
    write("lib/pkg/__init__.py", "import common\nnumber = lambda: common.N")
    write("tool.py", "import sys; print(open(sys.argv[1]).read())")
    write("code/mine.py", IMPORTS + code + AGENT)
    set_number(file, 10)
    return file


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("way", WAYS_TO_READ)
def test_editing_a_file_reruns_the_agent_but_touching_it_does_not(way):
    file = write_project(way)
    assert run_agent() == ([10, 10], "new")
    Path(file).touch()
    assert run_agent() == ([10, 10], "reused")
    set_number(file, 20)
    regrets, output = run_agent_with_output()
    assert regrets == [20, 20]
    assert "Reusing" not in output
    assert f"{Path(file)} is not as it was" in output


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("way", ["a module that a package imports", "beside the code"])
def test_a_copy_of_the_project_reruns_nothing_until_the_copy_is_edited(way, monkeypatch):
    Path("first").mkdir()
    monkeypatch.chdir("first")
    file = write_project(way)
    run_agent()
    shutil.copytree(".", "../second")
    monkeypatch.chdir("../second")
    assert run_agent() == ([10, 10], "reused")
    set_number(file, 20)
    assert run_agent() == ([20, 20], "new")
    shutil.rmtree("../first")
    set_number(file, 10)  # The earlier version's runs are still there.
    assert run_agent() == ([10, 10], "reused")


def test_an_edit_to_the_agents_file_is_reported_and_one_to_an_unused_file_is_ignored():
    write("code/unused.py", "")
    source = IMPORTS + "number = lambda: {}\nif __name__ == '__main__':\n    import unused" + AGENT
    write("code/mine.py", source.format(10))
    run_agent()
    write("code/unused.py", "# edited")
    assert run_agent() == ([10, 10], "reused")
    write("code/mine.py", source.format(20))
    _, output = run_agent_with_output()
    assert f"{Path('code/mine.py')} is not as it was" in output


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    "code",
    [
        "def number():\n    with contextlib.suppress(OSError):\n"
        "        return int(open('n.json').read())\n    return 10",
        "N = int(open('n.json').read()) if os.path.exists('n.json') else 10\nnumber = lambda: N",
    ],
)
def test_a_file_that_was_missing_is_seen_once_it_is_there(code):
    write("code/mine.py", IMPORTS + code + AGENT)
    assert run_agent() == ([10, 10], "new")
    assert run_agent() == ([10, 10], "reused")
    set_number("n.json", 20)
    assert run_agent() == ([20, 20], "new")


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    "names",
    [
        "glob.glob('data/*.csv')",
        "(HERE.parent / 'data').glob('*.csv')",
        "pathlib.Path().rglob('*.csv0')",
        "os.listdir('data')",
        "pathlib.Path('data').iterdir()",
    ],
)
def test_a_file_that_is_added_to_a_listed_folder_is_seen(names):
    # A recursive search for *.csv would also find the tables in the results folder.
    suffix = ".csv0" if "rglob" in names else ".csv"
    write("code/mine.py", f"{IMPORTS}import glob\nnumber = lambda: len(list({names})){AGENT}")
    write(f"data/a{suffix}", "")
    assert run_agent() == ([1, 1], "new")
    write("notes.txt", "")
    assert run_agent() == ([1, 1], "reused")
    write(f"data/b{suffix}", "")
    assert run_agent() == ([2, 2], "new")


def test_a_module_may_come_from_a_zip_file():
    with zipfile.ZipFile("library.zip", "w") as archive:
        archive.writestr("zipped.py", "N = 10")
    code = "sys.path.append('library.zip')\nimport zipped\nnumber = lambda: zipped.N"
    write("code/mine.py", IMPORTS + code + AGENT)
    assert run_agent() == ([10, 10], "new")


def test_files_that_a_run_writes_do_not_cause_a_rerun():
    code = """
import tempfile, warnings
def number():
    log = pathlib.Path("log.txt")
    log.write_text((log.read_text() if log.exists() else "") + "x")
    with tempfile.TemporaryDirectory() as folder:
        pathlib.Path(folder, "n").write_text("10")
        return int(pathlib.Path(folder, "n").read_text())"""
    write("code/mine.py", IMPORTS + code + AGENT)
    assert run_agent() == ([10, 10], "new")
    assert run_agent() == ([10, 10], "reused")


def test_the_record_has_only_the_users_files_and_the_packages_that_they_import():
    write_project("at the import")
    write("code/mine.py", Path("code/mine.py").read_text() + "import matplotlib.pyplot, PIL")
    run_agent()
    (path,) = Path("out").glob("*/*/*/0.json")
    record = json.loads(path.read_text())["reads"]["agent"]
    assert list(record["files"]) == ["n.json"]
    assert {name.lower() for name in record["packages"]} == {
        "gymnasium",
        "matplotlib",
        "numpy",
        "pillow",
    }
    assert record["packages"]["numpy"] == np.__version__


class NoSpares(list):
    """Replaces the list in which tests keep idle workers, so that each command gets new ones."""

    def append(self, executor):
        executor.shutdown(kill_workers=True)


@pytest.mark.filterwarnings("default")
def test_a_new_version_of_a_package_is_a_change(monkeypatch):
    def install(version, number):
        write("site-packages/tiny.py", f"N = {number}")
        write("site-packages/tiny-1.dist-info/METADATA", f"Name: tiny\nVersion: {version}\n")

    install("1.0", 10)
    monkeypatch.syspath_prepend("site-packages")
    monkeypatch.setattr("spare_workers._idle", NoSpares())  # A process caches package versions.
    write("code/mine.py", "import tiny\nnumber = lambda: tiny.N" + AGENT)
    run_agent()
    install("2.0", "2 * 10")
    regrets, output = run_agent_with_output()
    assert regrets == [20, 20]
    assert "tiny was 1.0 and is now 2.0" in output


@pytest.mark.filterwarnings("default")
def test_runs_of_two_versions_of_a_file_are_never_averaged():
    code = """
def number():
    return int(open("n.json").read())

def measures(self):
    subprocess.run([sys.executable, "-c", "open('n.json', 'w').write('20')"])  # as an editor would
"""
    write(
        "code/mine.py", IMPORTS + code + AGENT + "Mine.measures = lambda self: measures(self) or {}"
    )
    set_number("n.json", 10)
    regrets, output = run_agent_with_output()
    assert regrets == [10]
    assert "n.json changed while the command was running" in output
    assert run_agent() == ([20, 20], "new")


ON_COIN = ["--env", "code/both.py::Coin"]


def test_an_edit_to_the_agent_in_an_envs_file_reruns_only_the_agent():
    def write_and_compare(number, loss, more=""):
        code = f"{more}\nnumber = lambda: {number}\nloss = lambda: {loss}"
        write("code/both.py", IMPORTS + code + AGENT + ENV)
        return run_compare("code/both.py::Mine", "Random", *ON_COIN)

    write_and_compare(10, 1.0)
    write("code/helper.py", "N = 3")
    assert "Reusing 2 of 4" in write_and_compare("helper.N", 1.0, "import helper").output
    write("code/helper.py", "N = 4")
    assert "Reusing 2 of 4" in write_and_compare("helper.N", 1.0, "import helper").output
    assert "Reusing 4 of 4" in write_and_compare(10, 1.0).output
    refused = write_and_compare(10, 2.0)
    assert refused.exit_code == 2
    assert "before an edit to both.py" in refused.stderr


@pytest.mark.parametrize(
    "code",
    [
        "N = float(pathlib.Path('n.json').read_text())\nloss = lambda: N",
        "loss = lambda: float(pathlib.Path('n.json').read_text())",
        "N = float(pathlib.Path('n.json').read_text())\nloss = lambda: globals()['N']",
    ],
)
def test_an_env_whose_file_of_settings_has_changed_is_another_problem(code):
    write("code/both.py", IMPORTS + code + ENV)
    write("code/mine.py", "number = lambda: 1" + AGENT)
    set_number("n.json", 10)
    assert run_agent(problem=ON_COIN) == ([10, 10], "new")
    assert run_agent(problem=ON_COIN) == ([10, 10], "reused")
    set_number("n.json", 20)
    refused = run_compare("Random", *ON_COIN)
    assert refused.exit_code == 2
    assert "n.json" in refused.stderr


CLICK_MODEL = """
class Users:
    def clicks(self, ranking, attraction, rng):
        return attraction > float((HERE / "bar.txt").read_text())

    def expected_reward(self, ranking, attraction):
        return {} * attraction[0]

    def best_ranking(self, weights, n_slots):
        return [1]
"""


def test_a_click_model_that_knows_its_folder_may_be_moved_while_its_agent_is_edited(monkeypatch):
    def write_and_compare(number, reward):
        write(
            "code/both.py", f"{IMPORTS}number = lambda: {number}{AGENT}{CLICK_MODEL.format(reward)}"
        )
        model = "click_model=code/both.py::Users"
        return run_compare("code/both.py::Mine", "Random", *DETERMINISTIC, "--set", model)

    write("first/code/bar.txt", "0.5")
    monkeypatch.chdir("first")
    write_and_compare(10, 1)
    shutil.copytree(".", "../second")
    monkeypatch.chdir("../second")
    assert "Reusing 2 of 4" in write_and_compare(20, 1).output
    assert "before an edit to both.py" in write_and_compare(20, 2).stderr


def test_a_notebooks_class_reruns_when_a_module_that_it_imports_late_changes(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    source = "import importlib\nnumber = lambda: importlib.import_module('late_one').N" + AGENT
    cell = {"__name__": "__main__"}
    exec(source, cell)

    def regret():
        problem = {"weights": [0, 1], "n_slots": 1}
        return compare([cell["Mine"]], None, problem, 30, 1, jobs=1, out="out").runs["Mine"].final

    Path("late_one.py").write_text("N = 10")
    assert regret() == 10
    Path("late_one.py").write_text("N = 2 * 10")
    assert regret() == 20
    module = __import__("late_one")  # Once the module is imported here, no run opens its file.
    for number in (5, 6):
        module.N = number
        assert regret() == number
