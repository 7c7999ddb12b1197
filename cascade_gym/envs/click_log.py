"""A bandit whose click model is fitted to a click log."""

import itertools
from typing import Any

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Ints
from cascade_gym.click_models.cascade import CascadeModel
from cascade_gym.click_models.dbn import DBNModel
from cascade_gym.click_models.dependent_click import DependentClickModel
from cascade_gym.click_models.position_based import PositionBasedModel
from cascade_gym.data import FittedClicks, fit_clicks, read_clicks
from cascade_gym.envs.base import ClickEnv, Instance


class ClickLogBanditEnv(ClickEnv):
    """A bandit whose click model is fitted to one query of a click log.

    See `ClickEnv` for the spaces and the episode end.

    ## Description

    The env [fits a click model to your log](../click-logs.md), and simulates the users of one
    query with it. The items are the L that the log shows most often for that query.

    ## Rewards

    The clicks and the rewards are those of the env that has the same click model.

    | `model` | click model | env |
    |---|---|---|
    | `"cascade"` | cascade | `CascadeBandit-v0` |
    | `"dcm"` | dependent click | `DependentClickBandit-v0` |
    | `"dbn"` | dynamic Bayesian network | `DBNClickBandit-v0`, with `persistence=1` |
    | `"pbm"` | position-based | `PositionBasedBandit-v0` |

    Args:
        clicks: A path, a DataFrame, or the result of `read_clicks` or `fit_clicks`.
        model: `"cascade"`, `"dcm"`, `"dbn"` or `"pbm"`. The default is `"cascade"`, or the model
            that `clicks` is already fitted with.
        query: The query to simulate. By default `instance_seed` picks one of the queries that
            qualify under `min_shown`, and an experiment spreads its runs evenly over them.
        n_items: The number of items, L.
        n_slots: The length of a list, K.
        min_shown: A query qualifies if L of its items were each shown at least this often. If no
            query does, the error message suggests values that would work.
        columns: The log's columns, [as for `read_clicks`](../click-logs.md#reading).
        gaps: What to do with a logged list that skips a position, as for `read_clicks`.
        **common: The arguments of `ClickEnv`, such as `horizon`.

    Attributes:
        query: The query that is simulated.
        queries: All the queries that qualify.
        item_ids: Each item's id, as text.

    Raises:
        ValueError: If an argument is outside its range, the log can't be read, `query` doesn't
            qualify, or no query does. Also for `"dcm"` and `"pbm"`, if K is more than the length of
            the longest list in the log.
        FileNotFoundError: If the file doesn't exist.
    """

    def __init__(
        self,
        clicks: Any = None,
        model: str | None = None,
        query: Any = None,
        n_items: int = 10,
        n_slots: int = 5,
        min_shown: int = 100,
        *,
        columns: Any = None,
        gaps: str | None = None,
        **common: Any,
    ) -> None:
        n_items, n_slots = checks.sizes(n_items, n_slots)
        fitted = fit_click_log(clicks, model, columns, gaps)
        self._fitted = fitted
        if fitted.by_slot is not None and n_slots > fitted.by_slot.size:
            raise ValueError(
                f"n_slots={n_slots} is more than the {fitted.by_slot.size} slots of the longest "
                f'list in the log, and model="{fitted.model}" needs data for every slot. '
                "Lower n_slots."
            )
        self._asked = None if query is None else str(query)  # the requested query, if any
        min_shown = checks.whole_number("min_shown", min_shown)
        self._items_of = _items_by_query(fitted, self._asked, n_items, n_slots, min_shown)
        self.queries = tuple(self._items_of)
        # `_place` is the index of the query to use, or `None` to draw one at random. The first
        # instance uses `instance_seed`, so consecutive seeds cycle evenly through the queries.
        self._place: int | None = checks.whole_number(
            "instance_seed", common.get("instance_seed", 0), low=0
        )
        super().__init__(n_items, n_slots, **common)
        self._place = None  # With resample=True, each reset draws a query at random.

    def _draw_instance(self, rng: np.random.Generator) -> Instance:
        n_queries = len(self.queries)
        index = rng.integers(n_queries) if self._place is None else self._place % n_queries
        self.query = self.queries[index] if self._asked is None else self._asked
        fitted = self._fitted
        pair_indices = self._items_of[self.query]
        pairs = [fitted.pairs[pair_index] for pair_index in pair_indices]
        self.item_ids = tuple(item_id for _, item_id in pairs)
        weights = fitted.attraction[pair_indices]
        if fitted.satisfaction is not None:  # Only "dbn" has it.
            satisfaction = fitted.satisfaction[pair_indices]
            return Instance(DBNModel(weights, self.n_slots, satisfaction, persistence=1.0))
        if fitted.by_slot is None:  # Only "dcm" and "pbm" have a probability for each slot.
            return Instance(CascadeModel(weights, self.n_slots))
        by_slot = fitted.by_slot[: self.n_slots].copy()
        if fitted.model == "dcm":
            termination = 1 - by_slot  # `by_slot` is the probability of reading on after a click.
            return Instance(DependentClickModel(weights, termination))
        return Instance(PositionBasedModel(weights, by_slot))

    def _item_name(self, item: int) -> str:
        return f"item {item}: id {self.item_ids[item]}"


