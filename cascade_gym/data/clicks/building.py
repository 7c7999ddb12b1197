"""What every layout's reader ends with: the log, its summary line, and what to warn of."""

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
ONLY_CLICKS = "every item is clicked, and a log of clicks alone doesn't say what was passed over."


def no_query(layout: Layout, at: int) -> str:
    return (
        "the query is missing. To make one query of all such pages, fill it in with pandas: "
        f"{layout.filling(at, '(none)')}."
    )


class Coded(NamedTuple):
    """A column of ids."""

    codes: Any  # for each row, its place in `texts`, or −1
    texts: Sequence[str]


@dataclass
class Remarks:
    said: list[str] = field(default_factory=list)  # sentences for the summary line
    warnings: list[str] = field(default_factory=list)

    def left_out(self, count: int, what: str, why: str) -> None:
        if count:
            self.warnings.append(f"left out {counted(count, what)} {why}.")

    def strays(self, count: int) -> None:
        self.left_out(count, "click", "on items that weren't shown")

    def gaps(self, count: int, gaps: str | None) -> None:
        done = "Closed up" if gaps == "close" else "Left out"
        self.said.append(f"{done} {counted(count, 'page')} with gaps")


def text_is_the_query(layout: Layout, ids: Any, texts: Any, n_pages: int, said: list[str]) -> bool:
    """Say whether a query's id stands for one search, given each row's id and text as codes."""
    n_ids = np.count_nonzero(np.bincount(ids))
    text_of = np.zeros(ids.max() + 1, dtype=texts.dtype)
    text_of[ids] = texts
    if n_ids < 0.9 * n_pages or np.unique(text_of[np.bincount(ids) > 0]).size == n_ids:
        return False
    id_name, text_name = (layout.label(layout.positions[role]) for role in ("query", "text"))
    is_sound = bool((texts >= 0).all() and (text_of[ids] == texts).all())
    said.append(
        f"{id_name} is one search, so the query was taken from {text_name}"
        if is_sound
        else f"{id_name} may be one search, but {text_name} can't be the query: it is blank or "
        "varies within a search"
    )
    return is_sound


def new_log(
    name: str, query: Coded, item: Coded, click: Any, starts: Ints, said: Sequence[str]
) -> ClickLog:
    """Put the pairs in the order of their ids. `query` has a row a page, and `item` one a slot."""
    if starts.size < 2:
        raise ValueError(f"{name} holds no pages of results.")
    lengths, query_rank, item_rank = (
        np.diff(starts),
        rank_by_id(query.texts),
        rank_by_id(item.texts),
    )
    key = np.repeat(query_rank[query.codes] * item_rank.size, lengths)
    key += item_rank.astype(np.int32)[item.codes]
    order = np.argsort(key)  # Hashing slows down once its table outgrows the cache.
    key = key[order]
    is_new = np.r_[True, key[1:] != key[:-1]]
    keys, pair = key[is_new], np.empty(key.size, dtype=np.int32)
    pair[order] = np.cumsum(is_new, dtype=np.int32) - 1
    del key, order, is_new
    ids, counts = [], []
    for column, rank, own in zip(
        (query, item), (query_rank, item_rank), np.divmod(keys, item_rank.size), strict=True
    ):
        ids.append(np.array(column.texts, dtype=object)[np.argsort(rank)][own])
        counts.append(int(np.count_nonzero(np.bincount(own))))
    del keys, own
    sizes = " to ".join(dict.fromkeys(map(str, (lengths.min(), lengths.max()))))
    summary = (
        f"{name}: {counted(lengths.size, 'page')} of {sizes} results, {counts[0]:,} "
        f"{'query' if counts[0] == 1 else 'queries'}, {counted(counts[1], 'item')}, "
        f"{counted(int(click.sum()), 'click')}"
    )
    description = ". ".join(text.rstrip(".") for text in (summary, *said))
    return ClickLog(list(zip(*ids, strict=True)), pair, click, starts, description)
