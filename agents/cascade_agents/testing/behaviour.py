"""Checks of an agent's behaviour: its randomness, its use of unseen slots, and its learning.

`build(seed)` returns a `Player` for a new agent. Weights are the items' attraction probabilities.
A miss is an item that the user examined but didn't click.
"""

import math
import pickle
import random
from collections.abc import Iterator
from typing import Any

import numpy as np

from _cascade_core import isolation
from _cascade_core.feedback import CLICK, NO_CLICK, UNSEEN
from cascade_agents.testing.click_models import NO_CLICKS, SECOND_CLICK, TOP_CLICK, ClickModel
from cascade_agents.testing.player import (
    HORIZON,
    AgentMistake,
    LoggedRound,
    Player,
    PlayerFactory,
    times_shown,
)

# Randomness: the agent must use its own generator, and seed it with the given seed.


REPEAT_ROUNDS = 200
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def check_global_state(build: PlayerFactory, click_model: ClickModel) -> None:
    with isolation.preserve_random_state() as before:
        build(0).play(click_model.easy_weights(good_item=2), REPEAT_ROUNDS)
        after = isolation.get_random_state()
    if pickle.dumps(after) != pickle.dumps(before):
        raise AgentMistake(
            "The agent uses global random state (np.random.… or random.…), which other code "
            "shares. Take a seed, and draw from your own np.random.default_rng(seed)."
        )


def check_seed(build: PlayerFactory, click_model: ClickModel) -> None:
    players = [build(seed) for seed in (0, 0, 1, 2, 3)]
    weights = click_model.easy_weights(good_item=2)
    first, repeated, *others = (player.play(weights, REPEAT_ROUNDS) for player in players)
    if first != repeated:
        raise AgentMistake(
            "The same seed gave different lists, so the seed is ignored. Take a seed argument, "
            "pass it to np.random.default_rng, and keep no state on the class."
        )
    # A deterministic agent shows the same lists for every seed, so compare the generators too.
    seed_0_draws = _next_draws(players[0].agent)
    same_lists = all(lists == first for lists in others)
    if seed_0_draws and same_lists and seed_0_draws == _next_draws(players[2].agent):
        raise AgentMistake(
            "Different seeds gave the same random numbers, so the seed is ignored. Take a seed "
            "argument, and pass it to np.random.default_rng."
        )


def _next_draws(agent: Any) -> list[float]:
    """Draw one number from each random generator among the agent's attributes."""
    attributes = getattr(agent, "__dict__", {}).values()
    return [value.random() for value in attributes if isinstance(value, _GENERATORS)]


# Unseen slots: the agent must not judge an item by a slot that the user never reached.
#
# Two copies of the agent, with the same seed, are trained on almost the same log. It ends with many
# clicks on the best item in the top slot, and the only difference is which of two probe items was
# in the unseen slot below. Both copies then play. If each shows its own probe item more (or less)
# often than the other copy does, the agent has taken the unseen slot as a click (or a miss).


WEIGHTS = np.array([0.9, 0.6, 0.0, 0.4, 0.0, 0.0])
BEST_ITEM = 0
PROBE_ITEMS = (1, 3)
# The start of both logs. It gives the probe items the different click rates that they have in
# `WEIGHTS`, so tie-breaking plays no part.
WARM_UP: list[LoggedRound] = 40 * (
    [([1, 5], TOP_CLICK)] * 3
    + [([1, 4], NO_CLICKS)] * 2
    + [([3, 5], TOP_CLICK)] * 2
    + [([3, 2], NO_CLICKS)] * 3
    + [([5, 4], NO_CLICKS), ([2, 5], NO_CLICKS)]
)
PROBE_ROUNDS = 600  # the logged rounds after the warm-up
PLAY_ROUNDS = 200  # the rounds that each copy then plays
# Three standard errors of `_probe_effect` for independent copies. With one seed they differ less.
NOISE_THRESHOLD = 3 * math.sqrt(2 * PLAY_ROUNDS)

# The lists that each of the two copies has shown.
PairedRuns = list[list[list[int]]]


def check_unseen_slots(build: PlayerFactory, click_model: ClickModel) -> None:
    if click_model.n_slots == 1:
        return
    unseen_probes = [([BEST_ITEM, item], TOP_CLICK) for item in PROBE_ITEMS]
    runs = _paired_runs(build, click_model, unseen_probes)
    effect = _probe_effect(runs)
    # A run is empty if the agent refused the log.
    if not all(runs) or abs(effect) <= NOISE_THRESHOLD:
        return
    if _credits_whole_lists(build, click_model, runs):
        return
    if effect > 0:
        raise AgentMistake(
            "The agent counts an unseen slot (coded 2) as a click. That slot is below the last "
            "click, so its item was not clicked: in update(), a click is observation == 1."
        )
    # In other click models a user may read on after a click, so an unseen slot can be a real miss.
    if click_model.is_cascade and not (
        _learns_only_preferences(build, click_model) or _learns_each_slot_separately(runs)
    ):
        raise AgentMistake(
            "The agent counts an unseen slot (coded 2) as a miss. In the cascade model the user "
            "leaves before that slot, so skip it in update(). If the agent is meant for users who "
            "read on after a click, check it on such an env, as in "
            'check_agent(Agent, env="PositionBasedBandit-v0").'
        )


