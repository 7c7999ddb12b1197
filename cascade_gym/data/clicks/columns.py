"""Choose a click log's columns, for one item per row or for one page per row.

A *page* is one list of results that a user saw. A column's *role* is its meaning, such as "query"
or "click". The role "position" is where an item was on its page. The choice tolerates a few bad
rows, which are reported later, when the whole log is read.

The patterns match names in lower case with no punctuation, so "User-ID" is "userid". In a tuple,
earlier patterns are preferred.
"""

import functools
import itertools
import re
from collections.abc import Iterable
from typing import Any

from _cascade_core import checks
from cascade_gym.data.cells import (
    JOINED,
    as_flag,
    as_text,
    find_separator,
    is_clearly_a_list,
    is_missing,
    is_number,
    is_time,
    split_list,
    whole_number,
)
from cascade_gym.data.ratings.columns import ITEMS
from cascade_gym.data.schema import RoleColumns, Schema, TableKind, as_argument, find_columns
from cascade_gym.data.tables import Table, UnclearColumns

ITEM_WORDS = f"{ITEMS}|doc|document|url|result|listing|prop|property|hotel|ad|sku|video"
_GENERIC_ITEM_WORDS = "record|object|news|content|offer|hit|candidate"
_ID = "(id|idx|no|num|number|key)?"
_PAGE = (
    f"(page|serp|pageview|slate|list|ranking){_ID}",
    f"(search|srch|request|impression|round){_ID}",
    f"(session|visit|event){_ID}",
    f"(sess|req|imp|impr|display){_ID}|sid",
)
_QUERY_ID = "queryid|qid"
_QUERY_TEXT = (
    "query|(query|search)(text|string|terms?)|keywords?|q",
    "(user|search|raw|normali[sz]ed)query(text)?|querystr|searchkeywords?",
)
_QUERY = (_QUERY_ID, *_QUERY_TEXT)
_ITEM_ID = f"({ITEM_WORDS})(id|idx|no)|iid|isbn|asin"
_OTHER_ITEM_NAMES = (
    ITEM_WORDS,
    f"(clicked|shown)({ITEM_WORDS})id|({_GENERIC_ITEM_WORDS})(id)?",
)
_ITEM = (_ITEM_ID, *_OTHER_ITEM_NAMES)
VAGUE_CLICK = "clicks|label"
_CLICK = ("(is|was|has)?(click|clicked)(bool|flag)?", VAGUE_CLICK)
USER = f"(user|visitor|client|customer){_ID}|uid"
TIMES = ".*(time|timestamp|date)|ts|createdat"

# Words that hint at a column's meaning, anywhere in its name.
POSITION_WORDS = "(position|pos|rank|slot|ordinal)s?"
CLICK_WORDS = "(is|was|has)?(click|clk|ctr).*"


_ITEM_PER_ROW = TableKind(
    name_patterns={
        "page": _PAGE,
        "query": _QUERY,
        "item": _ITEM,
        "position": (f"({ITEM_WORDS}|display)?(position|pos|rank|slot)", "(position)?ordinal"),
        "click": _CLICK,
    },
    optional=("query",),
    multi_column_role="page",
)

_ITEM_LIST = f"({ITEM_WORDS}|{_GENERIC_ITEM_WORDS}|impression|recommendation)(s|ids|list|idlist)"
_PAGE_PER_ROW = TableKind(
    name_patterns={
        "query": _QUERY,
        "items": (
            f"(shown|displayed|ranked|search|queryresponse)?{_ITEM_LIST}(shown|inview)?",
            "shown|slate|serp|ranking",
        ),
        "clicks": (
            f"(is)?click(s|ed)?({_ITEM_LIST}|({ITEM_WORDS})(id)?|ids?|list|flags|labels)?",
            f"{_ITEM_LIST}clicked",
            "labels?",
            # Clicked positions are matched only so that the reader can refuse them with advice.
            f"click(s|ed)?{POSITION_WORDS}",
        ),
    },
    optional=("query", "clicks"),
)


CLICKS = Schema(
    content="clicks",
    main_kind=_ITEM_PER_ROW,
    list_kinds=(_PAGE_PER_ROW,),
    advice="Name the columns, by name or by position from 0. With one row per item shown, give "
    'columns=("page", "query", "item", "position", "click") (--set columns=0,1,2,3,4). With one '
    'row per page, give columns={"query": 0, "items": 1, "clicks": 2} (--set '
    "columns=query:0,items:1,clicks:2). Leave out the query if there is none.",
)
RECIPE_ADVICE = 'See "Separate events" in the manual\'s docs/click-logs.md for a pandas recipe.'


