"""Measure how well each click model predicts the clicks on held-out pages of results."""

from typing import NamedTuple

import numpy as np

from _cascade_core.arrays import Floats
from cascade_gym.data.clicks.fitting import (
    MODELS,
    fit_clicks,
    perplexity_of,
    slot_parameter_at,
    smoothed,
)
from cascade_gym.data.clicks.log import ClickLog

BASELINE = "one rate a slot"  # a model with one click rate per slot (list position), for any item


class Evaluation(NamedTuple):
    perplexities: dict[str, float]
    observed: Floats  # the held-out pages' click rate in each slot
    expected: dict[str, Floats]  # each model's predicted click rate in each slot


def evaluate(train: ClickLog, test: ClickLog) -> Evaluation:
    """Fit every click model and the baseline to `train`, and score them on `test`."""
    fits = {model: fit_clicks(train, model) for model in MODELS}
    # Each slot's clicks, with one entry for every page that has the slot.
    train_clicks = (train.click[indices] for _, indices in train.slots())
    test_clicks = [test.click[indices] for _, indices in test.slots()]
    rates = np.array([smoothed(click.sum(), click.size) for click in train_clicks])
    baseline = perplexity_of(
        (slot_parameter_at(rates, slot), click) for slot, click in enumerate(test_clicks)
    )
    return Evaluation(
        {model: fit.perplexity(test) for model, fit in fits.items()} | {BASELINE: baseline},
        np.array([click.mean() for click in test_clicks]),
        {model: fit.click_rates(test) for model, fit in fits.items()},
    )