def _credits_whole_lists(
    build: PlayerFactory, click_model: ClickModel, unseen_runs: PairedRuns
) -> bool:
    """Return whether the agent learns from the whole list's reward, as REINFORCE does.

    Such an agent may credit an unseen item with a click. It is recognised in one of two ways: it
    ignores which slot was clicked, or it credits even an item that the user saw and skipped.
    """
    credits_unseen = _probe_effect(unseen_runs) > 0
    warm_up = WARM_UP
    if credits_unseen:
        # An agent that takes an unseen slot as a click can also seem to ignore which slot was
        # clicked, unless the warm-up's clicks move to the second slot as well.
        warm_up = [
            (items, SECOND_CLICK if feedback == TOP_CLICK else feedback)
            for items, feedback in WARM_UP
        ]
    clicked_probes = [([BEST_ITEM, item], SECOND_CLICK) for item in PROBE_ITEMS]
    ignores_clicked_slot = unseen_runs == _paired_runs(build, click_model, clicked_probes, warm_up)
    if ignores_clicked_slot:
        return True
    skipped_probes = [([item, BEST_ITEM], SECOND_CLICK) for item in PROBE_ITEMS]
    skipped_runs = _paired_runs(build, click_model, skipped_probes)
    return credits_unseen and _probe_effect(skipped_runs) > 0


def _learns_only_preferences(build: PlayerFactory, click_model: ClickModel) -> bool:
    """Return whether the agent learns nothing from a list with no click.

    Such an agent may prefer a clicked item to the unseen one below it, as pairwise differentiable
    gradient descent (PDGD) does.
    """
    probes = [([BEST_ITEM, item], NO_CLICKS) for item in PROBE_ITEMS]
    first, second = _paired_runs(build, click_model, probes)
    return first == second


def _learns_each_slot_separately(runs: PairedRuns) -> bool:
    """Return whether the probes left the top slot unaffected, as with one bandit for each slot."""
    first_tops = [items[0] for items in runs[0]]
    second_tops = [items[0] for items in runs[1]]
    # Equal top slots prove nothing if they always hold the best item.
    return first_tops == second_tops and set(first_tops) != {BEST_ITEM}


def _paired_runs(
    build: PlayerFactory,
    click_model: ClickModel,
    probes: list[LoggedRound],
    warm_up: list[LoggedRound] = WARM_UP,
) -> PairedRuns:
    """For each probe round, train a new agent on the warm-up and on that round, and let it play."""
    weights = np.pad(WEIGHTS, (0, click_model.n_items - WEIGHTS.size))
    warm_up = [_fill_slots(click_model, logged) for logged in warm_up]
    runs = []
    for probe in probes:
        log = warm_up + [_fill_slots(click_model, probe)] * PROBE_ROUNDS
        runs.append(build(0).play_after_log(log, weights, PLAY_ROUNDS))
    return runs


def _fill_slots(click_model: ClickModel, logged: LoggedRound) -> LoggedRound:
    """Extend a two-slot round to the full list length, with items that are never clicked."""
    items, feedback = logged
    taken = (BEST_ITEM, *PROBE_ITEMS, *items)
    spare_items = [item for item in reversed(range(click_model.n_items)) if item not in taken]
    n_missing = click_model.n_slots - len(items)
    filler_feedback = UNSEEN if CLICK in feedback else NO_CLICK
    return items + spare_items[:n_missing], feedback + [filler_feedback] * n_missing


def _probe_effect(runs: PairedRuns) -> int:
    """Count how much more often each copy shows its own probe item than the other copy does."""
    first_item, second_item = PROBE_ITEMS
    first_run, second_run = runs
    first_excess = times_shown(first_item, first_run) - times_shown(first_item, second_run)
    second_excess = times_shown(second_item, second_run) - times_shown(second_item, first_run)
    return first_excess + second_excess


# Learning: the agent must find the one good item, whichever item that is.


SHORT_RUN = 1_000  # rounds
RETRY_SEEDS = (1, 2, 3)


