"""Measure how well each click model predicts held-out pages."""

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

BY_SLOT = "one rate a slot"  # the baseline, which ignores the items


class Evaluation(NamedTuple):
    perplexities: dict[str, float]
    observed: Floats  # the held-out pages' click rate in each slot
    expected: dict[str, Floats]  # each model's predicted click rate in each slot


def evaluate(train: ClickLog, test: ClickLog) -> Evaluation:
    """Fit every click model and the baseline to `train`, and score them on `test`."""
    fits = {model: fit_clicks(train, model) for model in MODELS}
    rates = np.array([smoothed(train.click[rows].sum(), rows.size) for _, rows in train.slots()])
    clicks = [test.click[rows] for _, rows in test.slots()]
    baseline = perplexity_of(
        (slot_parameter_at(rates, slot), click) for slot, click in enumerate(clicks)
    )
    return Evaluation(
        {model: fit.perplexity(test) for model, fit in fits.items()} | {BY_SLOT: baseline},
        np.array([click.mean() for click in clicks]),
        {model: fit.click_rates(test) for model, fit in fits.items()},
    )
