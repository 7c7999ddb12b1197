"""No state leaks from one run, or from one agent, to another."""

import functools
import random
import sys
import threading
import types
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from cascade_gym.experiments import compare, sweep, tune
from cascade_gym.experiments.specs.seeds import seeds_of

pytestmark = pytest.mark.usefixtures("blank_figures", "spare_workers")
# Item 0 is never clicked and item 1 always, so the regret counts the rounds that show item 0.
CERTAIN = {"env_kwargs": {"weights": [0, 1], "n_slots": 1}, "horizon": 30, "runs": 3, "jobs": 1}
# An agent that shows item 0 until its counter `left` runs out. From a fresh counter of 5, a run's
# regret is 5. If an earlier run has used the counter up, it is 0.
COUNTDOWN_AGENT = """
import numpy as np
{top}

class Mine:
    {attribute}

    def __init__(self, {parameter}):
        self.left = {left}

    def act(self):
        self.left[0] -= 1
        return [int(self.left[0] < 0)]

    def update(self, ranking, observation):
        pass
"""
# Places where the counter could outlive a run, each as the parts to fill into `COUNTDOWN_AGENT`.
SHARED = {
    "a global": {"top": "LEFT = np.array([5])", "left": "LEFT"},
    "a class attribute": {"attribute": "LEFT = [5]", "left": "self.LEFT"},
    "a cache": {
        "top": "import functools\nload = functools.cache(lambda: [5])",
        "left": "load()",
    },
    "a helper's global": {"top": "import shared_helper", "left": "shared_helper.LEFT"},
}


def source(**parts):
    return COUNTDOWN_AGENT.format(**{"top": "", "attribute": "", "parameter": ""} | parts)


def countdown_agent(**parts):
    """Define the agent class as a script or a notebook would."""
    namespace = {"__name__": "__main__"}
    exec(source(**parts), namespace)
    return namespace["Mine"]


def final_regrets(results):
    return [runs.final.tolist() for runs in results.runs.values()]


@pytest.mark.parametrize(
    ("given", "left"),
    [
        (np.array([5]), "given"),
        ({"left": [5]}, "given['left']"),
        (types.SimpleNamespace(left=[5], lock=threading.Lock()), "given.left"),
    ],
)
def test_each_run_gets_its_own_copy_of_a_parameter(given, left):
    agent = functools.partial(countdown_agent(parameter="given", left=left), given=given)
    assert final_regrets(compare([agent], **CERTAIN)) == [[5] * 3]
    assert eval(left, {"given": given})[0] == 5


def test_each_run_gets_its_own_copy_of_a_default():
    agent = countdown_agent(parameter="given=np.array([5])", left="given")
    assert final_regrets(compare([agent], **CERTAIN)) == [[5] * 3]


class CountdownEnv(gym.Wrapper):
    def __init__(self, left):
        super().__init__(gym.make("CascadeBandit-v0"))
        self.left = left

    def step(self, action):
        self.left[0] -= 1
        return *self.env.step(action)[:4], {"regret": float(self.left[0] >= 0)}


def test_each_run_gets_its_own_copy_of_the_envs_arguments():
    left, options = np.array([5]), {"horizon": 30, "runs": 2, "jobs": 1}
    assert final_regrets(compare(["Random"], CountdownEnv, {"left": left}, **options)) == [[5] * 2]
    make_env = functools.partial(CountdownEnv, left)
    assert final_regrets(compare(["Random"], make_env, **options)) == [[5] * 2]
    assert left == 5


