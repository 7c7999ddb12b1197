"""The cascade, linear, SVD and hard envs, checked against hand calculations."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

from cascade_gym.data import svd_features
from scenes import assert_rate, make


def test_the_default_problem_is_the_smallest_of_zhong_cheung_and_tan():
    env = make("CascadeBandit-v0").unwrapped
    assert sorted(env.weights, reverse=True) == [0.2] * 2 + [0.1] * 2 + [0.05] * 12
    assert (env.horizon, env.features) == (10_000, None)
    assert env.optimal_reward == pytest.approx(1 - 0.8**2)


def test_with_few_items_only_the_highest_weight_levels_are_used():
    env = make("CascadeBandit-v0", n_items=5, n_slots=4).unwrapped
    assert sorted(env.weights) == [0.1] + [0.2] * 4


def test_each_observation_has_its_cascade_probability():
    env = make("CascadeBandit-v0", weights=[0.5, 0.2, 0.4, 0.9], n_slots=3)
    env.reset(seed=0)
    seen = [tuple(env.step([2, 1, 0])[0]) for _ in range(20_000)]
    probabilities = {  # The codes are 0 for no click, 1 for a click and 2 for unseen.
        (1, 2, 2): 0.4,
        (0, 1, 2): 0.6 * 0.2,
        (0, 0, 1): 0.6 * 0.8 * 0.5,
        (0, 0, 0): 0.6 * 0.8 * 0.5,
    }
    assert set(seen) == set(probabilities)
    for observation, probability in probabilities.items():
        assert_rate(seen.count(observation), len(seen), probability)


def test_a_repeat_wastes_its_slot():
    env = make("CascadeBandit-v0", weights=[0.5, 0.2, 0.4], n_slots=3).unwrapped
    assert env.expected_reward([0, 0, 1]) == pytest.approx(1 - 0.5 * 0.8)


@given(st.lists(st.floats(0, 1), min_size=4, max_size=6))
def test_regret_is_never_negative_and_is_zero_for_the_best_items_in_any_order(weights):
    env = make("CascadeBandit-v0", weights=weights, n_slots=4)
    env.reset(seed=0)
    assert env.unwrapped.weights.tolist() == weights
    for ranking in itertools.permutations(np.argsort(weights)[-4:]):
        assert env.step(ranking)[4]["regret"] == 0
    assert all(env.step(r)[4]["regret"] >= 0 for r in itertools.product(range(4), repeat=4))


def test_beta_prior_draws_from_that_distribution():
    weights = make("CascadeBandit-v0", n_items=3_000, beta_prior=(2, 7)).unwrapped.weights
    assert stats.kstest(weights, stats.beta(2, 7).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("env_id", "kwargs", "message"),
    [
        ("CascadeBandit-v0", {"weights": [0.1, 1.2]}, r"weights\[1\] is 1.2"),
        ("CascadeBandit-v0", {"weights": [0.1, np.nan]}, r"weights\[1\] is nan"),
        ("CascadeBandit-v0", {"weights": []}, "non-empty"),
        ("CascadeBandit-v0", {"weights": [0.1, 0.2], "n_items": 3}, "disagrees"),
        ("CascadeBandit-v0", {"weights": [0.1, 0.2], "levels": [0.1]}, "only one"),
        ("CascadeBandit-v0", {"levels": (0.2, -0.1)}, r"levels\[1\]"),
        ("LinearCascadeBandit-v0", {"features": np.eye(4)}, "go together"),
        ("LinearCascadeBandit-v0", {"features": np.eye(4), "beta": [0, 0, 2, 0]}, r"\[2\] is 2"),
        ("LinearCascadeBandit-v0", {"features": np.eye(4), "beta": [0]}, "beta has 1"),
        ("LinearCascadeBandit-v0", {"n_features": 10**9}, "above the limit"),
        ("SVDCascadeBandit-v0", {"n_history": 10**12}, "above the limit"),
        ("HardCascadeBandit-v0", {"epsilon": 2}, "epsilon=2"),
        ("HardCascadeBandit-v0", {"epsilon": 0.1, "n_slots": 1}, "weight above 1"),
    ],
)
def test_bad_problems(env_id, kwargs, message):
    with pytest.raises(ValueError, match=message):
        make(env_id, **kwargs)


def test_generated_weights_are_exactly_linear_in_features_of_bounded_norm():
    env = make("LinearCascadeBandit-v0").unwrapped
    beta = np.linalg.lstsq(env.features, env.weights, rcond=None)[0]
    assert env.features.shape == (256, 5)
    assert env.features @ beta == pytest.approx(env.weights)
    assert np.linalg.norm(env.features, axis=1).max() == pytest.approx(1 / np.sqrt(4))


def test_a_hard_problems_best_items_are_consecutive_and_can_start_anywhere():
    starts = set()
    for seed in range(80):
        env = make("HardCascadeBandit-v0", n_items=10, n_slots=8, epsilon=0.2, instance_seed=seed)
        weights = env.unwrapped.weights
        (start,) = np.flatnonzero(weights > np.roll(weights, 1))  # better than the item before it
        assert np.roll(weights, -start) == pytest.approx([0.15] * 8 + [0.1] * 2)
        starts.add(start)
    assert starts == set(range(10))


@pytest.mark.parametrize("shape", [(30, 12), (12, 30), (1_600, 1_550)])
def test_features_are_the_scaled_right_singular_vectors_of_a_dense_or_sparse_history(shape):
    n_users, n_items = shape
    rng = np.random.default_rng(0)
    draws = rng.random(shape)
    like_probabilities = rng.random((n_users, 3)) ** 4 @ rng.random((3, n_items)) ** 4  # rank 3
    history = draws < like_probabilities
    if n_users < 100:
        _, singular_values, right_vectors = np.linalg.svd(history.astype(float))
        expected = right_vectors[:3].T * singular_values[:3]
    else:  # This gives the same result, and is faster for a large matrix.
        eigenvalues, eigenvectors = np.linalg.eigh(history.T.astype(float) @ history)
        expected = (eigenvectors * np.sqrt(eigenvalues.clip(0)))[:, [-1, -2, -3]]
    # Make each column's largest entry positive, and give the longest row a norm of 1/√n_slots.
    expected *= np.sign(expected[np.abs(expected).argmax(axis=0), range(3)])
    expected /= np.linalg.norm(expected, axis=1).max() * np.sqrt(4)
    for matrix in (history, sparse.csr_matrix(history), sparse.coo_array(history.astype(int))):
        assert svd_features(matrix, 3, n_slots=4) == pytest.approx(expected, abs=1e-8)


def test_features_beyond_the_rank_are_zero():
    assert svd_features([[1, 1], [1, 1]], 3) == pytest.approx(np.array([[1, 0, 0], [1, 0, 0]]))
    assert not svd_features(np.zeros((4, 3)), 2).any()
