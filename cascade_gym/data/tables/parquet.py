"""Read a Parquet file as a table."""

from _cascade_core import checks
from cascade_gym.data.files.sources import Source, check_unpacked_size, unreadable
from cascade_gym.data.tables.formats import BinaryFormat, optional_package
from cascade_gym.data.tables.frames import frame_table
from cascade_gym.data.tables.schema import Columns, Schema
from cascade_gym.data.tables.table import Table


def parquet_table(source: Source, schema: Schema, columns: Columns) -> Table:
    parquet = optional_package("pyarrow.parquet", source)
    content = source.in_memory()
    try:
        file = parquet.ParquetFile(content)
        checks.table_size("The number of rows", file.metadata.num_rows)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        unpacked = sum(group.total_byte_size for group in groups)
        # The name is "it", because `unreadable` puts the file's name before the message.
        check_unpacked_size("it", unpacked, content.getbuffer().nbytes)
        frame = file.read().to_pandas()
    except Exception as error:  # A damaged file can raise nearly anything.
        raise unreadable(source, error) from None
    return frame_table(source.name, frame, schema, columns)


FORMAT = BinaryFormat(suffixes=("parquet", "pq"), magic=b"PAR1", read=parquet_table)
