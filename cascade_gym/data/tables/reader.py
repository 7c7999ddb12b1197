"""Read a file as a table, detecting its format from its content."""

import io
from collections.abc import Callable
from typing import Any

from cascade_gym.data.files.decoding import CODE_PAGES, Result, with_text
from cascade_gym.data.files.sources import Source, named_errors
from cascade_gym.data.tables import delimited, dialect, excel, parquet, records
from cascade_gym.data.tables.formats import BinaryFormat, TextFormat
from cascade_gym.data.tables.frames import frame_table
from cascade_gym.data.tables.schema import Columns, Schema
from cascade_gym.data.tables.table import Table

# The first format that matches reads the file. Delimited text matches anything, so it is last.
FORMATS: tuple[BinaryFormat | TextFormat, ...] = (
    parquet.FORMAT,
    excel.FORMAT,
    records.FORMAT,
    delimited.FORMAT,
)

# Patterns for finding a table in a folder. JSON has its own so that a search can try it last: a
# JSON file that sits beside a CSV file, for example, usually holds only metadata.
_SUFFIXES = [suffix for each in FORMATS if each != records.FORMAT for suffix in each.suffixes]
TABLE_SUFFIX = rf"\.({'|'.join(_SUFFIXES)})"
JSON_SUFFIX = rf"\.({'|'.join(records.FORMAT.suffixes)})"


def read_table(
    source: Any, schema: Schema, columns: Columns, collect: Callable[[Table], Result]
) -> Result:
    """Return the result of calling `collect` on the table in a DataFrame or a `Source`.

    `schema` describes the wanted columns, and `columns` is the user's `columns=` argument.
    `collect` is called again from the start if the guessed encoding turns out to be wrong.
    """
    if not isinstance(source, Source):
        return collect(frame_table("the DataFrame", source, schema, columns))

    def collect_text(text: io.TextIOWrapper) -> Result:
        sample = text.read(dialect.SAMPLE_CHARACTERS)
        text_format = next(
            candidate
            for candidate in FORMATS
            if isinstance(candidate, TextFormat) and candidate.recognises(sample)
        )
        table = text_format.read(source.name, sample, text, schema, columns)
        if text.encoding in CODE_PAGES:
            note = f"It isn't UTF-8, and was read as {text.encoding}."
            layout = table.layout._replace(assumptions=(*table.layout.assumptions, note))
            table = table._replace(layout=layout)
        return collect(table)

    with named_errors(source):
        with source.open() as stream:
            start = stream.read(64)
        for binary_format in FORMATS:
            if isinstance(binary_format, BinaryFormat) and start.startswith(binary_format.magic):
                return collect(binary_format.read(source, schema, columns))
        return with_text(source, collect_text)
