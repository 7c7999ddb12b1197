"""Where a table's data starts, and which of its columns are the wanted ones."""

import itertools
import re
from typing import NamedTuple

from _cascade_core import checks
from _cascade_core.text import one_line
from cascade_gym.data.tables.cells import is_missing, is_number, is_numeric
from cascade_gym.data.tables.dialect import Row, usual_width
from cascade_gym.data.tables.schema import Columns, Schema, plain_name, resolve

SAMPLE_ROWS = 300
_HEADER_ROWS = 30


class Layout(NamedTuple):
    positions: dict[str, int]  # of each role that the table has
    width: int
    names: list[str] | None
    first_line: int  # where the data starts
    assumptions: tuple[str, ...] = ()  # what was guessed, as sentences for the user

    @property
    def wanted(self) -> list[int]:
        return list(self.positions.values())

    def describe(self) -> str:
        labels = self.names or [f"column {at}" for at in range(self.width)]
        return ", ".join(f"{role}={labels[at]}" for role, at in self.positions.items())


def find_layout(
    name: str,
    rows: list[Row],
    schema: Schema,
    columns: Columns,
    names: list[str] | None = None,
    *,
    from_file: bool = True,
) -> Layout:
    """Work the layout out from the first rows. `names` is for tables that carry their own."""
    named = schema.checked(columns)
    if not rows:
        raise ValueError(f"{name} holds no {schema.content}.")
    shown = [cells for _, cells in rows[:4]] if names is None else [names, rows[0][1]]
    if names is None:
        names, first_line = _find_header(rows, schema, named)
    else:
        first_line = rows[0][0]
    data = [row for row in rows if row[0] >= first_line]
    assumptions, n_index = [], 0
    if from_file and names is None and len(data) > 1 and _counts_from_zero(data[0][1]):
        is_header = not _could_be_data(data)
        taken = "the column numbers that pandas writes" if is_header else "data, not as a header"
        assumptions.append(f"Its first row, {','.join(data[0][1])}, was taken as {taken}.")
        if is_header:
            n_index, data, first_line = int(data[0][1][0] == ""), data[1:], data[1][0]
    if not data:
        raise ValueError(f"{name} holds no {schema.content}.")
    width = usual_width(data) if names is None else len(names)
    filled = [cells for _, cells in data if len(cells) >= width]
    by_column = [[cells[at] for cells in filled] for at in range(width)]
    if names is not None and _lacks_index_name(names, data):
        names, width = ["", *names], width + 1

    try:
        if named is not None:
            wanted = resolve(named, names, width)
        elif names is not None:
            wanted = schema.by_name(names)
        else:
            wanted = [at + n_index for at in schema.by_position(by_column[n_index:])]
            swapped = ",".join(map(str, [wanted[1], wanted[0], *wanted[2:]]))
            assumptions.append(
                "It has no header, so that order of the columns was assumed: to change it, give "
                f"columns, as in --set columns={swapped}."
            )
    except LookupError as doubt:
        preview = " / ".join(one_line(checks.brief(cells)) for cells in shown)
        raise ValueError(
            f"{name}: {doubt.args[0]}. It starts {preview}. {schema.how_to_name()}"
        ) from None
    positions = dict(zip(schema.roles_of(len(wanted)), wanted, strict=True))
    return Layout(positions, width, names, first_line, tuple(assumptions))


def _counts_from_zero(cells: list[str]) -> bool:
    """pandas heads unnamed columns 0, 1, 2, after a blank for its index."""
    numbers = cells[1:] if cells[0] == "" else cells
    return len(numbers) > 1 and numbers == [str(at) for at in range(len(numbers))]


def _could_be_data(rows: list[Row]) -> bool:
    """Say whether a first row of 0, 1, 2 is in keeping with the rows below it."""
    first, *rest = (cells for _, cells in rows)
    if first[0] == "" or len(first) > 3 or not all(map(str.isdigit, itertools.chain(*rest))):
        return False
    has_id_zero = any(cells[0] == "0" for cells in rest)
    return has_id_zero and all(cells[:2] != first[:2] for cells in rest)


def _find_header(rows: list[Row], schema: Schema, columns: Columns) -> tuple[list[str] | None, int]:
    """Return the header, if there is one, and the line where the data starts."""
    asked = {plain_name(column) for column in columns or () if isinstance(column, str)}
    required = schema.roles_of(0)
    width = usual_width(rows)
    is_title = [_is_title(cells, width) for _, cells in rows[:_HEADER_ROWS]] + [False]
    start = min(is_title.index(False), len(rows) - 1)
    for at, (line, cells) in enumerate(rows[:_HEADER_ROWS]):
        known = all(schema.matches(cells, role) for role in required)
        if (asked and asked <= set(map(plain_name, cells))) or (known and len(cells) >= width - 1):
            # A title can hold these words too, so a wider row of words right below it wins.
            below = rows[at + 1][1] if at + 1 < len(rows) else []
            if len(cells) == width or not schema.matches(below, required[0]):
                return cells, line + 1
        if at >= start and sum(map(is_number, cells)) >= 2:
            break
    line, first = rows[start]
    rest = [cells for _, cells in rows[start + 1 :] if len(cells) == len(first)]
    words_over_numbers = any(
        not is_missing(first[at]) and is_numeric([cells[at] for cells in rest])
        for at in range(len(first))
    )
    if words_over_numbers and not any(map(is_number, first)):
        return first, line + 1
    return None, line


def _is_title(cells: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    if filled[0].startswith(("#", "%")) and len(cells) != width:
        return True
    return not any(map(is_number, filled)) and (len(filled) == 1 or len(cells) != width)


def _lacks_index_name(names: list[str], data: list[Row]) -> bool:
    """R's `write.table` numbers the rows, but gives that column no name."""
    longer = [cells for _, cells in data if len(cells) == len(names) + 1]
    if 2 * len(longer) <= len(data) or not any(cells[-1] for cells in longer):
        return False
    counter = [int(cells[0]) if re.fullmatch(r"[0-9]{1,18}", cells[0]) else -1 for cells in longer]
    return all(a < b for a, b in itertools.pairwise([-1, *counter]))
