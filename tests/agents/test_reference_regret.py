"""Whole runs against a separate plain implementation (mean and deviation of 20 runs)."""

import numpy as np
import pytest

from cascade_gym.experiments import compare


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
        ("Greedy", 16, 2, 18_838, 8_395),
        ("Greedy", 64, 4, 27_183, 10_579),
    ],
)
def test_regret_is_within_four_standard_errors(name, n_items, n_slots, mean, std):
    results = compare([name], env_kwargs={"n_items": n_items, "n_slots": n_slots}, jobs=1)
    row = results.summary().iloc[0]
    assert abs(row.regret_mean - mean) < 4 * np.sqrt((row.regret_std**2 + std**2) / 20)
