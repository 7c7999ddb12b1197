"""A `@compiled` class gives the same results as undecorated, or warns why it can't compile."""

import collections
import functools
import inspect
import re
from pathlib import Path

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from cascade_agents import compiled, make_agent, top_k
from cascade_agents.compiling.classes import compiler, generator, numpy_calls
from cascade_gym import ENV_IDS
from cascade_gym.experiments import AgentError, compare, run
from researchers_classes import CLASSES, MyTS, SolveUCB
from scenes import CONTEXTUAL, built, make, undecorated

pytestmark = pytest.mark.slow


def assert_same_lists(agent_class, env, **params):
    agents = [built(version, env, **params) for version in (agent_class, undecorated(agent_class))]
    fast, slow = (run(agent, env, record=True) for agent in agents)
    assert (fast.compiled, slow.compiled) == (True, False)
    assert fast.log.equals(slow.log)
    assert fast.curve == pytest.approx(slow.curve)
    return agents


@pytest.mark.parametrize("agent_class", CLASSES)
def test_ordinary_numpy_compiles_and_the_object_keeps_what_it_learnt(agent_class):
    if agent_class.__name__ == "Slots" and numba.version_info.short < (0, 66):
        pytest.skip("numba indexes with two arrays only from 0.66")
    for n_items in (12, 50):  # Beyond 40, NumPy itself does the sorting.
        env = make("LinearCascadeBandit-v0", n_items=n_items, n_slots=3, horizon=300)
        fast, slow = assert_same_lists(agent_class, env)
        assert vars(fast).keys() == vars(slow).keys()
        for name, value in vars(slow).items():
            if isinstance(value, np.random.Generator):
                assert vars(fast)[name].random() == value.random()
            elif isinstance(value, np.ndarray | float):
                np.testing.assert_allclose(vars(fast)[name], value, atol=1e-12)
            else:
                assert vars(fast)[name] == value


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_it_plays_on_every_env(env_id):
    assert_same_lists(SolveUCB if env_id in CONTEXTUAL else MyTS, make(env_id, horizon=150))


@given(st.lists(st.sampled_from([-np.inf, -1, 0, 0.5, np.inf]), max_size=200), st.floats(0, 1))
def test_top_k_is_a_stable_sort_in_python_and_compiled(scores, share):
    k = int(share * len(scores))
    expected = sorted(range(len(scores)), key=lambda item: -scores[item])[:k]
    assert top_k(scores, k).tolist() == expected
    assert compiled_top_k(np.array(scores, float), k).tolist() == expected


compiled_top_k = numba.njit(lambda scores, k: top_k(scores, k))


@pytest.mark.parametrize(
    ("scores", "k", "words"),
    [([1, np.nan], 1, "item 1 is NaN"), ([1, 2], 3, "k=3 of 2"), ([[1, 2]], 1, r"\(1, 2\)")],
)
def test_top_k_refuses(scores, k, words):
    with pytest.raises(ValueError, match=words):
        top_k(scores, k)


def test_floats_are_added_in_numpys_order():
    values = np.random.default_rng(0).random(3_000)
    for size in (*range(300), 1_031, 3_000):
        assert numpy_calls._pairwise_sum.py_func(values[:size]) == values[:size].sum()


A, P = np.array([0.3, 1.0, 4.5, 80.0]), np.array([0.7, 0.0, 0.1, 0.2])
DRAWS = [
    ("beta", A, A[::-1].copy()),
    ("normal", A, 2.0),
    ("normal", 0.0, 1.0, (2, 3)),
    ("gamma", np.outer(A, A), 2.0),
    ("uniform", -1.0, A),
    ("gumbel", 0.0, 1.0, 5),
    ("exponential", A),
    ("binomial", 1, P),
    ("binomial", np.array([0, 5, 400, 90]), np.array([0.5, 1.0, 0.3, 0.8])),
    ("integers", 7),
    ("integers", np.array([0, 5, 2]), np.array([1, 9, 3 * 10**9])),
    ("permutation", 37),
    ("choice", A),
    ("choice", 20, 6, False),
    ("choice", 20_000, 500, False),
    ("choice", 4, 9, True, P),
    ("choice", 4, 3, False, P),
]


@pytest.mark.parametrize("draw", DRAWS, ids=[draw[0] for draw in DRAWS])
def test_a_generator_draws_what_numpys_does(draw):
    name, *arguments = draw
    ours, numpys = np.random.default_rng(1), np.random.default_rng(1)
    method = generator.METHODS[name]
    names = ", ".join(f"a{index}" for index in range(len(arguments)))
    called = numba.njit(eval(f"lambda rng, {names}: method(rng, {names})", {"method": method}))
    for _ in range(30):
        np.testing.assert_allclose(called(ours, *arguments), getattr(numpys, name)(*arguments))


