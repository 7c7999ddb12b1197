"""Each optimized agent in fast/ must choose the same lists as its class in plain/."""

import inspect

import numba
import numpy as np
import pytest

from _cascade_core.numba_internals import entry_point
from _cascade_core.random_streams import new_stream
from cascade_agents import AGENTS, make_agent, top_k
from cascade_agents.caller import Caller
from cascade_agents.compiling.classes.adapters import ClassAgent
from cascade_agents.fast.base.agent import View
from cascade_agents.fast.base.history import Delivery
from cascade_agents.fast.numerics import beta_tails
from cascade_agents.plain import bayes_ucb
from cascade_agents.registry import plain_class
from scenes import ONLY_PLAIN, built, make

OPTIMIZED = [name for name in AGENTS if name not in ONLY_PLAIN]
RANDOM = [name for name in OPTIMIZED if "seed" in inspect.signature(plain_class(name)).parameters]
DETERMINISTIC = [name for name in OPTIMIZED if name not in RANDOM]
# About 30,000 frequencies are compared in all, so 4 standard errors would be exceeded by chance.
STANDARD_ERRORS = 5
# The tolerance on the scores of the agents that compute their bounds iteratively.
PRECISION = dict.fromkeys(("CascadeKL-UCB", "CascadeKL-MOSS", "RankedKL-UCB", "BayesUCB"), 1e-7)
COMPILED_QUANTILE = numba.njit(bayes_ucb.upper_quantile)
OTHER_SETTINGS = [
    ("CascadeKL-MOSS", {"scale": 0.7}),
    ("BayesUCB", {"prior": (0.5, 2.5)}),
    ("Epsilon-CTS", {"epsilon": 0.5, "prior": (1, 3)}),
    ("CascadeSW-UCB", {"window": 90, "epsilon": 0.6}),
    ("CascadeD-UCB", {"discount": 0.98, "epsilon": 0.6}),
    ("TopRank", {"horizon": 1}),
    ("CTS", {"prior": (0.4, 3)}),
    ("CTS", {"prior": (2, 0.5)}),
    ("CascadeLinUCB", {"sigma": 0.3, "c": 2.5}),
    ("LinTS-Cascade", {"lam": 0.2}),
    ("CascadeLinTS", {"sigma": 0.3}),
    ("RankedLinTS", {"sigma": 0.3}),
    ("EpsilonGreedy", {"epsilon": 0.6}),
]


def cases(names):
    """Return (name, parameters) pairs: each agent's defaults, and its other settings."""
    defaults = [(name, {}) for name in names]
    return defaults + [(name, params) for name, params in OTHER_SETTINGS if name in names]


class Pair:
    """An agent and its plain class, fed the same feedback.

    The plain class gives a tie to the lower item number. It sees the items in the optimized agent's
    internal order, so that both break ties alike.
    """

    def __init__(self, name, params, n_items, n_slots, seed=0, levels=(0.5, 0.3, 0.1)):
        self.env = make(
            "SVDCascadeBandit-v0", n_items=n_items, n_slots=n_slots, n_features=4, levels=levels
        )
        self.env.reset(seed=seed)
        self.agent = make_agent(name, self.env, seed, **params)
        self.plain = built(plain_class(name), self.env, seed + 1, **params)
        features = self.env.unwrapped.features[self.agent._item_at]
        self.candidates = {"features": features, "available": np.ones(n_items, np.int8)}
        self.caller = Caller(self.plain, contextual=False)
        self.examined, self.clicks = np.zeros((2, n_items))

    def show(self, ranking):
        observation = self.env.step(ranking)[0]
        self.agent.update(ranking, observation)
        self.caller.update(self.agent._place_of[ranking], observation, None, self.candidates)
        self.examined[ranking] += observation != 2
        self.clicks[ranking] += observation == 1

    def play(self, rounds):
        for _ in range(rounds):
            self.show(self.agent.act())

    def play_batch(self, rounds):
        for ranking in [self.agent.act() for _ in range(rounds)]:
            self.show(ranking)

    def plain_list(self):
        return self.agent._item_at[self.caller.act(self.candidates)]

    def plain_lists(self, count):
        """Draw lists from the compiled plain class. test_source.py checks it against Python."""
        features, agent = self.candidates["features"], self.agent
        view = View(features, np.array([agent.n_items]), False, np.zeros(1), np.zeros(3, np.int64))
        at_once = Delivery(queue=None, stop_when=None, status=np.zeros(2, np.int64))
        player = ClassAgent.of(self.plain, view, agent.n_items, agent.n_slots, False, at_once)
        choose = entry_point(player.rule.choose)
        turn, stream, *_ = player.memory
        lists = np.zeros((count, agent.n_slots), dtype=np.int64)
        for ranking in lists:
            choose(turn, 1, stream, ranking)
        return agent._item_at[lists]


def assert_same_frequencies(first, second):
    size = max(first.max(), second.max()) + 1
    a, b = np.bincount(first, minlength=size), np.bincount(second, minlength=size)
    variance = (a + b) * (1 - (a + b) / (2 * len(first)))
    assert (np.abs(a - b) <= STANDARD_ERRORS * np.sqrt(variance)).all(), (a, b)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "params"), cases(DETERMINISTIC))
