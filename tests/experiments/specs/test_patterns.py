"""Many students' agents in one command, given by a `*` pattern, and the timeout."""

import _thread
import signal
import threading
from pathlib import Path

import pytest

from _cascade_core import jit, kernel_cache
from cascade_gym.experiments import AgentError, compare, load
from cascade_gym.experiments.execution.supervision import StatusFile, supervised
from cascade_gym.experiments.specs.agent_config import agent_configs
from command import cli, wait_until

pytestmark = pytest.mark.slow

# Each agent shows the item named in its own choice.py, which it imports only when it acts.
AGENT = """
import importlib, pathlib, time
{top}
class Agent:
    def __init__(self{arguments}):
        self.round = 0

    def act(self):
        self.round += 1
        {act}
        return [importlib.import_module("choice").ITEM]

    def update(self, ranking, observation):
        pass
"""
LOOP_WHILE = "while {}: time.sleep(0.05)"
GOOD = ["ada", "bo b", "cy=1", "di", "[ed]", "flo"]
BAD = {
    "syntax": {"top": "def ("},
    "loops": {"act": LOOP_WHILE.format("self.round == 7")},
    "hangs": {"top": LOOP_WHILE.format(True)},
    "wrong": {"act": "if self.round == 3: return [0, 1]"},
    "crashes": {"top": "import os; os._exit(1)"},
    "needy": {"arguments": ", alpha"},
    "borrows": {},  # It has no choice.py, and must not get another student's.
}
WEIGHTS = "weights=1,0.9,0.8,0.7,0.6,0.5"


def submit(name, item=0, top="", act="", arguments=""):
    """Write a student's folder. The last three arguments are code to insert into `AGENT`."""
    folder = Path("submissions", name)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "agent.py").write_text(AGENT.format(top=top, act=act, arguments=arguments))
    if name != "borrows":
        (folder / "choice.py").write_text(f"ITEM = {item}")


