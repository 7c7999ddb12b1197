"""Read a click log with one page per row. A *page* is one list of results that a user saw.

One cell lists the page's items. The clicks are written in one of three ways:

- as flags, one for each item: items `N5 N7`, clicks `0 1`;
- as the ids of the clicked items: items `N5 N7`, clicks `N7`;
- joined to the items in the same cell: `N5-0 N7-1`.
"""

import array
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.messages import counted
from cascade_gym.data.clicks.building import (
    GAPS_ADVICE,
    CodedIds,
    Remarks,
    missing_query_message,
    new_log,
    should_use_query_text,
)
from cascade_gym.data.clicks.list_columns import (
    CLICKMODELS_COLUMNS,
    CLICKMODELS_WIDTH,
    id_and_click,
    sort_by_stated_position,
)
from cascade_gym.data.clicks.log import ClickLog
from cascade_gym.data.clicks.names import ITEM_WORDS, PAGE_PER_ROW, POSITION_WORDS
from cascade_gym.data.clicks.unused import unused_column_warnings
from cascade_gym.data.tables.cells import as_flag, as_text, whole_number
from cascade_gym.data.tables.ids import Ids
from cascade_gym.data.tables.lists import JOINED, find_separator, split_list
from cascade_gym.data.tables.schema import has_word
from cascade_gym.data.tables.table import Batch, Column, Table, encode_ids

_NO_ITEM = {"None", "null", "NULL", "nan", "NaN", "<NA>"}
_ErrorAtRow = Callable[[int, str], ValueError]  # makes an error from a row's index and a reason


class _Lists(NamedTuple):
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


class _CodeCache(dict[Any, int]):
    """A cache from a list's entry to its integer code, so that each entry is parsed only once."""

    def __init__(self, encode: Callable[[Any], int]) -> None:
        self.encode = encode

    def __missing__(self, entry: Any) -> int:
        self[entry] = code = self.encode(entry)
        return code


def read_lists(
    table: Table, gap_policy: str | None, *, user_named_columns: bool
) -> tuple[ClickLog, Remarks]:
    """Read the table. `gap_policy` is the `gaps` argument of `read_clicks`."""
    layout = table.layout
    remarks = Remarks(list(layout.assumptions))
    roles = layout.columns_for(PAGE_PER_ROW.roles)
    is_joined = "clicks" not in roles or roles["clicks"] == roles["items"]
    ids = {role: Ids() for role in ("query", "query_text", "items", "clicks")}
    lines, queries, lists = _read(table, ids, is_joined)
    shown = lists["items"]

    def error_at(row: int, reason: str) -> ValueError:
        return table.error(lines[row], reason)

    if is_joined:
        click = (shown.values & 1) == 1  # This undoes the encoding of `_joined_code`.
        shown = shown._replace(values=shown.values >> 1)
    elif _are_flags(table, shown, lists["clicks"], ids["clicks"].texts()):
        click = _from_flags(table, shown, lists["clicks"], ids["clicks"].texts(), error_at, remarks)
    else:
        _check_for_positions(table, shown, ids["clicks"].texts(), remarks)
        click = _from_ids(shown, lists["clicks"], ids, error_at, remarks)
    del lists  # Large arrays are deleted as early as possible, to save memory.

    # A blank item is padding at the end of a list, and a gap if another item follows it.
    rows = shown.rows
    kept = shown.values >= 0
    remarks.warn_unshown_clicks(int((click & ~kept).sum()))
    has_gap = np.zeros(lines.size, dtype=bool)
    follows_blank = kept[1:] & ~kept[:-1] & (rows[1:] == rows[:-1])
    has_gap[rows[1:][follows_blank]] = True
    del follows_blank
    if has_gap.any():
        if gap_policy is None:
            reason = f"the list of items has a blank in it. {GAPS_ADVICE}"
            raise error_at(int(has_gap.argmax()), reason)
        remarks.note_gaps(int(has_gap.sum()), gap_policy)
    lengths = np.bincount(rows[kept], minlength=lines.size)
    remarks.warn_left_out(int((lengths == 0).sum()), "page", "with no items")
    page_is_kept = lengths > 0
    if gap_policy == "drop":
        page_is_kept &= ~has_gap
    kept &= page_is_kept[rows]
    del rows
    shown = _Lists(shown.values[kept], lengths[page_is_kept])
    click = click[kept]
    _remark_on_repeats(shown, remarks)

    # In a log with no queries, every page has the query "".
    query = CodedIds(np.zeros(shown.lengths.size, dtype=np.int32), [""])
    if "query" in roles and page_is_kept.any():
        lacks_query = page_is_kept & (queries["query"] < 0)
        if lacks_query.any():
            reason = missing_query_message(layout, roles["query"][0])
            raise error_at(int(lacks_query.argmax()), reason)
        queries = {role: codes[page_is_kept] for role, codes in queries.items()}
        query_role = "query"
        if "query_text" in queries and should_use_query_text(
            layout, queries["query"], queries["query_text"], shown.lengths.size, remarks.summary
        ):
            query_role = "query_text"
            roles["query"] = layout.role_columns["query_text"]
        query = CodedIds(queries[query_role], ids[query_role].texts())
    layout = layout._replace(role_columns=roles)
    if not user_named_columns:
        remarks.warnings += unused_column_warnings(layout)
    name = f"{table.name} ({layout.describe()})"
    item = CodedIds(shown.values, ids.pop("items").texts())
    return new_log(name, query, item, click, shown.starts, remarks.summary), remarks


