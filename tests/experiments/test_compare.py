"""`compare`: its summary, its seeds, and how it builds agents."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from cascade_agents import CTS, TSCascade
from cascade_gym.experiments import compare
from command import AGENT_FILE

SMALL = {"horizon": 300, "runs": 3, "jobs": 1}
WEIGHTS = {"weights": [0.1, 0.2, 0.5, 0.5]}


class FirstItems:
    def __init__(self, n_slots):
        self.n_slots = n_slots

    def act(self):
        return list(range(self.n_slots))

    def update(self, ranking, observation):
        pass


class UsesGlobalRng(FirstItems):
    def act(self):
        return np.random.permutation(16)[: self.n_slots]  # noqa: NPY002


def regrets(results, agent):
    curves = results.curves()
    return curves[curves.agent == agent].regret.tolist()


def test_the_summary_is_the_statistics_of_the_curves_last_points():
    results = compare(["greedy", "CTS:prior=(1,4)", TSCascade], horizon=2_000, runs=6, jobs=1)
    summary, curves = results.summary(), results.curves()
    assert set(summary.agent) == {"Greedy", "CTS:prior=(1,4)", "TS-Cascade"}
    assert summary.regret_mean.is_monotonic_increasing
    assert list(curves.columns) == ["agent", "run", "step", "regret", "reward"]
    for row in summary.itertuples(index=False):
        final = curves[(curves.agent == row.agent) & (curves.step == 2_000)].regret
        low, high = stats.t.interval(0.95, 5, final.mean(), stats.sem(final))
        assert row.runs == 6
        assert (row.regret_mean, row.regret_std, row.regret_median) == pytest.approx(
            (final.mean(), final.std(), final.median())
        )
        assert (row.ci_low, row.ci_high) == pytest.approx((low, high))


@pytest.mark.slow
@pytest.mark.usefixtures("spare_workers")
def test_no_result_depends_on_the_workers_the_other_agents_or_their_order():
    Path("mine.py").write_text(AGENT_FILE)
    agents = ["CTS", "CascadeLinUCB", UsesGlobalRng, "mine.py::MyAgent:start=1"]
    problem = {"env": "SVDCascadeBandit-v0", "env_kwargs": {"n_items": 16}}
    together = compare(agents, **problem, **SMALL | {"jobs": 2})
    assert set(together.agents) == {"CTS", "CascadeLinUCB", "UsesGlobalRng", "MyAgent:start=1"}
    for agent in agents:
        alone = compare([agent], **problem, **SMALL)
        assert regrets(alone, alone.agents[0]) == regrets(together, alone.agents[0])


def test_a_plain_agent_gets_the_regret_of_a_hand_calculation():
    summary = compare([FirstItems], env_kwargs=WEIGHTS, **SMALL).summary()
    # The click probability is 1 - 0.5 * 0.5 for the best list, and 1 - 0.9 * 0.8 for this one.
    assert summary.regret_mean[0] == pytest.approx(300 * (0.75 - 0.28))


def test_each_run_has_its_own_problem_unless_instance_seed_is_given():
    assert compare([FirstItems], **SMALL | {"runs": 12}).summary().regret_std[0] > 1
    fixed = compare([FirstItems], env_kwargs={"instance_seed": 4}, **SMALL)
    assert fixed.summary().regret_std[0] == pytest.approx(0, abs=1e-9)


def test_a_constructor_gets_only_what_it_names_and_the_features_of_its_own_problem():
    received, features_by_run = [], []

    class RecordsArguments(FirstItems):
        def __init__(self, n_slots, features, horizon, **rest):
            super().__init__(n_slots)
            features_by_run.append(features)
            received.append((features.shape, horizon, rest))

    arguments = {"n_items": 9, "resample": True, "instance_seed": 0}
    compare([RecordsArguments], "LinearCascadeBandit-v0", arguments, **SMALL)
    assert received == [((9, 5), 300, {})] * 3
    assert not np.allclose(features_by_run[0], features_by_run[1])


def test_a_subclass_that_forwards_args_and_kwargs_matches_its_parent():
    class Mine(CTS):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)

    results = compare([Mine, CTS], **SMALL)
    assert regrets(results, "Mine") == regrets(results, "CTS")


def test_default_agents_include_the_linear_ones_where_there_are_features():
    standard = {"CTS", "TS-Cascade", "CascadeUCB1", "CascadeKL-UCB"}
    linear = {"LinTS-Cascade", "CascadeLinUCB", "CascadeLinTS", "RankedLinTS"}
    assert set(compare(**SMALL).agents) == standard
    assert set(compare(env="SVDCascadeBandit-v0", **SMALL).agents) == standard | linear
