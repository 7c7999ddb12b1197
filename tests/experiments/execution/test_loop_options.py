"""`update_every` and `stop_when`, in both loops, against loops that are written out here."""

import inspect

import gymnasium as gym
import numpy as np
import pytest

from cascade_agents import AGENTS, CTS, Feedback, compiled, make_agent, score_agent, top_k
from cascade_agents.registry import plain_class
from cascade_gym.experiments import AgentError, compare, load, run, sweep
from command import cli
from scenes import CONTEXTUAL, LINEAR, SESSIONS, built, feedback_of, make, undecorated

REFUSE_BATCHES = ("TopRank", "PDGD")
SMALL = {"n_items": 8, "n_slots": 2}


def queued_loop(agent, env, rounds, batch):
    """Return the lists that an agent shows when its updates wait in a queue."""

    def named(method, values):
        parameters = inspect.signature(method).parameters
        return {name: value for name, value in values.items() if name in parameters}

    observation, _ = env.reset(seed=0)
    lists, queue = [], []
    for t in range(1, rounds + 1):
        seen = dict(observation) if isinstance(observation, dict) else {}
        ranking = agent.act(**named(agent.act, seen))
        observation, reward, ended, *_ = env.step(ranking)
        seen["reward"] = reward
        if "state" in seen:
            seen["next_state"] = observation["state"]
        queue.append((ranking, feedback_of(observation), named(agent.update, seen)))
        lists.append(list(ranking))
        if t % batch == 0 or t == rounds:
            for ranking, feedback, others in queue:
                agent.update(ranking, feedback, **others)
            queue = []
        if ended:
            observation, _ = env.reset(options={"next_user": True})
    return lists


def lists_of(episode):
    return episode.log["item"].to_numpy().reshape(episode.rounds, -1).tolist()


BATCH_CASES = [
    *((name, "SVDCascadeBandit-v0", {}) for name in AGENTS),
    *((name, env_id, {}) for name in (*LINEAR, "Random") for env_id in CONTEXTUAL),
    *((name, SESSIONS, {}) for name in ("CascadingPS", "CascadingVI", "CTS")),
    ("CascadeKL-MOSS", "DriftingCascadeBandit-v0", {"order": "auto"}),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "env_id", "params"), [case for case in BATCH_CASES if case[0] not in REFUSE_BATCHES]
)
def test_each_agent_equals_a_loop_that_queues_its_updates(name, env_id, params):
    env = make(env_id)
    in_run, by_hand = (make_agent(name, env, seed=1, **params) for _ in range(2))
    episode = run(in_run, env, horizon=450, record=True, update_every=100)
    assert episode.compiled
    assert lists_of(episode) == queued_loop(by_hand, env, rounds=450, batch=100)
    assert in_run.round == by_hand.round == 451  # The last 50 rounds were delivered too.


@pytest.mark.parametrize(
    ("name", "params"),
    [*((name, {}) for name in REFUSE_BATCHES), ("RankedKL-UCB", {"repeats": "penalize"})],
)
def test_an_agent_that_needs_its_last_list_refuses_batches(name, params):
    env = make("SVDCascadeBandit-v0", horizon=10)
    with pytest.raises(ValueError, match=f"{name} needs each list's feedback"):
        run(make_agent(name, env, **params), env, update_every=2)
    text = name + "".join(f":{key}={value}" for key, value in params.items())
    for agent in [text] if params else [text, plain_class(name)]:
        with pytest.raises(ValueError, match="can't run with update_every=2"):
            compare([agent], "SVDCascadeBandit-v0", update_every=2)


def test_learners_and_scripts_refuse_batches_before_any_run(tmp_path):
    class Learner:
        def learn(self, env):
            raise AssertionError

    (tmp_path / "train.py").write_text("raise AssertionError")
    for agent in (Learner, "python train.py --env-id {discrete}"):
        with pytest.raises(ValueError, match="can't run with update_every=5"):
            compare([agent], update_every=5)
    with pytest.raises(AgentError, match="can't run with update_every=5"):
        compare({"built": lambda: Learner()}, update_every=5, runs=1, jobs=1)


