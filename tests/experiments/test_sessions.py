"""Runs on envs with sessions, where one run spans many episodes.

A "learner" is an agent with its own `learn(env)` loop, and a "lane" is one of the parallel envs
that it gets from `env.lane()`. A "planner" is CascadingPS or CascadingVI. By default, the session
env has 16 items, 2 slots, 4 states (the user's trust) and sessions of 10 lists from state 3.
"""

import random
import re
import types

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from cascade_agents import (
    AGENTS,
    CascadingPS,
    CascadingVI,
    as_predictor,
    compiled,
    dirichlet,
    make_agent,
)
from cascade_agents.sb3.presets import ALGORITHMS, settings_for
from cascade_gym.experiments import compare, load, run, sweep, tune
from cascade_gym.wrappers import ClickCounts
from command import cli
from scenes import LINEAR, SESSIONS, built, make, undecorated

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def long_results():
    return compare(["Random", "CTS", "CascadingPS"], SESSIONS, horizon=100_000, runs=4, jobs=1)


def test_regrets_match_a_separate_implementation_and_the_reward_that_was_lost(long_results):
    # The mean regret and its standard error, from an independent implementation.
    for name, (mean, error) in {"Random": (35_978, 48), "CTS": (18_118, 40)}.items():
        error_of_difference = error * np.sqrt(2)
        assert abs(long_results.runs[name].final.mean() - mean) < 4 * error_of_difference
    assert long_results.runs["CascadingPS"].final.mean() < 700
    for runs in long_results.runs.values():
        # Regret plus reward should equal the optimal expected reward, 66,764.2.
        # A session's clicks have a standard deviation under 2.5, and there are 40,000 sessions.
        standard_error = 2.5 * np.sqrt(40_000) / 4  # of the mean of the 4 runs
        assert abs((runs.final + runs.rewards[:, -1]).mean() - 66_764.2) < 3 * standard_error


def test_state_shares_are_those_of_the_markov_chain(long_results):
    env = make(SESSIONS).unwrapped
    attraction = env.attraction  # state × item
    after_click = env.transitions[:, :-1]  # state × clicked item × next state
    # Build the state's Markov chain under random lists of 2 of the 16 items. The state changes
    # with a click in the first slot, or with a click in the second after a miss in the first.
    miss = 1 - attraction
    click_in_first = attraction / 16
    click_in_second = attraction * (miss.sum(axis=1, keepdims=True) - miss) / (16 * 15)
    chain = np.einsum("si,sit->st", click_in_first + click_in_second, after_click)
    chain += np.diag(1 - chain.sum(axis=1))
    expected = np.mean([np.linalg.matrix_power(chain, step)[3] for step in range(10)], axis=0)
    shares = long_results.state_shares().set_index(["agent", "state"]).share
    standard_error = 0.5 / np.sqrt(40_000)  # an upper bound, for a share in 40,000 sessions
    assert shares["Random"].tolist() == pytest.approx(expected, abs=4 * standard_error)
    assert shares["CTS", 0] > 0.4 > 0.02 > shares["CascadingPS", 0]


def test_the_report_has_the_shares_from_the_stored_runs():
    cli("compare", "CTS", "--env", SESSIONS, "--horizon", 500, "--runs", 2, "--out", "out")
    stored = load("out")
    page = stored._page().decode()
    assert all(f"{share:.1%}" in page for share in stored.state_shares().share)
    assert len(stored.state_shares()) == 4
    assert "the state is trust" in page


@pytest.mark.parametrize("name", ["CTS", "CascadingPS", "CascadingVI"])
def test_the_compiled_and_python_loops_show_the_same_lists_over_many_sessions(name):
    env = make(SESSIONS, resample=True, horizon=50, session_length=7)
    fast = run(make_agent(name, env, seed=1), env, seed=2, horizon=200, record=True)
    # A wrapper forces the Python loop.
    slow = run(make_agent(name, env, seed=1), gym.Wrapper(env), seed=2, horizon=200, record=True)
    assert (fast.compiled, slow.compiled, fast.steps[-1]) == (True, False, 200)
    assert fast.log.equals(slow.log)
    assert (fast.regret, *fast.state_shares) == (slow.regret, *slow.state_shares)


