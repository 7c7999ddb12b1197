"""Which columns hold the user, the item and the rating, and where the data starts."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from _cascade_core import checks
from _cascade_core.text import one_line
from cascade_gym.data.cells import is_missing, is_number
from cascade_gym.data.dialect import Row, usual_width

Columns = Sequence[str | int] | None

_ITEMS = "item|movie|film|book|artist|product|track|song|game|anime|business|article|joke"
# For each role, the first pattern that matches any header name decides.
_ROLES = (
    (r"(user|customer|reviewer|member|visitor)(id|idx|no)|uid", "user|customer|reviewer|username"),
    (rf"({_ITEMS})(id|idx|no)|iid|isbn|asin", _ITEMS, rf"({_ITEMS})?(title|name)"),
    (rf"({_ITEMS}|user)?(ratings?|score)|stars?|overall|weight|plays|(play|listen)?counts?|value",),
)
_NEVER_A_RATING = r"|unnamed\d+|index|id|x|.*(time|timestamp|date|title|name)|ts|genres?|tags?|year"
_HEADER_ROWS = 30


class Layout(NamedTuple):
    user: int
    item: int
    rating: int | None
    width: int
    names: list[str] | None
    first_line: int  # where the data starts

    @property
    def wanted(self) -> list[int]:
        return [column for column in self[:3] if isinstance(column, int)]

    def describe(self) -> str:
        labels = [self.names[at] if self.names else f"column {at}" for at in self.wanted]
        return ", ".join(map("=".join, zip(("user", "item", "rating"), labels, strict=False)))


def find_layout(
    name: str, rows: list[Row], columns: Columns, names: list[str] | None = None
) -> Layout:
    """Work the layout out from the first rows. `names` is for tables that carry their own."""
    columns = _checked(columns)
    if not rows:
        raise ValueError(f"{name} holds no ratings.")
    shown = [cells for _, cells in rows[:4]] if names is None else [names, rows[0][1]]
    if names is None:
        names, first_line = _find_header(rows, columns)
    else:
        first_line = rows[0][0]
    data = [row for row in rows if row[0] >= first_line]
    if not data:
        raise ValueError(f"{name} holds no ratings.")
    width = usual_width(data) if names is None else len(names)
    filled = [cells for _, cells in data if len(cells) >= width]
    by_column = [[cells[at] for cells in filled] for at in range(width)]
    if names is not None and _lacks_index_name(names, data):
        names, width = ["", *names], width + 1

    try:
        if columns is not None:
            wanted = _resolve(columns, names, width)
        else:
            wanted = _by_position(by_column) if names is None else _by_name(names, by_column)
    except LookupError as doubt:
        preview = " / ".join(one_line(checks.brief(cells)) for cells in shown)
        raise ValueError(
            f"{name}: {doubt.args[0]}. It starts {preview}. Name the columns as "
            'columns=("user", "item", "rating"), by name or by position from 0 '
            "(--set columns=0,1,2); leave out the third if there is no rating."
        ) from None
    rating = wanted[2] if len(wanted) == 3 else None
    return Layout(wanted[0], wanted[1], rating, width, names, first_line)


def plain_name(name: str) -> str:
    """Reduce `User-ID`, `userId` and RecBole's `user_id:token` to `userid`."""
    return re.sub(r":(token|float)(_seq)?$|[\W_]", "", name.lower())


def _checked(columns: Columns) -> list[str | int] | None:
    if columns is None:
        return None
    given = list(columns) if isinstance(columns, list | tuple) else []
    if given[2:] == [None]:
        given.pop()
    if len(given) not in (2, 3) or not all(type(column) in (str, int) for column in given):
        raise ValueError(
            f"columns={checks.brief(columns)} must be (user, item) or (user, item, rating), "
            "each a name or a position from 0."
        )
    return given


def _matches(names: list[str], patterns: Sequence[str]) -> list[int]:
    for pattern in patterns:
        if found := [
            at for at, name in enumerate(names) if re.fullmatch(pattern, plain_name(name))
        ]:
            return found
    return []