def _read(
    table: Table, ids: dict[str, Ids], is_joined: bool
) -> tuple[Any, dict[str, Any], dict[str, _Lists]]:
    """Return the rows' line numbers, their queries and their lists, coded with `ids`.

    The queries are under "query" and "query_text", and the lists under "items" and "clicks".
    """
    roles = table.layout.role_columns
    encode_item = _joined_code if is_joined else _item_code
    caches = {"items": _CodeCache(lambda entry: encode_item(entry, ids["items"]))}
    if not is_joined:
        caches["clicks"] = _CodeCache(lambda entry: _item_code(entry, ids["clicks"]))
    sorters: dict[str, Callable[[Sequence[Any]], Sequence[Any]]] = {
        "items": lambda entries: sort_by_stated_position(entries, hold_clicks=is_joined),
        "clicks": list,  # The clicks keep their order.
    }
    lists: dict[str, list[_Lists]] = {role: [] for role in caches}
    queries: dict[str, list[Any]] = {role: [] for role in ("query", "query_text") if role in roles}
    separators: dict[str, str | None] = {}
    lines = []
    n_shown = 0
    for batch in table.batches:
        columns = {role: table.columns_of(batch)[indices[0]] for role, indices in roles.items()}
        for role, cache in caches.items():
            column = columns[role]
            separator = separators.get(role) or find_separator(column.distinct_cells[:1_000])
            if role == "clicks":
                separator = _click_separator(column, separator, separators["items"])
            separators[role] = separator
            lists[role].append(_encode_lists(table, batch, column, separator, cache, sorters[role]))
        for role, parts in queries.items():
            parts.append(encode_ids(columns[role], ids[role]))
        lines.append(np.asarray(batch.line_numbers))
        n_shown += lists["items"][-1].values.size
        checks.table_size("The number of items shown", n_shown)
    if not n_shown:
        raise ValueError(f"{table.name} holds no pages of results.")
    return (
        np.concatenate(lines),
        {role: np.concatenate(parts) for role, parts in queries.items()},
        {role: _concatenate(parts) for role, parts in lists.items()},
    )


def _concatenate(parts: list[_Lists]) -> _Lists:
    values = np.concatenate([part.values for part in parts])
    return _Lists(values, np.concatenate([part.lengths for part in parts]))


def _click_separator(clicks: Column, detected: str | None, of_items: str | None) -> str | None:
    """Return the clicks' separator, given the detected one and the items'. `None` means unknown."""
    if detected not in (None, " ") or of_items in (None, " "):
        return detected
    # The items are like "red lamp|desk", so the clicks "red lamp" are one id. "0 1" is still split.
    cells = clicks.distinct_cells[:20]
    words = [word for cell in cells for word in as_text(cell).strip("[]").split()]
    are_flags = bool(words) and all(as_flag(word) is not None for word in words)
    return None if are_flags else of_items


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


