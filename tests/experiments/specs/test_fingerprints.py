import json
import pkgutil

from cascade_gym.experiments.specs.fingerprints import describe
from scenes import ROOT, is_available
from stored.my_classes import NamesOurs, likes_env


def test_our_public_objects_keep_their_released_fingerprints():
    """Otherwise the stored runs of any class that refers to one would be redone."""
    released = json.loads((ROOT / "tests/stored/fingerprints.json").read_text())
    released = {name: text for name, text in released.items() if is_available(name)}
    assert {name: describe(pkgutil.resolve_name(name)) for name in released} == released


def test_a_new_version_of_ours_changes_no_fingerprint(monkeypatch):
    before = describe([likes_env, NamesOurs])
    for package in ("cascade_gym", "cascade_agents"):
        monkeypatch.setattr(f"{package}.__version__", "9.9.9", raising=False)
    assert describe([likes_env, NamesOurs]) == before
