"""The click models other than the plain cascade, including custom ones."""

import itertools
import runpy

import numpy as np
import pytest

from cascade_agents import CTS
from cascade_gym.experiments import compare, run
from command import cli
from scenes import ROOT, assert_rate, make

pytestmark = pytest.mark.usefixtures("blank_figures", "spare_workers")
EXAMPLE = ROOT / "examples" / "custom_users.py"
ImpatientUsers = runpy.run_path(str(EXAMPLE))["ImpatientUsers"]
# Each model's env id, and a function that draws its arguments for 5 items and 3 slots.
MODELS = {
    "drift": ("DriftingCascadeBandit-v0", lambda rng: {"period": 10**6}),
    "dependent": ("DependentClickBandit-v0", lambda rng: {"termination": rng.random(3)}),
    "position": ("PositionBasedBandit-v0", lambda rng: {"examination": rng.random(3)}),
    "dbn": ("DBNClickBandit-v0", lambda rng: {"satisfaction": rng.random(5), "persistence": 0.6}),
    "custom": ("CascadeBandit-v0", lambda rng: {"click_model": ImpatientUsers}),
}


def random_problem(model, seed):
    env_id, parameters = MODELS[model]
    rng = np.random.default_rng(seed)
    env = make(env_id, weights=rng.random(5), n_slots=3, **parameters(rng)).unwrapped
    env.reset(seed=seed)
    return env


@pytest.mark.parametrize("model", MODELS)
def test_the_expected_reward_matches_simulation(model):
    env = random_problem(model, 0)
    for ranking in ([4, 0, 1], [1, 1, 0]):
        rewards = np.array([env.step(ranking)[1] for _ in range(15_000)])
        standard_error = rewards.std() / np.sqrt(15_000)
        assert abs(rewards.mean() - env.expected_reward(ranking)) < 4 * standard_error


@pytest.mark.parametrize("model", MODELS)
def test_the_best_list_matches_brute_force(model):
    for seed in range(10):
        env = random_problem(model, seed)
        all_lists = itertools.product(range(5), repeat=3)
        assert max(map(env.expected_reward, all_lists)) == env.optimal_reward


@pytest.mark.parametrize(
    ("env_id", "parameters", "reward", "both_clicked"),
    [
        ("DependentClickBandit-v0", {"termination": [0.6, 0.3]}, 1 - 0.7 * 0.88, 0.5 * 0.4 * 0.4),
        # By default the second slot is examined half of the time, so its click rate is 0.4/2.
        ("PositionBasedBandit-v0", {}, 0.5 + 0.2, 0.5 * 0.2),
        # By default a click satisfies with probability 0.7, and the user reads on with 0.9.
        ("DBNClickBandit-v0", {}, 0.35 + 0.65 * 0.9 * 0.28, 0.5 * 0.3 * 0.9 * 0.4),
    ],
)
def test_rewards_and_double_clicks_match_a_hand_calculation(
    env_id, parameters, reward, both_clicked
):
    env = make(env_id, weights=[0.5, 0.4], **parameters).unwrapped
    env.reset(seed=0)
    assert env.expected_reward([0, 1]) == pytest.approx(reward)
    observations = [env.step([0, 1])[0].tolist() for _ in range(20_000)]
    assert_rate(observations.count([1, 1]), len(observations), both_clicked)


def test_the_best_items_change_at_each_period_in_the_same_way_for_every_episode():
    env = make("DriftingCascadeBandit-v0", period=3).unwrapped
    best_weight = 0.2  # Two items have it.
    best_reward = 1 - (1 - best_weight) ** 2

    def best_items_by_round(seed):
        env.reset(seed=seed)
        for _ in range(30):
            weights = env.weights
            *_, info = env.step([0, 1])
            reward = 1 - (1 - weights[0]) * (1 - weights[1])
            assert info["regret"] == pytest.approx(best_reward - reward)
            yield set(np.flatnonzero(weights == best_weight))

    best_items = list(best_items_by_round(seed=0))
    assert list(best_items_by_round(seed=1)) == best_items
    # Consecutive rounds share both best items, except at every third round, when they share none.
    assert [len(a & b) for a, b in itertools.pairwise(best_items)] == [2, 2, 0] * 9 + [2, 2]


@pytest.mark.parametrize(
    ("env_id", "kwargs", "message"),
    [
        ("DriftingCascadeBandit-v0", {"period": 0}, "period=0"),
        ("DependentClickBandit-v0", {"termination": [0.5] * 3}, "each of 2 slots"),
        ("PositionBasedBandit-v0", {"examination": 1.5}, "examination=1.5"),
        ("DBNClickBandit-v0", {"satisfaction": [0.5]}, "each of 16 items"),
        ("CascadeBandit-v0", {"click_model": object}, "no method clicks"),
    ],
)
def test_bad_parameters(env_id, kwargs, message):
    with pytest.raises(ValueError, match=message):
        make(env_id, **kwargs)


def test_a_python_click_model_runs_uncompiled_and_its_clicks_are_checked():
    class Careless(ImpatientUsers):
        def clicks(self, ranking, attraction, rng):
            return [2, 0]

    env = make("CascadeBandit-v0", click_model=ImpatientUsers, horizon=9)
    assert not run(CTS(16, 2), env).compiled
    with pytest.raises(ValueError, match="click model's clicks"):
        run(CTS(16, 2), make("CascadeBandit-v0", click_model=Careless))


@pytest.mark.slow
def test_a_python_click_model_reaches_the_workers_from_the_command_line():
    setting = f"click_model={EXAMPLE}::ImpatientUsers"
    done = cli("compare", "CTS", "--set", setting, "-T", 300, "--runs", 2, "--jobs", 2)
    local = compare(
        ["CTS"], env_kwargs={"click_model": ImpatientUsers()}, horizon=300, runs=2, jobs=1
    )
    assert f"{local.summary().regret_mean[0]:.1f}" in done.stdout


@pytest.mark.slow
def test_forgetting_beats_remembering_under_drift():
    forgetting = ["CascadeSW-UCB", "CascadeD-UCB"]
    remembering = ["CascadeUCB1", "CTS"]
    results = compare(forgetting + remembering, "DriftingCascadeBandit-v0", runs=8, jobs=1)
    table = results.summary()  # sorted by mean regret, lowest first
    assert set(table.agent[:2]) == set(forgetting)
    gap = table.regret_mean[2] - table.regret_mean[1]
    standard_error = np.sqrt((table.regret_std[1:3] ** 2).sum() / 8)
    assert gap > 4 * standard_error


def test_the_regret_of_toprank_flattens_under_position_bias():
    curves = compare(["TopRank"], "PositionBasedBandit-v0", runs=8, jobs=1).curves()
    by_step = curves.groupby("step").regret.mean()
    assert by_step[100_000] - by_step[50_000] < 0.02 * by_step[50_000]
