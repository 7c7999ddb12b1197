"""The layout stays small, and the public names stay. `make lint` holds the layers."""

import graphlib
import importlib
import json
import subprocess
import sys

import grimp
import pytest

from scenes import ROOT, is_available


@pytest.fixture(scope="module")
def imports():
    graph = grimp.build_graph("cascade_gym", "cascade_agents", "_cascade_core", cache_dir=None)
    return {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}


def test_no_circle_passes_through_a_packages_own_init(imports):
    """import-linter's contract sees only the circles between siblings.

    One circle is deliberate: the files in `plain/` import from `cascade_agents`, as a user's copy
    must, and that package offers four of them through `from_plain`.
    """
    from_plain = "cascade_agents.from_plain"
    imports = imports | {
        from_plain: {name for name in imports[from_plain] if ".plain." not in name}
    }
    assert set(graphlib.TopologicalSorter(imports).static_order()) == set(imports)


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
        assert all(hasattr(package, name) for name in filter(is_available, names))
