"""Read a click log with one row for each item shown, and group its rows into pages.

A *page* is one list of results that a user saw. The arguments `page`, `query`, `position`, `item`
and `click` are integer arrays with one entry per row. Ids are coded as integers, with −1 for blank.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from _cascade_core import checks
from _cascade_core.messages import counted
from cascade_gym.data.cells import Column, as_flag, as_text, is_missing, repeated_pairs
from cascade_gym.data.clicks.columns import (
    POSITION_WORDS,
    RECIPE_ADVICE,
    TIMES,
    as_position,
    extra_id_columns,
    fits_role,
    possible_queries,
)
from cascade_gym.data.clicks.log import ONLY_CLICKS_MESSAGE
from cascade_gym.data.clicks.pages import GAPS_ADVICE, Pages, note_unshown_clicks
from cascade_gym.data.schema import find_columns
from cascade_gym.data.tables import Table

_BAD = -2  # the code of a malformed cell
_BLANK = -1  # the code of a missing cell
_MULTI_COLUMN_EXAMPLE = 'as in columns={"page": ["session", "time"], ...}'


class _Rows:
    """The rows that show an item, as arrays that are keyed by their columns' indices.

    An id column holds codes, and the position and the click hold their values.
    """

    def __init__(self, table: Table) -> None:
        self.table = table
        roles = table.roles
        parsers = {
            roles["position"][0]: functools.partial(_numbers, read=as_position, dtype=np.int32),
            roles["click"][0]: functools.partial(_numbers, read=as_flag, dtype=np.int8),
        }
        self.columns = table.read(table.used + possible_queries(table), parsers)
        is_filled = np.logical_or.reduce([self.columns[index] != _BLANK for index in table.used])
        id_roles = [role for role in ("page", "query", "item") if role in roles]
        if roles["page"] == roles.get("query"):
            id_roles.remove("page")
        is_shown = table.rows_with_ids(id_roles, self.columns, is_filled)
        _refuse_bad_cells(table, self["position"], self["click"], is_shown)
        # The rows of clicks with no position, whose items may not have been shown.
        self.unplaced = np.flatnonzero(is_shown & (self["position"] == _BLANK))
        is_shown[self.unplaced] = False
        if not is_shown.any():
            raise ValueError(f"{table.name}: the position is missing in every row.")
        self.numbers = np.arange(is_shown.size, dtype=np.int32)  # each row's number in the table
        self.select(is_shown)

    def __getitem__(self, role: str) -> Any:
        return self.columns[self.table.roles[role][0]]

    def select(self, rows: Any) -> None:
        self.numbers = self.numbers[rows]
        # Copy one column at a time, so that a large log is never in memory twice.
        for index in list(self.columns):
            self.columns[index] = self.columns[index][rows]


def read_rows(table: Table, gap_policy: str | None) -> Pages:
    """Read the table. `gap_policy` is the `gaps` argument of `read_clicks`."""
    rows = _Rows(table)
    page = _find_pages(table, rows)
    table.warn_of_alternatives("position", POSITION_WORDS, functools.partial(fits_role, "position"))
    order = np.lexsort((rows["position"], page))
    page = page[order]
    rows.select(order)
    is_first = np.r_[True, page[1:] != page[:-1]]
    del page, order
    kept, clicked, has_gap = _find_repeats_and_gaps(table, rows, is_first, gap_policy)
    starts = np.flatnonzero(is_first)
    queries = {}
    for index in possible_queries(table):
        codes = rows.columns[index]
        varies = np.minimum.reduceat(codes, starts) != np.maximum.reduceat(codes, starts)
        queries[index] = np.where(varies, _BLANK, codes[starts])
    items = table.id_column("item", rows["item"][kept])
    lengths = np.add.reduceat(kept, starts, dtype=np.int64)
    return Pages(items, clicked[kept], rows.numbers[kept], lengths, has_gap, queries)


def _numbers(column: Column, read: Callable[[str], int | None], dtype: Any) -> Any:
    """Parse a column with `read`. Malformed cells become `_BAD`, and missing ones `_BLANK`."""

    def parse(cell: Any) -> int:
        text = as_text(cell)
        value = _BLANK if is_missing(text) else read(text)
        return _BAD if value is None else value

    return column.parse(parse, missing=_BLANK, dtype=dtype)


def _refuse_bad_cells(table: Table, position: Any, click: Any, is_used: Any) -> None:
    is_unplaced_click = (position == _BLANK) & (click == 1)  # `_check_unplaced_clicks` tests these.
    is_wrong = {"position": (position < 0) & ~is_unplaced_click, "click": click < 0}
    for role, wrong in is_wrong.items():
        if (wrong & is_used).any():
            row, index = int((wrong & is_used).argmax()), table.roles[role][0]
            text = table.text(index, row)
            expected = "0, 1, true or false" if role == "click" else "a whole number from 0"
            problem = f"{checks.brief(text)} is not {expected}" if text else "is missing"
            reason = f"the {role} {problem}."
            if role == "click" and is_missing(text):
                code = table.fill_blanks_code(index, sorted({"", text}), "0")
                reason += f" If that means no click, say so in pandas: {code}."
            elif role == "click":
                reason += (
                    " If each row is one impression, convert the column to true or false, as with "
                    "pandas' Series.isin or Series.gt. Totals over many pages can't be used."
                )
            raise table.error(row, reason)


def _find_pages(table: Table, rows: _Rows) -> Any:
    """Return each row's page. Correct the role "page" if its columns don't identify the pages."""
    roles, columns = table.roles, rows.columns
    position = rows["position"]
    query = rows["query"] if "query" in roles else np.zeros(position.size, np.int8)
    # One session's id may stand for several pages, each with its own query.
    page = _combined([*(columns[index] for index in roles["page"]), query])
    if not _are_valid_pages(page, position):
        extras = [] if table.user_named_columns else extra_id_columns(table)
        # These columns are read only now, because most logs don't need them and they cost memory.
        if unread := [index for index in extras if index not in columns]:
            columns |= {i: codes[rows.numbers] for i, codes in table.read(unread, {}).items()}
        times = set(find_columns(table.names, [TIMES]))
        # A key is a list of columns that together identify the pages.
        keys = _find_page_keys(rows, page, query, extras, times)
        problem = f"{table.label(roles['page'])} doesn't tell the pages apart"
        if len(keys) > 1:
            suggestions = " or ".join(table.argument(page=key) for key, _ in keys[:4])
            raise ValueError(
                f"{table.name}: {problem}, and other columns do so in different ways. "
                f"Give {suggestions}."
            )
        if keys:
            roles["page"], page = keys[0]
            table.notes.append(f"{problem}, so {table.label(roles['page'])} was taken")
        elif repeated_pairs(page, position).size:
            unsplit, page = page, _split_at_restarts(page, position, rows["item"], rows["click"])
            if added := _count(page) - _count(unsplit):
                table.notes.append(
                    f"{problem}, so a new page starts where the positions start again "
                    f"({counted(added, 'time')})"
                )
            if n_alone := _n_with_one_row(page) - _n_with_one_row(unsplit):
                table.warnings.append(
                    f"made {counted(n_alone, 'page')} of one item, where {problem} and has several "
                    f"items in position {position.min()}. If they were on one page, drop one row."
                )
    return page


def _find_repeats_and_gaps(
    table: Table, rows: _Rows, is_first: Any, gap_policy: str | None
) -> tuple[Any, Any, Any]:
    """Return masks of the rows that aren't repeats, the clicked rows and the pages with gaps.

    The rows must be sorted by page and position. `is_first` marks the first row of each page.
    """
    roles = table.roles
    position, item, click = rows["position"], rows["item"], rows["click"]

    def text(index: int, row: int) -> str:
        return table.text(index, rows.numbers[row])

    def page_at(row: int) -> str:
        return f'{table.name}: page "{" ".join(text(index, row) for index in roles["page"])}"'

    # The step from the previous position is 1 normally, 0 for a repeat, and more after a gap. A
    # page's first row is measured against the top position, which is 0 or 1.
    step = np.diff(position, prepend=np.int32(0))
    top_position = min(int(position.min()), 1)
    step[is_first] = position[is_first] - top_position + 1
    conflicts = np.flatnonzero((step == 0) & (item != np.roll(item, 1)))  # differs from row above
    if conflicts.size:
        row = int(conflicts[0])
        both = " and ".join(f'"{text(roles["item"][0], each)}"' for each in (row - 1, row))
        is_top = f"{table.pandas_column(roles['position'][0])} == {top_position}"
        raise ValueError(
            f"{page_at(row)} has two items in position {position[row]}, {both}. If they are on one "
            "page, drop one row. If not, name all the columns that tell pages apart, "
            f"{_MULTI_COLUMN_EXAMPLE}, or number the pages in pandas, as with ({is_top}).cumsum()."
        )
    kept = step > 0
    clicked = click == 1
    if not kept.all():
        # Move the click of any repeated row to the first copy, which is kept.
        clicked[kept] = np.maximum.reduceat(clicked, np.flatnonzero(kept))
        table.warnings.append(
            f"merged {counted(int((~kept).sum()), 'row')} with an earlier one of the same page, "
            "position and item, keeping any click. If the rows belong to different pages, "
            f"name all the columns that tell pages apart, {_MULTI_COLUMN_EXAMPLE}."
        )
    after_gap = np.flatnonzero(step > 1)
    # With "drop", a page that has a gap is left out together with any click in that gap.
    _check_unplaced_clicks(table, rows, after_gap[:0] if gap_policy == "drop" else after_gap)
    has_gap = np.logical_or.reduceat(step > 1, np.flatnonzero(is_first))
    if after_gap.size and clicked.all():
        raise ValueError(f"{table.name}: {ONLY_CLICKS_MESSAGE} {RECIPE_ADVICE}")
    if after_gap.size and gap_policy is None:
        row = int(after_gap[0])
        raise ValueError(
            f"{page_at(row)} has no item in position {position[row] - step[row] + 1}. Pages with "
            f"gaps: {has_gap.sum():,} of {has_gap.size:,}. {GAPS_ADVICE}{table.what_was_left_out()}"
        )
    return kept, clicked, has_gap


def _check_unplaced_clicks(table: Table, rows: _Rows, after_gap: Any) -> None:
    """Warn about the clicks with no position, whose items are assumed not to have been shown.

    That assumption fails, and the blank is an error, if the click's page has a gap or has the item.
    """
    if not rows.unplaced.size:
        return
    roles = table.roles
    page_columns = [index for index in roles["page"] + roles.get("query", []) if index in table.ids]
    indices = [*page_columns, *roles["item"]]
    texts = table.cells(indices, rows.unplaced)
    # Put the unplaced rows after the others, so that both get their page numbers together.
    codes = [np.r_[rows.columns[i], list(map(table.ids[i].find, texts[i]))] for i in indices]
    n_shown = rows["item"].size
    page = _combined([np.zeros_like(codes[0]), *codes[:-1]])
    pair = _combined([page, codes[-1]])
    was_shown = np.isin(page[n_shown:], page[after_gap]) | np.isin(pair[n_shown:], pair[:n_shown])
    if was_shown.any():
        raise table.error(
            rows.unplaced[was_shown.argmax()],
            "the position is missing. Fill it in, or remove the row if its item wasn't shown.",
        )
    note_unshown_clicks(rows.unplaced.size, table.warnings)


def _combined(columns: Iterable[Any]) -> Any:
    """Give each row a number from 0, which rows share only if they agree in all these columns."""
    key, *others = columns
    for codes in others:
        n_codes = int(codes.max()) + 2  # They run from −1 to the maximum.
        key = pd.factorize(key.astype(np.int64) * n_codes + codes)[0]
    return (key - key.min()).astype(np.int32, copy=False)


def _count(page: Any) -> int:
    """Return the number of distinct pages."""
    return int(np.count_nonzero(np.bincount(page)))


def _n_without_top(page: Any, position: Any) -> int:
    """Return the number of pages that have no row in the top position."""
    return _count(page) - _count(page[position == position.min()])


def _n_with_one_row(page: Any) -> int:
    return int(np.count_nonzero(np.bincount(page) == 1))


def _are_valid_pages(page: Any, position: Any) -> bool:
    """Return whether no page repeats a position, and most pages have the top position.

    The second test rejects an id that is unique to each row, which would pass the first.
    """
    most_have_top = _n_without_top(page, position) < _count(page) / 2
    return most_have_top and not repeated_pairs(page, position).size


def _find_page_keys(
    rows: _Rows, page: Any, query: Any, extras: list[int], times: set[int]
) -> list[tuple[list[int], Any]]:
    """Find the simplest combinations of extra columns that identify the pages.

    `page` is the log's own page id, which failed to do so. `extras` holds the indices of the extra
    columns, and `times` those of the time columns. Combinations with no time are preferred, and
    then those with fewer columns.

    Return each combination with the page of each row under it. There are several only if equally
    simple combinations group the rows differently.
    """
    position = rows["position"]
    slot = _combined([page, position, rows["item"]])
    is_repeat = (np.bincount(slot) > 1)[slot]

    def complexity(key: list[int]) -> tuple[bool, int]:
        return not times.isdisjoint(key), len(key)

    def splits_off_events(grouping: Any, has_time: bool) -> bool:
        """Return whether events on a page's items, such as clicks, became pages of their own."""
        if has_time and _n_without_top(grouping, position) > _n_without_top(page, position):
            return True
        # Such a page repeats rows of another, and has only one row or only clicked ones.
        sizes = np.bincount(grouping)
        is_fragment = (sizes == 1) | (np.bincount(grouping, rows["click"]) == sizes)
        n_new_pages = max(_count(grouping) - _count(page), 0)
        return _count(grouping[is_repeat & is_fragment[grouping]]) > n_new_pages / 2

    keys = [list(key) for size in (1, 2, 3) for key in itertools.combinations(extras, size)]
    keys.sort(key=complexity)
    for (has_time, _), equally_simple in itertools.groupby(keys, complexity):
        found: list[tuple[list[int], Any]] = []
        for key in equally_simple:
            grouping = _combined([*(rows.columns[index] for index in key), query])
            if not _are_valid_pages(grouping, position) or splits_off_events(grouping, has_time):
                continue
            if not any(_same_grouping(grouping, other) for _, other in found):
                found.append((key, grouping))
        if found:
            return found
    return []


def _same_grouping(first: Any, second: Any) -> bool:
    return _count(_combined([first, second])) == _count(first) == _count(second)


def _split_at_restarts(page: Any, position: Any, item: Any, click: Any) -> Any:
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
    # A run of one row may be a second item in the top position of another page. Take it for a page
    # only if the log has other pages of one row.
    if not _n_with_one_row(page):
        is_page &= lengths > 1
    if starts_at_top[starts_old_page].mean() < 0.9:
        is_page[:] = False  # The rows aren't in display order, so restarts mean nothing.

    # Split an old page only if each of its runs looks like a page.
    can_split = np.bincount(old_page, weights=~is_page) == 0
    is_first[run_starts[can_split[old_page]]] = True
    split = np.empty(page.size, dtype=np.int32)
    split[order] = np.cumsum(is_first) - 1
    return split
