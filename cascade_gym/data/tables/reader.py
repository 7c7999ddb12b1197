"""Read a file as a table, telling its format from its content."""

import io
from collections.abc import Callable

from cascade_gym.data.files import blocks
from cascade_gym.data.files.decoding import CODE_PAGES, Result, with_text
from cascade_gym.data.files.sources import Source, reading
from cascade_gym.data.tables import dialect
from cascade_gym.data.tables.delimited import delimited_table
from cascade_gym.data.tables.frames import excel_table, parquet_table
from cascade_gym.data.tables.records import is_json, json_table
from cascade_gym.data.tables.schema import Columns, Schema
from cascade_gym.data.tables.table import Table


def read_table(
    source: Source, schema: Schema, columns: Columns, collect: Callable[[Table], Result]
) -> Result:
    """Call `collect` on the file's table while it is open, and again if the encoding was wrong."""

    def collect_text(text: io.TextIOWrapper) -> Result:
        sample = text.read(dialect.SAMPLE_CHARACTERS)
        if is_json(sample):  # A list is often one long line, so that has no limit.
            table = json_table(source.name, sample + text.readline(), text, schema, columns)
        else:
            sample = blocks.whole_lines(text, 0, 1, sample)
            table = delimited_table(source.name, sample, text, schema, columns)
        if text.encoding in CODE_PAGES:
            guesses = (
                *table.layout.assumptions,
                f"It isn't UTF-8, and was read as {text.encoding}.",
            )
            table = table._replace(layout=table.layout._replace(assumptions=guesses))
        return collect(table)

    with reading(source):
        with source.open() as stream:
            magic = stream.read(4)
        if magic == b"PAR1":
            return collect(parquet_table(source, schema, columns))
        if magic == b"PK\x03\x04":
            return collect(excel_table(source, schema, columns))
        return with_text(source, collect_text)
