"""A score agent shows the lists that plain Python would, even where numba computes otherwise."""

import dataclasses
import enum
import inspect
import math
import warnings
from typing import NamedTuple

import numpy as np
import pytest
from numpy.random import ranf

from cascade_agents import score_agent
from cascade_gym.experiments import run
from scenes import make

pytestmark = pytest.mark.slow


class Plain:
    """A plain Python version of a score agent. It breaks ties in the same order as `agent`."""

    def __init__(self, formula, agent, **params):
        self.formula, self.params = formula, params
        self.n_slots = agent.n_slots
        self.t = 1
        self.items = agent._item_at.tolist()
        self.names = inspect.signature(formula).parameters
        self.clicks, self.examined = [0] * agent.n_items, [0] * agent.n_items

    def score(self, item):
        given = {"clicks": self.clicks[item], "examined": self.examined[item], "t": self.t}
        given["item"] = item
        named = {name: given[name] for name in given if name in self.names}
        return self.formula(**named, **self.params) if given["examined"] else math.inf

    def act(self):
        return sorted(self.items, key=lambda item: -self.score(item))[: self.n_slots]

    def update(self, ranking, observation):
        self.t += 1
        for item, code in zip(ranking, observation.tolist(), strict=True):
            self.examined[item] += code != 2
            self.clicks[item] += code == 1


def shown(agent, n_items=6, horizon=400):
    env = make("CascadeBandit-v0", n_items=n_items, horizon=horizon)
    return run(agent, env, record=True).log["item"].tolist()


