"""Tests that run on every registered env."""

import copy
import io
import itertools
import pickle
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import scenes
from cascade_gym import ENV_IDS, Feedback
from scenes import CONTEXTUAL, SESSIONS, feedback_of

pytestmark = pytest.mark.parametrize("env_id", ENV_IDS)


def make(env_id, lists=400, **kwargs):
    """Make the env. `CascadeSession-v0` gets episodes that are longer than `lists` steps."""
    session = {"session_length": lists + 1} if env_id == SESSIONS else {}
    return scenes.make(env_id, **session | kwargs)


def rollout(env, rounds, seed=0):
    """Show random lists, and return each step's results, with its feedback codes as a list."""
    rng = np.random.default_rng(seed)
    actions = rng.integers(env.unwrapped.n_items, size=(rounds, env.unwrapped.n_slots))
    return [
        (feedback_of(observation).tolist(), *rest) for observation, *rest in map(env.step, actions)
    ]


def started(env_id, seed=0, **kwargs):
    env = make(env_id, **kwargs)
    env.reset(seed=seed)
    return env


@pytest.mark.parametrize("resample", [False, True])
def test_passes_gymnasiums_checker(env_id, resample):
    env = make(env_id, resample=resample)
    check_env(env.unwrapped)
    assert env.spec.entry_point.startswith("cascade_gym.")


def test_reset_shows_nothing_and_steps_have_plain_types(env_id):
    env = make(env_id, horizon=3)
    observation, _ = env.reset(seed=0)
    assert feedback_of(observation).tolist() == [Feedback.UNSEEN] * env.unwrapped.n_slots
    steps = [env.step(env.unwrapped.optimal_ranking) for _ in range(3)]
    ends = [(terminated, truncated) for _, _, terminated, truncated, _ in steps]
    assert ends == [(False, False), (False, False), (False, True)]
    for observation, reward, terminated, truncated, info in steps:
        assert observation in env.observation_space
        assert (type(reward), type(terminated), type(truncated)) == (float, bool, bool)
        assert {key: type(value) for key, value in info.items() if key != "ndcg"} == {
            "regret": float,
            "cumulative_regret": float,
            "expected_reward": float,
            "click_slot": int,
            "repeats": int,
        }
    for (first, *_, first_info), (second, *_, second_info) in itertools.combinations(steps, 2):
        assert not np.shares_memory(feedback_of(first), feedback_of(second))
        assert first_info is not second_info


def test_no_horizon_means_no_end(env_id):
    env = started(env_id, lists=10_001, horizon=None)
    for _ in range(10_001):  # one more than the default horizon
        *_, truncated, _ = env.step(env.unwrapped.optimal_ranking)
        assert not truncated


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_in_mid_episode_has_the_same_future(env_id, clone):
    env = started(env_id, resample=True)
    rollout(env, 30)
    other = clone(env)
    assert rollout(env, 100) == rollout(other, 100)
    env.reset()
    other.reset()
    assert rollout(env, 20) == rollout(other, 20)
    assert not other.unwrapped.weights.flags.writeable


def test_instance_seed_fixes_the_problem_and_reset_seeds_the_clicks(env_id):
    if env_id in CONTEXTUAL:  # Their weights change in every round, so compare only the clicks.
        first = rollout(started(env_id, seed=1), 50)
        assert rollout(started(env_id, seed=1), 50) == first
        assert rollout(started(env_id, seed=2), 50) != first
        return
    env = started(env_id, seed=1)
    weights = env.unwrapped.weights.tolist()
    first = rollout(env, 100)
    env.reset(seed=2)
    assert env.unwrapped.weights.tolist() == weights
    assert rollout(env, 100) != first
    assert rollout(started(env_id, seed=1), 100) == first
    assert make(env_id, instance_seed=1).unwrapped.weights.tolist() != weights


def test_resample_draws_a_problem_from_the_reset_seed(env_id):
    env = make(env_id, resample=True)
    weights = []
    for seed in (1, None, 1):
        env.reset(seed=seed)
        weights.append(env.unwrapped.weights.tolist())
    assert weights[0] == weights[2] != weights[1]


def test_observations_and_info_agree_with_each_other(env_id):
    total = 0
    for observation, _, _, _, info in rollout(started(env_id, n_items=6, n_slots=4), 300):
        clicks = [slot for slot, code in enumerate(observation) if code == Feedback.CLICK]
        unseen = [slot for slot, code in enumerate(observation) if code == Feedback.UNSEEN]
        n_read = clicks[-1] + 1 if clicks else 4
        assert len(observation) == 4
        assert unseen == list(range(n_read, 4))
        assert info["click_slot"] == (clicks[0] if clicks else -1)
        # The ratings env measures regret against a greedy list, which another list can beat.
        assert info["regret"] >= 0 or "Ratings" in env_id
        total += info["regret"]
        assert info["cumulative_regret"] == total


