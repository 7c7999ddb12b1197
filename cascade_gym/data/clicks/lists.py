"""Read a click log with one page per row, whose cells hold lists of items and clicks."""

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
    missing_query_message,
    new_log,
    text_is_the_query,
)
from cascade_gym.data.clicks.list_columns import (
    CLICKMODELS,
    CLICKMODELS_WIDTH,
    by_position,
    id_and_click,
)
from cascade_gym.data.clicks.log import ClickLog
from cascade_gym.data.clicks.names import ITEM_WORDS, LISTS, POSITION_WORDS
from cascade_gym.data.clicks.unused import unused_column_warnings
from cascade_gym.data.tables.cells import as_flag, as_text, whole_number
from cascade_gym.data.tables.ids import Ids
from cascade_gym.data.tables.lists import JOINED, find_separator, split_list
from cascade_gym.data.tables.schema import has_word
from cascade_gym.data.tables.table import Batch, Column, Table, numbered

_NO_ITEM = {"None", "null", "NULL", "nan", "NaN", "<NA>"}


class _Flat(NamedTuple):
    """One list per row, stored as the concatenated values and the length of each list."""

    values: Any
    lengths: Any

    @property
    def rows(self) -> Any:
        """The row that each value belongs to."""
        return np.repeat(np.arange(self.lengths.size, dtype=np.int32), self.lengths)

    @property
    def starts(self) -> Any:
        """The index where each row's values start, followed by the total number of values."""
        return np.r_[0, np.cumsum(self.lengths, dtype=np.int64)]


class _Codes(dict[Any, int]):
    """A cache from a list's entry to its integer code, so that each entry is parsed only once."""

    def __init__(self, read: Callable[[Any], int]) -> None:
        self.read = read

    def __missing__(self, entry: Any) -> int:
        self[entry] = code = self.read(entry)
        return code


def read_lists(table: Table, gaps: str | None, is_named: bool) -> tuple[ClickLog, Remarks]:
    """Read the table. `is_named` is true if the user named the columns."""
    layout = table.layout
    remarks = Remarks(list(layout.assumptions))
    roles = {role: columns for role, columns in layout.positions.items() if role in LISTS.roles}
    # Whether each entry holds both an item and its click, as in "N5-0".
    is_joined = roles.get("clicks", roles["items"]) == roles["items"]
    ids = {role: Ids() for role in ("query", "text", "items", "clicks")}
    lines, queries, lists = _read(table, ids, is_joined)
    shown = lists["items"]

    def refuse(wrong: Any, reason: Callable[[int], str]) -> None:
        """Raise an error for the first row where `wrong` is true, if there is one."""
        if wrong.any():
            row = int(wrong.argmax())
            raise table.error(lines[row], reason(row))

    if is_joined:
        click = (shown.values & 1) == 1  # This undoes the encoding of `_joined_code`.
        shown = shown._replace(values=shown.values >> 1)
    elif _are_flags(table, shown, lists["clicks"], ids["clicks"].texts()):
        click = _from_flags(table, shown, lists["clicks"], ids["clicks"].texts(), refuse, remarks)
    else:
        _check_for_positions(table, shown, ids["clicks"].texts(), remarks)
        click = _from_ids(shown, lists["clicks"], ids, refuse, remarks)
    del lists

    # A blank item is padding at the end of a list, and a gap if another item follows it.
    rows = shown.rows
    kept = shown.values >= 0
    remarks.unshown_clicks(int((click & ~kept).sum()))
    gapped = np.zeros(lines.size, dtype=bool)
    follows_blank = kept[1:] & ~kept[:-1] & (rows[1:] == rows[:-1])
    gapped[rows[1:][follows_blank]] = True
    del follows_blank
    if gaps is None:
        refuse(gapped, lambda _: f"the list of items has a blank in it. {GAPS_ADVICE}")
    elif gapped.any():
        remarks.gaps(int(gapped.sum()), gaps)
    lengths = np.bincount(rows[kept], minlength=lines.size)
    remarks.left_out(int((lengths == 0).sum()), "page", "with no items")
    is_page = (lengths > 0) & ~(gapped & (gaps == "drop"))
    kept &= is_page[rows]
    del rows
    shown = _Flat(shown.values[kept], lengths[is_page])
    click = click[kept]
    _remark_on_repeats(shown, remarks)

    query = Coded(np.zeros(shown.lengths.size, dtype=np.int32), [""])
    if "query" in roles and is_page.any():
        refuse(
            is_page & (queries["query"] < 0),
            lambda _: missing_query_message(layout, roles["query"][0]),
        )
        queries = {role: codes[is_page] for role, codes in queries.items()}
        query_role = "query"
        if "text" in queries and text_is_the_query(
            layout, queries["query"], queries["text"], shown.lengths.size, remarks.summary
        ):
            query_role = "text"
            roles["query"] = layout.positions["text"]
        query = Coded(queries[query_role], ids[query_role].texts())
    layout = layout._replace(positions=roles)
    if not is_named:
        remarks.warnings += unused_column_warnings(layout)
    name = f"{table.name} ({layout.describe()})"
    item = Coded(shown.values, ids.pop("items").texts())
    return new_log(name, query, item, click, shown.starts, remarks.summary), remarks


