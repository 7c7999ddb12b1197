"""The agents' `order` option, which arranges the chosen items within the list."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import sem

from cascade_agents import AGENTS, CascadeUCB1, make_agent, score_agent
from cascade_agents.fast.base.order import ORDERS
from cascade_agents.registry import agent_parameters
from cascade_gym.experiments import compare, run
from scenes import LINEAR, ONLY_PLAIN, make

ORDERED = [name for name in AGENTS if "order" in agent_parameters(AGENTS[name])]


def test_every_agent_that_scores_its_counts_has_an_order():
    assert set(AGENTS) - set(ORDERED) == {*LINEAR, *ONLY_PLAIN, "Random", "TopRank", "RankedKL-UCB"}
    assert agent_parameters(score_agent(lambda clicks: clicks)) == {"order": "score"}
    with pytest.raises(ValueError, match="order='best' must be one of"):
        CascadeUCB1(4, 2, order="best")


@pytest.mark.parametrize("name", ORDERED)
def test_uncertain_shows_the_same_items_with_the_least_examined_on_top(name):
    env = make("CascadeBandit-v0", n_items=9, n_slots=4)
    agent, reference = (make_agent(name, env, 0, order=order) for order in ("uncertain", "score"))
    env.reset(seed=0)
    for _ in range(200):
        ranking, by_score = agent.act(), reference.act()
        assert ranking.tolist() == sorted(by_score, key=reference.counts.__getitem__)
        observation = env.step(ranking)[0]
        agent.update(ranking, observation)
        reference.update(ranking, observation)


def agent_with(order, clicks, examined):
    """Return a nearly greedy agent with these counts, all collected in the top slot."""
    n_items = len(clicks)
    agent = CascadeUCB1(n_items, n_items, seed=0, order=order, c=1e-12)
    for item, (n_clicks, n_examined) in enumerate(zip(clicks, examined, strict=True)):
        for examination in range(n_examined):
            observation = [1] + [2] * (n_items - 1) if examination < n_clicks else [0] * n_items
            agent.update([item] * n_items, observation)
    return agent


def test_auto_moves_up_only_rare_items_and_keeps_the_rest_in_the_order_of_their_scores():
    # A twentieth of the most examinations is 5: items 2 and 4 are under it, and item 3 isn't.
    record = [90, 40, 2, 1, 0], [100, 50, 4, 5, 3]
    lists = {order: agent_with(order, *record).act().tolist() for order in ORDERS}
    assert lists == {
        "score": [0, 1, 2, 3, 4],
        "uncertain": [4, 2, 3, 1, 0],
        "auto": [4, 2, 0, 1, 3],
    }


def test_two_clicks_switch_auto_to_score_permanently():
    agent = agent_with("auto", [90, 0], [100, 1])
    assert agent.act().tolist() == [1, 0]
    agent.update([0, 1], [1, 1])
    for _ in range(99):
        agent.update([0, 1], [1, 2])
    assert agent.act().tolist() == [0, 1]


def test_auto_switches_in_the_round_that_the_formula_gives():
    rng, agent = np.random.default_rng(0), CascadeUCB1(2, 2, seed=0, order="auto")
    history = ([], [])  # each item's (1/k, click) pairs, for its examinations in slots k
    terms = []

    def mean(values):
        """Average the first 200 values, and add each later one with exponential weight 1/200."""
        later = np.array(values[200:]).reshape(-1, 2)[::-1]
        fading = 0.995 ** np.arange(len(later))
        return np.mean(values[:200], axis=0) * 0.995 ** len(later) + fading @ later / 200

    while sum(terms) <= 3.5 * np.sqrt(1 + np.square(terms).sum()):
        assert not has_switched(agent)
        ranking = rng.permutation(2)
        observation = [1, 2] if rng.random() < 0.3 else [0, int(rng.random() < 0.15)]
        agent.update(ranking, observation)
        for slot, item in enumerate(ranking):
            if observation[slot] == 2:
                continue
            seen = 1 / (slot + 1), observation[slot]
            if len(history[item]) >= 200:
                terms.append(np.prod(seen - mean(history[item])))
            history[item].append(seen)
    assert has_switched(agent)


def has_switched(agent):
    return ORDERS[agent._order.mode[0]] == "score"


def count_switches(env_id, runs, **kwargs):
    """Return the number of runs in which "auto" switches to "score"."""
    count = 0
    for seed in range(runs):
        env = make(env_id, instance_seed=seed, horizon=20_000, **{"n_slots": 3} | kwargs)
        agent = make_agent("CascadeKL-MOSS", env, seed, order="auto")
        run(agent, env, seed)
        count += has_switched(agent)
    return count


@pytest.mark.slow
def test_auto_notices_users_who_click_once_but_give_up():
    assert count_switches("DBNClickBandit-v0", 10, satisfaction=1, persistence=0.7) == 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "kwargs"),
    [
        ("CascadeBandit-v0", {"n_items": 200}),
        ("CascadeBandit-v0", {"n_items": 90, "n_slots": 9, "beta_prior": (20, 180)}),
        ("DriftingCascadeBandit-v0", {"period": 3_000}),
    ],
)
def test_auto_seldom_raises_a_false_alarm(env_id, kwargs):
    runs = 30
    assert count_switches(env_id, runs, **kwargs) <= 0.02 * runs + 2 * np.sqrt(runs * 0.02 * 0.98)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "click_model_kwargs"),
    [
        ("PositionBasedBandit-v0", {"n_slots": 5, "examination": (0.9, 0.3, 0.2, 0.15, 0.1)}),
        ("DBNClickBandit-v0", {"n_slots": 4, "satisfaction": 1, "persistence": 0.7}),
    ],
)
def test_auto_costs_little_where_the_slot_matters(env_id, click_model_kwargs):
    agents = ["CascadeKL-MOSS", "CascadeKL-MOSS:order=auto"]
    problem = {"n_items": 20, "beta_prior": (1, 5)} | click_model_kwargs
    curves = compare(agents, env_id, problem, horizon=20_000, runs=30, jobs=1).curves()
    last = curves[curves.step == 20_000]
    plain, auto = (np.log(last[last.agent == agent].regret.to_numpy()) for agent in agents)
    assert (auto - plain).mean() < np.log(1.1) + 2 * sem(auto - plain)


def test_both_loops_keep_the_same_order():
    def log(wrapper):
        env = make("DBNClickBandit-v0", satisfaction=1, persistence=0.5, n_slots=3, horizon=3_000)
        return run(make_agent("CTS", env, 0, order="auto"), wrapper(env), record=True).log

    assert log(lambda env: env).equals(log(gym.Wrapper))
