"""The two wrapped versions ("forms") of each plain id, such as `CascadeBanditDiscrete-v0`."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from cascade_gym import ENV_IDS
from cascade_gym.experiments import compare
from scenes import EXTRAS, SESSIONS, make

FORMS = ("Discrete", "Continuous")
every_form = pytest.mark.parametrize(
    ("env_id", "form"), [(env_id, form) for env_id in ENV_IDS for form in FORMS]
)


def make_form(env_id, form, **kwargs):
    return gym.make(env_id.replace("-v0", f"{form}-v0"), **EXTRAS.get(env_id, {}) | kwargs)


def show(env, ranking):
    """Show one list in either form, and return the result of its last step."""
    if isinstance(env.action_space, gym.spaces.Discrete):
        *early, last = (env.step(item) for item in ranking)
        for _, reward, terminated, _, info in early:
            assert not (reward or terminated or info["regret"])
        return last
    scores = np.zeros(env.action_space.shape, np.float32)
    scores[ranking] = np.linspace(1, 0.5, len(ranking))
    return env.step(scores)


@every_form
@pytest.mark.filterwarnings("ignore:.*different from the unwrapped version")
def test_passes_gymnasiums_checker(env_id, form):
    env = make_form(env_id, form)
    check_env(env, skip_render_check=env_id != "CascadeBandit-v0")  # All envs share the renderer.
    space, n_items = env.observation_space, env.unwrapped.n_items
    assert (type(space), space.dtype, len(space.shape)) == (gym.spaces.Box, np.float32, 1)
    assert env.action_space == (
        gym.spaces.Discrete(n_items) if form == "Discrete" else gym.spaces.Box(-1, 1, (n_items,))
    )


@every_form
def test_passes_sb3s_checker(env_id, form):
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(make_form(env_id, form))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("env_id", [env_id for env_id in ENV_IDS if env_id != SESSIONS])
def test_the_same_lists_give_the_plain_ids_clicks_and_regret(env_id, form):
    """Each list is its own episode. The 80 lists take the drifting env past its first change."""
    plain = make(env_id)
    env = make_form(env_id, form)
    rng = np.random.default_rng(0)
    plain.reset(seed=3)
    env.reset(seed=3)
    for _ in range(80):
        available = getattr(plain.unwrapped, "available", np.ones(plain.unwrapped.n_items))
        offered, others = np.flatnonzero(available), np.flatnonzero(available == 0)
        ranking = np.r_[rng.permutation(offered), others][: plain.unwrapped.n_slots]
        _, reward, _, _, info = plain.step(ranking)
        observation, *rest = show(env, ranking)
        assert rest == [reward, True, False, info]
        for start, reset_info in (env.reset(), env.reset()):  # A second reset changes nothing.
            assert np.array_equal(start, observation)
            assert reset_info["regret"] == 0
            assert reset_info["cumulative_regret"] == info["cumulative_regret"]


@pytest.mark.parametrize("form", FORMS)
def test_only_a_horizon_that_is_given_truncates_and_draws_the_next_problem(form):
    assert make_form("CascadeBandit-v0", form).unwrapped.horizon is None
    env = make_form("CascadeBandit-v0", form, horizon=3, resample=True, beta_prior=(1, 1))
    env.reset(seed=0)
    first_weight = env.unwrapped.weights[0]
    is_first_problem, truncations = [], []
    for _ in range(4):
        is_first_problem.append(env.unwrapped.weights[0] == first_weight)
        *_, truncated, _ = show(env, [0, 1])
        truncations.append(truncated)
        env.reset()
    assert is_first_problem == [True, True, True, False]
    assert truncations == [False, False, True, False]


@pytest.mark.parametrize("form", FORMS)
def test_a_form_is_made_again_from_its_spec_or_a_pickle(form):
    env = make_form("CascadeBandit-v0", form, weights=[1, 0, 0], n_slots=1, render_mode="ansi_list")
    for clone in (gym.make(env.spec), pickle.loads(pickle.dumps(env))):
        clone.reset(seed=0)
        *_, info = show(clone, [2])
        assert info["regret"] == 1
        assert "item 2" in clone.render()[-1]


def test_a_vector_envs_info_has_the_regret_in_every_step():
    envs = gym.make_vec("CascadeBanditDiscrete-v0", 2, weights=[1, 0], n_slots=1)
    envs.reset(seed=0)
    totals = [envs.step([1, 1])[4]["cumulative_regret"].sum() for _ in range(4)]
    assert totals == [2, 2, 4, 4]  # Every other step is a reset.


def test_sb3s_logger_gets_the_regret_of_all_envs_over_all_episodes():
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.env_util import make_vec_env

    from cascade_agents.sb3 import RegretCallback

    problem = {"weights": [1, 0, 0], "n_slots": 1}
    envs = make_vec_env(lambda: gym.make("CascadeBanditDiscrete-v0", **problem), 2)
    model = sb3.A2C("MlpPolicy", envs, device="cpu", seed=0).learn(40, RegretCallback())
    clicks = sum(sum(env.get_episode_rewards()) for env in envs.envs)
    # Only the best item is ever clicked, so every round without a click has a regret of 1.
    assert 0 < model.logger.name_to_value["rollout/regret"] == 40 - clicks


def test_an_experiment_asks_for_the_plain_id():
    with pytest.raises(ValueError, match="takes the plain id, CascadeBandit-v0"):
        compare(["CTS"], "CascadeBanditDiscrete-v0")
