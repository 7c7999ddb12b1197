"""After any edit to the user's code, reusing a folder gives the same results as a new folder.

An edit is detected by the code's fingerprint (a hash), by the hashes of the files that a run read,
or by a replay of the start of a stored run.
"""

import json
import re
import shutil
import sys
import warnings
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cascade_gym.experiments import AgentError, compare, load, reuse
from command import cli

pytestmark = pytest.mark.usefixtures("spare_workers")
# Item 0 is never clicked and item 1 always, so the regret counts the rounds that show item 0.
DETERMINISTIC = {"weights": [0, 1], "n_slots": 1}
IMPORTS = """
import collections, dataclasses, enum, functools, json, logging, sys, threading, types
from pathlib import Path
import numpy as np, pandas as pd
from scipy import sparse, stats
"""
# With this agent, and on the env below, the regret is `wrong_rounds()`, which each test defines.
AGENT = """
class Mine:
    t = 0

    def act(self):
        self.t += 1
        return [int(self.t > wrong_rounds())]

    def update(self, ranking, observation):
        pass
"""
ENV = """
import gymnasium as gym

class Coin(gym.Env):
    action_space, observation_space = gym.spaces.MultiDiscrete([2]), gym.spaces.MultiDiscrete([3])

    def reset(self, *, seed=None, options=None):
        self.step_count = 0
        return np.array([2]), {}

    def step(self, action):
        self.step_count += 1
        return np.array([0]), 0, False, False, {"regret": float(self.step_count <= wrong_rounds())}
"""
# Each snippet defines `wrong_rounds()` to return N. A test replaces N with 10, and then with 20.
EDITS = {
    "a frozen distribution": "D = stats.norm(N)\nwrong_rounds = lambda: D.mean()",
    "the inner function of a decorator": """
def changed(function):
    @functools.wraps(function)
    def inner():
        return function() + N
    return inner
wrong_rounds = changed(lambda: 0)""",
    "a long array in another object": """
S = types.SimpleNamespace(a=np.zeros(5000)); S.a[2500] = N
wrong_rounds = lambda: S.a[2500]""",
    "a wrapper of a library's function": """
@functools.wraps(json.loads)
def wrong_rounds():
    return N""",
    "an argument's name": """
def pick(aN=0, **others):
    return 10 if others else 20
wrong_rounds = lambda: pick(a20=0)""",
    "a frame's index": "F = pd.Series([10, 20], [N, 30 - N])\nwrong_rounds = lambda: F[10]",
    "a sparse matrix": "M = sparse.csr_array([[0, N]])\nwrong_rounds = lambda: M[0, 1]",
    "a dict's order": "D = {N: 0, 30 - N: 0}\nwrong_rounds = lambda: next(iter(D))",
    "a named tuple's fields": """
P = collections.namedtuple("P", "a b" if N == 10 else "b a")(10, 20)
wrong_rounds = lambda: P.a""",
    "a typed named tuple": """
import typing
class P(typing.NamedTuple):
    n: int = N
wrong_rounds = lambda: P().n""",
    "an array's type": """
A = np.zeros(1, int if N == 10 else float)
wrong_rounds = lambda: 10 + 20 * np.full_like(A, 0.5)[0]""",
    "a generator's seed": """
R = np.random.default_rng(N)
wrong_rounds = lambda: R.bit_generator.seed_seq.entropy""",
    "the object behind a bound method": """
class Box:
    def get(self):
        return self.n
box = Box(); box.n = N
wrong_rounds = box.get""",
    "a function's attribute": "wrong_rounds = lambda: wrong_rounds.n\nwrong_rounds.n = N",
    "a subclass of list": """
class Box(list): pass
B = Box(); B.n = N
wrong_rounds = lambda: B.n""",
    "a parent's slot": """
class Parent: __slots__ = ("n",)
class Box(Parent): __slots__ = ("m",)
B = Box(); B.n = N
wrong_rounds = lambda: B.n""",
    "np.vectorize": "V = np.vectorize(lambda x: N)\nwrong_rounds = lambda: V(0)",
    "a dataclass's factory": """
@dataclasses.dataclass
class Box:
    n: int = dataclasses.field(default_factory=lambda: N)
wrong_rounds = lambda: Box().n""",
    "an environment variable": """
import os; os.environ["WRONG_ROUNDS"] = "N"
wrong_rounds = lambda: int(os.environ["WRONG_ROUNDS"])""",
    "a global by its name": "G = N\nwrong_rounds = lambda: globals()['G']",
    "a private global": "__g = N\nwrong_rounds = lambda: __g",
    "an enum": "class E(enum.Enum):\n    A = N\nwrong_rounds = lambda: E.A.value",
    "a module that is imported late": """
Path("late_module.py").write_text("n = N"); sys.modules.pop("late_module", None)
def wrong_rounds():
    import late_module
    return late_module.n""",
}


@pytest.fixture(autouse=True)
def _without_the_figure(monkeypatch):
    """Skip drawing the figure, which would take most of these tests' time."""
    monkeypatch.setattr(
        "cascade_gym.experiments.comparison.publish_comparison", lambda _: load("out")
    )


