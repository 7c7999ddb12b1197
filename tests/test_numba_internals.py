"""No result depends on numba's private API, any part of which may be gone in its next release."""

import ast
import json
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from _cascade_core import jit, kernel_cache
from cascade_agents.compiling.classes import compiler
from cascade_agents.fast.numerics.top_k import count_above
from cascade_gym.experiments import compare
from scenes import ROOT, undecorated
from stored.my_classes import Impatient, Sampler

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled"),
]
SHORTCUTS = ROOT / "_cascade_core/numba_internals.py"
CLASS_COMPILER = ROOT / "agents/cascade_agents/compiling/classes"


def private_names(file):
    """Return each dotted name that a file imports from outside numba's documented modules."""
    names = set()
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.ImportFrom):
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    public = ("numba.types", "numba.extending.")
    return {name for name in names if name.startswith("numba.") and not name.startswith(public)}


PRIVATE = {
    file: private_names(file)
    for package in ("_cascade_core", "agents", "cascade_gym")
    for file in (ROOT / package).rglob("*.py")
}
ALL_NAMES = sorted(set().union(*PRIVATE.values()))

# Makes the imports named on the command line fail, but only in our packages: after a real rename,
# numba itself would still work.
HIDE_IMPORTS = """
import builtins, sys
usual_import = builtins.__import__

def hiding(module, globals=None, locals=None, fromlist=(), level=0):
    is_ours = "cascade_" in str((globals or {}).get("__name__"))
    if is_ours and {module, *(f"{module}.{name}" for name in fromlist or ())} & set(sys.argv[1:]):
        raise ImportError(f"cannot import from {module}")
    return usual_import(module, globals, locals, fromlist, level)

builtins.__import__ = hiding
"""
# Gives each shortcut a plain function, which lacks the private attributes of a compiled one.
HIDE_ATTRIBUTES = """
from _cascade_core import numba_internals

def given_a_bare_function(shortcut):
    return lambda compiled: shortcut(lambda *arguments: compiled(*arguments))

for name in ("entry_point", "remember_address", "load_quickly"):
    setattr(numba_internals, name, given_a_bare_function(getattr(numba_internals, name)))
"""
# A script that uses an env, built-in agents and a `@compiled` class, and prints results and
# warnings.
SCRIPT = """
import json, warnings
import gymnasium as gym

env = gym.make("cascade_gym:CascadeBandit-v0")
env.reset(seed=0)
results = {"rewards": [env.step([item % 16, 3])[1] for item in range(100)]}

from cascade_agents import compiled, score_agent, top_k
from cascade_gym.experiments import compare
from cascade_gym.experiments.execution.supervision import StatusFile, supervised
from pathlib import Path
import numpy as np

@compiled
class Mine:
    def __init__(self, n_items, seed):
        self.rng, self.counts = np.random.default_rng(seed), np.ones((2, n_items))

    def act(self):
        return top_k(self.rng.beta(self.counts[1], self.counts[0]), 2)

    def update(self, ranking, observation):
        for code in (0, 1):
            self.counts[code][ranking] += observation == code

(status := StatusFile(Path("status"))).clear()
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    work = lambda agents, _: compare(agents, horizon=300, runs=2, jobs=1)
    runs = supervised(work, ["CTS", "CascadeUCB-V", Mine], status, timeout=600).runs
results |= {name: runs[name].final.tolist() for name in runs}
print(json.dumps([results, [str(warning.message) for warning in caught]]))
"""


def run_script(folder, preamble="", *hidden):
    """Run `SCRIPT` in a new process, and return its results and its warnings."""
    Path(folder, "use.py").write_text(preamble + SCRIPT)
    return json.loads(subprocess.check_output([sys.executable, "use.py", *hidden], cwd=folder))


@pytest.fixture(scope="module")
def usual_results(tmp_path_factory):
    results, warnings = run_script(tmp_path_factory.mktemp("usual"))
    assert warnings == []
    return results


def test_only_the_shortcuts_and_the_class_compiler_import_private_names():
    importers = {file for file, names in PRIVATE.items() if names}
    assert {file for file in importers if file.parent != CLASS_COMPILER} == {SHORTCUTS}


@pytest.mark.parametrize("name", ALL_NAMES)
def test_the_results_are_the_same_without_a_private_name(name, usual_results):
    results, warnings = run_script(".", HIDE_IMPORTS, name)
    assert results == usual_results
    if name in PRIVATE[SHORTCUTS]:
        assert warnings == []
    else:
        (warning,) = warnings
        assert warning.startswith("Mine runs in Python")
        assert f"ImportError: cannot import from {name.rpartition('.')[0]}" in warning


def test_the_results_are_the_same_on_the_public_api_alone(usual_results, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(Path("cache").resolve()))
    results, warnings = run_script(".", HIDE_IMPORTS + HIDE_ATTRIBUTES, *ALL_NAMES)
    assert (results, len(warnings)) == (usual_results, 1)


def test_the_cache_still_works_if_numbas_private_loader_is_renamed(monkeypatch):
    from numba.core.caching import Cache

    load = Cache._load_overload
    monkeypatch.delattr(Cache, "_load_overload")
    monkeypatch.setattr(Cache, "load_overload", load)
    monkeypatch.setattr(kernel_cache, "_base_folders", lambda: ["cache"])
    monkeypatch.setattr(kernel_cache, "LONGEST_FOLDER", 10_000)
    counts = [jit.compile_for(jit.kernel(count_above.py_func), np.ones(3), 0.5) for _ in range(2)]
    assert [count(np.ones(3), 0.5) for count in counts] == [3, 3]
    assert [bool(count.stats.cache_hits) for count in counts] == [False, True]


def test_the_shortcuts_are_in_use_with_this_numba():
    """A failure here means only a slowdown. Adapt `numba_internals.py` to the new numba."""
    from _cascade_core.numba_internals import entry_point

    count = jit.compile_for(count_above, np.ones(3), 0.5)
    assert count.targetoptions["_nrt"] is False
    assert entry_point(count) is not count
    assert "get_compile_result" in vars(count)
    assert "load_overload" in vars(count._cache)
    assert "load_overload" in vars(count_above._cache)


@pytest.mark.parametrize("part", ["find_reachable", "_compile", "CompiledObject"])
@pytest.mark.parametrize("name", ["Sampler", "Impatient"])
def test_if_the_class_compiler_fails_the_class_runs_in_python(part, name, monkeypatch):
    def regrets(agent, model):
        results = compare([agent], None, {"click_model": model}, horizon=50, runs=2, jobs=1)
        return results.summary().regret_mean.tolist()

    def broken(*arguments):
        raise KeyError("a fault of ours")

    monkeypatch.setattr(compiler, part, broken)
    monkeypatch.setattr(compiler, "_compiled_classes", {})
    model = Impatient() if name == "Impatient" else None
    with pytest.warns(UserWarning, match=f"{name} runs in Python.*KeyError.*of ours") as caught:
        actual = regrets(Sampler, model)
    assert len(caught) == 1
    python_model = None if model is None else undecorated(Impatient)()
    assert actual == regrets(undecorated(Sampler), python_model)
