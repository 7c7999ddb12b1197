"""The checks of how an agent behaves: its randomness, unseen slots, and whether it learns."""

import math
import pickle
import random
from collections.abc import Iterator
from typing import Any

import numpy as np

from _cascade_core import isolation
from _cascade_core.feedback import CLICK, NO_CLICK, UNSEEN
from cascade_agents.testing.player import HORIZON, AgentMistake, Build, Lesson, Player, times_shown
from cascade_agents.testing.users import MISSES, SECOND_CLICK, TOP_CLICK, Users

# Are an agent's random numbers its own, and decided by its seed?


REPEAT_ROUNDS = 200
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def check_global_state(build: Build, users: Users) -> None:
    with isolation.preserve_random_state() as before:
        build(0).play(users.easy_problem(2), REPEAT_ROUNDS)
        after = isolation.get_random_state()
    if pickle.dumps(after) != pickle.dumps(before):
        raise AgentMistake(
            "It uses global random state (np.random.… or random.…), which other code shares. "
            "Take a seed, and draw from your own np.random.default_rng(seed)."
        )


def check_seed(build: Build, users: Users) -> None:
    players = [build(seed) for seed in (0, 0, 1, 2, 3)]
    first, again, *others = (
        player.play(users.easy_problem(2), REPEAT_ROUNDS) for player in players
    )
    if first != again:
        raise AgentMistake(
            "The same seed gave different lists, so the seed is ignored. Take a seed argument, "
            "pass it to np.random.default_rng, and keep no state on the class."
        )
    # An agent with no generator may rightly give the same lists for every seed.
    draws = _next_draws(players[0].agent)
    if draws and all(lists == first for lists in others) and draws == _next_draws(players[2].agent):
        raise AgentMistake(
            "Different seeds gave the same random numbers, so the seed is ignored. Take a seed "
            "argument, and pass it to np.random.default_rng."
        )


def _next_draws(agent: Any) -> list[float]:
    attributes = getattr(agent, "__dict__", {}).values()
    return [value.random() for value in attributes if isinstance(value, _GENERATORS)]


# Does an agent judge an item by a slot that the user never reached? Twins get the same lessons, but
# for which of two rivals lies below a run of clicks on another item.


WEIGHTS = np.array([0.9, 0.6, 0.0, 0.4, 0.0, 0.0])
FAVOURITE, RIVALS = 0, (1, 3)
# The rivals' click rates differ, so that no way of breaking ties can decide between them.
GROUNDING: list[Lesson] = 40 * (
    [([1, 5], TOP_CLICK)] * 3
    + [([1, 4], MISSES)] * 2
    + [([3, 5], TOP_CLICK)] * 2
    + [([3, 2], MISSES)] * 3
    + [([5, 4], MISSES), ([2, 5], MISSES)]
)
CLICKS, ROUNDS = 600, 200
# Three standard errors of `_gain`, were the twins independent. Sharing a seed, they differ less.
NOISE = 3 * math.sqrt(2 * ROUNDS)

Twins = list[list[list[int]]]


def check_unseen_slots(build: Build, users: Users) -> None:
    if users.n_slots == 1:
        return
    below = _twins(build, users, [([FAVOURITE, rival], TOP_CLICK) for rival in RIVALS])
    gain = _gain(below)
    if all(below) and abs(gain) > NOISE and not _credits_whole_lists(build, users, below):
        if gain > 0:
            raise AgentMistake(
                "It takes an unseen slot (⋆, coded 2) as a click. That slot is below the last "
                "click, so its item was not clicked: in update(), a click is observation == 1."
            )
        # Other users may read on after a click, so ⋆ can rightly count against an item.
        if users.is_cascade and not (
            _learns_only_preferences(build, users) or _keeps_slots_apart(below)
        ):
            raise AgentMistake(
                "It takes an unseen slot (⋆, coded 2) as a miss. A cascade user left before that "
                "slot, so it says nothing about its item: skip it in update(). If the agent is for "
                "users who read on after a click, leave it as it is and name them, as in "
                'check_agent(Agent, env="PositionBasedBandit-v0").'
            )


def _credits_whole_lists(build: Build, users: Users, below: Twins) -> bool:
    """Say if it is blind to which slot was clicked, or rewards even an item that was passed over.

    Such an agent learns from the list's reward, so an unseen item rightly shares in the click.
    """
    # One that takes ⋆ as a click is blind to these lessons' top slot too, unless the grounding's
    # clicks move down as well.
    moved = [(items, SECOND_CLICK if codes == TOP_CLICK else codes) for items, codes in GROUNDING]
    lessons = [([FAVOURITE, rival], SECOND_CLICK) for rival in RIVALS]
    if below == _twins(build, users, lessons, moved if _gain(below) > 0 else GROUNDING):
        return True
    above = _twins(build, users, [([rival, FAVOURITE], SECOND_CLICK) for rival in RIVALS])
    return _gain(below) > 0 and _gain(above) > 0


def _learns_only_preferences(build: Build, users: Users) -> bool:
    """Say if a list with no click teaches it nothing. PDGD prefers a click to the slot below it."""
    first, second = _twins(build, users, [([FAVOURITE, rival], MISSES) for rival in RIVALS])
    return first == second


def _keeps_slots_apart(below: Twins) -> bool:
    """Say if the top slot is untouched by lessons on the second, as a ranked bandit's is."""
    first, second = ([items[0] for items in lists] for lists in below)
    return first == second and set(first) != {FAVOURITE}


