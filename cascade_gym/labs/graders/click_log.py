"""Graders for lab 6, on fitting a click model to a click log.

Each `check_NAME` function grades the exercise NAME. A `mistakes` dict maps each hint to the wrong
solution that earns it. A trial is one occasion on which the user is assumed to have read an item.
"""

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
CASES = [(PAGES,), (PAGES[:2],)]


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
    """The answer is each item's clicks per time shown."""
    mistakes: Mistakes = {
        "Divide by the times shown, not examined.": partial(_rates, reads_to="last"),
        "Every item that was shown needs an entry.": (
            lambda pages: {item: rate for item, rate in _rates(pages).items() if rate}
        ),
    }
    expect(answer, lambda pages: _rates(pages), CASES, mistakes, as_array=_by_item, returns=dict)


def check_fit_cascade(answer: Any) -> None:
    def reference(pages: Any) -> dict[str, float]:
        return _rates(pages, reads_to="first", prior=1)

    never_read = "d"  # In PAGES, this item appears only below a click.
    mistakes: Mistakes = {
        "Slots below the first click aren't trials.": partial(_rates, prior=1),
        "Stop at the first click, not the last.": partial(_rates, reads_to="last", prior=1),
        "Add 1 to the clicks and 2 to the trials.": partial(_rates, reads_to="first"),
        "An item that was shown but never read gets 1/2.": (
            lambda pages: {item: w for item, w in reference(pages).items() if item != never_read}
        ),
    }
    expect(answer, reference, CASES, mistakes, as_array=_by_item, returns=dict)


def _index(clicks: float, examined: float, t: float, c: float, last_term: bool = True) -> float:
    """Return the MyIndex exercise's upper confidence bound in round t. `c` scales its bonus."""
    mean = clicks / examined
    r = c * math.log(t) / examined
    return mean + math.sqrt(mean * (1 - mean) * r) + (r if last_term else 0)


def check_MyIndex(answer: Any) -> None:
    if not (isinstance(answer, type) and issubclass(answer, ScoreAgent)):
        raise NotYet("Keep `@score_agent` on the line above MyIndex.")

    # The decorator turns the student's function into an agent class, and keeps it as `formula`.
    def score(clicks: float, examined: float, t: float, c: float) -> Any:
        return answer.formula(clicks=clicks, examined=examined, t=t, c=c)

    mistakes: Mistakes = {
        "Use the argument c, or `tune` can't change it.": (
            lambda clicks, examined, t, c: _index(clicks, examined, t, c=4.0)
        ),
        "Without the last r, an item with no click gets no bonus.": partial(
            _index, last_term=False
        ),
    }
    cases = [(3, 10, 50, 4.0), (0, 7, 20, 0.5), (40, 50, 900, 0.1), (1, 1, 2, 4.0)]
    expect(score, lambda clicks, examined, t, c: _index(clicks, examined, t, c), cases, mistakes)