@compiled
class Student:
    """An agent with one of five numbered mistakes. The first four occur only in round 777."""

    def __init__(self, n_items, mistake):
        self.scores, self.mistake, self.t = np.arange(n_items) + 0.0, mistake, 1

    def act(self):
        mistake = self.mistake * (self.t == 777)
        if mistake == 1:
            self.scores[self.t] = 1.0  # a wrong index
        if mistake == 2:
            self.scores[3] = np.nan
        ranking = top_k(self.scores, 3 if mistake == 3 else 2)  # a NaN
        if mistake == 4:
            ranking[1] = 99
        if self.mistake == 5:
            ranking[1] = ranking[0]
        return ranking

    def update(self, ranking, observation):
        self.t += 1


def line_of(comment):
    """Return the number of the line in this file that ends with this comment."""
    lines = Path(__file__).read_text(encoding="utf-8").splitlines()
    return 1 + next(index for index, line in enumerate(lines) if line.endswith(f"# {comment}"))


def failure_of(mistake, **arguments):
    with pytest.raises(AgentError) as caught:
        compare([functools.partial(Student, mistake=mistake)], None, arguments, 1_000, 1, jobs=1)
    return str(caught.value)


def test_a_wrong_index_names_its_line_and_round():
    message = failure_of(1)
    assert "round 777: IndexError: index 777 is out of bounds" in message
    assert f'test_compiled.py", line {line_of("a wrong index")}, in act' in message


def test_a_nan_score_names_its_item_and_line():
    message = failure_of(2)
    assert "round 777: ValueError: The score of item 3 is NaN" in message
    assert f"line {line_of('a NaN')}, in act" in message


def test_a_wrong_length_or_item_shows_the_list():
    assert re.search(r"round 777: act\(\) .*\[15, 14, 13\].* length 2", failure_of(3))
    assert re.search(r"round 777: act\(\) .* item 99, which is out of range", failure_of(4))


def test_a_repeated_item_wastes_its_slot_as_in_python_and_warns():
    with pytest.warns(UserWarning, match=r"Student.act\(\) repeats items .* wasted 50 slots"):
        assert_same_lists(Student, make("CascadeBandit-v0", horizon=50), mistake=5)
    assert "round 1: act() returned a bad list. The ranking [15, 15] repeats" in failure_of(
        5, on_repeat="raise"
    )


class WithDict(MyTS):
    def __init__(self, n_items, n_slots, seed):
        super().__init__(n_items, n_slots, seed)
        self.seen = {}

    def update(self, ranking, observation):
        self.seen[ranking[0]] = 1  # a dict


class WithDeque(WithDict):
    def __init__(self, n_items, n_slots, seed):
        super().__init__(n_items, n_slots, seed)
        self.seen = collections.deque(range(n_items))


class WithFloat32(WithDict):
    def __init__(self, n_items, n_slots, seed):
        super().__init__(n_items, n_slots, seed)
        self.seen = np.zeros(n_items, np.float32)


class WithGenerator(MyTS):
    def update(self, ranking, observation):
        self.clicks[0] += sum(code for code in observation)  # a generator


class WithStats(MyTS):
    def act(self):
        return top_k(stats.beta.ppf(0.9, self.clicks, self.misses), 2)  # stats


class WithSpecial(MyTS):
    def act(self):
        return top_k(special.digamma(self.clicks), 2)  # special


class WithGlobalRandom(MyTS):
    def update(self, ranking, observation):
        np.random.rand()  # noqa: NPY002  # global


@pytest.mark.parametrize(
    ("agent_class", "comment", "reason"),
    [
        (WithDict, "a dict", "self.seen is a dict: keep an array with an entry for each item"),
        (WithDeque, "a dict", "self.seen is a deque: keep a list"),
        (WithFloat32, "a dict", "self.seen is float32, .* use float64"),
        (WithGenerator, "a generator", "Put square brackets round"),
        (WithStats, "stats", "SciPy runs only in Python: write the formula with NumPy or math"),
        (WithSpecial, "special", "SciPy runs only in Python"),
        (WithGlobalRandom, "global", "it uses global random state"),
    ],
)
def test_uncompilable_code_runs_in_python_and_warns_with_advice(agent_class, comment, reason):
    env = make("CascadeBandit-v0", horizon=30)
    with pytest.warns(UserWarning, match=f"line {line_of(comment)} .*{reason}") as caught:
        results = compare([agent_class, "Random"], horizon=30, runs=2, jobs=1)
    assert (len(caught), len(results.agents)) == (1, 2)
    with pytest.warns(UserWarning, match="runs in Python"):
        assert (
            run(built(agent_class, env), env).regret
            == run(built(undecorated(agent_class), env), env).regret
        )


EDITED = """
from cascade_agents import compiled
FIRST = {}
def helper():
    return {}
@compiled
class Mine:
    THIRD = {}
    def act(self):
        return [FIRST, helper(), self.THIRD, self.last()]
    def last(self):
        return {}
    def update(self, ranking, observation):
        pass
"""


