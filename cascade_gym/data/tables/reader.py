"""Read a file as a table, telling its format from its content."""

import io
from collections.abc import Callable

from cascade_gym.data.tables import dialect
from cascade_gym.data.tables.binary import excel_table, parquet_table
from cascade_gym.data.tables.decoding import Result, with_text
from cascade_gym.data.tables.delimited import delimited_table
from cascade_gym.data.tables.schema import Columns, Schema
from cascade_gym.data.tables.sources import Source, reading
from cascade_gym.data.tables.table import Table


def read_table(
    source: Source, schema: Schema, columns: Columns, collect: Callable[[Table], Result]
) -> Result:
    """Call `collect` on the file's table while it is open, and again if the encoding was wrong."""

    def collect_text(text: io.TextIOWrapper) -> Result:
        sample = dialect.whole_lines(text, dialect.SAMPLE_CHARACTERS, 1)
        return collect(delimited_table(source.name, sample, text, schema, columns))

    with reading(source):
        with source.open() as stream:
            magic = stream.read(4)
        try:
            if magic == b"PAR1":
                return collect(parquet_table(source, schema, columns))
            if magic == b"PK\x03\x04":
                return collect(excel_table(source, schema, columns))
            return with_text(source, collect_text)
        except dialect.BrokenLine as broken:
            raise ValueError(f"{source.name}, line {broken.line}: {broken}") from None
