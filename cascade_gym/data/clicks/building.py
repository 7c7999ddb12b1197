"""The last steps of every click log reader: build the `ClickLog`, its summary and warnings.

A *page* is one list of results that a user saw, and a *slot* is one position in that list. A page
has a *gap* if an empty slot comes before a filled one.
"""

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
    'Give gaps="close" to move the later items up (--set gaps=close), or gaps="drop" to leave '
    "such pages out (--set gaps=drop)."
)
ONLY_CLICKS_MESSAGE = (
    "every item is clicked, and a log of clicks alone doesn't say which items were ignored."
)


def missing_query_message(layout: Layout, index: int) -> str:
    """Return the error message for a blank in the query column, which has this `index`."""
    return (
        "the query is missing. To treat all such pages as one query, fill the blanks in pandas: "
        f"{layout.fill_blanks_code(index, '(none)')}."
    )


class CodedIds(NamedTuple):
    """A column of ids, as its distinct ids and one code per row."""

    codes: Any  # each row's index into `texts`, or −1 where the id is missing
    texts: Sequence[str]


@dataclass
class Remarks:
    """Messages for the user that are collected while a log is read."""

    summary: list[str] = field(default_factory=list)  # sentences for the summary line
    warnings: list[str] = field(default_factory=list)

    def warn_left_out(self, count: int, noun: str, reason: str) -> None:
        if count:
            self.warnings.append(f"left out {counted(count, noun)} {reason}.")

    def warn_unshown_clicks(self, count: int) -> None:
        self.warn_left_out(count, "click", "on items that weren't shown")

    def note_gaps(self, count: int, gap_policy: str | None) -> None:
        done = "Closed up" if gap_policy == "close" else "Left out"
        self.summary.append(f"{done} {counted(count, 'page')} with gaps")


def should_use_query_text(
    layout: Layout, id_codes: Any, text_codes: Any, n_pages: int, summary: list[str]
) -> bool:
    """Return whether to use the query's text in place of its id, and note the reason in `summary`.

    Some logs give each search a new query id, even if the text is the same. That is assumed if
    there are nearly as many ids as pages, and fewer texts than ids.
    """
    n_ids = np.count_nonzero(np.bincount(id_codes))
    if n_ids < 0.9 * n_pages:
        return False
    text_of_id = np.zeros(id_codes.max() + 1, dtype=text_codes.dtype)
    text_of_id[id_codes] = text_codes
    n_texts = np.unique(text_of_id[np.bincount(id_codes) > 0]).size
    if n_texts == n_ids:
        return False
    id_name = layout.label(layout.role_columns["query"])
    text_name = layout.label(layout.role_columns["query_text"])
    is_consistent = bool((text_codes >= 0).all() and (text_of_id[id_codes] == text_codes).all())
    summary.append(
        f"{id_name} is one search, so the query was taken from {text_name}"
        if is_consistent
        else f"{id_name} may be one search, but {text_name} can't be the query: it is blank or "
        "varies within a search"
    )
    return is_consistent


def new_log(
    name: str, query: CodedIds, item: CodedIds, click: Any, starts: Ints, summary: Sequence[str]
) -> ClickLog:
    """Build a `ClickLog` whose (query, item) pairs are sorted by id.

    `query` has one entry per page. `item` and `click` have one per slot, page after page, and
    `starts` has the index of each page's first slot, followed by the number of slots.
    """
    if starts.size < 2:
        raise ValueError(f"{name} holds no pages of results.")
    lengths = np.diff(starts)
    query_sort_rank = rank_by_id(query.texts)
    item_sort_rank = rank_by_id(item.texts)

    # Encode each slot's (query, item) as one integer, and number the distinct ones. Sorting is
    # faster than hashing here, as a hash table would outgrow the CPU cache.
    key = np.repeat(query_sort_rank[query.codes] * item_sort_rank.size, lengths)
    key += item_sort_rank.astype(np.int32)[item.codes]
    order = np.argsort(key)
    key = key[order]
    is_new = np.r_[True, key[1:] != key[:-1]]
    distinct_keys = key[is_new]
    pair = np.empty(key.size, dtype=np.int32)
    pair[order] = np.cumsum(is_new, dtype=np.int32) - 1
    del key, order, is_new  # Free the memory, as a log can be very large.

    # Decode each pair to the indices of its query and its item among the sorted ids.
    query_of_pair, item_of_pair = np.divmod(distinct_keys, item_sort_rank.size)
    query_ids = np.array(query.texts, dtype=object)[np.argsort(query_sort_rank)][query_of_pair]
    item_ids = np.array(item.texts, dtype=object)[np.argsort(item_sort_rank)][item_of_pair]
    n_queries = int(np.count_nonzero(np.bincount(query_of_pair)))
    n_items = int(np.count_nonzero(np.bincount(item_of_pair)))
    del distinct_keys, query_of_pair, item_of_pair

    shortest, longest = lengths.min(), lengths.max()
    sizes = f"{shortest}" if shortest == longest else f"{shortest} to {longest}"
    totals = (
        f"{name}: {counted(lengths.size, 'page')} of {sizes} results, {n_queries:,} "
        f"{'query' if n_queries == 1 else 'queries'}, {counted(n_items, 'item')}, "
        f"{counted(int(click.sum()), 'click')}"
    )
    description = ". ".join(text.rstrip(".") for text in (totals, *summary))
    return ClickLog(list(zip(query_ids, item_ids, strict=True)), pair, click, starts, description)
