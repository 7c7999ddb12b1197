"""The kernels' own random numbers and solvers, against NumPy and SciPy."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from scipy.optimize import brentq
from scipy.special import rel_entr

from _cascade_core import random_streams
from cascade_agents.fast.numerics.top_k import Scores, top_k
from cascade_agents.fast.numerics.upper_bounds import kl_upper_bound, upper_quantile
from cascade_agents.plain import bayes_ucb, cascade_kl_ucb


def test_the_stream_is_numpys_sfc64():
    bits = np.random.SFC64(7)
    stream = bits.state["state"]["state"]
    draws = [random_streams.uniform(stream) for _ in range(50)]
    assert draws == np.random.Generator(bits).random(50).tolist()


@pytest.mark.parametrize(
    ("draw", "arguments", "distribution"),
    [
        (random_streams.normal, (), stats.norm()),
        (random_streams.exponential, (), stats.expon()),
        (random_streams.beta, (1.0, 1.0), stats.beta(1, 1)),
        (random_streams.beta, (3.0, 40.0), stats.beta(3, 40)),
        (random_streams.beta, (0.2, 2.0), stats.beta(0.2, 2)),
        (random_streams.beta, (2e4, 8e4), stats.beta(2e4, 8e4)),
    ],
)
def test_draws_have_their_distribution(draw, arguments, distribution):
    stream = random_streams.new_stream(np.random.default_rng(0))
    draws = [draw(stream, *arguments) for _ in range(100_000)]
    assert stats.kstest(draws, distribution.cdf).pvalue > 1e-4


@given(st.integers(1, 10**7), st.floats(0, 1), st.floats(1e-3, 60))
def test_the_kl_bound_matches_scipys_root(examined, click_rate, budget):
    mean = round(click_rate * examined) / examined

    def excess(q):
        return min(rel_entr(mean, q) + rel_entr(1 - mean, 1 - q) - budget / examined, 1)

    expected = brentq(excess, mean, 1, xtol=1e-14) if mean < 1 else 1
    assert kl_upper_bound(mean, budget / examined) == pytest.approx(expected, abs=1e-10)
    plain = cascade_kl_ucb.kl_bound(np.array([mean]), np.array([budget / examined]))
    assert plain == pytest.approx(expected, abs=1e-6)


@given(st.integers(0, 300), st.integers(1, 3_000), st.integers(1, 10**5), st.floats(0.5, 3))
def test_the_plain_beta_quantile_matches_scipy(clicks, misses, other_rounds, prior):
    a, b, tail = prior + clicks, prior + misses, 1 / (clicks + misses + other_rounds)
    expected = stats.beta.isf(tail, a, b)
    assert bayes_ucb.upper_quantile(a, b, tail) == pytest.approx(expected, abs=1e-6)


def test_the_beta_quantile_matches_scipy():
    sizes = (0.001, 0.05, 0.5, 1.0, 2.0, 7.0, 150.0, 3e4, 1e6)
    for a, b, t in itertools.product(sizes, sizes, (2, 3, 50, 1e5, 1e10)):
        assert upper_quantile(a, b, 1 / t) == pytest.approx(
            special.betainccinv(a, b, 1 / t), abs=1e-8
        ), (a, b, t)


@given(st.integers(1, 300), st.integers(1, 9), st.integers(1, 400), st.integers(0, 99))
def test_top_k_is_a_stable_sort_whatever_the_last_list(n_items, n_slots, n_values, seed):
    rng, n_slots = np.random.default_rng(seed), min(n_slots, n_items)
    scores = rng.choice(np.r_[np.inf, 0.0, rng.normal(size=n_values)], n_items)
    ranking = rng.permutation(n_items)[:n_slots].copy()
    for _ in range(2):
        top_k(Scores(scores, np.zeros(n_slots)), ranking)
        assert ranking.tolist() == np.argsort(-scores, kind="stable")[:n_slots].tolist()
