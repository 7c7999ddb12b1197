"""Group rows into pages, in a click log with one row for each item shown.

A *page* is one list of results that a user saw. The arguments `page`, `query`, `position`, `item`
and `click` are integer arrays with one entry per row. Ids are coded as integers, with −1 for blank.
"""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd


def combined(columns: Iterable[Any]) -> Any:
    """Give each row a number from 0, which rows share only if they agree in all these columns."""
    key, *others = columns
    for codes in others:
        n_codes = int(codes.max()) + 2  # They run from −1 to the maximum.
        key = pd.factorize(key.astype(np.int64) * n_codes + codes)[0]
    return (key - key.min()).astype(np.int32, copy=False)


def count(page: Any) -> int:
    """Return the number of distinct pages."""
    return int(np.count_nonzero(np.bincount(page)))


def _n_without_top(page: Any, position: Any) -> int:
    """Return the number of pages that have no row in the top position."""
    return count(page) - count(page[position == position.min()])


def _n_all_clicked(page: Any, click: Any) -> int:
    return count(page) - count(page[click == 0])


def has_repeats(page: Any, position: Any) -> bool:
    """Return whether any page has two rows in the same position."""
    keys = page.astype(np.int64) * (int(position.max()) + 1) + position  # one per (page, position)
    keys.sort()
    return bool((keys[1:] == keys[:-1]).any())


def are_valid_pages(page: Any, position: Any) -> bool:
    """Return whether no page repeats a position, and most pages have the top position.

    The second test rejects an id that is unique to each row, which would pass the first.
    """
    return _n_without_top(page, position) < count(page) / 2 and not has_repeats(page, position)


def find_page_keys(
    page: Any, query: Any, position: Any, click: Any, extras: dict[int, Any], times: set[int]
) -> list[tuple[list[int], Any]]:
    """Find the simplest combinations of extra columns that identify the pages.

    `page` is the log's own page id, which failed to do so. `extras` maps each extra column's index
    to its codes, and `times` holds the indices of the time columns. Combinations with no time are
    preferred, and then those with fewer columns.

    Return each combination with the page of each row under it. There are several only if equally
    simple combinations group the rows differently.
    """

    def complexity(key: list[int]) -> tuple[bool, int]:
        return not times.isdisjoint(key), len(key)

    def splits_off_clicks(grouping: Any) -> bool:
        """Return whether clicked rows became pages of their own, as their times are later."""
        if _n_without_top(grouping, position) > _n_without_top(page, position):
            return True
        n_new_all_clicked = _n_all_clicked(grouping, click) - _n_all_clicked(page, click)
        n_new_pages = count(grouping) - count(page)
        return n_new_all_clicked > n_new_pages / 2

    keys = [list(key) for size in (1, 2, 3) for key in itertools.combinations(extras, size)]
    keys.sort(key=complexity)
    for (has_time, _), equally_simple in itertools.groupby(keys, complexity):
        found: list[tuple[list[int], Any]] = []
        for key in equally_simple:
            grouping = combined([*(extras[index] for index in key), query])
            if has_time and splits_off_clicks(grouping):
                continue
            if not are_valid_pages(grouping, position):
                continue
            if not any(_same_grouping(grouping, other) for _, other in found):
                found.append((key, grouping))
        if found:
            return found
    return []


def _same_grouping(first: Any, second: Any) -> bool:
    return count(combined([first, second])) == count(first) == count(second)


def split_at_restarts(page: Any, position: Any, item: Any, click: Any) -> Any:
    """Renumber the pages, starting a new one wherever the positions start again from the top."""
    if position.min() == position.max():  # Every row is at the top, so each is a page.
        return np.arange(page.size, dtype=np.int32)
    order = np.argsort(page, kind="stable")
    page, position, item, click = page[order], position[order], item[order], click[order]
    is_first = np.r_[True, page[1:] != page[:-1]]
    step = np.diff(position, prepend=position[0])

    # A run is a stretch of rows whose positions rise, apart from duplicate rows. `np.roll(x, 1)`
    # gives each entry's predecessor.
    is_duplicate = (step == 0) & (item == np.roll(item, 1))
    run_starts = np.flatnonzero(is_first | ((step <= 0) & ~is_duplicate))

    # The arrays below have one entry per run.
    lengths = np.diff(run_starts, append=page.size)
    starts_old_page = is_first[run_starts]
    old_page = np.cumsum(starts_old_page) - 1
    top_position = np.minimum.reduceat(position, np.flatnonzero(is_first))[old_page]
    starts_at_top = position[run_starts] == top_position

    # Clicked rows are often logged a second time. Such a run is not a new page.
    all_clicked = np.minimum.reduceat(click, run_starts) == 1
    may_be_clicks = (lengths == 1) | (all_clicked & (lengths < np.roll(lengths, 1)))
    repeats_first_item = item[run_starts] == np.roll(item[run_starts], 1)
    is_logged_again = may_be_clicks & repeats_first_item
    is_page = starts_at_top & (starts_old_page | ~is_logged_again)
    if starts_at_top[starts_old_page].mean() < 0.9:
        is_page[:] = False  # The rows aren't in display order, so restarts mean nothing.

    # Split an old page only if each of its runs looks like a page.
    can_split = np.bincount(old_page, weights=~is_page) == 0
    is_first[run_starts[can_split[old_page]]] = True
    split = np.empty(page.size, dtype=np.int32)
    split[order] = np.cumsum(is_first) - 1
    return split
