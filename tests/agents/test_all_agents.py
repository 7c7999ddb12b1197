"""Tests that every built-in agent must pass."""

import copy
import pickle
import random

import numpy as np
import pytest

import cascade_agents
from cascade_agents import AGENTS, CTS, make_agent
from scenes import LINEAR, assert_rate, hand_written_loop, make

every_agent = pytest.mark.parametrize("name", AGENTS)
# PBM-UCB counts every slot, by its definition.
counts_examined = pytest.mark.parametrize("name", [name for name in AGENTS if name != "PBM-UCB"])


def small_env(**kwargs):
    return make("LinearCascadeBandit-v0", **{"n_items": 6, "n_slots": 4} | kwargs)


def given_weights(weights, n_slots):
    return small_env(n_items=None, n_slots=n_slots, features=np.eye(len(weights)), beta=weights)


@every_agent
def test_the_class_is_public_and_its_name_ignores_case_and_hyphens(name):
    agent = make_agent(name.upper().replace("-", ""), small_env())
    assert type(agent) is getattr(cascade_agents, type(agent).__name__) is AGENTS[name]
    assert type(agent).__name__ in cascade_agents.__all__


@counts_examined
def test_click_in_second_slot_leaves_later_items_unseen(name):
    agent = make_agent(name, small_env(), 0)
    agent.update([5, 3, 0, 1], [0, 1, 2, 2])
    assert agent.counts.tolist() == [0, 0, 0, 1, 0, 1]
    assert agent.round == 2


@counts_examined
def test_all_slots_down_to_the_last_of_several_clicks_count(name):
    agent = make_agent(name, small_env(), 0)
    agent.update((5, 3, 0, 1), (1, 0, 1, 2))
    assert agent.counts.tolist() == [1, 0, 0, 1, 0, 1]


@every_agent
def test_a_repeated_item_counts_once(name):
    agent = make_agent(name, small_env(), 0)
    agent.update([2, 2, 4, 2], [0, 0, 0, 0])
    assert agent.counts.tolist() == [0, 0, 1, 0, 1, 0]


@every_agent
def test_estimates_approach_the_weights_from_logged_lists(name):
    weights, rounds = np.array([0.7, 0.1, 0.4]), 900
    env = given_weights(weights, 1)
    agent = make_agent(name, env, 3)
    env.reset(seed=0)
    for t in range(rounds):
        agent.update([t % 3], env.step([t % 3])[0])
    assert np.abs(agent.estimates - weights).max() < 4 * np.sqrt(0.25 / (rounds / 3))


@every_agent
@pytest.mark.parametrize(
    ("ranking", "observation", "cause"),
    [
        ([0, 1, 2, 6], [0, 0, 0, 0], "out of range"),
        ([0, 1, 2, -1], [0, 0, 0, 0], "out of range"),
        ([0, 1, 2], [0, 0, 0], "length 4"),
        ([0, 1, 2, 3.5], [0, 0, 0, 0], "whole numbers"),
        ([0, 1, 2, 3], [0, 0, 0], "length 4"),
        ([0, 1, 2, 3], [0, 3, 0, 0], "impossible"),
        ([0, 1, 2, 3], [2, 1, 2, 2], "impossible"),
        ([0, 1, 2, 3], [1, 0, 0, 0], "impossible"),
        ([0, 1, 2, 3], [0, 0, 2, 2], "impossible"),
        ([0, 1, 2, 3], [2, 2, 2, 2], "impossible"),
        ([0, 0, 2, 3], [0, 1, 2, 2], "repeated item"),
    ],
)
def test_impossible_feedback_is_refused_and_teaches_nothing(name, ranking, observation, cause):
    agent = make_agent(name, small_env(), 0)
    with pytest.raises(ValueError, match=cause):
        agent.update(ranking, observation)
    assert (agent.round, agent.counts.sum()) == (1, 0)


@every_agent
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_in_mid_run_has_the_same_future(name, clone):
    env = small_env(n_items=20)
    agent = make_agent(name, env, 1)
    hand_written_loop(agent, env, 60)
    copied = clone(agent)
    assert hand_written_loop(agent, env, 60, seed=5) == hand_written_loop(copied, env, 60, seed=5)


