"""The envs under Gymnasium's wrappers and conventions."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from cascade_agents import Random
from cascade_gym import ENV_IDS
from cascade_gym.experiments import run
from scenes import SESSIONS, feedback_of, make, plain

SIZES = {"n_items": 7, "n_slots": 3, "horizon": 5}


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


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_a_misspelt_argument_gets_a_suggestion(env_id):
    with pytest.raises(TypeError, match=r'no parameter "n_slot". Did you mean "n_slots"\?'):
        make(env_id, n_slot=2)
