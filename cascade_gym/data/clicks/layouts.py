"""Detect a click log's layout, and call the reader for that layout."""

import os
from typing import Any

import numpy as np
import pandas as pd

from _cascade_core import checks
from cascade_gym.data.clicks.building import Remarks
from cascade_gym.data.clicks.columns import CLICKS, CLICKS_WITH_EXTRA_IDS
from cascade_gym.data.clicks.lists import read_lists
from cascade_gym.data.clicks.log import ClickLog
from cascade_gym.data.clicks.rows import NeedsExtraColumns, read_rows
from cascade_gym.data.clicks.yandex import is_yandex, read_yandex
from cascade_gym.data.files.decoding import ascii_start, with_text
from cascade_gym.data.files.folders import FileNames, locate
from cascade_gym.data.files.sources import named_errors
from cascade_gym.data.tables.reader import JSON_SUFFIX, TABLE_SUFFIX, read_table
from cascade_gym.data.tables.table import Table

_FILE_NAMES = FileNames(
    content="click log",
    usual=r"train(\.\w+)?",
    fallbacks=(r".*(click|log|train|behaviors).*", rf".*({TABLE_SUFFIX}|{JSON_SUFFIX})"),
    ignored=r"(readme|licen[cs]e|changelog).*",
)


def read_any(source: Any, columns: Any, gaps: str | None) -> tuple[ClickLog, Remarks]:
    """Return the log, and the remarks to show the user. The arguments are as for `read_clicks`."""

    def collect(table: Table) -> tuple[ClickLog, Remarks]:
        read = read_lists if table.layout.has_lists else read_rows
        return read(table, gaps, user_named_columns=columns is not None)

    if isinstance(source, str | os.PathLike):
        source = locate(source, _FILE_NAMES).file
        if columns is None and is_yandex(ascii_start(source)):
            with named_errors(source):
                return with_text(source, lambda text: read_yandex(source.name, text, gaps))
    elif isinstance(source, pd.DataFrame | np.ndarray | list | tuple):
        source = pd.DataFrame(list(source) if isinstance(source, tuple) else source)
    else:
        raise ValueError(f"{checks.brief(source)} is not a path, a DataFrame or a list of rows.")
    try:
        return read_table(source, CLICKS, columns, collect)
    except NeedsExtraColumns:
        pass  # Leaving the `except` block frees the first attempt's data.
    # The page id isn't unique, so read again with more id columns. Most logs need no such columns,
    # and they cost memory.
    return read_table(source, CLICKS_WITH_EXTRA_IDS, columns, collect)
