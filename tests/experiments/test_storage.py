"""A results folder never loses a run, and never reuses one that is out of date."""

import errno
import json
import os
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

from cascade_agents import CTS
from cascade_gym.envs import ClickEnv
from cascade_gym.experiments import compare, load
from cascade_gym.experiments.storage import Store
from command import COMMAND, cli
from scenes import ROOT

pytestmark = pytest.mark.usefixtures("blank_figures", "spare_workers")
SMALL = {"horizon": 200, "runs": 2, "jobs": 1, "out": "out"}
FLAGS = ["-T", 200, "--runs", 2, "--jobs", 1, "--out", "out"]
AGENT = """
from picks import FIRST

class Mine:
    def act(self):
        return [FIRST, 5]

    def update(self, ranking, observation):
        pass
"""


def stored_runs():
    """Return each stored run's inode and content. Writing a run again gives it a new inode."""
    return {
        path: (path.stat().st_ino, path.read_bytes()) for path in Path("out").glob("*/*/*/*.json")
    }


def test_more_runs_and_agents_add_to_the_folder_and_redo_nothing():
    compare(["CTS"], **SMALL)
    before = stored_runs()
    results = compare(["Greedy", "CTS"], **SMALL | {"runs": 4})
    assert len(stored_runs()) == 8
    assert before.items() <= stored_runs().items()
    assert results.curves().equals(
        compare(["Greedy", "CTS"], **SMALL | {"runs": 4, "out": None}).curves()
    )
    assert compare(["Random"], **SMALL).agents == ["Random"]
    assert (
        sorted(pd.read_csv("out/summary.csv").runs)
        == sorted(load("out").summary().runs)
        == [2, 4, 4]
    )


@pytest.mark.parametrize(
    ("words", "difference"),
    [
        ("-L 20", "n_items is 16 there and 20 here"),
        ("--seed 1", "seed is 0 there and 1 here"),
        ("--horizon 300", "horizon is 200 there and 300 here"),
        ("--set levels=0.3,0.1", "levels is the default there and [0.3, 0.1] here"),
        ("--env PositionBasedBandit-v0", 'env is "CascadeBandit-v0" there'),
    ],
)
def test_a_different_problem_is_refused_with_what_differs(words, difference):
    compare(["CTS"], **SMALL)
    before = stored_runs()
    done = cli("compare", "CTS", *FLAGS, *words.split())
    assert done.exit_code == 2
    assert difference in done.stderr
    assert stored_runs() == before


def test_ratings_are_known_by_their_content_and_envs_by_their_revision(monkeypatch):
    def run(name, text):
        Path(name).write_text(text)
        return cli("compare", "CTS", "--ratings", name, "-K", 1, *FLAGS)

    run("a.csv", "1,1,5\n2,2,5\n")
    assert "Reusing 2 of 2" in run("b.tsv", "2\t2\t5\n1\t1\t5\n").stdout
    assert "ratings is" in run("a.csv", "1,1,5\n2,2,1\n").stderr
    monkeypatch.setattr(ClickEnv, "revision", 2)
    assert "revision is 1 there and 2 here" in run("a.csv", "1,1,5\n2,2,5\n").stderr


def test_a_corrected_algorithm_runs_again_and_its_earlier_runs_stay(monkeypatch):
    compare(["CTS"], **SMALL)
    monkeypatch.setattr(CTS, "revision", CTS.revision + 1)
    assert "CTS has changed" in cli("compare", "CTS", *FLAGS).stdout
    current, earlier = sorted(load("out").agents)
    assert current == "CTS"
    assert earlier.startswith("CTS (earlier,")


def test_a_new_revision_of_auto_order_reruns_only_the_agents_that_use_it(monkeypatch):
    agents = ["CTS", "CTS:order=auto", "CTS:order=uncertain"]
    compare(agents, **SMALL)
    monkeypatch.setattr("cascade_gym.experiments.specs.agents.AUTO_REVISION", 99)
    output = cli("compare", *agents, *FLAGS).stdout
    assert "CTS:order=auto has changed" in output
    assert "Reusing 4 of 6" in output


def test_a_change_to_an_agents_file_or_to_what_it_imports_is_noticed():
    for text, first, n_stored in (
        (AGENT, 0, 1),
        (AGENT, 0, 1),
        (AGENT, 11, 2),
        (AGENT.replace("5", "6"), 11, 3),
    ):
        Path("mine.py").write_text(text)
        Path("picks.py").write_text(f"FIRST = {first}")
        compare(["mine.py::Mine"], **SMALL | {"runs": 1})
        assert len(stored_runs()) == n_stored