@pytest.mark.parametrize(("n_items", "n_slots"), [(7, 3), (150, 4)])
def test_deterministic_agents_show_the_plain_lists_early_and_late(
    name, params, n_items, n_slots, monkeypatch
):
    pair, unchecked_slots = Pair(name, params, n_items, n_slots), []

    def checked_top_k(scores, k):
        """Replace `top_k`: return the optimized agent's items, after checking their scores."""
        best = top_k(scores, k)
        optimized = np.array([unchecked_slots.pop(0) for _ in range(k)])
        tolerance = PRECISION.get(name, 1e-12)
        assert np.isclose(scores[optimized], scores[best], rtol=0, atol=tolerance).all()
        if name != "RankedKL-UCB":  # That agent breaks ties differently in each slot.
            assert ((optimized == best) | (scores[optimized] != scores[best])).all()
        return optimized

    monkeypatch.setattr(inspect.getmodule(type(pair.plain)), "top_k", checked_top_k)
    monkeypatch.setattr(bayes_ucb, "upper_quantile", COMPILED_QUANTILE)
    rng = np.random.default_rng(1)
    for unchecked in (0, 4_000):
        pair.play(unchecked)
        for _ in range(400):
            ranking = pair.agent.act()
            unchecked_slots += pair.agent._place_of[ranking].tolist()
            assert pair.plain_list().tolist() == ranking.tolist()
            # Sometimes show a random list. The optimized agent's caches must handle that too.
            pair.show(rng.permutation(n_items)[:n_slots] if rng.random() < 0.1 else ranking)
            if rng.random() < 0.03:  # So must they when the feedback comes in a batch.
                pair.play_batch(30)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "params"), cases(RANDOM))
@pytest.mark.parametrize(("n_items", "n_slots"), [(6, 2), (130, 3)])
def test_random_agents_have_the_plain_distribution_from_fixed_states(
    name, params, n_items, n_slots
):
    pair, draws = Pair(name, params, n_items, n_slots, levels=(0.3, 0.2, 0.1)), 12_000
    for rounds in (3, 150, 3_000):
        pair.play(rounds)
        if rounds == 150:  # Also reach one of the states through batched feedback.
            pair.play_batch(50)
        optimized = np.array([pair.agent.act() for _ in range(draws)])
        plain = pair.plain_lists(draws)
        # Single items are too rare in a large catalogue to show a bias, so groups are tested too.
        by_count, by_mean = (
            np.argsort(np.argsort(x)) * 5 // n_items
            for x in (pair.examined, pair.clicks / np.maximum(pair.examined, 1))
        )
        for slot in range(n_slots):
            for group in (np.arange(n_items), by_count, by_mean):
                assert_same_frequencies(group[optimized[:, slot]], group[plain[:, slot]])
        # Also compare the joint distribution of the top two slots' groups.
        top_two = [by_count[x[:, 0]] * 5 + by_count[x[:, 1]] for x in (optimized, plain)]
        assert_same_frequencies(*top_two)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "params"), cases(RANDOM))
def test_random_agents_have_the_plain_distribution_through_their_first_rounds(name, params):
    optimized, plain = [], []
    for seed in range(8):
        pair, recent = Pair(name, params, 24, 3, seed), np.zeros(24, int)
        for _ in range(300):
            ranking = pair.agent.act()
            # Group the items by their feedback in the last round, and by their examination count.
            group = recent * 3 + np.minimum(pair.examined // 4, 2).astype(int)
            optimized.append(group[ranking])
            plain.append(group[pair.plain_list()])
            before = pair.clicks.copy()
            pair.show(ranking)
            recent[:] = 0
            recent[ranking] = 1 + (pair.clicks - before)[ranking]
    for slot in range(3):
        assert_same_frequencies(np.array(optimized)[:, slot], np.array(plain)[:, slot])


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [0.3, 0.45, 0.7])
@pytest.mark.parametrize("late_clicks", [0, 4])
def test_cts_sampler_is_exact_at_any_threshold_and_after_updates(threshold, late_clicks):
    """Force two cases that are rare in a run: too few high draws, and updating a skipped item."""
    a, b = np.array([[5.0, 1, 2, 8, 3, 1], [7, 4, 9, 30, 6, 12]])
    rng, optimized = np.random.default_rng(0), np.zeros((20_000, 2), dtype=np.int64)
    stream, tails = new_stream(rng), beta_tails.beta_tails(6, 2, 1.0, 1.0)
    for ranking in optimized:
        tails.a[:], tails.b[:] = a, b
        beta_tails._move_threshold(tails, stream, threshold)
        for _ in range(late_clicks):
            beta_tails.observe(tails, 2, 1)
        beta_tails.top_k_of_draws(tails, stream, ranking)
    a[2] += late_clicks
    plain = np.argsort(-rng.beta(a, b, (len(optimized), 6)))
    assert_same_frequencies(*(lists[:, 0] * 6 + lists[:, 1] for lists in (optimized, plain)))
