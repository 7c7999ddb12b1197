"""`cascade-gym play`: choose the lists yourself, then see how CTS does on the same problem."""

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
from cascade_gym.reports.terminal import say, show_table

# Wider gaps than the paper's, so that a few dozen rounds can tell the items apart.
EASY_PROBLEM = {"n_items": 8, "levels": (0.5, 0.25, 0.1)}
CTS_RUNS = 100
MOST_ROWS = 20
WORDS = ("miss", "CLICK", "unseen")


def play(env_id: str | None, arguments: dict[str, Any], horizon: int, seed: int | None) -> None:
    seed = secrets.randbelow(10_000) if seed is None else checks.whole_number("seed", seed, low=0)
    if env_id is None and arguments.keys() <= {"n_items", "n_slots"}:
        arguments = EASY_PROBLEM | arguments
    problem, seeds = Problem(env_id, arguments, horizon), seeds_of(seed, 0)
    env = problem.make(seeds.problem, seed)
    if not isinstance(env, ClickEnv) or isinstance(env, ContextEnv):
        raise ValueError(f"The game needs one of our envs with fixed items, not {env_id}.")
    env.reset(seed=seeds.users)
    tally = make_agent("Greedy", env)  # It keeps the counts. You choose the lists.
    example = " ".join(map(str, range(env.n_slots)))
    if problem.description:
        say(f"Read {problem.description}.")
    pays = _rewards_now(env) is not None
    goal = "Earn as much reward" if pays else "Get as many clicks"
    say(f"{goal} as you can in {horizon} rounds (--seed {seed} repeats this game).")
    say(
        f"Type {env.n_slots} of the items 0 to {env.n_items - 1}, top slot first, such as: "
        f"{example}"
    )
    say(
        'Enter repeats your list, "x10" after it plays ten rounds, "?" shows your counts, "q" ends.'
    )
    if sessions := isinstance(env, CascadeSessionEnv):
        say(f"Clicks move the user's state. Each user stays for {env.session_length} lists.")
    if pays:
        say('"?" also shows what a click on each item earns in the present state.')
    ranking: list[int] = []
    while tally.round <= horizon:
        try:
            typed = input(f"round {tally.round}> ").strip().lower()
        except EOFError:
            break
        if typed in ("q", "quit"):
            break
        if typed == "?":
            _show_items(env, tally, reveal=False)
            continue
        try:
            items, times = _parse(typed, ranking)
            ranking = checks.ranking(items, env.n_items, env.n_slots)
            for _ in range(min(times, horizon + 1 - tally.round)):
                seen, reward, ended, _, _ = env.step(ranking)
                observation = seen["feedback"] if sessions else seen
                tally.update(ranking, observation)
                say(
                    "  "
                    + "   ".join(
                        f"{i}: {WORDS[code]}" for i, code in zip(ranking, observation, strict=True)
                    )
                    + f"   Reward {reward:g}." * pays
                    + f"   {env._user()}" * sessions
                )
                if ended:
                    next_episode(env)
                    say("  A new user comes.")
        except ValueError as error:
            say(f"  {error}")
    if rounds := tally.round - 1:
        if sessions:
            next_episode(env)
            say(f"The true weights{' and the rewards' * pays} are those of a new user.")
        _show_items(env, tally, reveal=True)
        say(f"Your regret after {rounds} rounds: {env._cumulative_regret:.2f}")
        # With resample=True the users' seed also draws the problem, so it has to stay.
        users = [seeds.users + (0 if env._resample else game) for game in range(CTS_RUNS)]
        regrets = [
            run(make_agent("CTS", env, game), env, users[game], horizon=rounds).regret
            for game in range(CTS_RUNS)
        ]
        say(
            f"CTS's regret on the same problem: {statistics.mean(regrets):.2f} (the mean of "
            f"{CTS_RUNS} games)"
        )


def _parse(typed: str, last: list[int]) -> tuple[list[int], int]:
    parts = re.fullmatch(r"([-\d\s,]*)(?:x\s*(\d{1,9}))?", typed)
    words = parts[1].replace(",", " ").split() if parts else []
    if (
        not parts
        or not (words or last)
        or not all(re.fullmatch(r"-?\d{1,18}", word) for word in words)
    ):
        raise ValueError("Type item numbers with spaces between them.")
    return [int(word) for word in words] or last, int(parts[2] or 1)


def _rewards_now(env: ClickEnv) -> Floats | None:
    """Return what each click earns in the present state, unless every click earns 1."""
    if not isinstance(env, CascadeSessionEnv) or (env.rewards == 1).all():
        return None
    return env.rewards[env._user().state, :]


def _show_items(env: ClickEnv, tally: Any, *, reveal: bool) -> None:
    seen, rates = tally.counts, tally.estimates
    order = np.argsort(-(env.weights if reveal else seen), kind="stable")[:MOST_ROWS]
    columns = ["Item", "Seen", "Clicks", "Rate", "True weight"][: 4 + reveal]
    rows = [
        [
            env._item_name(i),
            str(seen[i]),
            f"{rates[i] * seen[i]:.0f}",
            f"{rates[i]:.2f}" if seen[i] else "-",
            f"{env.weights[i]:.2f}",
        ]
        for i in order.tolist()
    ]
    rows = [row[: len(columns)] for row in rows]
    if (rewards := _rewards_now(env)) is not None:
        columns.append("Reward")
        rows = [[*row, f"{reward:g}"] for row, reward in zip(rows, rewards[order], strict=True)]
    show_table(columns, rows)
