"""Read a click log from any source."""

import warnings
from typing import Any

from _cascade_core import checks
from _cascade_core.jit import without_garbage_collection
from cascade_gym.data.clicks.log import ClickLog


def read_clicks(source: Any, columns: Any = None, gaps: str | None = None) -> ClickLog:
    """Read one of Yandex's logs, or a table with a row for each item shown or for each page.

    A page is one list of results that a user saw.

    Args:
        source: A file, folder or archive; or a DataFrame, array or list of rows.
        columns: A table's columns, by name or by position from 0. With one row per item, give the
            page (one column or several), query (if any), item, position and click, in that order or
            as a dict with those keys. With one row per page, give a dict of `items`, `clicks` and
            optionally `query`.
        gaps: What to do with a page whose positions have gaps: `"close"` moves the later items up,
            and `"drop"` leaves the page out. By default a gap is an error.

    Returns:
        The pages with their clicks. Its `description` says which columns were used.

    Raises:
        ValueError: If a row is malformed, it isn't clear which column is which, or a page has a gap
            and `gaps` is not given.
        FileNotFoundError: If the file doesn't exist.
        ImportError: If a Parquet file needs `pyarrow`, or an Excel file `openpyxl`, and it is
            missing.

    Examples:
        >>> import pandas as pd
        >>> from cascade_gym.data import read_clicks
        >>> rows = [(1, "lamp", "a", 1, 0), (1, "lamp", "b", 2, 1), (2, "desk", "c", 1, 0)]
        >>> frame = pd.DataFrame(rows, columns=["page", "query", "item", "position", "click"])
        >>> list(read_clicks(frame).pages())
        [('lamp', ['a', 'b'], [False, True]), ('desk', ['c'], [False])]
    """
    if source is None:
        raise ValueError("No click log was given: pass clicks=PATH, or --clicks PATH.")
    checks.one_of("gaps", gaps, (None, "close", "drop"))
    if isinstance(source, ClickLog):
        if columns is not None or gaps is not None:
            raise ValueError(
                "This log is already read: give columns and gaps to read_clicks instead."
            )
        return source
    # Imported here because they load pandas, which other envs don't need.
    from cascade_gym.data.clicks.building import ONLY_CLICKS_MESSAGE
    from cascade_gym.data.clicks.layouts import read_any

    # Reading creates millions of lists and no reference cycles, so the collector would waste time.
    with without_garbage_collection():
        log, remarks = read_any(source, columns, gaps)
    if len(log) > 1 and log.click.all():
        remarks.warnings.append(ONLY_CLICKS_MESSAGE)
    source_name = log.description.partition(": ")[0]
    for remark in remarks.warnings:
        warnings.warn(f"{source_name}: {remark}", stacklevel=2)
    return log
