"""A learner with several parallel envs in one run, from `env.lane()`.

The first feature of each candidate follows its relevance grade, so ranking by it has no regret.
"""

import copy
import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv

from cascade_gym.experiments import AgentError, compare
from scenes import EXTRAS, make

LETOR = "LetorBandit-v0"


def best_list(observation):
    return np.argsort(-observation["features"][..., 0] - observation["available"])[..., :4]


def summary(learn, env=None):
    """Play one run of 100 lists with this function as the learner's `learn`."""
    learner = type("Learner", (), {"learn": staticmethod(learn)})
    return compare([learner], env, None if env else EXTRAS[LETOR], 100, 1, jobs=1).summary()


def play_vector_env(envs):
    observations, _ = envs.reset()
    while True:
        observations, *_ = envs.step(best_list(observations))


def play_by_hand(envs, order=None):
    observations = [env.reset()[0] for env in envs]
    for index in order or itertools.cycle(range(len(envs))):
        observations[index], *_ = envs[index].step(best_list(observations[index]))


def random_order(count):
    return np.random.default_rng(0).integers(count, size=100).tolist()


def copied_after_a_reset(env):
    env.reset()
    play_by_hand([copy.deepcopy(env), copy.deepcopy(env)])


def wrapped_env(horizon):
    return gym.Wrapper(make(LETOR, horizon=horizon))


@pytest.mark.parametrize(
    "learn",
    [
        lambda env: play_vector_env(SyncVectorEnv([env.lane] * 4)),
        lambda env: play_by_hand([env.lane() for _ in range(4)], random_order(4)),
        lambda env: play_by_hand(
            [env.lane() for _ in range(4)], [1 + index for index in random_order(3)]
        ),
        lambda env: play_by_hand([env, env.lane(), env.lane().lane()], random_order(3)),
        lambda env: play_by_hand([copy.deepcopy(env) for _ in range(3)], random_order(3)),
    ],
    ids=["a vector env", "any order", "one idle", "the env among its lanes", "copies"],
)
def test_each_envs_list_is_judged_on_the_candidates_that_it_saw(learn):
    assert summary(learn).regret_mean[0] == 0


def test_envs_that_take_turns_get_the_same_candidates_and_clicks_as_a_single_env():
    def record(count):
        def learn(env):
            envs = [env.lane() for _ in range(count)]
            observations = [sub_env.reset()[0] for sub_env in envs]
            for index in itertools.cycle(range(count)):
                features = observations[index]["features"].tolist()
                observations[index], *_ = envs[index].step([0, 1, 2, 3])
                rounds.append((features, observations[index]["feedback"].tolist()))

        rounds = []
        summary(learn)
        return rounds

    assert record(1) == record(3)


@pytest.mark.parametrize(
    "learn",
    [
        lambda env: play_vector_env(SyncVectorEnv([lambda: env] * 4)),
        lambda env: play_vector_env(SyncVectorEnv([lambda: gym.Wrapper(env)] * 2)),
        lambda env: play_by_hand([env] * 2),
        lambda env: play_by_hand([env.lane()] * 2),
        copied_after_a_reset,
    ],
    ids=["a vector env", "under wrappers", "by hand", "one lane", "copies"],
)
def test_one_env_used_as_several_is_an_error(learn):
    with pytest.raises(AgentError, match=r"used? up.*env\.lane\(\)"):
        summary(learn)


def test_resetting_twice_before_the_first_list_gives_a_warning():
    def learn(env):
        env.reset()
        play_by_hand([env])

    with pytest.warns(UserWarning, match=r"reset its env twice.*env\.lane\(\)"):
        assert summary(learn).regret_mean[0] == 0


def test_a_wrapped_env_allows_an_idle_second_env_but_not_two_that_step():
    idle = summary(lambda env: play_by_hand([env.lane(), env.lane()], [1] * 100), wrapped_env)
    assert idle.regret_mean[0] == 0
    with pytest.raises(AgentError, match=r"used up\. env\.lane\(\) can't.*Use one env"):
        summary(lambda env: play_by_hand([env.lane(), env.lane()]), wrapped_env)


def test_without_contexts_one_env_may_be_used_as_several():
    class Learner:
        def learn(self, env):
            envs = SyncVectorEnv([lambda: env, lambda: env, env.lane])
            envs.reset()
            while True:
                envs.step([[1], [1], [0]])

    with pytest.warns(UserWarning, match="best items first"):
        results = compare([Learner], None, {"weights": [1, 0], "n_slots": 1}, 30, 1, jobs=1)
    assert results.summary().regret_mean[0] == 20
