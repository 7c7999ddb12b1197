"""`make_model`, and the sessions that a saved Stable-Baselines3 (SB3) model accepts."""

import threading

import gymnasium as gym
import numpy as np
import pytest

from cascade_agents import make_agent
from cascade_agents.sb3.presets import ALGORITHMS
from cascade_gym.experiments import compare
from cascade_gym.wrappers import ClickCounts, SlotBySlot
from command import cli
from scenes import make

sb3 = pytest.importorskip("stable_baselines3")
from stable_baselines3.common.env_util import make_vec_env  # noqa: E402
from stable_baselines3.common.monitor import Monitor  # noqa: E402
from stable_baselines3.common.vec_env import DummyVecEnv  # noqa: E402

from cascade_agents.sb3 import PlackettLucePolicy, make_model  # noqa: E402

pytestmark = pytest.mark.slow
BANDIT, SESSIONS = "CascadeBandit-v0", "CascadeSession-v0"
SHORT = {"horizon": 12, "runs": 1, "jobs": 1}
TINY = {"n_steps": 40, "batch_size": 40, "n_epochs": 1, "seed": 0, "device": "cpu"}


def play(env_id, agent="model.zip", **sizes):
    return compare([agent], env_id, {"instance_seed": 0} | sizes, **SHORT)


@pytest.mark.parametrize("env_id", [BANDIT, SESSIONS])
@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_preset_trains_saves_loads_and_plays(name, env_id):
    is_off_policy = name in ("DQN", "SAC", "TD3")
    early = {"learning_starts": 0} if is_off_policy else {"rollout": 1}
    model = make_model(name, make(env_id), seed=0, n_envs=2, **early)
    untrained = model.policy.parameters_to_vector()
    model.learn(8).save("model.zip")
    trained = model.policy.parameters_to_vector()
    assert not np.array_equal(trained, untrained)
    assert np.array_equal(type(model).load("model.zip").policy.parameters_to_vector(), trained)

    def is_the_model(agent, env):
        same_weights = np.array_equal(agent.policy.parameters_to_vector(), trained)
        return same_weights and type(agent) is type(model)

    measures = {"same": is_the_model}
    results = compare(["model.zip"], env_id, {"instance_seed": 0}, measures=measures, **SHORT)
    assert results.summary().same_mean.tolist() == [1]


def test_each_kind_of_env_gets_its_preset_and_wrappers():
    bandit = make_model("ppo-pl", make(BANDIT))
    assert isinstance(bandit.policy, PlackettLucePolicy)
    assert (bandit.gamma, bandit.n_envs, bandit.observation_space.shape) == (0, 64, (2 * 16,))
    sessions = make_model("PPO-PL", make(SESSIONS), ent_coef=0.5)
    assert (sessions.gamma, sessions.n_envs, sessions.ent_coef) == (1, 16, 0.5)
    assert sessions.observation_space.shape == (3 * 2 + 4 + 11,)
    contexts = make_model("PPO-PL", make("ContextualCascadeBandit-v0"), n_envs=2).learn(4)
    assert contexts.policy.item_width == 16


def test_in_a_learner_it_repeats_the_built_in_agent():
    class Learner:
        def __init__(self, seed):
            self.seed = seed

        def learn(self, env):
            make_model("PPO-PL", env, self.seed).learn(10**6)

    runs = compare([Learner, "PPO-PL"], horizon=200, runs=1, jobs=1).runs
    assert runs["Learner"].curves.tolist() == runs["PPO-PL"].curves.tolist()


@pytest.mark.parametrize("seed", [None, 3])
def test_the_copies_of_a_seeded_env_share_its_problem_but_not_its_clicks(seed):
    env = make(BANDIT, weights=[0.5, 0], n_slots=1)
    env.reset(seed=0)
    envs = make_model("PPO", env, seed, n_envs=2).get_env()
    envs.reset()
    clicks = np.array([envs.step(np.array([[0], [0]]))[1] for _ in range(60)])
    assert clicks.any(axis=0).all()
    assert clicks[:, 0].tolist() != clicks[:, 1].tolist()
    assert not any(envs.step(np.array([[1], [1]]))[1].any() for _ in range(10))


