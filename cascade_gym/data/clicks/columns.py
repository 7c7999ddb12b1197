"""Find a click log's columns, and whether it has one item per row or one page per row."""

import re
from collections.abc import Callable

from cascade_gym.data.clicks.list_columns import choose_lists
from cascade_gym.data.clicks.names import EXTRA_IDS, LISTS, ROWS, TIMES, query_columns
from cascade_gym.data.tables.cells import as_flag, is_missing, whole_number
from cascade_gym.data.tables.lists import is_clearly_a_list
from cascade_gym.data.tables.schema import (
    Choice,
    Positions,
    Sample,
    Schema,
    UnclearColumns,
    as_argument,
    matches,
    one_column_per_role,
)

RECIPE_ADVICE = 'See "Separate events" in the manual\'s docs/click-logs.md for a pandas recipe.'
_CLICK_EVENT = r"(\w+[ _-])?click(ed|s|out|[ _-]?through)?([ _-]\w+)?"
_OTHER_EVENT = r"(\w+[ _-]?)?(query|search|impression|view|serp|ranking|show|shown)s?([ _-]\w+)*"


def as_position(text: str) -> int | None:
    return whole_number(text, 10**9)


_PARSERS: dict[str, Callable[[str], int | None]] = {"position": as_position, "click": as_flag}


def _choose(sample: Sample, named: Positions | None) -> Choice:
    """Choose the columns: for one item per row if that fits, and otherwise for one page per row."""
    if named:
        form = LISTS if "items" in named else ROWS
        positions = {role: named[role] for role in form.roles if role in named}
        return Choice(positions, lists=form is LISTS)
    try:
        rows = _by_position(sample) if sample.names is None else _by_name(sample, sample.names)
    except UnclearColumns:
        _refuse_events(sample)
        if lists := choose_lists(sample):
            return lists
        _refuse_nested(sample)
        raise
    clicks = sample.columns[rows.positions["click"][0]]
    has_lists = not fits_role("click", clicks) and any(map(is_clearly_a_list, clicks))
    if has_lists:
        return choose_lists(sample) or rows
    return rows


def fits_role(role: str, cells: list[str]) -> bool:
    """Return whether at least 90% of the cells are valid for the role "position" or "click".

    Bad cells are tolerated here so that the full read can report them with their line numbers.
    """
    bad = sum(not is_missing(cell) and _PARSERS[role](cell) is None for cell in cells)
    return bad <= len(cells) // 10


def _by_name(sample: Sample, names: list[str]) -> Choice:
    found = {role: ROWS.matches(names, role) for role in ROWS.roles}
    for role in _PARSERS:
        # Prefer a column with valid values, even if another has a more usual name.
        for pattern in ROWS.roles[role]:
            valid = [
                index
                for index in matches(names, [pattern])
                if fits_role(role, sample.columns[index])
            ]
            if valid:
                found[role] = valid
                break
    # Take the first candidate. The full read checks that it really identifies the pages.
    found["page"] = (found["page"] or found["query"])[:1]
    if (
        found["item"]
        and not found["click"]
        and not any(fits_role("click", c) for c in sample.columns)
    ):
        raise UnclearColumns(
            "no column says which items were clicked",
            "If each row is a click, it must be joined to the lists that were shown. "
            + RECIPE_ADVICE,
        )
    try:
        return Choice(one_column_per_role(found, ROWS, names) | query_columns(names))
    except UnclearColumns as error:
        if not found["item"] and not found["click"]:
            error.advice = None  # Fall back to the general advice, which covers both layouts.
        elif not found["position"] and found["page"]:
            error.advice = f"{error.advice} {_position_advice(sample, names, found)}"
        raise


def _position_advice(sample: Sample, names: list[str], found: Positions) -> str:
    """Return advice for a log with no position column: how to add one, or why that can't work."""
    page = list(dict.fromkeys(found["page"] + found["query"][:1]))
    rows = list(zip(*(sample.columns[index] for index in page + found["item"][:1]), strict=True))
    keys = [names[index] for index in page]
    if found["item"] and len(set(rows)) < 0.9 * len(rows):
        return f"Items repeat within {keys}, so a position can't be counted from the rows' order."
    return (
        "If the rows are in the order shown, add a position in pandas: "
        f'frame["position"] = frame.groupby({keys}, dropna=False).cumcount().'
    )


def _by_position(sample: Sample) -> Choice:
    columns = sample.columns[sample.n_index :]
    if len(columns) not in (4, 5) or not (
        fits_role("position", columns[-2]) and fits_role("click", columns[-1])
    ):
        raise UnclearColumns("with no header, it isn't clear which column is which")
    positions = ROWS.in_order([[index] for index in range(sample.n_index, len(sample.columns))])
    assumed = f"It has no header, so this was assumed: {as_argument(positions, None)}."
    return Choice(positions, (assumed,))


def _refuse_events(sample: Sample) -> None:
    """Raise an error if the log has separate rows for its searches and for its clicks."""
    has_clicks = LISTS.matches(sample.names, "clicks")
    for cells in sample.columns:
        kinds = {cell.lower() for cell in cells if cell}
        # An event type column has few distinct values, including both a click and another event.
        is_mixed = len(kinds) < 30 and all(
            any(re.fullmatch(pattern, kind) for kind in kinds)
            for pattern in (_CLICK_EVENT, _OTHER_EVENT)
        )
        if kinds - {"t"} == {"q", "c"} and sample.names is None:
            raise UnclearColumns(
                "this looks like a log in Yandex's layout",
                "Save it with tabs between the cells and no quotes, and give no columns=.",
            )
        # OpenSearch's User Behavior Insights (UBI) always logs separate events.
        in_opensearch = any(re.search(r'"_index": "ubi_', cell) for cell in cells)
        if in_opensearch or (is_mixed and (len(kinds) < 4 or not has_clicks)):
            raise UnclearColumns(
                "this is a log of separate query and click events",
                f"Join each click to its page first. {RECIPE_ADVICE}",
            )


def _refuse_nested(sample: Sample) -> None:
    nested = [cells for cells in sample.columns if cells and re.match(r'\[*\{"|\[\[', cells[0])]
    if nested and not ROWS.matches(sample.names, "item"):
        raise UnclearColumns(
            "its cells hold nested objects, and no plain list of a page's items",
            'Unpack them in Python to a dict for each page, {"query": "lamp", "items": ["a", "b"], '
            '"clicks": [0, 1]}, and pass the list of those.',
        )


def extra_id_columns(names: list[str] | None) -> list[int]:
    """Return up to eight columns that could help to identify pages, the most likely first."""
    patterns = (*ROWS.roles["page"], *EXTRA_IDS, TIMES)
    positions = [index for pattern in patterns for index in matches(names or [], [pattern])]
    return list(dict.fromkeys(positions))[:8]


def _choose_with_extra_ids(sample: Sample, named: Positions | None) -> Choice:
    choice = _choose(sample, named)
    return choice._replace(positions=choice.positions | {"extra": extra_id_columns(sample.names)})


CLICKS = Schema(
    "clicks",
    (ROWS, LISTS),
    _choose,
    "Name the columns, by name or by position from 0. For a row for each item shown, give "
    'columns=("page", "query", "item", "position", "click") (--set columns=0,1,2,3,4). For one '
    'page a row, give columns={"query": 0, "items": 1, "clicks": 2} (--set '
    "columns=query:0,items:1,clicks:2). Leave out the query if there is none.",
    lists=True,
)
# For a second read, if the page column alone doesn't identify the pages.
CLICKS_WITH_EXTRA_IDS = CLICKS._replace(choose=_choose_with_extra_ids)
