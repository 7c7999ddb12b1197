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
from scenes import LINEAR, built, make, unmarked

RUNS, HORIZON = 12, 1_000


def saved(name):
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
        # Run by run the two meet the same problem, which makes a far sharper test.
        gaps = results.runs[name].final - results.runs[f"my {name}"].final
        assert abs(gaps.mean()) <= 4 * gaps.std(ddof=1) / np.sqrt(RUNS) + 1e-9, name


@pytest.mark.slow
@pytest.mark.parametrize("name", AGENTS)
def test_a_copy_shows_the_same_lists_with_and_without_its_mark(name):
    marked = find_code(*saved(name)).value
    fits_contexts = name in (*LINEAR, "Random")
    for env_id in ["SVDCascadeBandit-v0"] + ["LetorBandit-v0"] * fits_contexts:
        env = make(env_id, n_items=12, n_slots=3, horizon=150)
        compiled, python = (
            run(built(version, env), env, record=True) for version in (marked, unmarked(marked))
        )
        assert (compiled.compiled, python.compiled) == (True, False)
        assert compiled.log.equals(python.log)


@pytest.mark.parametrize("name", AGENTS)
def test_a_file_is_short_and_imports_only_public_names(name):
    text = plain_source(name).decode()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and node.module != "numpy.typing":
            assert node.module == "cascade_agents"
            assert {alias.name for alias in node.names} <= set(cascade_agents.__all__)
    longer = {"PDGD": 60, "PBM-UCB": 65, "GLR-CascadeKL-UCB": 105}
    assert text.count("\n") < (longer | {"CascadingPS": 75, "CascadingVI": 125}).get(name, 50)


def test_a_copy_that_powershell_saved_as_utf_16_loads():
    Path("mine.py").write_text(plain_source("ts-cascade").decode(), encoding="utf-16")
    assert "√" in find_code("mine.py", "TSCascade").value.__doc__


def test_a_wrong_name_gets_a_suggestion():
    result = cli("source", "ts-casade")
    assert (result.exit_code, 'Did you mean "TS-Cascade"' in result.output) == (2, True)
