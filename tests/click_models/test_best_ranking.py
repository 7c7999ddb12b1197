"""A custom click model whose `best_ranking` isn't optimal must cause a warning."""

import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest

from cascade_gym.experiments import AgentError, compare, run
from scenes import make

WEIGHTS = [0.1, 0.5, 0.2, 0.4]
# The list [0, 2] earns 0.1 + 0.2/2 = 0.2, and the list [1, 3] earns 0.5 + 0.4/2 = 0.7.
MESSAGE = r"Backwards.best_ranking .* gives \[0, 2\], .* of 0\.2, but \[1, 3\] has 0\.7\."


class PositionBased:
    def clicks(self, ranking, attraction, rng):
        return rng.random(len(ranking)) < attraction / np.arange(1, len(ranking) + 1)

    def expected_reward(self, ranking, attraction):
        return (attraction / np.arange(1, len(ranking) + 1)).sum()

    def best_ranking(self, weights, n_slots):
        return np.argsort(-weights)[:n_slots]


class Backwards(PositionBased):
    def best_ranking(self, weights, n_slots):
        return np.argsort(weights)[:n_slots]


class FixedListAgent:
    def __init__(self, items=(0, 2)):
        self.items = list(items)

    def act(self):
        return self.items

    def update(self, ranking, observation):
        pass


def test_the_better_list_is_named_though_no_agent_shows_it():
    env = make("CascadeBandit-v0", weights=WEIGHTS, click_model=Backwards, horizon=5)
    with pytest.warns(UserWarning, match=MESSAGE) as caught:
        assert run(FixedListAgent(), env).regret == 0
        assert run(FixedListAgent([1, 3]), env).regret == pytest.approx(5 * (0.2 - 0.7))
    assert len(caught) == 1


def test_an_experiment_warns_once():
    problem = {"weights": WEIGHTS, "click_model": Backwards}
    with pytest.warns(UserWarning, match=MESSAGE) as caught:
        compare([FixedListAgent, "Random"], env_kwargs=problem, horizon=5, runs=3, jobs=1)
    assert len(caught) == 1


def test_the_warning_is_repeated_when_every_run_is_reused():
    problem = {"click_model": Backwards}
    for _ in range(2):  # The second call finds its run already stored in the folder "out".
        with pytest.warns(UserWarning, match="best_ranking is not the best"):
            compare(["Random"], env_kwargs=problem, horizon=5, runs=1, jobs=1, out="out")


def test_new_problems_in_one_env_bring_no_more_warnings():
    env = make("CascadeBandit-v0", click_model=Backwards, resample=True, horizon=2)
    with pytest.warns(UserWarning, match="not the best") as caught:
        for seed in range(5):
            run(FixedListAgent(), env, seed)
    assert len(caught) == 1


def test_two_items_out_of_order_are_found_in_a_large_problem():
    class SecondSlotFirst(PositionBased):
        def expected_reward(self, ranking, attraction):
            return attraction @ [0.5, 1, 0.25, 0.125]

    weights = np.linspace(0.9, 0, 2_000)
    env = make("CascadeBandit-v0", weights=weights, n_slots=4, click_model=SecondSlotFirst)
    with pytest.warns(UserWarning, match=r"gives \[0, 1, 2, 3\].* but \[1, 0, 2, 3\]"):
        assert env.unwrapped.optimal_ranking.tolist() == [0, 1, 2, 3]


def test_a_better_list_that_the_initial_search_misses_is_named_once_an_agent_shows_it():
    class LovesOnePair(PositionBased):
        def expected_reward(self, ranking, attraction):
            return 2 if ranking.tolist() == [70, 90] else attraction.sum()

    env = make("CascadeBandit-v0", weights=[0.5, 0.4] + [0] * 98, click_model=LovesOnePair)
    run(FixedListAgent(), env, horizon=1)
    with pytest.warns(UserWarning, match=r"of 0\.9, but \[70, 90\] has 2\."):
        run(FixedListAgent([70, 90]), env, horizon=1)


def test_the_search_leaves_the_model_and_the_global_generator_alone():
    class CountsCalls(PositionBased):
        calls = 0

        def expected_reward(self, ranking, attraction):
            self.calls += 1
            np.random.random()  # noqa: NPY002
            assert 0 not in ranking, "The search must skip the lists that a model fails on."
            return super().expected_reward(ranking, attraction)

    model = CountsCalls()
    random_state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    env = make("CascadeBandit-v0", weights=WEIGHTS, click_model=model).unwrapped
    assert env.optimal_ranking.tolist() == [1, 3]  # Reading this starts the search.
    assert model.calls == 0
    assert pickle.dumps(np.random.get_state()) == random_state  # noqa: NPY002


def test_rounding_error_causes_no_warning():
    class Float32(PositionBased):
        def expected_reward(self, ranking, attraction):
            return float(1 - np.prod(1 - attraction.astype(np.float32)))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = {"beta_prior": (1, 4), "n_items": 5, "n_slots": 4, "click_model": Float32}
        compare(["Random"], env_kwargs=problem, horizon=50, runs=10, jobs=1)
    assert caught == []


class LessRegret(gym.Wrapper):
    def step(self, action):
        *outcome, info = self.env.step(action)
        return *outcome, info | {"regret": info["regret"] - 0.01}


def test_an_env_of_your_own_with_negative_regret_is_pointed_out_once():
    def env():
        return LessRegret(make("CascadeBandit-v0", weights=[0.5, 0.1, 0.4]))

    with pytest.warns(UserWarning, match=r"negative info\[.regret.\] in 7 of a run's 7") as caught:
        compare([FixedListAgent], env, horizon=7, runs=3, jobs=1)
    assert len(caught) == 1


def test_real_ratings_may_beat_their_greedy_reference_without_a_warning():
    # The greedy list starts with item 0, and covers 5 of the 6 users. Items 1 and 2 cover all 6.
    likes = np.array([[1, 1, 0], [1, 1, 0], [1, 0, 1], [1, 0, 1], [0, 1, 0], [0, 0, 1]])
    env = make("RatingsCascadeBandit-v0", ratings=likes, n_slots=2, n_features=1, train_fraction=0)
    # With a wrapper, `run` treats it as a custom env, whose negative regret could cause a warning.
    episode = run(FixedListAgent([1, 2]), gym.Wrapper(env), horizon=6)
    assert (episode.regret, episode.best_rounds) == (pytest.approx(-1), 6)


def test_a_click_models_fault_is_not_blamed_on_the_agents_list():
    class ReturnsProbabilities(PositionBased):
        def clicks(self, ranking, attraction, rng):
            return attraction

    with pytest.raises(AgentError, match=r"round 1: the fault is in the click model\. .* 0 or 1"):
        compare(
            ["CTS"], env_kwargs={"click_model": ReturnsProbabilities}, horizon=5, runs=1, jobs=1
        )
