"""`run` gives the same results in the compiled loop as in the Gymnasium loop."""

import gymnasium as gym
import numpy as np
import pytest

from cascade_agents import AGENTS, CTS, make_agent
from cascade_gym import ENV_IDS
from cascade_gym.envs import CascadeBanditEnv
from cascade_gym.experiments import run
from scenes import CONTEXTUAL, LINEAR, SESSIONS, hand_written_loop, make, plain


def can_play(name, env_id):
    if env_id in CONTEXTUAL:
        return name in (*LINEAR, "Random")
    has_features = any(word in env_id for word in ("Linear", "SVD", "Ratings"))
    return has_features or name not in LINEAR


PAIRS = [
    (name, env_id)
    for env_id in ENV_IDS
    if env_id != SESSIONS  # test_sessions.py compares the two loops on that env.
    for name in AGENTS
    if can_play(name, env_id)
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "env_id"), PAIRS)
def test_the_compiled_loop_plays_the_same_as_the_hand_written_one(name, env_id):
    envs = [make(env_id, n_items=30, horizon=400) for _ in range(2)]
    agents = [make_agent(name, env, 3) for env in envs]
    episode = run(agents[0], envs[0], seed=5)
    assert episode.compiled
    assert episode.regret == hand_written_loop(agents[1], envs[1], 400, seed=5)[1]
    assert agents[0].counts.tolist() == agents[1].counts.tolist()
    # Both are left in the same state, so play can go on by hand.
    candidates = (
        (envs[0].unwrapped.features, envs[0].unwrapped.available) if env_id in CONTEXTUAL else ()
    )
    first, second = (
        env.step(agent.act(*candidates)) for agent, env in zip(agents, envs, strict=True)
    )
    assert (plain(first[0]), first[1:]) == (plain(second[0]), second[1:])


class FixedList(CTS):
    def act(self):
        return np.array([0, 1])


class NoClicks(CascadeBanditEnv):
    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation * 0, 0.0, *rest


def weights_env(**kwargs):
    return gym.make("CascadeBandit-v0", weights=[0.1, 0.2, 0.5, 0.5], **{"horizon": 100} | kwargs)


def test_an_overridden_method_is_honoured():
    patched = CTS(4, 2, seed=0)
    patched.act = lambda: [0, 1]
    for agent in (FixedList(4, 2, seed=0), patched):
        episode = run(agent, weights_env())
        assert not episode.compiled
        # The best list gets a click with probability 1 − 0.5², and [0, 1] with 1 − 0.9 × 0.8.
        assert episode.curve == pytest.approx(episode.steps * (0.75 - 0.28))
    assert run(CTS(16, 2, seed=0), NoClicks(horizon=100)).reward == 0


def test_a_wrapper_is_honoured():
    wrapped = gym.wrappers.TransformAction(weights_env(), lambda action: [2, 3], None)
    assert run(CTS(4, 2, seed=0), wrapped).regret == 0
    assert run(CTS(4, 2, seed=0), weights_env(max_episode_steps=7)).steps[-1] == 7


def test_both_loops_log_the_same_curve():
    compiled = run(CTS(4, 2, seed=0), weights_env(horizon=3_000))
    python = run(CTS(4, 2, seed=0), gym.Wrapper(weights_env(horizon=3_000)))
    assert (compiled.compiled, python.compiled) == (True, False)
    assert (compiled.curve.tolist(), compiled.reward) == (python.curve.tolist(), python.reward)
    assert len(compiled.steps) <= 200


@pytest.mark.parametrize(
    ("agent", "horizon", "message"),
    [(CTS(40, 2), 10, "n_items=40"), (CTS, 10, "agent object"), (CTS(4, 2), None, "never ends")],
)
def test_bad_runs(agent, horizon, message):
    with pytest.raises(ValueError, match=message):
        run(agent, weights_env(horizon=horizon))


@pytest.mark.parametrize("wrapper", [lambda env: env, gym.Wrapper])
def test_the_log_and_the_measures_are_those_of_the_hand_written_loop(wrapper):
    env = make("DependentClickBandit-v0", n_items=5, n_slots=3, horizon=400)
    agent, rows, rewards, best_rounds = make_agent("CTS", env, 0), [], 0, 0
    env.reset(seed=0)
    for page in range(1, 401):
        ranking = agent.act()
        observation, reward, *_, info = env.step(ranking)
        agent.update(ranking, observation)
        rewards, best_rounds = rewards + reward, best_rounds + (info["regret"] == 0)
        for slot, code in enumerate(observation):
            rows.append([page, slot + 1, ranking[slot], code == 1, code, reward])
    episode = run(make_agent("CTS", env, 0), wrapper(env), record=True)
    assert list(episode.log) == ["page", "position", "item", "click", "feedback", "reward"]
    assert episode.log.values.tolist() == rows
    assert (episode.reward_curve[-1], episode.best_rounds) == (rewards, best_rounds)


def test_a_log_past_the_table_limit_is_refused_at_once():
    env = make("CascadeBandit-v0", horizon=10**9)
    with pytest.raises(ValueError, match="cells in the log"):
        run(make_agent("CTS", env), env, record=True)


@pytest.mark.parametrize("returned", [[2, 0], (2, 0), [2.0, 0.0], np.array([2, 0], np.uint8)])
def test_update_gets_arrays_of_whole_numbers_whatever_act_returned(returned):
    class Agent:
        def act(self):
            return returned

        def update(self, ranking, observation):
            self.given = [(array.dtype, array.tolist()) for array in (ranking, observation)]

    run(agent := Agent(), make("CascadeBandit-v0", weights=[1, 0, 0], horizon=1))
    assert agent.given == [(np.int64, [2, 0]), (np.int64, [0, 1])]
