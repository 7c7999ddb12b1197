"""`@score_agent`: its inputs, random draws, caching, errors and fallback to Python."""

import copy
import math
import pickle
import random
import types

import gymnasium as gym
import numpy as np
import pytest
from scipy import special, stats

from cascade_agents import Agent, make_agent, score_agent
from cascade_agents.compiling.random import ScalarGenerator
from cascade_agents.testing import check_agent
from cascade_gym.experiments import run
from scenes import hand_written_loop, make

TABLE = np.array([0.0, 0.5, 1.0])


@score_agent
def MyUCB(clicks, examined, t, c=1.5):
    return clicks / examined + math.sqrt(c * math.log(t) / examined)


def draw(rng, a, b=1):
    return rng.beta(a, b) + rng.gamma(0.5, scale=0.01) + rng.normal(scale=0.01) + rng.random() / 99


@score_agent(unexamined_first=False)
def Everything(clicks, examined, t, n_items, n_slots, horizon, rng, z, *, prior=(1, 2)):
    drift = z * n_slots * t / (n_items * horizon * (examined + 1))
    return draw(rng, prior[0] + clicks, prior[1] + examined - clicks) + drift


def lists(agent, rounds=300):
    return hand_written_loop(agent, make("CascadeBandit-v0", n_items=6, horizon=rounds), rounds)[0]


def test_the_three_line_agent_is_cascade_ucb1():
    env = make("CascadeBandit-v0", n_items=6)
    assert lists(MyUCB(6, 2, seed=0, c=0.5)) == lists(make_agent("CascadeUCB1", env, 0, c=0.5))
    assert lists(MyUCB(6, 2, seed=0, c=0.5)) != lists(MyUCB(6, 2, seed=0))
    assert check_agent(MyUCB) is None


@pytest.mark.slow
def test_both_loops_and_python_itself_give_the_same_lists(monkeypatch):
    def log(wrapper):
        env = wrapper(make("CascadeBandit-v0", n_items=6, horizon=300))
        episode = run(Everything(6, 2, seed=3, horizon=300, prior=[2, 3]), env, record=True)
        return episode.compiled, episode.log.values.tolist()

    compiled, stepwise = log(lambda env: env), log(gym.Wrapper)
    monkeypatch.setattr(
        "cascade_agents.compiling.score_agent.compile_formula", lambda *arguments: None
    )
    in_python = log(lambda env: env)
    assert (compiled[0], stepwise[0], in_python[0]) == (True, False, False)
    assert compiled[1] == stepwise[1] == in_python[1]


@pytest.mark.slow
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_made_in_mid_run_shows_the_same_lists(clone):
    agent = Everything(6, 2, seed=0, horizon=600)
    lists(agent)
    assert lists(clone(agent)) == lists(agent)


@pytest.mark.parametrize(
    ("method", "arguments", "distribution"),
    [
        ("random", (), stats.uniform()),
        ("normal", (1, 2), stats.norm(1, 2)),
        ("beta", (1, 1), stats.beta(1, 1)),
        ("beta", (3, 40), stats.beta(3, 40)),
        ("beta", (0.3, 2), stats.beta(0.3, 2)),
        ("gamma", (0.2, 3), stats.gamma(0.2, scale=3)),
        ("gamma", (1,), stats.gamma(1)),
        ("gamma", (5_000,), stats.gamma(5_000)),
    ],
)
def test_rng_has_numpys_distributions_out_to_the_tails(method, arguments, distribution):
    rng = ScalarGenerator(np.random.SFC64(0).state["state"]["state"])
    quantiles = distribution.cdf([getattr(rng, method)(*arguments) for _ in range(60_000)])
    edges = np.r_[0, 2e-4, 1e-3, np.linspace(0.01, 0.99, 30), 1 - 1e-3, 1 - 2e-4, 1]
    fit = stats.chisquare(np.histogram(quantiles, edges)[0], np.diff(edges) * quantiles.size)
    assert fit.pvalue > 2 * stats.norm.sf(4)