def _read(
    table: Table, ids: dict[str, Ids], is_joined: bool
) -> tuple[Any, dict[str, Any], dict[str, _Flat]]:
    """Return the rows' line numbers, their query codes by role, and their lists by role."""
    roles = table.layout.positions
    read = _joined_code if is_joined else _item_code
    codes = {"items": _Codes(lambda entry: read(entry, ids["items"]))}
    if not is_joined:
        codes["clicks"] = _Codes(lambda entry: _item_code(entry, ids["clicks"]))
    lists: dict[str, list[_Flat]] = {role: [] for role in codes}
    queries: dict[str, list[Any]] = {role: [] for role in ("query", "text") if role in roles}
    separators: dict[str, str | None] = {}
    orders = {"items": lambda entries: by_position(entries, is_joined), "clicks": list}
    lines = []
    total = 0
    for batch in table.batches:
        cells = {role: table.by_position(batch)[columns[0]] for role, columns in roles.items()}
        for role in codes:
            separator = separators.get(role) or find_separator(cells[role].cells[:1_000])
            has_no_punctuation = separator in (None, " ")
            if role == "clicks" and has_no_punctuation and separators["items"] not in (None, " "):
                # The items aren't separated by spaces, so "red lamp" is one clicked id. Flags such
                # as "0 1 0" are still a list.
                separator = None if _has_truth_values(cells[role]) else separators["items"]
            separators[role] = separator
            lists[role].append(
                _flattened(table, batch, cells[role], separator, codes[role], orders[role])
            )
        for role, parts in queries.items():
            parts.append(numbered(cells[role], ids[role]))
        lines.append(np.asarray(batch.numbers))
        total += lists["items"][-1].values.size
        checks.table_size("The number of items shown", total)
    if not total:
        raise ValueError(f"{table.name} holds no pages of results.")
    return (
        np.concatenate(lines),
        {role: np.concatenate(parts) for role, parts in queries.items()},
        {
            role: _Flat(*map(np.concatenate, zip(*batches, strict=True)))
            for role, batches in lists.items()
        },
    )


def _has_truth_values(column: Column) -> bool:
    words = [word for cell in column.cells[:20] for word in as_text(cell).strip("[]").split()]
    return bool(words) and all(as_flag(word) is not None for word in words)


def _item_code(entry: Any, ids: Ids) -> int:
    """Return the number of an entry's item, or −1 if the entry is blank."""
    if type(entry) is not str:
        entry = id_and_click(entry)[0] if isinstance(entry, dict) else entry
        if isinstance(entry, list | tuple | dict | np.ndarray):
            raise ValueError("a list has another list inside it.")
        entry = as_text(entry)
    return -1 if entry.strip() in _NO_ITEM else ids.number(entry)