def test_an_edit_is_never_served_from_a_cache():
    """Stale compiled code would fail its check against Python, and so give a warning."""
    env, items = make("CascadeBandit-v0", n_slots=4, horizon=3), [0, 1, 2, 3]
    for slot in range(4):
        items[slot] += 4
        cell = {"__name__": "__main__"}
        exec(EDITED.format(*items), cell)
        episode = run(cell["Mine"](), env, record=True)
        assert (episode.compiled, episode.log["item"].tolist()) == (True, items * 3)


def test_a_class_comes_from_the_cache_though_its_module_cannot_be_imported(monkeypatch):
    env = make("CascadeBandit-v0", n_slots=4, horizon=3)
    for name in ("one_students_file", "anothers"):
        monkeypatch.setattr(compiler, "_compiled_classes", {})  # as in a new process
        cell = {"__name__": name}
        exec(EDITED.format(4, 1, 2, 3), cell)
        assert run(cell["Mine"](), env).compiled
    (compiled_class,) = compiler._compiled_classes.values()
    assert all(entry.stats.cache_hits for entry in compiled_class.entries)


@compiled
class Shifts:
    """Assigns to parts of arrays: with overlap, with broadcasting, and from another type."""

    def __init__(self, n_items, n_slots, width=2):
        self.recent, self.cube = np.zeros((3, n_items)), np.zeros((2, n_slots, n_slots), int)
        self.width, self.t = width, 0

    def act(self):
        return top_k(self.recent[2] - self.recent[0], 2)

    def update(self, ranking, observation):
        self.t += 1
        self.recent[1:] = self.recent[:-1]
        self.recent[0] = self.recent[1, ::-1]
        self.recent[0, : self.width] = ranking + observation
        self.recent[:, -1] = observation[:1]
        self.cube[self.t % 2] = self.recent[:1, :2] * 1.5


def test_an_assignment_to_part_of_an_array_is_numpys():
    env = make("CascadeBandit-v0", n_items=5, n_slots=2, horizon=50)
    fast, slow = assert_same_lists(Shifts, env)
    assert (fast.recent.tolist(), fast.cube.tolist()) == (slow.recent.tolist(), slow.cube.tolist())
    with pytest.raises(ValueError, match="could not broadcast"):
        run(built(Shifts, env, width=3), env)


def test_workers_and_a_cluster_give_the_results_of_python(cluster, spare_workers):
    source = inspect.getsource(inspect.getmodule(MyTS))
    cell = {"__name__": "__main__"}
    exec(source, cell)
    Path("mine.py").write_text(source)
    agents = {"notebook": cell["MyTS"], "file": "mine.py::MyTS"}
    expected = compare([undecorated(MyTS)], horizon=200, runs=2, jobs=1).runs["MyTS"].final.tolist()
    for where in ({"jobs": 2}, {"scheduler": cluster}):
        results = compare(agents, horizon=200, runs=2, **where)
        assert [runs.final.tolist() for runs in results.runs.values()] == [expected] * 2


@compiled
class Tiring:
    """A click model with state: every third user never clicks. `fault` corrupts round 777."""

    def __init__(self, fault=0):
        self.served, self.fault = 0, fault

    def clicks(self, ranking, attraction, rng):
        self.served += 1
        clicks = (rng.random(len(ranking)) < attraction * (self.served % 3 > 0)).astype(int)
        return clicks + self.fault * (self.served == 777)

    def expected_reward(self, ranking, attraction):
        return attraction[ranking >= 0].sum()

    def best_ranking(self, weights, n_slots):
        return np.argsort(-weights)[:n_slots]


@pytest.mark.parametrize(
    "env_id", ["CascadeBandit-v0", "LinearCascadeBandit-v0", "SVDCascadeBandit-v0"]
)
def test_a_compiled_click_model_gives_the_same_run_with_any_compiled_agent(env_id):
    envs = [make(env_id, click_model=model, horizon=300) for model in (Tiring, undecorated(Tiring))]
    for build in (lambda env: make_agent("CTS", env, 0), lambda env: built(MyTS, env)):
        fast, slow = (run(build(env), env, record=True) for env in envs)
        assert (fast.compiled, slow.compiled) == (True, False)
        assert fast.log.equals(slow.log)
        assert (fast.regret, fast.reward) == pytest.approx((slow.regret, slow.reward))
        assert not fast.log.query("page % 3 == 0")["click"].any()


def test_a_compiled_click_models_fault_is_explained():
    with pytest.raises(AgentError, match=r"round 777: the fault is in the click model.* 0 or 1"):
        compare(["CTS"], None, {"click_model": Tiring(fault=2)}, 1_000, 1, jobs=1)


def test_the_decorator_refuses_a_function():
    with pytest.raises(TypeError, match="use @score_agent"):
        compiled(lambda clicks: clicks)


def test_an_attribute_may_be_a_function_whose_type_names_no_module():
    """NumPy has such functions when it is built with Cython 3.1.0."""
    env = make("CascadeBandit-v0", horizon=5)
    agent = built(MyTS, env)
    agent.unused = type("cython_function_or_method", (), {"__module__": property()})()
    assert run(agent, env).compiled
