"""Check an agent of your own for the usual mistakes, as `check_env` does for an env."""

import pickle
import random
from collections.abc import Callable
from typing import Any

import numpy as np

from _cascade_core import checks
from _cascade_core.feedback import CLICK, NO_CLICK, UNSEEN
from cascade_agents.registry import constructor_arguments

__all__ = ["AgentMistake", "check_agent"]

N_ITEMS, N_SLOTS, HORIZON = 6, 2, 3_000
# The best items are neither the first nor the last, which a list might favour by accident.
EASY_WEIGHTS = np.array([0.05, 0.05, 0.7, 0.05, 0.6, 0.05])
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)

Build = Callable[[int], Any]


class AgentMistake(AssertionError):
    """What `check_agent` raises. The message says what is wrong and how to mend it."""


def check_agent(agent_class: type, **params: Any) -> None:
    """Play an agent on a small problem, and raise `AgentMistake` at the first mistake found.

    It looks for repeated or out-of-range items, a changed argument, global random state, an
    ignored seed, ⋆ taken as a miss or a click, and no learning on an easy problem.

    Args:
        agent_class: A class with `act` and `update`, built as `compare` would build it. If it
            takes `features`, item i's are the i-th unit vector.
        **params: Its own parameters.
    """
    if not isinstance(agent_class, type):
        raise AgentMistake("check_agent takes the class itself, since it builds several agents.")
    for method in ("act", "update"):
        if not callable(getattr(agent_class, method, None)):
            raise AgentMistake(
                f"It has no method {method}: it needs act() and update(ranking, observation)."
            )
    features = np.eye(N_ITEMS)

    def build(seed: int) -> Any:
        facts = {"n_items": N_ITEMS, "n_slots": N_SLOTS, "horizon": HORIZON, "seed": seed}
        return agent_class(
            **constructor_arguments(agent_class, facts | {"features": features}, params)
        )

    _check_global_state(build)
    if not np.array_equal(features, np.eye(N_ITEMS)):
        raise AgentMistake("It changed its features argument. Work on a copy.")
    _check_seed(build)
    _check_unseen_slots(build)
    _check_learning(build)


def _act(agent: Any) -> list[int]:
    returned = agent.act()
    try:
        items = checks.ranking(returned, N_ITEMS, N_SLOTS)
    except ValueError as error:
        raise AgentMistake(f"act() returned a bad list. {error}") from None
    if len(set(items)) < len(items):
        raise AgentMistake(f"act() returned {items}, with a repeated item, which wastes a slot.")
    return items


def _update(agent: Any, items: list[int], feedback: list[int]) -> None:
    ranking, observation = np.array(items), np.array(feedback)
    agent.update(ranking, observation)
    if (ranking.tolist(), observation.tolist()) != (items, feedback):
        raise AgentMistake(
            "update() changed an argument, which its caller may keep. Work on a copy."
        )


def _show(agent: Any, items: list[int], users: np.random.Generator) -> None:
    first, second = users.random(N_SLOTS) < EASY_WEIGHTS[items]
    _update(agent, items, [CLICK, UNSEEN] if first else [NO_CLICK, int(second)])


def _play(agent: Any, rounds: int) -> list[list[int]]:
    users, lists = np.random.default_rng(0), []
    for _ in range(rounds):
        lists.append(_act(agent))
        _show(agent, lists[-1], users)
    return lists


def _check_global_state(build: Build) -> None:
    python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        _play(build(0), 200)
        after = random.getstate(), np.random.get_state()  # noqa: NPY002
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
    if pickle.dumps(after) != pickle.dumps((python, numpy)):
        raise AgentMistake(
            "It uses global random state (np.random.… or random.…), which other code shares. "
            "Take a seed, and draw from your own np.random.default_rng(seed)."
        )


def _check_seed(build: Build) -> None:
    agents = [build(seed) for seed in (0, 0, 1, 2, 3)]
    first, again, *others = (_play(agent, 200) for agent in agents)
    if first != again:
        raise AgentMistake(
            "The same seed gave different lists, so the seed is ignored. Take a seed argument, "
            "pass it to np.random.default_rng, and keep no state on the class."
        )
    # An agent with no generator may rightly give the same lists for every seed.
    draws = any(
        isinstance(value, _GENERATORS) for value in getattr(agents[0], "__dict__", {}).values()
    )
    if draws and all(lists == first for lists in others) and _same_generators(agents[0], agents[2]):
        raise AgentMistake(
            "Different seeds gave the same random numbers, so the seed is ignored. Take a seed "
            "argument, and pass it to np.random.default_rng."
        )


def _same_generators(first: Any, second: Any) -> bool:
    return all(
        value.random() == vars(second)[name].random()
        for name, value in vars(first).items()
        if isinstance(value, _GENERATORS)
    )


def _check_unseen_slots(build: Build) -> None:
    """Give twins the same feedback, but for which of two equal items lies below the click."""
    shown = []
    for hidden in (1, 3):
        agent = build(0)
        even = [
            ([item, 5], [CLICK, UNSEEN] if click else [NO_CLICK] * 2)
            for item in (1, 3)
            for click in (0, 1)
        ]
        poor = [([2, 4], [NO_CLICK] * 2)]
        for items, feedback in (even + poor) * 100 + [([0, hidden], [CLICK, UNSEEN])] * 600:
            _act(agent)
            _update(agent, items, feedback)
        shown.append(np.array(_play(agent, 40)))
    if not np.array_equal(shown[0], shown[1]):
        one, three = (np.bincount(lists.ravel(), minlength=N_ITEMS) for lists in shown)
        gained = one[1] - three[1] + three[3] - one[3]
        raise AgentMistake(
            f"It takes an unseen slot (⋆, coded 2) as a {'click' if gained > 0 else 'miss'}. The "
            "user left before that slot, so it says nothing about its item: skip it in update()."
        )


def _check_learning(build: Build) -> None:
    """Let it explore by itself, and failing that, show it every item: it may just be greedy."""
    best = 0.0
    for logged_rounds in (0, 600):
        agent, users = build(0), np.random.default_rng(1)
        for _ in range(logged_rounds):
            _act(agent)
            _show(agent, users.permutation(N_ITEMS)[:N_SLOTS].tolist(), users)
        late = _play(agent, HORIZON - logged_rounds)[-500:]
        best = max(best, float(np.mean(EASY_WEIGHTS[np.array(late)] > 0.5)))
        if best > 0.44:  # Random lists get 1/3, and one good item in every list gets 1/2.
            return
    raise AgentMistake(
        f"It doesn't learn: after {HORIZON:,} rounds of an easy problem, only {best:.0%} of its "
        "slots hold one of the two good items. Does update() reach what act() reads, and "
        "does act() show the highest scores, not the lowest?"
    )
