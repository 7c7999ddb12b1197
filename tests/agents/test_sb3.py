"""Stable-Baselines3 (SB3) on our envs: its algorithms, saved models and evaluation tools."""

import itertools
import re
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from cascade_agents import CTS, as_predictor
from cascade_agents.sb3.presets import ALGORITHMS, settings_for
from cascade_gym import ENV_IDS
from cascade_gym.envs import ClickEnv
from cascade_gym.experiments import compare
from cascade_gym.wrappers import ClickCounts, ScoresAction, SlotBySlot
from command import cli
from scenes import SESSIONS, assert_rate, hand_written_loop, make

sb3 = pytest.importorskip("stable_baselines3")
import sb3_contrib  # noqa: E402
import torch  # noqa: E402
from stable_baselines3.common import env_checker, env_util, evaluation, monitor, vec_env  # noqa: E402

from cascade_agents.sb3 import PlackettLucePolicy  # noqa: E402
from cascade_agents.sb3.plackett_luce import PlackettLuce  # noqa: E402

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("blank_figures", "spare_workers")]
TINY = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "seed": 0}
SHORT = {"horizon": 40, "runs": 1, "jobs": 1}


# SB3's checker gives this warning for any 2-D observation that isn't an image.
@pytest.mark.filterwarnings("ignore:Your observation features has an unconventional shape")
@pytest.mark.parametrize("env_id", ENV_IDS)
def test_every_id_passes_sb3s_checker(env_id):
    env = make(env_id)
    env_checker.check_env(env)
    assert env.unwrapped._started


def test_ppo_takes_the_bare_id():
    assert sb3.PPO("MlpPolicy", "CascadeBandit-v0", **TINY).learn(32).num_timesteps == 32


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_subprocess_envs_and_normalisation(method):
    if method == "forkserver" and sys.platform == "win32":
        pytest.skip("Windows has no forkserver")
    envs = env_util.make_vec_env(
        "cascade_gym:CascadeBandit-v0",
        1,
        vec_env_cls=vec_env.SubprocVecEnv,
        vec_env_kwargs={"start_method": method},
    )
    # SB3 normalises only Box observations.
    envs = vec_env.VecNormalize(envs, norm_obs=False)
    assert sb3.PPO("MlpPolicy", envs, **TINY).learn(32).num_timesteps == 32
    envs.close()


@pytest.mark.parametrize("wrapper", [gym.wrappers.FlattenObservation, ClickCounts])
def test_observations_can_be_normalised_as_a_box(wrapper):
    envs = vec_env.VecNormalize(env_util.make_vec_env("CascadeBandit-v0", 2, wrapper_class=wrapper))
    sb3.A2C("MlpPolicy", envs, seed=0).learn(20)
    assert envs.obs_rms.count > 20


@pytest.mark.parametrize("name", ALGORITHMS)
def test_an_online_agent_takes_exactly_the_horizons_steps_on_one_env_and_learns(name, monkeypatch):
    stepped, real_step, horizon = [], ClickEnv.step, 6_001

    def counted(env, action):
        stepped.append(id(env))
        return real_step(env, action)

    monkeypatch.setattr(ClickEnv, "step", counted)
    weights = np.array([0.05, 0.05, 0.9, 0.05, 0.05, 0.05])
    curves = compare([name], None, {"weights": weights}, horizon, 1, jobs=1).curves()
    assert (len(stepped), len(set(stepped))) == (horizon, 1)
    late = curves[curves.step > 5_000]
    # Random lists have a regret of 0.57 per round.
    assert np.ptp(late.regret) / np.ptp(late.step) < 0.57 / 2


def test_sb3_runs_repeat_exactly_and_leave_global_state_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (
        compare(["A2C:preset=sb3"], **SHORT | {"jobs": jobs, "runs": 2}).curves() for jobs in (1, 2)
    )
    assert first.equals(second)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()  # noqa: NPY002


def test_parameters_override_the_preset():
    assert settings_for("PPO", {"preset": "sb3", "gamma": 0.5}) == {"gamma": 0.5}
    tuned = settings_for("PPO", {"learning_rate": 0.003})
    assert (tuned["learning_rate"], tuned["gamma"]) == (0.003, 0)
    assert not {"n_envs", "rollout"} & settings_for("PPO", {"n_steps": 256}).keys()
    small = settings_for("PPO", {"preset": "small"})
    assert (small["learning_rate"], small["n_steps"], small["batch_size"]) == (0.02, 2, 128)