def check_learning(build: PlayerFactory, click_model: ClickModel) -> None:
    for good_item in _good_items(click_model):
        player, control = build(0), build(0)
        has_learnt = (
            _learns(click_model, good_item, player, control, SHORT_RUN)
            # A greedy agent may need to be shown every item first.
            or _learns_from_log(click_model, good_item, build)
            # The agent may have settled early on an unlucky list.
            or any(
                _learns(click_model, good_item, build(seed), build(seed), SHORT_RUN)
                for seed in RETRY_SEEDS
            )
            # A slow agent gets more rounds, doubling up to the horizon.
            or any(
                _learns(click_model, good_item, player, control, HORIZON // divisor)
                for divisor in (8, 4, 2, 1)
            )
        )
        if not has_learnt:
            late_lists = player.lists[HORIZON // 2 :]
            raise AgentMistake(_explain_failure(click_model, good_item, build, late_lists))


def _good_items(click_model: ClickModel) -> list[int]:
    """Return six evenly spaced items, from the first to the last, to try as the good one."""
    return [index * (click_model.n_items - 1) // 5 for index in range(6)]


def _learns(
    click_model: ClickModel, good_item: int, player: Player, control: Player, rounds: int
) -> bool:
    """Play up to round `rounds`, and return whether the agent has come to favour the good item.

    To rule out luck, `control` plays with the same seed but another good item. Its lists must
    differ from the player's.
    """
    player.play(click_model.easy_weights(good_item), rounds - len(player.lists))
    if not _favours(click_model, good_item, player.lists[rounds // 2 :]):
        return False
    control_weights = click_model.easy_weights(_other_item(click_model, good_item))
    while control.lists == player.lists[: len(control.lists)]:
        if len(control.lists) >= rounds:
            return False
        control.play(control_weights, rounds=100)
    return True


def _learns_from_log(click_model: ClickModel, good_item: int, build: PlayerFactory) -> bool:
    """Return whether the agent favours the good item after training on a log of random lists."""

    def lists_shown(best_item: int) -> list[list[int]]:
        log = _random_log(click_model, best_item)
        return build(0).play_after_log(log, click_model.easy_weights(best_item), rounds=200)

    lists = lists_shown(good_item)
    if not _favours(click_model, good_item, lists):
        return False
    return lists != lists_shown(_other_item(click_model, good_item))


def _random_log(click_model: ClickModel, good_item: int) -> Iterator[LoggedRound]:
    rng = np.random.default_rng(1)
    weights = click_model.easy_weights(good_item)
    respond = click_model.make_responder(rng)
    for _ in range(100 * click_model.n_items):
        items = rng.permutation(click_model.n_items)[: click_model.n_slots].tolist()
        feedback, _ = respond(weights, items)
        yield items, feedback


def _other_item(click_model: ClickModel, item: int) -> int:
    return (item + click_model.n_items // 2) % click_model.n_items


def _favours(click_model: ClickModel, item: int, lists: list[list[int]]) -> bool:
    """Return whether the item is shown more than in random lists, by four standard errors."""
    chance = click_model.n_slots / click_model.n_items
    standard_error = math.sqrt(len(lists) * chance * (1 - chance))
    return times_shown(item, lists) > len(lists) * chance + 4 * standard_error


def _explain_failure(
    click_model: ClickModel, good_item: int, build: PlayerFactory, late_lists: list[list[int]]
) -> str:
    """Describe the failure to learn, and name a cause only if there is evidence for it."""
    share = times_shown(good_item, late_lists) / len(late_lists)
    chance = click_model.n_slots / click_model.n_items
    summary = (
        f"The agent doesn't learn. With item {good_item} by far the best of {click_model.n_items}, "
        f"{share:.0%} of the lists held that item in the second half of {HORIZON:,} rounds. "
        f"Random lists get {chance:.0%}."
    )
    if _remembers_slots_only(click_model, build):
        return (
            f"{summary} update() reads the observation but not the ranking: does it count by slot "
            "number, in place of ranking[slot]?"
        )
    good_items = _good_items(click_model)
    runs = [build(0).play(click_model.easy_weights(best), rounds=300) for best in good_items]
    if all(lists == runs[0] for lists in runs):
        return (
            f"The agent doesn't learn. Its first {len(runs[0])} lists were the same whichever item "
            f"was best, and {HORIZON:,} rounds didn't help. Does update() change the attributes "
            "that act() reads?"
        )
    pairs = zip(good_items, runs, strict=True)
    if all(times_shown(best, lists) < len(lists) * chance / 2 for best, lists in pairs):
        return f"{summary} It avoids whichever item is best: does act() take the lowest scores?"
    return summary


def _remembers_slots_only(click_model: ClickModel, build: PlayerFactory) -> bool:
    """Return whether the agent's state after a round depends on the feedback but not the list."""

    def state_after(items: list[int], feedback: list[int]) -> bytes:
        player = build(0)
        player.play_after_log([(items, feedback)], click_model.easy_weights(0), rounds=0)
        return pickle.dumps(vars(player.agent))

    n_items, n_slots = click_model.n_items, click_model.n_slots
    first_items = list(range(n_slots))
    last_items = [n_items - 1 - slot for slot in range(n_slots)]
    top_click = [CLICK] + [UNSEEN] * (n_slots - 1)
    no_clicks = [NO_CLICK] * n_slots
    try:
        other_list_state = state_after(last_items, top_click)
        state = state_after(first_items, top_click)
        return state == other_list_state and state != state_after(first_items, no_clicks)
    except (pickle.PicklingError, TypeError, AttributeError):  # The state can't be compared.
        return False
