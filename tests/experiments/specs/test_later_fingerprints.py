"""Our classes keep the fingerprints that the second release of cascade-gym gave them.

Otherwise the stored runs of any user's class that refers to one of ours would be redone.
"""

import json
import pkgutil

from cascade_agents import RankedKLUCB
from cascade_gym.experiments.specs.fingerprints import content_hash, describe
from scenes import ROOT
from stored.my_formulas import Jittery

RELEASED = json.loads((ROOT / "tests/stored/release_2/fingerprints.json").read_text())


def test_the_public_objects_of_the_second_release_keep_their_fingerprints():
    released = dict(RELEASED["public"])
    name = "cascade_agents.RankedKLUCB"  # Its revision may rise, but its name must stay.
    released[name] = f"{released[name].removesuffix(' 1')} {RankedKLUCB.revision}"
    assert {name: describe(pkgutil.resolve_name(name)) for name in released} == released


def test_the_private_base_of_a_score_agent_keeps_its_fingerprint():
    assert describe(Jittery.__bases__) == RELEASED["bases"]["a score_agent"]


def test_a_class_whose_module_is_no_string_can_be_hashed():
    """Cython 3.1 makes such a class, and NumPy 2.2's generators refer to it."""
    odd = type("Odd", (), {"__module__": property(lambda self: "numpy")})
    assert content_hash(odd).opaque == []
