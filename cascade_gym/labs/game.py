"""The terminal game `cascade-gym play`.

The player chooses the lists, and at the end sees their regret beside that of combinatorial Thompson
sampling (CTS) on the same problem. An item's weight is its attraction probability.
"""

import re
import secrets
import statistics
from typing import Any

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Floats
from cascade_agents import make_agent
from cascade_gym.envs import CascadeSessionEnv, ClickEnv, ContextEnv
from cascade_gym.experiments import run
from cascade_gym.experiments.specs.episodes import next_episode
from cascade_gym.experiments.specs.problem import Problem
from cascade_gym.experiments.specs.seeds import seeds_of
from cascade_gym.reports.terminal import print_line, show_table

# The weights (`levels`) differ more than the env's defaults do, so that a player can tell the items
# apart in a few dozen rounds.
EASY_PROBLEM = {"n_items": 8, "levels": (0.5, 0.25, 0.1)}
CTS_RUNS = 100
MAX_TABLE_ROWS = 20
FEEDBACK_WORDS = ("miss", "CLICK", "unseen")  # indexed by the feedback code


def play(env_id: str | None, arguments: dict[str, Any], horizon: int, seed: int | None) -> None:
    """Play one game of up to `horizon` rounds, reading the player's lists from stdin."""
    seed = secrets.randbelow(10_000) if seed is None else checks.whole_number("seed", seed, low=0)
    if env_id is None and arguments.keys() <= {"n_items", "n_slots"}:
        arguments = EASY_PROBLEM | arguments
    problem = Problem(env_id, arguments, horizon)
    seeds = seeds_of(seed, run=0)
    env = problem.make(seeds.problem, seed)
    if not isinstance(env, ClickEnv) or isinstance(env, ContextEnv):
        raise ValueError(
            f"The game can't use {env_id}. It needs a built-in env that offers the same items in "
            "every round, such as CascadeBandit-v0."
        )
    reset_seed = seeds.users
    env.reset(seed=reset_seed)
    # This agent never acts. It only counts examinations and clicks, and numbers the rounds from 1.
    tally = make_agent("Greedy", env)
    if problem.description:
        print_line(f"Read {problem.description}.")
    _print_instructions(env, horizon, seed)

    ranking: list[int] = []
    while tally.round <= horizon:
        try:
            line = input(f"round {tally.round}> ").strip().lower()
        except EOFError:
            break
        if line in ("q", "quit"):
            break
        if line == "?":
            _show_items(env, tally, reveal=False)
            continue
        try:
            items, repeats = _parse(line, ranking)
            ranking = checks.ranking(items, env.n_items, env.n_slots)
            rounds_left = horizon + 1 - tally.round
            for _ in range(min(repeats, rounds_left)):
                _play_round(env, tally, ranking)
        except ValueError as error:
            print_line(f"  {error}")

    if tally.round > 1:
        _print_results(env, tally, reset_seed)


def _print_instructions(env: ClickEnv, horizon: int, seed: int) -> None:
    goal = "Earn as much reward" if _has_item_rewards(env) else "Get as many clicks"
    print_line(f"{goal} as you can in {horizon} rounds (--seed {seed} repeats this game).")
    example = " ".join(map(str, range(env.n_slots)))
    print_line(
        f"Type {env.n_slots} of the items 0 to {env.n_items - 1}, top slot first, such as: "
        f"{example}"
    )
    print_line(
        'Enter repeats your list, "x10" after it plays ten rounds, "?" shows your counts, "q" ends.'
    )
    if isinstance(env, CascadeSessionEnv):
        print_line(f"Clicks move the user's state. Each user stays for {env.session_length} lists.")
    if _has_item_rewards(env):
        print_line('"?" also shows what a click on each item earns in the present state.')


def _play_round(env: ClickEnv, tally: Any, ranking: list[int]) -> None:
    has_sessions = isinstance(env, CascadeSessionEnv)
    observation, reward, terminated, _, _ = env.step(ranking)
    feedback = observation["feedback"] if has_sessions else observation
    tally.update(ranking, feedback)
    parts = [
        f"{item}: {FEEDBACK_WORDS[code]}" for item, code in zip(ranking, feedback, strict=True)
    ]
    if _has_item_rewards(env):
        parts.append(f"Reward {reward:g}.")
    if has_sessions:
        parts.append(str(env._user_state()))
    print_line("  " + "   ".join(parts))
    if terminated:
        next_episode(env)
        print_line("  A new user comes.")


def _print_results(env: ClickEnv, tally: Any, reset_seed: int) -> None:
    """Reveal the true weights, and compare the player's regret with CTS's."""
    rounds = tally.round - 1
    if isinstance(env, CascadeSessionEnv):
        # The weights depend on the user's state, so show those of a new session.
        next_episode(env)
        revealed = "weights and the rewards" if _has_item_rewards(env) else "weights"
        print_line(f"The true {revealed} are those of a new user.")
    _show_items(env, tally, reveal=True)
    print_line(f"Your regret after {rounds} rounds: {env._cumulative_regret:.2f}")
    regrets = []
    for game in range(CTS_RUNS):
        # Each game gets other clicks, unless the env has resample=True. Another reset seed would
        # then also draw another problem.
        env_seed = reset_seed if env._resample else reset_seed + game
        agent = make_agent("CTS", env, seed=game)
        regrets.append(run(agent, env, env_seed, horizon=rounds).regret)
    print_line(
        f"CTS's regret on the same problem: {statistics.mean(regrets):.2f} (the mean of "
        f"{CTS_RUNS} games)"
    )


def _parse(line: str, previous: list[int]) -> tuple[list[int], int]:
    """Parse input such as "3 1 x10" into a list of items and a number of rounds.

    If the input names no items, the previous list is used again.
    """
    match = re.fullmatch(r"(?P<items>[-\d\s,]*)(x\s*(?P<rounds>\d{1,9}))?", line)
    if match:
        words = match["items"].replace(",", " ").split()
        # Up to 18 digits always fit in a 64-bit integer.
        if all(re.fullmatch(r"-?\d{1,18}", word) for word in words):
            items = [int(word) for word in words] or previous
            if items:
                return items, int(match["rounds"] or 1)
    raise ValueError("Type item numbers with spaces between them.")


def _has_item_rewards(env: ClickEnv) -> bool:
    return _current_rewards(env) is not None


def _current_rewards(env: ClickEnv) -> Floats | None:
    """Return each item's reward for a click in the current state, or None if all rewards are 1."""
    if not isinstance(env, CascadeSessionEnv) or (env.rewards == 1).all():
        return None
    return env.rewards[env._user_state().state, :]


def _show_items(env: ClickEnv, tally: Any, *, reveal: bool) -> None:
    """Print the most examined items, or with `reveal` the best items and their true weights."""
    examined, rates = tally.counts, tally.estimates
    rewards = _current_rewards(env)
    columns = ["Item", "Seen", "Clicks", "Rate"]
    if reveal:
        columns.append("True weight")
    if rewards is not None:
        columns.append("Reward")
    sort_key = env.weights if reveal else examined
    rows = []
    for item in np.argsort(-sort_key, kind="stable")[:MAX_TABLE_ROWS].tolist():
        row = [
            env._item_name(item),
            str(examined[item]),
            f"{rates[item] * examined[item]:.0f}",
            f"{rates[item]:.2f}" if examined[item] else "-",
        ]
        if reveal:
            row.append(f"{env.weights[item]:.2f}")
        if rewards is not None:
            row.append(f"{rewards[item]:g}")
        rows.append(row)
    show_table(columns, rows)
