"""Old names still import. Most tests use a made-up package whose modules have moved twice."""

import importlib
import inspect
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from replay import STORED

from _cascade_core import old_names
from scenes import HAS_SB3

# The made-up package's files, after both moves.
TODAY = {
    "__init__.py": "",
    "base/__init__.py": "",
    "base/agent.py": "class Agent: ...",
    "base/counts.py": "class Counts: ...",
    "fast/__init__.py": "",
    "fast/cts.py": "class CTS: ...",
    "fast/broken.py": "import a_missing_library",
    "random.py": "class Generator: ...",
    "envs.py": "class Stays: ...\ndef __getattr__(name): return getattr(1, name)",
    "tables.py": "class Table: ...",
    "algorithms/__pycache__/left.txt": "",
}
MOVES = (
    {"toy.cts": "toy.algorithms.cts", "toy.base": "toy.shared.base"},
    {
        "toy.algorithms.*": "toy.fast.*",
        "toy.shared.*": "toy.base.*",
        "toy.shared.base": "toy.base.agent",
        "toy.formulas.dice:Dice": "toy.random:Generator",
        "toy.envs:Left": "toy.base.counts:Counts",
        "toy.tables.table": "toy.tables",
    },
)


@pytest.fixture
def toy(monkeypatch, tmp_path):
    for name, text in TODAY.items():
        Path("toy", name).parent.mkdir(parents=True, exist_ok=True)
        Path("toy", name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(old_names, "MOVES", MOVES)
    monkeypatch.setattr(old_names, "OUR_PACKAGES", ["toy"])
    yield
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]


def unpickled(module, name):
    """Unpickle a reference to `module.name`, and return where that class is now."""
    found = pickle.loads(f"c{module}\n{name}\n.".encode())
    return f"{found.__module__}:{found.__name__}"


@pytest.mark.parametrize(
    ("module", "name", "today"),
    [
        pytest.param("toy.algorithms.cts", "CTS", "toy.fast.cts:CTS", id="in a moved package"),
        pytest.param("toy.cts", "CTS", "toy.fast.cts:CTS", id="moved twice"),
        pytest.param("toy.shared.base", "Agent", "toy.base.agent:Agent", id="the exact line wins"),
        pytest.param("toy.formulas.dice", "Dice", "toy.random:Generator", id="renamed"),
        pytest.param("toy.base", "Agent", "toy.base.agent:Agent", id="now a package's name"),
        pytest.param("toy.envs", "Left", "toy.base.counts:Counts", id="out of a live module"),
        pytest.param("toy.envs", "Stays", "toy.envs:Stays", id="not moved"),
        pytest.param("toy.tables.table", "Table", "toy.tables:Table", id="once a package"),
    ],
)
def test_an_old_name_gives_todays_class(toy, module, name, today):
    assert unpickled(module, name) == today


def test_a_live_module_keeps_its_source_and_its_own_getattr(toy):
    envs = importlib.import_module("toy.envs")
    assert (envs.numerator, inspect.getsource(envs).strip()) == (1, TODAY["envs.py"])


@pytest.mark.parametrize(
    ("module", "name", "error", "message"),
    [
        ("toy.algorithms.nothing", "CTS", ModuleNotFoundError, "toy.algorithms.nothing"),
        ("toy.cts", "Nothing", AttributeError, "Nothing"),
        ("toy.algorithms.broken", "CTS", ModuleNotFoundError, "a_missing_library"),
    ],
)
def test_the_error_names_what_is_missing(toy, module, name, error, message):
    with pytest.raises(error, match=message):
        unpickled(module, name)


def test_every_new_name_in_moves_can_be_imported():
    new_names = [new for moves in old_names.MOVES for new in moves.values()]
    for new in new_names:
        module, _, name = new.removesuffix(".*").partition(":")
        if HAS_SB3 or not module.startswith("cascade_agents.sb3."):
            assert hasattr(importlib.import_module(module), name or "__name__")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shown"), [("agent/CTS", "round 401"), ("result/Episode", "regret")]
)
def test_a_fresh_process_needs_only_pickle(name, shown):
    with zipfile.ZipFile(STORED / "release_1/pickles.zip") as archive:
        pickled = archive.read(f"{name}.pkl")
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    assert shown in subprocess.check_output([sys.executable, "-c", program], input=pickled).decode()