@pytest.mark.slow
def test_an_edit_to_a_constant_a_helper_or_a_module_is_never_served_from_a_cache():
    settings = types.ModuleType("my_settings")
    exec("SIGN = 1\ndef keep(x):\n    return SIGN * x", vars(settings))
    cell = {"__name__": "__main__", "score_agent": score_agent, "settings": settings, "np": np}
    exec("SCALE = np.ones(1)\ndef helper(x):\n    return x", cell)
    exec("@score_agent\ndef A(clicks):\n    return settings.keep(helper(clicks)) * SCALE[0]", cell)

    def top():
        agent = cell["A"](2, 1)
        agent.update([0], [0])
        agent.update([1], [1])
        return agent.act()[0]

    seen = [top()]
    for edit in ("SCALE[0] = -1", "def helper(x):\n    return -x", "settings.SIGN = -1"):
        exec(edit, cell)
        seen.append(top())
    assert seen == [1, 0, 1, 0]


def nan_at_the_start(clicks, examined):
    return clicks / examined


def past_the_end(examined):
    return TABLE[examined]


def bad_shape(rng, examined):
    return rng.beta(3 - examined, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (nan_at_the_start, "scored NaN in round 1, for clicks=0, examined=0"),
        (past_the_end, r"IndexError .* line \d+, in round 4, for clicks=3, examined=3"),
        (bad_shape, "rng.beta needs a > 0 .* in round 4, for clicks=3, examined=3"),
    ],
)
def test_a_mistake_is_an_error_with_the_counts_and_the_round_in_both_loops(formula, message):
    for wrapper in (lambda env: env, gym.Wrapper):
        env = wrapper(make("CascadeBandit-v0", weights=[1], n_slots=1))
        with pytest.raises(ValueError, match=message):
            run(score_agent(unexamined_first=False)(formula)(1, 1), env)


def test_minus_infinity_powers_and_allocation_work_as_in_python():
    @score_agent(unexamined_first=False)
    def Odd(clicks, examined, t):
        return np.ones(3).sum() * (examined + 2) ** -2 * t**30 if clicks else -math.inf

    agent = Odd(4, 3, seed=0)
    for item in (3, 3, 1):
        agent.update([item, 0, 2], [1, 2, 2])
    ranking = agent.act().tolist()
    assert (ranking[:2], len(set(ranking))) == ([1, 3], 3)


def quantile(clicks, examined):
    return special.betaincinv(1 + clicks, 1 + examined - clicks, 0.9)


def by_a_helper(clicks, examined):
    return quantile(clicks, examined)


def by_global_state(clicks):
    return clicks + 0 * random.random()


def recursive(clicks):
    return recursive(clicks - 1) + 1 if clicks else 0


@pytest.mark.parametrize(
    ("formula", "line"),
    [
        (by_a_helper, "special.betaincinv"),
        (by_global_state, "random.random"),
        (recursive, "def rec"),
    ],
)
def test_what_cannot_be_compiled_runs_with_one_warning_that_names_the_line(formula, line):
    agent_class = score_agent(formula)
    with pytest.warns(UserWarning, match=rf"test_score_agent.py, line \d+ \(`.*{line}") as caught:
        agents = [agent_class(2, 1, seed=seed) for seed in range(2)]
        episode = run(agents[0], make("CascadeBandit-v0", weights=[0, 1], n_slots=1, horizon=50))
    assert (len(caught), episode.regret, episode.compiled) == (1, 1, False)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda click: 0, 'Did you mean "clicks"'),
        (lambda seed=0: 0, "name other than"),
        (len, "plain"),
    ],
)
def test_a_function_that_cannot_be_a_formula_is_refused(formula, message):
    with pytest.raises(TypeError, match=message):
        score_agent(formula)


def test_a_subclass_of_agent_works_or_names_score_agent():
    class Whole(Agent):
        def act(self):
            return [0, 1]

        def update(self, ranking, observation):
            self.round += 1

    class OnlyActs(Agent):
        def act(self):
            return np.argsort(self.estimates)[:2]

    class OwnCounts(Whole):
        def __init__(self, n_items, n_slots):
            self.counts = np.zeros(n_items)

    env = make("CascadeBandit-v0", weights=[0, 0, 1], horizon=5)
    assert run(Whole(3, 2), env).regret == 5
    for agent_class in (type("Bare", (Agent,), {}), OnlyActs, OwnCounts):
        with pytest.raises(AttributeError, match="score_agent"):
            run(agent_class(3, 2), env)