def run_cell(*parts):
    """Run code as a notebook cell would, and return its globals."""
    names = {"__name__": "__main__"}
    exec("\n".join([IMPORTS, *parts]), names)
    return names


def regret(agent, env=None, env_kwargs=DETERMINISTIC, **options):
    options = {"horizon": 30, "runs": 1, "jobs": 1, "out": "out"} | options
    return compare([agent], env, None if env else env_kwargs, **options).summary().regret_mean[0]


def stored_runs():
    return {path: path.read_bytes() for path in Path("out").glob("*/*/*/*.json")}


def settings_file(number):
    """Write the number to a file, and return the source of a `wrong_rounds()` that reads it."""
    Path("settings.json").write_text(json.dumps(number))
    return 'def wrong_rounds():\n    return json.loads(Path("settings.json").read_text())'


@pytest.mark.parametrize("edit", EDITS)
def test_the_fingerprint_sees_an_edit_that_shows_after_the_replay_has_ended(edit, monkeypatch):
    monkeypatch.setattr(reuse, "REPLAY_SECONDS", 1e-12)
    monkeypatch.setattr(reuse, "SHORTEST_REPLAY_SECONDS", 1e-12)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(Path.cwd())

    def agent(number):
        return run_cell(re.sub(r"N\b", str(number), EDITS[edit]), AGENT)["Mine"]

    assert regret(agent(10)) == 10
    before = stored_runs()
    assert (regret(agent(10)), stored_runs()) == (10, before)
    assert regret(agent(20)) == 20


@pytest.mark.slow
def test_a_renamed_argument_of_a_formula_is_an_edit():
    def agent(name):
        formula = f"def Mine(examined, {name}):\n    return examined if {name} == 2 else -examined"
        return run_cell("from cascade_agents import score_agent\n@score_agent", formula)["Mine"]

    # With `horizon`, which is 30, the agent alternates. With `n_items`, it keeps to one item.
    assert regret(agent("horizon")) == 15
    assert regret(agent("n_items")) in (1, 29)


@pytest.mark.parametrize("where", ["a notebook", "a file", "a file, at its import"])
def test_a_replay_sees_an_edited_settings_file_and_says_so(where):
    source = settings_file(10)
    if "import" in where:
        source += "\nn = wrong_rounds()\nwrong_rounds = lambda: n"
    Path("mine.py").write_text("import json\nfrom pathlib import Path\n" + source + AGENT)
    agent = run_cell(source, AGENT)["Mine"] if where == "a notebook" else "mine.py::Mine"
    assert regret(agent) == 10
    settings_file(20)
    with pytest.warns(
        UserWarning, match="Mine has changed.* after round 11 is 11, where it was 10"
    ):
        assert regret(agent) == 20
    before = stored_runs()
    assert (regret(agent), stored_runs()) == (20, before)
    earlier, current = load("out").agents
    assert earlier.startswith("Mine (earlier")
    assert current == "Mine"


def test_code_that_fails_in_its_replay_fails_and_keeps_its_runs():
    agent = run_cell(settings_file(10), AGENT)["Mine"]
    regret(agent)
    before = stored_runs()
    Path("settings.json").unlink()
    with pytest.raises(AgentError, match="FileNotFoundError"):
        regret(agent)
    settings_file(10)
    assert (regret(agent), stored_runs(), load("out").agents) == (10, before, ["Mine"])


@pytest.mark.parametrize("second", ["Random", "Greedy"])
def test_an_env_whose_settings_file_has_changed_is_another_problem_for_any_agent(second):
    env = run_cell(settings_file(10), ENV)["Coin"]
    assert regret("Random", env) == 10
    settings_file(20)
    with pytest.raises(ValueError, match=r"another problem: Coin has changed.* round 11"):
        regret(second, env)


def test_a_click_model_whose_settings_file_has_changed_is_another_problem():
    model = """
class Users:
    def clicks(self, ranking, attraction, rng):
        return rng.random(1) < attraction / wrong_rounds()
    def expected_reward(self, ranking, attraction):
        return attraction.sum() / wrong_rounds()
    def best_ranking(self, weights, n_slots):
        return [1]"""
    problem = DETERMINISTIC | {"click_model": run_cell(settings_file(1), model)["Users"]}
    regret("Random", env_kwargs=problem)
    settings_file(2)
    with pytest.raises(ValueError, match="The click model has changed"):
        regret("Random", env_kwargs=problem)


def test_an_unchanged_env_is_reused_though_an_attribute_has_the_name_of_a_global():
    names = run_cell("wrong_rounds = lambda: 10\nstep_count = 0", ENV)
    regret("Random", names["Coin"])
    before = stored_runs()
    names["step_count"] = 1
    assert (regret("Random", names["Coin"]), stored_runs()) == (10, before)


