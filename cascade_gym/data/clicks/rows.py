"""Read a click log with one row for each item shown.

A *page* is one list of results that a user saw. `roles` maps what a column means ("page", "query",
"item", "position" or "click") to a list of column indices. Only "page" may have several.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.messages import counted
from cascade_gym.data.clicks import pages
from cascade_gym.data.clicks.building import (
    GAPS_ADVICE,
    ONLY_CLICKS_MESSAGE,
    CodedIds,
    Remarks,
    missing_query_message,
    new_log,
    should_use_query_text,
)
from cascade_gym.data.clicks.columns import RECIPE_ADVICE, as_position, extra_id_columns
from cascade_gym.data.clicks.log import ClickLog
from cascade_gym.data.clicks.names import ITEM_PER_ROW, TIMES
from cascade_gym.data.clicks.unused import unused_column_warnings
from cascade_gym.data.tables.cells import as_flag, as_text, is_missing
from cascade_gym.data.tables.ids import Ids
from cascade_gym.data.tables.schema import RoleColumns, as_argument, find_columns
from cascade_gym.data.tables.table import Batch, Column, Table, encode_ids

_BAD = -2  # the code of a malformed cell
_BLANK = -1  # the code of a missing cell
_MULTI_COLUMN_EXAMPLE = 'as in columns={"page": ["session", "time"], ...}'


class NeedsExtraColumns(Exception):
    """The page column doesn't identify the pages, so the table must be read with extra columns."""


class _Rows(NamedTuple):
    """A table's columns, keyed by their indices in the table."""

    columns: dict[int, Any]  # codes for the id columns, and values for the position and the click
    ids: dict[int, Ids]  # for each id column, the ids that its codes stand for


def read_rows(
    table: Table, gap_policy: str | None, *, user_named_columns: bool
) -> tuple[ClickLog, Remarks]:
    """Read the table. `gap_policy` is the `gaps` argument of `read_clicks`."""
    layout = table.layout
    remarks = Remarks(list(layout.assumptions))
    rows = _read(table, remarks)
    roles, page = _find_pages(table, rows, remarks, user_named_columns)
    layout = layout._replace(role_columns=roles)
    if not user_named_columns:
        remarks.warnings += unused_column_warnings(layout)
    order = np.lexsort((rows.columns[roles["position"][0]], page))
    page = page[order]
    # Sort one column at a time, so that a large log is never in memory twice.
    for index in list(rows.columns):
        rows.columns[index] = rows.columns[index][order]
    del order
    is_first = np.r_[True, page[1:] != page[:-1]]
    del page
    kept, clicked = _handle_repeats_and_gaps(table, rows, roles, is_first, gap_policy, remarks)

    def coded(role: str, where: Any) -> CodedIds:
        """Return a role's ids in the rows of the mask `where`. An absent role has the id ""."""
        if role not in roles:
            return CodedIds(np.zeros(np.count_nonzero(where), dtype=np.int32), [""])
        index = roles[role][0]
        return CodedIds(rows.columns[index][where], rows.ids[index].texts())

    query, item = coded("query", is_first & kept), coded("item", kept)
    rows.columns.clear()
    name = f"{table.name} ({layout.describe()})"
    starts = np.r_[np.flatnonzero(is_first[kept]), item.codes.size]
    return new_log(name, query, item, clicked[kept], starts, remarks.summary), remarks


def _read(table: Table, remarks: Remarks) -> _Rows:
    roles = table.layout.role_columns
    position_index, click_index = roles["position"][0], roles["click"][0]
    wanted = table.layout.wanted
    ids = {index: Ids() for index in wanted if index not in (position_index, click_index)}
    parts: dict[int, list[Any]] = {index: [] for index in wanted}
    n_unshown_clicks = n_shown = 0
    for batch in table.batches:
        columns = table.columns_of(batch)
        values = {index: encode_ids(columns[index], ids[index]) for index in ids}
        values[position_index] = _numbers(columns[position_index], as_position, np.int32)
        values[click_index] = _numbers(columns[click_index], as_flag, np.int8)
        _refuse_bad_cells(table, batch, values)
        shown = values[position_index] != _BLANK
        n_unshown_clicks += int((values[click_index] == 1)[~shown].sum())
        n_shown += int(shown.sum())
        checks.table_size(f"The number of rows in {table.name}", n_shown)
        for index, column in values.items():
            parts[index].append(column[shown])
    if not n_shown:
        raise ValueError(f"{table.name} holds no pages of results.")
    remarks.warn_unshown_clicks(n_unshown_clicks)
    return _Rows({index: np.concatenate(parts.pop(index)) for index in list(parts)}, ids)


def _numbers(column: Column, read: Callable[[str], int | None], dtype: Any) -> Any:
    """Parse a column with `read`. Malformed cells become `_BAD`, and missing ones `_BLANK`."""

    def parse(cell: Any) -> int:
        text = as_text(cell)
        value = _BLANK if is_missing(text) else read(text)
        return _BAD if value is None else value

    return column.parse(parse, missing=_BLANK, dtype=dtype)