def _joined_code(entry: Any, ids: Ids) -> int:
    """Encode an entry that holds an item and its click as 2 × the item's number + the click."""
    if isinstance(entry, dict):
        item, click = id_and_click(entry)
    else:
        match = JOINED.fullmatch(as_text(entry))
        item, click = match.groups() if match else (None, "")
    flag = as_flag(as_text(click))
    if flag is None:
        raise ValueError(
            f"{checks.brief(entry)} is not an item joined to its click, as in N5-0. If the clicks "
            "have a column of their own, name it as clicks in columns=."
        )
    return 2 * _item_code(item, ids) + flag


def _flattened(
    table: Table, batch: Batch, column: Column, separator: str | None, codes: _Codes, in_order: Any
) -> _Flat:
    """Convert a column of lists to codes. `in_order` sorts a list whose entries are dicts."""
    values, ends = array.array("i"), array.array("q", [0])
    look_up = codes.__getitem__
    # Parse each distinct cell once.
    for cell in column.cells:
        try:
            entries = split_list(cell, separator)
            try:
                values.fromlist([*map(look_up, entries)])
            except TypeError:  # Entries such as dicts can't be hashed, so they bypass the cache.
                values.extend(map(codes.read, in_order(entries)))
        except ValueError as error:
            has_this_cell = column.codes == len(ends) - 1
            if has_this_cell.any():
                row = int(has_this_cell.argmax())
                raise table.error(batch.numbers[row], str(error)) from None
        ends.append(len(values))
    # Copy each distinct cell's codes to all the rows that have that cell.
    bounds = np.frombuffer(ends, np.int64)
    lengths = np.r_[np.diff(bounds), 0][column.codes]
    checks.table_size("The number of items shown", int(lengths.sum()))
    indices = np.repeat(bounds[column.codes] - (np.cumsum(lengths) - lengths), lengths)
    indices += np.arange(indices.size)
    return _Flat(np.frombuffer(values, np.intc)[indices], lengths)


def _is_clickmodels(table: Table) -> bool:
    """Return whether the table has the layout of Chuklin's `clickmodels` package.

    In that layout the clicks are counts, and there may be more of them than items, for a click on
    "next page".
    """
    layout = table.layout
    in_place = all(layout.positions[role] == CLICKMODELS[role] for role in ("items", "clicks"))
    return in_place and layout.width == CLICKMODELS_WIDTH and layout.names is None


def _are_flags(table: Table, shown: _Flat, clicks: _Flat, texts: list[str]) -> bool:
    """Return whether the clicks are one flag per item, and not the ids of the clicked items.

    Ids can be 0 or 1 too, so the lengths decide. There are as many flags as items, and a list of
    three or more zeros and ones can't be distinct ids.
    """
    if _is_clickmodels(table):
        return True
    filled = clicks.lengths > 0
    if not filled.any():
        return False
    is_flag = np.array([*(as_flag(text) is not None for text in texts), False])
    if is_flag[clicks.values].mean() < 0.5:
        return False
    share_same_length = (clicks.lengths == shown.lengths)[filled].mean()
    return bool(share_same_length > 0.5 or (is_flag[:-1].all() and clicks.lengths.max() > 2))


def _from_flags(
    table: Table, shown: _Flat, clicks: _Flat, texts: list[str], refuse: Any, remarks: Remarks
) -> Any:
    """Return whether each item shown was clicked, given lists of one flag per item."""
    lenient = _is_clickmodels(table)
    parsed = [whole_number(text, 10**6) if lenient else as_flag(text) for text in texts]
    # −1 marks a malformed flag. The extra one at the end is for blank entries, whose code is −1.
    flag_of_code = np.array([*(-1 if n is None else min(n, 1) for n in parsed), -1], np.int8)
    flags = flag_of_code[clicks.values]
    rows = clicks.rows
    bad = np.flatnonzero(flags < 0)
    if bad.size:
        text = checks.brief([*texts, ""][clicks.values[bad[0]]])
        wrong = np.arange(shown.lengths.size) == rows[bad[0]]
        refuse(wrong, lambda _: f"the click {text} is not 0, 1, true or false.")
    n_extra = clicks.lengths - shown.lengths
    blank = clicks.lengths == 0
    refuse(
        ~blank & ((n_extra < 0) if lenient else (n_extra != 0)),
        lambda row: (
            f"there are {counted(shown.lengths[row], 'item')} but "
            f"{counted(clicks.lengths[row], 'click flag')}: a page has one for each item."
        ),
    )
    n_blank = int((blank & (shown.lengths > 0)).sum())
    if n_blank:
        remarks.warnings.append(f"took {counted(n_blank, 'page')} with no flags as not clicked.")
    if (n_extra > 0).any():
        on_page = np.arange(rows.size) - clicks.starts[rows] < shown.lengths[rows]
        remarks.unshown_clicks(int(flags[~on_page].sum()))
        flags = flags[on_page]
    click = np.zeros(shown.values.size, dtype=bool)
    click[np.repeat(~blank, shown.lengths)] = flags
    return click


