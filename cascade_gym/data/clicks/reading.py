"""Read a click log from any source: detect its layout, and call the reader for that layout."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from _cascade_core import checks
from _cascade_core.jit import without_garbage_collection
from cascade_gym.data import files
from cascade_gym.data.clicks.log import ONLY_CLICKS_MESSAGE, ClickLog

if TYPE_CHECKING:
    from cascade_gym.data.tables import Table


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
    # Reading creates millions of lists and no reference cycles, so the collector would waste time.
    with without_garbage_collection():
        log = _read(source, columns, gaps)
    name = log.description.partition(": ")[0]
    if len(log) > 1 and log.click.all():
        files.warn_about(name, [ONLY_CLICKS_MESSAGE])
    if not log.click.any():
        problem = "no item is clicked, so a fit can't tell which items are attractive."
        files.warn_about(name, [f"{problem} Check that the right column holds the clicks."])
    return log


def _read(source: Any, columns: Any, gaps: str | None) -> ClickLog:
    # Imported here because they load pandas, which other envs don't need.
    import pandas as pd

    from cascade_gym.data.clicks.columns import CLICKS, choose_columns
    from cascade_gym.data.clicks.lists import read_lists
    from cascade_gym.data.clicks.pages import finish_log
    from cascade_gym.data.clicks.rows import read_rows
    from cascade_gym.data.clicks.yandex import is_yandex, read_yandex
    from cascade_gym.data.formats import JSON_SUFFIX, TABLE_SUFFIX, read_table

    def collect(table: "Table") -> ClickLog:
        if not table.user_named_columns:
            choose_columns(table)
        read_pages = read_lists if table.has_lists else read_rows
        return finish_log(table, read_pages(table, gaps), gaps)

    if isinstance(source, str | os.PathLike):
        names = files.FileNames(
            content="click log",
            usual=r"train(\.\w+)?",
            fallbacks=(r".*(click|log|train|behaviors).*", rf".*({TABLE_SUFFIX}|{JSON_SUFFIX})"),
            ignored=r"(readme|licen[cs]e|changelog).*",
        )
        source = files.locate(source, names).file
        if columns is None and is_yandex(files.ascii_start(source)):
            return files.with_text(source, lambda text: read_yandex(source.name, text, gaps))
    elif isinstance(source, pd.DataFrame | np.ndarray | list | tuple):
        source = pd.DataFrame(list(source) if isinstance(source, tuple) else source)
    else:
        raise ValueError(f"{checks.brief(source)} is not a path, a DataFrame or a list of rows.")
    return read_table(source, CLICKS, columns, collect)
