"""Example answers for lab 6, as (verdict, answer) pairs. See `answers.py` for the verdicts.

A page is a list of items and a list of whether each was clicked. A trial is one reading of an item.
"""

import math

import pandas as pd

from answers import NO_HINT, RIGHT
from cascade_agents import score_agent


def rows(pages):
    """Return one row per shown item, with the number of clicks above it and on its whole page."""
    table = (
        pd.DataFrame(pages, columns=["item", "click"])
        .explode(["item", "click"])
        .astype({"click": int})
    )
    clicks = table.groupby(level=0).click
    return table.assign(above=clicks.cumsum() - table.click, in_all=clicks.transform("sum"))


def all_slots(table):
    return table.click >= 0


def through_last_click(table):
    return (table.above < table.in_all) | (table.in_all == 0)


def by_masks(mask, prior=1):
    """Return a `fit_cascade` whose trials are the rows that `mask(table)` selects."""

    def fit_cascade(pages):
        table = rows(pages)
        is_trial = mask(table)
        sums = table.assign(trials=is_trial, clicks=is_trial * table.click).groupby("item").sum()
        return ((prior + sums.clicks) / (2 * prior + sums.trials).clip(1)).to_dict()

    return fit_cascade


def by_lists(pages):
    read = []
    for items, clicks in pages:
        n_read = clicks.index(True) + 1 if True in clicks else len(items)
        read += zip(items[:n_read], clicks[:n_read], strict=True)
    return {
        item: (1 + read.count((item, True))) / (2 + sum(i == item for i, _ in read))
        for items, _ in pages
        for item in items
    }


def index(formula):
    """Return the agent that scores by `formula(m, r, c)`, where m is the item's click rate."""
    return score_agent(
        lambda clicks, examined, t, c=4.0: formula(clicks / examined, math.log(t) / examined, c)
    )


ANSWERS = {
    "naive_rates": [
        (RIGHT, lambda pages: rows(pages).groupby("item").click.mean().to_dict()),
        (RIGHT, by_masks(all_slots, prior=0)),
        ("needs a dict", lambda pages: list(by_masks(all_slots, prior=0)(pages).items())),
        ("not examined", by_masks(through_last_click, prior=0)),
        (
            "needs an entry",
            lambda pages: {k: v for k, v in rows(pages).groupby("item").click.mean().items() if v},
        ),
        (NO_HINT, lambda pages: (rows(pages).groupby("item").click.sum() / len(pages)).to_dict()),
    ],
    "fit_cascade": [
        (RIGHT, by_masks(lambda table: table.above == 0)),
        (RIGHT, by_lists),
        ("needs a dict", lambda pages: list(by_lists(pages).items())),
        ("work on a copy", lambda pages: by_lists([pages.pop() for _ in list(pages)])),
        ("aren't trials", by_masks(all_slots)),
        ("not the last", by_masks(through_last_click)),
        ("Add 1", by_masks(lambda table: table.above == 0, prior=0)),
        (NO_HINT, by_masks(lambda t: (t.above == 0) & (t.in_all > 0))),
    ],
    "MyIndex": [
        (RIGHT, index(lambda m, r, c: m + (m * (1 - m) * c * r) ** 0.5 + c * r)),
        (
            RIGHT,
            index(lambda m, r, c: m + math.sqrt(c * r) * (math.sqrt(m - m * m) + math.sqrt(c * r))),
        ),
        ("argument c", index(lambda m, r, c: m + math.sqrt(m * (1 - m) * 4 * r) + 4 * r)),
        ("last r", index(lambda m, r, c: m + math.sqrt(m * (1 - m) * c * r))),
        (NO_HINT, index(lambda m, r, c: m + math.sqrt(m * (1 - m) * c * r + c * r))),
        ("Keep `@score_agent`", lambda clicks, examined, t, c=4.0: 0),
    ],
}
