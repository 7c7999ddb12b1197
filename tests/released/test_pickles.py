"""What a release pickled in mid-run opens, and goes on just as it does in that release."""

import functools
import io
import json
import pickle
import sys
import zipfile
from importlib.metadata import version

import pytest
import replay
from packaging.version import Version

RELEASES = ["release_1", "release_2", "release_3"]
# Corrected since, so they keep what they had learnt but then show other lists.
REVISED = {
    "release_2/agent/CTS with order=auto",
    "release_2/agent/CascadeUCB-V with order=auto",
}


def read(release, name):
    return archive(release).read(name)


@functools.cache
def archive(release):
    return zipfile.ZipFile(io.BytesIO((replay.STORED / release / "pickles.zip").read_bytes()))


def cases():
    for release in RELEASES:
        index = json.loads(read(release, "index.json"))
        older = [
            library
            for library, used in index["libraries"].items()
            if Version(version(library)).release[:2] < Version(used).release[:2]
        ]
        for name, case in index["cases"].items():
            foreign = "bytecode" in case and list(sys.version_info[:2]) != index["python"]
            marks = [
                pytest.mark.skipif(bool(older), reason=f"pickled with a newer {', '.join(older)}"),
                pytest.mark.skipif(foreign, reason="it holds another Python's bytecode"),
            ]
            yield pytest.param(release, name, case, id=f"{release}/{name}", marks=marks)


@pytest.mark.parametrize(("release", "name", "case"), list(cases()))
def test_it_goes_on_as_in_its_own_release(release, name, case):
    opened = functools.partial(pickle.loads, read(release, f"{name}.pkl"))
    now = replay.plain(getattr(replay, case["replay"])(opened, *case["arguments"]))
    released = json.loads(read(release, f"{name}.json"))
    if f"{release}/{name}" in REVISED:
        rounds = [{"round": memory["round"]} for memory in released["memory after"]]
        released = {"memory": released["memory"], "memory after": rounds}
    if release == "release_1" and "differences" in released:
        # Its interval was a bootstrap's, and is now Student's.
        del released["differences"]["ci_low"], released["differences"]["ci_high"]
    replay.assert_matches(now, released)
