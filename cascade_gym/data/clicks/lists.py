"""A table with one page a row, whose cells hold the page's items and clicks."""

import array
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.messages import counted
from cascade_gym.data.clicks.building import (
    GAPS_ADVICE,
    Coded,
    Remarks,
    new_log,
    no_query,
    text_is_the_query,
)
from cascade_gym.data.clicks.list_columns import (
    CLICKMODELS,
    CLICKMODELS_WIDTH,
    by_position,
    of_object,
)
from cascade_gym.data.clicks.log import ClickLog
from cascade_gym.data.clicks.names import LISTS, POSITION_WORDS, THINGS
from cascade_gym.data.clicks.unused import unused_columns
from cascade_gym.data.tables.cells import as_flag, as_text, whole_number
from cascade_gym.data.tables.ids import Ids
from cascade_gym.data.tables.lists import JOINED, find_mark, split_list
from cascade_gym.data.tables.schema import has_word
from cascade_gym.data.tables.table import Batch, Column, Table, numbered

_NO_ITEM = {"None", "null", "NULL", "nan", "NaN", "<NA>"}


class _Flat(NamedTuple):
    """A list for each row, end to end."""

    values: Any
    lengths: Any

    @property
    def rows(self) -> Any:
        return np.repeat(np.arange(self.lengths.size, dtype=np.int32), self.lengths)

    @property
    def starts(self) -> Any:
        return np.r_[0, np.cumsum(self.lengths, dtype=np.int64)]


class _Codes(dict[Any, int]):
    """Interprets each distinct entry only once."""

    def __init__(self, read: Callable[[Any], int]) -> None:
        self.read = read

    def __missing__(self, entry: Any) -> int:
        self[entry] = code = self.read(entry)
        return code


def read_lists(table: Table, gaps: str | None, is_named: bool) -> tuple[ClickLog, Remarks]:
    layout, remarks = table.layout, Remarks(list(table.layout.assumptions))
    roles = {role: own for role, own in layout.positions.items() if role in LISTS.roles}
    is_joined = roles.get("clicks", roles["items"]) == roles["items"]
    ids = {role: Ids() for role in ("query", "text", "items", "clicks")}
    lines, queries, lists = _read(table, ids, is_joined)
    shown = lists["items"]

    def refuse(wrong: Any, reason: Callable[[int], str]) -> None:
        for row in np.flatnonzero(wrong)[:1].tolist():
            raise table.error(lines[row], reason(row))

    if is_joined:
        shown, click = shown._replace(values=shown.values >> 1), shown.values & 1 == 1
    elif _are_flags(table, shown, lists["clicks"], ids["clicks"].texts()):
        click = _from_flags(table, shown, lists["clicks"], ids["clicks"].texts(), refuse, remarks)
    else:
        _check_for_positions(table, shown, ids["clicks"].texts(), remarks)
        click = _from_ids(shown, lists["clicks"], ids, refuse, remarks)
    del lists
    rows, kept = shown.rows, shown.values >= 0
    remarks.strays(int((click & ~kept).sum()))
    gapped = np.zeros(lines.size, dtype=bool)
    gapped[rows[1:][kept[1:] & ~kept[:-1] & (rows[1:] == rows[:-1])]] = True
    if gaps is None:
        refuse(gapped, lambda _: f"the list of items has a blank in it. {GAPS_ADVICE}")
    elif gapped.any():
        remarks.gaps(int(gapped.sum()), gaps)
    lengths = np.bincount(rows[kept], minlength=lines.size)
    remarks.left_out(int((lengths == 0).sum()), "page", "with no items")
    is_page = (lengths > 0) & ~(gapped & (gaps == "drop"))
    kept &= is_page[rows]
    del rows
    shown, click = _Flat(shown.values[kept], lengths[is_page]), click[kept]
    _remark_on_repeats(shown, remarks)

    query = Coded(np.zeros(shown.lengths.size, dtype=np.int32), [""])
    if "query" in roles and is_page.any():
        refuse(is_page & (queries["query"] < 0), lambda _: no_query(layout, roles["query"][0]))
        queries, own = {role: codes[is_page] for role, codes in queries.items()}, "query"
        if "text" in queries and text_is_the_query(
            layout, queries["query"], queries["text"], shown.lengths.size, remarks.said
        ):
            own, roles["query"] = "text", layout.positions["text"]
        query = Coded(queries[own], ids[own].texts())
    layout = layout._replace(positions=roles)
    if not is_named:
        remarks.warnings += unused_columns(layout)
    name = f"{table.name} ({layout.describe()})"
    item = Coded(shown.values, ids.pop("items").texts())
    return new_log(name, query, item, click, shown.starts, remarks.said), remarks