@pytest.mark.parametrize(
    ("name", "env"),
    [
        ("PPO-PL", lambda: ClickCounts(make(BANDIT))),
        ("DQN", lambda: make("CascadeSessionDiscrete-v0")),
    ],
)
def test_an_env_that_already_has_the_wrappers_is_taken_as_it_is(name, env):
    model = make_model(name, env(), n_envs=2).learn(4)
    assert model.observation_space == env().observation_space


@pytest.mark.parametrize("name", ["PPO", "A2C", "TRPO"])
def test_every_slot_of_a_list_gets_credit_or_there_is_a_warning(name):
    model = make_model(name, make("CascadeBanditDiscrete-v0", n_slots=3), n_envs=2, rollout=2)
    assert (model.gamma, model.n_steps) == (1, 2 * 3)
    with pytest.warns(UserWarning, match="give gamma=1"):
        make_model(name, SlotBySlot(make(BANDIT)), n_envs=2, gamma=0)
    with pytest.warns(UserWarning, match="give gamma=1"):
        compare([f"{name}:wrappers=SlotBySlot,n_envs=2"], **SHORT)


def test_its_envs_are_monitored_once_and_can_be_unwrapped():
    for env, n_envs in [(make(SESSIONS), 2), (Monitor(make(SESSIONS)), 1)]:
        model = make_model("PPO", env, n_envs=n_envs).learn(10 * n_envs)
        assert [episode["l"] for episode in model.ep_info_buffer] == [10] * n_envs
        [first, *_] = model.get_env().envs
        assert str(first).count("Monitor") == 1
        assert first.unwrapped.session_length == 10


def test_bad_input_says_what_to_do():
    env = make(BANDIT)
    for name in (sb3.PPO, "PPO:gamma=0.5", "sb3_contrib::RecurrentPPO"):
        with pytest.raises(ValueError, match="only those have presets"):
            make_model(name, env)
    with pytest.raises(ValueError, match=r"only supports.*Discrete"):
        make_model("DQN", make("CascadeSessionContinuous-v0"))
    with pytest.raises(ValueError, match=r"only the \.zip"):
        compare(["weights.pt"])
    with pytest.raises(ValueError, match=r'make_agent\("CTS", env\)'):
        make_model("cts", env)
    with pytest.raises(ValueError, match="must be a single env"):
        make_model("PPO", BANDIT)
    with pytest.raises(ValueError, match="learning_rate"):
        make_model("PPO", env, learning_rte=0.1)
    env.lock = threading.Lock()
    with pytest.raises(ValueError, match=r"can't be copied.*n_envs=1"):
        make_model("PPO", env)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_make_agent_points_to_make_model(name):
    with pytest.raises(ValueError, match=rf'make_model\("{name}", env\)'):
        make_agent(name.lower(), make(BANDIT))


def test_the_commands_show_the_presets_and_point_to_make_model():
    assert "make_model" in cli("source", "PPO").stderr
    assert "learning_rate=0.0627" in cli("list").stdout


def flat_sessions():
    return gym.wrappers.FlattenObservation(make(SESSIONS))


@pytest.mark.parametrize(
    "build",
    [
        lambda: make_model("PPO", make(SESSIONS)),
        lambda: sb3.PPO("MlpPolicy", flat_sessions(), **TINY).learn(40),
        lambda: sb3.PPO("MlpPolicy", ClickCounts(make(SESSIONS)), **TINY).learn(40),
        lambda: sb3.PPO("MlpPolicy", make("CascadeSessionDiscrete-v0"), **TINY).learn(40),
        lambda: sb3.PPO("MlpPolicy", make("CascadeSessionContinuous-v0"), **TINY).learn(40),
    ],
)
def test_other_sessions_with_the_same_flat_size_are_refused(build):
    build().save("model.zip")
    assert len(play(SESSIONS).agents) == 1
    message = (
        "trained with n_states=4 and session_length=10, but .* n_states=6 and session_length=8"
    )
    with pytest.raises(ValueError, match=message):
        play(SESSIONS, n_states=6, session_length=8)


