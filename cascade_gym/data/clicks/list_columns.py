"""Find the columns of the items, the clicks and the query in a log with one page per row."""

import functools
import itertools
import re
from collections.abc import Sequence
from typing import Any

from _cascade_core import checks
from cascade_gym.data.clicks.names import (
    CLICK,
    ITEM,
    ITEM_WORDS,
    LISTS,
    POSITION_WORDS,
    query_columns,
)
from cascade_gym.data.tables.cells import as_flag, as_text, is_number, is_time, whole_number
from cascade_gym.data.tables.lists import JOINED, find_separator, split_list
from cascade_gym.data.tables.schema import (
    Choice,
    Positions,
    Sample,
    UnclearColumns,
    as_argument,
    matches,
)

Lists = list[list[str]]  # a column's first cells, each as its entries

# The layout of Chuklin's `clickmodels` package: id, query, region, intent, URLs, layout and
# click counts.
CLICKMODELS_WIDTH = 7
CLICKMODELS = {"query": [1], "items": [4], "clicks": [6]}
_ENTRIES_TESTED = 100


@functools.lru_cache(maxsize=64)
def _keys_by_role(keys: tuple[Any, ...]) -> list[list[int]]:
    """Return the indices of the keys that could hold a result's id, click and position."""
    position = f"({ITEM_WORDS}|display|displayed|shown|final|serp)?{POSITION_WORDS}"
    roles = ((ITEM[0], "id", *ITEM[1:]), CLICK, [position])
    return [matches(list(map(str, keys)), patterns) for patterns in roles]


def id_and_click(entry: dict[Any, Any]) -> tuple[Any, Any]:
    """Return the id of a result such as `{"id": "a", "clicked": true}`, and its click if any."""
    item, click, _ = _keys_by_role(tuple(entry))
    values = list(entry.values())
    if len(item) != 1 or len(click) > 1:
        raise ValueError(f"it isn't clear which key of {checks.brief(entry)} is the id.")
    return values[item[0]], values[click[0]] if click else None


def _stated_positions(result: dict[Any, Any]) -> set[int | None]:
    """Return the values of a result's position keys, with `None` for one that is no integer."""
    _, _, position_keys = _keys_by_role(tuple(result))
    values = list(result.values())
    return {whole_number(as_text(values[index]), 10**9) for index in position_keys}


def by_position(entries: Sequence[Any], hold_clicks: bool) -> Sequence[Any]:
    """Sort results by the positions that they state, if any, with a blank result in each gap.

    Results may move only if they hold their own clicks. A separate list of clicks would no longer
    line up with them.
    """
    objects = [entry for entry in entries if isinstance(entry, dict)]
    stated = [_stated_positions(result) for result in objects]
    if not any(stated):
        return entries
    positions: list[Any] = [values.pop() if len(values) == 1 else None for values in stated]
    if None in positions or len(set(positions)) < len(positions):
        raise ValueError(
            "the results' positions aren't one whole number each, with none repeated. To take the "
            "lists as they stand, remove the keys that name a position or a rank."
        )
    slots: list[dict[Any, Any]] = []
    last = 0
    for position, result in sorted(zip(positions, objects, strict=True)):
        if position > last + 1:
            slots.append({"id": None, "clicked": False})
        slots.append(result)
        last = position
    if slots != objects and not hold_clicks:
        raise ValueError(
            "the results' positions skip slots or aren't in order. Move each click into its "
            'result, as in {"id": "a", "position": 3, "clicked": true}.'
        )
    return entries if slots == objects else slots