Lists = list[list[str]]  # a column's first cells, each as its entries

# The layout of Chuklin's `clickmodels` package: id, query, region, intent, URLs, layout and
# click counts.
_CLICKMODELS_WIDTH = 7
_CLICKMODELS_COLUMNS = {"query": [1], "items": [4], "clicks": [6]}
# Values of an event type column, such as "result_click" and "page_view".
_CLICK_EVENT = r"(\w+[ _-])?click(ed|s|out|[ _-]?through)?([ _-]\w+)?"
_OTHER_EVENT = r"(\w+[ _-]?)?(query|search|impression|view|serp|ranking|show|shown)s?([ _-]\w+)*"


def choose_columns(table: Table) -> None:
    """Choose the columns: for one item per row if that fits, and otherwise for one page per row."""
    notes = list(table.notes)
    try:
        _choose_item_per_row(table)
    except UnclearColumns:
        _skip_rows_with_no_list(table)
        _refuse_events(table)
        if not _choose_lists(table):
            _refuse_nested(table)
            raise
        return
    clicks = table.sample[table.roles["click"][0]]
    if not fits_role("click", clicks) and any(map(is_clearly_a_list, clicks)):
        table.notes = notes
        _choose_lists(table)


def as_position(text: str) -> int | None:
    return whole_number(text, highest=10**9)


def fits_role(role: str, cells: list[str]) -> bool:
    """Return whether at least 90% of the cells are valid for the role "position" or "click".

    A few bad cells must not disqualify a column: they are reported later, with their line numbers.
    """
    parse = as_position if role == "position" else as_flag
    bad = sum(not is_missing(cell) and parse(cell) is None for cell in cells)
    return bad <= len(cells) // 10


def _choose_item_per_row(table: Table) -> None:
    """Assign the roles of a log with one item per row, or raise `UnclearColumns`."""
    names = table.names
    if names is None:
        _without_header(table)
        return
    candidates = _ITEM_PER_ROW.candidates(names)
    for role in ("position", "click"):
        # Prefer a column with valid values, even if another has a more usual name.
        for pattern in _ITEM_PER_ROW.name_patterns[role]:
            valid = [
                index
                for index in find_columns(names, [pattern])
                if fits_role(role, table.sample[index])
            ]
            if valid:
                candidates[role] = valid
                break
    # Take the first candidate. `read_rows` later checks that it really identifies the pages.
    candidates["page"] = (_id_columns(table, _PAGE) or candidates["query"])[:1]
    has_flags = any(fits_role("click", cells) for cells in table.sample)
    if candidates["item"] and not candidates["click"] and not has_flags:
        raise table.unclear(
            "no column says which items were clicked",
            "If each row is a click, it must be joined to the lists that were shown. "
            + RECIPE_ADVICE,
        )
    if not candidates["item"] and not candidates["click"]:
        # It may have either layout, so give the general advice.
        raise table.unclear(f"no column is clearly the {'item' if candidates['page'] else 'page'}")
    lacks_position = candidates["page"] and not candidates["position"]
    advice = _position_advice(table, names, candidates) if lacks_position else ""
    table.choose(candidates, _ITEM_PER_ROW.required, advice)


def _position_advice(table: Table, names: list[str], candidates: RoleColumns) -> str:
    """Return advice for a log with no position column: how to add one, or why that can't work."""
    page_columns = list(dict.fromkeys(candidates["page"] + candidates["query"][:1]))
    page_and_item = [table.sample[index] for index in page_columns + candidates["item"][:1]]
    rows = list(zip(*page_and_item, strict=True))
    keys = [names[index] for index in page_columns]
    if candidates["item"] and len(set(rows)) < 0.9 * len(rows):
        return f"Items repeat within {keys}, so a position can't be counted from the rows' order."
    return (
        "If the rows are in the order shown, add a position in pandas: "
        f'frame["position"] = frame.groupby({keys}, dropna=False).cumcount().'
    )


def _without_header(table: Table) -> None:
    """Assume the order page, query (which may be absent), item, position and click."""
    indices = range(table.n_index_columns, table.width)
    if len(indices) not in (4, 5) or not (
        fits_role("position", table.sample[-2]) and fits_role("click", table.sample[-1])
    ):
        raise table.unclear("with no header, it isn't clear which column is which")
    table.roles = _ITEM_PER_ROW.assign_in_order([[index] for index in indices])
    table.notes.append(f"It has no header, so this was assumed: {table.argument()}.")


