"""`check_agent` with an agent that is meant for a click model other than the cascade."""

import functools

import gymnasium as gym
import numpy as np
import pytest

from cascade_agents.testing import AgentMistake, check_agent
from cascade_gym.envs import PositionBasedBanditEnv
from scenes import make

pytestmark = pytest.mark.slow

PBM = "PositionBasedBandit-v0"


class PBMUCB:
    """PBM-UCB (Lagrée, Vernade and Cappé 2016), which also learns from unseen slots."""

    def __init__(self, n_items, n_slots, examination=None):
        self.kappa = 1 / np.arange(1, n_slots + 1) if examination is None else np.array(examination)
        self.shown, self.examinations, self.clicks = np.zeros((3, n_items))
        self.t = 1

    def act(self):
        examinations = np.maximum(self.examinations, 1e-9)
        bonus = np.sqrt(self.shown / examinations) * np.sqrt(np.log(self.t) / (2 * examinations))
        scores = np.where(self.shown > 0, self.clicks / examinations + bonus, np.inf)
        return np.argsort(-scores, kind="stable")[: self.kappa.size]

    def update(self, ranking, observation):
        self.shown[ranking] += 1
        self.examinations[ranking] += self.kappa
        self.clicks[ranking] += observation == 1
        self.t += 1


class PositionBasedModel:
    def __init__(self, examination=(1, 0.5)):
        self.kappa = np.array(examination)

    def clicks(self, ranking, attraction, rng):
        return rng.random(self.kappa.size) < self.kappa * attraction

    def expected_reward(self, ranking, attraction):
        return self.kappa @ attraction

    def best_ranking(self, weights, n_slots):
        return np.argsort(-weights)[:n_slots]


THREE_SLOTS = {"n_slots": 3, "click_model": PositionBasedModel((1, 0.6, 0.3))}


def test_on_a_cascade_the_message_names_env():
    for options in ({}, {"env": "CascadeBandit-v0"}, {"env": "LinearCascadeBandit"}):
        with pytest.raises(AgentMistake, match=f'as a miss.*env="{PBM}"'):
            check_agent(PBMUCB, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"env": PBM},
        {"env": PositionBasedBanditEnv, "env_kwargs": {"n_items": 16, "n_slots": 1}},
        {"env": lambda **given: gym.Wrapper(make(PBM, horizon=50, **given))},
        {"env_kwargs": {"click_model": PositionBasedModel}},
        {"env": "CascadeBandit-v0", "env_kwargs": THREE_SLOTS, "examination": (1, 0.6, 0.3)},
    ],
)
def test_pbm_ucb_passes_on_a_position_based_click_model(options):
    assert check_agent(PBMUCB, **options) is None


class UnseenIsAClick(PBMUCB):
    def update(self, ranking, observation):
        super().update(ranking, np.minimum(observation, 1))


class BySlot(PBMUCB):
    def update(self, ranking, observation):
        super().update(np.arange(len(ranking)), observation)


class Repeats(PBMUCB):
    def act(self):
        return [0] * self.kappa.size


@pytest.mark.parametrize(
    ("agent", "options", "message"),
    [
        (UnseenIsAClick, {"env": PBM}, "as a click"),
        (UnseenIsAClick, {"env_kwargs": THREE_SLOTS}, "as a click"),
        (BySlot, {"env": PBM}, "by slot number"),
        (Repeats, {"env": PBM}, "repeated item"),
    ],
)
def test_real_mistakes_still_fail(agent, options, message):
    with pytest.raises(AgentMistake, match=message):
        check_agent(agent, **options)


def test_the_agent_gets_the_envs_own_feedback_and_reward():
    class Listens(PBMUCB):
        def update(self, ranking, observation, reward):
            if observation.tolist() == [1, 1]:
                raise KeyError(reward)
            super().update(ranking, observation)

    with pytest.raises(KeyError, match=r"2\.0"):
        check_agent(Listens, PBM, {"examination": 1})


def test_an_agents_own_parameter_named_env_still_reaches_it():
    class Own(PBMUCB):
        def __init__(self, n_items, n_slots, env="lab"):
            assert env == "field"
            super().__init__(n_items, n_slots)

    class Child(Own):
        def __init__(self, **kwargs):
            super().__init__(**kwargs)

    for agent in (Own, Child):
        with pytest.raises(AgentMistake, match="as a miss"):
            check_agent(agent, env="field")
    assert check_agent(functools.partial(Own, env="field"), env=PBM) is None


def test_an_agent_for_sessions_is_checked_in_one_state():
    class Planner(Repeats):
        def __init__(self, n_items, n_slots, n_states, session_length, rewards):
            assert (n_states, session_length, rewards.tolist()) == (1, 1, [[1] * 6])
            super().__init__(n_items, n_slots)

    with pytest.raises(AgentMistake, match="repeated item"):
        check_agent(Planner, env="CascadeSession-v0")


def test_a_wrong_best_ranking_is_pointed_out_once():
    class Backwards(PositionBasedModel):
        def best_ranking(self, weights, n_slots):
            return np.argsort(weights)[:n_slots]

    with pytest.warns(UserWarning, match="not the best list") as caught:
        check_agent(PBMUCB, env_kwargs={"click_model": Backwards})
    assert len(caught) == 1


class Unseeded(PositionBasedModel):
    def clicks(self, ranking, attraction, rng):
        return super().clicks(ranking, attraction, np.random.default_rng())


@pytest.mark.parametrize(
    ("env", "arguments", "message"),
    [
        ("PositionBasedBandt-v0", None, f'Unknown env.*Did you mean "{PBM}"'),
        ("CartPole-v1", None, "couldn't run CartPole-v1. The env must take the arguments weights"),
        (make(PBM), None, "must be an id, a class or a function"),
        (lambda **given: gym.make("CartPole-v1"), None, "must give an env that acts in"),
        ("ClickLogBandit-v0", None, "ClickLogBandit-v0 takes none. Leave env out to use"),
        ("LetorBandit-v0", None, "LetorBandit-v0 takes none"),
        ("CascadeSessionDiscrete-v0", None, "the plain id, CascadeSession-v0"),
        ("mine.py::Env", None, "the class itself"),
        (PBM, {"weights": [0.5] * 6}, "leave weights out"),
        (PBM, {"n_items": 2048}, "6 to 32 items"),
        (PBM, {"examination": [1, 0.5, 0.2]}, "each of 2 slots"),
        (PBM, [1], "must be a dict"),
        (None, {"clickmodel": PositionBasedModel}, "doesn't take these env_kwargs.*clickmodel"),
        (None, {"click_model": Unseeded}, "click differently with the same seed"),
    ],
)
def test_a_bad_env_is_not_blamed_on_the_agent(env, arguments, message):
    with pytest.raises(ValueError, match=message):
        check_agent(PBMUCB, env, arguments)
