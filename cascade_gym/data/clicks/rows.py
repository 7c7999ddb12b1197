"""A table with one row for each item shown."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.messages import counted
from cascade_gym.data.clicks import pages
from cascade_gym.data.clicks.building import (
    GAPS_ADVICE,
    ONLY_CLICKS,
    Coded,
    Remarks,
    new_log,
    no_query,
    text_is_the_query,
)
from cascade_gym.data.clicks.columns import RECIPE, as_position, spare_columns
from cascade_gym.data.clicks.log import ClickLog
from cascade_gym.data.clicks.names import ROWS, TIMES
from cascade_gym.data.clicks.unused import unused_columns
from cascade_gym.data.tables.cells import as_flag, as_text, is_missing
from cascade_gym.data.tables.ids import Ids
from cascade_gym.data.tables.schema import Positions, as_argument, matches
from cascade_gym.data.tables.table import Batch, Column, Table, numbered

_BAD, _BLANK = -2, -1
_SEVERAL = 'as in columns={"page": ["session", "time"], ...}'


class NeedsSpares(Exception):
    """The page's column fails its test, and the table has others that weren't read."""


class _Rows(NamedTuple):
    columns: dict[int, Any]  # by position: codes for ids, and the positions and clicks themselves
    ids: dict[int, Ids]


def read_rows(table: Table, gaps: str | None, is_named: bool) -> tuple[ClickLog, Remarks]:
    remarks, layout = Remarks(list(table.layout.assumptions)), table.layout
    rows = _read(table, remarks)
    roles, page = _find_pages(table, rows, remarks, is_named)
    if not is_named:
        remarks.warnings += unused_columns(layout._replace(positions=roles))
    order = np.lexsort((rows.columns[roles["position"][0]], page))
    page = page[order]
    # One column at a time, so that a large log is never held twice.
    for at in list(rows.columns):
        rows.columns[at] = rows.columns[at][order]
    del order
    is_first = np.r_[True, page[1:] != page[:-1]]
    del page
    kept, clicked = _tidy(table, rows, roles, is_first, gaps, remarks)

    def coded(role: str, where: Any) -> Coded:
        if role not in roles:
            return Coded(np.zeros(np.count_nonzero(where), dtype=np.int32), [""])
        return Coded(rows.columns[roles[role][0]][where], rows.ids[roles[role][0]].texts())

    query, item = coded("query", is_first & kept), coded("item", kept)
    rows.columns.clear()
    name = f"{table.name} ({layout._replace(positions=roles).describe()})"
    starts = np.r_[np.flatnonzero(is_first[kept]), item.codes.size]
    return new_log(name, query, item, clicked[kept], starts, remarks.said), remarks


def _read(table: Table, remarks: Remarks) -> _Rows:
    roles = table.layout.positions
    (position,), (click,) = roles["position"], roles["click"]
    ids = {at: Ids() for at in table.layout.wanted if at not in (position, click)}
    parts: dict[int, list[Any]] = {at: [] for at in table.layout.wanted}
    strays = total = 0
    for batch in table.batches:
        cells = table.by_position(batch)
        found = {at: numbered(cells[at], ids[at]) for at in ids}
        found[position] = _numbers(cells[position], as_position, np.int32)
        found[click] = _numbers(cells[click], as_flag, np.int8)
        _refuse_bad_cells(table, batch, found)
        shown = found[position] != _BLANK
        strays += int((found[click] == 1)[~shown].sum())
        total += int(shown.sum())
        checks.table_size(f"The number of rows in {table.name}", total)
        for at, values in found.items():
            parts[at].append(values[shown])
    if not total:
        raise ValueError(f"{table.name} holds no pages of results.")
    remarks.strays(strays)
    return _Rows({at: np.concatenate(parts.pop(at)) for at in list(parts)}, ids)


def _numbers(column: Column, read: Callable[[str], int | None], kind: Any) -> Any:
    texts = map(as_text, column.cells)
    found = (_BLANK if is_missing(text) else read(text) for text in texts)
    return np.array([*(_BAD if own is None else own for own in found), _BLANK], kind)[column.codes]


def _refuse_bad_cells(table: Table, batch: Batch, found: dict[int, Any]) -> None:
    roles = table.layout.positions
    needed = [(role, at) for role in ROWS.roles for at in roles.get(role, ())]
    is_empty = np.logical_and.reduce([found[at] == _BLANK for _, at in needed])
    for role, at in needed:
        wrong = (found[at] < 0) & ~is_empty
        if role == "position":  # A click with no position is one on an item that wasn't shown.
            wrong &= (found[at] != _BLANK) | (found[roles["click"][0]] != 1)
        for row in np.flatnonzero(wrong)[:1].tolist():
            text = table.by_position(batch)[at].text(row)
            kind = "0, 1, true or false" if role == "click" else "a whole number from 0"
            fault = f"{checks.brief(text)} is not {kind}" if text else "is missing"
            reason = f"the {role} {fault}."
            if at in roles.get("query", ()):
                reason = no_query(table.layout, at)
            elif role == "click" and is_missing(text):
                reason += (
                    f" If that means no click, say so in pandas: {table.layout.filling(at, '0')}."
                )
            elif role == "click":
                reason += (
                    " If a row is one showing of an item, turn the column into those, as pandas' "
                    "Series.isin or Series.gt does. Totals over many pages can't be used."
                )
            raise table.error(batch.numbers[row], reason)


def _find_pages(
    table: Table, rows: _Rows, remarks: Remarks, is_named: bool
) -> tuple[Positions, Any]:
    """Return the roles as the values bear them out, and each row's page."""
    layout, columns = table.layout, rows.columns
    roles = {role: own for role, own in layout.positions.items() if role in ROWS.roles}
    position, item, click = (columns[roles[role][0]] for role in ("position", "item", "click"))
    query = columns[roles["query"][0]] if "query" in roles else np.zeros(item.size, np.int8)
    # One session's id may stand for several pages, each with its own query.
    page = pages.combined([*(columns[at] for at in roles["page"]), query])
    if not pages.is_sound(page, position):
        spares = [] if is_named else spare_columns(layout.names)
        if not set(spares) <= columns.keys():
            raise NeedsSpares
        times = set(matches(layout.names or [], [TIMES]))
        others = {at: columns[at] for at in spares}
        keys = pages.sound_keys(page, query, position, click, others, times)
        if len(keys) > 1:
            ways = (as_argument(roles | {"page": key}, layout.names) for key, _ in keys[:4])
            raise ValueError(
                f"{table.name}: {layout.label(roles['page'])} doesn't tell the pages apart, and "
                f"other columns do so in different ways. Give {' or '.join(ways)}."
            )
        failed = f"{layout.label(roles['page'])} doesn't tell the pages apart"
        if keys:
            roles["page"], page = keys[0]
            remarks.said.append(f"{failed}, so {layout.label(roles['page'])} was taken")
        elif pages.has_repeats(page, position):
            before, page = pages.count(page), pages.split_at_restarts(page, position, item, click)
            if added := pages.count(page) - before:
                remarks.said.append(
                    f"{failed}, so a new page starts where the positions start again "
                    f"({counted(added, 'time')})"
                )
    if (text := layout.positions.get("text")) and text_is_the_query(
        layout, query, columns[text[0]], pages.count(page), remarks.said
    ):
        roles |= {"page": list(dict.fromkeys(roles["page"] + roles["query"])), "query": text}
    return roles, page