def choose_lists(sample: Sample) -> Choice | None:
    """Choose the columns for one page per row, or return `None` if no columns can be the lists."""
    names = sample.names
    columns = [_entries(cells) for cells in sample.columns]
    if names is None and _is_clickmodels(sample):
        assumption = "It was read in the layout of Chuklin's clickmodels."
        return Choice(CLICKMODELS, (assumption,), lists=True)
    named_items = LISTS.matches(names, "items") or matches(names or [], ITEM)
    named_clicks = LISTS.matches(names, "clicks")
    with_lists = [
        index for index, lists in enumerate(columns) if any(len(row) > 1 for row in lists)
    ]

    # A candidate is a pair of columns, (items, clicks). Try the names first, then the values.
    by_name = [(index, other) for index in named_items for other in named_clicks if index != other]
    candidates = [
        pair for pair in by_name if pair[0] in with_lists and _may_be_ids(columns[pair[0]])
    ]
    if len(candidates) != 1:
        by_values = _by_values(columns, with_lists)
        if by_values:
            n_named = {
                pair: (pair[0] in named_items) + (pair[1] in named_clicks) for pair in by_values
            }
            candidates = [pair for pair in by_values if n_named[pair] == max(n_named.values())]
    if not candidates:  # Trust the names. The full read reports any problem with the values.
        in_brackets = [
            index for index in named_items if any(cell[:1] == "[" for cell in sample.columns[index])
        ]
        candidates = [pair for pair in by_name if pair[0] in with_lists + in_brackets]
    if not candidates:
        return None

    choices = [
        _query(sample, columns, items, clicks) | {"items": [items], "clicks": [clicks]}
        for items, clicks in candidates[:4]
    ]
    arguments = [
        as_argument({role: choice.get(role, []) for role in LISTS.roles}, names)
        for choice in choices
    ]
    if len(choices) > 1:
        raise UnclearColumns(
            "several columns could be the lists", f"Give {' or '.join(arguments)}."
        )
    _check_order(names, columns)
    items, clicks = candidates[0]
    if items in named_items and (clicks in named_clicks or clicks == items):
        return Choice(choices[0], lists=True)
    reason = "It has no header" if names is None else "Its names aren't the usual ones"
    return Choice(choices[0], (f"{reason}, so this was assumed: {arguments[0]}.",), lists=True)


def _entries(cells: list[str]) -> Lists:
    """Split each cell into its entries, as text. A malformed cell gives an empty list."""

    def text(entry: Any) -> str:
        if not isinstance(entry, dict):
            return as_text(entry)
        item, click = id_and_click(entry)
        return as_text(item) + ("" if click is None else f"-{as_text(click)}")

    separator = find_separator(cells)
    lists = []
    for cell in cells:
        try:
            lists.append([text(entry) for entry in split_list(cell, separator)[:_ENTRIES_TESTED]])
        except ValueError:
            lists.append([])
    return lists


def _is_clickmodels(sample: Sample) -> bool:
    patterns = {4: r'\[".*\]', 5: r"\[((true|false),? ?)+\]", 6: r"\[[\d, ]+\]"}
    return len(sample.columns) == CLICKMODELS_WIDTH and all(
        _mostly([bool(re.fullmatch(pattern, cell)) for cell in sample.columns[index]])
        for index, pattern in patterns.items()
    )


def _mostly(passed: Sequence[bool]) -> bool:
    """Return whether at least two thirds are true. The full read reports the bad rows."""
    return 3 * sum(passed) >= 2 * len(passed) > 0


def _may_be_ids(lists: Lists) -> bool:
    """Return whether lists could hold item ids.

    This rules out scores, which are mostly fractions, and result types, which repeat within a page.
    """
    entries = list(itertools.chain(*lists))
    n_fractions = sum(
        is_number(entry) and not re.fullmatch(r"-?\d+(\.0)?", entry)
        for entry in entries
        if "." in entry
    )
    return 2 * n_fractions < len(entries) and _mostly([len(set(row)) == len(row) for row in lists])


