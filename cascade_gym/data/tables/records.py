"""Read JSON as a table: either one object per line, or one list of objects."""

import io
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

from _cascade_core import checks
from cascade_gym.data.files import blocks
from cascade_gym.data.files.blocks import BrokenLine
from cascade_gym.data.tables.cells import as_text
from cascade_gym.data.tables.dialect import Row
from cascade_gym.data.tables.formats import TextFormat
from cascade_gym.data.tables.layout import SAMPLE_ROWS, Layout, find_layout
from cascade_gym.data.tables.schema import Columns, Schema
from cascade_gym.data.tables.table import Table, row_batches

Record = tuple[int, dict[str, Any]]  # a line number, and the JSON object


def is_json(sample: str) -> bool:
    """Return whether the text starts with a JSON object, a list of objects or deeply nested lists.

    A first line that is a comment is ignored here, so that `json_table` gets to report it.
    """
    return re.match(r"""([#/`].*\n)?\s*((\[\s*)?\{\s*["']|\[{20})""", sample) is not None


def json_table(
    name: str, sample: str, text: io.TextIOWrapper, schema: Schema, columns: Columns
) -> Table:
    # Finish the last line with no limit on its length: a JSON list is often one long line.
    sample += text.readline()
    in_a_list = sample.lstrip().startswith("[")
    values: Iterator[tuple[int, Any]]
    if in_a_list:
        values = enumerate(_parsed(sample + text.read(), line=1), start=1)
    else:
        lines = enumerate(blocks.remaining_lines(text, sample, first_line=1), start=1)
        values = ((number, _parsed(line, number)) for number, line in lines if line.strip())
    records = itertools.starmap(_record, values)
    first = list(itertools.islice(records, SAMPLE_ROWS))
    names = list(dict.fromkeys(key for _, record in first for key in record))
    rows = [(number, [as_text(record.get(key)) for key in names]) for number, record in first]
    layout = find_layout(name, rows, schema, columns, names)
    wanted = _wanted_cells(itertools.chain(first, records), names, layout)
    return Table(name, layout, row_batches(wanted, layout), unit="row" if in_a_list else "line")


def _parsed(text: str, line: int) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        line += text.rstrip().count("\n", 0, error.pos)
        raise BrokenLine(line, f"this is not JSON, one object per line ({error.msg}).") from None
    except (RecursionError, ValueError):
        raise BrokenLine(line, "this JSON is nested too deeply, or has a huge number.") from None


def _record(number: int, value: Any) -> Record:
    if not isinstance(value, dict):
        raise BrokenLine(number, f"expected a JSON object but found {checks.brief(value)}.")
    return number, value


def _wanted_cells(records: Iterator[Record], names: list[str], layout: Layout) -> Iterator[Row]:
    """Yield each record as a row, leaving the unwanted columns blank."""
    wanted = layout.wanted
    for number, record in records:
        cells: list[Any] = [""] * len(names)
        for index in wanted:
            value = record.get(names[index])
            is_nested = type(value) in (list, dict)
            if is_nested and not layout.has_lists:
                raise BrokenLine(number, f"{names[index]!r} must hold one value, not several.")
            cells[index] = value if is_nested else as_text(value)
        yield number, cells


FORMAT = TextFormat(suffixes=("json", "jsonl", "ndjson"), recognises=is_json, read=json_table)
