"""Find a click log's columns, and whether it has one item per row or one page of results per row.

A column's *role* is its meaning, such as "query" or "click". The role "position" is where an item
was on its page.
"""

import re
from collections.abc import Callable

from cascade_gym.data.clicks.list_columns import choose_lists
from cascade_gym.data.clicks.names import (
    EXTRA_IDS,
    ITEM_PER_ROW,
    PAGE_PER_ROW,
    TIMES,
    query_columns,
)
from cascade_gym.data.tables.cells import as_flag, is_missing, whole_number
from cascade_gym.data.tables.lists import is_clearly_a_list
from cascade_gym.data.tables.schema import (
    Choice,
    RoleColumns,
    Sample,
    Schema,
    UnclearColumns,
    as_argument,
    find_columns,
    one_column_per_role,
)

RECIPE_ADVICE = 'See "Separate events" in the manual\'s docs/click-logs.md for a pandas recipe.'
# Values of an event type column, such as "result_click" and "page_view".
_CLICK_EVENT = r"(\w+[ _-])?click(ed|s|out|[ _-]?through)?([ _-]\w+)?"
_OTHER_EVENT = r"(\w+[ _-]?)?(query|search|impression|view|serp|ranking|show|shown)s?([ _-]\w+)*"


def as_position(text: str) -> int | None:
    return whole_number(text, highest=10**9)


_PARSERS: dict[str, Callable[[str], int | None]] = {"position": as_position, "click": as_flag}


def _choose(sample: Sample, given: RoleColumns | None) -> Choice:
    """Choose the columns: for one item per row if that fits, and otherwise for one page per row."""
    if given:
        kind = PAGE_PER_ROW if "items" in given else ITEM_PER_ROW
        role_columns = {role: given[role] for role in kind.roles if role in given}
        return Choice(role_columns, has_lists=kind is PAGE_PER_ROW)
    try:
        choice = _without_header(sample) if sample.names is None else _by_name(sample, sample.names)
    except UnclearColumns:
        _refuse_events(sample)
        if list_choice := choose_lists(sample):
            return list_choice
        _refuse_nested(sample)
        raise
    clicks = sample.columns[choice.role_columns["click"][0]]
    if not fits_role("click", clicks) and any(map(is_clearly_a_list, clicks)):
        return choose_lists(sample) or choice
    return choice


def fits_role(role: str, cells: list[str]) -> bool:
    """Return whether at least 90% of the cells are valid for the role "position" or "click".

    A few bad cells must not disqualify a column: they are reported later, with their line numbers.
    """
    bad = sum(not is_missing(cell) and _PARSERS[role](cell) is None for cell in cells)
    return bad <= len(cells) // 10


def _by_name(sample: Sample, names: list[str]) -> Choice:
    candidates = {role: ITEM_PER_ROW.find_columns(names, role) for role in ITEM_PER_ROW.roles}
    for role in _PARSERS:
        # Prefer a column with valid values, even if another has a more usual name.
        for pattern in ITEM_PER_ROW.name_patterns[role]:
            valid = [
                index
                for index in find_columns(names, [pattern])
                if fits_role(role, sample.columns[index])
            ]
            if valid:
                candidates[role] = valid
                break
    # Take the first candidate. `read_rows` later checks that it really identifies the pages.
    candidates["page"] = (candidates["page"] or candidates["query"])[:1]
    has_flags = any(fits_role("click", cells) for cells in sample.columns)
    if candidates["item"] and not candidates["click"] and not has_flags:
        raise UnclearColumns(
            "no column says which items were clicked",
            "If each row is a click, it must be joined to the lists that were shown. "
            + RECIPE_ADVICE,
        )
    try:
        return Choice(one_column_per_role(candidates, ITEM_PER_ROW, names) | query_columns(names))
    except UnclearColumns as error:
        if not candidates["item"] and not candidates["click"]:
            error.advice = None  # Fall back to the general advice, in `CLICKS`.
        elif not candidates["position"] and candidates["page"]:
            error.advice = f"{error.advice} {_position_advice(sample, names, candidates)}"
        raise


