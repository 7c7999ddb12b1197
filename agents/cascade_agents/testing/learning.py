"""Does an agent find the one good item, wherever it is?"""

import math
import pickle
from collections.abc import Iterator

import numpy as np

from cascade_agents.testing.player import (
    HORIZON,
    MISSES,
    N_ITEMS,
    N_SLOTS,
    TOP_CLICK,
    AgentMistake,
    Build,
    Lesson,
    Player,
    easy_problem,
    respond,
    times_shown,
)

CHANCE = N_SLOTS / N_ITEMS
FIRST_LOOK = 1_000
SPARE_SEEDS = (1, 2, 3)


def check_learning(build: Build) -> None:
    for good in range(N_ITEMS):
        player, twin = build(0), build(0)
        found = (
            _finds(good, player, twin, FIRST_LOOK)
            # It may be greedy, and need to be shown every item.
            or _finds_after_a_log(good, build)
            # It may have settled early on an unlucky list.
            or any(_finds(good, build(seed), build(seed), FIRST_LOOK) for seed in SPARE_SEEDS)
            # It may be slow.
            or any(_finds(good, player, twin, HORIZON // part) for part in (8, 4, 2, 1))
        )
        if not found:
            raise AgentMistake(_account(good, build, player.lists[HORIZON // 2 :]))


def _finds(good: int, player: Player, twin: Player, rounds: int) -> bool:
    """Say if it comes to favour the good item, and not by luck.

    Its twin, with the same seed but another good item, must have shown other lists.
    """
    player.play(easy_problem(good), rounds - len(player.lists))
    if not _favours(good, player.lists[rounds // 2 :]):
        return False
    while len(twin.lists) < rounds and twin.lists == player.lists[: len(twin.lists)]:
        twin.play(easy_problem(_another(good)), 100)
    return twin.lists != player.lists[: len(twin.lists)]


def _finds_after_a_log(good: int, build: Build) -> bool:
    def lists(best: int) -> list[list[int]]:
        return build(0).play_after(_random_log(best), easy_problem(best), 200)

    shown = lists(good)
    return _favours(good, shown) and shown != lists(_another(good))


def _random_log(good: int) -> Iterator[Lesson]:
    rng, weights = np.random.default_rng(1), easy_problem(good)
    for _ in range(600):
        items = rng.permutation(N_ITEMS)[:N_SLOTS].tolist()
        yield items, respond(weights, items, rng)


def _another(item: int) -> int:
    return (item + N_ITEMS // 2) % N_ITEMS


def _favours(item: int, lists: list[list[int]]) -> bool:
    standard_error = math.sqrt(len(lists) * CHANCE * (1 - CHANCE))
    return times_shown(item, lists) > len(lists) * CHANCE + 4 * standard_error


def _account(good: int, build: Build, late: list[list[int]]) -> str:
    """Say what was seen, and name a cause only where there is evidence of it."""
    share = times_shown(good, late) / len(late)
    seen = (
        f"It doesn't learn. With item {good} far the best of {N_ITEMS}, {share:.0%} of its lists "
        f"held that item in the second half of {HORIZON:,} rounds. Random lists get {CHANCE:.0%}."
    )
    if _remembers_slots_only(build):
        return (
            f"{seen} update() reads the observation but not the ranking: does it count by slot "
            "number, in place of ranking[slot]?"
        )
    runs = [build(0).play(easy_problem(best), 300) for best in range(N_ITEMS)]
    if all(lists == runs[0] for lists in runs):
        return (
            f"It doesn't learn. Its first {len(runs[0])} lists were the same whichever item was "
            f"best, and {HORIZON:,} rounds didn't help. Does update() reach what act() reads?"
        )
    if all(times_shown(best, lists) < len(lists) * CHANCE / 2 for best, lists in enumerate(runs)):
        return f"{seen} It avoids whichever item is best: does act() take the lowest scores?"
    return seen


def _remembers_slots_only(build: Build) -> bool:
    """Say if its state after one round depends on the feedback, but not on the list."""

    def memory(items: list[int], feedback: list[int]) -> bytes:
        player = build(0)
        player.play_after([(items, feedback)], easy_problem(0), 0)
        return pickle.dumps(vars(player.agent))

    try:
        return memory([5, 4], TOP_CLICK) == memory([2, 3], TOP_CLICK) != memory([2, 3], MISSES)
    except (pickle.PicklingError, TypeError, AttributeError):
        return False
