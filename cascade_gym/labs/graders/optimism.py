"""Graders for lab 2, on exploration with upper confidence bounds (UCB).

Each `check_NAME` function grades the exercise NAME. A `mistakes` dict maps each hint to the wrong
solution that earns it. In round t, an item with N (or `n`) examinations and the click rate m has
the score m + √(1.5 log t / N).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from _cascade_core.feedback import CLICK, UNSEEN
from cascade_agents.testing import check_agent
from cascade_gym.envs import CascadeBanditEnv
from cascade_gym.labs.grading import (
    ADDED_CODES,
    NotYet,
    as_in_the_lab,
    checked_list,
    counts_rounds_in_act,
    expect,
    format_value,
    matches,
)

# The problem that the student's agent is run on. The weights are attraction probabilities.
WEIGHTS = np.array([0.1, 0.3, 0.05, 0.5, 0.2, 0.4])
N_SLOTS = 3
ROUNDS = 1_000


def check_top_k(answer: Any) -> None:
    rng = np.random.default_rng(0)
    # np.argpartition happens to sort short arrays fully, so long ones are needed to detect its use.
    cases = [(np.array([0.1, 0.9, 0.3, np.inf]), 3), (np.array([-2.0, 0.5, -1]), 1)]
    cases += [(rng.permutation(size) / size, k) for size, k in ((12, 8), (100, 12), (1_000, 400))]
    mistakes = {
        "np.argsort puts the lowest first.": lambda scores, k: np.argsort(scores)[:k],
        "Those are the right items, lowest first.": lambda scores, k: np.argsort(scores)[-k:],
        "Those are scores: return their positions.": lambda scores, k: -np.sort(-scores)[:k],
        "np.argpartition leaves the k in any order.": (
            lambda scores, k: np.argpartition(-scores, k)[:k]
        ),
    }
    expect(answer, lambda scores, k: np.argsort(-scores)[:k], cases, mistakes)
    for scores in (np.full(4, np.inf), np.array([0.5, np.inf, 0.2, 0.5])):
        with as_in_the_lab("Your agent needs k different integers, even if scores are equal."):
            got = answer(scores.copy(), 3)
            best = np.argsort(-scores, kind="stable")[:3]
            if len(set(got)) < 3 or not matches(scores[np.asarray(got)], scores[best]):
                raise NotYet(
                    f"For scores={format_value(scores)}, k=3 you gave {format_value(got)}. One "
                    f"right answer is {format_value(best)}."
                )


def _ucb(clicks: Any, examined: Any, t: float) -> Any:
    """Return CascadeUCB1's scores, which are infinite for items that were never examined."""
    with np.errstate(all="ignore"):
        return _inf_if_unexamined(clicks / examined + np.sqrt(1.5 * np.log(t) / examined), examined)


def _inf_if_unexamined(scores: Any, examined: Any) -> Any:
    return np.where(examined > 0, scores, np.inf)


def check_ucb_scores(answer: Any) -> None:
    cases = [
        (np.array([3.0, 0.0]), np.array([6.0, 24.0]), 50),
        (np.zeros(2), np.zeros(2), 1),
        (np.array([1.0, 0.0, 2.0]), np.array([1.0, 0.0, 7.0]), 9),
    ]
    mistakes = {
        "0/0 is NaN: set those scores to np.inf yourself.": (
            lambda clicks, n, t: clicks / n + np.sqrt(1.5 * np.log(t) / n)
        ),
        "N belongs under the square root too.": (
            lambda clicks, n, t: _inf_if_unexamined((clicks + np.sqrt(1.5 * np.log(t))) / n, n)
        ),
        "m is the click rate, not the number of clicks.": (
            lambda clicks, n, t: _ucb(clicks * n, n, t)
        ),
        "The logarithm is the natural one, np.log.": (
            lambda clicks, n, t: _ucb(clicks, n, math.exp(math.log10(t)))  # uses log10(t)
        ),
    }
    expect(answer, _ucb, cases, mistakes, returns=np.ndarray)


class Bookkeeping(NamedTuple):
    """How an agent updates its counts and its round number t. The defaults are correct."""

    t_increment: Callable[[Any], int] = lambda observation: 1
    by_slot: bool = False
    counts_unseen: bool = False
    adds_codes: bool = False


