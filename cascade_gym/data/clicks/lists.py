"""Read a click log with one page per row. A *page* is one list of results that a user saw.

One cell lists the page's items. The clicks are written in one of three ways:

- as flags, one for each item: items `N5 N7`, clicks `0 1`;
- as the ids of the clicked items: items `N5 N7`, clicks `N7`;
- joined to the items in the same cell: `N5-0 N7-1`.
"""

import array
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.messages import counted
from cascade_gym.data.cells import (
    JOINED,
    Column,
    Ids,
    as_flag,
    as_text,
    find_missing_ids,
    find_separator,
    repeated_pairs,
    split_list,
    whole_number,
)
from cascade_gym.data.clicks.columns import (
    ITEM_WORDS,
    POSITION_WORDS,
    id_and_click,
    is_clickmodels,
    keys_by_role,
    possible_queries,
)
from cascade_gym.data.clicks.pages import GAPS_ADVICE, Pages, note_unshown_clicks
from cascade_gym.data.schema import has_word
from cascade_gym.data.tables import Table

_NO_ITEM = {"None", "null", "NULL", "nan", "NaN", "<NA>"}


class _Lists(NamedTuple):
    """One list per row, stored as the concatenated values and the length of each list."""

    values: Any
    lengths: Any

    @property
    def rows(self) -> Any:
        """The row that each value belongs to."""
        return np.repeat(np.arange(self.lengths.size, dtype=np.int32), self.lengths)


def read_lists(table: Table, gap_policy: str | None) -> Pages:
    """Read the table. `gap_policy` is the `gaps` argument of `read_clicks`."""
    ids = {"items": Ids(), "clicks": Ids()}
    queries, lists = _read(table, ids)
    shown, item_ids = lists["items"], ids["items"].texts()
    if _is_joined(table):
        click = (shown.values & 1) == 1  # This undoes the encoding of `_joined_code`.
        shown = shown._replace(values=shown.values >> 1)
    elif _are_flags(table, shown, lists["clicks"], ids["clicks"].texts()):
        click = _from_flags(table, shown, lists["clicks"], ids["clicks"].texts())
    else:
        _check_for_positions(table, shown, ids["clicks"].texts())
        click = _from_ids(table, shown, lists["clicks"], ids)
    del lists, ids  # Large arrays are deleted as early as possible, to save memory.

    # A blank item is padding at the end of a list, and a gap if another item follows it.
    rows = shown.rows
    kept = ~find_missing_ids("item", Column(shown.values, item_ids), table.warnings, noun="slot")
    kept &= shown.values >= 0
    note_unshown_clicks(int((click & ~kept).sum()), table.warnings)
    has_gap = np.zeros(shown.lengths.size, dtype=bool)
    follows_blank = kept[1:] & ~kept[:-1] & (rows[1:] == rows[:-1])
    has_gap[rows[1:][follows_blank]] = True
    del follows_blank
    if has_gap.any() and gap_policy is None:
        reason = f"the list of items has a blank in it. {GAPS_ADVICE}{table.what_was_left_out()}"
        raise table.error(int(has_gap.argmax()), reason)
    rows = rows[kept]
    lengths = np.bincount(rows, minlength=has_gap.size)
    is_page = lengths > 0
    if not is_page.all():
        table.warnings.append(f"left out {counted((~is_page).sum(), 'row')} with no list of items.")
    if not is_page.any():
        raise table.empty()
    shown = _Lists(shown.values[kept], lengths[is_page])
    _note_repeats(shown, table.notes)
    queries = {index: codes[is_page] for index, codes in queries.items()}
    items = Column(shown.values, item_ids)
    return Pages(items, click[kept], rows, shown.lengths, has_gap[is_page], queries)


def _is_joined(table: Table) -> bool:
    return table.roles.get("clicks") in (None, table.roles["items"])


