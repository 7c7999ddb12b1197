"""Find the columns of the items, the clicks and the query in a log with one page per row.

A *page* is one list of results that a user saw. The choice is made from a sample of the first rows
and tolerates a few bad ones, which are reported later, when the whole log is read.
"""

import functools
import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

from _cascade_core import checks
from cascade_gym.data.clicks.names import (
    CLICK,
    ITEM,
    ITEM_ID,
    ITEM_WORDS,
    OTHER_ITEM_NAMES,
    PAGE_PER_ROW,
    POSITION_WORDS,
    query_columns,
)
from cascade_gym.data.tables.cells import as_flag, as_text, is_number, is_time, whole_number
from cascade_gym.data.tables.lists import JOINED, find_separator, split_list
from cascade_gym.data.tables.schema import (
    Choice,
    RoleColumns,
    Sample,
    UnclearColumns,
    as_argument,
    find_columns,
)

Lists = list[list[str]]  # a column's first cells, each as its entries

# The layout of Chuklin's `clickmodels` package: id, query, region, intent, URLs, layout and
# click counts.
CLICKMODELS_WIDTH = 7
CLICKMODELS_COLUMNS = {"query": [1], "items": [4], "clicks": [6]}
_ENTRIES_TESTED = 100  # per list


@functools.lru_cache(maxsize=64)
def _keys_by_role(keys: tuple[Any, ...]) -> list[list[int]]:
    """Return the indices of the keys that could hold a result's id, click and position."""
    position = f"({ITEM_WORDS}|display|displayed|shown|final|serp)?{POSITION_WORDS}"
    item = (ITEM_ID, "id", *OTHER_ITEM_NAMES)
    names = list(map(str, keys))
    return [find_columns(names, patterns) for patterns in (item, CLICK, [position])]


def id_and_click(entry: dict[Any, Any]) -> tuple[Any, Any]:
    """Return the id of a result such as `{"id": "a", "clicked": true}`, and its click if any."""
    id_keys, click_keys, _ = _keys_by_role(tuple(entry))
    values = list(entry.values())
    if len(id_keys) != 1 or len(click_keys) > 1:
        raise ValueError(f"it isn't clear which key of {checks.brief(entry)} is the id.")
    click = values[click_keys[0]] if click_keys else None
    return values[id_keys[0]], click


def _stated_positions(result: dict[Any, Any]) -> set[int | None]:
    """Return the values of a result's position keys, with `None` for any non-integer."""
    _, _, position_keys = _keys_by_role(tuple(result))
    values = list(result.values())
    return {whole_number(as_text(values[index]), highest=10**9) for index in position_keys}


def sort_by_stated_position(entries: Sequence[Any], *, hold_clicks: bool) -> Sequence[Any]:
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


def choose_lists(sample: Sample) -> Choice | None:
    """Choose the columns for one page per row, or return `None` if no columns can be the lists."""
    names = sample.names
    columns = [_entries(cells) for cells in sample.columns]
    if names is None and _is_clickmodels(sample):
        assumption = "It was read in the layout of Chuklin's clickmodels."
        return Choice(CLICKMODELS_COLUMNS, assumptions=(assumption,), has_lists=True)
    named_items = PAGE_PER_ROW.find_columns(names, "items") or find_columns(names, ITEM)
    named_clicks = PAGE_PER_ROW.find_columns(names, "clicks")
    with_lists = [
        index for index, lists in enumerate(columns) if any(len(row) > 1 for row in lists)
    ]

    # A candidate is a pair of columns, (items, clicks). Try the names first, then the values.
    by_name = [pair for pair in itertools.product(named_items, named_clicks) if pair[0] != pair[1]]
    candidates = [
        (items, clicks)
        for items, clicks in by_name
        if items in with_lists and _may_be_ids(columns[items])
    ]
    if len(candidates) != 1:
        n_usual_names = {
            (items, clicks): (items in named_items) + (clicks in named_clicks)
            for items, clicks in _by_values(columns, with_lists)
        }
        if n_usual_names:
            most = max(n_usual_names.values())
            candidates = [pair for pair, count in n_usual_names.items() if count == most]
    if not candidates:  # Trust the names. Any problem with the values is reported later.
        in_brackets = [
            index for index in named_items if any(cell[:1] == "[" for cell in sample.columns[index])
        ]
        list_like = with_lists + in_brackets
        candidates = [(items, clicks) for items, clicks in by_name if items in list_like]
    if not candidates:
        return None

    choices = [
        _query(sample, columns, items, clicks) | {"items": [items], "clicks": [clicks]}
        for items, clicks in candidates[:4]
    ]
    arguments = [
        as_argument({role: choice.get(role, []) for role in PAGE_PER_ROW.roles}, names)
        for choice in choices
    ]
    if len(choices) > 1:
        raise UnclearColumns(
            "several columns could be the lists", f"Give {' or '.join(arguments)}."
        )
    _check_order(names, columns)
    items, clicks = candidates[0]
    if items in named_items and (clicks in named_clicks or clicks == items):
        return Choice(choices[0], has_lists=True)
    reason = "It has no header" if names is None else "Its names aren't the usual ones"
    assumption = f"{reason}, so this was assumed: {arguments[0]}."
    return Choice(choices[0], assumptions=(assumption,), has_lists=True)


