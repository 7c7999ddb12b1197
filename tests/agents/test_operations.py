"""Operations that numba defines differently give Python's result, or fall back with a reason.

These test the guards, so the check against Python is turned off. Each case runs once, in round 3.
"""

import math

import numpy as np
import pytest

from cascade_agents import compiled
from cascade_agents.compiling import check
from cascade_gym.experiments import run
from scenes import make

pytestmark = pytest.mark.slow

CLASS = """
class Agent:
    def __init__(self):
        self.t, self.result, self.level, self.rows = 0, 0.0, 0, [[1], [2]]
        self.bytes, self.values = np.array([3, 200], np.uint8), np.arange(4.0)
        self.whole, self.table, self.row = np.arange(4), np.zeros((2, 2)), np.zeros(2)
        self.rng = np.random.default_rng(0)

    def act(self):
        return [0, 1]

    def update(self, ranking, observation):
        self.t += 1
        if self.t == 3:
            {}
"""


@pytest.fixture(autouse=True)
def _without_the_check(monkeypatch):
    monkeypatch.setattr(check, "compare", lambda *arguments: None)


def run_statements(statements):
    """Run statements in a compiled `update`. Return `self.result`, and whether it was compiled."""
    lines = statements.replace("; ", "\n            ").replace(": ", ":\n                ")
    cell = {"__name__": "__main__", "np": np, "math": math}
    exec(CLASS.format(lines), cell)
    agent = compiled(cell["Agent"])()
    with np.errstate(all="ignore"):
        episode = run(agent, make("CascadeBandit-v0", horizon=5))
    return agent.result, episode.compiled


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        ("self.result = 2 ** -self.t + 10 ** -1", 0.225),
        ("self.result = int(self.bytes[0]) - int(self.bytes[1])", -197),
        ("self.result = (1 - self.bytes[:1] // 3).sum() + self.bytes[0] * 2", 6),
        ("self.values[1:] += self.values[:-1]; self.result = self.values[3]", 5),
        ("self.values -= self.values[::-1]; self.result = self.values[3]", 3),
        ("self.result = (0.5 * ((self.whole > 0) + (self.whole > 1))).sum()", 1.5),
        ("self.result = (len(ranking) > 0) + (int(self.t) > 1)", 2),
        ("self.rows[0][0] = self.t / 2; self.result = self.rows[0][0]", 1.5),
        ("self.result = (self.t - 1.5) in self.rows[0]", 0),
        ("self.result = self.values[[self.t, 1]].sum() + self.table[[1, 0], 0].size", 6),
        ("self.bytes[ranking] += 50; self.result = self.bytes[1]", 250),
        ("self.result = self.rng.poisson(0.0) + self.rng.geometric(1.0)", 1),
        ("self.result = np.clip(self.whole, 0, 1.5).sum() + self.whole.clip(max=0.5).sum()", 5.5),
        ("self.row = self.table[:, 0]; self.row[1] = 7; self.result = self.table[1, 0]", 7),
    ],
)
def test_compiled_code_gives_pythons_result(statements, expected):
    assert run_statements(statements) == (pytest.approx(expected), True)


