"""Example answers for lab 6, in the format that `answers.py` describes."""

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


def by_masks(mask, prior=1):
    def fit_cascade(pages):
        table = rows(pages)
        sums = table.assign(n=mask(table), c=mask(table) * table.click).groupby("item").sum()
        return ((prior + sums.c) / (2 * prior + sums.n).clip(1)).to_dict()

    return fit_cascade


def by_lists(pages):
    read = [
        (i, c)
        for items, clicks in pages
        for i, c in zip(items, clicks[: [*clicks, True].index(True) + 1], strict=False)
    ]
    return {
        item: (1 + read.count((item, True))) / (2 + sum(i == item for i, _ in read))
        for items, _ in pages
        for item in items
    }


def index(formula):
    return score_agent(
        lambda clicks, examined, t, c=4.0: formula(clicks / examined, math.log(t) / examined, c)
    )


ANSWERS = {
    "naive_rates": [
        (RIGHT, lambda pages: rows(pages).groupby("item").click.mean().to_dict()),
        (RIGHT, by_masks(lambda table: table.click >= 0, prior=0)),
        ("not examined", by_masks(lambda t: (t.above < t.in_all) | (t.in_all == 0), prior=0)),
        (
            "needs an entry",
            lambda pages: {k: v for k, v in rows(pages).groupby("item").click.mean().items() if v},
        ),
        (NO_HINT, lambda pages: (rows(pages).groupby("item").click.sum() / len(pages)).to_dict()),
    ],
    "fit_cascade": [
        (RIGHT, by_masks(lambda table: table.above == 0)),
        (RIGHT, by_lists),
        ("no trials", by_masks(lambda table: table.click >= 0)),
        ("not the last", by_masks(lambda t: (t.above < t.in_all) | (t.in_all == 0))),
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
