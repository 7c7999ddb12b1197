import gymnasium as gym
import numpy as np
import pytest

from cascade_agents import AGENTS, CascadeUCB1, make_agent, score_agent
from cascade_agents.registry import own_parameters
from cascade_gym.experiments import run
from scenes import LINEAR, make

ORDERED = [name for name in AGENTS if "order" in own_parameters(AGENTS[name])]


def test_every_agent_that_scores_its_counts_has_an_order():
    assert set(AGENTS) - set(ORDERED) == {*LINEAR, "Random", "TopRank", "RankedKL-UCB"}
    assert own_parameters(score_agent(lambda clicks: clicks)) == {"order": "score"}
    with pytest.raises(ValueError, match="order='best' must be one of"):
        CascadeUCB1(4, 2, order="best")


@pytest.mark.parametrize("name", ORDERED)
def test_uncertain_shows_the_same_items_with_the_least_examined_on_top(name):
    env = make("CascadeBandit-v0", n_items=9, n_slots=4)
    agent, twin = (make_agent(name, env, 0, order=order) for order in ("uncertain", "score"))
    env.reset(seed=0)
    for _ in range(200):
        ranking, by_score = agent.act(), twin.act()
        assert ranking.tolist() == sorted(by_score, key=twin.counts.__getitem__)
        observation = env.step(ranking)[0]
        agent.update(ranking, observation), twin.update(ranking, observation)


def test_auto_is_uncertain_until_two_clicks_and_then_score_for_good():
    auto, uncertain, score = agents = [
        CascadeUCB1(3, 2, seed=0, order=o, c=1e-9) for o in ("auto", "uncertain", "score")
    ]

    def lists_after(*lessons):
        for agent in agents:
            for lesson in lessons:
                agent.update(*lesson)
        return [agent.act().tolist() for agent in (auto, uncertain, score)]

    best_first, least_examined_first = [0, 1], [1, 0]
    assert lists_after(*[([0, 1], [1, 2])] * 5, ([2, 1], [0, 1]), ([2, 1], [0, 0])) == [
        *[least_examined_first] * 2,
        best_first,
    ]
    assert (
        lists_after(([0, 1], [1, 1]))
        == lists_after(*[([0, 1], [1, 2])] * 99)
        == [best_first, least_examined_first, best_first]
    )


def has_changed(log, n_items, last_rounds=500):
    """In the uncertain order, no item stands above one that has been examined less."""
    lists, codes = (
        log[name].to_numpy().reshape(log.page.max(), -1) for name in ("item", "feedback")
    )
    examined = np.bincount(lists[:-last_rounds][codes[:-last_rounds] != 2], minlength=n_items)
    for ranking, observation in zip(lists[-last_rounds:], codes[-last_rounds:], strict=True):
        if (np.diff(examined[ranking]) < 0).any():
            return True
        examined[ranking[observation != 2]] += 1
    return False


def changes(env_id, runs, **kwargs):
    envs = [
        make(env_id, instance_seed=seed, horizon=20_000, **{"n_slots": 3} | kwargs)
        for seed in range(runs)
    ]
    return sum(
        has_changed(
            run(make_agent("CascadeKL-MOSS", env, seed, order="auto"), env, seed, record=True).log,
            env.unwrapped.n_items,
        )
        for seed, env in enumerate(envs)
    )


def test_auto_notices_users_who_click_once_but_give_up():
    assert changes("DBNClickBandit-v0", 10, satisfaction=1, persistence=0.7) == 10


@pytest.mark.parametrize(
    ("env_id", "kwargs"),
    [
        ("CascadeBandit-v0", {"n_items": 200}),
        ("CascadeBandit-v0", {"n_items": 90, "n_slots": 9, "beta_prior": (20, 180)}),
        ("DriftingCascadeBandit-v0", {"period": 3_000}),
    ],
)
def test_auto_seldom_raises_a_false_alarm(env_id, kwargs):
    runs = 60
    assert changes(env_id, runs, **kwargs) <= 0.05 * runs + 2 * np.sqrt(runs * 0.05 * 0.95)


def test_both_loops_keep_the_same_order():
    def log(wrapper):
        env = make("DBNClickBandit-v0", satisfaction=1, persistence=0.5, n_slots=3, horizon=3_000)
        return run(make_agent("CTS", env, 0, order="auto"), wrapper(env), record=True).log

    assert log(lambda env: env).equals(log(gym.Wrapper))