@pytest.mark.parametrize("place", ["a global", "a class attribute"])
def test_state_that_outlives_a_run_in_this_process_is_found_and_does_not_count(place):
    with pytest.warns(UserWarning, match="Mine keeps state from one run to the next") as caught:
        assert final_regrets(compare([countdown_agent(**SHARED[place])], **CERTAIN)) == [[5] * 3]
    assert len(caught) == 1


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_scripts_cache_and_late_imports_start_afresh_in_each_run(jobs, monkeypatch):
    Path("late_helper.py").write_text("LEFT = [5]")
    monkeypatch.syspath_prepend(Path.cwd())
    late = "def late():\n    import late_helper\n    return late_helper.LEFT"
    agents = {
        "cache": countdown_agent(**SHARED["a cache"]),
        "late": countdown_agent(top=late, left="late()"),
    }
    for name, draw in {"numpy": np.random.randint, "python": random.randrange}.items():
        drawing = countdown_agent(parameter="given", left="[given(30)]")
        agents[name] = functools.partial(drawing, given=draw)
    seeds = [seeds_of(0, run).agent for run in range(3)]
    assert final_regrets(compare(agents, **CERTAIN | {"jobs": jobs})) == [
        [5] * 3,
        [5] * 3,
        [np.random.RandomState(seed).randint(30) for seed in seeds],
        [random.Random(seed).randrange(30) for seed in seeds],
    ]


def test_an_object_that_all_runs_must_share_is_named():
    agent = countdown_agent(top="DOWN = (5 for _ in range(99))", left="[next(DOWN)]")
    with pytest.warns(UserWarning, match="All runs share one generator"):
        compare([agent], **CERTAIN)
    with pytest.raises(ValueError, match=r"can't be sent to a worker .*generator.*jobs=1"):
        compare([agent], **CERTAIN | {"jobs": 2})


def test_a_log_in_a_global_is_kept_and_gives_no_warning():
    agent = countdown_agent(top="BY_SEED = {}", parameter="seed", left="BY_SEED[seed] = [5]")
    assert final_regrets(compare([agent], **CERTAIN)) == [[5] * 3]
    assert list(agent.act.__globals__["BY_SEED"].values()) == [[5 - CERTAIN["horizon"]]] * 3


def test_each_run_gets_a_file_as_it_was_just_imported():
    Path("shared_helper.py").write_text("LEFT = [5]")
    for number, parts in enumerate(SHARED.values()):
        Path(f"a{number}.py").write_text(source(**parts))
    agents = [f"a{number}.py::Mine" for number in range(len(SHARED))]
    assert final_regrets(compare(agents, **CERTAIN)) == [[5] * 3] * len(SHARED)


def test_files_that_import_late_each_get_their_own_modules():
    # Each import statement, with the file that it finds. `[:-8]` removes "agent.py".
    ways = {
        "import utils": "utils.py",
        "import importlib; utils = importlib.import_module('utils')": "utils.py",
        "from tools import utils": "tools/utils.py",
        "import sys; sys.path.insert(0, __file__[:-8] + 'lib'); import utils": "lib/utils.py",
    }
    agents = []
    for number, (statement, file) in enumerate([*ways.items()] * 2):
        Path(f"s{number}", file).parent.mkdir(parents=True)
        Path(f"s{number}", file).write_text(f"WRONG = {number}")
        late = f"def late():\n    {statement}\n    return [utils.WRONG]"
        Path(f"s{number}/agent.py").write_text(source(top=late, left="late()"))
        agents.append(f"s{number}/agent.py::Mine")
    assert final_regrets(compare(agents, **CERTAIN)) == [[number] * 3 for number in range(8)]


def test_an_agent_and_a_click_model_in_one_run_each_get_their_own_module():
    for folder, number in (("a", 5), ("b", 2)):
        Path(folder).mkdir()
        Path(folder, "utils.py").write_text(f"NUMBER = {number}")
    late = "def late():\n    from utils import NUMBER\n    return [NUMBER]\n"
    Path("a/agent.py").write_text(source(top=late, left="late()"))
    Path("b/model.py").write_text(
        late + "class ClickModel:\n"
        "    clicks = lambda self, ranking, attraction, rng: attraction > 0\n"
        "    expected_reward = lambda self, ranking, attraction: late()[0] * attraction[0]\n"
        "    best_ranking = lambda self, weights, n_slots: [1]\n"
    )
    problem = {"env_kwargs": CERTAIN["env_kwargs"] | {"click_model": "b/model.py::ClickModel"}}
    assert final_regrets(compare(["a/agent.py::Mine"], **CERTAIN | problem)) == [[5 * 2] * 3]


