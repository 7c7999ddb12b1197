"""The public wrappers, alone and combined with Gymnasium's."""

import copy
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from cascade_gym.wrappers import ClickCounts, ScoresAction, SlotBySlot
from scenes import make

STACKS = {
    "SlotBySlot": SlotBySlot,
    "round episodes": lambda env: SlotBySlot(env, round_episodes=True),
    "ScoresAction": ScoresAction,
    "feature scores": lambda env: ScoresAction(env, use_features=True),
    "ClickCounts": ClickCounts,
    "counts, then slots": lambda env: SlotBySlot(ClickCounts(env)),
    "scores, then counts": lambda env: ClickCounts(ScoresAction(env)),
}


def deterministic_env(**kwargs):
    """Return a deterministic env, in which item 2 is always clicked and no other item is."""
    return make("CascadeBandit-v0", weights=[0, 0, 1, 0], n_slots=3, **kwargs)


# Gymnasium's checker gives this warning for any wrapped env.
@pytest.mark.filterwarnings("ignore:.*is different from the unwrapped version")
@pytest.mark.parametrize("stack", STACKS)
def test_passes_the_checkers_of_gymnasium_and_sb3_and_survives_copying(stack):
    env = STACKS[stack](make("LinearCascadeBandit-v0", n_items=9, n_slots=3))
    check_env(env)
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(env)
    action = env.action_space.sample()
    clones = env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    rollouts = [repr([clone.step(action) for _ in range(9)]) for clone in clones]
    assert rollouts[0] == rollouts[1] == rollouts[2]


def test_slot_by_slot_plays_one_round_for_each_list():
    env = SlotBySlot(deterministic_env(horizon=2))
    env.reset(seed=0)
    steps = [env.step(item) for item in (0, 1, 3, 3, 2)]
    assert env.action_masks().tolist() == [True, True, False, False]
    observation, *_ = steps[-1]
    assert observation[-7:-4].tolist() == [0, 0, 1]  # the slot to fill next
    assert observation[-4:].tolist() == [0, 0, 1, 1]  # the items in the second list so far
    steps.append(env.step(np.int64(2)))
    _, rewards, terminations, truncations, infos = zip(*steps, strict=True)
    assert rewards == (0, 0, 0, 0, 0, 1)
    assert [info["regret"] for info in infos] == [0, 0, 1, 0, 0, 0]
    assert [info["cumulative_regret"] for info in infos] == [0, 0, 1, 1, 1, 1]
    assert terminations == (False,) * 6
    assert truncations == (False,) * 5 + (True,)


def test_round_episodes_keep_the_cumulative_regret_until_the_horizon():
    env = SlotBySlot(deterministic_env(horizon=2), round_episodes=True)
    env.reset(seed=0)
    ends = []
    for _ in range(3):
        for item in (0, 1, 3):
            *_, terminated, truncated, info = env.step(item)
        ends.append((terminated, truncated, info["cumulative_regret"]))
        env.reset()
    assert ends == [(True, False, 1), (True, True, 2), (True, False, 1)]


def test_scores_show_their_top_k():
    env = ScoresAction(deterministic_env())
    env.reset(seed=0)
    feedback, *_ = env.step([0.9, -1, 0.2, 0.1])  # shows the items 0, 2 and 3
    assert feedback.tolist() == [0, 1, 2]  # no click, click, unseen
    features = [[1, 0], [0, 1], [0.5, 0.5]]
    env = ScoresAction(
        make("LinearCascadeBandit-v0", features=features, beta=[0.1, 0.5], n_slots=1),
        use_features=True,
    )
    env.reset(seed=0)
    *_, info = env.step([1, -1])  # shows item 0, although item 1 is the best
    assert info["regret"] == pytest.approx(0.5 - 0.1)


def test_click_counts_skip_unseen_slots_and_repeats_and_forget_at_a_reset():
    env = ClickCounts(deterministic_env())
    first, _ = env.reset(seed=0)
    for ranking in ([0, 2, 1], [0, 0, 3], [0, 2, 2]):
        observation = env.step(ranking)[0]
    examinations = np.array([3, 0, 2, 1])
    click_rates = [0, 0, 1, 0]
    assert observation == pytest.approx([*(1 - 1 / np.sqrt(examinations + 1)), *click_rates])
    assert not first.any()
    assert not env.reset()[0].any()


@pytest.mark.parametrize(
    ("wrapper", "action"),
    [
        (SlotBySlot, 4),
        (SlotBySlot, -1),
        (SlotBySlot, 0.5),
        (ScoresAction, [1, 2]),
        (ScoresAction, [np.nan] * 4),
    ],
)
def test_bad_actions(wrapper, action):
    env = wrapper(deterministic_env())
    env.reset(seed=0)
    with pytest.raises(ValueError, match="action"):
        env.step(action)


def test_wrappers_that_cannot_work_say_why():
    with pytest.raises(ValueError, match="apply ClickCounts first"):
        ClickCounts(SlotBySlot(deterministic_env()))
    with pytest.raises(ValueError, match="needs item features"):
        ScoresAction(deterministic_env(), use_features=True)
    with pytest.raises(ValueError, match="wraps a cascade-gym env"):
        SlotBySlot(gym.make("CartPole-v1"))


GYMNASIUM_WRAPPERS = {
    "Autoreset": gym.wrappers.Autoreset,
    "TimeLimit": lambda env: gym.wrappers.TimeLimit(env, 7),
    "statistics": gym.wrappers.RecordEpisodeStatistics,
    "NormalizeReward": gym.wrappers.NormalizeReward,
    "StickyAction": lambda env: gym.wrappers.StickyAction(env, 0.5),
    "RenderCollection": gym.wrappers.RenderCollection,
}


@pytest.mark.parametrize("stack", STACKS)
@pytest.mark.parametrize("gym_wrapper", GYMNASIUM_WRAPPERS)
def test_our_wrappers_work_inside_and_outside_gymnasiums(stack, gym_wrapper):
    for inner, outer in itertools.permutations([STACKS[stack], GYMNASIUM_WRAPPERS[gym_wrapper]]):
        env = outer(inner(make("LinearCascadeBandit-v0", n_items=9, horizon=4, render_mode="ansi")))
        env.reset(seed=0)
        env.action_space.seed(0)
        for _ in range(40):
            observation, _, terminated, truncated, _ = env.step(env.action_space.sample())
            assert observation in env.observation_space
            if (terminated or truncated) and gym_wrapper != "Autoreset":
                env.reset()


def test_an_inner_autoreset_takes_one_step_and_clears_the_counts():
    env = SlotBySlot(ClickCounts(gym.wrappers.Autoreset(deterministic_env(horizon=1))))
    first, _ = env.reset(seed=0)
    steps = [env.step(item) for item in (0, 1, 2, 3, 0, 1, 2)]
    # Steps 0 to 2 build a list, step 3 resets, and steps 4 to 6 build the same list again.
    observations, _, _, truncations, _ = zip(*steps, strict=True)
    assert truncations == (False, False, True, False, False, False, True)
    assert observations[3].tolist() == first.tolist()
    assert observations[6].tolist() == observations[2].tolist()


def test_counting_delayed_feedback_and_stepping_before_a_reset_are_refused():
    with pytest.raises(ValueError, match="before a delay"):
        ClickCounts(gym.wrappers.DelayObservation(deterministic_env(), 1))
    with pytest.raises(gym.error.ResetNeeded):
        SlotBySlot(deterministic_env()).step(0)