def _read(table: Table, ids: dict[str, Ids]) -> tuple[dict[int, Any], dict[str, _Lists]]:
    """Return the codes of each possible query column, and the "items" and "clicks" lists."""
    encode_item = _joined_code if _is_joined(table) else _item_code
    encoders = {"items": functools.partial(encode_item, ids["items"])}
    if not _is_joined(table):
        encoders["clicks"] = functools.partial(_item_code, ids["clicks"])
    caches = {role: functools.cache(encode) for role, encode in encoders.items()}
    lists: dict[str, list[_Lists]] = {role: [] for role in caches}
    queries: dict[int, list[Any]] = {index: [] for index in possible_queries(table)}
    separators: dict[str, str | None] = {}
    n_rows = n_shown = 0
    for line_numbers, columns in table.batches([*table.used, *queries]):
        for role, cache in caches.items():
            column = columns[table.roles[role][0]]
            if role == "clicks":
                # A row with no list is some other event, so its cell says nothing about clicks.
                has_list = lists["items"][-1].lengths > 0
                column = column._replace(codes=np.where(has_list, column.codes, -1))
                column = column.select(slice(None))  # Forget the cells that are now unused.
            separator = separators.get(role) or find_separator(column.distinct_cells)
            if role == "clicks":
                separator = _click_separator(column, separator, separators["items"])
            separators[role] = separator
            lists[role].append(_encode_lists(table, role, n_rows, column, separator, cache))
        for index, parts in queries.items():
            parts.append(table.ids[index].encode(columns[index]))
        n_rows += len(line_numbers)
        n_shown += lists["items"][-1].values.size
        checks.table_size("The number of items shown", n_shown)
    if not n_shown:
        raise ValueError(f"{table.name} holds no pages of results.")
    codes = {index: np.concatenate(parts) for index, parts in queries.items()}
    return codes, {role: _concatenate(parts) for role, parts in lists.items()}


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


def _item_code(ids: Ids, entry: Any) -> int:
    """Return the number of an entry's item, or −1 if the entry is blank."""
    if type(entry) is not str:
        entry = id_and_click(entry)[0] if isinstance(entry, dict) else entry
        if isinstance(entry, list | tuple | dict | np.ndarray):
            raise ValueError("a list has another list inside it.")
        entry = as_text(entry)
    return -1 if entry.strip() in _NO_ITEM else ids.number(entry)


def _joined_code(ids: Ids, entry: Any) -> int:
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
    return 2 * _item_code(ids, item) + flag


def _encode_lists(
    table: Table, role: str, first_row: int, column: Column, separator: str | None, cache: Any
) -> _Lists:
    """Split each cell of a batch, which starts at `first_row`, into a list of codes."""
    # Parse each distinct cell once. Cell i gets the values from bounds[i] up to bounds[i + 1].
    values, bounds = array.array("i"), array.array("q", [0])
    for cell_index, cell in enumerate(column.distinct_cells):
        try:
            entries = split_list(cell, separator)
            try:
                values.fromlist([*map(cache, entries)])
            except TypeError:  # Entries such as dicts can't be hashed, so they bypass the cache.
                if role == "items":
                    entries = _sort_by_stated_position(entries, hold_clicks=_is_joined(table))
                values.extend(map(cache.__wrapped__, entries))
        except ValueError as error:
            if cell_index in column.codes:  # This is false for a cell that counts as missing.
                row = first_row + int((column.codes == cell_index).argmax())
                raise table.error(row, str(error)) from None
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


def _stated_positions(result: dict[Any, Any]) -> set[int | None]:
    """Return the values of a result's position keys, with `None` for any non-integer."""
    _, _, position_keys = keys_by_role(tuple(result))
    values = list(result.values())
    return {whole_number(as_text(values[index]), highest=10**9) for index in position_keys}


def _sort_by_stated_position(entries: Sequence[Any], *, hold_clicks: bool) -> Sequence[Any]:
    """Sort results by the positions that they state, if any, with a blank result in each gap.

    Results may move only if they hold their own clicks (`hold_clicks`). A separate list of clicks
    would no longer line up with them.
    """
    results = [entry for entry in entries if isinstance(entry, dict)]
    stated = [_stated_positions(result) for result in results]
    if not any(stated):
        return entries
    positions: list[Any] = [values.pop() if len(values) == 1 else None for values in stated]
    if None in positions or len(set(positions)) < len(positions):
        raise ValueError(
            "each result's position must be one whole number, with none repeated. To keep the "
            "lists in their present order, remove the keys that name a position or a rank."
        )
    arranged: list[dict[Any, Any]] = []
    previous = 0
    for position, result in sorted(zip(positions, results, strict=True)):
        if position > previous + 1:
            arranged.append({"id": None, "clicked": False})
        arranged.append(result)
        previous = position
    if arranged != results and not hold_clicks:
        raise ValueError(
            "the results' positions skip slots or aren't in order. Move each click into its "
            'result, as in {"id": "a", "position": 3, "clicked": true}.'
        )
    return entries if arranged == results else arranged