def _tidy(
    table: Table, rows: _Rows, roles: Positions, is_first: Any, gaps: str | None, remarks: Remarks
) -> tuple[Any, Any]:
    """Deal with repeats and gaps in the sorted rows. Return which to keep, and their clicks."""
    position, item, click = (rows.columns[roles[own][0]] for own in ("position", "item", "click"))

    def text(at: int, row: int) -> str:
        code = rows.columns[at][row]
        return str(rows.ids[at].texts()[code] if at in rows.ids and code >= 0 else code)

    def page_at(row: int) -> str:
        return f'{table.name}: page "{" ".join(text(at, row) for at in roles["page"])}"'

    step = np.diff(position, prepend=np.int32(0))
    step[is_first] = position[is_first] - min(int(position.min()), 1) + 1
    for row in np.flatnonzero((step == 0) & (item != np.roll(item, 1)))[:1].tolist():
        both = " and ".join(f'"{text(roles["item"][0], at)}"' for at in (row - 1, row))
        raise ValueError(
            f"{page_at(row)} has two items in position {position[row]}, {both}. If they are of two "
            f"pages, name all the columns that tell pages apart, {_SEVERAL}. If not, drop one row."
        )
    kept, clicked = step > 0, click == 1
    if not kept.all():
        clicked[kept] = np.maximum.reduceat(clicked, np.flatnonzero(kept))
        remarks.warnings.append(
            f"merged {counted(int((~kept).sum()), 'row')} with an earlier one of the same page, "
            "position and item, which is clicked if either is. If they are of different pages, "
            f"name all the columns that tell pages apart, {_SEVERAL}."
        )
    if (after_gap := np.flatnonzero(step > 1)).size:
        if clicked.all():
            raise ValueError(f"{table.name}: {ONLY_CLICKS} {RECIPE}")
        page = np.cumsum(is_first, dtype=np.int32)
        gapped, row = np.unique(page[after_gap]), after_gap[0]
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
