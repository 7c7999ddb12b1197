"""The releases' folders open whole, and resume with every run reused."""

import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import replay

from cascade_gym.experiments import compare
from command import cli

MAKERS = replay.FOLDERS | replay.LATER_FOLDERS
FOLDERS = [("release_2", name) for name in replay.FOLDERS]
FOLDERS += [("release_3", name) for name in MAKERS]
# The agents in a folder that have been corrected since, and so run again.
REVISED = {("release_2", "compare"): {"RankedKL-UCB"}}


def unpack(release, name):
    """Return what that release read from the folder, and the versions that it ran on."""
    with zipfile.ZipFile(replay.STORED / release / "folders.zip") as archive:
        archive.extractall(members=[n for n in archive.namelist() if n.startswith(f"{name}/")])
        released, index = (json.loads(archive.read(f"{stem}.json")) for stem in (name, "index"))
    return released, index


def stored_runs(folder, revised):
    """Return each run's file, but for those of the agents that were corrected since."""
    return {
        path: path.read_bytes()
        for manifest in Path(folder).glob("cascade-gym-store/*/experiment.json")
        for agent in json.loads(manifest.read_text())["agents"]
        if agent["label"] not in revised
        for path in (manifest.parent / agent["key"]).glob("*.json")
    }


@pytest.mark.parametrize(("release", "name"), FOLDERS)
def test_it_opens_whole(release, name):
    released, _ = unpack(release, name)
    replay.assert_matches(replay.folder_opens(name), released["opens"])


@pytest.mark.slow
@pytest.mark.parametrize("release", ["release_2", "release_3"])
@pytest.mark.parametrize("name", ["compare", "sweep", "benchmark"])
def test_its_report_is_written_again(release, name):
    unpack(release, name)
    assert cli("report", name).exit_code == 0
    assert "CTS" in Path(name, "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("release", "name"), FOLDERS)
@pytest.mark.usefixtures("blank_figures")
def test_it_resumes_with_every_run_reused(release, name, request):
    if name != "script":  # A script's run ends its worker.
        request.getfixturevalue("spare_workers")
    released, index = unpack(release, name)
    is_bytecode = name.startswith("notebook") or name == "click_model_from_file"
    if is_bytecode and list(sys.version_info[:2]) != index["python"]:
        pytest.skip("its code is known by its bytecode, which another Python changes")
    if (release, name) == ("release_3", "clicks") and np.__version__ != index["libraries"]["numpy"]:
        pytest.skip("the fingerprint of a fitted click log has NumPy's version")
    if name.startswith("tune"):
        pytest.importorskip("optuna")
    revised = REVISED.get((release, name), set())
    before = stored_runs(name, revised)
    result = MAKERS[name](name)
    assert before
    # A run's file has its seconds, so a redone one differs.
    assert stored_runs(name, revised) == before
    if not revised:
        replay.assert_matches(
            replay.plain(replay.result_opens(lambda: result)), released["returns"]
        )


@pytest.mark.parametrize("python", ["3.11.7", "3.99.0"])
def test_a_refusal_says_if_python_has_changed_since(python, monkeypatch):
    _, index = unpack("release_3", "notebook_env")
    now = {"python": python, "numpy": index["libraries"]["numpy"]}
    monkeypatch.setattr("cascade_gym.experiments.reuse.versions", lambda with_torch: now)
    with pytest.raises(ValueError, match="another problem") as caught:
        replay.LATER_FOLDERS["notebook_likes"]("notebook_env")
    hint = " If you have changed nothing, the cause is that python was 3.11.7 and is now 3.99.0."
    assert str(caught.value).partition("folder.")[2] == ("" if python == "3.11.7" else hint)


@pytest.mark.usefixtures("blank_figures", "spare_workers")
@pytest.mark.parametrize("helper", ["code/near.py", "lib/far.py"])
def test_runs_with_no_record_of_files_are_reused_until_an_imported_module_is_edited(helper):
    def regrets(runs):
        problem = {"weights": [0.1, 0.2, 0.3, 0.4]}
        results = compare(["code/mine.py::Mine"], None, problem, 30, runs, jobs=1, out="agent")
        return results.runs["Mine"].final.tolist()

    def on_its_env():
        return compare(["CTS"], "code/mine.py::env", None, 30, 2, jobs=1, out="env")

    with zipfile.ZipFile(replay.STORED / "release_3/project.zip") as archive:
        archive.extractall()
    before = stored_runs("agent", ()) | stored_runs("env", ())
    for runs in (2, 3, 2):  # The best list has 1 − 0.6·0.7, and items 0 and 1 have 1 − 0.9·0.8.
        assert regrets(runs) == pytest.approx([30 * (0.58 - 0.28)] * runs)
        assert on_its_env().runs["CTS"].compiled == [None, None]
    after = stored_runs("agent", ()) | stored_runs("env", ())
    assert (before.items() <= after.items(), len(after) - len(before)) == (True, 1)
    Path(helper).write_text(Path(helper).read_text() + "# an edit that no replay would show\n")
    regrets(2)
    assert len(stored_runs("agent", ())) == 3 + 2
    with pytest.raises(ValueError, match="another problem"):
        on_its_env()