@pytest.mark.parametrize(
    ("statements", "expected", "reason"),
    [
        ("n = 1 - self.t; self.result = 2 ** n", 0.25, "round 3, <string>, line 16 raises a whole"),
        ("self.result = (self.t * 10**6) ** 4 / 10.0**24", 81, "more than 64 bits"),
        ("self.result = (1 << 30 * self.t) / 2.0**90", 1, "more than 63 bits"),
        ("self.result = (self.whole[1] > 0) + (self.whole[2] > 0)", 1, "adds True and True"),
        ("self.result = self.bytes[0] - self.bytes[1]", 59, "outside the range of uint8"),
        ("self.result = int(1e19 * self.t) % 7", 3 * 10**19 % 7, r"beyond 2 \*\* 53"),
        ("self.result = round(self.t - 0.325, 2)", 2.67, "halfway"),
        (
            "self.values[1] = np.nan; self.result = int(np.isnan(np.median(self.values)))",
            1,
            "a NaN",
        ),
        ("self.values[1] = np.nan; self.result = sorted(list(self.values))[0]", 0, "a NaN"),
        ("row = [(1.0, 0), (np.nan, 1)]; row.sort(); self.result = row[0][1]", 0, "a NaN"),
        (
            "self.result = np.array([a + b for a, b in zip(self.row, self.row)]).size",
            2,
            "Loop over a range",
        ),
        ("self.result = math.log(8, self.t - 1)", 3, r"numba has no log\("),
        ("self.result = self.level - self.bytes[0]; self.level = 0.5", 253, "mixes small"),
        ("self.result = ~(self.t > 0)", -2, "For a truth value, write not"),
        ("row = [0] * 2; row[0] = 0.5; self.result = row[0]", 0.5, "Start with floats"),
        (
            "row = np.full(2, self.level); row[0] = 0.5; self.level = 0.5; self.result = row[0]",
            0,
            "its type changes",
        ),
        (
            "self.whole[0] = 0.5; self.whole = self.whole / 2; self.result = self.whole[0]",
            0,
            "self.whole holds a 1-D array of int64 and is then given a 1-D array of float64",
        ),
        (
            "self.rows[0] = self.rows[1]; self.rows[0].append(3); self.result = len(self.rows[1])",
            2,
            "one list in two places",
        ),
        ("self.result = list(set([8, 1, self.t]))[0]", next(iter({8, 1, 3})), "a set or a dict"),
        ("self.result = hasattr(self, 'late'); self.late = 1", False, "hasattr would see"),
        ("self.result = np.float32(0.1) * self.t", np.float32(0.3), "float32"),
        ("try: self.result = self.values[1] / 0; except Exception: pass", np.inf, "a try block"),
        ("self.result = self.values[1] / self.values[0]", np.inf, "divides a single number by 0"),
        ("self.rng = np.random.default_rng(1)", 0, "only Python can make a generator"),
    ],
)
@pytest.mark.filterwarnings("ignore:Bitwise inversion")
def test_the_run_falls_back_to_python_and_gives_the_reason(statements, expected, reason):
    if "small" in reason and np.__version__ < "2":
        pytest.skip("a Python int takes a NumPy number's type only from NumPy 2")
    with pytest.warns(UserWarning, match=f"Agent runs in Python.*{reason}"):
        assert run_statements(statements) == (pytest.approx(expected), False)


@pytest.mark.parametrize(
    ("statements", "error"),
    [
        ("self.result = math.log2(self.t - 3)", ValueError),
        ("self.result = math.exp(1000 * self.t)", OverflowError),
        ("self.whole[0] = self.t * math.nan", ValueError),
        ("self.values += self.row", ValueError),
        ("self.result = self.values[self.row == 0].sum()", IndexError),
        ("self.table[:, self.values > 9] = 1", IndexError),
        ("self.result = (2 ** (self.whole - 1)).sum()", ValueError),
        ("self.result = (2 ** -self.whole).sum()", ValueError),
        ("self.result = self.rng.binomial(1, self.t / 2)", ValueError),
        ("self.result = self.rng.laplace(0, -self.t)", ValueError),
        ("self.result = self.rng.integers(self.t - 3)", ValueError),
    ],
)
def test_an_invalid_operation_raises_pythons_error(statements, error):
    with pytest.raises(error):
        run_statements(statements)


def test_a_warning_gives_no_advice_where_the_cause_is_unknown():
    with pytest.warns(UserWarning, match="can't compile") as caught:
        run_statements("self.result = len(f'{self.result:.2f}')")
    assert str(caught[0].message).partition("line 15: ")[2].count(". ") == 0
    with pytest.warns(UserWarning, match="can't compile") as caught:
        run_statements("self.__init__()")
    assert "global random" not in str(caught[0].message)


def test_a_method_with_a_comprehension_need_not_use_self():
    @compiled
    class Agent:
        def act(self):
            return [slot + 1 for slot in range(2)]

        def update(self, ranking, observation):
            pass

    assert run(Agent(), make("CascadeBandit-v0", horizon=5)).compiled


def test_a_list_of_tuples_of_several_lengths_is_not_cut_to_the_shortest():
    @compiled
    class Agent:
        def __init__(self):
            self.groups, self.size = [(), (1, 2)], 0

        def act(self):
            return [0, 1]

        def update(self, ranking, observation):
            self.size = len(self.groups[1])

    agent = Agent()
    with pytest.warns(UserWarning, match="Agent runs in Python"):
        run(agent, make("CascadeBandit-v0", horizon=5))
    assert agent.size == 2
