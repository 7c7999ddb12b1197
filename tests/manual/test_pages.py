"""The README, the docs and the examples run as written."""

import contextlib
import importlib.util
import inspect
import re
import subprocess
import sys
import textwrap
import types
from pathlib import Path

import pytest
from manual_commands import EXAMPLES, run_command, run_example
from readers_files import write_readers_files

from cascade_agents import AGENTS
from cascade_agents.registry import plain_class
from cascade_agents.sb3.presets import ALGORITHMS
from cascade_gym import ENV_IDS
from cascade_gym.suites.common import Size
from scenes import ROOT

BLOCK = re.compile(r'^( *)```(\w+)(?: title="(.*?)")?\n(.*?)^\1```', re.MULTILINE | re.DOTALL)
IN_A_SENTENCE = re.compile(r"`((?:cascade-gym|make|pip)\s[^`]+)`")
PAGES = {
    page.name: page.read_text(encoding="utf-8")
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
}
SKIPPED = object()  # in place of the output of a block whose package isn't installed
NEED_SB3 = {
    *("experiments.md", "rl-baselines.md", "rl-results.md", "sb3.md", "sessions.md"),
    "train_ppo.py",
}


@pytest.fixture
def _local_stand_in_for_slurm(monkeypatch, request):
    class Cluster(str):
        """The address of a local scheduler, which a `Client` takes as it would a cluster."""

        def scale(self, jobs):
            pass

    def start(**job):
        client = request.getfixturevalue("cluster")
        return contextlib.nullcontext(Cluster(client.scheduler.address))

    monkeypatch.setitem(sys.modules, "dask_jobqueue", types.SimpleNamespace(SLURMCluster=start))


@pytest.mark.slow
@pytest.mark.usefixtures("_local_stand_in_for_slurm", "blank_figures")
@pytest.mark.filterwarnings("ignore::UserWarning:minari")  # It asks for an author and the like.
@pytest.mark.parametrize("page", PAGES)
def test_every_block_and_command_runs(page, capsys, monkeypatch, request):
    """A block with a file's name as its title is saved, and one titled Output must be true."""
    if page in NEED_SB3:
        pytest.importorskip("stable_baselines3")
    if "{steps}" not in PAGES[page]:  # A script's run ends its worker.
        request.getfixturevalue("spare_workers")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(Path("minari-data").absolute()))
    for size in ("FULL", "QUICK"):
        monkeypatch.setattr(f"cascade_gym.suites.paper.{size}", Size(100, 1))
    write_readers_files()
    names, printed = {"__name__": "__main__"}, None
    for _, language, title, indented in BLOCK.findall(PAGES[page]):
        block = textwrap.dedent(indented)
        if title == "Output":
            assert printed in (block, SKIPPED)
        elif title:
            Path(title).write_text(block, encoding="utf-8")
        elif language == "sh":
            for line in block.splitlines():
                run_command(line)
        elif "import minari" in block and not importlib.util.find_spec("minari"):
            printed = SKIPPED
        elif language == "python" and not block.startswith("--8<--"):
            capsys.readouterr()
            exec(compile(block, page, "exec"), names)
            printed = capsys.readouterr().out
            assert printed or "print(" not in block
    for command in IN_A_SENTENCE.findall(BLOCK.sub("", PAGES[page])):
        run_command(command)
    sys.modules.pop("mine", None)


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(path.name for path in ROOT.glob("examples/*.py")))
def test_every_example_runs(script):
    assert script in EXAMPLES
    if script in NEED_SB3:
        pytest.importorskip("stable_baselines3")
    if not any(f"\npython examples/{script}" in text for text in PAGES.values()):
        run_example(script)  # The others run with their page.


def test_the_scripts_that_the_manual_names_exist_and_the_benchmarks_load():
    named = set(re.findall(r"(?:benchmarks|examples|docs)/[\w/]+\.py", "".join(PAGES.values())))
    assert len(named) > 5
    assert [script for script in named if not (ROOT / script).exists()] == []
    modules = ", ".join(path.stem for path in ROOT.glob("benchmarks/*.py"))
    subprocess.run([sys.executable, "-c", f"import {modules}"], cwd=ROOT / "benchmarks", check=True)


def test_every_env_is_in_the_table_and_has_its_entry():
    text = PAGES["environments.md"]
    assert [name for name in ENV_IDS if f"[`{name}`]" not in text] == []


def test_every_sb3_agent_has_its_row():
    assert [name for name in ALGORITHMS if f"| {name} |" not in PAGES["sb3.md"]] == []


@pytest.mark.parametrize("name", AGENTS)
def test_every_algorithm_has_its_formula_its_source_and_its_own_file(name):
    entry = PAGES["agents.md"].split(f"### {name}\n")[1].split("\n##")[0]
    file = Path(inspect.getfile(plain_class(name))).name
    assert "```math" in entry
    assert re.search(rf"Class `{AGENTS[name].__name__}`\..*Source: \w", entry, re.DOTALL)
    assert f'--8<-- "agents/cascade_agents/plain/{file}"' in entry


@pytest.mark.slow
def test_the_site_builds_with_no_warning():
    pytest.importorskip("mkdocs")
    build = ["build", "--strict", "-f", ROOT / "mkdocs.yml", "-d", Path.cwd() / "site"]
    subprocess.run([sys.executable, "-m", "mkdocs", *build], check=True)
    reference, agents = (
        Path("site", f"{page}.html").read_text(encoding="utf-8")
        for page in ("api/agents", "agents")
    )
    assert "cascade_agents.TSCascade" in reference
    assert agents.count("<math") >= len(AGENTS)
    assert "--8&lt;--" not in agents
