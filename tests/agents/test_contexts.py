"""Agents on the contextual envs, which have different candidates in every round."""

import functools

import gymnasium as gym
import numpy as np
import pytest

from cascade_agents import CTS, PDGD, CascadeLinUCB, as_predictor, make_agent
from cascade_agents.plain import pdgd
from cascade_agents.testing import AgentMistake, check_agent
from cascade_gym.experiments import compare, run
from cascade_gym.wrappers import ScoresAction, SlotBySlot
from command import cli
from scenes import EXTRAS, LINEAR, hand_written_loop, make

GENERATED, LETOR = "ContextualCascadeBandit-v0", "LetorBandit-v0"


def assert_agrees(runs, mean, std, count):
    """Check the runs against a reference's mean and standard deviation over `count` runs."""
    error = np.sqrt(np.var(runs, ddof=1) / len(runs) + std**2 / count)
    assert abs(np.mean(runs) - mean) <= 4 * error


def test_pdgd_update_matches_the_plain_class():
    rng, plain = np.random.default_rng(0), pdgd.PDGD(3, 5, learning_rate=2)
    agent = PDGD(n_items=8, n_slots=5, n_features=3, learning_rate=2)
    for observation in [
        [1, 2, 2, 2, 2],
        [0, 1, 0, 1, 2],
        [0] * 5,
        [1, 0, 1, 0, 1],
        [0, 0, 1, 2, 2],
    ] * 4:
        features, candidates = rng.random((8, 3)), np.sort(rng.permutation(8)[:6])
        ranking = rng.permutation(6)[:5]
        agent.update(candidates[ranking], observation, features, np.isin(range(8), candidates))
        plain.update(ranking, np.array(observation), features[candidates], np.ones(6))
        assert agent.predict(np.eye(3)) == pytest.approx(plain.w)
    assert np.abs(plain.w).max() > 0.1


@pytest.mark.parametrize(("n_items", "n_features"), [(9, 3), (6, 12)])
def test_linucb_keeps_its_rule_on_each_rounds_features(n_items, n_features):
    env = make(GENERATED, n_items=n_items, n_features=n_features)
    agent = make_agent("CascadeLinUCB", env, 0, c=0.5)
    observation, _ = env.reset(seed=0)
    # Start with one update, because all confidence widths are tied before it.
    x = observation["features"]
    agent.update([0, 1, 2, 3], [1, 2, 2, 2], x)
    precision, b = np.eye(n_features) + np.outer(x[0], x[0]), x[0].copy()
    for _ in range(200):
        x, inverse = observation["features"], np.linalg.inv(precision)
        ranking = agent.act(x)
        scores = x @ inverse @ b + 0.5 * np.sqrt(((x @ inverse) * x).sum(axis=1))
        assert ranking.tolist() == np.argsort(-scores)[:4].tolist()
        observation, *_ = env.step(ranking)
        feedback = observation["feedback"]
        agent.update(ranking, feedback)
        seen = x[ranking[feedback != 2]]
        precision, b = precision + seen.T @ seen, b + feedback[feedback != 2] @ seen


@pytest.mark.parametrize("name", [*LINEAR, "Random"])
def test_unavailable_items_only_fill_the_slots_left_over(name):
    agent, rng = make_agent(name, make(GENERATED, n_items=7), 0), np.random.default_rng(0)
    for count in [1, 2, 4, 6, 7] * 10:
        available = rng.permutation(7) < count
        ranking = agent.act(rng.random((7, 6)), available)
        assert len(set(ranking)) == 4 and available[ranking[:count]].all()
        agent.update(ranking, [1, 2, 2, 2] if count % 2 else [0] * 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "name", "mean", "std"),
    [
        ("linear", "Random", 3_626, 11),
        ("linear", "CascadeLinUCB", 28, 6),
        ("quadratic", "Random", 6_963, 16),
        ("quadratic", "CascadeLinUCB", 3_245, 18),
    ],
)
def test_the_generated_env_gives_the_regret_of_an_independent_implementation(link, name, mean, std):
    results = compare([name], GENERATED, {"link": link}, 20_000, 8, jobs=1)
    assert_agrees(results.runs[name].final, mean, std, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("users", "test", "shown"),
    [
        ("perfect", (0.743, 0.008), (0.766, 0.003)),
        ("navigational", (0.750, 0.011), (0.755, 0.003)),
        ("informational", (0.739, 0.015), (0.736, 0.008)),
    ],
)
def test_pdgd_agrees_with_its_authors_agent_on_real_queries(real_data, users, test, shown):
    problem = {"data": real_data / "lightgbm-rank", "users": users}
    measures = compare(["PDGD"], None, problem, 10_000, 8, jobs=1).runs["PDGD"].measures
    assert_agrees([run["test_ndcg"] for run in measures], *test, 8)
    assert_agrees([run["ndcg_mean"] for run in measures], *shown, 8)