def _check_for_positions(table: Table, shown: _Flat, texts: list[str], remarks: Remarks) -> None:
    """Raise an error, or warn, if the clicks may be positions instead of item ids.

    Where the ids are small integers, only the column's name can tell the two apart.
    """
    name = table.layout.label(table.layout.positions["clicks"])
    if not texts or has_word(name, "ids?"):
        return
    advice = 'Put the clicked items\' ids in their place, in a column named "clicked_ids".'
    if has_word(name, f"{POSITION_WORDS}|index|indexes|indices|idx"):
        raise ValueError(f"{table.name}: {name!r} seems to hold positions. {advice}")
    longest = int(shown.lengths.max())
    is_small = all(whole_number(text, longest) is not None for text in texts)
    if is_small and not has_word(name, f"({ITEM_WORDS})s?"):
        remarks.warnings.append(f"took {name!r} as ids, though it may hold positions. {advice}")


def _from_ids(
    shown: _Flat, clicks: _Flat, ids: dict[str, Ids], refuse: Any, remarks: Remarks
) -> Any:
    """Return whether each item shown was clicked, given lists of the clicked items' ids."""
    items = ids["items"]
    texts = ids["clicks"].texts()
    # Each (row, item) is encoded as row × width + item. The width leaves room for a distinct number
    # for each clicked id that was never shown, and for the −1 of a blank item.
    width = int(shown.values.max()) + 2 + len(texts)
    numbers = []
    for index, text in enumerate(texts):
        number = items.find(text)
        if number < 0:  # pandas writes 12.0 for an id in a column that has blanks.
            number = items.find(text.removesuffix(".0"))
        numbers.append(number if number >= 0 else width - 2 - index)
    given = clicks.values >= 0
    clicked = clicks.rows[given].astype(np.int64) * width
    clicked = np.unique(clicked + np.array(numbers, dtype=np.int64)[clicks.values[given]])
    click = np.zeros(shown.values.size, dtype=bool)
    if not clicked.size:
        return click
    slots = shown.rows.astype(np.int64) * width + shown.values
    # Find the clicked slots by binary search. The modulo keeps an index past the end in range.
    hits = np.flatnonzero(clicked[np.searchsorted(clicked, slots) % clicked.size] == slots)
    # If a page shows an item twice, only the first slot gets the click.
    found, first = np.unique(slots[hits], return_index=True)
    if 2 * found.size < clicked.size:
        refuse(
            np.isin(np.arange(shown.lengths.size), np.setdiff1d(clicked, found)[0] // width),
            lambda _: (
                "the clicks are neither flags, one for each item, nor ids of the page's "
                f"items: {clicked.size - found.size:,} of {clicked.size:,} in the log aren't on "
                "their page. If they are positions, put the items' ids in their place."
            ),
        )
    remarks.unshown_clicks(clicked.size - found.size)
    click[hits[first]] = True
    return click


def _remark_on_repeats(shown: _Flat, remarks: Remarks) -> None:
    """Note in the summary how many pages show an item more than once."""
    width = int(shown.values.max(initial=0)) + 1
    slots = shown.rows.astype(np.int64) * width + shown.values
    slots.sort()
    count = np.unique(slots[1:][slots[1:] == slots[:-1]] // width).size
    if count:
        remarks.summary.append(f"An item, or padding, stands twice on {counted(count, 'page')}")