def test_every_bandit_agent_plays_sessions_unchanged():
    env = gym.Wrapper(make(SESSIONS, horizon=25))
    for name in AGENTS.keys() - LINEAR:
        agent = make_agent(name, env, 0)
        assert run(agent, env).steps[-1] == agent.round - 1 == 25


@compiled
class Recorder:
    """Records the states and steps that `act` and `update` receive, in one row for each round."""

    def __init__(self, n_states, session_length):
        self.sizes = (n_states, session_length)
        self.t = 0
        self.rows = np.zeros((60, 5), np.int64)

    def act(self, state, step):
        self.rows[self.t, 0], self.rows[self.t, 1] = state, step
        return np.arange(2)

    def update(self, ranking, observation, next_state, step, state):
        self.rows[self.t, 2], self.rows[self.t, 3], self.rows[self.t, 4] = state, step, next_state
        self.t += 1


def test_an_agent_gets_the_state_and_the_step_that_it_names():
    # Whatever the user clicks, the state falls by one until it is 0.
    falling = np.zeros((4, 3, 4))  # state × outcome (item 0, item 1 or no click) × next state
    for state in range(4):
        falling[state, :, max(state - 1, 0)] = 1
    tables = {"attraction": np.full((4, 2), 0.5), "transitions": falling}
    env = make(SESSIONS, **tables, session_length=5, horizon=60)
    session = [
        [state, step, state, step, max(state - 1, 0)] for step, state in enumerate([3, 2, 1, 0, 0])
    ]
    for version in (Recorder, undecorated(Recorder)):
        agent = built(version, env)
        episode = run(agent, env, record=True)
        assert episode.compiled == (version is Recorder)
        # The log has a row for each of the 2 slots, and 60 rounds are 12 sessions.
        logged = episode.log[["state", "step"]].values.tolist()
        assert logged == [row[:2] for row in session for _ in range(2)] * 12
        assert (agent.sizes, agent.rows.tolist()) == ((4, 5), session * 12)
    agent = built(Recorder, env)
    predictor = as_predictor(agent)
    observation, _ = env.reset(seed=0)
    for _ in range(5):
        observation = env.step(predictor.predict(observation)[0])[0]
    assert agent.rows[:4].tolist() == session[:4]


def test_a_stateless_env_counts_as_one_state_and_one_step_unless_the_agent_has_defaults():
    class Stepper:
        def __init__(self, n_states=7):
            self.n_states = n_states

        def act(self):
            return [0, 1]

        def update(self, ranking, observation, step=0.1):
            self.step = step

    env = make("CascadeBandit-v0", horizon=60)
    recorder, stepper = built(undecorated(Recorder), env), built(Stepper, env)
    run(recorder, env)
    run(stepper, env)
    assert (recorder.sizes, recorder.rows.any()) == ((1, 1), False)
    assert (stepper.n_states, stepper.step) == (7, 0.1)


@pytest.mark.parametrize(("planner", "params"), [(CascadingPS, {}), (CascadingVI, {"scale": 0.01})])
def test_a_planner_uses_the_envs_rewards_unless_it_is_given_others(planner, params):
    rewards = np.tile([0.1, 0.1, 0.1, 1], (4, 1))
    env = make(SESSIONS, n_items=4, n_slots=1, levels=[0.5] * 3, rewards=rewards, horizon=5_000)
    informed = built(planner, env, **params)
    misled = built(planner, env, **params, rewards=np.ones((4, 4)))
    assert run(informed, env).regret < run(misled, env).regret / 4
    with pytest.warns(UserWarning, match="assumes that every click earns 1"):
        run(planner(4, 1, n_states=4, session_length=10), gym.Wrapper(env), horizon=1)
    with pytest.raises(ValueError, match=r"rewards has the shape \(4,\)"):
        built(planner, env, rewards=rewards[0])


