"""Our "native" vector env, which `gym.make_vec` returns with no mode, and Gymnasium's wrappers."""

import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from cascade_agents import Random
from cascade_gym import ENV_IDS
from cascade_gym.experiments import run
from scenes import SESSIONS, feedback_of, make, plain

NATIVE = [
    "CascadeBandit-v0",
    "LinearCascadeBandit-v0",
    "SVDCascadeBandit-v0",
    "HardCascadeBandit-v0",
]
SIZES = {"n_items": 7, "n_slots": 3, "horizon": 5}


def assert_same_steps(first, second, steps):
    rng = np.random.default_rng(0)
    for _ in range(steps):
        actions = rng.integers(7, size=(first.num_envs, 3))
        assert data_equivalence(first.step(actions), second.step(actions), exact=True)


@pytest.mark.parametrize("env_id", NATIVE)
@pytest.mark.parametrize("resample", [False, True])
def test_the_native_env_matches_sync_vector_env_across_resets(env_id, resample):
    native, sync = (
        gym.make_vec(env_id, 4, mode, resample=resample, **SIZES) for mode in (None, "sync")
    )
    assert not isinstance(native, gym.vector.SyncVectorEnv)
    assert (native.action_space, native.observation_space) == (
        sync.action_space,
        sync.observation_space,
    )
    assert data_equivalence(native.reset(seed=3), sync.reset(seed=3), exact=True)
    assert_same_steps(native, sync, 20)
    if hasattr(gym.vector, "AutoresetMode"):  # Gymnasium 1.1 added this, along with `reset_mask`.
        first, second = (
            envs.reset(options={"reset_mask": np.array([True, False, False, True])})
            for envs in (native, sync)
        )
        assert first[0].tolist() == second[0].tolist()
    assert_same_steps(pickle.loads(pickle.dumps(native)), sync, 20)


def test_a_reset_step_adds_no_regret_and_episode_statistics_work():
    envs = gym.make_vec("CascadeBandit-v0", 2, weights=[0, 1], n_slots=1, max_episode_steps=3)
    envs = gym.wrappers.vector.RecordEpisodeStatistics(envs)
    envs.reset(seed=0)
    steps = [envs.step([[0], [1]]) for _ in range(5)]
    assert [step[4]["cumulative_regret"][0] for step in steps] == [1, 2, 3, 0, 1]
    assert steps[2][4]["episode"]["r"].tolist() == [0, 3]
    observations, rewards, *_ = steps[3]  # the step that resets, in which every slot is unseen (2)
    assert (observations.tolist(), rewards.tolist()) == ([[2], [2]], [0, 0])


@pytest.mark.parametrize(
    "actions",
    [
        np.array([[0, 1, 7]] * 2),
        np.array([[0, 1, -1]] * 2),
        np.full((2, 3), 0.5),
        [[0, 1, 2]],
        [0, 1],
        np.ones((2, 3), int),
    ],
)
def test_bad_actions_change_nothing(actions):
    envs, other = (
        gym.make_vec("CascadeBandit-v0", 2, on_repeat="raise", **SIZES) for _ in range(2)
    )
    envs.reset(seed=0)
    other.reset(seed=0)
    with pytest.raises(ValueError, match=r"ranking|actions"):
        envs.step(actions)
    assert data_equivalence(envs.step([[0, 1, 2]] * 2), other.step([[0, 1, 2]] * 2), exact=True)


def test_the_native_env_renders_each_sub_env_as_a_single_env_would():
    native, sync = (
        gym.make_vec("CascadeBandit-v0", 2, mode, render_mode="ansi", **SIZES)
        for mode in (None, "sync")
    )
    native.reset(seed=0)
    sync.reset(seed=0)
    assert_same_steps(native, sync, 2)
    assert native.render() == sync.render()


@pytest.mark.slow
def test_async_vector_env_in_spawned_processes():
    remote = gym.make_vec("CascadeBandit-v0", 2, "async", {"context": "spawn"}, **SIZES)
    native = gym.make_vec("CascadeBandit-v0", 2, **SIZES)
    remote.reset(seed=0)
    native.reset(seed=0)
    assert_same_steps(remote, native, 8)
    remote.close()


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_episode_statistics_and_flattened_observations(env_id):
    env = gym.wrappers.FlattenObservation(
        gym.wrappers.RecordEpisodeStatistics(make(env_id, **SIZES))
    )
    flat = env.reset(seed=0)[0]
    assert feedback_of(gym.spaces.unflatten(env.env.observation_space, flat)).tolist() == [2] * 3
    steps = [env.step([0, 1, 2]) for _ in range(5)]
    episode = steps[-1][4]["episode"]
    assert (episode["r"], episode["l"]) == (sum(step[1] for step in steps), 5)


@pytest.mark.slow
def test_record_video():
    imageio_ffmpeg = pytest.importorskip("imageio_ffmpeg")
    env = gym.wrappers.RecordVideo(
        make("CascadeBandit-v0", render_mode="rgb_array", **SIZES), "videos"
    )
    env.reset(seed=0)
    for _ in range(5):
        env.step([0, 1, 2])
    env.close()
    (video,) = Path("videos").glob("*.mp4")
    assert imageio_ffmpeg.count_frames_and_secs(video)[0] == 6


@pytest.mark.parametrize("render_mode", ["rgb_array_list", "ansi_list"])
def test_the_native_env_has_the_same_options_and_methods_as_sync_mode(render_mode):
    options = {"disable_env_checker": True, "max_episode_steps": -1, "render_mode": render_mode}
    native, sync = [
        gym.make_vec("CascadeBandit-v0", 2, mode, resample=True, **options, **SIZES)
        for mode in (None, "sync")
    ]
    native.reset(seed=np.array([7, 3]))
    sync.reset(seed=[7, 3])
    for steps in (2, 6):
        assert_same_steps(native, sync, steps)
        assert data_equivalence(native.render(), sync.render())
    assert data_equivalence(native.get_attr("weights"), sync.get_attr("weights"))
    assert native.call("expected_reward", [0, 1, 2]) == sync.call("expected_reward", [0, 1, 2])
    for envs in (native, sync):
        envs.set_attr("np_random", [np.random.default_rng(seed) for seed in (1, 2)])
        envs.set_attr("horizon", [4, 9])
    assert_same_steps(native, sync, 30)


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_setting_np_random_reseeds_the_clicks(env_id):
    def clicks(first_seed, later_seed):
        session = {"session_length": 100} if env_id == SESSIONS else {}
        env = make(env_id, n_items=7, n_slots=3, **session)
        env.reset(seed=first_seed)
        env.np_random = np.random.default_rng(later_seed)
        observations = [plain(env.step([0, 1, 2])[0]) for _ in range(100)]
        return observations[2:]  # A contextual env starts with the candidates that `reset` drew.

    assert clicks(0, 5) == clicks(1, 5) != clicks(0, 6)


def test_a_limit_that_the_horizon_cuts_short_gets_a_warning():
    with pytest.warns(UserWarning, match="ends after 10,000 rounds.* horizon=12000"):
        gym.make_vec("CascadeBandit-v0", 2, max_episode_steps=12_000)
    for env_kwargs, run_kwargs in (({}, {"horizon": 12_000}), ({"max_episode_steps": 12_000}, {})):
        with pytest.warns(UserWarning, match="ends after 10,000 rounds.* horizon=12000"):
            run(Random(16, 2), make("CascadeBandit-v0", **env_kwargs), **run_kwargs)
