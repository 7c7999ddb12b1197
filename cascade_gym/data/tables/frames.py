"""Read a DataFrame as a table."""

from typing import Any

import pandas as pd

from cascade_gym.data.tables.cells import as_text
from cascade_gym.data.tables.layout import SAMPLE_ROWS, find_layout
from cascade_gym.data.tables.schema import Columns, Schema
from cascade_gym.data.tables.table import Batch, Table, from_values


def frame_table(name: str, frame: Any, schema: Schema, columns: Columns) -> Table:
    # A named index may hold wanted data, such as the users.
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    # Error messages count rows from 1.
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    head = frame.head(SAMPLE_ROWS).astype(object)
    head = head.where(head.notna(), None)
    rows = [(number, list(map(as_text, cells))) for number, *cells in head.itertuples(name=None)]
    labels = list(map(str, frame.columns))
    # pandas' default labels 0, 1, 2, ... aren't a header, unless the user named columns by them.
    has_default_labels = labels == [str(index) for index in range(len(labels))]
    given_names = schema.given_names(columns)
    uses_labels = bool(given_names) and given_names <= set(labels)
    names = None if has_default_labels and not uses_labels else labels
    layout = find_layout(name, rows, schema, columns, names, may_start_with_column_numbers=False)
    wanted = [frame.iloc[layout.first_line - 1 :, index] for index in layout.wanted]
    if not layout.has_lists:
        for column in wanted:
            if column.dtype == object and column.map(lambda cell: cell.__hash__ is None).any():
                raise ValueError(
                    f"{name}: column {column.name!r} must hold one value per row, not lists."
                )
    batch = Batch(wanted[0].index, [from_values(column) for column in wanted])
    return Table(name, layout, [batch], unit="row")