def _encode_lists(
    table: Table,
    batch: Batch,
    column: Column,
    separator: str | None,
    cache: _CodeCache,
    sort_dicts: Callable[[Sequence[Any]], Sequence[Any]],
) -> _Lists:
    """Split each row's cell into a list, and convert its entries to codes."""
    # Parse each distinct cell once. Cell i gets the values from bounds[i] up to bounds[i + 1].
    values, bounds = array.array("i"), array.array("q", [0])
    look_up = cache.__getitem__
    for cell_index, cell in enumerate(column.distinct_cells):
        try:
            entries = split_list(cell, separator)
            try:
                values.fromlist([*map(look_up, entries)])
            except TypeError:  # Entries such as dicts can't be hashed, so they bypass the cache.
                values.extend(map(cache.encode, sort_dicts(entries)))
        except ValueError as error:
            if cell_index in column.codes:  # This is false for a cell that counts as missing.
                line = batch.line_numbers[column.first_row_with(cell_index)]
                raise table.error(line, str(error)) from None
        bounds.append(len(values))

    # Copy each distinct cell's values to all the rows that have that cell.
    cell_starts = np.frombuffer(bounds, np.int64)
    lengths = np.r_[np.diff(cell_starts), 0][column.codes]  # A missing cell, code −1, gets the 0.
    checks.table_size("The number of items shown", int(lengths.sum()))
    row_starts = np.cumsum(lengths) - lengths
    # An index in the result, plus its row's offset, is an index in `values`.
    offsets = cell_starts[column.codes] - row_starts
    indices = np.repeat(offsets, lengths)
    indices += np.arange(indices.size)
    return _Lists(np.frombuffer(values, np.intc)[indices], lengths)


def _is_clickmodels(table: Table) -> bool:
    """Return whether the table has the layout of Chuklin's `clickmodels` package.

    In that layout the clicks are counts, and there may be more of them than items, for a click on
    "next page".
    """
    layout = table.layout
    roles = layout.role_columns
    same_columns = all(roles[role] == CLICKMODELS_COLUMNS[role] for role in ("items", "clicks"))
    return same_columns and layout.width == CLICKMODELS_WIDTH and layout.names is None


def _are_flags(table: Table, shown: _Lists, clicks: _Lists, texts: list[str]) -> bool:
    """Return whether the clicks are one flag per item, and not the ids of the clicked items.

    Ids can be 0 or 1 too, so the lengths decide. There are as many flags as items, and a list of
    three or more zeros and ones can't be distinct ids. `texts` has the text of each click code.
    """
    if _is_clickmodels(table):
        return True
    filled = clicks.lengths > 0
    if not filled.any():
        return False
    is_flag = [as_flag(text) is not None for text in texts]
    share_of_flags = np.array([*is_flag, False])[clicks.values].mean()  # A blank, −1, gets False.
    if share_of_flags < 0.5:
        return False
    share_same_length = (clicks.lengths == shown.lengths)[filled].mean()
    return bool(share_same_length > 0.5 or (all(is_flag) and clicks.lengths.max() > 2))


def _from_flags(
    table: Table,
    shown: _Lists,
    clicks: _Lists,
    texts: list[str],
    error_at: _ErrorAtRow,
    remarks: Remarks,
) -> Any:
    """Return whether each item shown was clicked, given lists of one flag per item."""
    is_clickmodels = _is_clickmodels(table)
    counts = [whole_number(t, highest=10**6) if is_clickmodels else as_flag(t) for t in texts]
    malformed = -1
    flag_of_code = [malformed if count is None else min(count, 1) for count in counts]
    flags = np.array([*flag_of_code, malformed], np.int8)[clicks.values]  # A blank's code is −1.
    rows = clicks.rows
    bad = np.flatnonzero(flags == malformed)
    if bad.size:
        code = clicks.values[bad[0]]
        text = checks.brief(texts[code] if code >= 0 else "")
        raise error_at(rows[bad[0]], f"the click {text} is not 0, 1, true or false.")
    n_extra = clicks.lengths - shown.lengths
    blank = clicks.lengths == 0
    has_wrong_length = ~blank & ((n_extra < 0) if is_clickmodels else (n_extra != 0))
    if has_wrong_length.any():
        row = int(has_wrong_length.argmax())
        raise error_at(
            row,
            f"there are {counted(shown.lengths[row], 'item')} but "
            f"{counted(clicks.lengths[row], 'click flag')}: each item needs one flag.",
        )
    n_blank = int((blank & (shown.lengths > 0)).sum())
    if n_blank:
        remarks.warnings.append(f"assumed no clicks on {counted(n_blank, 'page')} with no flags.")
    if (n_extra > 0).any():
        # A flag is on its page if its index within its list is below the number of items.
        on_page = np.arange(rows.size) - clicks.starts[rows] < shown.lengths[rows]
        remarks.warn_unshown_clicks(int(flags[~on_page].sum()))
        flags = flags[on_page]
    click = np.zeros(shown.values.size, dtype=bool)
    click[np.repeat(~blank, shown.lengths)] = flags
    return click


