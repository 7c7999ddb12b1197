"""Read a DataFrame or a file as a `Table`. A file's format is detected from its content."""

import importlib
import io
import itertools
import json
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from _cascade_core import checks
from cascade_gym.data import files
from cascade_gym.data.cells import as_text
from cascade_gym.data.delimited import delimited_table
from cascade_gym.data.files import BrokenLine, Result, Source, check_unpacked_size, unreadable
from cascade_gym.data.schema import Columns, Row, Schema
from cascade_gym.data.tables import (
    SAMPLE_ROWS,
    Batch,
    Table,
    UnclearColumns,
    from_values,
    row_batches,
)

# Patterns for finding a table in a folder. JSON has its own so that a search can try it last: a
# JSON file that sits beside a CSV file, for example, usually holds only metadata.
TABLE_SUFFIX = r"\.(parquet|pq|xlsx|csv|tsv|txt|dat|data|inter)"
JSON_SUFFIX = r"\.(json|jsonl|ndjson)"
# The start of a JSON object, of a list of objects or of deeply nested lists. A first line that is a
# comment is skipped here, so that it gets reported as bad JSON.
_JSON_START = r"""([#/`].*\n)?\s*((\[\s*)?\{\s*["']|\[{20})"""

Record = tuple[int, dict[str, Any]]  # a line number, and the JSON object


def read_table(
    source: Any,
    schema: Schema,
    columns: Columns,
    collect: Callable[[Table], Result],
    frame_name: str = "the DataFrame",
) -> Result:
    """Call `collect` on the table in a DataFrame or a `Source`, and issue the table's warnings.

    `schema` describes the wanted columns, and `columns` is the user's `columns=` argument.
    `collect` is called again on a new table if a guess, such as the encoding, turns out wrong.
    """

    def finish(table: Table, encoding: str = "") -> Result:
        if encoding in files.CODE_PAGES:
            table.notes.append(f"It isn't UTF-8, and was read as {encoding}.")
        result = collect(table)
        files.warn_about(table.name, table.warnings)
        return result

    def read_text(text: io.TextIOWrapper) -> Result:
        is_json = re.match(_JSON_START, text.read(2**16))
        text.seek(0)
        if not is_json:
            return finish(delimited_table(source.name, text, schema, columns), text.encoding)
        return _read_json(
            source.name, text, schema, columns, lambda table: finish(table, text.encoding)
        )

    if not isinstance(source, Source):
        return finish(_frame_table(frame_name, source, schema, columns))
    with files.named_errors(source):
        with source.open() as stream:
            start = stream.read(4)
        if start == b"PAR1":
            return finish(_parquet_table(source, schema, columns))
        if start == b"PK\x03\x04":
            return finish(_excel_table(source, schema, columns))
        return files.with_text(source, read_text)


def _frame_table(name: str, frame: Any, schema: Schema, columns: Columns) -> Table:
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

    def read_batches(table: Table, indices: list[int]) -> Iterator[Batch]:
        data = frame.iloc[table.first_line - 1 :]
        yield Batch(data.index, {index: from_values(data.iloc[:, index]) for index in indices})

    return Table(name, rows, schema, columns, read_batches, names=names, is_frame=True)


def _parquet_table(source: Source, schema: Schema, columns: Columns) -> Table:
    parquet = _optional_package("pyarrow.parquet", source)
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
    return _frame_table(source.name, frame, schema, columns)