def _by_values(columns: list[Lists], with_lists: list[int]) -> list[tuple[int, int]]:
    """Return each pair of columns that could be the items and their clicks."""
    values = [set(itertools.chain(*lists)) for lists in columns]
    # Accept a few small counts among the flags. Otherwise, if the clicks are counts, some other
    # column of flags could silently be chosen in their place.
    flags = [
        index
        for index in with_lists
        if all(as_flag(value) is not None or whole_number(value, 9) for value in values[index])
        and _mostly([as_flag(entry) is not None for entry in itertools.chain(*columns[index])])
    ]
    ids = [index for index in with_lists if index not in flags and _may_be_ids(columns[index])]

    # The clicks may be one flag per item, the ids of the clicked items, or joined to the items.
    as_flags, as_ids = [], []
    for items, clicks in itertools.product(ids, range(len(columns))):
        rows = list(zip(columns[items], columns[clicks], strict=True))
        is_shorter = sum(map(len, columns[clicks])) < sum(map(len, columns[items]))
        if clicks in flags and _mostly([0 <= len(row) - len(shown) <= 1 for shown, row in rows]):
            as_flags.append((items, clicks))
        elif is_shorter and _mostly([set(row) <= set(shown) for shown, row in rows if row]):
            as_ids.append((items, clicks))
    # A column of only ones holds no clicks: it is a result type, or marks the items as shown.
    as_flags = [pair for pair in as_flags if set(map(as_flag, values[pair[1]])) != {1}]
    joined = [
        (index, index)
        for index in with_lists
        if _mostly([bool(JOINED.fullmatch(v)) for v in values[index]])
    ]
    return as_flags or as_ids or joined


def _query(sample: Sample, columns: list[Lists], items: int, clicks: int) -> Positions:
    """Find the query's column, given the positions of the items and the clicks.

    With no header, take the nearest plain column before the items, unless another column predicts
    the items clearly better.
    """
    if sample.names is not None:
        return query_columns(sample.names)
    if items == clicks and items >= 4 and is_time(sample.columns[items - 2]):
        return {}  # The MIND data set has no query: id, user, time, history, impressions.

    def similarity(index: int) -> float:
        """Return the mean Jaccard similarity of successive pages with the same value in a column.

        The result is a neutral 0.5 if too few values repeat.
        """
        latest: dict[str, set[str]] = {}
        overlaps = []
        for value, shown in zip(sample.columns[index], map(set, columns[items]), strict=True):
            if value in latest and shown:
                overlaps.append(len(shown & latest[value]) / len(shown | latest[value]))
            latest[value] = shown
        return sum(overlaps) / len(overlaps) if len(overlaps) > 2 else 0.5

    def is_plain(cells: list[str]) -> bool:
        """Return whether a column holds single values, and is no row counter or time."""
        is_counter = len(cells) > 9 and all(
            a.isdecimal() and b == str(int(a) + 1) for a, b in itertools.pairwise(cells)
        )
        return any(cells) and not (is_counter or is_time(cells) or cells[0].startswith("["))

    search_order = [*reversed(range(sample.n_index, items)), *range(items + 1, len(columns))]
    plain = [index for index in search_order if index != clicks and is_plain(sample.columns[index])]
    if not plain:
        return {}
    nearest = plain[0]
    better = [index for index in plain if similarity(index) > max(similarity(nearest) + 0.25, 0.5)]
    return {"query": [max([nearest, *better], key=similarity)]}


def _check_order(names: list[str] | None, columns: list[Lists]) -> None:
    """Raise an error if a column of positions shows that the lists have gaps or are unsorted."""
    for index in matches(names or [], ["(position|rank|slot)s?"]):
        for entries in columns[index]:
            positions = [whole_number(entry, 10**9) or 0 for entry in entries]
            if any(b != a + 1 for a, b in itertools.pairwise(positions)):
                raise UnclearColumns(
                    f"{(names or [])[index]!r} says that the lists skip slots or aren't in order",
                    "Give each item a row with pandas' DataFrame.explode, or name the items and "
                    "the clicks in columns= to take the lists as they stand.",
                )
