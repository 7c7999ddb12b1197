"""Warn about unused columns that look like the query, the position or the click."""

import re
from collections import Counter, defaultdict

from cascade_gym.data.clicks.columns import fits_role
from cascade_gym.data.clicks.names import CLICK, CLICK_WORDS, POSITION_WORDS, TIMES, USER
from cascade_gym.data.tables.cells import is_time
from cascade_gym.data.tables.layout import SAMPLE_ROWS, Layout
from cascade_gym.data.tables.schema import as_argument, has_word, matches

_QUERY_WORDS = "q|qry|query|terms?|topic|phrase|keywords?"


def unused_column_warnings(layout: Layout) -> list[str]:
    """Return a warning for each column that the reader may have been wrong to ignore."""
    warnings = _query_warnings(layout)
    if not layout.lists:
        warnings += layout.alternative_warnings(
            "position", POSITION_WORDS, lambda cells: fits_role("position", cells)
        )
    # Look for another click column only if the chosen one has a vague name, such as "label".
    click = "clicks" if layout.lists else "click"
    if matches([layout.label(layout.positions[click])], [f"{CLICK[1]}|labels"]):
        warnings += layout.alternative_warnings(
            click, CLICK_WORDS, lambda cells: layout.lists or fits_role("click", cells)
        )
    return warnings


def _query_warnings(layout: Layout) -> list[str]:
    """If no query column was found, warn about columns that could be one.

    A query is constant within a page, and repeats across pages.
    """
    roles, names, sample = layout.positions, layout.names, layout.sample
    if "query" in roles or names is None:
        return []
    n_rows = len(sample[0])
    # Each row's page id. With one page per row, that is the row's number.
    page_columns = [sample[index] for index in roles.get("page", ())]
    keys = list(zip(*page_columns, strict=True)) or range(n_rows)
    positions = sample[roles["position"][0]] if "position" in roles else [""] * n_rows
    # One id, such as a session's, may cover several pages. Count them by the repeats of a position.
    n_pages: dict[object, int] = defaultdict(int)
    for (key, _), count in Counter(zip(keys, positions, strict=True)).items():
        n_pages[key] = max(n_pages[key], count)

    def may_be_query(index: int) -> bool:
        cells = sample[index]
        values = set(cells)
        n_values = Counter(key for key, _ in set(zip(keys, cells, strict=True)))
        if any(n_values[key] > n_pages[key] for key in n_values) or not any(values):
            return False
        if has_word(names[index], _QUERY_WORDS):
            return True
        # A long log may be sorted by query, and then its first rows have only one.
        is_varied = len(values) > 1 or 2 * n_rows > SAMPLE_ROWS
        has_other_role = matches([names[index]], [f"{USER}|{TIMES}|(sess|session|visit|page).*"])
        is_plain = not (is_time(cells) or fits_role("click", cells) or re.match(r"[\[{]", cells[0]))
        return is_varied and is_plain and not has_other_role and len(values) < sum(n_pages.values())

    candidates = sorted(
        filter(may_be_query, layout.unused),
        key=lambda index: not has_word(names[index], _QUERY_WORDS),
    )
    return [
        f"took all pages as one query, though {names[index]!r} may be the query. If it is, give "
        f"{as_argument(roles | {'query': [index]}, names)}. If not, give that without the query."
        for index in candidates[:3]
    ]
