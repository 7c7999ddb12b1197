"""Imports point one way, and the public names stay."""

import ast
import importlib
import json
import subprocess
import sys

import pytest

from scenes import ROOT

MAY_IMPORT = {
    "_cascade_core": (),
    "agents/cascade_agents": ("cascade_agents",),
    "cascade_gym/users": ("cascade_gym.users",),
    "cascade_gym/data": ("cascade_gym.data",),
    "cascade_gym/envs": (
        "cascade_gym.envs",
        "cascade_gym.users",
        "cascade_gym.data",
        "cascade_gym.theory",
    ),
    "cascade_gym/wrappers": ("cascade_gym.wrappers", "cascade_gym.envs"),
}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_point_one_way(folder):
    nodes = [
        node
        for path in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
    ]
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [
        alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names
    ]
    assert [
        m for m in modules if m.startswith("cascade_") and not m.startswith(MAY_IMPORT[folder])
    ] == []


@pytest.mark.parametrize(
    ("module", "absent"),
    [
        ("cascade_gym.cli", "pandas matplotlib numba torch scipy"),
        ("cascade_gym.experiments", "pandas matplotlib torch distributed"),
        ("cascade_agents", "cascade_gym gymnasium torch"),
    ],
)
def test_an_import_loads_only_what_it_needs(module, absent):
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"import sys, {module}; print(*sys.modules)"], text=True
    )
    assert set(absent.split()) & set(loaded.split()) == set()


def test_every_released_name_is_still_public():
    """Add to that file when you add a name. Never take one out."""
    for module, names in json.loads((ROOT / "tests/stored/public_names.json").read_text()).items():
        package = importlib.import_module(module)
        assert set(names) <= set(package.__all__)
        assert all(hasattr(package, name) for name in names)
