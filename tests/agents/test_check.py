"""Each branch of compiled code is checked against Python, and a difference restarts the run."""

import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from numba.extending import overload

from cascade_agents import compiled, make_agent, score_agent, top_k
from cascade_agents.compiling import check
from cascade_gym import ENV_IDS
from cascade_gym.experiments import compare, run
from scenes import built, make, undecorated
from test_score_as_python import Plain

pytestmark = pytest.mark.slow

BONUS = 1.0
# `half` plays a library function that differs in numba, and that no guard knows about. It halves a
# number in Python, but returns 0.0 when compiled. Its module is "json", so it isn't the user's
# code.
half = eval("lambda number: number / 2", {"__name__": "json"})
overload(half)(lambda number: lambda number: 0.0)


@score_agent
def Late(clicks, examined, t, start=100, end=10**6):
    """From round `start` to round `end`, the bonus is 0 when compiled but not in Python."""
    return clicks / examined + (half(1) if start <= t <= end else 1.0) * math.sqrt(9 / examined)


@score_agent(unexamined_first=False)
def Drawing(clicks, examined, t, rng, z, start=100):
    """A formula that draws random numbers, and differs when compiled from round `start` on."""
    bonus = rng.random() * min(1, 1 / examined) * (half(1) if t >= start else 1.0)
    return rng.beta(1 + clicks, 1 + examined - clicks) + bonus + z / (9 + examined)


class Fading(gym.Wrapper):
    """A wrapper with state that survives a reset. It reverses lists, less and less often."""

    def __init__(self, env):
        super().__init__(env)
        self.seen, self.rng = [], np.random.default_rng(0)

    def step(self, action):
        self.seen.append(list(action))
        return self.env.step(action[::-1] if self.rng.random() < 9 / len(self.seen) else action)


def problem(**setup):
    return make("DriftingCascadeBandit-v0", **{"n_items": 6, "horizon": 300} | setup)


def outcome(episode):
    return episode.curve.tolist(), episode.log.values.tolist()


@pytest.fixture
def checked_rounds(monkeypatch):
    """A list that collects the number of each round that is checked."""
    rounds = []
    compare_round = check.compare

    def recording(name, t, replay):
        rounds.append(t)
        compare_round(name, t, replay)

    monkeypatch.setattr(check, "compare", recording)
    return rounds


@compiled
class Phases:
    """An agent with a rare branch, at the end of each phase. It differs in `wrong_phase`."""

    def __init__(self, n_items, n_slots, seed, period=700, wrong_phase=0):
        self.k, self.period, self.wrong_phase = n_slots, period, wrong_phase
        self.t, self.bonus, self.ends = 0, 1.0, [0]
        self.rng, self.clicks = np.random.default_rng(seed), np.zeros(n_items)

    def act(self, available):
        return top_k(available * (self.clicks + self.bonus * self.rng.random()), self.k)

    def update(self, ranking, observation):
        self.t += 1
        self.clicks[ranking] += (observation == 1) - 0.25
        if self.t % self.period == 0:
            self.end_phase()

    def end_phase(self):
        self.ends.append(self.t)
        self.bonus += half(self.t == self.wrong_phase * self.period)


def test_a_branch_is_checked_in_the_1st_2nd_4th_and_8th_round_that_takes_it(checked_rounds):
    env = make("CascadeBandit-v0", horizon=6_000)
    agent = built(Phases, env)
    assert run(agent, env).compiled
    assert agent.ends == list(range(0, 6_000, 700))
    others = [t for t in range(1, 6_001) if t % 700]
    doublings = [2**power for power in range(13)]
    assert set(checked_rounds) == {700, 1400, 2800, 5600, *doublings} | {
        others[count - 1] for count in doublings
    }


@pytest.mark.slow
def test_batches_and_the_stop_are_checked_in_code_with_no_branch(checked_rounds):
    @compiled
    class Straight:
        def __init__(self, factor):
            self.factor, self.t, self.bonus, self.done = factor, 0, 0.0, False

        def act(self):
            return np.arange(2)

        def update(self, ranking, observation):
            self.t += 1
            self.bonus = half(self.factor)
            self.done = self.t == 50

    env = make("CascadeBandit-v0", horizon=100)
    assert run(Straight(0), env, update_every=3, stop_when="done").compiled
    assert set(checked_rounds) == {1, 2, 4, 8, 16, 32} | {3, 6, 12, 24, 48} | {51}
    with pytest.warns(UserWarning, match=r"In round 3, self\.bonus is 0\.0 when compiled"):
        assert not run(Straight(1), env, update_every=3, stop_when="done").compiled