def _refuse_bad_cells(table: Table, batch: Batch, values: dict[int, Any]) -> None:
    roles = table.layout.role_columns
    needed = [(role, index) for role in ITEM_PER_ROW.roles for index in roles.get(role, ())]
    is_empty_row = np.logical_and.reduce([values[index] == _BLANK for _, index in needed])
    for role, index in needed:
        wrong = (values[index] < 0) & ~is_empty_row
        if role == "position":  # A click with no position is allowed: its item wasn't shown.
            is_unshown_click = (values[index] == _BLANK) & (values[roles["click"][0]] == 1)
            wrong &= ~is_unshown_click
        if wrong.any():
            row = int(wrong.argmax())
            text = table.columns_of(batch)[index].text(row)
            expected = "0, 1, true or false" if role == "click" else "a whole number from 0"
            problem = f"{checks.brief(text)} is not {expected}" if text else "is missing"
            reason = f"the {role} {problem}."
            if index in roles.get("query", ()):
                reason = missing_query_message(table.layout, index)
            elif role == "click" and is_missing(text):
                code = table.layout.fill_blanks_code(index, "0")
                reason += f" If that means no click, say so in pandas: {code}."
            elif role == "click":
                reason += (
                    " If each row is one impression, convert the column to true or false, as with "
                    "pandas' Series.isin or Series.gt. Totals over many pages can't be used."
                )
            raise table.error(batch.line_numbers[row], reason)


def _find_pages(
    table: Table, rows: _Rows, remarks: Remarks, user_named_columns: bool
) -> tuple[RoleColumns, Any]:
    """Return the columns of each role, corrected in the light of the data, and each row's page."""
    layout = table.layout
    columns = rows.columns
    roles = layout.columns_for(ITEM_PER_ROW.roles)
    position, item, click = (columns[roles[role][0]] for role in ("position", "item", "click"))
    query = columns[roles["query"][0]] if "query" in roles else np.zeros(item.size, np.int8)
    # One session's id may stand for several pages, each with its own query.
    page = pages.combined([*(columns[index] for index in roles["page"]), query])
    if not pages.are_valid_pages(page, position):
        extras = [] if user_named_columns else extra_id_columns(layout.names)
        if not set(extras) <= columns.keys():
            raise NeedsExtraColumns
        times = set(find_columns(layout.names, [TIMES]))
        extra_codes = {index: columns[index] for index in extras}
        # A key is a list of columns that together identify the pages.
        keys = pages.find_page_keys(page, query, position, click, extra_codes, times)
        if len(keys) > 1:
            suggestions = (as_argument(roles | {"page": key}, layout.names) for key, _ in keys[:4])
            raise ValueError(
                f"{table.name}: {layout.label(roles['page'])} doesn't tell the pages apart, and "
                f"other columns do so in different ways. Give {' or '.join(suggestions)}."
            )
        problem = f"{layout.label(roles['page'])} doesn't tell the pages apart"
        if keys:
            roles["page"], page = keys[0]
            remarks.summary.append(f"{problem}, so {layout.label(roles['page'])} was taken")
        elif pages.has_repeats(page, position):
            n_before = pages.count(page)
            page = pages.split_at_restarts(page, position, item, click)
            added = pages.count(page) - n_before
            if added:
                remarks.summary.append(
                    f"{problem}, so a new page starts where the positions start again "
                    f"({counted(added, 'time')})"
                )
    text = layout.role_columns.get("query_text")
    if text and should_use_query_text(
        layout, query, columns[text[0]], pages.count(page), remarks.summary
    ):
        # The query id stands for a single search, so it becomes a part of the page's id.
        roles["page"] = list(dict.fromkeys(roles["page"] + roles["query"]))
        roles["query"] = text
    return roles, page


def _handle_repeats_and_gaps(
    table: Table,
    rows: _Rows,
    roles: RoleColumns,
    is_first: Any,
    gap_policy: str | None,
    remarks: Remarks,
) -> tuple[Any, Any]:
    """Handle repeated rows and gaps. Return masks of the rows to keep and of the clicked rows.

    The rows must be sorted by page and position. `is_first` marks the first row of each page.
    """
    position, item, click = (rows.columns[roles[role][0]] for role in ("position", "item", "click"))

    def text(index: int, row: int) -> str:
        code = rows.columns[index][row]
        return str(rows.ids[index].texts()[code] if index in rows.ids and code >= 0 else code)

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
        raise ValueError(
            f"{page_at(row)} has two items in position {position[row]}, {both}. If they belong to "
            f"two pages, name all the columns that tell pages apart, {_MULTI_COLUMN_EXAMPLE}. If "
            "not, drop one row."
        )
    kept = step > 0
    clicked = click == 1
    if not kept.all():
        # Move the click of any repeated row to the first copy, which is kept.
        clicked[kept] = np.maximum.reduceat(clicked, np.flatnonzero(kept))
        remarks.warnings.append(
            f"merged {counted(int((~kept).sum()), 'row')} with an earlier one of the same page, "
            "position and item, keeping any click. If the rows belong to different pages, "
            f"name all the columns that tell pages apart, {_MULTI_COLUMN_EXAMPLE}."
        )
    after_gap = np.flatnonzero(step > 1)
    if after_gap.size:
        if clicked.all():
            raise ValueError(f"{table.name}: {ONLY_CLICKS_MESSAGE} {RECIPE_ADVICE}")
        page = np.cumsum(is_first, dtype=np.int32)
        n_pages = page[-1]
        pages_with_gaps = np.unique(page[after_gap])
        row = int(after_gap[0])
        if gap_policy is None:
            raise ValueError(
                f"{page_at(row)} has no item in position {position[row] - step[row] + 1}. Pages "
                f"with gaps: {pages_with_gaps.size:,} of {n_pages:,}. {GAPS_ADVICE}"
            )
        if gap_policy == "drop":
            if pages_with_gaps.size == n_pages:
                raise ValueError(
                    f'{table.name}: every page has a gap, so gaps="drop" leaves none. '
                    'Give gaps="close" (--set gaps=close).'
                )
            kept &= ~np.isin(page, pages_with_gaps)
        remarks.note_gaps(pages_with_gaps.size, gap_policy)
    return kept, clicked