@pytest.mark.parametrize(
    "envs",
    [
        lambda: DummyVecEnv([flat_sessions]),  # no Monitor
        # This Monitor counts lists, and its 10 might as well be the slots of 5 lists.
        lambda: make_vec_env(lambda: make(SESSIONS), wrapper_class=SlotBySlot),
    ],
)
def test_a_model_that_does_not_show_its_sessions_plays_with_a_warning(envs):
    model = sb3.PPO("MlpPolicy", envs(), **TINY).learn(40)
    model.save("model.zip")
    with pytest.warns(UserWarning, match="set model.session_size"):
        play(SESSIONS)
    model.session_size = (4, 10)
    model.save("model.zip")
    play(SESSIONS)


def test_a_model_remembers_its_wrappers_when_several_fit():
    sizes = {"n_items": 4, "n_features": 4}
    env = make("LinearCascadeBandit-v0", **sizes)
    make_model("SAC", env, wrappers="FeatureScores", n_envs=1).save("model.zip")
    inferred, named = (
        play("LinearCascadeBandit-v0", agent, **sizes).curves().regret.tolist()
        for agent in ("model.zip", "model.zip:wrappers=FeatureScores")
    )
    assert inferred == named


def test_a_saved_recurrent_model_reaches_a_measure_as_its_own_class():
    from sb3_contrib import RecurrentPPO

    env = gym.wrappers.FlattenObservation(make(BANDIT))
    RecurrentPPO("MlpLstmPolicy", env, **TINY).save("model.zip")
    measures = {"same": lambda agent, env: type(agent) is RecurrentPPO}
    results = compare(["model.zip"], BANDIT, {"instance_seed": 0}, measures=measures, **SHORT)
    assert results.summary().same_mean.tolist() == [1]


def hidden_state(instance_seed, keys=("feedback", "step")):
    env = gym.make(SESSIONS, instance_seed=instance_seed)
    return gym.wrappers.FilterObservation(env, list(keys))


def test_a_hidden_state_reaches_no_agent_and_leaves_the_regret_right():
    class Spy:
        def __init__(self, n_states):
            assert n_states == 1

        def act(self, state):
            assert state == 0
            return [0, 1]

        def update(self, ranking, observation):
            pass

    recurrent = "sb3_contrib::RecurrentPPO:n_steps=8,batch_size=8,n_epochs=1"
    agents = {"Spy": Spy, "CTS": "CTS", "PPO": "PPO:n_envs=2", "LSTM": recurrent}
    agents["counts"] = "PPO:n_envs=2,wrappers=ClickCounts"

    def inputs(agent, env):
        return gym.spaces.flatdim(agent.observation_space) if hasattr(agent, "policy") else 0

    settings = {"horizon": 25, "runs": 1, "jobs": 1}
    hidden = compare(agents, hidden_state, measures={"inputs": inputs}, **settings)
    sizes = hidden.summary().set_index("agent").inputs_mean
    assert sizes["PPO"] == sizes["LSTM"] == 3 * 2 + 11  # the feedback and the step
    assert hidden.state_shares().empty
    # CTS ignores the state, so hiding it changes nothing.
    shown = compare(["CTS"], SESSIONS, **settings)
    np.testing.assert_allclose(hidden.runs["CTS"].curves, shown.runs["CTS"].curves)
    with pytest.raises(ValueError, match='must keep "step"'):
        compare(["CTS"], hidden_state, {"keys": ["feedback"]}, **settings)
    with pytest.raises(ValueError, match='that space as "feedback"'):
        compare(["CTS"], hidden_state, {"keys": ["state", "step"]}, **settings)