def _read(
    table: Table, ids: dict[str, Ids], is_joined: bool
) -> tuple[Any, dict[str, Any], dict[str, _Flat]]:
    """Return each row's line, and by role its query's codes and its lists."""
    roles = table.layout.positions
    read = _joined if is_joined else _item
    codes = {"items": _Codes(lambda entry: read(entry, ids["items"]))}
    if not is_joined:
        codes["clicks"] = _Codes(lambda entry: _item(entry, ids["clicks"]))
    lists: dict[str, list[_Flat]] = {role: [] for role in codes}
    queries: dict[str, list[Any]] = {role: [] for role in ("query", "text") if role in roles}
    marks: dict[str, str | None] = {}
    orders = {"items": lambda own: by_position(own, is_joined), "clicks": list}
    lines, total = [], 0
    for batch in table.batches:
        cells = {role: table.by_position(batch)[own[0]] for role, own in roles.items()}
        for role in codes:
            mark = marks.get(role) or find_mark(cells[role].cells[:1_000])
            if role == "clicks" and mark in (None, " ") and marks["items"] not in (None, " "):
                # One clicked id with a space in it is no list, but flags and numbers are.
                mark = None if _has_truth_values(cells[role]) else marks["items"]
            marks[role] = mark
            lists[role].append(
                _flattened(table, batch, cells[role], mark, codes[role], orders[role])
            )
        for role, parts in queries.items():
            parts.append(numbered(cells[role], ids[role]))
        lines.append(np.asarray(batch.numbers))
        checks.table_size(
            "The number of items shown", total := total + lists["items"][-1].values.size
        )
    if not total:
        raise ValueError(f"{table.name} holds no pages of results.")
    return (
        np.concatenate(lines),
        {role: np.concatenate(parts) for role, parts in queries.items()},
        {role: _Flat(*map(np.concatenate, zip(*own, strict=True))) for role, own in lists.items()},
    )


def _has_truth_values(column: Column) -> bool:
    words = [word for cell in column.cells[:20] for word in as_text(cell).strip("[]").split()]
    return bool(words) and all(as_flag(word) is not None for word in words)


def _item(entry: Any, ids: Ids) -> int:
    if type(entry) is not str:
        entry = of_object(entry)[0] if isinstance(entry, dict) else entry
        if isinstance(entry, list | tuple | dict | np.ndarray):
            raise ValueError("a list has another list inside it.")
        entry = as_text(entry)
    return -1 if entry.strip() in _NO_ITEM else ids.number(entry)


def _joined(entry: Any, ids: Ids) -> int:
    """Return twice the item's number, plus its click."""
    if isinstance(entry, dict):
        item, click = of_object(entry)
    else:
        item, click = parts.groups() if (parts := JOINED.fullmatch(as_text(entry))) else (None, "")
    if (flag := as_flag(as_text(click))) is None:
        raise ValueError(
            f"{checks.brief(entry)} is not an item joined to its click, as in N5-0. If the clicks "
            "have a column of their own, name it as clicks in columns=."
        )
    return 2 * _item(item, ids) + flag


def _flattened(
    table: Table, batch: Batch, column: Column, mark: str | None, codes: _Codes, in_order: Any
) -> _Flat:
    values, ends = array.array("i"), array.array("q", [0])
    look_up = codes.__getitem__
    for cell in column.cells:
        try:
            entries = split_list(cell, mark)
            try:
                values.fromlist([*map(look_up, entries)])
            except TypeError:  # Objects can't be hashed.
                values.extend(map(codes.read, in_order(entries)))
        except ValueError as error:
            if (column.codes == len(ends) - 1).any():
                row = int((column.codes == len(ends) - 1).argmax())
                raise table.error(batch.numbers[row], str(error)) from None
        ends.append(len(values))
    bounds = np.frombuffer(ends, np.int64)
    lengths = np.r_[np.diff(bounds), 0][column.codes]
    checks.table_size("The number of items shown", int(lengths.sum()))
    places = np.repeat(bounds[column.codes] - (np.cumsum(lengths) - lengths), lengths)
    places += np.arange(places.size)
    return _Flat(np.frombuffer(values, np.intc)[places], lengths)


def _is_clickmodels(table: Table) -> bool:
    """Its clicks are counts, and may go on past the items, for a click on "next page"."""
    layout = table.layout
    in_place = all(layout.positions[role] == CLICKMODELS[role] for role in ("items", "clicks"))
    return in_place and layout.width == CLICKMODELS_WIDTH and layout.names is None


def _are_flags(table: Table, shown: _Flat, clicks: _Flat, texts: list[str]) -> bool:
    """Where an id may be 0 or 1, the lists' lengths decide. A page lists a clicked id once."""
    if _is_clickmodels(table) or not (filled := clicks.lengths > 0).any():
        return _is_clickmodels(table)
    is_flag = np.array([*(as_flag(text) is not None for text in texts), False])
    if is_flag[clicks.values].mean() < 0.5:
        return False
    as_long = (clicks.lengths == shown.lengths)[filled].mean()
    return bool(as_long > 0.5 or (is_flag[:-1].all() and clicks.lengths.max() > 2))