@pytest.mark.parametrize("phase", [1, 2, 4])
def test_a_difference_at_the_end_of_a_phase_starts_the_run_again(phase):
    env = make("CascadeBandit-v0", horizon=3_000)
    agent, plain = (built(kind, env, wrong_phase=phase) for kind in (Phases, undecorated(Phases)))
    message = f"In round {700 * phase}, self.bonus is 1.0 when compiled, but 1.5 in Python. The run"
    with pytest.warns(UserWarning, match=message):
        episode = run(agent, env, record=True)
    assert outcome(episode) == outcome(run(plain, env, record=True))
    assert (episode.compiled, agent.t, agent.ends) == (False, 3_000, plain.ends)


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_rewinding_for_a_check_changes_nothing_on_any_env(env_id):
    env = make(env_id, horizon=600)
    fast, slow = (
        run(built(kind, env, period=37), env, record=True) for kind in (Phases, undecorated(Phases))
    )
    assert (fast.compiled, fast.log.equals(slow.log)) == (True, True)
    assert (fast.regret, fast.ndcg_mean) == pytest.approx((slow.regret, slow.ndcg_mean))
    assert np.array_equal(fast.state_shares, slow.state_shares)


@compiled
class Moody:
    """A click model with a rare branch, in every 211th round. With `wrong=1` it differs there."""

    def __init__(self, wrong=0):
        self.served, self.wrong = 0, wrong

    def clicks(self, ranking, attraction, rng):
        self.served += 1
        if self.served % 211 == 0:
            return np.full(len(ranking), half(self.wrong) > 0)
        return rng.random(len(ranking)) < attraction

    def expected_reward(self, ranking, attraction):
        return attraction.sum()

    def best_ranking(self, weights, n_slots):
        return np.argsort(-weights)[:n_slots]


@pytest.mark.parametrize("name", ["CTS", "TopRank", "Late", "Phases"])
def test_a_click_model_is_checked_in_its_rare_branch_beside_any_agent(name):
    def played(model):
        env = make("CascadeBandit-v0", click_model=model, horizon=1_000)
        if name in globals():
            setting = {"start": 10**6} if name == "Late" else {"period": 97}
            return run(built(globals()[name], env, **setting), env, record=True)
        return run(make_agent(name, env, 0), env, record=True)

    right = played(Moody())
    assert (right.compiled, right.log.equals(played(undecorated(Moody)()).log)) == (True, True)
    with pytest.warns(UserWarning, match="Moody runs in Python.* In round 211, clicks gives"):
        assert played(Moody(wrong=1)).log.equals(played(undecorated(Moody)(wrong=1)).log)


def test_a_round_that_is_played_again_prints_only_once(capsys):
    class Talks(Phases):
        def end_phase(self):
            print(self.t)

    env = make("CascadeBandit-v0", horizon=3_000)
    assert run(built(Talks, env), env).compiled
    assert capsys.readouterr().out.split() == ["700", "1400", "2100", "2800"]


@pytest.mark.parametrize("wrapper", [lambda env: env, Fading])
@pytest.mark.parametrize("n_items", [6, 100])
def test_a_restart_restores_the_agent_and_the_env(wrapper, n_items):
    agent = Late(n_items, 2, seed=0, start=450)
    plain = Plain(Late.formula, agent, start=450)
    env, reference_env = (wrapper(problem(n_items=n_items, resample=True)) for _ in range(2))
    assert outcome(run(agent, env, record=True)) == outcome(run(plain, reference_env, record=True))
    with pytest.warns(UserWarning, match=r"round 450, the score for clicks=\d+, exam") as caught:
        second, third = (run(agent, env, None, record=True) for _ in range(2))
    assert (len(caught), second.compiled, agent.round) == (1, False, 901)
    assert outcome(second) == outcome(run(plain, reference_env, None, record=True))
    assert outcome(third) == outcome(run(plain, reference_env, None, record=True))
    assert getattr(env, "seen", None) == getattr(reference_env, "seen", None)


