"""`cascade-gym source NAME` gives a file that a student can read, and run as their own."""

import ast
from pathlib import Path

import numpy as np
import pytest

import cascade_agents
from cascade_agents import AGENTS
from cascade_agents.registry import plain_source
from cascade_gym.experiments import compare, run
from cascade_gym.experiments.specs.user_code import find_code
from command import cli
from scenes import LINEAR, built, make, undecorated

RUNS, HORIZON = 12, 1_000
MAX_LINES_OF_CODE = 33
LONGER_FILES = {
    "TopRank": 34,
    "PBM-UCB": 39,
    "PDGD": 41,
    "CascadingPS": 47,
    "GLR-CascadeKL-UCB": 70,
    "CascadingVI": 89,
}


def saved(name):
    """Save an agent's plain source as a user would. Return the file's name and the class's name."""
    Path(f"{name}.py").write_bytes(cli("source", name).stdout_bytes)
    return f"{name}.py", AGENTS[name].__name__


@pytest.mark.slow
def test_a_copy_of_each_agent_has_its_regret_with_no_warning():
    agents = {name: name for name in AGENTS}
    agents |= {f"my {name}": "::".join(saved(name)) for name in AGENTS}
    problem = "LinearCascadeBandit-v0", {"n_items": 10, "n_slots": 3}
    results = compare(agents, *problem, HORIZON, RUNS, jobs=1)
    table = results.summary().set_index("agent")
    for name in AGENTS:
        ours, mine = table.loc[name], table.loc[f"my {name}"]
        assert max(ours.ci_low, mine.ci_low) <= min(ours.ci_high, mine.ci_high), name
        # Both agents get the same problem in each run, so paired differences are a sharper test.
        gaps = results.runs[name].final - results.runs[f"my {name}"].final
        assert abs(gaps.mean()) <= 4 * gaps.std(ddof=1) / np.sqrt(RUNS) + 1e-9, name


@pytest.mark.slow
@pytest.mark.parametrize("name", AGENTS)
def test_a_copy_shows_the_same_lists_with_and_without_the_decorator(name):
    decorated = find_code(*saved(name)).value
    env_ids = ["SVDCascadeBandit-v0"]
    if name in (*LINEAR, "Random"):
        env_ids.append("LetorBandit-v0")
    for env_id in env_ids:
        env = make(env_id, n_items=12, n_slots=3, horizon=150)
        compiled, python = (
            run(built(version, env), env, record=True)
            for version in (decorated, undecorated(decorated))
        )
        assert (compiled.compiled, python.compiled) == (True, False)
        assert compiled.log.equals(python.log)


def lines_of_code(text):
    """Count the lines that are not blank, a comment or part of a docstring."""
    lines = text.splitlines()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            for index in range(node.lineno - 1, node.end_lineno):
                lines[index] = ""
    return sum(1 for line in lines if line.strip() and not line.strip().startswith("#"))


@pytest.mark.parametrize("name", AGENTS)
def test_a_file_is_short_and_imports_only_public_names(name):
    text = plain_source(name).decode()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and node.module != "numpy.typing":
            assert node.module == "cascade_agents"
            assert {alias.name for alias in node.names} <= set(cascade_agents.__all__)
    assert lines_of_code(text) <= LONGER_FILES.get(name, MAX_LINES_OF_CODE)


def test_a_copy_that_powershell_saved_as_utf_16_loads():
    Path("mine.py").write_text(plain_source("ts-cascade").decode(), encoding="utf-16")
    assert "√" in find_code("mine.py", "TSCascade").value.__doc__


def test_a_wrong_name_gets_a_suggestion():
    result = cli("source", "ts-casade")
    assert (result.exit_code, 'Did you mean "TS-Cascade"' in result.output) == (2, True)
