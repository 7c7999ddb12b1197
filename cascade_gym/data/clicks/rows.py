"""Read a click log with one row for each item shown."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.messages import counted
from cascade_gym.data.clicks import pages
from cascade_gym.data.clicks.building import (
    GAPS_ADVICE,
    ONLY_CLICKS_MESSAGE,
    Coded,
    Remarks,
    missing_query_message,
    new_log,
    text_is_the_query,
)
from cascade_gym.data.clicks.columns import RECIPE_ADVICE, as_position, extra_id_columns
from cascade_gym.data.clicks.log import ClickLog
from cascade_gym.data.clicks.names import ROWS, TIMES
from cascade_gym.data.clicks.unused import unused_column_warnings
from cascade_gym.data.tables.cells import as_flag, as_text, is_missing
from cascade_gym.data.tables.ids import Ids
from cascade_gym.data.tables.schema import Positions, as_argument, matches
from cascade_gym.data.tables.table import Batch, Column, Table, numbered

_BAD = -2  # the code of a malformed cell
_BLANK = -1  # the code of a missing cell
_MULTI_COLUMN_EXAMPLE = 'as in columns={"page": ["session", "time"], ...}'


class NeedsExtraColumns(Exception):
    """The page column doesn't identify the pages, so the table must be read with extra columns."""


class _Rows(NamedTuple):
    """A table's columns, keyed by their positions in the table."""

    columns: dict[int, Any]  # codes for the id columns, and values for the position and the click
    ids: dict[int, Ids]


def read_rows(table: Table, gaps: str | None, is_named: bool) -> tuple[ClickLog, Remarks]:
    """Read the table. `is_named` is true if the user named the columns."""
    layout = table.layout
    remarks = Remarks(list(layout.assumptions))
    rows = _read(table, remarks)
    roles, page = _find_pages(table, rows, remarks, is_named)
    if not is_named:
        remarks.warnings += unused_column_warnings(layout._replace(positions=roles))
    order = np.lexsort((rows.columns[roles["position"][0]], page))
    page = page[order]
    # Sort one column at a time, so that a large log is never in memory twice.
    for index in list(rows.columns):
        rows.columns[index] = rows.columns[index][order]
    del order
    is_first = np.r_[True, page[1:] != page[:-1]]
    del page
    kept, clicked = _handle_repeats_and_gaps(table, rows, roles, is_first, gaps, remarks)

    def coded(role: str, where: Any) -> Coded:
        """Return a role's ids in the selected rows. If the log has no query, each is ""."""
        if role not in roles:
            return Coded(np.zeros(np.count_nonzero(where), dtype=np.int32), [""])
        return Coded(rows.columns[roles[role][0]][where], rows.ids[roles[role][0]].texts())

    query, item = coded("query", is_first & kept), coded("item", kept)
    rows.columns.clear()
    name = f"{table.name} ({layout._replace(positions=roles).describe()})"
    starts = np.r_[np.flatnonzero(is_first[kept]), item.codes.size]
    return new_log(name, query, item, clicked[kept], starts, remarks.summary), remarks


def _read(table: Table, remarks: Remarks) -> _Rows:
    roles = table.layout.positions
    position = roles["position"][0]
    click = roles["click"][0]
    ids = {index: Ids() for index in table.layout.wanted if index not in (position, click)}
    parts: dict[int, list[Any]] = {index: [] for index in table.layout.wanted}
    n_unshown_clicks = total = 0
    for batch in table.batches:
        cells = table.by_position(batch)
        values = {index: numbered(cells[index], ids[index]) for index in ids}
        values[position] = _numbers(cells[position], as_position, np.int32)
        values[click] = _numbers(cells[click], as_flag, np.int8)
        _refuse_bad_cells(table, batch, values)
        shown = values[position] != _BLANK
        n_unshown_clicks += int((values[click] == 1)[~shown].sum())
        total += int(shown.sum())
        checks.table_size(f"The number of rows in {table.name}", total)
        for index, column in values.items():
            parts[index].append(column[shown])
    if not total:
        raise ValueError(f"{table.name} holds no pages of results.")
    remarks.unshown_clicks(n_unshown_clicks)
    return _Rows({index: np.concatenate(parts.pop(index)) for index in list(parts)}, ids)


def _numbers(column: Column, read: Callable[[str], int | None], dtype: Any) -> Any:
    """Parse a column with `read`. Malformed cells become `_BAD`, and missing ones `_BLANK`."""
    texts = map(as_text, column.cells)
    parsed = (_BLANK if is_missing(text) else read(text) for text in texts)
    values = [_BAD if value is None else value for value in parsed]
    return np.array([*values, _BLANK], dtype)[column.codes]