def test_code_that_is_not_repeatable_is_reused_with_one_warning():
    agent = run_cell("wrong_rounds = lambda: np.random.default_rng().choice([0, 99])", AGENT)[
        "Mine"
    ]
    agents, options = {"A": agent, "B": agent}, {"runs": 2, "jobs": 1, "out": "out"}
    compare(agents, None, DETERMINISTIC, 200, **options)
    before = stored_runs()
    with pytest.warns(UserWarning, match="A isn't repeatable") as caught:
        compare(agents, None, DETERMINISTIC, 200, **options)
    assert (len(caught), stored_runs()) == (1, before)


def test_an_object_that_cannot_be_hashed_counts_as_changed():
    agent = run_cell("G = (n for n in [1])\nwrong_rounds = lambda: 10 if G else 0", AGENT)["Mine"]
    regret(agent)
    with pytest.warns(UserWarning, match="Mine runs again.* can't see into its generator"):
        regret(agent)
    assert len(stored_runs()) == 2


def test_locks_logs_and_the_global_generator_are_no_edits():
    source = """
from numpy.random import rand
LOCK, LOG, SEEN, OUT, D = threading.Lock(), logging.getLogger("a"), [], sys.stderr, stats.norm()
def wrong_rounds():
    with LOCK:
        LOG.debug(OUT), SEEN.append(rand() + D.rvs())
    return 10"""
    names = run_cell(source, AGENT)
    regret(names["Mine"])
    before = stored_runs()
    names["rand"]()
    assert (regret(names["Mine"]), stored_runs()) == (10, before)


def test_an_edit_to_a_module_in_another_folder_is_seen():
    Path("lib").mkdir()
    source = "import sys; sys.path.insert(0, 'lib')\nfrom far_away import wrong_rounds"
    Path("mine.py").write_text(source + AGENT)
    words = ["compare", "mine.py::Mine", "--set=weights=0,1", "-K", 1, "-T", 30, "--runs", 1]
    for text in ("10", "2 * 10"):
        Path("lib/far_away.py").write_text(f"wrong_rounds = lambda: {text}")
        done = cli(*words, "--out", "out")
    assert ("Mine has changed" in done.stdout, done.stderr) == (True, "")
    assert load("out").runs["Mine"].final == [20]


def test_built_in_agents_are_not_replayed(monkeypatch):
    regret("CTS")
    # With `execute` removed, any run or replay would raise an error.
    monkeypatch.setattr("cascade_gym.experiments.execution.in_process.execute", None)
    assert regret("CTS") == load("out").summary().regret_mean[0]


TEMPLATE = """
TABLE = types.SimpleNamespace(values=np.ones(3000)); TABLE.values[1500] = {deep}
CONSTANT = {constant}

def helper(rate, bonus={default}):
    return rate {operator} bonus

def scaled(factor):
    return lambda x: factor * x
scale = scaled({closure})

class Mine:
    def __init__(self, {size}, seed):
        self.rng, self.size = np.random.default_rng(seed), {size}
        self.read = float(Path("number.txt").read_text())
        self.clicks, self.examined = np.zeros(6), np.ones(6)

    def act(self):
        noise = scale(self.rng.random(6)) * CONSTANT * self.read * TABLE.values[1500] / self.size
        return np.argsort(-helper(self.clicks / self.examined, noise) - helper(self.clicks / 9))[:2]

    def update(self, ranking, observation):
        self.clicks[ranking] += observation == 1
        self.examined[ranking] += observation != 2
"""
NUMBERS = st.sampled_from([0.5, 1, 1.0, 3])
# The values that each placeholder of TEMPLATE can take.
PLACEHOLDERS = dict.fromkeys(["deep", "constant", "default", "closure", "read"], NUMBERS) | {
    "operator": st.sampled_from("+-*"),
    "size": st.sampled_from(["n_items", "n_slots", "horizon"]),
}
ONE_EDIT = st.one_of(st.fixed_dictionaries({place: PLACEHOLDERS[place]}) for place in PLACEHOLDERS)


@pytest.mark.slow
@settings(max_examples=20)
@given(st.fixed_dictionaries(PLACEHOLDERS), st.lists(ONE_EDIT, min_size=2, max_size=4))
def test_a_folder_that_is_reused_always_equals_a_new_one(version, edits):
    shutil.rmtree("out", ignore_errors=True)
    for edit in [{}, *edits]:
        is_same = repr(version | edit) == repr(version)  # `repr` tells 1 from 1.0.
        version = version | edit
        Path("number.txt").write_text(str(version["read"]))
        agent = run_cell(TEMPLATE.format(**version))["Mine"]
        before = stored_runs()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Mine has changed")
            reused, new = (
                compare([agent], None, {"n_items": 6}, 60, 2, jobs=1, out=out).curves()
                for out in ("out", None)
            )
        assert reused.equals(new)
        if edit and is_same:
            assert stored_runs() == before


def test_reading_a_classes_annotations_is_no_edit():
    """From Python 3.14, annotations are computed when first read, and cached in the class."""
    names = run_cell("class Box:\n    n: int = 10\nwrong_rounds = lambda: Box.n", AGENT)
    regret(names["Mine"])
    before = stored_runs()
    assert names["Box"].__annotations__ == {"n": int}
    assert (regret(names["Mine"]), stored_runs()) == (10, before)