def assert_as_python(formula, formula_copy=None, **params):
    """Assert that both versions show the same lists. A formula with state needs a fresh copy."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* runs in Python")
        agent = score_agent(formula)(6, 2, seed=0, **params)
        plain = Plain(formula_copy or formula, agent, **params)
        np.random.seed(1)  # noqa: NPY002
        actual = shown(agent)
    np.random.seed(1)  # noqa: NPY002
    assert actual == shown(plain)
    return agent


def negative_power(clicks, examined):
    return clicks / examined + 2 ** -int(math.log2(examined + 1))


def overflow(clicks, examined, t):
    return clicks / examined + math.sqrt(abs(int(t) ** 9 / (int(examined) * t**8.9)))


def overflow_to_nan(clicks, examined, t):
    return clicks / examined + math.log(int(t) ** 11) / examined


def exact_whole_numbers(clicks, examined, t):
    return clicks / examined + (examined * 6364136223846793005 + t) % 7 / 20


def tiny_tie_breaker(clicks, examined):
    return (clicks > 0) + 1e-11 * 2 ** -int(examined)


def shift(clicks, examined):
    return clicks / examined + 1 / (1 + abs(1 << int(examined))) ** 0.02


def floors_and_halves(clicks, examined, t):
    return -examined // 3 + (clicks - t) % 4 + round(examined / 2)


def two_decimals(clicks, examined):
    return clicks / examined + 30 * round(1 / 40 / examined, 2)


BYTE = np.array([3], np.uint8)


def wrapping_bytes(clicks, examined):
    with np.errstate(over="ignore"):
        return (clicks - BYTE[0]) / 300 + 1 / examined


def truth_values(clicks, examined):
    return (clicks > 1) + (clicks > 3) - (examined > 9) + -(examined > 20) / 2


def numpy_truth_values(clicks, examined):
    return 1.0 * ((np.sqrt(clicks) > 1) + (np.sqrt(examined) < 5))


def nan_in_min_and_max(clicks, examined):
    return max(clicks / examined, math.nan) + min(1 / examined, math.nan)


def whole_or_not(clicks, examined, c=1):
    return clicks / examined + (1 / examined if isinstance(c, int) else 0.0)


def list_or_tuple(clicks, examined, c=[1.0, 2.0]):  # noqa: B006
    return clicks / examined + (c[0] / examined if isinstance(c, list) else 0.0)


def by_sample(clicks, examined):
    return clicks / examined + np.random.sample()  # noqa: NPY002


def by_ranf(clicks, examined):
    return clicks / examined + ranf()  # noqa: NPY002


def by_default_argument(clicks, examined, draw=np.random.random):
    return clicks / examined + draw()


def by_an_alias(clicks, examined):
    xp = np
    return clicks / examined + xp.random.random()


@pytest.mark.parametrize(
    "formula",
    [
        negative_power,
        overflow,
        overflow_to_nan,
        exact_whole_numbers,
        tiny_tie_breaker,
        shift,
        two_decimals,
        wrapping_bytes,
        numpy_truth_values,
        whole_or_not,
        list_or_tuple,
        by_sample,
        by_ranf,
        by_default_argument,
        by_an_alias,
    ],
)
def test_the_lists_are_pythons(formula):
    assert_as_python(formula)


@pytest.mark.parametrize("formula", [floors_and_halves, truth_values, nan_in_min_and_max])
def test_what_numba_gets_right_stays_compiled(formula):
    assert run(assert_as_python(formula), make("CascadeBandit-v0", n_items=6, horizon=9)).compiled


def counting():
    calls = 0

    def formula(clicks, examined):
        nonlocal calls
        calls += 1
        return clicks / examined + calls % 5 / examined

    return formula


def remembering():
    def bonus(examined, memo=np.zeros(1)):  # noqa: B008
        memo[0] += 1
        return memo[0] % 5 / examined

    return lambda clicks, examined: clicks / examined + bonus(examined)


def drawing():
    generator = np.random.default_rng(0)
    return lambda clicks, examined: clicks / examined + generator.random()


@pytest.mark.parametrize("build", [counting, remembering, drawing])
def test_a_function_with_a_state_is_called_just_as_often_as_in_python(build):
    assert_as_python(build(), formula_copy=build())


def weighted(clicks, examined, w=None):
    return w.mean * clicks / examined + w.bonus / examined


def by_kind(clicks, examined, kind=None):
    return clicks / examined + kind.value / examined


def signed(clicks, examined, zero=(0.0,)):
    return math.copysign(clicks / examined, zero[0])


def named_tuples():
    kinds = [[("mean", float), ("bonus", float)], [("bonus", float), ("mean", float)]]
    first, second = (NamedTuple("Weights", fields) for fields in kinds)
    return weighted, "w", [first(1.0, 0.1), second(1.0, 0.1), first(0.1, 3.0)]


def enums():
    return by_kind, "kind", [enum.Enum("Kind", {"BONUS": value}).BONUS for value in (0.1, 3.0)]


def data_classes():
    weights = dataclasses.make_dataclass("Weights", ["mean", "bonus"], frozen=True)
    return weighted, "w", [weights(1.0, 0.1), weights(0.1, 3.0)]


def zeros():
    return signed, "zero", [(0.0,), (-0.0,)]


@pytest.mark.parametrize("case", [named_tuples, enums, data_classes, zeros])
def test_parameters_that_look_alike_share_no_kernel(case):
    formula, name, values = case()
    for value in values:
        assert_as_python(formula, **{name: value})


def test_a_domain_error_that_min_hides_warns_once():
    @score_agent
    def Moss(clicks, examined, t, n_items):
        return min(1.0, clicks / examined + math.sqrt(math.log(t / (n_items * examined))))

    with pytest.warns(
        UserWarning, match=r"t=2, Moss raises ValueError .* line \d+.* 1\."
    ) as caught:
        shown(Moss(6, 2, seed=0))
    assert len(caught) == 1


def test_a_domain_error_that_max_hides_warns_though_only_one_round_has_it():
    @score_agent
    def Rare(clicks, examined, t):
        return max(0.0, math.sqrt(abs(t - 333) - 0.5)) + 1 / examined

    with pytest.warns(UserWarning, match="t=333, Rare raises ValueError"):
        shown(Rare(6, 2, seed=0))
