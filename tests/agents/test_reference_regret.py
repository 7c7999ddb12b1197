"""Regret against an independent implementation's mean and standard deviation over 20 runs."""

import numpy as np
import pytest

from cascade_agents import EpsilonGreedy, Greedy, Random
from cascade_gym.envs import CascadeBanditEnv
from cascade_gym.experiments import compare, run

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "n_items", "n_slots", "mean", "std"),
    [
        ("TS-Cascade", 16, 2, 421, 36),
        ("TS-Cascade", 256, 2, 4_317, 273),
        ("CTS", 16, 2, 165, 18),
        ("CTS", 64, 4, 544, 38),
        ("CascadeUCB1", 16, 2, 1_344, 29),
        ("CascadeUCB1", 256, 2, 19_132, 227),
        ("CascadeKL-UCB", 16, 2, 376, 19),
    ],
)
def test_regret_is_within_four_standard_errors(name, n_items, n_slots, mean, std):
    sizes, runs = {"n_items": n_items, "n_slots": n_slots}, 10
    row = compare([name], env_kwargs=sizes, runs=runs, jobs=1).summary().iloc[0]
    # Use the reference's standard deviation for both, so erratic runs can't widen the tolerance.
    assert abs(row.regret_mean - mean) < 4 * std * np.sqrt(1 / runs + 1 / 20)


def plain_greedy(weights, n_slots, horizon, runs):
    """Return each run's regret. The runs are vectorized, with one row for each."""
    rng, rows = np.random.default_rng(0), np.arange(runs)[:, None]
    clicks, examined = np.zeros((2, runs, weights.size))
    regret, best = np.zeros(runs), 1 - np.prod(1 - np.sort(weights)[-n_slots:])
    for _ in range(horizon):
        scores = clicks / np.maximum(examined, 1) + 1e-9 * rng.random(clicks.shape)
        shown = np.argsort(-scores)[:, :n_slots]
        attracted = rng.random(shown.shape) < weights[shown]
        seen = attracted.cumsum(axis=1) - attracted == 0
        examined[rows, shown] += seen
        clicks[rows, shown] += seen & attracted
        regret += best - (1 - np.prod(1 - weights[shown], axis=1))
    return regret


def test_greedy_matches_a_plain_one_over_many_short_runs():
    """A long run of Greedy says no more than a short one, since it soon stops changing its list."""
    env = CascadeBanditEnv(n_items=32, n_slots=4, levels=(0.4, 0.2, 0.02), horizon=300)
    plain = plain_greedy(env.weights, env.n_slots, env.horizon, runs=2_000)

    def standard_errors(agent, runs):
        ours = [run(agent(32, 4, seed=seed), env, seed).regret for seed in range(runs)]
        error = np.sqrt(np.var(ours) / runs + plain.var() / plain.size)
        return abs(np.mean(ours) - plain.mean()) / error

    assert standard_errors(Greedy, 600) < 4
    # The tolerance is narrow enough to reject similar agents, even from fewer runs.
    assert min(standard_errors(agent, 100) for agent in (EpsilonGreedy, Random)) > 4
