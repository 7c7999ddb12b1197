"""The envs that offer new candidates in every round."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from cascade_agents import Random
from cascade_gym.data import read_letor
from cascade_gym.experiments import compare, run
from command import cli
from scenes import assert_rate, make

pytestmark = pytest.mark.usefixtures("blank_figures", "spare_workers")


def letor(grades, **kwargs):
    """Return a one-query env and its first observation. A document's feature is its line number."""
    Path("one.txt").write_text(
        "".join(f"{grade} qid:1 1:{line}\n" for line, grade in enumerate(grades))
    )
    env = make("LetorBandit-v0", **{"data": "one.txt", "n_slots": len(grades)} | kwargs)
    return env, env.reset(seed=0)[0]


def in_file_order(observation):
    """Return the item number of each line of the file that `letor` wrote. The env shuffles them."""
    return np.argsort(observation["features"][:, 0])


@pytest.mark.parametrize(
    ("link", "inverse_link"),
    [("linear", lambda w: w / 0.2 - 1), ("logistic", lambda w: 1 - np.log(1 / w - 1) / 2)],
)
def test_generated_weights_are_the_link_function_of_a_dot_product(link, inverse_link):
    """An item has the features (1, u)/2 and the weight link(u·θ), for unit vectors u and θ."""
    env = make("ContextualCascadeBandit-v0", link=link, n_features=4, n_slots=2)
    env.reset(seed=0)
    features, weights = [], []
    for _ in range(300):
        observation, *_ = env.step([0, 1])
        features.extend(observation["features"])
        weights.extend(env.unwrapped.weights)
    unscaled = 2 * np.array(features)
    u = unscaled[:, 1:]
    assert unscaled[:, 0] == pytest.approx(1)
    assert np.linalg.norm(u, axis=1) == pytest.approx(1)
    z = inverse_link(np.array(weights))
    theta, residual, *_ = np.linalg.lstsq(u, z, rcond=None)
    assert (np.linalg.norm(theta), residual[0]) == pytest.approx((1, 0))
    # For a uniform point on the sphere in three dimensions, z is uniform on [−1, 1].
    four_sigma = 2 * stats.norm.sf(4)
    assert stats.kstest(z, stats.uniform(-1, 2).cdf).pvalue > four_sigma


@pytest.mark.parametrize("env_id", ["ContextualCascadeBandit-v0", "LetorBandit-v0"])
def test_regret_is_against_the_best_of_all_lists_and_rounds_ignore_the_lists_shown(env_id):
    env, other = (make(env_id, n_items=6, n_slots=3) for _ in range(2))
    env.reset(seed=0)
    other.reset(seed=0)
    for _ in range(40):
        w = env.unwrapped.weights
        best = max(1 - np.prod(1 - w[list(items)]) for items in itertools.combinations(range(6), 3))
        observation, *_, info = env.step([5, 0, 5])
        assert info["regret"] == pytest.approx(best - (1 - (1 - w[5]) * (1 - w[0])))
        assert np.array_equal(observation["features"], other.step([1, 2, 3])[0]["features"])
        absent = observation["available"] == 0
        assert not observation["features"][absent].any() and not env.unwrapped.weights[absent].any()


def test_a_rows_position_says_nothing_about_its_grade():
    env, _ = letor([2, 0, 0, 0], n_slots=1)
    observations = [env.step([0])[0] for _ in range(2_000)]
    rows_of_first_line = [in_file_order(observation)[0] for observation in observations]
    for count in np.bincount(rows_of_first_line):
        assert_rate(count, 2_000, 1 / 4)