def fit_click_log(
    clicks: Any, model: str | None, columns: Any, gaps: str | None = None
) -> FittedClicks:
    """Return `clicks` fitted with `model`, reading the log first if necessary."""
    if isinstance(clicks, FittedClicks) and columns is None and gaps is None:
        return fit_clicks(clicks, clicks.model if model is None else model)
    return fit_clicks(read_clicks(clicks, columns, gaps), "cascade" if model is None else model)


def _items_by_query(
    fitted: FittedClicks, requested: str | None, n_items: int, n_slots: int, min_shown: int
) -> dict[str, Ints]:
    """Return each qualifying query's most shown items, as indices into `fitted.pairs`.

    `fitted.pairs` lists every (query, item) pair of the log, grouped by query.
    """
    impressions_by_query = {}  # how often each of a query's items was shown
    qualifying = {}
    start = 0
    for query, pairs in itertools.groupby(fitted.pairs, key=lambda pair: pair[0]):
        impressions = fitted.shown[start : start + len(list(pairs))]
        impressions_by_query[query] = impressions
        if np.count_nonzero(impressions >= min_shown) >= n_items:
            most_shown = np.argsort(-impressions, kind="stable")[:n_items]
            # Number the items by id. If they were numbered by impressions, the first K would tend
            # to be good items, which would favour an agent that starts with them.
            qualifying[query] = start + np.sort(most_shown)
        start += impressions.size

    if requested in qualifying or (requested is None and qualifying):
        return qualifying

    requirement = f"{n_items} items that were each shown {min_shown:,} times"
    if requested is None:
        problem = f"None of the log's {len(impressions_by_query):,} queries has {requirement}."
        considered = list(impressions_by_query.values())
    elif requested in impressions_by_query:
        problem = f'The query "{requested}" doesn\'t have {requirement}.'
        considered = [impressions_by_query[requested]]
    else:
        raise ValueError(
            f'The log has no query "{requested}". The queries with enough data are '
            f"{checks.brief(list(qualifying))}."
        )
    raise ValueError(f"{problem} {_suggest_settings(considered, n_items, n_slots, min_shown)}")


def _suggest_settings(impressions: list[Ints], n_items: int, n_slots: int, min_shown: int) -> str:
    """Return advice for an error message: settings under which a query would qualify.

    `impressions` has one array per query, of how often each of its items was shown.
    """

    def largest_n_items(threshold: int) -> int:
        return max(int((counts >= threshold).sum()) for counts in impressions)

    def largest_min_shown(size: int) -> int:
        return max(int(np.sort(counts)[-size]) for counts in impressions if counts.size >= size)

    n_shown_enough = largest_n_items(min_shown)
    n_shown_at_all = largest_n_items(1)
    if n_shown_at_all < 2:
        return "No n_items and min_shown would work: ranking needs a query with at least two items."

    # Each key completes the sentence "Lower ...". Its value is the resulting (n_items, min_shown).
    options = {}
    if n_shown_at_all >= n_items:
        threshold = largest_min_shown(n_items)
        options[f"min_shown to {threshold}"] = n_items, threshold
    if n_shown_enough > 1:
        options[f"n_items to {n_shown_enough}"] = n_shown_enough, min_shown
    if not options:
        options["both n_items and min_shown"] = n_shown_at_all, largest_min_shown(n_shown_at_all)

    settings = []
    for size, threshold in options.values():
        # With fewer items, keep the list short enough to leave one out, so that there is a choice.
        slots = n_slots if size == n_items else min(n_slots, size - 1)
        settings.append(
            f"n_items={size}, n_slots={slots}, min_shown={threshold} "
            f"(on the command line, -L {size} -K {slots} --set min_shown={threshold})"
        )
    message = (
        f"The largest number of such items is {n_shown_enough}. "
        f"Lower {' or '.join(options)}: give {' or '.join(settings)}."
    )
    if all(threshold < 10 for _, threshold in options.values()):
        message += " With such a low min_shown, the fitted click probabilities will be imprecise."
    return message