def _id_columns(table: Table, patterns: Iterable[str]) -> list[int]:
    """Return the columns whose names match, in the order of the patterns."""
    indices = [index for pattern in patterns for index in find_columns(table.names, [pattern])]
    # With no digits, a column named "event" holds types such as "impression", and not ids.
    events = find_columns(table.names, ["event"])
    types = [index for index in events if not re.search(r"\d", "".join(table.sample[index]))]
    return [index for index in dict.fromkeys(indices) if index not in types]


def extra_id_columns(table: Table) -> list[int]:
    """Return up to eight columns that could help to identify pages, the most likely first."""
    return _id_columns(table, (*_PAGE, _QUERY_ID, USER, "pageindex|resultpage", TIMES))[:8]


def _skip_rows_with_no_list(table: Table) -> None:
    """Sample again if the first rows are other events, with no list of items."""
    for index in _PAGE_PER_ROW.find_columns(table.names, "items")[:1]:
        if all(map(is_missing, table.sample[index])) and (sample := table.filled_sample(index))[0]:
            table.sample = sample


def _refuse_events(table: Table) -> None:
    """Raise an error if the log has separate rows for its searches and for its clicks."""
    click_column = _PAGE_PER_ROW.find_columns(table.names, "clicks")
    # A click whose own row has the list, as in Trivago's log, is no separate event.
    lists = [table.sample[index] for index in _PAGE_PER_ROW.find_columns(table.names, "items")]
    for cells in table.sample:
        values = {cell.lower() for cell in cells if cell}
        with_list = {
            cell.lower()
            for cell, *shown in zip(cells, *lists, strict=True)
            if not all(map(is_missing, shown))
        }
        if any(re.fullmatch(_CLICK_EVENT, value) for value in with_list):
            continue
        # An event type column has few distinct values, including both a click and another event.
        has_event_types = len(values) < 30 and all(
            any(re.fullmatch(pattern, value) for value in values)
            for pattern in (_CLICK_EVENT, _OTHER_EVENT)
        )
        # Yandex's logs mark each line as Q (query), C (click) or T (test query).
        if values - {"t"} == {"q", "c"} and table.names is None:
            raise table.unclear(
                "this looks like a log in Yandex's layout",
                "Save it with tabs between the cells and no quotes, and give no columns=.",
            )
        # OpenSearch's User Behavior Insights (UBI) always logs separate events.
        in_opensearch = any(re.search(r'"_index": "ubi_', cell) for cell in cells)
        # If the log has a click column, four or more values may be other text, such as queries.
        if in_opensearch or (has_event_types and (len(values) < 4 or not click_column)):
            raise table.unclear(
                "this is a log of separate query and click events",
                f"Join each click to its page first. {RECIPE_ADVICE}",
            )


def _refuse_nested(table: Table) -> None:
    """Raise an error if there is no item column, and some cells hold objects or lists of lists."""
    nested = [cells for cells in table.sample if cells and re.match(r'\[*\{"|\[\[', cells[0])]
    if nested and not _ITEM_PER_ROW.find_columns(table.names, "item"):
        raise table.unclear(
            "its cells hold nested objects, and no plain list of a page's items",
            'Unpack them in Python to a dict for each page, {"query": "lamp", "items": ["a", "b"], '
            '"clicks": [0, 1]}, and pass the list of dicts.',
        )


@functools.lru_cache(maxsize=64)
def keys_by_role(keys: tuple[Any, ...]) -> list[list[int]]:
    """Return the indices of the keys that could hold a result's id, click and position."""
    position = f"({ITEM_WORDS}|display|displayed|shown|final|serp)?{POSITION_WORDS}"
    item = (_ITEM_ID, "id", *_OTHER_ITEM_NAMES)
    names = list(map(str, keys))
    return [find_columns(names, patterns) for patterns in (item, _CLICK, [position])]


def id_and_click(entry: dict[Any, Any]) -> tuple[Any, Any]:
    """Return the id of a result such as `{"id": "a", "clicked": true}`, and its click if any."""
    id_keys, click_keys, _ = keys_by_role(tuple(entry))
    values = list(entry.values())
    if len(id_keys) != 1 or len(click_keys) > 1:
        raise ValueError(f"it isn't clear which key of {checks.brief(entry)} is the id.")
    click = values[click_keys[0]] if click_keys else None
    return values[id_keys[0]], click