@pytest.mark.parametrize(("preset", "revision"), [("tuned", 2), ("small", 1), ("sb3", 1)])
def test_only_the_retuned_preset_is_stored_under_a_later_revision(preset, revision):
    compare([f"A2C:preset={preset}"], **SHORT, out="out")
    stored = Path("out/cascade-gym-store/compare/experiment.json").read_text()
    assert max(map(int, re.findall(r'"revision": (\d+)', stored))) == revision


@pytest.mark.parametrize(
    ("agent", "cause"),
    [
        ("PPO:learningrate=1", 'Did you mean "learning_rate"'),
        ("PPO:learning_rate=fast", "must be a number"),
        ("PPO:preset=best", "preset='best'"),
        ("PPO:batch_size=1", "refuses its parameters"),
        ("absent.zip", "does not exist"),
        ("junk.zip", "not a saved Stable-Baselines3 model"),
    ],
)
def test_bad_input(agent, cause):
    Path("junk.zip").write_text("junk")
    done = cli("compare", agent)
    assert (done.exit_code, cause in done.stderr) == (2, True), done.stderr


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    done = cli("compare", "CTS", "PPO")
    assert (done.exit_code, 'pip install ".[sb3]"' in done.stderr) == (2, True)


def test_plackett_luce_has_the_exact_chances_and_entropy():
    strength, draws = np.array([4.0, 2, 1, 1]), 40_000
    lists = list(itertools.permutations(range(4), 2))
    chances = np.array([strength[a] / 8 * strength[b] / (8 - strength[a]) for a, b in lists])
    head, logits = PlackettLuce(2), torch.tensor(strength).log()
    head.proba_distribution(logits.expand(12, 4))
    assert head.log_prob(torch.tensor(lists)).exp().numpy() == pytest.approx(chances)
    assert head.entropy().numpy() @ chances == pytest.approx(-chances @ np.log(chances))
    torch.manual_seed(0)
    drawn = [
        tuple(row) for row in head.proba_distribution(logits.expand(draws, 4)).sample().tolist()
    ]
    assert set(drawn) == set(lists)
    for ranking, chance in zip(lists, chances, strict=True):
        assert_rate(drawn.count(ranking), draws, chance)


def test_the_shared_network_treats_items_alike_and_serves_any_catalogue():
    model = sb3.A2C(PlackettLucePolicy, ClickCounts(make("CascadeBandit-v0")), seed=0).learn(50)
    counts, order = torch.rand(2, 16), torch.randperm(16)
    logits = [
        model.policy.get_distribution(x.reshape(1, 32)).logits[0].detach()
        for x in (counts, counts[:, order])
    ]
    assert torch.allclose(logits[0][order], logits[1], atol=1e-5)
    model.save("explorer.zip")
    results = compare(
        ["explorer.zip"],
        None,
        {"instance_seed": 0, "n_items": 40, "n_slots": 5, "on_repeat": "raise"},
        **SHORT,
    )
    assert results.agents == ["explorer.zip (pretrained, 50 steps)"]


@pytest.mark.parametrize(
    "build",
    [
        lambda env: sb3.PPO("MlpPolicy", env, **TINY),
        lambda env: sb3.DQN("MlpPolicy", SlotBySlot(ClickCounts(env)), buffer_size=99),
        lambda env: sb3_contrib.MaskablePPO("MlpPolicy", SlotBySlot(env), **TINY),
        lambda env: sb3.SAC("MlpPolicy", ScoresAction(env), buffer_size=99, learning_starts=14),
        lambda env: sb3.TD3("MlpPolicy", ScoresAction(env, use_features=True), buffer_size=99),
    ],
)
def test_a_saved_model_gets_its_wrappers_back_and_refuses_other_sizes(build):
    env_id, sizes = "LinearCascadeBandit-v0", {"n_items": 8, "n_slots": 2}
    build(make(env_id, **sizes)).learn(16).save("model.zip")
    own_problem = sizes | {"instance_seed": 0}
    assert compare(["model.zip"], env_id, own_problem, **SHORT).curves().step.max() == 40
    with pytest.raises(ValueError, match="don't fit n_items=9, n_slots=3"):
        compare(["model.zip"], env_id, {"n_items": 9, "n_slots": 3}, **SHORT)