def _excel_table(source: Source, schema: Schema, columns: Columns) -> Table:
    openpyxl = _optional_package("openpyxl", source)
    content = source.in_memory()
    with zipfile.ZipFile(content) as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
    check_unpacked_size(source.name, unpacked, content.getbuffer().nbytes)
    try:
        book = openpyxl.load_workbook(content, read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            if rows := _sheet_rows(sheet):
                sheets[sheet.title] = rows
    except Exception as error:  # A damaged file can raise nearly anything.
        raise unreadable(source, error) from None
    # Prefer a sheet that is named after the wanted data, such as "Rating data" for ratings.
    word = schema.content.removesuffix("s")
    titles = [title for title in sheets if word in title.lower()] or list(sheets)
    if len(titles) > 1:
        raise ValueError(
            f"{source.name} has several sheets with data ({', '.join(titles)}). "
            f'Put "{schema.content}" in the name of the right one only.'
        )
    rows = sheets[titles[0]] if titles else []
    width = max((len(cells) for _, cells in rows), default=0)
    checks.table_size(f"The number of cells in {source.name}", width * len(rows))
    for _, cells in rows:
        cells += [""] * (width - len(cells))

    def read_batches(table: Table, indices: list[int]) -> Iterator[Batch]:
        data = ((number, cells) for number, cells in rows if number >= table.first_line)
        return row_batches(data, table, indices)

    return Table(source.name, rows[:SAMPLE_ROWS], schema, columns, read_batches)


def _sheet_rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # The size recorded in the file is often wrong.
    rows = enumerate(sheet.iter_rows(values_only=True), start=1)
    texts = ((number, [as_text(cell) for cell in cells]) for number, cells in rows)
    return [(number, cells) for number, cells in texts if any(cells)]


def _optional_package(package: str, source: Source) -> Any:
    """Import a package that is needed to read `source`, or say how to install it."""
    try:
        return importlib.import_module(package)
    except ImportError:
        name = package.split(".")[0]
        raise ImportError(
            f"Reading {source.name} needs {name}: run `pip install {name}`."
        ) from None


class _NewKey(Exception):
    """A JSON object has a key that the table has no column for."""


def _read_json(
    name: str,
    text: io.TextIOWrapper,
    schema: Schema,
    columns: Columns,
    collect: Callable[[Table], Result],
) -> Result:
    """Call `collect` on JSON with one object per line, or with one list of objects."""
    in_a_list = text.read(2**16).lstrip().startswith("[")
    text.seek(0)
    listed = _parsed(text.read(), line=1) if in_a_list else None

    def records() -> Iterator[Record]:
        values: Iterator[tuple[int, Any]]
        if listed is None:
            text.seek(0)
            first_line = text.readline()  # It may be a whole document, so it has no length limit.
            lines = enumerate(files.all_lines(text, first_line), start=1)
            values = ((number, _parsed(line, number)) for number, line in lines if line.strip())
        else:
            values = enumerate(listed, start=1)
        return itertools.starmap(_record, values)

    def table_of(sample: list[Record]) -> Table:
        """Return the table whose columns are the keys of these objects."""
        names = list(dict.fromkeys(key for _, record in sample for key in record))
        rows = [(number, [as_text(record.get(key)) for key in names]) for number, record in sample]

        def read_batches(table: Table, indices: list[int]) -> Iterator[Batch]:
            return row_batches(_as_rows(records(), names, indices), table, indices)

        unit = "row" if in_a_list else "line"
        return Table(name, rows, schema, columns, read_batches, names=names, unit=unit)

    try:
        first = list(itertools.islice(records(), SAMPLE_ROWS))
        try:
            return collect(table_of(first))
        except (_NewKey, UnclearColumns):
            later = _with_new_keys(records(), known={key for _, record in first for key in record})
            if not later:
                raise
        return collect(table_of(first + later))
    except (BrokenLine, UnclearColumns):
        if not in_a_list:
            _refuse_wrapped_rows(name, text)
        raise


def _with_new_keys(records: Iterator[Record], known: set[str]) -> list[Record]:
    """Return each record that is the first to have some key."""
    found = []
    for number, record in records:
        if not known.issuperset(record):
            known.update(record)
            found.append((number, record))
            checks.whole_number("The number of JSON keys", len(known), high=2 * checks.MAX_FEATURES)
    return found


def _refuse_wrapped_rows(name: str, text: io.TextIOWrapper) -> None:
    """Raise an error if the text is one JSON object, with a list of objects somewhere inside."""
    text.seek(0)
    lines = (line.strip() for line in text if line.strip())
    if next(lines).endswith("}") and next(lines, None):
        return  # This has one object per line, and may be too large to load whole.
    text.seek(0)
    try:
        pending = [("", json.load(text))]  # Each value, after the code that selects it.
    except (RecursionError, ValueError):
        return
    lengths = {}
    while pending:
        path, value = pending.pop()
        if isinstance(value, dict):
            pending += [(f"{path}[{key!r}]", inner) for key, inner in value.items()]
        elif isinstance(value, list) and len(value) > 1 and isinstance(value[0], dict):
            lengths[path] = len(value)
    if lengths:
        path = max(lengths, key=lengths.__getitem__)
        raise ValueError(
            f"{name} is one JSON object, and its rows seem to be under the key {path}. Save that "
            "list alone, or in Python pass pd.json_normalize(json.loads(Path(path).read_bytes())"
            f"{path})."
        ) from None


def _parsed(text: str, line: int) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        line += text.rstrip().count("\n", 0, error.pos)
        reason = f"this is not JSON with one object per line, or one list of objects ({error.msg})."
        raise BrokenLine(line, reason) from None
    except (RecursionError, ValueError):
        raise BrokenLine(line, "this JSON is nested too deeply, or has a huge number.") from None


def _record(number: int, value: Any) -> Record:
    if not isinstance(value, dict):
        raise BrokenLine(number, f"expected a JSON object but found {checks.brief(value)}.")
    return number, value


def _as_rows(records: Iterator[Record], names: list[str], indices: list[int]) -> Iterator[Row]:
    """Yield each record as a row, in which only the columns of `indices` are filled."""
    known = set(names)
    for number, record in records:
        if not known.issuperset(record):
            raise _NewKey
        cells: list[Any] = [""] * len(names)
        for index in indices:
            value = record.get(names[index])
            cells[index] = value if type(value) in (list, dict) else as_text(value)
        yield number, cells
