"""The last steps of reading a click log: handle gaps, settle the query, and build the `ClickLog`.

A *page* is one list of results that a user saw, and a *slot* is one position in that list. A page
has a *gap* if an empty slot comes before a filled one.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from _cascade_core.arrays import Ints
from _cascade_core.messages import counted
from cascade_gym.data.cells import Column, find_missing_ids, is_time, rank_by_id
from cascade_gym.data.clicks.columns import CLICK_WORDS, TIMES, USER, VAGUE_CLICK, fits_role
from cascade_gym.data.clicks.log import ClickLog
from cascade_gym.data.schema import has_word, name_matches
from cascade_gym.data.tables import Table

GAPS_ADVICE = (
    'Give gaps="close" to move the later items up (--set gaps=close), or gaps="drop" to leave '
    "such pages out (--set gaps=drop)."
)
_QUERY_WORDS = "q|qry|query|terms?|topic|phrase|keywords?"
_PAGES_TESTED = 10_000  # to judge which column is the query


@dataclass
class Pages:
    """A table's pages, in the same form for one item per row and for one page per row."""

    # These have one entry per slot, page after page.
    items: Column
    click: Any
    rows: Any  # the slot's row in the table
    # These have one entry per page.
    lengths: Any
    has_gap: Any
    queries: dict[int, Any]  # the codes of each column in `possible_queries`

    @property
    def starts(self) -> Any:
        """Each page's first slot, followed by the number of slots."""
        return np.r_[0, np.cumsum(self.lengths, dtype=np.int64)]

    def leave_out(self, is_unwanted: Any) -> None:
        if is_unwanted.any():
            kept, slots = ~is_unwanted, np.repeat(~is_unwanted, self.lengths)
            self.items = self.items.select(slots)
            self.click, self.rows = self.click[slots], self.rows[slots]
            self.lengths, self.has_gap = self.lengths[kept], self.has_gap[kept]
            self.queries = {index: codes[kept] for index, codes in self.queries.items()}


def finish_log(table: Table, pages: Pages, gap_policy: str | None) -> ClickLog:
    """Build the log. Its reader has already refused any gaps if `gap_policy` is `None`."""
    assumed = table.argument()  # A note may quote these columns, and the query may yet change.
    if pages.queries:
        _choose_query(table, pages)
    if pages.has_gap.any():
        done = "Closed up" if gap_policy == "close" else "Left out"
        table.notes.append(f"{done} {counted(int(pages.has_gap.sum()), 'page')} with gaps")
    if gap_policy == "drop":
        if pages.has_gap.all():
            raise ValueError(
                f'{table.name}: every page has a gap, so gaps="drop" leaves none. '
                'Give gaps="close" (--set gaps=close).'
            )
        pages.leave_out(pages.has_gap)
    if pages.queries:
        (index,) = table.roles["query"]
        query = table.id_column("query", pages.queries[index])
        pages.leave_out(find_missing_ids("query", query, table.warnings, noun="page"))
        query = query._replace(codes=pages.queries[index])
    else:  # In a log with no queries, every page has the query "".
        query = Column(np.zeros(pages.lengths.size, dtype=np.int32), [""])
        if table.names and not table.user_named_columns:
            _warn_of_possible_query(table, pages)
    if not pages.lengths.size:
        raise table.empty()
    del pages.rows  # Free the memory, as a log can be very large.

    # Look for another click column only if the chosen one has a vague name, such as "label".
    role = "clicks" if table.has_lists else "click"
    if name_matches(table.label(table.roles.get(role, [])), f"{VAGUE_CLICK}|labels"):
        table.warn_of_alternatives(
            role, CLICK_WORDS, lambda cells: table.has_lists or fits_role("click", cells)
        )
    notes = [note.replace(assumed, table.argument()) for note in table.notes]
    return new_log(table.describe(), query, pages.items, pages.click, pages.starts, notes)


def _choose_query(table: Table, pages: Pages) -> None:
    """Give the role "query" to the best of the possible columns."""
    roles, queries = table.roles, pages.queries
    chosen, *others = queries
    if others and table.names is None:
        # Keep the nearest column unless another predicts the items clearly better.
        slots, shown = _random_pages(pages)
        numbers = pages.starts.searchsorted([each.start for each in slots])
        scores = {index: _similarity(codes[numbers], shown) for index, codes in queries.items()}
        best = max(scores, key=scores.__getitem__)
        if scores[best] > max(scores[chosen] + 0.25, 0.5):
            chosen = best
    if (queries[chosen] < 0).any():
        row = pages.rows[pages.starts[queries[chosen].argmin()]]
        raise table.blank_error("query", chosen, row)
    if others and table.names and _should_use_text(table, others[0], *queries.values()):
        if "page" in roles:  # The id stands for a single search, so it helps to identify the page.
            roles["page"] = list(dict.fromkeys([*roles["page"], chosen]))
        chosen = others[0]
    roles["query"] = [chosen]