def test_a_non_contextual_agent_is_refused_with_a_list_of_alternatives():
    done = cli("compare", "CTS", "--env", GENERATED)
    assert done.exit_code == 2
    assert "CTS knows items only by their number" in done.stderr and "PDGD, Random" in done.stderr
    with pytest.raises(ValueError, match="only by their number"):
        run(CTS(16, 4), make(GENERATED))
    with pytest.raises(ValueError, match="needs this round's features"):
        CascadeLinUCB(n_items=4, n_slots=1, n_features=2).act()


class Averages:
    """A valid contextual agent, which scores items by the click rate of each feature."""

    def __init__(self, n_slots, n_features):
        self.n_slots, self.clicks, self.seen = n_slots, np.ones(n_features), np.ones(n_features)

    def act(self, features, available):
        return np.argsort(-np.where(available, self.predict(features), -1))[: self.n_slots]

    def update(self, ranking, observation, features):
        self.seen += (observation != 2) @ features[ranking]
        self.clicks += (observation == 1) @ features[ranking]

    def predict(self, features):
        return features @ (self.clicks / self.seen)


class ByRow(Averages):
    """A faulty agent that learns from row numbers instead of features."""

    def update(self, ranking, observation):
        super().update(ranking % 6, observation, np.eye(6))


class Careless(Averages):
    """A faulty agent that ignores which items are available."""

    def act(self, features, available):
        return np.argsort(self.predict(features))[: self.n_slots]


@pytest.mark.slow
def test_check_agent_takes_contextual_agents():
    assert check_agent(Averages) is None
    for agent, message in ((ByRow, "doesn't learn"), (Careless, "isn't available")):
        with pytest.raises(AgentMistake, match=message):
            check_agent(agent)


def test_update_gets_the_same_features_as_the_preceding_act():
    class Remembers(Averages):
        def act(self, features, available):
            self.shown = features.copy()
            return super().act(features, available)

        def update(self, ranking, observation, features):
            assert np.array_equal(features, self.shown) and observation.shape == (4,)
            super().update(ranking, observation, features)

    summary = compare([Remembers, "Random"], None, EXTRAS[LETOR], 300, 1, jobs=1).summary()
    assert summary.agent.tolist() == ["Remembers", "Random"]
    assert summary.test_ndcg.isna().tolist() == [False, True]
    assert summary.ndcg_mean.is_monotonic_decreasing


def test_a_learner_is_given_only_feedback_features_and_availability():
    seen = []

    class Curious:
        def learn(self, env):
            held = [
                name for name, value in vars(env).items() if isinstance(value, np.ndarray | gym.Env)
            ]
            seen.extend([held, set(env.reset()[0]), env.step([0, 1, 2, 3])[-1]])
            env.step([0, 1, 2, 3])

    compare([Curious], None, EXTRAS[LETOR], 2, 1, jobs=1)
    assert seen == [[], {"feedback", "features", "available"}, {}]


