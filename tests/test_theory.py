"""The regret bounds, checked against the paper's formulas."""

import math

import numpy as np
import pytest

from cascade_gym import theory
from scenes import make


def papers_bound(L, K, T, e):
    """Return the last formula of the paper's lower-bound section, in the paper's own form."""
    k_times_kl = (1 - e) * np.log((1 - e) / (1 + e)) + (K - 1 + e) * np.log(
        (K - 1 + e) / (K - 1 - e)
    )
    return 2 * e * T / math.e**4 * (1 - K / L - np.sqrt(T * K / L * k_times_kl / 2))


def test_upper_bound_shapes_at_log_t_of_4():
    T = math.e**4
    assert theory.cts_shape(10, T, 0.5) == pytest.approx(80 + 40)
    assert theory.ts_cascade_shape(8, 2, T) == pytest.approx(4 * math.e**2 * 4 + 8 * 32)
    assert theory.lints_cascade_shape(1_000, 2, T, 4) == pytest.approx(2 * 2 * 4 * math.e**2 * 8)
    assert theory.lints_cascade_shape(3, 2, T, 4) == pytest.approx(
        math.log(3) ** 0.5 * 64 * math.e**2
    )


@pytest.mark.parametrize(("L", "K", "T"), [(64, 8, 10_000), (500, 5, 1_000), (40, 20, 10**7)])
def test_the_lower_bound_and_its_best_epsilon_follow_the_paper(L, K, T):
    grid = np.geomspace(1e-5, min(1, K / 4 - 1) * 0.999999, 20_001)
    bounds = papers_bound(L, K, T, grid)
    assert theory.lower_bound(L, K, T, grid[4_000]) == pytest.approx(bounds[4_000], rel=1e-5)
    assert theory.best_epsilon(L, K, T) == pytest.approx(grid[bounds.argmax()], rel=2e-3)
    assert theory.lower_bound(L, K, T) == pytest.approx(bounds.max(), rel=1e-4)
    env = make("HardCascadeBandit-v0", n_items=L, n_slots=K, horizon=T).unwrapped
    assert env.weights.max() * K - 1 == pytest.approx(grid[bounds.argmax()], rel=2e-3)


def test_the_lower_bound_grows_as_the_root_of_l_t_over_k():
    base = theory.lower_bound(10**5, 100, 10**8)
    assert theory.lower_bound(4 * 10**5, 400, 9 * 10**8) == pytest.approx(3 * base, rel=0.01)


@pytest.mark.parametrize(("n_slots", "epsilon"), [(4, None), (5, 0.25), (1, None)])
def test_the_lower_bound_is_refused_outside_its_proof(n_slots, epsilon):
    with pytest.raises(ValueError, match="proved only"):
        theory.lower_bound(64, n_slots, 1_000, epsilon)