def _refuse_bad_cells(table: Table, batch: Batch, values: dict[int, Any]) -> None:
    roles = table.layout.positions
    needed = [(role, index) for role in ROWS.roles for index in roles.get(role, ())]
    is_empty = np.logical_and.reduce([values[index] == _BLANK for _, index in needed])
    for role, index in needed:
        wrong = (values[index] < 0) & ~is_empty
        # A click may have no position, which means that its item wasn't shown.
        if role == "position":
            wrong &= (values[index] != _BLANK) | (values[roles["click"][0]] != 1)
        if wrong.any():
            row = int(wrong.argmax())
            text = table.by_position(batch)[index].text(row)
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
                    " If a row is one showing of an item, turn the column into those, as pandas' "
                    "Series.isin or Series.gt does. Totals over many pages can't be used."
                )
            raise table.error(batch.numbers[row], reason)


def _find_pages(
    table: Table, rows: _Rows, remarks: Remarks, is_named: bool
) -> tuple[Positions, Any]:
    """Return the columns of each role, corrected in the light of the data, and each row's page."""
    layout = table.layout
    columns = rows.columns
    roles = {role: positions for role, positions in layout.positions.items() if role in ROWS.roles}
    position, item, click = (columns[roles[role][0]] for role in ("position", "item", "click"))
    query = columns[roles["query"][0]] if "query" in roles else np.zeros(item.size, np.int8)
    # One session's id may stand for several pages, each with its own query.
    page = pages.combined([*(columns[index] for index in roles["page"]), query])
    if not pages.are_valid_pages(page, position):
        extras = [] if is_named else extra_id_columns(layout.names)
        if not set(extras) <= columns.keys():
            raise NeedsExtraColumns
        times = set(matches(layout.names or [], [TIMES]))
        others = {index: columns[index] for index in extras}
        keys = pages.find_page_keys(page, query, position, click, others, times)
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
    text = layout.positions.get("text")
    if text and text_is_the_query(
        layout, query, columns[text[0]], pages.count(page), remarks.summary
    ):
        roles |= {"page": list(dict.fromkeys(roles["page"] + roles["query"])), "query": text}
    return roles, page


def _handle_repeats_and_gaps(
    table: Table, rows: _Rows, roles: Positions, is_first: Any, gaps: str | None, remarks: Remarks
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
    step[is_first] = position[is_first] - min(int(position.min()), 1) + 1
    conflicts = np.flatnonzero((step == 0) & (item != np.roll(item, 1)))
    if conflicts.size:
        row = int(conflicts[0])
        both = " and ".join(f'"{text(roles["item"][0], index)}"' for index in (row - 1, row))
        raise ValueError(
            f"{page_at(row)} has two items in position {position[row]}, {both}. If they are of two "
            f"pages, name all the columns that tell pages apart, {_MULTI_COLUMN_EXAMPLE}. If not, "
            "drop one row."
        )
    kept = step > 0
    clicked = click == 1
    if not kept.all():
        clicked[kept] = np.maximum.reduceat(clicked, np.flatnonzero(kept))
        remarks.warnings.append(
            f"merged {counted(int((~kept).sum()), 'row')} with an earlier one of the same page, "
            "position and item, which is clicked if either is. If they are of different pages, "
            f"name all the columns that tell pages apart, {_MULTI_COLUMN_EXAMPLE}."
        )
    after_gap = np.flatnonzero(step > 1)
    if after_gap.size:
        if clicked.all():
            raise ValueError(f"{table.name}: {ONLY_CLICKS_MESSAGE} {RECIPE_ADVICE}")
        page = np.cumsum(is_first, dtype=np.int32)
        gapped = np.unique(page[after_gap])
        row = int(after_gap[0])
        if gaps is None:
            raise ValueError(
                f"{page_at(row)} has no item in position {position[row] - step[row] + 1}. Pages "
                f"with gaps: {gapped.size:,} of {page[-1]:,}. {GAPS_ADVICE}"
            )
        if gaps == "drop":
            if gapped.size == page[-1]:
                raise ValueError(
                    f'{table.name}: every page has a gap, so gaps="drop" leaves none. '
                    'Give gaps="close" (--set gaps=close).'
                )
            kept &= ~np.isin(page, gapped)
        remarks.gaps(gapped.size, gaps)
    return kept, clicked
