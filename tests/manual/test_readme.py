"""On any Python, the README's examples and the leaderboard give the third release's results.

That release ran them on Linux with Python 3.11. `make pythons` runs this file on other Pythons.
"""

import json
import re
from pathlib import Path

import pandas as pd
import pytest

from command import shell
from scenes import ROOT

pytestmark = pytest.mark.slow

EXPECTED = json.loads((ROOT / "tests/stored/release_3/readme.json").read_text())
LOOP, OWN_AGENTS = re.findall(
    r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(encoding="utf-8"), re.M | re.S
)


def printed_by(example):
    """Return the object that an example prints."""
    printed = []
    exec(example, {"__name__": "__main__", "print": printed.append})
    (value,) = printed
    return value


def test_the_gymnasium_loop():
    assert printed_by(LOOP) == pytest.approx(EXPECTED["loop"], rel=1e-9)


def test_agents_of_your_own():
    regrets = printed_by(OWN_AGENTS).summary().set_index("agent").regret_mean.to_dict()
    assert regrets == pytest.approx(EXPECTED["own agents"], rel=1e-9)


def test_the_leaderboard():
    done = shell("benchmark", "--horizon", 200, "--runs", 2, "--out", "out")
    assert done.returncode == 0, done.stderr
    assert "runs in Python" not in done.stderr
    table = pd.read_csv(Path("out", "summary.csv"))
    regrets = {f"{row.agent} on {row.problem}": row.regret_mean for row in table.itertuples()}
    # A later release may have more agents.
    assert {name: regrets[name] for name in EXPECTED["benchmark"]} == pytest.approx(
        EXPECTED["benchmark"], rel=1e-9
    )
