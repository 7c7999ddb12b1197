"""A saved model doesn't learn, so the user is warned if each run gives it a new problem."""

import warnings

import numpy as np
import pytest

from cascade_gym.experiments import benchmark, compare, sweep
from cascade_gym.experiments.specs.agent_config import agent_configs
from cascade_gym.experiments.specs.problem import Problem
from command import cli
from scenes import ROOT, make

pytest.importorskip("stable_baselines3")
pytestmark = pytest.mark.skipif(
    np.__version__.startswith("1."), reason="the model was saved under NumPy 2"
)
MODEL = str(ROOT / "tests/stored/plackett_luce.zip")
SMALL = {"horizon": 3, "runs": 2, "jobs": 1}
FIXED_WEIGHTS = {"weights": [0.1, 0.5, 0.2]}


@pytest.fixture(scope="module")
def spec():
    return agent_configs(MODEL)[0].spec()


@pytest.mark.parametrize(
    ("env", "arguments", "is_new"),
    [
        (None, {}, True),
        (None, {"instance_seed": 0}, False),
        (None, {"instance_seed": 0, "resample": True}, True),
        (None, FIXED_WEIGHTS, False),
        (None, FIXED_WEIGHTS | {"resample": True}, False),
        ("DriftingCascadeBandit-v0", FIXED_WEIGHTS, True),
        ("LinearCascadeBandit-v0", {}, True),
        ("LinearCascadeBandit-v0", {"features": [[1], [0]], "beta": [1], "n_slots": 1}, False),
        (lambda: make("CascadeBandit-v0", horizon=None), {}, False),
        (lambda instance_seed: make("CascadeBandit-v0", instance_seed=instance_seed), {}, True),
    ],
)
def test_the_warning_is_given_only_if_the_runs_have_different_problems(
    spec, env, arguments, is_new
):
    assert len(spec.caveats(Problem(env, arguments, horizon=3))) == (1 if is_new else 0)


@pytest.mark.parametrize(
    "experiment",
    [
        lambda: compare([MODEL], **SMALL),
        lambda: sweep([MODEL], over={"n_items": [8, 16]}, **SMALL),
        lambda: benchmark([MODEL], problems=["small", "pbm"], **SMALL),
    ],
)
def test_each_kind_of_experiment_warns_once(experiment):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        experiment()
    (text,) = [str(warning.message) for warning in caught]
    assert "instance_seed, which is 0 by default in gym.make" in text


@pytest.mark.usefixtures("blank_figures")
def test_the_command_also_warns_when_runs_are_reused():
    for _ in range(2):
        done = cli("compare", MODEL, "-T", 3, "--runs", 1, "--jobs", 1, "--out", "out")
        assert done.stderr.count("instance_seed=0") == 1
