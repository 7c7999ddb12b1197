"""Group rows into pages, in a click log with one row for each item shown.

The arguments `page`, `query`, `position`, `item` and `click` are integer arrays with one entry per
row.
"""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd


def combined(columns: Iterable[Any]) -> Any:
    """Number the distinct combinations of these columns' codes, which may be −1."""
    key, *others = columns
    for codes in others:
        key = pd.factorize(key.astype(np.int64) * (int(codes.max()) + 2) + codes)[0]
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
    slots = page.astype(np.int64) * (int(position.max()) + 1) + position
    slots.sort()
    return bool((slots[1:] == slots[:-1]).any())


def are_valid_pages(page: Any, position: Any) -> bool:
    """Return whether no page repeats a position, and most pages have the top position.

    The second test rejects an id that is unique to each row, which would pass the first.
    """
    return 2 * _n_without_top(page, position) < count(page) and not has_repeats(page, position)


def find_page_keys(
    page: Any, query: Any, position: Any, click: Any, extras: dict[int, Any], times: set[int]
) -> list[tuple[list[int], Any]]:
    """Find the simplest combinations of extra columns that identify the pages.

    `extras` maps each column's position to its codes, and `times` holds the positions of the time
    columns. Combinations with no time are preferred, and then those with fewer columns.

    Return each combination with the page of each row under it. There are several only if equally
    simple combinations group the rows differently.
    """

    def complexity(key: list[int]) -> tuple[bool, int]:
        return not times.isdisjoint(key), len(key)

    def splits_off_clicks(grouping: Any) -> bool:
        """Detect false pages made of click rows, whose time may be later than their page's."""
        if _n_without_top(grouping, position) > _n_without_top(page, position):
            return True
        n_new_all_clicked = _n_all_clicked(grouping, click) - _n_all_clicked(page, click)
        return 2 * n_new_all_clicked > count(grouping) - count(page)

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
    if position.min() == position.max():
        return np.arange(page.size, dtype=np.int32)
    order = np.argsort(page, kind="stable")
    page, position, item, click = page[order], position[order], item[order], click[order]
    is_first = np.r_[True, page[1:] != page[:-1]]
    step = np.diff(position, prepend=position[0])

    # A run is a stretch of rows whose positions rise, apart from duplicate rows. `runs` holds each
    # run's first row, `group` its original page, and `top` the top position of that page.
    is_copy = (step == 0) & (item == np.roll(item, 1))
    runs = np.flatnonzero(is_first | ((step <= 0) & ~is_copy))
    lengths = np.diff(runs, append=page.size)
    group = np.cumsum(is_first[runs]) - 1
    top = np.minimum.reduceat(position, np.flatnonzero(is_first))[group]

    # Clicked rows are often logged a second time. Such a run is not a new page.
    only_clicks = (np.minimum.reduceat(click, runs) == 1) & (lengths < np.roll(lengths, 1))
    is_logged_again = ((lengths == 1) | only_clicks) & (item[runs] == np.roll(item[runs], 1))
    is_page = (position[runs] == top) & (is_first[runs] | ~is_logged_again)
    if np.mean(position[is_first] == top[is_first[runs]]) < 0.9:
        is_page[:] = False  # The rows aren't in display order, so restarts mean nothing.

    # Split an original page only if each of its runs looks like a page.
    can_split = np.bincount(group, weights=~is_page) == 0
    is_first[runs[can_split[group]]] = True
    split = np.empty(page.size, dtype=np.int32)
    split[order] = np.cumsum(is_first) - 1
    return split