_BOOKKEEPING_MISTAKES = {
    "Your t never grows.": Bookkeeping(t_increment=lambda observation: 0),
    "Your t grows once a slot, not once a round.": Bookkeeping(t_increment=len),
    "Your t grows once for each examined slot, not once a round.": Bookkeeping(
        t_increment=lambda observation: int((observation != UNSEEN).sum())
    ),
    "You count by slot number. The item in slot k is ranking[k].": Bookkeeping(by_slot=True),
    "You count an unseen slot as a miss.": Bookkeeping(counts_unseen=True),
    ADDED_CODES: Bookkeeping(adds_codes=True),
    f"{ADDED_CODES} It isn't an examination either.": Bookkeeping(
        adds_codes=True, counts_unseen=True
    ),
}


def _first_wrong_list(rounds: list[Any], bookkeeping: Bookkeeping, t: int) -> str | None:
    """Replay the (ranking, observation) pairs, starting at round `t`, and find the first error.

    Returns a message about the first list that doesn't have the highest scores, best first, or None
    if all the lists are correct. Ties may be broken in any way.
    """
    clicks, examined = np.zeros((2, WEIGHTS.size))
    for number, (ranking, observation) in enumerate(rounds, start=1):
        scores = _ucb(clicks, examined, t)
        best = np.argsort(-scores, kind="stable")[:N_SLOTS]
        if not np.allclose(scores[ranking], scores[best], rtol=0, atol=1e-9):
            return (
                f"In round {number}, after {format_value(clicks.astype(int))} clicks in "
                f"{format_value(examined.astype(int))} examinations, you showed "
                f"{format_value(ranking)}. The scores are {format_value(scores)}, so it should be "
                f"{format_value(best)}."
            )
        items = np.arange(N_SLOTS) if bookkeeping.by_slot else ranking
        clicks[items] += observation if bookkeeping.adds_codes else observation == CLICK
        examined[items] += 1 if bookkeeping.counts_unseen else observation != UNSEEN
        t += bookkeeping.t_increment(observation)
    return None


def check_MyUCB1(answer: Any) -> None:
    agent = answer(WEIGHTS.size, N_SLOTS)
    env = CascadeBanditEnv(n_slots=N_SLOTS, weights=WEIGHTS)
    env.reset(seed=0)
    rounds = []
    for _ in range(ROUNDS):
        ranking = np.array(checked_list(agent.act(), WEIGHTS.size, N_SLOTS))
        observation = env.step(ranking)[0]
        rounds.append((ranking, observation))
        agent.update(ranking.copy(), observation.copy())

    # An agent that advances t at the start of act() may use t = 2 in its first round.
    initial_ts = (1, 2) if counts_rounds_in_act(answer(WEIGHTS.size, N_SLOTS)) else (1,)

    def agent_follows(bookkeeping: Bookkeeping) -> bool:
        return any(_first_wrong_list(rounds, bookkeeping, t) is None for t in initial_ts)

    correct = Bookkeeping()
    if not agent_follows(correct):
        hints = [hint for hint, mistake in _BOOKKEEPING_MISTAKES.items() if agent_follows(mistake)]
        if _first_wrong_list(rounds, correct, t=2) is None:
            hints.append("Your t is one ahead: it must be 1 in the first round.")
        message = _first_wrong_list(rounds, correct, t=1)
        # If several mistakes fit, a hint could name the wrong one.
        raise NotYet(f"{message} {hints[0]}" if len(hints) == 1 else message)
    if np.shape(getattr(agent, "examined", ())) != WEIGHTS.shape:
        raise NotYet("Keep each item's N in the array `self.examined`, which the lab plots.")
    check_agent(answer)


def check_looks_needed(answer: Any) -> None:
    """The answer is the number of examinations N at which an item's bonus shrinks to `gap`."""
    mistakes = {
        "Undoing the root squares the gap.": lambda gap, t: 1.5 * np.log(t) / gap,
        "The 1.5 is missing.": lambda gap, t: np.log(t) / gap**2,
        "That is √N.": lambda gap, t: np.sqrt(1.5 * np.log(t)) / gap,
    }

    def reference(gap: Any, t: int) -> Any:
        return 1.5 * np.log(t) / gap**2

    # The tolerance lets the student round to a whole number of examinations.
    expect(answer, reference, [(0.1, 50), (0.03, 30_000)], mistakes, tolerance=1)
    with as_in_the_lab("The next cell passes an array of gaps, which `math`'s functions refuse."):
        expect(answer, reference, [(np.array([0.1, 0.25, 0.5]), 30_000)], {}, tolerance=1)