def _from_flags(
    table: Table, shown: _Flat, clicks: _Flat, texts: list[str], refuse: Any, remarks: Remarks
) -> Any:
    lenient = _is_clickmodels(table)
    read = [whole_number(text, 10**6) if lenient else as_flag(text) for text in texts]
    flags = np.array([*(-1 if own is None else min(own, 1) for own in read), -1], np.int8)
    flags, rows = flags[clicks.values], clicks.rows
    if (bad := np.flatnonzero(flags < 0)).size:
        text = checks.brief([*texts, ""][clicks.values[bad[0]]])
        wrong = np.arange(shown.lengths.size) == rows[bad[0]]
        refuse(wrong, lambda _: f"the click {text} is not 0, 1, true or false.")
    spare, blank = clicks.lengths - shown.lengths, clicks.lengths == 0
    refuse(
        ~blank & ((spare < 0) if lenient else (spare != 0)),
        lambda row: (
            f"there are {counted(shown.lengths[row], 'item')} but "
            f"{counted(clicks.lengths[row], 'click flag')}: a page has one for each item."
        ),
    )
    if n_blank := int((blank & (shown.lengths > 0)).sum()):
        remarks.warnings.append(f"took {counted(n_blank, 'page')} with no flags as not clicked.")
    if (spare > 0).any():
        on_page = np.arange(rows.size) - clicks.starts[rows] < shown.lengths[rows]
        remarks.strays(int(flags[~on_page].sum()))
        flags = flags[on_page]
    click = np.zeros(shown.values.size, dtype=bool)
    click[np.repeat(~blank, shown.lengths)] = flags
    return click


def _check_for_positions(table: Table, shown: _Flat, texts: list[str], remarks: Remarks) -> None:
    """Where ids are small numbers, only its name can tell a column of positions from one of ids."""
    name = table.layout.label(table.layout.positions["clicks"])
    if not texts or has_word(name, "ids?"):
        return
    advice = 'Put the clicked items\' ids in their place, in a column named "clicked_ids".'
    if has_word(name, f"{POSITION_WORDS}|index|indexes|indices|idx"):
        raise ValueError(f"{table.name}: {name!r} seems to hold positions. {advice}")
    longest = int(shown.lengths.max())
    is_small = all(whole_number(text, longest) is not None for text in texts)
    if is_small and not has_word(name, f"({THINGS})s?"):
        remarks.warnings.append(f"took {name!r} as ids, though it may hold positions. {advice}")


def _from_ids(
    shown: _Flat, clicks: _Flat, ids: dict[str, Ids], refuse: Any, remarks: Remarks
) -> Any:
    items, texts = ids["items"], ids["clicks"].texts()
    # pandas writes 12.0 for an id in a column that has blanks.
    numbers = [
        own if (own := items.find(text)) >= 0 else items.find(text.removesuffix(".0"))
        for text in texts
    ]
    width = int(shown.values.max()) + 2 + len(texts)
    known = [own if own >= 0 else width - 2 - at for at, own in enumerate(numbers)]
    given = clicks.values >= 0
    wanted = clicks.rows[given].astype(np.int64) * width
    wanted = np.unique(wanted + np.array(known, dtype=np.int64)[clicks.values[given]])
    click = np.zeros(shown.values.size, dtype=bool)
    if not wanted.size:
        return click
    slots = shown.rows.astype(np.int64) * width + shown.values
    hits = np.flatnonzero(wanted[np.searchsorted(wanted, slots) % wanted.size] == slots)
    found, first = np.unique(slots[hits], return_index=True)  # An item shown twice is clicked once.
    if 2 * found.size < wanted.size:
        refuse(
            np.isin(np.arange(shown.lengths.size), np.setdiff1d(wanted, found)[0] // width),
            lambda _: (
                "the clicks are neither flags, one for each item, nor ids of the page's "
                f"items: {wanted.size - found.size:,} of {wanted.size:,} in the log aren't on "
                "their page. If they are positions, put the items' ids in their place."
            ),
        )
    remarks.strays(wanted.size - found.size)
    click[hits[first]] = True
    return click


def _remark_on_repeats(shown: _Flat, remarks: Remarks) -> None:
    width = int(shown.values.max(initial=0)) + 1
    slots = shown.rows.astype(np.int64) * width + shown.values
    slots.sort()
    if count := np.unique(slots[1:][slots[1:] == slots[:-1]] // width).size:
        remarks.said.append(f"An item, or padding, stands twice on {counted(count, 'page')}")