@every_agent
def test_the_seed_decides_everything_and_global_state_is_untouched(name):
    env = small_env(n_items=20)
    before = pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002
    first, second = (hand_written_loop(make_agent(name, env, 7), env, 50) for _ in range(2))
    assert first == second
    assert pickle.dumps((random.getstate(), np.random.get_state())) == before  # noqa: NPY002


@pytest.mark.slow
@every_agent
def test_ties_favour_no_item_number_even_when_the_env_has_the_same_seed(name):
    trials, first_is_zero, first_is_best = 300, 0, 0
    for seed in range(trials):
        env = make("CascadeBandit-v0", n_items=4, n_slots=1, instance_seed=seed).unwrapped
        size = np.ones((4, 1)) if name in LINEAR else 4
        (first,) = AGENTS[name](size, 1, seed=seed).act()
        first_is_zero += first == 0
        first_is_best += first == env.optimal_ranking[0]
    assert_rate(first_is_zero, trials, 1 / 4)
    assert_rate(first_is_best, trials, 1 / 4)


def assert_plays_cleanly(name, env, **params):
    agent = make_agent(name, env, 0, **params)
    lists, regret = hand_written_loop(agent, env, 250)
    assert all(len(set(shown)) == env.unwrapped.n_slots for shown in lists)
    assert np.isfinite(agent.estimates).all()
    assert 0 <= regret <= 250
    return lists


@every_agent
@pytest.mark.parametrize(
    ("weights", "n_slots"),
    [
        ([0.3], 1),
        ([0.1, 0.5, 0.2], 1),
        ([0.1, 0.5, 0.2], 3),
        ([0, 1, 0, 1], 2),
        ([0] * 4, 2),
        ([1] * 4, 2),
        ([0.4] * 5, 2),
    ],
)
def test_edge_weights_and_sizes(name, weights, n_slots):
    assert_plays_cleanly(name, given_weights(weights, n_slots))


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("kind", ["d=1", "d>L", "zero", "collinear", "huge", "huge collinear"])
def test_edge_features(name, kind):
    rng = np.random.default_rng(0)
    features = rng.random((5, {"d=1": 1, "d>L": 12}.get(kind, 3)))
    if "collinear" in kind:
        features = np.outer(features[:, 0], [1, 2, 2])
    scale = 1e6 if "huge" in kind else 1
    beta = np.full(features.shape[1], 1 / (features.sum(axis=1).max() * scale))
    features = features * scale
    if kind == "zero":
        features[:] = 0
    assert_plays_cleanly(name, small_env(n_items=None, n_slots=2, features=features, beta=beta))


def test_changing_a_returned_list_does_not_affect_the_agent():
    agent = CTS(6, 2, seed=0)
    first = agent.act()
    first[:] = 99
    assert agent.act().max() < 6


@pytest.mark.parametrize(
    ("name", "params", "message"),
    [
        ("ts-casade", {}, 'Unknown agent "ts-casade". Did you mean "TS-Cascade"'),
        ("CTS", {"priors": 1}, 'no parameter "priors". Did you mean "prior"'),
        ("CTS", {"n_items": 3}, 'no parameter "n_items"'),
        ("CTS", {"prior": (0, 1)}, "prior="),
        ("EpsilonGreedy", {"epsilon": 1.5}, "epsilon=1.5 must be from 0 to 1"),
        ("LinTS-Cascade", {"lam": float("nan")}, "lam=nan"),
        ("CascadeLinTS", {"sigma": 0}, "sigma=0"),
        ("CascadeLinUCB", {"c": "big"}, "must be a number"),
    ],
)
def test_bad_names_and_parameters(name, params, message):
    with pytest.raises(ValueError, match=message):
        make_agent(name, small_env(), **params)


@pytest.mark.parametrize("name", LINEAR)
def test_linear_agents_need_finite_features(name):
    with pytest.raises(ValueError, match="needs item features"):
        make_agent(name, make("CascadeBandit-v0"))
    with pytest.raises(ValueError, match=r"features\[1, 0\] is nan"):
        AGENTS[name]([[0.1], [np.nan]], 1)
