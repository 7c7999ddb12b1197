"""What the first release computed and saved. Never regenerate the files in tests/stored."""

import json
import shutil
import sys

import numpy as np
import pytest

from cascade_gym import ENV_IDS
from cascade_gym.experiments import compare, load
from command import cli
from scenes import EXTRAS, ROOT

STORED = ROOT / "tests" / "stored"
FIGURES = json.loads((STORED / "figures.json").read_text())


def final_regrets(agents, env_id, horizon):
    arguments = {"n_items": 30} | EXTRAS.get(env_id, {})
    summary = compare(agents, env_id, arguments, horizon, runs=1, jobs=1).summary()
    return dict(zip(summary.agent, summary.regret_mean, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [env_id for env_id in ENV_IDS if env_id in FIGURES])
def test_the_same_seeds_give_the_same_figures(env_id):
    released = FIGURES[env_id]
    # That env's ε is the top of a flat curve, which another system's `log` moves in the 8th digit.
    error = 1e-6 if env_id == "HardCascadeBandit-v0" and sys.platform != "linux" else 1e-9
    assert final_regrets(list(released), env_id, 1_000) == pytest.approx(released, rel=error)


@pytest.mark.skipif(np.__version__.startswith("1."), reason="it was saved under NumPy 2")
def test_a_saved_model_runs():
    pytest.importorskip("stable_baselines3")
    agent = f"{STORED / 'plackett_luce.zip'}:deterministic=true"
    with pytest.warns(UserWarning, match="instance_seed"):
        (regret,) = final_regrets([agent], "CascadeBandit-v0", 100).values()
    assert regret == pytest.approx(FIGURES["plackett_luce.zip"])


def test_a_folder_of_format_1_resumes_with_nothing_redone_and_takes_more_runs():
    shutil.copytree(STORED / "format_1", "old")
    manifest = json.loads(
        (STORED / "format_1/cascade-gym-store/compare/experiment.json").read_text()
    )
    words = [agent["typed"] for agent in manifest["agents"]]
    words += [f"--set={key}={text}" for key, text in manifest["about"]["arguments"].items()]
    words += [f"--{key}={manifest['problem'][key]}" for key in ("env", "horizon", "seed")]
    done = cli("compare", *words, "--runs", 3, "--jobs", 1, "--out", "old")
    assert (done.exit_code, "Reusing 4 of 6 runs" in done.stdout) == (0, True)
    assert load("old").summary()[["reward_mean", "best_share"]].isna().all(axis=None)
    assert load("old").curves().groupby("run").reward.count().astype(bool).tolist() == [0, 0, 1]