def _check_for_positions(table: Table, shown: _Lists, texts: list[str], remarks: Remarks) -> None:
    """Raise an error, or warn, if the clicks may be positions instead of item ids.

    Where the ids are small integers, only the column's name can tell the two apart.
    """
    name = table.layout.label(table.layout.role_columns["clicks"])
    if not texts or has_word(name, "ids?"):
        return
    advice = 'Replace any positions with the clicked items\' ids, in a column named "clicked_ids".'
    if has_word(name, f"{POSITION_WORDS}|index|indexes|indices|idx"):
        raise ValueError(f"{table.name}: {name!r} seems to hold positions. {advice}")
    longest = int(shown.lengths.max())
    is_small = all(whole_number(text, highest=longest) is not None for text in texts)
    if is_small and not has_word(name, f"({ITEM_WORDS})s?"):
        remarks.warnings.append(f"read {name!r} as ids, though it may hold positions. {advice}")


def _from_ids(
    shown: _Lists, clicks: _Lists, ids: dict[str, Ids], error_at: _ErrorAtRow, remarks: Remarks
) -> Any:
    """Return whether each item shown was clicked, given lists of the clicked items' ids."""
    items = ids["items"]
    texts = ids["clicks"].texts()
    # Each (row, item) is encoded as the key row × width + item. Above the items' numbers, the width
    # leaves a spare number for each clicked id, in case it was never shown, and one more. That last
    # one keeps a blank item's −1 apart from the keys of the row before.
    highest_spare = int(shown.values.max()) + len(texts)
    width = highest_spare + 2
    item_of_code = []
    for code, text in enumerate(texts):
        number = items.find(text)
        if number < 0:  # pandas writes 12.0 for an id in a column that has blanks.
            number = items.find(text.removesuffix(".0"))
        item_of_code.append(number if number >= 0 else highest_spare - code)
    is_filled = clicks.values >= 0
    click_keys = clicks.rows[is_filled].astype(np.int64) * width
    click_keys += np.array(item_of_code, dtype=np.int64)[clicks.values[is_filled]]
    click_keys = np.unique(click_keys)
    n_clicks = click_keys.size
    click = np.zeros(shown.values.size, dtype=bool)
    if not n_clicks:
        return click
    shown_keys = shown.rows.astype(np.int64) * width + shown.values
    # Find the clicked items by binary search. The modulo keeps an index past the end in range.
    hits = np.flatnonzero(click_keys[click_keys.searchsorted(shown_keys) % n_clicks] == shown_keys)
    # If a page shows an item twice, only the first gets the click.
    matched_keys, first = np.unique(shown_keys[hits], return_index=True)
    n_unmatched = n_clicks - matched_keys.size
    if n_unmatched > matched_keys.size:
        first_unmatched = np.setdiff1d(click_keys, matched_keys)[0]
        raise error_at(
            first_unmatched // width,
            "the clicks are neither flags, one for each item, nor ids of the page's items: "
            f"{n_unmatched:,} of {n_clicks:,} in the log aren't on their page. If they are "
            "positions, replace them with the items' ids.",
        )
    remarks.warn_unshown_clicks(n_unmatched)
    click[hits[first]] = True
    return click


def _remark_on_repeats(shown: _Lists, remarks: Remarks) -> None:
    """Note in the summary how many pages repeat an id, which may be a filler for short lists."""
    width = int(shown.values.max(initial=0)) + 1
    keys = shown.rows.astype(np.int64) * width + shown.values  # one integer per (row, item)
    keys.sort()
    repeated_keys = keys[1:][keys[1:] == keys[:-1]]
    count = np.unique(repeated_keys // width).size
    if count:
        remarks.summary.append(f"An item, or padding, stands twice on {counted(count, 'page')}")