@pytest.mark.parametrize("wrapper", [lambda env: env, gym.Wrapper])
@pytest.mark.parametrize("t", [7, 123, 300])
def test_a_formulas_branch_is_checked_though_only_one_round_takes_it(wrapper, t):
    agent = Late(6, 2, seed=0, start=t, end=t)
    run(agent, problem(horizon=6))
    with pytest.warns(UserWarning, match=f"In round {t}, the score"):
        run(agent, wrapper(problem(horizon=294)))


def test_a_formulas_branch_is_checked_though_only_one_item_of_many_takes_it():
    agent = score_agent(lambda examined, item: half(1) if item == 321 else 1 / examined)(500, 9)
    with pytest.warns(UserWarning, match="is 0.0 when compiled, but 0.5 in Python"):
        run(agent, make("CascadeBandit-v0", n_items=500, n_slots=9, horizon=200))


def test_outside_a_run_the_agent_and_its_copies_continue_in_python():
    agent = Late(2, 1, seed=0, start=1)
    for item, click in ((0, 0), *[(1, 1)] * 9, *[(1, 0)] * 7):
        agent.update([item], [click])
    # In Python the two scores are 0 + 3/2 and 9/16 + 3/8. Compiled, they are 0 and 9/16.
    with pytest.warns(UserWarning, match="when compiled, but (1.5|0.9375) in Python. It goes on"):
        assert agent.act().tolist() == [0]
    assert agent.act().tolist() == pickle.loads(pickle.dumps(agent)).act().tolist() == [0]


def test_checks_draw_nothing_and_a_division_by_zero_stays_infinite():
    def log(agent, wrapper=lambda env: env):
        return run(agent, wrapper(problem(n_items=40)), record=True)

    class Unchecked(Drawing):
        def _subject(self):
            return None

    right = log(Drawing(40, 2, seed=0, start=999))
    assert right.compiled
    assert outcome(right) == outcome(log(Unchecked(40, 2, seed=0, start=999)))
    in_python = Drawing(40, 2, seed=0, order="auto")
    in_python._stays_in_python = True
    with pytest.warns(UserWarning, match="started again"):
        assert outcome(log(Drawing(40, 2, seed=0, order="auto"))) == outcome(log(in_python))


def test_compare_warns_once_and_no_run_depends_on_an_earlier_one():
    def regrets(agents):
        return compare(agents, horizon=300, runs=3, jobs=1).curves()["regret"].tolist()

    class InPython(Late):
        _stays_in_python = True

    with pytest.warns(UserWarning, match="Late runs in Python") as caught:
        actual = regrets([Late])
    assert (len(caught), actual) == (1, regrets([InPython]))
    assert run(Late(6, 2, start=999), problem()).compiled


def test_an_agent_keeps_the_constants_that_it_was_built_with(monkeypatch):
    agent = score_agent(lambda clicks, examined: (clicks + BONUS) / examined)(6, 2, seed=0)
    monkeypatch.setitem(globals(), "BONUS", 5.0)
    assert run(agent, problem()).compiled


@pytest.mark.filterwarnings("ignore:formula runs in Python")
def test_what_fails_only_in_python_is_an_error():
    def formula(clicks, examined):
        if clicks < 3:
            bonus = 1 / examined
        return clicks / examined + bonus

    with pytest.raises(ValueError, match="UnboundLocal"):
        run(score_agent(formula)(6, 2, seed=0), problem())


@pytest.mark.parametrize(
    ("compiled_value", "python_value", "expected"),
    [
        ([0.1 + 0.2, 0.3], [0.3, 0.1 + 0.2], False),
        (np.array([0.0, 0.5, 0.7]), np.array([1e-17, 0.5, 0.7]), False),
        (np.array([math.nan, math.inf]), np.array([math.nan, math.inf]), False),
        (np.array([1e30, 0.1, 0.2]), np.array([1e30, 0.1, 0.21]), True),
        (np.array([1.0, math.nan]), np.array([1.0, 2.0]), True),
        (np.array([1.0, math.inf]), np.array([1.0, 2.0]), True),
        (np.array([1.0, 2.0]), np.array([1, 2]), True),
        ([[1], [2, 3]], [[1, 2], [3]], True),
        (0.0, 2.0**-80, True),
        (None, 0, True),
    ],
)
def test_only_rounding_errors_are_tolerated(compiled_value, python_value, expected):
    assert check.differs(compiled_value, python_value) == expected
