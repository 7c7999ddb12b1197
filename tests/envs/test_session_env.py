"""`CascadeSession-v0`, in which each click changes the user's state: dynamics, planner, regret."""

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
    if seed % 2:  # Round to 0 or 1, to get ties, and items that always or never attract.
        tables |= {name: tables[name].round() for name in ("attraction", "rewards")}
    return tables


def q_value(env, state, next_values, items):
    value = 0
    reading = 1  # the probability that the user reaches the current slot
    for item in dict.fromkeys(items):  # skips repeats
        click = reading * env.attraction[state, item]
        value += click * (env.rewards[state, item] + env.transitions[state, item] @ next_values)
        reading -= click
    after_no_click = env.transitions[state, -1]
    return value + reading * after_no_click @ next_values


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
    planned_values, _ = plan(env.attraction, env.transitions, env.rewards, 4, n_slots)
    assert planned_values == pytest.approx(values)


def test_best_list_is_exact_for_many_items():
    rng = np.random.default_rng(0)
    attraction = rng.random(300)
    click_values = rng.random(300)
    no_click_value = 0.2
    q_values = np.append(click_values, no_click_value)
    # `pair_values[i, j]` is the value of the list [i, j].
    from_click = attraction * click_values
    as_last_item = from_click + (1 - attraction) * no_click_value
    pair_values = from_click[:, None] + np.outer(1 - attraction, as_last_item)
    np.fill_diagonal(pair_values, 0)
    items, value = best_list(attraction, q_values, 2)
    assert (value, pair_values[tuple(items)]) == pytest.approx([pair_values.max()] * 2)
    all_items, _ = best_list(attraction, q_values, 300)
    assert all_items.tolist() == np.argsort(-click_values).tolist()


def test_the_default_problem_has_the_values_and_lists_of_a_separate_implementation():
    env = make(SESSIONS, instance_seed=3).unwrapped
    assert env.optimal_values[0] == pytest.approx(
        [3.565045, 5.361983, 6.315724, 6.676420], abs=1e-6
    )
    # The state is the user's trust. At full trust, it is best to show a good item (attraction 0.4)
    # above a clickbait item (0.6), except in the last two steps, which show only clickbait.
    full_trust = 3
    shown = env.attraction[full_trust, env.optimal_lists[:, full_trust]]
    assert shown.tolist() == [[0.4, 0.6]] * 8 + [[0.6, 0.6]] * 2
    bait = env.attraction[full_trust].argmax()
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
            outcome = items[info["click_slot"]] if clicked else env.n_items
            assert reward == (env.rewards[state, outcome] if clicked else 0)
            value = q_value(env, state, env.optimal_values[step + 1], items)
            assert abs(info["regret"] - env.optimal_values[step, state] + value) < 1e-12
            moves[state, outcome, observation["state"]] += 1
            gaps[-1] -= reward + info["regret"]
    assert abs(np.mean(gaps)) < 3 * np.std(gaps) / np.sqrt(len(gaps))
    for outcome, next_state in np.ndindex(6, 3):
        probability = env.transitions[1, outcome, next_state]
        if 0.02 < probability < 0.98:  # `assert_rate` uses a normal approximation.
            assert_rate(moves[1, outcome, next_state], moves[1, outcome].sum(), probability)
    with pytest.raises(gym.error.ResetNeeded, match="session has ended"):
        env.step([0, 1])


def test_a_repeat_that_hides_a_harmful_item_has_no_negative_regret():
    # In state 1, a click on item 1 sends the user to state 0 for good.
    next_states = [[0, 0, 0], [1, 0, 1]]  # by state, then outcome: item 0, item 1 or no click
    one_hot = np.eye(2)[next_states]
    tables = {"attraction": [[0, 0], [0.5, 1]], "transitions": one_hot}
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
        (random_tables(0) | {"attraction": [0.1, 0.2]}, "must be states × items"),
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
    def after_clickbait(mode, pleasing):
        """Render after one certain click, which raises trust with the probability `pleasing`."""
        env = make(SESSIONS, levels=(1, 0, 0), pleasing=(pleasing, 0, 0), render_mode=mode)
        env.reset(seed=0)
        env.step(np.argsort(-env.unwrapped.weights)[:2])
        return env.render()

    assert "After 1 of 10 lists, trust is 2 (0 to 3)" in after_clickbait("ansi", pleasing=0)
    lower_trust = after_clickbait("rgb_array", pleasing=0)
    full_trust = after_clickbait("rgb_array", pleasing=1)
    assert (lower_trust[-40:] != full_trust[-40:]).any()  # The bottom rows show the state.


@pytest.mark.parametrize(("form", "steps"), [("Discrete", 20), ("Continuous", 10)])
def test_a_discrete_or_continuous_episode_is_one_session_of_the_same_problem(form, steps):
    env = gym.make(f"CascadeSession{form}-v0", resample=True)
    env.reset(seed=0)
    attraction = env.unwrapped.attraction.copy()
    for _ in range(3):
        ends = [env.step(env.action_space.sample())[2] for _ in range(steps)]
        assert ends == [False] * (steps - 1) + [True]
        env.reset()
        assert (env.unwrapped.attraction == attraction).all()