def test_what_a_file_draws_at_its_import_is_the_same_in_every_worker():
    top = "DRAWN = np.random.randint(10**6)"
    Path("a.py").write_text(source(top=top, left="[DRAWN % 3000]"))
    (regrets,) = final_regrets(compare(["a.py::Mine"], **CERTAIN | {"jobs": 2, "horizon": 3_000}))
    assert len(set(regrets)) == 1


def test_a_click_model_that_draws_from_the_global_generator_is_seeded():
    class ClickModel:
        def clicks(self, ranking, attraction, rng):
            return np.random.random(len(ranking)) < attraction  # noqa: NPY002

        def expected_reward(self, ranking, attraction):
            return attraction.sum()

        def best_ranking(self, weights, n_slots):
            return np.argsort(-weights)[:n_slots]

    first, again = (
        compare(["CTS"], None, {"click_model": ClickModel}, 200, 2, jobs=1).curves()
        for _ in range(2)
    )
    assert first.equals(again)


def constantly(number):
    def value():
        return number

    return value


# Pairs of values that would get the same label, each with the code that gets 7 or 3 from one.
ALIKE = {
    "lambdas": ([lambda: 7, lambda: 3], "given()"),
    "closures": ([constantly(7), constantly(3)], "given()"),
    "distributions": ([stats.norm(7), stats.norm(3)], "given.mean()"),
    "arrays": ([np.array([7]), np.array([3])], "(2 * given).max() / 2"),
}


@pytest.mark.parametrize(("values", "number"), ALIKE.values(), ids=ALIKE)
def test_values_that_look_alike_are_separate_agent_settings(values, number):
    agent = countdown_agent(parameter="given=None", left=f"[{number}]")
    summary = sweep([agent], {"agent.given": values}, **CERTAIN).summary()
    assert (summary.regret_mean.tolist(), summary["agent.given"].nunique()) == ([7, 3], 2)
    tuned = tune(agent, {"given": values}, trials=8, **CERTAIN)
    assert (sorted(set(tuned.trials.regret_mean)), tuned.trials.given.nunique()) == ([3, 7], 2)


@pytest.mark.parametrize(("values", "number"), ALIKE.values(), ids=ALIKE)
def test_values_that_look_alike_are_separate_problems(values, number):
    def env(given):
        return CountdownEnv([eval(number, {"given": given})])

    options = {"env": env, "horizon": 30, "runs": 1, "jobs": 1}
    summary = sweep(["Random"], {"given": values}, **options).summary()
    assert (summary.regret_mean.tolist(), summary.given.nunique()) == ([7, 3], 2)
    tuned = tune("CascadeUCB1", trials=1, over={"given": values}, out="out", **options)
    assert tuned.regret == pytest.approx(np.sqrt(7 * 3))


def test_a_files_folder_output_and_numpy_settings_stay_its_own(spare_workers):
    Path("mine").mkdir()
    Path("mine/left.txt").write_text("5")
    top = (
        "import io, os, pathlib, sys; os.chdir(os.path.dirname(__file__))\n"
        "np.seterr(all='raise'); sys.stdout = io.StringIO()"
    )
    left = "[int(pathlib.Path('left.txt').read_text())]"
    Path("mine/a.py").write_text(source(top=top, left=left))
    quiet = "import warnings; warnings.simplefilter('ignore'); np.zeros(1) / 0"
    Path("b.py").write_text(source(top=quiet, left="[3]"))
    before = Path.cwd(), np.geterr(), sys.stdout
    results = compare(["mine/a.py::Mine", "b.py::Mine"], **CERTAIN)
    assert final_regrets(results) == [[5] * 3, [3] * 3]
    assert (Path.cwd(), np.geterr(), sys.stdout) == before
