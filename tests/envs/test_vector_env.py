"""The native vector env must give the same results as Gymnasium's `SyncVectorEnv`, on every id."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

import cascade_gym
from _cascade_core.jit import compile_for
from cascade_gym import ENV_IDS
from cascade_gym.envs.seed_queues import SeedQueues, start_next_stream
from cascade_gym.envs.vector import CascadeVectorEnv
from scenes import EXTRAS, SESSIONS

SIZES = {"n_items": 7, "n_slots": 3, "horizon": 5}
# A drift and a session's end, within those five rounds.
SHORT = {"DriftingCascadeBandit-v0": {"period": 2}, SESSIONS: {"session_length": 3}}
HAS_RESET_MASK = hasattr(gym.vector, "AutoresetMode")  # Gymnasium 1.1 added both.
every_id = pytest.mark.parametrize("env_id", ENV_IDS)


def native_and_sync(env_id, num_envs=3, **kwargs):
    arguments = EXTRAS.get(env_id, {}) | SIZES | SHORT.get(env_id, {}) | kwargs
    return (
        cascade_gym.make_vec(env_id, num_envs, **arguments),
        gym.make_vec(env_id, num_envs, "sync", **arguments),
    )


def assert_same(first, second):
    assert data_equivalence(first, second, exact=True), (first, second)


def assert_same_steps(first, second, steps, third=None):
    rng = np.random.default_rng(0)
    pairs = []  # Comparing them only at the end shows that no step overwrites an earlier result.
    for _ in range(steps):
        actions = rng.integers(7, size=(first.num_envs, 3))
        expected = second.step(actions)
        pairs += [(envs.step(actions), expected) for envs in (first, third) if envs is not None]
    for pair in pairs:
        assert_same(*pair)


def started(env_id, **kwargs):
    native, sync = native_and_sync(env_id, **kwargs)
    assert_same(native.reset(seed=3), sync.reset(seed=3))
    return native, sync


@every_id
@pytest.mark.parametrize("resample", [False, True])
def test_it_matches_sync_vector_env_through_resets_and_pickling(env_id, resample):
    native, sync = started(env_id, resample=resample)
    assert isinstance(native, CascadeVectorEnv)
    assert native.action_space == sync.action_space
    assert native.observation_space == sync.observation_space
    assert_same_steps(native, sync, 15)
    if HAS_RESET_MASK:
        mask = np.array([True, False, True])
        assert_same(*(envs.reset(options={"reset_mask": mask}) for envs in (native, sync)))
        assert_same_steps(native, sync, 9)
    assert_same_steps(native, sync, 9, third=pickle.loads(pickle.dumps(native)))
    assert_same(native.reset(), sync.reset())
    assert_same_steps(native, sync, 9)


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        *(("ClickLogBandit-v0", {"model": model}) for model in ("cascade", "dcm", "pbm")),
        ("LetorBandit-v0", {"users": "informational"}),
        ("DriftingCascadeBandit-v0", {"horizon": None}),
        ("ContextualCascadeBandit-v0", {"num_envs": 1, "resample": True, "max_episode_steps": 2}),
        (SESSIONS, {"num_envs": 1, "n_states": 1}),
        (SESSIONS, {"horizon": 2}),
        (SESSIONS, {"max_episode_steps": 2}),
        (SESSIONS, {"max_episode_steps": 3}),
        (SESSIONS, {"rewards": np.asfortranarray(np.arange(28.0).reshape(4, 7)), "start": 1}),
    ],
)
def test_it_matches_with_other_arguments(env_id, arguments):
    assert_same_steps(*started(env_id, **arguments), 20)


@every_id
def test_it_matches_under_gymnasiums_vector_wrappers(env_id):
    def wrapped(envs):
        wrappers = gym.wrappers.vector
        envs = wrappers.FlattenObservation(wrappers.RecordEpisodeStatistics(envs))
        return wrappers.NormalizeReward(envs)

    native, sync = map(wrapped, native_and_sync(env_id))
    assert_same(native.reset(seed=0), sync.reset(seed=0))
    episodes = 0
    for _ in range(12):
        results = [envs.step(np.array([[0, 1, 2]] * 3)) for envs in (native, sync)]
        for *_, infos in results:
            episodes += infos.get("episode", {}).pop("t", None) is not None
        assert_same(*results)  # without the episodes' times
    assert episodes >= 4


@every_id
def test_a_bad_action_raises_and_changes_nothing(env_id):
    native, sync = started(env_id, on_repeat="raise")
    good = [[0, 1, 2]] * 2
    bad_actions = [
        *(np.array([*good, last]) for last in ([0, 1, 7], [0, 1, -1], [0, 1, 0.5])),
        np.array([*good, [0, 1, 2**64 - 1]], np.uint64),
        good,
        [0, 1, 2],
    ]
    with pytest.raises(ValueError, match=r"\[4, 1, 4\] repeats an item"):
        native.step(np.array([*good, [4, 1, 4]]))
    for _ in range(7):  # This includes a step that resets.
        for actions in bad_actions:
            with pytest.raises(ValueError, match=r"ranking|actions"):
                native.step(actions)
        assert_same(*(envs.step(np.array([*good, [3, 4, 5]])) for envs in (native, sync)))


@every_id
def test_its_sub_envs_can_be_read_changed_and_rendered(env_id):
    native, sync = started(env_id, render_mode="ansi")
    for steps in (2, 5):
        assert_same_steps(native, sync, steps)
        assert native.render() == sync.render()
        for name in ("weights", "optimal_ranking", "last_ranking"):
            assert_same(*([getattr(e.unwrapped, name) for e in v.envs] for v in (native, sync)))
        assert_same(*(envs.call("expected_reward", [0, 1, 2]) for envs in (native, sync)))
    assert_same(*([rng.random() for rng in envs.get_attr("np_random")] for envs in (native, sync)))
    for goes_on in (lambda envs: None, lambda envs: envs.reset()):
        for envs in (native, sync):
            envs.set_attr("np_random", [np.random.default_rng(seed) for seed in (1, 2, 3)])
            envs.set_attr("horizon", [2, 9, None])
            goes_on(envs)
        assert_same_steps(native, sync, 12)


@pytest.mark.parametrize("env_id", ["CascadeBandit-v0", SESSIONS])
@pytest.mark.parametrize("render_mode", ["rgb_array_list", "ansi_list"])
def test_it_collects_the_same_frames(env_id, render_mode):
    options = {"disable_env_checker": True, "max_episode_steps": -1, "render_mode": render_mode}
    native, sync = native_and_sync(env_id, 2, **options)
    native.reset(seed=np.array([7, 3]))
    sync.reset(seed=[7, 3])
    for steps in (2, 6):
        assert_same_steps(native, sync, steps)
        assert data_equivalence(native.render(), sync.render())


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [(SESSIONS, {"session_length": 1}), ("DBNClickBandit-v0", {"horizon": 1})],
)
def test_hundreds_of_episodes_start_without_python(env_id, arguments, monkeypatch):
    native, sync = started(env_id, **arguments)
    for env in native.envs:
        monkeypatch.setattr(env, "reset", None)
    assert_same_steps(native, sync, 300)


def test_next_user_keeps_the_regret_of_a_session():
    native, sync = started(SESSIONS)
    assert_same_steps(native, sync, 7)
    assert_same(*(envs.reset(options={"next_user": True}) for envs in (native, sync)))
    assert_same_steps(native, sync, 7)


def test_a_generator_that_the_user_supplies_is_drawn_from_only_when_needed():
    native, sync = started(SESSIONS)
    first, second = (np.random.default_rng(0) for _ in range(2))
    native.set_attr("np_random", first)
    sync.set_attr("np_random", second)
    for _ in range(3):
        assert_same_steps(native, sync, 5)
        assert first.random() == second.random()


@pytest.mark.parametrize("seed", [(0, 0), (5, 2**40), (2**40, 5), (2**63 - 1, 2**32)])
def test_the_kernel_seeds_a_stream_as_numpy_does(seed):
    seeds, stream = SeedQueues(n_envs=1, length=1).seeds, np.zeros(4, np.uint64)
    seeds.queued[0, 0], seeds.left[0] = seed, 1
    compile_for(start_next_stream, seeds, 0, stream)(seeds, 0, stream)
    assert_same(stream, np.random.SFC64(np.array(seed)).state["state"]["state"])


@pytest.mark.parametrize("resample", [False, True])
def test_the_sub_envs_share_one_table_of_documents(resample):
    native, _ = started("LetorBandit-v0", resample=resample)
    table = EXTRAS["LetorBandit-v0"]["data"].train.features
    assert native._batch.states.stack.table.shape == (1, *table.shape)


@every_id
def test_gym_make_vec_is_native_for_four_ids_and_takes_wrappers_for_the_others(env_id):
    arguments = EXTRAS.get(env_id, {}) | SIZES
    if env_id.removesuffix("CascadeBandit-v0") in ("", "Linear", "SVD", "Hard"):
        native = gym.make_vec(env_id, 3, **arguments)
        assert isinstance(native, CascadeVectorEnv)
        assert_same_steps(*(reset(envs) for envs in (native, native_and_sync(env_id)[1])), 7)
    else:
        envs = gym.make_vec(env_id, 2, wrappers=[gym.wrappers.FlattenObservation], **arguments)
        assert envs.reset(seed=0)[0].ndim == 2


def reset(envs):
    envs.reset(seed=0)
    return envs


def test_its_spec_makes_it_again():
    envs = cascade_gym.make_vec("cascade_gym:CascadeSession-v0", 2, **SIZES)
    assert_same_steps(reset(envs), reset(gym.make_vec(envs.spec)), 8)


class OwnModel:
    clicks = expected_reward = best_ranking = print


@pytest.mark.parametrize(
    ("env_id", "arguments", "message"),
    [
        ("CascadeSesion-v0", {}, 'Did you mean "CascadeSession-v0"'),
        ("CascadeBanditDiscrete-v0", {}, "use gym.make_vec"),
        (SESSIONS, {"wrappers": [gym.Wrapper]}, "takes no wrappers"),
        ("ContextualCascadeBandit-v0", {"click_model": OwnModel}, "own click model needs gym"),
    ],
)
def test_what_it_cannot_play_is_refused_with_advice(env_id, arguments, message):
    with pytest.raises(ValueError, match=message):
        cascade_gym.make_vec(env_id, 2, **arguments)


def test_a_reset_step_adds_no_regret_and_episode_statistics_work():
    envs = gym.make_vec("CascadeBandit-v0", 2, weights=[0, 1], n_slots=1, max_episode_steps=3)
    envs = gym.wrappers.vector.RecordEpisodeStatistics(envs)
    envs.reset(seed=0)
    steps = [envs.step([[0], [1]]) for _ in range(5)]
    assert [step[4]["cumulative_regret"][0] for step in steps] == [1, 2, 3, 0, 1]
    assert steps[2][4]["episode"]["r"].tolist() == [0, 3]
    observations, rewards, *_ = steps[3]  # the step that resets, in which every slot is unseen (2)
    assert (observations.tolist(), rewards.tolist()) == ([[2], [2]], [0, 0])


@pytest.mark.slow
def test_async_vector_env_in_spawned_processes():
    remote = gym.make_vec("CascadeBandit-v0", 2, "async", {"context": "spawn"}, **SIZES)
    native = gym.make_vec("CascadeBandit-v0", 2, **SIZES)
    remote.reset(seed=0)
    native.reset(seed=0)
    assert_same_steps(remote, native, 8)
    remote.close()