def _choose_lists(table: Table) -> bool:
    """Choose the columns for one page per row. Return false if no columns can be the lists."""
    names = table.names
    columns = [_entries(cells) for cells in table.sample]
    if names is None and _looks_like_clickmodels(table):
        table.roles = dict(_CLICKMODELS_COLUMNS)
        table.notes.append("It was read in the layout of Chuklin's clickmodels.")
        return True
    named_items = _PAGE_PER_ROW.find_columns(names, "items") or find_columns(names, _ITEM)
    named_clicks = _PAGE_PER_ROW.find_columns(names, "clicks")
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
            index for index in named_items if any(cell[:1] == "[" for cell in table.sample[index])
        ]
        list_like = with_lists + in_brackets
        candidates = [(items, clicks) for items, clicks in by_name if items in list_like]
    if not candidates:
        return False

    choices = [
        {"query": _query_candidates(table, items, clicks)[:1], "items": [items], "clicks": [clicks]}
        for items, clicks in candidates[:4]
    ]
    if len(choices) > 1:
        arguments = " or ".join(as_argument(choice, names) for choice in choices)
        raise table.unclear("several columns could be the lists", f"Give {arguments}.")
    table.roles = {role: indices for role, indices in choices[0].items() if indices}
    _check_order(table)
    items, clicks = candidates[0]
    has_usual_names = items in named_items and (clicks in named_clicks or clicks == items)
    if not has_usual_names:
        reason = "It has no header" if names is None else "Its names aren't the usual ones"
        table.notes.append(f"{reason}, so this was assumed: {table.argument()}.")
    return True


def _entries(cells: list[Any]) -> Lists:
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
            lists.append([text(entry) for entry in split_list(cell, separator)])
        except ValueError:
            lists.append([])
    return lists


def _looks_like_clickmodels(table: Table) -> bool:
    # The last three columns hold lists of strings, of booleans and of integers.
    patterns = {4: r'\[".*\]', 5: r"\[((true|false),? ?)+\]", 6: r"\[[\d, ]+\]"}
    return len(table.sample) == _CLICKMODELS_WIDTH and all(
        _mostly([bool(re.fullmatch(pattern, cell)) for cell in table.sample[index]])
        for index, pattern in patterns.items()
    )


def is_clickmodels(table: Table) -> bool:
    """Return whether the table has the layout of Chuklin's `clickmodels` package.

    In that layout the clicks are counts, and there may be more of them than items, for a click on
    "next page".
    """
    roles = table.roles
    same_columns = all(
        roles.get(role) == _CLICKMODELS_COLUMNS[role] for role in ("items", "clicks")
    )
    return same_columns and table.width == _CLICKMODELS_WIDTH and table.names is None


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
        pages = [page for page in zip(columns[items], columns[clicks], strict=True) if page[0]]
        is_shorter = sum(len(clicked) - len(shown) for shown, clicked in pages) < 0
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


def possible_queries(table: Table) -> list[int]:
    """Return the chosen query column, if any, and then those that the data may show to be better.

    With a header, that is the query's text beside its id.
    """
    roles = table.roles
    chosen = roles.get("query", [])
    if table.user_named_columns:
        return chosen
    if table.names is None and table.has_lists and not is_clickmodels(table):
        return _query_candidates(table, roles["items"][0], roles["clicks"][0])
    return list(dict.fromkeys(chosen + find_columns(table.names, _QUERY_TEXT)[:1]))


def _query_candidates(table: Table, items: int, clicks: int) -> list[int]:
    """Return the columns that may be the query, given the columns of the items and the clicks.

    With no header they are the columns of single values, the nearest before the items first.
    """
    if table.names is not None:
        return _PAGE_PER_ROW.find_columns(table.names, "query")[:1]
    if items == clicks and items >= 4 and is_time(table.sample[items - 2]):
        return []  # The MIND news data set (id, user, time, history, items) has no query.

    def may_be_query(cells: list[str]) -> bool:
        """Return whether a column holds single values, other than row numbers or times."""
        is_counter = len(cells) > 9 and all(
            a.isdecimal() and b == str(int(a) + 1) for a, b in itertools.pairwise(cells)
        )
        return any(cells) and not (is_counter or is_time(cells) or cells[0].startswith("["))

    before, after = range(table.n_index_columns, items), range(items + 1, table.width)
    others = [index for index in (*reversed(before), *after) if index != clicks]
    return [index for index in others if may_be_query(table.sample[index])]


def _check_order(table: Table) -> None:
    """Raise an error if a column of positions shows that the lists have gaps or are unsorted."""
    for index in find_columns(table.names, ["(position|rank|slot)s?"]):
        name = table.label([index])
        for _, columns in table.batches([index]):
            for entries in _entries(columns[index].distinct_cells):
                positions = [whole_number(entry, highest=10**9) or 0 for entry in entries]
                if any(b != a + 1 for a, b in itertools.pairwise(positions)):
                    raise table.unclear(
                        f"{name!r} says that the lists skip slots or aren't in order",
                        "Give each item a row with pandas' DataFrame.explode, or name the items "
                        "and the clicks in columns= to use the lists in their present order.",
                    )