@pytest.mark.parametrize("name", ["CascadingPS", "CascadingVI"])
def test_a_planner_that_is_called_directly_checks_its_sizes_and_states(name):
    env = make(SESSIONS)
    agent = make_agent(name, env, 0)
    agent.update([0, 1], [0, 1], state=3, step=0, next_state=2)
    for call, words in [
        (agent.act, "n_states=4, so it needs state"),
        (lambda: agent.act(state=3), "session_length=10, so it needs step"),
        (lambda: agent.act(-1, 0), "state=-1"),
        (lambda: agent.act(0, 10), "step=10 is out of range"),
        (lambda: agent.update([0, 1], [0, 0], state=3), "needs next_state"),
        (lambda: run(AGENTS[name](16, 2), env), "has n_states=4, session_length=10.*make_agent"),
        (lambda: run(agent, make(SESSIONS, session_length=5)), "env has session_length=5"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    assert agent.counts.tolist() == [1, 1] + [0] * 14


def test_cascading_vis_bonus_on_the_next_value_is_bernsteins():
    agent = CascadingVI(2, 1, n_states=2, session_length=3, scale=0.1)
    for next_state in (0, 1, 1, 1):
        agent.update([1], [1], state=0, next_state=next_state)
    high, low = agent.worths(upper=np.array([0.0, 2]), lower=np.array([0.0, 1]), log=1)
    # `worths` bounds each outcome's Q-value, given upper and lower bounds on the states' values.
    # Over the 4 next states seen, Var(upper) and the mean of (upper − lower)² are both 3/4. An
    # outcome that was never seen gets the highest possible value, the session length of 3.
    bonus = 0.1 * (4 * np.sqrt(0.75 / 4) + 5 * 3 / 4)
    assert high[0] == pytest.approx([1 + 3, 1 + 1.5 + bonus, 3])
    assert low[0, 1] == pytest.approx(1 + 0.75 - bonus)


def test_dirichlet_draws_have_beta_marginals():
    counts = np.array([0.25, 0.3, 0, 1, 7.5])
    drawn = dirichlet(np.random.default_rng(0), np.tile(counts, (4, 5_000, 1))).reshape(-1, 5)
    assert not drawn[:, 2].any()
    for index in (0, 1, 3, 4):
        marginal = stats.beta(counts[index], counts.sum() - counts[index])
        assert stats.kstest(drawn[:, index], marginal.cdf).pvalue > 0.001
    with pytest.raises(ValueError, match="at least 0"):
        dirichlet(np.random.default_rng(0), np.array([1, np.nan]))


class Tiring(gym.Env):
    """A custom env with sessions of 4 lists. After item 0 is shown, each list has regret 1."""

    def __init__(self, shows_state=True, truncates=False):
        self.action_space = gym.spaces.MultiDiscrete([3])
        self.observation_space = gym.spaces.MultiDiscrete([3])
        self.truncates = truncates
        if shows_state:
            parts = {"state": gym.spaces.Discrete(2), "step": gym.spaces.Discrete(5)}
            self.observation_space = gym.spaces.Dict(feedback=self.observation_space, **parts)

    def observed(self, feedback):
        whole = {"feedback": np.array([feedback]), "state": self.tired, "step": self.lists}
        return whole if isinstance(self.observation_space, gym.spaces.Dict) else whole["feedback"]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.tired = self.lists = 0
        return self.observed(2), {}

    def step(self, action):
        assert self.lists < 4
        regret = self.tired
        self.tired |= int(action[0] == 0)
        self.lists += 1
        terminated = self.lists == 4 and not self.truncates
        truncated = self.lists == 4 and self.truncates
        return self.observed(1), 1.0, terminated, truncated, {"regret": regret}


# A session env with one state and two items, which are always clicked and pay 5 and 7.
PAYING = {"attraction": [[1, 1]], "transitions": [[[1]] * 3], "rewards": [[5, 7]], "n_slots": 1}


class First:
    def act(self):
        return [0]

    def update(self, ranking, observation):
        pass


class FirstLearner:
    def learn(self, env):
        env.reset()
        while True:
            for is_last in (False, False, False, True):
                _, _, terminated, truncated, _ = env.step([0])
                assert (terminated or truncated) == is_last
            env.reset()


@pytest.mark.parametrize("kwargs", [{}, {"shows_state": False}, {"truncates": True}])
def test_a_users_own_episodic_env_runs_for_the_whole_horizon(kwargs):
    agents = [First, FirstLearner, "CascadingPS"]
    results = compare(agents, Tiring, kwargs, horizon=102, runs=1, jobs=1)
    # 102 rounds start 26 sessions, and only the first list of a session has no regret.
    assert [results.runs[name].final[0] for name in ("First", "FirstLearner")] == [76, 76]
    shares = results.state_shares().query("agent == 'First'").share.tolist()
    assert shares == ([] if "shows_state" in kwargs else [26 / 102, 76 / 102])


def test_a_class_that_names_rewards_gets_the_table_unless_it_has_a_default():
    class Knows(First):
        def __init__(self, rewards):
            self.measures = lambda: {"last": rewards[0][-1]}

    class HasItsOwn(Knows):
        def __init__(self, rewards=((9,),)):
            super().__init__(rewards)

    summary = compare([Knows, HasItsOwn], SESSIONS, PAYING, horizon=1, runs=1, jobs=1).summary()
    assert summary.set_index("agent").last_mean.to_dict() == {"Knows": 7, "HasItsOwn": 9}


def env_with_states_from_one():
    env = Tiring()
    env.observation_space["state"] = gym.spaces.Discrete(2, start=1)
    return env


@pytest.mark.parametrize(
    ("env", "words"),
    [
        (lambda: make(SESSIONS, n_slots=1, max_episode_steps=9), "with session_length=9"),
        (env_with_states_from_one, r"state is Discrete\(2, start=1\).*from 0"),
    ],
)
def test_sessions_that_a_run_would_get_wrong_are_refused_first(env, words):
    with pytest.raises(ValueError, match=words):
        run(First(), env(), horizon=20)
    with pytest.raises(ValueError, match=words):
        compare([First], env, horizon=20, runs=1, jobs=1)


def test_a_time_limit_as_long_as_a_session_is_harmless():
    assert run(First(), make(SESSIONS, **PAYING, max_episode_steps=10), horizon=25).reward == 125


def test_a_wrapper_that_ends_a_bandits_episodes_runs_for_the_whole_horizon():
    class Leaves(gym.Wrapper):
        def step(self, action):
            seen, reward, _, truncated, info = self.env.step(action)
            return seen, reward, info["cumulative_regret"] == 4, truncated, info

    def env():
        return Leaves(make("CascadeBandit-v0", weights=[0, 1], n_slots=1))

    results = compare([First, FirstLearner], env, horizon=30, runs=1, jobs=1)
    assert results.summary().regret_mean.tolist() == [30, 30]


@pytest.mark.parametrize("env", [SESSIONS, Tiring])
def test_each_lane_has_its_own_sessions_which_a_reset_cannot_cut_short(env):
    seen = []

    class Learner:
        def learn(self, env):
            lanes, items = [env.lane(), env.lane()], [0] * env.n_slots
            for lane in [0, 0, 0, 1, 0, 1, 0] * 2:
                before, _ = lanes[lane].reset()
                after, _, terminated, _, info = lanes[lane].step(items)
                seen.append((lane, before["step"], after["step"], terminated, info))
                assert after in env.observation_space

    problem = {"session_length": 4} if env == SESSIONS else {}
    compare([Learner], env, problem, horizon=8, runs=1, jobs=1)
    # The eighth call of `step` reaches the horizon, and stops the learner instead of returning.
    steps = [(0, 0), (0, 1), (0, 2), (1, 0), (0, 3), (1, 1), (0, 0)]
    assert seen == [(lane, step, step + 1, step == 3, {}) for lane, step in steps]


def test_lanes_of_one_problem_draw_different_clicks():
    clicks = []

    class Learner:
        def learn(self, env):
            lanes = [env.lane() for _ in range(3)]
            for lane in lanes:
                lane.reset()
            while True:
                clicks.append([lane.step([0, 1])[1] for lane in lanes])

    problem = {"n_items": 2, "n_states": 1, "levels": [0.3] * 3, "resample": True}
    compare([Learner], SESSIONS, problem, horizon=300, runs=1, jobs=1)
    assert len({tuple(lane_clicks) for lane_clicks in np.transpose(clicks)}) == 3


def torch_draws(seed):
    """Like the other cases below, return a source of randomness and a function to draw from it."""
    torch = pytest.importorskip("torch")
    return torch.Generator().manual_seed(seed), lambda rng: torch.rand(1, generator=rng).item()


@pytest.mark.parametrize(
    "draws",
    [
        lambda seed: ({"clicks": [np.random.default_rng(seed)]}, lambda d: d["clicks"][0].random()),
        lambda seed: (types.SimpleNamespace(rng=random.Random(seed)), lambda o: o.rng.random()),
        torch_draws,
    ],
)
def test_lanes_share_a_generator_wherever_it_is_kept(draws):
    rewards = []

    class Noisy(Tiring):
        def __init__(self):
            super().__init__()
            self.rng_source, self.draw = draws(0)

        def step(self, action):
            seen, _, *rest = super().step(action)
            return seen, self.draw(self.rng_source), *rest

    class Learner:
        def learn(self, env):
            lanes = [env.lane() for _ in range(3)]
            for lane in lanes:
                lane.reset()
            for lane in lanes * 3:
                rewards.append(lane.step([0])[1])

    rng_source, draw = draws(0)
    compare([Learner], Noisy, horizon=7, runs=1, jobs=1)
    assert rewards == [draw(rng_source) for _ in range(6)]


def test_the_game_shows_rewards_that_are_not_all_1():
    flags = [word for key in PAYING for word in ("--set", f"{key}={PAYING[key]}")]
    shown = cli("play", "--env", SESSIONS, *flags, input="1\n?\n").stdout
    assert "Earn as much reward as you can" in shown
    assert "1: CLICK   Reward 7." in shown
    assert re.search(r"item 0\W+0\W+0\W+-\W+5", shown)


@pytest.mark.usefixtures("blank_figures")
def test_own_tables_are_named_briefly_and_their_state_is_not_called_trust():
    tables = [[[1 / 3, 1 / 7, 1 / 9, pay / 11]] for pay in (1, 2)]
    problem = {"attraction": [[1] * 4], "transitions": [[[1]] * 5], "n_slots": 1}
    short = {"horizon": 1, "runs": 1, "jobs": 1}
    result = sweep([First], {"rewards": tables}, SESSIONS, problem, **short)
    assert result.summary().rewards.tolist() == ["table 1", "table 2"]
    assert str(2 / 11) in result._recipe().code
    results = compare([First], SESSIONS, problem | {"rewards": tables[0]}, **short, out="out")
    page = results._page().decode()
    assert "The same shares." in page
    assert "trust" not in page
    with pytest.raises(ValueError, match=r"problem: rewards is not the same there as here\. Use"):
        compare([First], SESSIONS, problem | {"rewards": tables[1]}, **short, out="out")


def test_click_counts_show_the_state_and_the_step():
    env = ClickCounts(make(SESSIONS, levels=(1, 1, 1), pleasing=(0, 0, 0)))
    # The observation has 2 × 16 counts, then the one-hot state (4 values), then the one-hot step.
    assert np.flatnonzero(env.reset(seed=0)[0]).tolist() == [32 + 3, 36]
    assert np.flatnonzero(env.step([5, 1])[0]).tolist() == [5, 16 + 5, 32 + 2, 36 + 1]


def test_sweep_tune_and_play_take_sessions():
    common = {"env": SESSIONS, "horizon": 3_000, "runs": 2, "jobs": 1}
    table = sweep(["CTS"], {"session_length": [1, 10]}, **common).summary()
    assert table.regret_mean[0] < 100 < 400 < table.regret_mean[1]
    assert tune("CascadingVI", trials=6, **common).params["scale"] < 0.1
    shown = cli("play", "--env", SESSIONS, "--horizon", 12, input="0 1 x12\n").stdout
    assert shown.count("A new user comes") == 1
    assert "After 2 of 10 lists, trust is" in shown
    assert "Your regret after 12 rounds" in shown


def test_sb3_presets_value_future_rewards_only_on_sessions_and_beat_cts():
    pytest.importorskip("stable_baselines3")
    for name in ALGORITHMS:
        assert settings_for(name, {}, sessions=True)["gamma"] == 1
    assert settings_for("PPO", {})["gamma"] == 0
    results = compare(["PPO-PL", "CTS"], SESSIONS, {"n_items": 6}, horizon=8_000, runs=1, jobs=1)
    late_regret = {name: np.ptp(runs.curves[0, -30:]) for name, runs in results.runs.items()}
    assert late_regret["PPO-PL"] < late_regret["CTS"] / 2


@pytest.mark.parametrize("name", ALGORITHMS)
def test_tune_starts_from_the_preset_for_sessions(name):
    pytest.importorskip("stable_baselines3")
    preset = settings_for(name, {}, sessions=True)
    params = tune(name, trials=1, env=SESSIONS, horizon=5, runs=1, jobs=1).params
    assert params == {key: preset[key] for key in params}
