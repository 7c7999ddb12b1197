"""`record=True` keeps all that the agent saw, and an env may give `available` alone."""

import gymnasium as gym
import numpy as np
import pytest

from cascade_agents import make_agent, top_k
from cascade_agents.testing import AgentMistake, check_agent
from cascade_gym.data import read_clicks
from cascade_gym.experiments import compare, run
from scenes import CONTEXTUAL, SESSIONS, make


class Spy:
    """Passes everything on to a built-in agent, and keeps the arguments of each `update`."""

    def __init__(self, agent):
        self.agent, self.seen = agent, []

    def act(self, features, available):
        return self.agent.act(*([features, available] if features is not None else []))

    def update(self, ranking, observation, reward, features, available, state, step, next_state):
        self.agent.update(ranking, observation)
        self.seen.append((reward, features, available, state, step, next_state))


@pytest.mark.parametrize("env_id", [*CONTEXTUAL, SESSIONS])
def test_both_loops_record_the_arguments_of_update(env_id):
    env = make(env_id)
    spy = Spy(make_agent("Random", env, seed=0))
    agents = spy, make_agent("Random", env, seed=0)
    episodes = [run(agent, env, horizon=35, record=True) for agent in agents]
    assert [episode.compiled for episode in episodes] == [False, True]
    rewards, features, available, *session = zip(*spy.seen, strict=True)
    for episode in episodes:
        top_slots = episode.log[episode.log.position == 1]
        assert top_slots.reward.tolist() == list(rewards)
        if env_id == SESSIONS:
            assert (session == top_slots[["state", "step", "next_state"]].to_numpy().T).all()
            assert episode.features is None
        else:
            assert episode.features.shape == (35, *env.observation_space["features"].shape)
            assert (episode.features == features).all()
            assert (episode.available == available).all()


def test_a_recorded_log_can_be_read_as_a_click_log():
    env = gym.make("CascadeBandit-v0", horizon=200)
    episode = run(make_agent("Random", env, seed=0), env, record=True)
    assert read_clicks(episode.log).click.sum() == episode.reward


class Stock(gym.Env):
    """Six items, of which three are in stock in each round. It refuses to show any other."""

    WEIGHTS = np.linspace(0.1, 0.6, 6)

    def __init__(self, with_features=False):
        self.features = np.eye(6) if with_features else None
        self.action_space = gym.spaces.MultiDiscrete([6])
        parts = {"feedback": gym.spaces.MultiDiscrete([3]), "available": gym.spaces.MultiBinary(6)}
        self.observation_space = gym.spaces.Dict(parts)
        self.in_stock = np.zeros(6, np.int8)

    def observe(self, click):
        self.in_stock[:] = self.np_random.permutation(6) < 3  # The same array in every round.
        return {"feedback": np.array([click]), "available": self.in_stock}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.times_shown = np.zeros(6, int)
        return self.observe(2), {}

    def step(self, action):
        (item,) = action
        assert self.in_stock[item]
        self.times_shown[item] += 1
        regret = (self.WEIGHTS * self.in_stock).max() - self.WEIGHTS[item]
        click = int(self.np_random.random() < self.WEIGHTS[item])
        return self.observe(click), click, False, False, {"regret": regret}


class HighestInStock:
    def act(self, available):
        self.offered = available.copy()
        return top_k(np.arange(6) * available, 1)

    def update(self, ranking, observation, available):
        assert (available == self.offered).all()


@pytest.mark.usefixtures("blank_figures")
def test_an_env_may_give_available_without_features():
    for _ in range(2):  # The second call replays the stored runs.
        results = compare([HighestInStock, "Random"], Stock, horizon=200, runs=2, jobs=1, out="out")
    assert results.runs["HighestInStock"].final.tolist() == [0, 0]
    assert compare(env=Stock, horizon=5, runs=1, jobs=1).agents == ["Random"]
    episode = run(HighestInStock(), Stock(), horizon=20, record=True)
    assert (episode.features, episode.available.sum(axis=1).tolist()) == (None, [3] * 20)


@pytest.mark.parametrize("name", ["Random", "CascadeLinUCB", "PDGD"])
def test_an_agent_s_counts_follow_the_items_when_their_availability_changes(name):
    env = Stock(with_features=True)
    agent = make_agent(name, env, seed=0)
    run(agent, env, horizon=200)
    assert agent.counts.tolist() == env.times_shown.tolist()


class SleepingTS:
    def __init__(self, n_items, n_slots, seed):
        self.counts, self.n_slots = np.ones((2, n_items)), n_slots
        self.rng = np.random.default_rng(seed)

    def act(self, available):
        return top_k(np.where(available, self.rng.beta(*self.counts), -np.inf), self.n_slots)

    def update(self, ranking, observation):
        self.counts[:, ranking] += [observation == 1, observation == 0]


def test_check_agent_passes_an_agent_that_knows_items_by_number_and_respects_available():
    class Careless(SleepingTS):
        def act(self, available):
            return super().act(np.ones_like(available))

    check_agent(SleepingTS)
    with pytest.raises(AgentMistake, match="isn't available"):
        check_agent(Careless)


def test_showing_an_unavailable_item_gives_a_warning():
    class Lenient(Stock):
        def step(self, action):
            return self.observe(0), 0, False, False, {"regret": 0}

    class Inverts(SleepingTS):
        def act(self, available):
            scores = self.rng.random(6)
            scores[~available] = -1  # This indexes with −1 and −2.
            return top_k(scores, 1)

    with pytest.warns(UserWarning, match="Inverts showed an item that wasn't available"):
        run(Inverts(6, 1, seed=0), Lenient(), horizon=50)


def test_an_agent_that_cannot_respect_available_is_refused_with_advice():
    message = r"CTS can show any item.*act\(self, available\)"
    with pytest.raises(ValueError, match=message):
        compare(["CTS"], Stock)
    with pytest.raises(ValueError, match=message):
        make_agent("CTS", Stock())
    agent = make_agent("CTS", gym.make("CascadeBandit-v0", n_items=6, n_slots=1))
    with pytest.raises(ValueError, match=message):
        run(agent, Stock(), horizon=10)