@pytest.mark.slow
def test_mean_reward_is_the_expected_reward(env_id):
    env = started(env_id, lists=20_000, n_items=8, n_slots=4)
    ranking = [3, 1, 3, 6]
    steps = [env.step(ranking) for _ in range(20_000)]
    errors = np.array([reward - info["expected_reward"] for _, reward, _, _, info in steps])
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(errors.size)
    for observation, *_, info in steps:
        assert feedback_of(observation)[2] != Feedback.CLICK  # Slot 2 repeats item 3.
        assert info["repeats"] == 1


def test_the_best_list_has_no_regret(env_id):
    env = started(env_id)
    for _ in range(200):
        best, reward = env.unwrapped.optimal_ranking, env.unwrapped.optimal_reward
        assert env.unwrapped.expected_reward(best) == reward
        info = env.step(best)[4]
        assert (info["regret"], info["expected_reward"]) == (0, reward)


@pytest.mark.parametrize(
    "action",
    [
        [0],
        [0, 1, 2],
        [0, 1.5],
        [0, -1],
        [0, 6],
        [0, 2**70],
        [[0, 1]],
        [0, [1]],
        "01",
        None,
        [0, np.nan],
        [True, False],
    ],
)
def test_a_bad_action_is_refused_and_changes_nothing(env_id, action):
    env, other = (started(env_id, n_items=6, n_slots=2).unwrapped for _ in range(2))
    with pytest.raises(ValueError, match=r"^The ranking [^\n]*$"):
        env.step(action)
    assert rollout(env, 20) == rollout(other, 20)


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.uint64, ">i4", np.float32])
def test_any_integer_type_is_an_action(env_id, dtype):
    env, other = (started(env_id, n_items=6, n_slots=2) for _ in range(2))
    non_contiguous = np.array([4, 0, 1], dtype)[::2]
    assert env.step(non_contiguous)[4] == other.step((4, 1))[4]


def test_repeats_can_be_refused(env_id):
    with pytest.raises(ValueError, match="repeats an item"):
        started(env_id, n_slots=2, on_repeat="raise").step([1, 1])


@pytest.mark.parametrize(("n_items", "n_slots"), [(1, 1), (5, 1), (5, 5), (3, 2)])
def test_edge_sizes(env_id, n_items, n_slots):
    env = started(env_id, n_items=n_items, n_slots=n_slots)
    *_, last_info = rollout(env, 150)[-1]
    assert np.isfinite(last_info["cumulative_regret"])
    assert env.unwrapped.features is None or np.isfinite(env.unwrapped.features).all()


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"n_items": 5, "n_slots": 8}, "n_slots=8 is more than n_items=5"),
        ({"n_items": 10**12}, "above the limit"),
        ({"n_slots": 0}, "n_slots=0"),
        ({"horizon": 0}, "horizon=0"),
        ({"horizon": 10**15}, "above the limit"),
        ({"instance_seed": -1}, "instance_seed=-1"),
        ({"on_repeat": "ignore"}, "on_repeat='ignore'"),
        ({"resample": "no"}, "resample='no'"),
    ],
)
def test_bad_arguments(env_id, kwargs, message):
    with pytest.raises(ValueError, match=message):
        make(env_id, **kwargs)


def test_analysis_arrays_are_read_only(env_id):
    env = make(env_id).unwrapped
    for array in (env.weights, env.optimal_ranking, env.features):
        assert array is None or not array.flags.writeable


def test_stepping_before_a_reset_is_refused(env_id):
    with pytest.raises(gym.error.ResetNeeded):
        make(env_id, n_slots=2).unwrapped.step([0, 1])


def test_text_shows_each_slot_and_prints_on_an_ascii_console(env_id, monkeypatch):
    env = started(env_id, n_slots=3, render_mode="ansi")
    observation, *_, info = env.step([4, 0, 2])
    heading, *slots = env.render().splitlines()
    if env_id == SESSIONS:
        slots.pop()  # The last line shows the user's state.
    assert f"{info['cumulative_regret']:.2f}" in heading
    for line, item, code in zip(slots, [4, 0, 2], feedback_of(observation), strict=True):
        assert f"item {item}" in line
        assert ("miss", "click", "unseen")[code] in line
    console = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    started(env_id, n_slots=3, render_mode="human").step([4, 0, 2])
    assert env.render() in console.buffer.getvalue().decode().replace("\r", "")


@pytest.mark.parametrize("n_slots", [2, 20])
def test_frames_keep_their_size_and_change_after_a_step(env_id, n_slots):
    env = started(env_id, n_items=30, n_slots=n_slots, render_mode="rgb_array")
    before = env.render()
    rollout(env, 1)
    after = env.render()
    assert (after.shape, after.dtype) == (before.shape, np.uint8)
    assert (before != after).any()