def _find_header(rows: list[Row], columns: Columns) -> tuple[list[str] | None, int]:
    """Return the header, if there is one, and the line where the data starts."""
    asked = {plain_name(column) for column in columns or () if isinstance(column, str)}
    width = usual_width(rows)
    is_title = [_is_title(cells, width) for _, cells in rows[:_HEADER_ROWS]] + [False]
    start = min(is_title.index(False), len(rows) - 1)
    for at, (line, cells) in enumerate(rows[:_HEADER_ROWS]):
        known = _matches(cells, _ROLES[0]) and _matches(cells, _ROLES[1])
        if (asked and asked <= set(map(plain_name, cells))) or (known and len(cells) >= width - 1):
            # A title can hold these words too, so a wider row of words right below it wins.
            below = rows[at + 1][1] if at + 1 < len(rows) else []
            if len(cells) == width or not _matches(below, _ROLES[0]):
                return cells, line + 1
        if at >= start and sum(map(is_number, cells)) >= 2:
            break
    line, first = rows[start]
    rest = [cells for _, cells in rows[start + 1 :] if len(cells) == len(first)]
    words_over_numbers = any(
        not is_missing(first[at]) and _is_numeric([cells[at] for cells in rest])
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


def _is_numeric(column: list[str]) -> bool:
    """Allow a few bad cells: the full read then reports them with their line."""
    present = [cell for cell in column if not is_missing(cell)]
    return 2 * sum(map(is_number, present)) >= len(present) > 0


def _is_time(column: list[str]) -> bool:
    times = [re.match(r"\d{9,}|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}", cell) for cell in column if cell]
    return 2 * sum(time is not None for time in times) > len(times)


def _lacks_index_name(names: list[str], data: list[Row]) -> bool:
    """R's `write.table` numbers the rows, but gives that column no name."""
    longer = [cells for _, cells in data if len(cells) == len(names) + 1]
    if 2 * len(longer) <= len(data) or not any(cells[-1] for cells in longer):
        return False
    counter = [int(cells[0]) if re.fullmatch(r"[0-9]{1,18}", cells[0]) else -1 for cells in longer]
    return all(a < b for a, b in itertools.pairwise([-1, *counter]))


def _resolve(columns: Sequence[str | int], names: list[str] | None, width: int) -> list[int]:
    wanted = []
    for column in columns:
        if isinstance(column, int):
            found = [column] if 0 <= column < width else []
        else:
            found = [at for at, name in enumerate(names or ()) if name == column]
            found = found or _matches(names or [], [re.escape(plain_name(column))])
        if len(found) != 1:
            raise LookupError(f"there is {'more than one' if found else 'no'} column {column!r}")
        wanted += found
    if len(set(wanted)) < len(wanted):
        raise LookupError("columns names the same column twice")
    return wanted


def _by_name(names: list[str], by_column: list[list[str]]) -> list[int]:
    wanted = []
    for role, patterns in zip(("user", "item", "rating"), _ROLES, strict=True):
        found = _matches(names, patterns)
        if len(found) > 1:
            raise LookupError(f"the {role} could be {' or '.join(repr(names[at]) for at in found)}")
        if not found and role != "rating":
            raise LookupError(f"no column is clearly the {role}")
        wanted += found
    if len(wanted) == 2:
        for at in set(range(len(names))) - {*wanted, *_matches(names, [_NEVER_A_RATING])}:
            raise LookupError(f"it isn't clear whether {names[at]!r} is the rating")
    return wanted


def _by_position(by_column: list[list[str]]) -> list[int]:
    while by_column and not any(by_column[-1]):
        by_column = by_column[:-1]
    if len(by_column) < 2:
        raise LookupError("fewer than two columns were found")
    users, items, *rest = by_column
    hashed = all(re.fullmatch("[0-9a-f]{40}", user) for user in users)
    if hashed and len(rest) == 2 and all(not item or "-" in item for item in items):
        return [0, 2, 3]  # Last.fm 360K: user, artist id (often blank), artist, plays
    fractions = any(is_number(cell) and re.search("[.,]", cell) for cell in users + items)
    rated = bool(rest) and _is_numeric(rest[0]) and not _is_time(rest[0])
    if not fractions and (not rest or (rated and all(map(_is_time, rest[1:])))):
        return [0, 1, 2] if rated else [0, 1]
    raise LookupError("with no header, it isn't clear which columns are the user, item and rating")