def test_a_change_to_a_class_with_no_file_or_to_what_it_calls_is_noticed():
    # The agent shows the items `first` and `second`. Each new version of it stores two more runs.
    for first, second, n_stored in ((0, 5, 2), (0, 5, 2), (1, 5, 4), (1, 6, 6)):
        cell = {"__name__": "__main__"}
        source = AGENT.replace("from picks import FIRST", f"def first(): return {first}")
        exec(source.replace("FIRST, 5", f"first(), {second}"), cell)
        compare([cell["Mine"]], **SMALL)
        assert len(stored_runs()) == n_stored


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[:40],
        lambda b: b"",
        lambda b: b"[]",
        lambda b: b.replace(b'"regret": [0', b'"regret": [1'),
    ],
)
def test_a_damaged_run_is_reported_and_redone(damage):
    expected = compare(["CTS"], **SMALL).curves()
    path = min(stored_runs())
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(UserWarning, match="damaged"):
        assert load("out").summary().runs[0] == 1
    assert f"{path} is damaged" in cli("compare", "CTS", *FLAGS).stderr
    assert load("out").curves().equals(expected)


@pytest.mark.parametrize("index", ["store.json", "compare/experiment.json"])
def test_a_damaged_index_says_how_to_repair_it_without_losing_runs(index):
    compare(["CTS"], **SMALL)
    path = Path("out/cascade-gym-store", index)
    path.write_text("{")
    assert "Delete that one file" in cli("compare", "CTS", *FLAGS).stderr
    path.unlink()
    assert "Reusing 2 of 2" in cli("compare", "CTS", *FLAGS).stdout


def test_a_newer_format_is_refused_by_name():
    compare(["CTS"], **SMALL)
    Path("out/cascade-gym-store/store.json").write_text(json.dumps({"format": 2}))
    for action in (lambda: load("out"), lambda: compare(["CTS"], **SMALL)):
        with pytest.raises(ValueError, match="format 2"):
            action()


def test_the_users_files_are_never_touched():
    Path("out").mkdir()
    Path("out/notes.txt").write_text("mine")
    Path("out/summary.csv").write_text("mine too")
    assert "summary.csv is not as cascade-gym wrote it" in cli("compare", "CTS", *FLAGS).stderr
    assert sorted(path.name for path in Path("out").iterdir()) == ["notes.txt", "summary.csv"]
    Path("out/summary.csv").unlink()
    compare(["CTS"], **SMALL)
    Path("out/report.html").write_text("edited")
    assert cli("report", "out").exit_code == 2
    assert (Path("out/notes.txt").read_text(), Path("out/report.html").read_text()) == (
        "mine",
        "edited",
    )


def test_a_full_disk_keeps_whole_runs_only_and_the_command_resumes(monkeypatch):
    real_replace = Path.replace

    def fills_up(draft, target):
        if Path(target).name == "1.json":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real_replace(draft, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", fills_up)
        done = cli("compare", "CTS", *FLAGS)
    assert done.exit_code == 1
    assert "to resume" in done.stderr
    assert not list(Path("out").rglob("*.tmp"))
    assert "Reusing 1 of 2" in cli("compare", "CTS", *FLAGS).stdout
    assert load("out").curves().equals(compare(["CTS"], **SMALL | {"out": None}).curves())


@pytest.mark.slow
def test_two_commands_at_once_leave_one_whole_folder():
    flags = ["-T", "200", "--runs", "30", "--jobs", "1", "--out", "out"]
    commands = [
        subprocess.Popen([*COMMAND, "compare", "CTS", other, *flags])
        for other in ("Greedy", "Random")
    ]
    assert [command.wait(120) for command in commands] == [0, 0]
    expected = compare(["CTS", "Greedy", "Random"], horizon=200, runs=30, jobs=1).summary()
    assert pd.read_csv("out/summary.csv").regret_mean.tolist() == pytest.approx(
        expected.regret_mean.tolist()
    )


def test_a_folder_of_another_kind_is_refused():
    Store("out").create("paper")
    assert "results of `paper`" in cli("compare", *FLAGS).stderr


def test_the_stored_folder_of_format_1_opens_whole():
    """Never regenerate this folder: it represents the results that users have kept."""
    shutil.copytree(ROOT / "tests" / "stored" / "format_1", "old")
    results = load("old")
    # The stored tables lack the columns that were added later.
    pd.testing.assert_frame_equal(results.summary().iloc[:, :8], pd.read_csv("old/summary.csv"))
    pd.testing.assert_frame_equal(results.curves().iloc[:, :4], pd.read_csv("old/curves.csv"))
    assert cli("report", "old").exit_code == 0
