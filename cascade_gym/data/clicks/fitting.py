"""Fit a click model to a log, after Chuklin, Markov and de Rijke (2015), and evaluate the fit.

A *page* is one list of results that a user saw, and a *slot* is one position in that list.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints
from cascade_gym.data.clicks.log import ClickLog
from cascade_gym.data.clicks.reading import read_clicks

if TYPE_CHECKING:
    from pandas import DataFrame

MODELS = ("cascade", "dcm", "dbn", "pbm")
EM_ROUNDS = 50  # iterations of expectation-maximization (EM)
BASELINE = "one rate a slot"  # a model with one click rate per slot (list position), for any item


@dataclass(frozen=True, eq=False)
class FittedClicks:
    """The result of `fit_clicks`. Pass it as `clicks=` to build many envs from one fit.

    Attributes:
        model: `"cascade"`, `"dcm"` (dependent clicks), `"dbn"` (dynamic Bayesian network) or
            `"pbm"` (position-based).
        pairs: Each `(query, item)`, as text. The next three arrays are in this order.
        shown: How often each pair was shown.
        attraction: Each pair's probability of being clicked when it is examined.
        satisfaction: For `"dbn"`, each pair's probability that the user stops after clicking it.
            Otherwise `None`.
        by_slot: For `"dcm"`, the probability of continuing after a click in each slot. For `"pbm"`,
            each slot's examination probability. Otherwise `None`.
        description: One line that says what it was fitted to.
    """

    model: str
    pairs: list[tuple[str, str]] = field(repr=False)
    shown: Ints = field(repr=False)
    attraction: Floats = field(repr=False)
    satisfaction: Floats | None = field(repr=False)
    by_slot: Floats | None = field(repr=False)
    description: str
    _log_digest: str = field(repr=False)

    def table(self) -> "DataFrame":
        """Return the fitted parameters as a table.

        Returns:
            A DataFrame with a row for each query and item that the log showed together:

            - `query`, `item`: their ids, as text.
            - `shown`: how often the item was shown for the query.
            - `attraction`: its probability of being clicked when it is examined.
            - `satisfaction`: only for `"dbn"`, the probability that the user stops after a click.
        """
        import pandas as pd

        table = pd.DataFrame(self.pairs, columns=["query", "item"])
        table = table.assign(shown=self.shown, attraction=self.attraction)
        if self.satisfaction is not None:
            table["satisfaction"] = self.satisfaction
        return table[self.shown > 0].reset_index(drop=True)

    def perplexity(self, log: Any) -> float:
        """Measure how well the model predicts the clicks of a log, usually a held-out one.

        Args:
            log: A `ClickLog`, or whatever `read_clicks` takes.

        Returns:
            The mean over slots of 2^(−mean log₂ P(the slot's outcome)), where P is not conditioned
            on the slots above. 1 is perfect, and 2 is no better than a coin toss.

        Raises:
            ValueError: If the log can't be read.
        """
        return _perplexity_of(self._click_probabilities(read_clicks(log)))

    def click_rates(self, log: Any) -> Floats:
        """Return the click rate that the model expects in each slot of this log's pages.

        Args:
            log: A `ClickLog`, or whatever `read_clicks` takes.

        Returns:
            One rate for each slot from the top, down to the last slot of the longest page.

        Raises:
            ValueError: If the log can't be read.
        """
        slots = self._click_probabilities(read_clicks(log))
        return np.array([probabilities.mean() for probabilities, _ in slots])

    def digest(self) -> str:
        """Identify the log that the model was fitted to.

        Returns:
            That log's `digest()`.
        """
        return self._log_digest

    def _click_probabilities(self, log: ClickLog) -> Iterator[tuple[Floats, Any]]:
        """For each slot, yield every page's predicted click probability and its actual click."""
        known = {pair: index for index, pair in enumerate(self.pairs)}
        # A pair that the fit hasn't seen gets the index −1, which selects the appended 1/2.
        indices = np.array([known.get(pair, -1) for pair in log.pairs])
        attraction = np.append(self.attraction, 0.5)[indices]
        satisfaction = None
        if self.satisfaction is not None:
            satisfaction = np.append(self.satisfaction, 0.5)[indices]
        reached = np.ones(len(log))  # each page's probability that the user examines this slot
        for slot, (pages, rows) in enumerate(log.slots()):  # `rows` indexes `pair` and `click`
            pair = log.pair[rows]
            slot_parameter = _slot_parameter_at(self.by_slot, slot)
            if self.model == "pbm":
                yield attraction[pair] * slot_parameter, log.click[rows]
                continue
            yield attraction[pair] * reached[pages], log.click[rows]
            stop_after_click: float | Floats
            if self.model == "dcm":
                stop_after_click = 1 - slot_parameter
            elif satisfaction is not None:
                stop_after_click = satisfaction[pair]
            else:
                stop_after_click = 1
            reached[pages] *= 1 - attraction[pair] * stop_after_click

    def __deepcopy__(self, memo: dict[int, Any]) -> "FittedClicks":
        return self  # It is immutable, and Gymnasium deep-copies env arguments several times.


def _slot_parameter_at(by_slot: Floats | None, slot: int) -> float:
    """Return a slot's parameter, or the prior of 1/2 if the fit has none for that slot."""
    return 0.5 if by_slot is None or slot >= by_slot.size else float(by_slot[slot])


def _perplexity_of(slots: Iterator[tuple[Any, Any]]) -> float:
    """Return the mean perplexity over slots, given each slot's click probabilities and clicks."""
    # Avoid log(0): the probability of reaching the end of a long page can underflow.
    smallest = np.finfo(np.float64).tiny
    log_likelihoods = [
        np.log2(np.where(click, probability, 1 - probability).clip(smallest)).mean()
        for probability, click in slots
    ]
    return float(np.mean(np.exp2(-np.array(log_likelihoods))))


def _smoothed(successes: Any, trials: Any) -> Floats:
    """Estimate a probability with Laplace smoothing."""
    rate: Floats = (1 + successes) / (2 + trials)
    return rate


def fit_clicks(log: Any, model: str = "cascade") -> FittedClicks:
    """Fit a click model to a log: each (query, item) pair's attraction, and other parameters.

    Every parameter is (1 + successes)/(2 + trials), which is 1/2 where the log has no data.

    Args:
        log: A `ClickLog`, or whatever `read_clicks` takes.
        model: `"cascade"`, `"dcm"` (dependent clicks), `"dbn"` (dynamic Bayesian network, in which
            an unsatisfied user always continues) or `"pbm"` (position-based).

    Returns:
        The fitted model, which `ClickLogBandit-v0` takes as `clicks=`.

    Raises:
        ValueError: If the model is unknown, the log can't be read, or `log` is a `FittedClicks`
            of another model.

    Examples:
        Item `a` is examined three times and clicked twice, which gives (1 + 2)/(2 + 3). Item `b`
        is examined once and not clicked.

        >>> import pandas as pd
        >>> from cascade_gym.data import fit_clicks
        >>> pages = {"query": "lamp", "items": [["a", "b"]] * 3, "clicks": [[1, 0], [1, 0], [0, 0]]}
        >>> fit_clicks(pd.DataFrame(pages), "cascade").table().round(2)
          query item  shown  attraction
        0  lamp    a      3        0.60
        1  lamp    b      3        0.33
    """
    checks.one_of("model", model, MODELS)
    if isinstance(log, FittedClicks):
        if log.model != model:
            raise ValueError(f'These clicks are fitted as "{log.model}" already, not "{model}".')
        return log
    log = read_clicks(log)
    if model not in log._fits:
        parameters = _by_em(log) if model == "pbm" else _by_counting(log, model)
        shown: Any = sum(
            np.bincount(log.pair[rows], minlength=len(log.pairs)) for _, rows in log.slots()
        )
        log._fits[model] = FittedClicks(
            model, log.pairs, shown, *parameters, log.description, log.digest()
        )
    fitted: FittedClicks = log._fits[model]
    return fitted


def _by_counting(log: ClickLog, model: str) -> tuple[Floats, Floats | None, Floats | None]:
    """Fit "cascade", "dcm" or "dbn", and return `attraction`, `satisfaction` and `by_slot`.

    A page counts as examined down to its last click, or its first for the cascade model. A page
    with no click counts as examined to its end.
    """
    last_slot: Any = np.full(len(log), np.iinfo(np.int64).max)  # each page's last examined slot
    for slot, (pages, rows) in enumerate(log.slots()):
        clicked = pages[log.click[rows]]
        last_slot[clicked] = np.minimum(last_slot[clicked], slot) if model == "cascade" else slot
    n_pairs = len(log.pairs)
    examinations, clicks, last_clicks = np.zeros((3, n_pairs))
    continuation = []
    for slot, (pages, rows) in enumerate(log.slots()):
        is_examined = slot <= last_slot[pages]
        is_last_click = slot == last_slot[pages]
        is_click = log.click[rows] & is_examined
        examinations += np.bincount(log.pair[rows[is_examined]], minlength=n_pairs)
        clicks += np.bincount(log.pair[rows[is_click]], minlength=n_pairs)
        last_clicks += np.bincount(log.pair[rows[is_last_click]], minlength=n_pairs)
        continuation.append(_smoothed(is_click.sum() - is_last_click.sum(), is_click.sum()))
    satisfaction = _smoothed(last_clicks, clicks) if model == "dbn" else None
    by_slot = np.array(continuation) if model == "dcm" else None
    return _smoothed(clicks, examinations), satisfaction, by_slot


def _by_em(log: ClickLog) -> tuple[Floats, None, Floats]:
    """Fit the position-based model, and return `attraction`, `satisfaction` and `by_slot`.

    All impressions of one pair in one slot have the same posterior, so EM works on their counts.
    """
    counts_by_slot = []
    for slot, (_, rows) in enumerate(log.slots()):
        shown = np.bincount(log.pair[rows])
        clicks = np.bincount(log.pair[rows], weights=log.click[rows])
        present = np.flatnonzero(shown)
        counts_by_slot.append(
            (present, np.full(present.size, slot), shown[present], clicks[present])
        )
    # These four arrays have one entry for each (pair, slot) that occurs in the log.
    pair, slot_of, shown, clicks = map(np.concatenate, zip(*counts_by_slot, strict=True))
    attraction = np.full(len(log.pairs), 0.5)
    examination = np.full(len(counts_by_slot), 0.5)

    def updated(group: Ints, size: int, posterior: Floats) -> Floats:
        """Re-estimate one parameter for each group, where a group is a pair or a slot.

        A click is one success. An impression with no click is a fractional success, `posterior`:
        the probability that the item was attractive, or that the slot was examined, given no click.
        """
        successes = np.bincount(group, clicks + (shown - clicks) * posterior, size)
        return _smoothed(successes, np.bincount(group, shown, size))

    for _ in range(EM_ROUNDS):
        # w is the probability that the item is attractive, and kappa that the slot is examined.
        w, kappa = attraction[pair], examination[slot_of]
        attraction = updated(pair, attraction.size, w * (1 - kappa) / (1 - w * kappa))
        examination = updated(slot_of, examination.size, kappa * (1 - w) / (1 - w * kappa))
    return attraction, None, examination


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
    rates = np.array([_smoothed(click.sum(), click.size) for click in train_clicks])
    baseline = _perplexity_of(
        (_slot_parameter_at(rates, slot), click) for slot, click in enumerate(test_clicks)
    )
    return Evaluation(
        {model: fit.perplexity(test) for model, fit in fits.items()} | {BASELINE: baseline},
        np.array([click.mean() for click in test_clicks]),
        {model: fit.click_rates(test) for model, fit in fits.items()},
    )
