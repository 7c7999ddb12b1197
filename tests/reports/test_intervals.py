"""Tests of the confidence intervals. `made_up` builds results from each agent's final regrets."""

import numpy as np
import pytest
from scipy import stats

from cascade_gym.experiments.leaderboard_scores import leaderboard
from scenes import assert_rate, made_up

pytestmark = pytest.mark.slow

TRIALS = 600


def test_differences_are_scipys_paired_student_interval():
    rng = np.random.default_rng(0)
    best = rng.exponential(1_000, 5)
    worse = best + rng.normal(20, 10, 5)
    row = made_up({"worse": worse, "best": best}).differences().iloc[0]
    expected = stats.ttest_rel(worse, best).confidence_interval()
    assert (row.agent, row.difference) == ("worse", pytest.approx((worse - best).mean()))
    assert (row.ci_low, row.ci_high) == pytest.approx(tuple(expected))


@pytest.mark.parametrize("runs", [2, 3, 5, 20])
def test_two_equal_agents_are_told_apart_one_time_in_twenty(runs):
    rng = np.random.default_rng(runs)
    apart = 0
    for _ in range(TRIALS):
        difficulty = rng.exponential(1_000, runs)  # Both agents meet the same problem in a run.
        first, second = difficulty + rng.gamma(25, 8, (2, runs))
        apart += made_up({"a": first, "b": second}).differences().ci_low[0] > 0
    assert_rate(apart, TRIALS, 0.05)


@pytest.mark.parametrize("runs", [2, 3, 5, 20])
def test_the_scores_interval_covers_the_true_score(runs):
    rng = np.random.default_rng(runs)
    covered = 0
    for _ in range(TRIALS):
        luck = rng.gamma(50, 1 / 50, runs)  # A run's seeds are the same on every problem.
        by_problem = {
            name: made_up(
                {"CTS": rng.gamma(25, 40, runs), "a": ratio * luck * rng.gamma(25, 40, runs)}
            )
            for name, ratio in (("p", 1), ("q", 2), ("r", 4))
        }
        row = leaderboard(by_problem).set_index("agent").loc["a"]
        true_score = 2  # the geometric mean of the ratios 1, 2 and 4
        covered += row.ci_low <= true_score <= row.ci_high
    assert_rate(covered, TRIALS, 0.95)
