"""Graders for lab 6, on fitting a click model to a click log."""

import math
from collections import Counter
from functools import partial
from typing import Any

from cascade_agents.compiling.score_agent import ScoreAgent
from cascade_gym.labs.grading import Mistakes, NotYet, expect

# Each page is the items that were shown, and whether each one was clicked.
PAGES = [
    (["a", "b", "c"], [False, True, False]),
    (["b", "a", "d"], [True, False, True]),
    (["c", "a"], [False, False]),
    (["a", "c", "b"], [False, False, True]),
    (["c", "b", "a"], [True, False, False]),
]


def _rates(pages: Any, reads_to: str = "end", prior: int = 0) -> dict[str, float]:
    """Return each item's click rate, after adding `prior` clicks and `prior` misses.

    The user is assumed to read down to the "first" click, the "last" click, or the page's "end".
    """
    clicks: Counter[str] = Counter()
    trials: Counter[str] = Counter()
    for items, clicked in pages:
        click_slots = [slot for slot, click in enumerate(clicked) if click]
        if reads_to == "end" or not click_slots:
            n_read = len(items)
        elif reads_to == "first":
            n_read = click_slots[0] + 1
        else:
            n_read = click_slots[-1] + 1
        for slot in range(n_read):
            trials[items[slot]] += 1
            clicks[items[slot]] += clicked[slot]
    all_items = sorted({item for items, _ in pages for item in items})
    return {item: (prior + clicks[item]) / max(2 * prior + trials[item], 1) for item in all_items}


def _by_item(rates: Any) -> Any:
    """Return the rates of the items a to d as a list, with NaN for a missing item."""
    return [dict(rates).get(item, math.nan) for item in "abcd"]


def check_naive_rates(answer: Any) -> None:
    mistakes: Mistakes = {
        "Divide by the times shown, not examined.": partial(_rates, reads_to="last"),
        "Every item that was shown needs an entry.": (
            lambda pages: {item: rate for item, rate in _rates(pages).items() if rate}
        ),
    }
    expect(answer, lambda pages: _rates(pages), [(PAGES,), (PAGES[:2],)], mistakes, view=_by_item)


def check_fit_cascade(answer: Any) -> None:
    mistakes: Mistakes = {
        "Slots below the first click are no trials.": partial(_rates, prior=1),
        "Stop at the first click, not the last.": partial(_rates, reads_to="last", prior=1),
        "Add 1 to the clicks and 2 to the trials.": partial(_rates, reads_to="first"),
        "An item that was shown but never read gets 1/2.": (
            lambda pages: {k: w for k, w in _rates(pages, "first", 1).items() if k != "d"}
        ),
    }
    cases = [(PAGES,), (PAGES[:2],)]
    expect(answer, lambda pages: _rates(pages, "first", 1), cases, mistakes, view=_by_item)


def _index(clicks: float, examined: float, t: float, c: float, last_term: int = 1) -> float:
    """Return the upper confidence bound that the MyIndex exercise asks for."""
    mean = clicks / examined
    rate = c * math.log(t) / examined
    return mean + math.sqrt(mean * (1 - mean) * rate) + last_term * rate


def check_MyIndex(answer: Any) -> None:
    if not (isinstance(answer, type) and issubclass(answer, ScoreAgent)):
        raise NotYet("Keep `@score_agent` on the line above MyIndex.")

    def score(clicks: float, examined: float, t: float, c: float) -> Any:
        return answer.formula(clicks=clicks, examined=examined, t=t, c=c)

    mistakes: Mistakes = {
        "Use the argument c, or `tune` can't change it.": (
            lambda clicks, examined, t, c: _index(clicks, examined, t, 4.0)
        ),
        "Without the last r, an item with no click gets no bonus.": partial(_index, last_term=0),
    }
    cases = [(3, 10, 50, 4.0), (0, 7, 20, 0.5), (40, 50, 900, 0.1)]
    expect(score, lambda clicks, examined, t, c: _index(clicks, examined, t, c), cases, mistakes)