@compiled
class Remembers:
    """Its lists depend on every argument of every update so far, and on their order."""

    def __init__(self, n_items, n_slots, stop_at=10**9):
        self.n_items, self.n_slots, self.stop_at = n_items, n_slots, stop_at
        self.total, self.updates, self.done = 0.0, 0, False

    def act(self, available):
        scores = (np.arange(self.n_items) + int(self.total * 7)) % self.n_items
        return top_k(scores + 100.0 * available, self.n_slots)

    def update(self, ranking, observation, reward, available, state, step, next_state):
        seen = ranking[0] + observation[-1] + reward + available.sum()
        self.total = 0.9 * self.total + seen + state + 2 * step + 3 * next_state
        self.updates += 1
        self.done = self.updates == self.stop_at


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [*CONTEXTUAL, SESSIONS])
@pytest.mark.parametrize(("batch", "rounds"), [(1, 137), (7, 140), (100, 200), (1000, 300)])
def test_both_loops_stop_at_the_end_of_the_round_that_delivers_the_update(env_id, batch, rounds):
    env, episodes, agents = make(env_id), [], []
    for agent_class in (Remembers, undecorated(Remembers)):
        agents.append(built(agent_class, env, stop_at=137))
        options = {"stop_when": "done", "update_every": batch}
        episodes.append(run(agents[-1], env, horizon=300, record=True, **options))
    fast, slow = episodes
    assert (fast.compiled, slow.compiled) == (True, False)
    assert [agent.updates for agent in agents] == [137, 137]
    assert agents[0].total == pytest.approx(agents[1].total)
    assert fast.log.equals(slow.log)
    for episode in episodes:
        assert episode.rounds == episode.measures["rounds"] == rounds
        assert episode.steps[-1] == 300
        assert (episode.curve[episode.steps >= rounds] == episode.regret).all()
        assert (episode.reward_curve[episode.steps >= rounds] == episode.reward).all()
    assert fast.curve == pytest.approx(slow.curve)
    assert fast.ndcg_mean == pytest.approx(slow.ndcg_mean)
    assert fast.state_shares == pytest.approx(slow.state_shares)


@compiled
class Clicked:
    def __init__(self, n_slots):
        self.ranking, self.clicks = np.arange(n_slots), 0

    def act(self):
        return self.ranking

    def update(self, ranking, observation):
        self.clicks += np.sum(observation == Feedback.CLICK)
        if self.clicks >= 5:
            self.late = 1  # This attribute doesn't exist before.

    @property
    def enough(self):
        return self.clicks >= 5


@pytest.mark.slow
@pytest.mark.parametrize("attribute", ["enough", "late"])
@pytest.mark.parametrize("agent_class", [Clicked, undecorated(Clicked)])
def test_a_property_or_a_late_attribute_ends_a_horizon_too_long_to_play(agent_class, attribute):
    env = gym.make("CascadeBandit-v0", horizon=10**10)
    episode = run(agent_class(2), env, stop_when=attribute)
    log = run(agent_class(2), env, horizon=500, record=True).log
    assert episode.rounds == log[log.click == 1].page.iloc[4]
    assert episode.compiled == (agent_class is Clicked)


def test_a_formula_sees_the_number_of_updates_as_t_and_gives_the_same_lists_in_both_loops():
    @score_agent(unexamined_first=False)
    def Rotates(item, t, n_items):
        return (item + t) % n_items

    env = gym.make("CascadeBandit-v0", n_items=7, n_slots=1, horizon=12)
    episode = run(Rotates(7, 1, seed=0), env, record=True, update_every=4)
    assert episode.log["item"].tolist() == [5] * 4 + [1] * 4 + [4] * 4  # for t = 1, 5 and 9


def test_a_built_in_agent_s_subclass_can_stop_and_one_without_the_attribute_goes_on():
    class Impatient(CTS):
        done = property(lambda self: self.round > 20)

    env = gym.make("CascadeBandit-v0", horizon=100, **SMALL)
    assert run(Impatient(**SMALL), env, stop_when="done").rounds == 20
    episode = run(CTS(**SMALL, seed=0), env, stop_when="done")
    assert (episode.rounds, episode.compiled) == (100, True)
    assert episode.regret == run(CTS(**SMALL, seed=0), env).regret
    with pytest.warns(UserWarning, match='no attribute "don", so it ran.*Did you mean "done"'):
        run(Impatient(**SMALL), env, stop_when="don")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"update_every": 0}, "update_every"),
        ({"update_every": 2.5}, "update_every"),
        ({"stop_when": lambda agent: True}, "must be the name of an attribute"),
        ({"stop_when": "act"}, "is a method.*@property"),
        ({"stop_when": "counts"}, "needs one value"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run(CTS(**SMALL), gym.make("CascadeBandit-v0", horizon=10, **SMALL), **options)


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_a_sweep_varies_the_batch_and_a_folder_keeps_each_size_apart():
    common = {"horizon": 300, "runs": 2, "jobs": 1}
    swept = sweep(["CTS"], over={"update_every": [1, 50]}, **common).summary()
    plain = compare(["CTS"], out="out", **common)
    batched = compare(["CTS"], update_every=50, **common)
    regrets = [results.runs["CTS"].final.mean() for results in (plain, batched)]
    assert swept["regret_mean"].tolist() == regrets
    assert regrets[0] != regrets[1]
    with pytest.raises(ValueError, match="update_every is the default there and 50 here"):
        compare(["CTS"], out="out", update_every=50, **common)
    with pytest.raises(ValueError, match="set twice"):
        sweep(["CTS"], over={"update_every": [1]}, update_every=2)
    words = [
        "CTS",
        "-T",
        "300",
        "--runs",
        "2",
        "--jobs",
        "1",
        "--update-every",
        "50",
        "--out",
        "flags",
    ]
    assert cli("compare", *words).exit_code == 0
    assert load("flags").runs["CTS"].final.mean() == regrets[1]


def test_the_default_agents_leave_out_one_that_refuses_batches():
    results = compare(env=CONTEXTUAL[0], horizon=4, runs=1, jobs=1, update_every=2)
    assert sorted(results.agents) == sorted({*LINEAR, "Random"} - {"PDGD"})