@pytest.mark.parametrize("wrapped", [False, True])
def test_each_of_an_sb3_agents_envs_sees_the_candidates_of_its_own_turn(wrapped):
    pytest.importorskip("stable_baselines3")

    class Oracle:
        """An agent with SB3's interface, which ranks by the feature that reveals the relevance."""

        def __init__(self, policy, env):
            self.envs = env

        def learn(self, total_timesteps):
            observations = self.envs.reset()
            while True:
                scores = observations["features"][..., 0] + observations["available"]
                observations, *_ = self.envs.step(np.argsort(-scores)[:, :4])

    def inside_a_wrapper(horizon):
        return gym.Wrapper(make(LETOR, horizon=horizon))

    env, arguments = (inside_a_wrapper, None) if wrapped else (None, EXTRAS[LETOR])
    agent = functools.partial(Oracle, n_envs=5)
    assert compare([agent], env, arguments, 100, 1, jobs=1).summary().regret_mean[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["PPO", "A2C", "MaskablePPO", "SAC"])
def test_generic_agents_run(name):
    pytest.importorskip("stable_baselines3")
    assert compare([name], None, EXTRAS[LETOR], 300, 1, jobs=1).curves().step.max() == 300


@pytest.mark.slow
def test_ppo_pl_learns_what_no_linear_score_can():
    pytest.importorskip("stable_baselines3")
    results = compare(["PPO-PL"], GENERATED, {"link": "quadratic"}, 12_000, 1, jobs=1)
    late = results.curves().query("step >= 9_000")
    linucb_regret_per_round = 3_245 / 20_000
    assert np.ptp(late.regret) / np.ptp(late.step) < linucb_regret_per_round


@pytest.mark.slow
def test_the_ranking_policy_picks_no_unavailable_item_and_serves_any_length():
    sb3 = pytest.importorskip("stable_baselines3")
    from cascade_agents.sb3 import PlackettLucePolicy

    env = make(LETOR)
    model = sb3.A2C(PlackettLucePolicy, env, seed=0).learn(30)
    observation, _ = env.reset(seed=0)
    for _ in range(60):
        ranking, _ = model.predict(observation)
        available = observation["available"]
        assert len(set(ranking)) == 4 and available[ranking[: available.sum()]].all()
        observation, *_ = env.step(ranking)
    model.save("model.zip")
    assert compare(["model.zip"], None, EXTRAS[LETOR] | {"n_items": 5}, 9, 1, jobs=1).agents


def test_as_predictor_plays_like_the_hand_written_loop():
    env = make(LETOR)
    predictor = as_predictor(make_agent("PDGD", make(LETOR), 0))
    reference = make_agent("PDGD", make(LETOR), 0)
    observation, _ = env.reset(seed=0)
    lists = []
    for _ in range(50):
        lists.append(list(predictor.predict(observation)[0]))
        observation, *_ = env.step(lists[-1])
    assert lists == hand_written_loop(reference, make(LETOR), 50)[0]


def test_the_action_wrappers_follow_each_rounds_candidates():
    env = ScoresAction(make(LETOR), use_features=True)
    env.reset(seed=0)
    assert [env.step([1, 0, 0])[4]["regret"] for _ in range(50)] == [0] * 50
    env = SlotBySlot(make(LETOR, n_slots=1))
    env.reset(seed=0)
    for _ in range(20):
        assert env.action_masks().tolist() == env.unwrapped.available.astype(bool).tolist()
        env.step(0)


@pytest.mark.parametrize("name", LINEAR)
def test_a_second_update_after_one_act_needs_its_own_features(name):
    env = make(GENERATED, n_slots=2)
    agent = make_agent(name, env, seed=0)
    first, _ = env.reset(seed=0)
    ranking = agent.act(first["features"], first["available"])
    with pytest.raises(ValueError, match="impossible"):
        agent.update(ranking, [2, 1])
    agent.update(ranking, [0, 1])
    with pytest.raises(ValueError, match="Pass that round's features"):
        agent.update(ranking, [0, 1])
    agent.update(ranking, [0, 1], first["features"])
    assert agent.round == 3
    run(agent, env, horizon=2)
    with pytest.raises(ValueError, match="Pass that round's features"):
        agent.update(ranking, [0, 1])
