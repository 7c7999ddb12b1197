"""Lab 2."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.feedback import CLICK, UNSEEN
from cascade_agents.testing import check_agent
from cascade_gym.envs import CascadeBanditEnv
from cascade_gym.labs.grading import NotYet, counts_in_act, expect, shown

WEIGHTS, N_SLOTS, ROUNDS = np.array([0.1, 0.3, 0.05, 0.5, 0.2, 0.4]), 3, 1_000


def check_top_k(answer: Any) -> None:
    rng = np.random.default_rng(0)
    # NumPy's partition happens to sort a short array, so two of the cases are long.
    cases = [(np.array([0.1, 0.9, 0.3, np.inf]), 3), (np.array([-2.0, 0.5, -1]), 1)]
    cases += [(rng.permutation(size) / size, k) for size, k in ((12, 8), (100, 12), (1_000, 400))]
    slips = {
        "np.argsort puts the lowest first.": lambda scores, k: np.argsort(scores)[:k],
        "Those are the right items, lowest first.": lambda scores, k: np.argsort(scores)[-k:],
        "Those are scores: return their positions.": lambda scores, k: -np.sort(-scores)[:k],
        "np.argpartition leaves the k in any order.": (
            lambda scores, k: np.argpartition(-scores, k)[:k]
        ),
    }
    expect(answer, lambda scores, k: np.argsort(-scores)[:k], cases, slips)


def _ucb(clicks: Any, examined: Any, t: float) -> Any:
    with np.errstate(all="ignore"):
        return _or_infinity(clicks / examined + np.sqrt(1.5 * np.log(t) / examined), examined)


def _or_infinity(scores: Any, examined: Any) -> Any:
    return np.where(examined > 0, scores, np.inf)


def check_ucb_scores(answer: Any) -> None:
    cases = [
        (np.array([3.0, 0.0]), np.array([6.0, 24.0]), 50),
        (np.zeros(2), np.zeros(2), 1),
        (np.array([1.0, 0.0, 2.0]), np.array([1.0, 0.0, 7.0]), 9),
    ]
    slips = {
        "0/0 is NaN: set those scores to np.inf yourself.": (
            lambda clicks, n, t: clicks / n + np.sqrt(1.5 * np.log(t) / n)
        ),
        "The root covers N too.": (
            lambda clicks, n, t: _or_infinity((clicks + np.sqrt(1.5 * np.log(t))) / n, n)
        ),
        "m is the click rate, not the number of clicks.": (
            lambda clicks, n, t: _ucb(clicks * n, n, t)
        ),
        "The logarithm is the natural one, np.log.": (
            lambda clicks, n, t: _ucb(clicks, n, math.exp(math.log10(t)))
        ),
    }
    expect(answer, _ucb, cases, slips)


class Bookkeeping(NamedTuple):
    """How an agent keeps its counts and its clock. The defaults are the right ones."""

    ticks: Callable[[Any], int] = lambda observation: 1
    by_slot: bool = False
    counts_unseen: bool = False


_SLIPS = {
    "Your t never grows.": Bookkeeping(ticks=lambda observation: 0),
    "Your t grows once a slot, not once a round.": Bookkeeping(ticks=len),
    "Your t grows once for each examined slot, not once a round.": Bookkeeping(
        ticks=lambda observation: int((observation != UNSEEN).sum())
    ),
    "You count by slot number. The item in slot k is ranking[k].": Bookkeeping(by_slot=True),
    "You count an unseen slot as a miss.": Bookkeeping(counts_unseen=True),
}


def _first_surprise(rounds: list[Any], keeping: Bookkeeping, t: int) -> str | None:
    """Describe the first list that isn't the K highest scores, however ties are broken."""
    clicks, examined = np.zeros((2, WEIGHTS.size))
    for number, (ranking, observation) in enumerate(rounds, start=1):
        scores = _ucb(clicks, examined, t)
        best = np.argsort(-scores, kind="stable")[:N_SLOTS]
        if not np.allclose(scores[ranking], scores[best], 0, 1e-9):
            return (
                f"In round {number}, after {shown(clicks.astype(int))} clicks in "
                f"{shown(examined.astype(int))} examinations, you showed {shown(ranking)}. The "
                f"scores are {shown(scores)}, so it should be {shown(best)}."
            )
        items = np.arange(N_SLOTS) if keeping.by_slot else ranking
        clicks[items] += observation == CLICK
        examined[items] += (observation != UNSEEN) | keeping.counts_unseen
        t += keeping.ticks(observation)
    return None


def check_MyUCB1(answer: Any) -> None:
    agent, env, rounds = (
        answer(WEIGHTS.size, N_SLOTS),
        CascadeBanditEnv(None, N_SLOTS, weights=WEIGHTS),
        [],
    )
    env.reset(seed=0)
    for _ in range(ROUNDS):
        returned = agent.act()
        try:
            ranking = np.array(checks.ranking(returned, WEIGHTS.size, N_SLOTS))
        except ValueError as error:
            raise NotYet(f"act() returned a bad list. {error}") from None
        rounds.append((ranking, env.step(ranking)[0]))
        agent.update(*(array.copy() for array in rounds[-1]))

    first_rounds = (1, 2) if counts_in_act(answer(WEIGHTS.size, N_SLOTS)) else (1,)

    def explains(keeping: Bookkeeping) -> bool:
        return any(_first_surprise(rounds, keeping, first) is None for first in first_rounds)

    if not explains(Bookkeeping()):
        hints = [hint for hint, keeping in _SLIPS.items() if explains(keeping)]
        if _first_surprise(rounds, Bookkeeping(), 2) is None:
            hints.append("Your t is one ahead: it is 1 in the first round.")
        surprise = str(_first_surprise(rounds, Bookkeeping(), 1))
        raise NotYet(" ".join([surprise, *(hints if len(hints) == 1 else [])]))
    check_agent(answer)


def check_looks_needed(answer: Any) -> None:
    slips = {
        "Undoing the root squares the gap.": lambda gap, t: 1.5 * np.log(t) / gap,
        "The 1.5 is missing.": lambda gap, t: np.log(t) / gap**2,
        "That is √N.": lambda gap, t: np.sqrt(1.5 * np.log(t)) / gap,
    }
    cases = [(0.1, 50), (0.03, 30_000)]
    # Rounding to a whole number of looks is fine.
    expect(answer, lambda gap, t: 1.5 * np.log(t) / gap**2, cases, slips, tolerance=1)