def _position_advice(sample: Sample, names: list[str], candidates: RoleColumns) -> str:
    """Return advice for a log with no position column: how to add one, or why that can't work."""
    page_columns = list(dict.fromkeys(candidates["page"] + candidates["query"][:1]))
    page_and_item = [sample.columns[index] for index in page_columns + candidates["item"][:1]]
    rows = list(zip(*page_and_item, strict=True))
    keys = [names[index] for index in page_columns]
    if candidates["item"] and len(set(rows)) < 0.9 * len(rows):
        return f"Items repeat within {keys}, so a position can't be counted from the rows' order."
    return (
        "If the rows are in the order shown, add a position in pandas: "
        f'frame["position"] = frame.groupby({keys}, dropna=False).cumcount().'
    )


def _without_header(sample: Sample) -> Choice:
    """Assume the order page, query (which may be absent), item, position and click."""
    columns = sample.columns[sample.n_index_columns :]
    if len(columns) not in (4, 5) or not (
        fits_role("position", columns[-2]) and fits_role("click", columns[-1])
    ):
        raise UnclearColumns("with no header, it isn't clear which column is which")
    indices = range(sample.n_index_columns, len(sample.columns))
    role_columns = ITEM_PER_ROW.assign_in_order([[index] for index in indices])
    assumed = f"It has no header, so this was assumed: {as_argument(role_columns, None)}."
    return Choice(role_columns, assumptions=(assumed,))


def _refuse_events(sample: Sample) -> None:
    """Raise an error if the log has separate rows for its searches and for its clicks."""
    click_column = PAGE_PER_ROW.find_columns(sample.names, "clicks")
    for cells in sample.columns:
        values = {cell.lower() for cell in cells if cell}
        # An event type column has few distinct values, including both a click and another event.
        has_event_types = len(values) < 30 and all(
            any(re.fullmatch(pattern, value) for value in values)
            for pattern in (_CLICK_EVENT, _OTHER_EVENT)
        )
        # Yandex's logs mark each line as Q (query), C (click) or T (test query).
        if values - {"t"} == {"q", "c"} and sample.names is None:
            raise UnclearColumns(
                "this looks like a log in Yandex's layout",
                "Save it with tabs between the cells and no quotes, and give no columns=.",
            )
        # OpenSearch's User Behavior Insights (UBI) always logs separate events.
        in_opensearch = any(re.search(r'"_index": "ubi_', cell) for cell in cells)
        # If the log has a click column, four or more values may be other text, such as queries.
        if in_opensearch or (has_event_types and (len(values) < 4 or not click_column)):
            raise UnclearColumns(
                "this is a log of separate query and click events",
                f"Join each click to its page first. {RECIPE_ADVICE}",
            )


def _refuse_nested(sample: Sample) -> None:
    """Raise an error if there is no item column, and some cells hold objects or lists of lists."""
    nested = [cells for cells in sample.columns if cells and re.match(r'\[*\{"|\[\[', cells[0])]
    if nested and not ITEM_PER_ROW.find_columns(sample.names, "item"):
        raise UnclearColumns(
            "its cells hold nested objects, and no plain list of a page's items",
            'Unpack them in Python to a dict for each page, {"query": "lamp", "items": ["a", "b"], '
            '"clicks": [0, 1]}, and pass the list of dicts.',
        )


def extra_id_columns(names: list[str] | None) -> list[int]:
    """Return up to eight columns that could help to identify pages, the most likely first."""
    patterns = (*ITEM_PER_ROW.name_patterns["page"], *EXTRA_IDS, TIMES)
    indices = [index for pattern in patterns for index in find_columns(names, [pattern])]
    return list(dict.fromkeys(indices))[:8]


def _choose_with_extra_ids(sample: Sample, given: RoleColumns | None) -> Choice:
    choice = _choose(sample, given)
    extras = {"extra": extra_id_columns(sample.names)}
    return choice._replace(role_columns=choice.role_columns | extras)


CLICKS = Schema(
    content="clicks",
    main_kind=ITEM_PER_ROW,
    list_kinds=(PAGE_PER_ROW,),
    choose=_choose,
    advice="Name the columns, by name or by position from 0. With one row per item shown, give "
    'columns=("page", "query", "item", "position", "click") (--set columns=0,1,2,3,4). With one '
    'row per page, give columns={"query": 0, "items": 1, "clicks": 2} (--set '
    "columns=query:0,items:1,clicks:2). Leave out the query if there is none.",
)
# For a second read, if the page column alone doesn't identify the pages.
CLICKS_WITH_EXTRA_IDS = CLICKS._replace(choose=_choose_with_extra_ids)
