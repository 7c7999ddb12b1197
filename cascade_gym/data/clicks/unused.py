"""Warn about unused columns of a click log that look like the query, the position or the click.

A *page* is one list of results that a user saw.
"""

from collections import Counter, defaultdict

from cascade_gym.data.clicks.columns import fits_role
from cascade_gym.data.clicks.names import CLICK_WORDS, POSITION_WORDS, TIMES, USER, VAGUE_CLICK
from cascade_gym.data.tables.cells import is_time
from cascade_gym.data.tables.layout import SAMPLE_ROWS, Layout
from cascade_gym.data.tables.schema import as_argument, has_word, name_matches

_QUERY_WORDS = "q|qry|query|terms?|topic|phrase|keywords?"


def unused_column_warnings(layout: Layout) -> list[str]:
    """Return a warning for each column that the reader may have been wrong to ignore."""
    warnings = _query_warnings(layout)
    if not layout.has_lists:
        warnings += layout.alternative_warnings(
            "position", POSITION_WORDS, lambda cells: fits_role("position", cells)
        )
    # Look for another click column only if the chosen one has a vague name, such as "label".
    click = "clicks" if layout.has_lists else "click"
    if name_matches(layout.label(layout.role_columns[click]), f"{VAGUE_CLICK}|labels"):
        warnings += layout.alternative_warnings(
            click, CLICK_WORDS, lambda cells: layout.has_lists or fits_role("click", cells)
        )
    return warnings


def _query_warnings(layout: Layout) -> list[str]:
    """If no query column was found, warn about columns that could be one.

    A query is constant within a page, and repeats across pages.
    """
    roles, names, sample = layout.role_columns, layout.names, layout.sample
    if "query" in roles or names is None:
        return []
    n_rows = len(sample[0])
    # Each row's page id. With one page per row, that is the row's number.
    page_columns = [sample[index] for index in roles.get("page", ())]
    page_ids = list(zip(*page_columns, strict=True)) or range(n_rows)
    positions = sample[roles["position"][0]] if "position" in roles else [""] * n_rows
    # One id, such as a session's, may cover several pages. Count them by the repeats of a position.
    n_pages: dict[object, int] = defaultdict(int)
    for (page_id, _), count in Counter(zip(page_ids, positions, strict=True)).items():
        n_pages[page_id] = max(n_pages[page_id], count)

    def may_be_query(index: int) -> bool:
        cells = sample[index]
        values = set(cells)
        # A page id that has more distinct values than pages must vary within a page.
        n_values = Counter(page_id for page_id, _ in set(zip(page_ids, cells, strict=True)))
        varies_within_page = any(count > n_pages[page_id] for page_id, count in n_values.items())
        if varies_within_page or not any(values):
            return False
        if has_word(names[index], _QUERY_WORDS):
            return True
        # A long log may be sorted by query, and then its first rows have only one.
        may_vary = len(values) > 1 or n_rows > SAMPLE_ROWS / 2
        repeats = len(values) < sum(n_pages.values())
        has_other_role = name_matches(names[index], f"{USER}|{TIMES}|(sess|session|visit|page).*")
        has_other_type = is_time(cells) or fits_role("click", cells) or cells[0][:1] in ("[", "{")
        return may_vary and repeats and not has_other_role and not has_other_type

    candidates = sorted(
        filter(may_be_query, layout.unused),
        key=lambda index: not has_word(names[index], _QUERY_WORDS),
    )
    return [
        f"treated all pages as one query, though {names[index]!r} may be the query. If it is, give "
        f"{as_argument(roles | {'query': [index]}, names)}. If not, give the same columns without "
        "the query."
        for index in candidates[:3]
    ]