def _are_flags(table: Table, shown: _Lists, clicks: _Lists, texts: list[str]) -> bool:
    """Return whether the clicks are one flag per item, and not the ids of the clicked items.

    Ids can be 0 or 1 too, so the lengths decide. There are as many flags as items, and a list of
    three or more zeros and ones can't be distinct ids. `texts` has the text of each click code.
    """
    if is_clickmodels(table):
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


def _from_flags(table: Table, shown: _Lists, clicks: _Lists, texts: list[str]) -> Any:
    """Return whether each item shown was clicked, given lists of one flag per item."""
    has_counts = is_clickmodels(table)
    counts = [whole_number(t, highest=10**6) if has_counts else as_flag(t) for t in texts]
    malformed = -1
    flag_of_code = [malformed if count is None else min(count, 1) for count in counts]
    flags = np.array([*flag_of_code, malformed], np.int8)[clicks.values]  # A blank's code is −1.
    rows = clicks.rows
    bad = np.flatnonzero(flags == malformed)
    if bad.size:
        code = clicks.values[bad[0]]
        text = checks.brief(texts[code] if code >= 0 else "")
        raise table.error(rows[bad[0]], f"the click {text} is not 0, 1, true or false.")
    n_extra = clicks.lengths - shown.lengths
    blank = clicks.lengths == 0
    has_wrong_length = ~blank & ((n_extra < 0) if has_counts else (n_extra != 0))
    if has_wrong_length.any():
        row = int(has_wrong_length.argmax())
        raise table.error(
            row,
            f"there are {counted(shown.lengths[row], 'item')} but "
            f"{counted(clicks.lengths[row], 'click flag')}: each item needs one flag.",
        )
    n_blank = int((blank & (shown.lengths > 0)).sum())
    if n_blank:
        table.warnings.append(f"assumed no clicks on {counted(n_blank, 'page')} with no flags.")
    if (n_extra > 0).any():
        # A flag is on its page if its index within its list is below the number of items.
        starts = np.cumsum(clicks.lengths) - clicks.lengths
        on_page = np.arange(rows.size) - starts[rows] < shown.lengths[rows]
        note_unshown_clicks(int(flags[~on_page].sum()), table.warnings)
        flags = flags[on_page]
    click = np.zeros(shown.values.size, dtype=bool)
    click[np.repeat(~blank, shown.lengths)] = flags
    return click


def _check_for_positions(table: Table, shown: _Lists, texts: list[str]) -> None:
    """Raise an error, or warn, if the clicks may be positions instead of item ids.

    Where the ids are small integers, only the column's name can tell the two apart.
    """
    name = table.label(table.roles["clicks"])
    if not texts or has_word(name, "ids?"):
        return
    advice = 'Replace any positions with the clicked items\' ids, in a column named "clicked_ids".'
    if has_word(name, f"{POSITION_WORDS}|index|indexes|indices|idx"):
        raise ValueError(f"{table.name}: {name!r} seems to hold positions. {advice}")
    longest = int(shown.lengths.max())
    is_small = all(whole_number(text, highest=longest) is not None for text in texts)
    if is_small and not has_word(name, f"({ITEM_WORDS})s?"):
        table.warnings.append(f"read {name!r} as ids, though it may hold positions. {advice}")


def _from_ids(table: Table, shown: _Lists, clicks: _Lists, ids: dict[str, Ids]) -> Any:
    """Return whether each item shown was clicked, given lists of the clicked items' ids."""
    items = ids["items"]
    item_of_code = []
    for text in ids["clicks"].texts():
        # pandas writes 12.0 for an id in a column that has blanks.
        spelling = text if items.find(text) >= 0 else text.removesuffix(".0")
        item_of_code.append(items.number(spelling or text))  # An unshown id gets a new number.
    # Each (row, item) is encoded as the key row × width + item. The width leaves a spare number,
    # which keeps a blank item's −1 apart from the keys of the row before.
    width = max([int(shown.values.max()), *item_of_code]) + 2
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
        raise table.error(
            first_unmatched // width,
            "the clicks are neither flags, one for each item, nor ids of the page's items: "
            f"{n_unmatched:,} of {n_clicks:,} in the log aren't on their page. If they are "
            "positions, replace them with the items' ids.",
        )
    note_unshown_clicks(n_unmatched, table.warnings)
    click[hits[first]] = True
    return click


def _note_repeats(shown: _Lists, notes: list[str]) -> None:
    """Note in the summary how many pages repeat an id, which may be a filler for short lists."""
    count = np.unique(repeated_pairs(shown.rows, shown.values) >> 32).size
    if count:
        notes.append(f"An item, or padding, stands twice on {counted(count, 'page')}")