def test_a_saved_model_samples_by_default_and_stays_frozen():
    problem = {"weights": [0, 1], "n_slots": 1}
    model = sb3.PPO("MlpPolicy", make("CascadeBandit-v0", **problem), **TINY)
    model.policy.action_net.weight.data[:] = 0
    model.policy.action_net.bias.data[:] = torch.tensor([0.25, 0.75]).log()
    model.save("model.zip")
    results = compare(["model.zip", "model.zip:deterministic=true"], None, problem, 800, 1, jobs=1)
    fixed, sampled = results.summary().regret_mean
    assert fixed == 0
    assert_rate(sampled, 800, 0.25)


def test_evaluate_policy_runs_our_agents_like_the_hand_written_loop():
    env = make("CascadeBandit-v0", horizon=200)
    envs = vec_env.DummyVecEnv([lambda: monitor.Monitor(env)])
    envs.seed(0)
    predictor, reference = as_predictor(CTS(16, 2, seed=0)), CTS(16, 2, seed=0)
    evaluation.evaluate_policy(predictor, envs, n_eval_episodes=1, callback=predictor.callback)
    hand_written_loop(reference, make("CascadeBandit-v0"), 200)
    assert predictor.agent.estimates.tolist() == reference.estimates.tolist()


@pytest.mark.parametrize(("with_callback", "updates"), [(True, 40), (False, 36)])
def test_a_reset_observation_is_never_taken_for_feedback(with_callback, updates):
    envs = env_util.make_vec_env("CascadeBandit-v0", 2, env_kwargs={"horizon": 10})
    predictor = as_predictor(CTS(16, 2, seed=0))
    evaluation.evaluate_policy(
        predictor, envs, 4, callback=predictor.callback if with_callback else None
    )
    assert predictor.agent.round - 1 == updates


def test_a_saved_ars_model_runs():
    ars = pytest.importorskip("sb3_contrib").ARS
    ars("LinearPolicy", ScoresAction(make("CascadeBandit-v0")), device="cpu").save("ars.zip")
    env = make("CascadeBandit-v0", instance_seed=3)
    results = compare(["ars.zip"], None, {"instance_seed": 3}, horizon=5, runs=1, jobs=1)
    # Untrained, it scores every item 0, and ties go to the lowest numbers.
    gap = env.unwrapped.optimal_reward - env.unwrapped.expected_reward([0, 1])
    assert results.summary().regret_mean[0] == pytest.approx(5 * gap)


class RewardRecorder:
    def __init__(self):
        self.rewards = []

    def act(self):
        return [0]

    def update(self, ranking, observation, reward):
        self.rewards.append(reward)


def test_a_predictor_passes_on_each_envs_reward_or_says_that_it_cannot():
    sure = {"attraction": [[1]], "transitions": [[[1], [1]]], "n_slots": 1, "session_length": 2}
    envs = vec_env.DummyVecEnv(
        [lambda pay=pay: make(SESSIONS, **sure, rewards=[[pay]]) for pay in (5, -3)]
    )
    predictor = as_predictor(RewardRecorder())
    evaluation.evaluate_policy(predictor, envs, 2, callback=predictor.callback, warn=False)
    assert predictor.agent.rewards == [5, -3, 5, -3]
    with pytest.warns(UserWarning, match="takes reward.*callback=predictor.callback"):
        evaluation.evaluate_policy(predictor, envs, 2, warn=False)
    assert predictor.agent.rewards[4:] == [1, 1]


@pytest.mark.parametrize("family", ["CascadeSession", "CascadeBandit"])
def test_a_model_from_a_continuous_form_plays_as_it_does_there(family):
    model = sb3.PPO("MlpPolicy", env := gym.make(f"{family}Continuous-v0"), **TINY)
    model.save("model.zip")
    scores = model.predict(env.reset(seed=0)[0], deterministic=True)[0]
    agents, problem = ["model.zip:deterministic=true"], {"instance_seed": 0}
    summary = compare(agents, f"{family}-v0", problem, horizon=1, runs=1, jobs=1).summary()
    assert summary.regret_mean[0] == pytest.approx(env.step(scores)[4]["regret"])
    if "Session" in family:
        with pytest.raises(ValueError, match=r"don't fit .*n_states=4, session_length=20 under"):
            compare(agents, SESSIONS, {"session_length": 20}, **SHORT)


def test_plackett_luce_on_bare_sessions_names_the_wrapper():
    with pytest.raises(ValueError, match="Wrap the env in ClickCounts"):
        sb3.PPO(PlackettLucePolicy, make(SESSIONS))