@pytest.mark.parametrize(
    ("users", "grades", "clicks"),
    [
        ("cascade", [0, 1, 2], [0, 1 / 4, 3 / 4]),
        ("perfect", [0, 1], [0, 1]),
        ("navigational", [0, 1, 2], [0.05, 0.5, 0.95]),
        ("informational", [0, 1, 2, 3], [0.4, 0.6, 0.7, 0.8]),
        ("perfect", [0, 1, 2, 3, 4], [0, 0.2, 0.4, 0.8, 1]),
    ],
)
def test_click_probabilities_follow_the_grades(users, grades, clicks):
    env, observation = letor(grades, users=users)
    assert env.unwrapped.weights[in_file_order(observation)].tolist() == clicks


def test_a_user_leaves_after_a_click_by_its_grade_and_ndcg_is_that_of_the_list():
    env, observation = letor([1, 2, 0], users="navigational")
    double_clicks = 0
    for _ in range(4_000):
        observation, reward, *_, info = env.step(in_file_order(observation))
        double_clicks += observation["feedback"][:2].tolist() == [1, 1]
        assert reward == (1 in observation["feedback"])
    # The user clicks the grade 1, doesn't leave, and then clicks the grade 2.
    assert_rate(double_clicks, 4_000, 0.5 * (1 - 0.5) * 0.95)
    # NDCG is the list's discounted gain over the ideal list's. The grades 1 and 2 gain 1 and 3.
    assert info["ndcg"] == pytest.approx((1 + 3 / np.log2(3)) / (3 + 1 / np.log2(3)))


def test_test_ndcg_leaves_out_queries_with_nothing_relevant_and_breaks_ties_at_random():
    Path("test.txt").write_text("1 qid:1 1:0\n0 qid:1 1:1\n0 qid:2 1:0\n")
    env = letor([0, 1], test="test.txt")[0].unwrapped
    assert env.test_ndcg(lambda rows: rows[:, 0]) == pytest.approx(1 / np.log2(3))
    perfect = sum(env.test_ndcg(lambda rows: 0 * rows[:, 0], seed) == 1 for seed in range(200))
    assert_rate(perfect, 200, 1 / 2)


def test_real_queries_match_a_separate_calculation(real_data):
    data = read_letor(real_data / "lightgbm-rank")
    assert "201 queries of 1 to 27 documents, 300 features, grades 0 to 4; 50" in data.description
    env = make("LetorBandit-v0", data=data, n_slots=4).unwrapped
    env.reset(seed=0)
    best = [env.step(env.optimal_ranking)[4]["expected_reward"] for _ in range(5_000)]
    assert abs(np.mean(best) - 0.641890) < 4 * stats.sem(best)
    at_random = [env.test_ndcg(lambda rows: 0 * rows[:, 0], seed) for seed in range(40)]
    assert abs(np.mean(at_random) - 0.583) < 4 * stats.sem(at_random) + 0.0005
    assert run(Random(27, 4, seed=0), env).regret == pytest.approx(2_300, rel=0.05)


@pytest.mark.slow
def test_the_command_prints_ndcg_and_workers_share_a_large_table(monkeypatch):
    monkeypatch.setattr("cascade_gym.experiments.execution.serialization.LARGE_BYTES", 8)
    letor([0, 2, 1, 0, 1])  # writes one.txt
    options = ["--letor", "one.txt", "-K", 2, "-T", 50, "--runs", 2, "--jobs", 2]
    done = cli("compare", "PDGD", "Random", *options)
    assert done.stdout.startswith("Read one.txt: 1 query of") and "NDCG" in done.stdout
    problem = {"data": "one.txt", "n_slots": 2}
    in_process = compare(["PDGD"], env_kwargs=problem, horizon=50, runs=2, jobs=1).summary()
    assert f"{in_process.ndcg_mean[0]:.3f}" in done.stdout


def test_coming_rounds_are_those_that_the_env_then_gives():
    env = make("ContextualCascadeBandit-v0", n_slots=2)
    observation, _ = env.reset(seed=0)
    for _, coming in zip(range(3), env.unwrapped.coming_rounds(), strict=False):
        assert coming["features"].tolist() == observation["features"].tolist()
        observation = env.step([0, 1])[0]