def _entries(cells: list[str]) -> Lists:
    """Split each cell into its entries, as text. A malformed cell gives an empty list."""

    def text(entry: Any) -> str:
        if not isinstance(entry, dict):
            return as_text(entry)
        item, click = id_and_click(entry)
        # Write a dict with a click like "N5-0", which is the item N5 with the click 0.
        return as_text(item) if click is None else f"{as_text(item)}-{as_text(click)}"

    separator = find_separator(cells)
    lists = []
    for cell in cells:
        try:
            lists.append([text(entry) for entry in split_list(cell, separator)[:_ENTRIES_TESTED]])
        except ValueError:
            lists.append([])
    return lists


def _is_clickmodels(sample: Sample) -> bool:
    # The last three columns hold lists of strings, of booleans and of integers.
    patterns = {4: r'\[".*\]', 5: r"\[((true|false),? ?)+\]", 6: r"\[[\d, ]+\]"}
    return len(sample.columns) == CLICKMODELS_WIDTH and all(
        _mostly([bool(re.fullmatch(pattern, cell)) for cell in sample.columns[index]])
        for index, pattern in patterns.items()
    )


def _mostly(outcomes: Iterable[bool]) -> bool:
    """Return whether there are any outcomes, and at least two thirds of them are true."""
    passed = list(outcomes)
    return bool(passed) and 3 * sum(passed) >= 2 * len(passed)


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
    has_no_repeats = (len(set(row)) == len(row) for row in lists)
    return n_fractions < len(entries) / 2 and _mostly(has_no_repeats)


def _by_values(columns: list[Lists], with_lists: list[int]) -> list[tuple[int, int]]:
    """Return each pair of columns that could be the items and their clicks."""
    values = [set(itertools.chain(*lists)) for lists in columns]
    # Find the columns of flags (0 or 1), allowing a few small counts. Otherwise, if the clicks are
    # counts, some other column of flags could silently be chosen in their place.
    flag_columns = [
        index
        for index in with_lists
        if all(as_flag(v) is not None or whole_number(v, highest=9) for v in values[index])
        and _mostly([as_flag(entry) is not None for entry in itertools.chain(*columns[index])])
    ]
    id_columns = [
        index for index in with_lists if index not in flag_columns and _may_be_ids(columns[index])
    ]

    # The clicks may be one flag per item, the ids of the clicked items, or joined to the items.
    with_flags, with_clicked_ids = [], []
    for items, clicks in itertools.product(id_columns, range(len(columns))):
        pages = list(zip(columns[items], columns[clicks], strict=True))
        is_shorter = sum(map(len, columns[clicks])) < sum(map(len, columns[items]))
        # A page may have one more flag than items, for a click on "next page".
        has_flag_per_item = (len(clicked) - len(shown) in (0, 1) for shown, clicked in pages)
        clicks_were_shown = (set(clicked) <= set(shown) for shown, clicked in pages if clicked)
        if clicks in flag_columns and _mostly(has_flag_per_item):
            # A column of only ones holds no clicks: it is a result type, or says "shown".
            if set(map(as_flag, values[clicks])) != {1}:
                with_flags.append((items, clicks))
        elif is_shorter and _mostly(clicks_were_shown):
            with_clicked_ids.append((items, clicks))
    joined = [
        (index, index)
        for index in with_lists
        if _mostly([bool(JOINED.fullmatch(value)) for value in values[index]])
    ]
    return with_flags or with_clicked_ids or joined


def _query(sample: Sample, columns: list[Lists], items: int, clicks: int) -> RoleColumns:
    """Find the query's column, given the column indices of the items and the clicks.

    With no header, take the nearest column of single values before the items, unless another column
    predicts the items clearly better.
    """
    if sample.names is not None:
        return query_columns(sample.names)
    if items == clicks and items >= 4 and is_time(sample.columns[items - 2]):
        return {}  # The MIND news data set (id, user, time, history, items) has no query.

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

    def may_be_query(cells: list[str]) -> bool:
        """Return whether a column holds single values, other than row numbers or times."""
        is_counter = len(cells) > 9 and all(
            a.isdecimal() and b == str(int(a) + 1) for a, b in itertools.pairwise(cells)
        )
        return any(cells) and not (is_counter or is_time(cells) or cells[0].startswith("["))

    before, after = range(sample.n_index_columns, items), range(items + 1, len(columns))
    others = [index for index in (*reversed(before), *after) if index != clicks]
    candidates = [index for index in others if may_be_query(sample.columns[index])]
    if not candidates:
        return {}
    nearest = candidates[0]
    threshold = max(similarity(nearest) + 0.25, 0.5)
    better = [index for index in candidates if similarity(index) > threshold]
    return {"query": [max([nearest, *better], key=similarity)]}


def _check_order(names: list[str] | None, columns: list[Lists]) -> None:
    """Raise an error if a column of positions shows that the lists have gaps or are unsorted."""
    for index in find_columns(names, ["(position|rank|slot)s?"]):
        for entries in columns[index]:
            positions = [whole_number(entry, highest=10**9) or 0 for entry in entries]
            if any(b != a + 1 for a, b in itertools.pairwise(positions)):
                raise UnclearColumns(
                    f"{(names or [])[index]!r} says that the lists skip slots or aren't in order",
                    "Give each item a row with pandas' DataFrame.explode, or name the items and "
                    "the clicks in columns= to use the lists in their present order.",
                )
