"""The env with sessions: its dynamics, its planner and its exact regret."""

import itertools

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from cascade_agents import best_list, plan
from scenes import SESSIONS, assert_rate, make


def random_tables(seed, n_states=3, n_items=5):
    rng = np.random.default_rng(seed)
    tables = {
        "attraction": rng.random((n_states, n_items)),
        "transitions": rng.dirichlet([0.3] * n_states, (n_states, n_items + 1)),
        "rewards": rng.random((n_states, n_items)) ** 3,
    }
    if seed % 2:  # with ties, and items that always or never attract
        tables |= {name: tables[name].round() for name in ("attraction", "rewards")}
    return tables


def q_value(env, state, next_values, items):
    value = 0
    reading = 1  # the probability that the user reaches the current slot
    for item in dict.fromkeys(items):
        click = reading * env.attraction[state, item]
        value += click * (env.rewards[state, item] + env.transitions[state, item] @ next_values)
        reading -= click
    return value + reading * env.transitions[state, -1] @ next_values


@pytest.mark.parametrize("seed", range(20))
def test_the_planner_equals_brute_force(seed):
    n_slots = 1 + seed % 5
    env = make(SESSIONS, n_slots=n_slots, session_length=4, **random_tables(seed)).unwrapped
    values = np.zeros((5, 3))
    for step, state in itertools.product(range(3, -1, -1), range(3)):
        lists = itertools.permutations(range(5), n_slots)
        values[step, state] = max(q_value(env, state, values[step + 1], items) for items in lists)
        best = env.optimal_lists[step, state]
        assert len(set(best)) == n_slots
        assert q_value(env, state, values[step + 1], best) == pytest.approx(values[step, state])
    assert env.optimal_values == pytest.approx(values)
    assert plan(env.attraction, env.transitions, env.rewards, 4, n_slots)[0] == pytest.approx(
        values
    )


def test_many_items_are_sorted_by_q_value_too():
    rng = np.random.default_rng(0)
    q, q_values = rng.random(300), np.r_[rng.random(300), 0.2]
    pairs = (q * q_values[:-1])[:, None] + np.outer(1 - q, q * q_values[:-1] + (1 - q) * 0.2)
    np.fill_diagonal(pairs, 0)
    items, value = best_list(q, q_values, 2)
    assert (value, pairs[tuple(items)]) == pytest.approx([pairs.max()] * 2)
    assert best_list(q, q_values, 300)[0].tolist() == np.argsort(-q_values[:-1]).tolist()


def test_the_default_problem_has_the_values_and_lists_of_a_separate_implementation():
    env = make(SESSIONS, instance_seed=3).unwrapped
    assert env.optimal_values[0] == pytest.approx(
        [3.565045, 5.361983, 6.315724, 6.676420], abs=1e-6
    )
    assert env.attraction[3, env.optimal_lists[:, 3]].tolist() == [[0.4, 0.6]] * 8 + [[0.6] * 2] * 2
    bait = env.attraction[3].argmax()
    assert env.attraction[:, bait] == pytest.approx([0.15, 0.3, 0.45, 0.6])
    assert env.transitions[1, bait] == pytest.approx([0.9, 0, 0.1, 0])
    for name in ("attraction", "transitions", "rewards", "optimal_values", "optimal_lists"):
        assert not getattr(env, name).flags.writeable


def test_steps_follow_the_tables_and_regret_sums_to_what_is_lost():
    env = make(SESSIONS, session_length=4, start=1, **random_tables(0)).unwrapped
    rng = np.random.default_rng(0)
    gaps = []  # each session's optimal value, minus its rewards and regrets; 0 on average
    moves = np.zeros((3, 6, 3))  # counts of (state, outcome, next state)
    for session in range(2_000):
        observation, _ = env.reset(seed=session)
        assert (observation["state"], observation["step"]) == (1, 0)
        gaps.append(env.optimal_values[0, 1])
        for step in range(4):
            items, state = rng.permutation(5)[:2], observation["state"]
            observation, reward, terminated, truncated, info = env.step(items)
            assert (observation["step"], terminated, truncated) == (step + 1, step == 3, False)
            clicked = info["click_slot"] >= 0
            outcome = items[info["click_slot"]] if clicked else 5
            assert reward == (env.rewards[state, outcome] if clicked else 0)
            value = q_value(env, state, env.optimal_values[step + 1], items)
            assert abs(info["regret"] - env.optimal_values[step, state] + value) < 1e-12
            moves[state, outcome, observation["state"]] += 1
            gaps[-1] -= reward + info["regret"]
    assert abs(np.mean(gaps)) < 3 * np.std(gaps) / np.sqrt(len(gaps))
    for outcome, next_state in np.ndindex(6, 3):
        probability = env.transitions[1, outcome, next_state]
        if 0.02 < probability < 0.98:
            assert_rate(moves[1, outcome, next_state], moves[1, outcome].sum(), probability)
    with pytest.raises(gym.error.ResetNeeded, match="session has ended"):
        env.step([0, 1])