def _should_use_text(table: Table, text_index: int, id_codes: Any, text_codes: Any) -> bool:
    """Return whether to use the query's text in place of its id, and say why in the summary.

    Some logs give each search a new query id, even if the text is the same. That is assumed if
    there are nearly as many ids as pages, and fewer texts than ids.
    """
    n_ids = np.count_nonzero(np.bincount(id_codes))
    if n_ids < 0.9 * id_codes.size:
        return False
    text_of_id = np.zeros(id_codes.max() + 1, dtype=text_codes.dtype)
    text_of_id[id_codes] = text_codes
    n_texts = np.unique(text_of_id[np.bincount(id_codes) > 0]).size
    if n_texts == n_ids:
        return False
    id_name = table.label(table.roles["query"])
    text_name = table.label([text_index])
    is_consistent = bool((text_codes >= 0).all() and (text_of_id[id_codes] == text_codes).all())
    table.notes.append(
        f"{id_name} is one search, so the query was taken from {text_name}"
        if is_consistent
        else f"{id_name} may be one search, but {text_name} can't be the query: it is blank or "
        "varies within a search"
    )
    return is_consistent


def _random_pages(pages: Pages) -> tuple[list[slice], list[set[int]]]:
    """Draw some pages from the whole log, in a fixed random order. Return their slots and items."""
    starts, n_pages = pages.starts, pages.lengths.size
    drawn = np.random.default_rng(0).choice(n_pages, min(n_pages, _PAGES_TESTED), replace=False)
    slots = [slice(starts[page], starts[page + 1]) for page in drawn]
    return slots, [set(pages.items.codes[each].tolist()) for each in slots]


def _similarity(values: Sequence[Any], shown: list[set[int]]) -> float:
    """Return how well a column predicts the items, given each page's value and items.

    It is the mean Jaccard similarity of pairs of pages that have the same value, or a neutral 0.5
    if too few values repeat.
    """
    latest: dict[Any, set[int]] = {}
    overlaps = []
    for value, items in zip(values, shown, strict=True):
        if value in latest:
            overlaps.append(len(items & latest[value]) / len(items | latest[value]))
        latest[value] = items
    return sum(overlaps) / len(overlaps) if len(overlaps) > 2 else 0.5


def _warn_of_possible_query(table: Table, pages: Pages) -> None:
    """Warn if a log with no query has columns that could be one, and offer the likeliest.

    A query is constant within a page, and repeats across pages.
    """
    names = table.names or []
    named = [index for index in table.unused if has_word(names[index], _QUERY_WORDS)]
    other_roles = f"{USER}|{TIMES}|(sess|session|visit|page).*"
    indices = [
        index
        for index in table.unused
        if index in named or not name_matches(names[index], other_roles)
    ]
    if not indices:
        return
    slots, shown = _random_pages(pages)
    page_rows = [np.unique(pages.rows[each]).tolist() for each in slots]
    wanted_rows = sorted(itertools.chain(*page_rows))
    scores = {}
    for index, cells in table.cells(indices, wanted_rows).items():
        cell_of = dict(zip(wanted_rows, cells, strict=True))
        values = [cell_of[first] for first, *_ in page_rows]
        if not any(values) or any(len({cell_of[row] for row in page}) > 1 for page in page_rows):
            continue
        repeats = 1 < len(set(values)) < len(values)
        has_other_type = (
            is_time(values) or fits_role("click", values) or values[0][:1] in ("[", "{")
        )
        if index in named or (repeats and not has_other_type):
            scores[index] = (index in named, _similarity(values, shown))
    if not scores:
        return
    best, *others = sorted(scores, key=scores.__getitem__, reverse=True)
    reason = "by its name" if best in named else "as it best predicts the items shown"
    less_likely = ", ".join(repr(names[index]) for index in others[:3])
    table.warnings.append(
        f"treated all pages as one query, though {names[best]!r} may be the query, {reason}. If it "
        f"is, give {table.argument(query=[best])}. If not, give the same columns without the query."
        + (f" Other columns that could be the query: {less_likely}." if others else "")
    )


def note_unshown_clicks(count: int, remarks: list[str]) -> None:
    if count:
        remarks.append(f"left out {counted(count, 'click')} on items that weren't shown.")


def new_log(
    name: str, query: Column, item: Column, click: Any, starts: Ints, notes: Sequence[str]
) -> ClickLog:
    """Build a `ClickLog` whose (query, item) pairs are sorted by id.

    `query` has one entry per page. `item` and `click` have one per slot, page after page, and
    `starts` has the index of each page's first slot, followed by the number of slots.
    """
    if starts.size < 2:
        raise ValueError(f"{name} holds no pages of results.")
    lengths = np.diff(starts)
    query_sort_rank = rank_by_id(query.distinct_cells)
    item_sort_rank = rank_by_id(item.distinct_cells)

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
    query_ids = np.array(query.distinct_cells, dtype=object)[np.argsort(query_sort_rank)][
        query_of_pair
    ]
    item_ids = np.array(item.distinct_cells, dtype=object)[np.argsort(item_sort_rank)][item_of_pair]
    n_queries = int(np.count_nonzero(np.bincount(query_of_pair)))
    n_items = int(np.count_nonzero(np.bincount(item_of_pair)))
    del distinct_keys, query_of_pair, item_of_pair

    shortest, longest = lengths.min(), lengths.max()
    sizes = (
        counted(longest, "result") if shortest == longest else f"{shortest} to {longest} results"
    )
    totals = (
        f"{name}: {counted(lengths.size, 'page')} of {sizes}, {n_queries:,} "
        f"{'query' if n_queries == 1 else 'queries'}, {counted(n_items, 'item')}, "
        f"{counted(int(click.sum()), 'click')}"
    )
    description = ". ".join(text.rstrip(".") for text in (totals, *notes))
    return ClickLog(list(zip(query_ids, item_ids, strict=True)), pair, click, starts, description)