def _twins(
    build: Build, users: Users, lessons: list[Lesson], grounding: list[Lesson] = GROUNDING
) -> Twins:
    weights = np.pad(WEIGHTS, (0, users.n_items - WEIGHTS.size))
    grounding = [_filled(users, lesson) for lesson in grounding]
    return [
        build(0).play_after(grounding + [_filled(users, lesson)] * CLICKS, weights, ROUNDS)
        for lesson in lessons
    ]


def _filled(users: Users, lesson: Lesson) -> Lesson:
    """Fill any slots after the second with items that attract nobody."""
    items, feedback = lesson
    spare = [item for item in range(users.n_items) if item not in (FAVOURITE, *RIVALS, *items)]
    more = users.n_slots - len(items)
    return items + spare[::-1][:more], feedback + [UNSEEN if CLICK in feedback else NO_CLICK] * more


def _gain(twins: Twins) -> int:
    """Count how much more each rival is shown by the twin whose last lessons held it."""
    return sum(
        times_shown(rival, own) - times_shown(rival, other)
        for rival, own, other in zip(RIVALS, twins, twins[::-1], strict=True)
    )


# Does an agent find the one good item, wherever it is?


FIRST_LOOK = 1_000
SPARE_SEEDS = (1, 2, 3)


def check_learning(build: Build, users: Users) -> None:
    for good in _places(users):
        player, twin = build(0), build(0)
        found = (
            _finds(users, good, player, twin, FIRST_LOOK)
            # It may be greedy, and need to be shown every item.
            or _finds_after_a_log(users, good, build)
            # It may have settled early on an unlucky list.
            or any(
                _finds(users, good, build(seed), build(seed), FIRST_LOOK) for seed in SPARE_SEEDS
            )
            # It may be slow.
            or any(_finds(users, good, player, twin, HORIZON // part) for part in (8, 4, 2, 1))
        )
        if not found:
            raise AgentMistake(_account(users, good, build, player.lists[HORIZON // 2 :]))


def _places(users: Users) -> list[int]:
    """Spread six good items from the first to the last."""
    return [place * (users.n_items - 1) // 5 for place in range(6)]


def _finds(users: Users, good: int, player: Player, twin: Player, rounds: int) -> bool:
    """Say if it comes to favour the good item, and not by luck.

    Its twin, with the same seed but another good item, must have shown other lists.
    """
    player.play(users.easy_problem(good), rounds - len(player.lists))
    if not _favours(users, good, player.lists[rounds // 2 :]):
        return False
    while len(twin.lists) < rounds and twin.lists == player.lists[: len(twin.lists)]:
        twin.play(users.easy_problem(_another(users, good)), 100)
    return twin.lists != player.lists[: len(twin.lists)]


def _finds_after_a_log(users: Users, good: int, build: Build) -> bool:
    def lists(best: int) -> list[list[int]]:
        return build(0).play_after(_random_log(users, best), users.easy_problem(best), 200)

    shown = lists(good)
    return _favours(users, good, shown) and shown != lists(_another(users, good))


def _random_log(users: Users, good: int) -> Iterator[Lesson]:
    rng, weights = np.random.default_rng(1), users.easy_problem(good)
    respond = users.responder(rng)
    for _ in range(100 * users.n_items):
        items = rng.permutation(users.n_items)[: users.n_slots].tolist()
        yield items, respond(weights, items)[0]


def _another(users: Users, item: int) -> int:
    return (item + users.n_items // 2) % users.n_items


def _favours(users: Users, item: int, lists: list[list[int]]) -> bool:
    chance = users.n_slots / users.n_items
    standard_error = math.sqrt(len(lists) * chance * (1 - chance))
    return times_shown(item, lists) > len(lists) * chance + 4 * standard_error


def _account(users: Users, good: int, build: Build, late: list[list[int]]) -> str:
    """Say what was seen, and name a cause only where there is evidence of it."""
    share, chance = times_shown(good, late) / len(late), users.n_slots / users.n_items
    seen = (
        f"It doesn't learn. With item {good} far the best of {users.n_items}, {share:.0%} of its "
        f"lists held that item in the second half of {HORIZON:,} rounds. Random lists get "
        f"{chance:.0%}."
    )
    if _remembers_slots_only(users, build):
        return (
            f"{seen} update() reads the observation but not the ranking: does it count by slot "
            "number, in place of ranking[slot]?"
        )
    runs = [build(0).play(users.easy_problem(best), 300) for best in _places(users)]
    if all(lists == runs[0] for lists in runs):
        return (
            f"It doesn't learn. Its first {len(runs[0])} lists were the same whichever item was "
            f"best, and {HORIZON:,} rounds didn't help. Does update() reach what act() reads?"
        )
    pairs = zip(_places(users), runs, strict=True)
    if all(times_shown(best, lists) < len(lists) * chance / 2 for best, lists in pairs):
        return f"{seen} It avoids whichever item is best: does act() take the lowest scores?"
    return seen


def _remembers_slots_only(users: Users, build: Build) -> bool:
    """Say if its state after one round depends on the feedback, but not on the list."""

    def memory(items: list[int], feedback: list[int]) -> bytes:
        player = build(0)
        player.play_after([(items, feedback)], users.easy_problem(0), 0)
        return pickle.dumps(vars(player.agent))

    first, last = list(range(users.n_slots)), [users.n_items - 1 - k for k in range(users.n_slots)]
    click, misses = [CLICK] + [UNSEEN] * (users.n_slots - 1), [NO_CLICK] * users.n_slots
    try:
        return memory(last, click) == memory(first, click) != memory(first, misses)
    except (pickle.PicklingError, TypeError, AttributeError):
        return False