@pytest.fixture(scope="module")
def contest(tmp_path_factory):
    """Compare all the good and bad agents. Return the finished command and its results."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("class"))
        for item, name in enumerate(GOOD):
            submit(name, item)
        for name, changes in BAD.items():
            submit(name, **changes)
        problem = ["--set", WEIGHTS, "-K", 1, "-T", 100, "--runs", 2, "--jobs", 1]
        done = cli(
            "compare", "submissions/*/agent.py::Agent", *problem, "--timeout", 2, "--out", "o"
        )
        return done, load("o")


def test_the_good_agents_get_their_rows_and_their_own_modules(contest):
    done, results = contest
    assert done.exit_code == 1
    assert all(name in done.stdout for name in GOOD)
    assert results.agents == GOOD
    assert results.summary().regret_mean.tolist() == pytest.approx([0, 10, 20, 30, 40, 50])


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("syntax", ["SyntaxError", "line 3"]),
        ("loops", ["run 0, round 7", "timeout of 2 s"]),
        ("hangs", ["imported", "timeout of 2 s"]),
        ("wrong", ["run 0, round 3", "bad list"]),
        ("crashes", ["imported", "process died"]),
        ("needy", ['needs a value for "alpha"']),
        ("borrows", ["No module named 'choice'"]),
    ],
)
def test_each_other_agent_fails_by_name_with_its_cause(contest, name, words):
    (message,) = [text for text in contest[0].stderr.split("\n\n") if f'agent "{name}"' in text]
    assert [word for word in words if word not in message] == []


@pytest.mark.filterwarnings("always:Skipped")
def test_the_command_reports_a_folder_with_no_agent_once():
    submit("ada")
    Path("submissions/absent").mkdir()
    done = cli("compare", "submissions/*/agent.py::Agent", "-K", 1, "-T", 5, "--runs", 1)
    assert (done.exit_code, done.stderr.count('Warning: Skipped "absent".')) == (0, 1)


@pytest.mark.parametrize(
    "agent", ["submissions/*/agent.py::Agent", "python submissions/*/agent.py"]
)
@pytest.mark.parametrize(
    ("file", "ending"),
    [
        ("bo/Agents.PY", 'has no "agent.py". The nearest match is "Agents.PY".'),
        ("bo/agent.py.txt", 'has no "agent.py". The nearest match is "agent.py.txt".'),
        ("bo/week 1/agent.py", 'has no "agent.py". The nearest match is "week 1/agent.py".'),
        ("bo/ucb.ipynb", 'has no "agent.py". It has "ucb.ipynb".'),
        ("bo/.DS_Store", 'has no "agent.py". It has no visible files.'),
        ("bo.tar.gz", "is an archive. Unpack it into a folder."),
    ],
)
def test_work_that_a_pattern_skips_is_reported_by_name(agent, file, ending):
    submit("ada")
    for name in (file, "ada.zip", "README.md", "__MACOSX/ada/._agent.py", ".git/config"):
        Path("submissions", name).parent.mkdir(parents=True, exist_ok=True)
        Path("submissions", name).touch()
    with pytest.warns(UserWarning, match='Skipped "bo') as caught:
        assert [config.label for config in agent_configs(agent)] == ["ada"]
    (warning,) = caught
    assert str(warning.message).endswith(f'"submissions/{Path(file).parts[0]}" {ending}')


@pytest.mark.parametrize(
    ("pattern", "left_out"),
    [("*/agent.py", ["bo.ipynb", "cy_agent.py"]), ("*_agent.py", ["ada", "bo.ipynb"])],
)
def test_work_beside_the_matches_is_reported_by_name(pattern, left_out):
    submit("ada")
    for name in ("bo.ipynb", "cy_agent.py", "README.md"):
        Path("submissions", name).write_text(Path("submissions/ada/agent.py").read_text())
    with pytest.warns(UserWarning, match="leaves out") as caught:
        assert len(agent_configs(f"submissions/{pattern}::Agent")) == 1
    (warning,) = caught
    assert str(warning.message).split('"')[3::2] == [f"submissions/{name}" for name in left_out]


def test_two_stars_match_any_number_of_folders():
    for name in ("ada", "bo/week/1", "bo/__MACOSX/week"):
        submit(name)
    Path("submissions/ada/data").mkdir()
    Path("submissions/cy/week").mkdir(parents=True)
    for pattern in ("submissions/**/agent.py", "submissions/*/**/agent.py"):
        with pytest.warns(UserWarning, match='Skipped "cy"') as caught:
            labels = [config.label for config in agent_configs(f"{pattern}::Agent")]
        assert (labels, len(caught)) == (["ada", "bo/week/1"], 1)


def test_the_first_star_of_a_label_matches_as_much_as_it_can():
    Path("ada_1_2.py").write_text(AGENT.format(top="", act="", arguments=""))
    assert [config.label for config in agent_configs("*_*.py::Agent")] == ["ada_1/2"]


def test_a_pattern_that_matches_nothing_gives_a_near_match():
    submit("ada")
    with pytest.raises(FileNotFoundError, match=r'No file matches .* nearest match is "agent\.py"'):
        agent_configs("submissions/*/agnet.py::Agent")


def test_a_timeout_stops_a_class_from_python_with_one_job():
    class Stuck:
        def learn(self, env):
            env.step([0, 1])
            threading.Event().wait()

    with pytest.raises(AgentError, match=r'"Stuck" failed in run 0, round 1: .*timeout') as caught:
        compare(["Random", Stuck], horizon=10, runs=1, jobs=1, timeout=1)
    assert caught.value.results.agents == ["Random"]


def test_compiling_does_not_count_toward_the_timeout():
    from numba.core.compiler_lock import global_compiler_lock

    def work(status, supervisor):
        with global_compiler_lock:
            threading.Event().wait(0.05)
            while_compiling = status.is_overdue()
        wait_until(status.is_overdue)
        return while_compiling

    status = StatusFile(Path("status"))
    status.clear()
    assert supervised(work, status, status, timeout=0.01) is False


def test_searching_the_kernel_cache_does_not_count_toward_the_timeout(monkeypatch):
    def slow_search(key):
        threading.Event().wait(0.3)
        while_searching.append(status.is_overdue())

    def work(function, supervisor):
        return jit.compile_for(function, 1)(1)

    while_searching, status = [], StatusFile(Path("status"))
    monkeypatch.setattr(kernel_cache, "folder_for", slow_search)
    status.clear()
    assert supervised(work, jit.kernel(lambda number: number + 1), status, timeout=0.2) == 2
    assert while_searching == [False]


def test_ctrl_c_says_whose_run_it_was(request):
    # A job in a shell's background starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    stuck = "if self.round == 4: pathlib.Path('stuck').touch(); time.sleep(600)"
    submit("ada", act=stuck)
    ctrl_c = threading.Thread(
        target=lambda: (wait_until(Path("stuck").exists), _thread.interrupt_main())
    )
    ctrl_c.start()
    done = cli("compare", "ada=submissions/ada/agent.py::Agent", "-K", 1, "--jobs", 1)
    ctrl_c.join()
    assert done.exit_code == 130
    assert 'Interrupted. Still running: "ada" in run 0, round 4.' in done.stderr


@pytest.mark.filterwarnings("ignore:The pattern .* leaves out")
@pytest.mark.parametrize(
    ("agents", "labels"),
    [
        ("submissions/*/agent.py::Agent:x=1", ["CTS:x=1", "a b:x=1"]),
        ("week1=./submissions/a*/a*.py::Agent", ["week1/ b/gent"]),
        ("submissions/*/agent.py::Agent", ["submissions/CTS/agent.py::Agent", "a b"]),
        ({"all": "python submissions/*/agent.py --env={env} *"}, ["all/CTS", "all/a b"]),
        ("submissions/a b/*.zip:deterministic=true", ["lr=1:deterministic=true"]),
    ],
)
def test_a_row_is_labelled_by_what_the_star_matched_and_can_be_typed_again(agents, labels):
    submit("CTS")
    submit("a b")
    Path("submissions/a b/lr=1.zip").touch()
    configs = agent_configs(agents)
    assert [config.label for config in configs] == labels
    again = agent_configs([config.typed for config in configs])
    assert [config.place for config in again] == [config.place for config in configs]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["nobody/*.py::Agent"], 'No file matches "nobody/*.py"'),
        (["CTS", "--timeout", "0"], "timeout=0"),
        (["CTS", "--timeout", "nan"], "timeout=nan"),
    ],
)
def test_bad_input_is_refused(words, message):
    done = cli("compare", *words)
    assert (done.exit_code, message in done.stderr) == (2, True), done.stderr
