"""The last steps of every click log reader: build the `ClickLog`, its summary and warnings."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from _cascade_core.arrays import Ints
from _cascade_core.messages import counted
from cascade_gym.data.clicks.log import ClickLog
from cascade_gym.data.tables.ids import rank_by_id
from cascade_gym.data.tables.layout import Layout

GAPS_ADVICE = (
    'Give gaps="close" to close such pages up (--set gaps=close), or gaps="drop" to leave them '
    "out (--set gaps=drop)."
)
ONLY_CLICKS_MESSAGE = (
    "every item is clicked, and a log of clicks alone doesn't say what was passed over."
)


def missing_query_message(layout: Layout, index: int) -> str:
    """Return the error message for a blank in the query column, whose position is `index`."""
    return (
        "the query is missing. To make one query of all such pages, fill it in with pandas: "
        f"{layout.fill_blanks_code(index, '(none)')}."
    )


class Coded(NamedTuple):
    """A column of ids, as its distinct ids and one code per row."""

    codes: Any  # each row's index into `texts`, or −1 where the id is missing
    texts: Sequence[str]


@dataclass
class Remarks:
    """Messages for the user that are collected while a log is read."""

    summary: list[str] = field(default_factory=list)  # sentences for the summary line
    warnings: list[str] = field(default_factory=list)

    def left_out(self, count: int, noun: str, reason: str) -> None:
        if count:
            self.warnings.append(f"left out {counted(count, noun)} {reason}.")

    def unshown_clicks(self, count: int) -> None:
        self.left_out(count, "click", "on items that weren't shown")

    def gaps(self, count: int, gaps: str | None) -> None:
        done = "Closed up" if gaps == "close" else "Left out"
        self.summary.append(f"{done} {counted(count, 'page')} with gaps")


def text_is_the_query(
    layout: Layout, ids: Any, texts: Any, n_pages: int, summary: list[str]
) -> bool:
    """Return whether to use the query's text in place of its id, and note the reason in `summary`.

    Some logs give each search a new query id, even if the text is the same. That is assumed if
    there are nearly as many ids as pages, and fewer texts than ids. `ids` and `texts` hold each
    row's codes.
    """
    n_ids = np.count_nonzero(np.bincount(ids))
    text_of = np.zeros(ids.max() + 1, dtype=texts.dtype)
    text_of[ids] = texts
    if n_ids < 0.9 * n_pages or np.unique(text_of[np.bincount(ids) > 0]).size == n_ids:
        return False
    id_name, text_name = (layout.label(layout.positions[role]) for role in ("query", "text"))
    is_consistent = bool((texts >= 0).all() and (text_of[ids] == texts).all())
    summary.append(
        f"{id_name} is one search, so the query was taken from {text_name}"
        if is_consistent
        else f"{id_name} may be one search, but {text_name} can't be the query: it is blank or "
        "varies within a search"
    )
    return is_consistent


def new_log(
    name: str, query: Coded, item: Coded, click: Any, starts: Ints, summary: Sequence[str]
) -> ClickLog:
    """Build a `ClickLog` whose (query, item) pairs are sorted by id.

    `query` has one entry per page. `item` and `click` have one per slot.
    """
    if starts.size < 2:
        raise ValueError(f"{name} holds no pages of results.")
    lengths = np.diff(starts)
    query_rank = rank_by_id(query.texts)
    item_rank = rank_by_id(item.texts)

    # Encode each slot's (query, item) as one integer, and number the distinct ones. Sorting is
    # faster than hashing here, as a hash table would outgrow the CPU cache.
    key = np.repeat(query_rank[query.codes] * item_rank.size, lengths)
    key += item_rank.astype(np.int32)[item.codes]
    order = np.argsort(key)
    key = key[order]
    is_new = np.r_[True, key[1:] != key[:-1]]
    keys = key[is_new]
    pair = np.empty(key.size, dtype=np.int32)
    pair[order] = np.cumsum(is_new, dtype=np.int32) - 1
    del key, order, is_new

    query_of_pair, item_of_pair = np.divmod(keys, item_rank.size)  # as ranks
    query_ids = np.array(query.texts, dtype=object)[np.argsort(query_rank)][query_of_pair]
    item_ids = np.array(item.texts, dtype=object)[np.argsort(item_rank)][item_of_pair]
    n_queries = int(np.count_nonzero(np.bincount(query_of_pair)))
    n_items = int(np.count_nonzero(np.bincount(item_of_pair)))
    del keys, query_of_pair, item_of_pair

    shortest, longest = lengths.min(), lengths.max()
    sizes = f"{shortest}" if shortest == longest else f"{shortest} to {longest}"
    totals = (
        f"{name}: {counted(lengths.size, 'page')} of {sizes} results, {n_queries:,} "
        f"{'query' if n_queries == 1 else 'queries'}, {counted(n_items, 'item')}, "
        f"{counted(int(click.sum()), 'click')}"
    )
    description = ". ".join(text.rstrip(".") for text in (totals, *summary))
    return ClickLog(list(zip(query_ids, item_ids, strict=True)), pair, click, starts, description)