def test_a_repeat_that_hides_a_harmful_item_has_no_negative_regret():
    # One-hot transitions: in state 1, a click on item 1 sends the user to state 0 for good.
    harm = np.eye(2)[[[0, 0, 0], [1, 0, 1]]]
    tables = {"attraction": [[0, 0], [0.5, 1]], "transitions": harm}
    env = make(SESSIONS, **tables)
    env.reset(seed=0)
    assert env.step([0, 0])[4]["regret"] == 0


def tables_with(name, index, value):
    tables = random_tables(0)
    tables[name][index] = value
    return tables


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        (tables_with("attraction", (1, 2), 1.5), r"attraction\[1, 2\] is 1.5"),
        (tables_with("attraction", (0, 4), np.nan), r"attraction\[0, 4\] is nan"),
        (tables_with("transitions", (2, 5), [1.5, -0.5, 0]), r"transitions\[2, 5, 0\] is 1.5"),
        (tables_with("transitions", (2, 5), [0.5, 0.4, 0]), r"transitions\[2, 5\] sums to 0.9:"),
        (tables_with("rewards", (2, 0), np.inf), r"rewards\[2, 0\] is inf"),
        (random_tables(0) | {"transitions": np.ones((3, 5, 3)) / 3}, r"\(3, 5, 3\).*\(3, 6, 3\)"),
        (random_tables(0) | {"transitions": np.ones((3, 5, 3)) / 3}, "a last row for no click"),
        (random_tables(0) | {"attraction": "q.npy"}, "No file is read here.*nested lists"),
        ({"levels": "levels.csv"}, "No file is read here"),
        (random_tables(0) | {"rewards": np.ones(5)}, r"rewards has the shape \(5,\)"),
        (random_tables(0) | {"attraction": [0.1, 0.2]}, "must be S × L"),
        (random_tables(0) | {"attraction": [[0.1, 0.2], [0.3]]}, "rows of one length"),
        (random_tables(0) | {"n_states": 4}, "n_states=4 disagrees"),
        (random_tables(0) | {"levels": (0.5, 0.2, 0.1)}, "for clickbait"),
        ({"attraction": [[0.1, 0.2]]}, "both attraction and transitions"),
        ({"pleasing": (0.1, 2, 0.5)}, r"pleasing\[1\] is 2"),
        ({"pleasing": (0.1, 0.5)}, "pleasing has 2"),
        ({"start": 4}, "start=4"),
        ({"session_length": 0}, "session_length=0"),
        ({"session_length": 10**9}, "above the limit"),
        ({"n_states": 1_000, "n_items": 1_000}, "n_states × n_items × n_states"),
    ],
)
def test_a_bad_table_is_refused_with_the_entry_at_fault(kwargs, message):
    with pytest.raises(ValueError, match=message):
        make(SESSIONS, **kwargs)


def test_data_frames_must_have_their_labels_in_one_order():
    q = pd.DataFrame([[0.1, 0.2], [0.3, 0.4]], index=["low", "high"], columns=["a", "b"])
    p = pd.DataFrame(0.5, index=["a", "b", "none"], columns=q.index)
    tables = {"attraction": q, "transitions": [p, p], "rewards": 10 * q}
    assert make(SESSIONS, **tables).unwrapped.rewards.tolist() == [[1, 2], [3, 4]]
    for name, table in [
        ("rewards", q[["b", "a"]]),
        ("rewards", q[::-1]),
        ("transitions", [p, p[["high", "low"]]]),
        ("transitions", [p.loc[["b", "a", "none"]], p]),
    ]:
        with pytest.raises(ValueError, match=f"{name} has the labels .* one order"):
            make(SESSIONS, **tables | {name: table})


def test_a_misspelt_reset_option_is_pointed_out():
    with pytest.warns(UserWarning, match='ignores the option "nextuser".*"next_user"'):
        make(SESSIONS).reset(options={"nextuser": True})


def test_a_frame_shows_the_users_state():
    def after_a_bait(mode, pleasing):
        env = make(SESSIONS, levels=(1, 0, 0), pleasing=(pleasing, 0, 0), render_mode=mode)
        env.reset(seed=0)
        env.step(np.argsort(-env.unwrapped.weights)[:2])
        return env.render()

    assert "After 1 of 10 lists, trust is 2 (0 to 3)" in after_a_bait("ansi", 0)
    assert (after_a_bait("rgb_array", 0)[-40:] != after_a_bait("rgb_array", 1)[-40:]).any()


@pytest.mark.parametrize(("form", "steps"), [("Discrete", 20), ("Continuous", 10)])
def test_a_forms_episode_is_a_session_and_its_problem_stays(form, steps):
    env = gym.make(f"CascadeSession{form}-v0", resample=True)
    env.reset(seed=0)
    attraction = env.unwrapped.attraction.copy()
    for _ in range(3):
        ends = [env.step(env.action_space.sample())[2] for _ in range(steps)]
        assert ends == [False] * (steps - 1) + [True]
        env.reset()
        assert (env.unwrapped.attraction == attraction).all()
