"""A program or a saved model of the third release gives the results that it gave then."""

import json
import subprocess
import sys

import numpy as np
import pytest
import replay

RELEASE = replay.STORED / "release_3"
ANSWERS = json.loads((RELEASE / "answers.json").read_text())


@pytest.mark.slow
def test_a_program_prints_the_same_results():
    printed = subprocess.check_output([sys.executable, RELEASE / "program.py"])
    replay.assert_matches(json.loads(printed), ANSWERS["program"])


def test_every_env_id_argument_and_flag_is_still_there():
    now = replay.interface()
    lost = {name: set(old) - set(now.get(name, ())) for name, old in ANSWERS["interface"].items()}
    assert {name: missing for name, missing in lost.items() if missing} == {}


@pytest.mark.skipif(np.__version__.startswith("1."), reason="it was saved under NumPy 2")
def test_a_saved_model_has_the_same_regret():
    pytest.importorskip("stable_baselines3")
    assert replay.saved_model_plays(RELEASE / "model.zip") == pytest.approx(ANSWERS["model"])
