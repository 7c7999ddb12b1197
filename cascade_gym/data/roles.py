"""Which columns hold the user, the item and the rating."""

import re

from cascade_gym.data.tables.cells import is_number, is_numeric, is_time
from cascade_gym.data.tables.schema import Schema, matches

_ITEMS = "item|movie|film|book|artist|product|track|song|game|anime|business|article|joke"
_ROLES = {
    "user": (
        r"(user|customer|reviewer|member|visitor)(id|idx|no)|uid",
        "user|customer|reviewer|username",
    ),
    "item": (rf"({_ITEMS})(id|idx|no)|iid|isbn|asin", _ITEMS, rf"({_ITEMS})?(title|name)"),
    "rating": (
        rf"({_ITEMS}|user)?(ratings?|score)|stars?|overall|weight|plays|(play|listen)?counts?|value",
    ),
}
_NEVER_A_RATING = r"|unnamed\d+|index|id|x|.*(time|timestamp|date|title|name)|ts|genres?|tags?|year"


def _by_name(names: list[str]) -> list[int]:
    wanted = []
    for role, patterns in _ROLES.items():
        found = matches(names, patterns)
        if len(found) > 1:
            raise LookupError(f"the {role} could be {' or '.join(repr(names[at]) for at in found)}")
        if not found and role != "rating":
            raise LookupError(f"no column is clearly the {role}")
        wanted += found
    if len(wanted) == 2:
        for at in set(range(len(names))) - {*wanted, *matches(names, [_NEVER_A_RATING])}:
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
    rated = bool(rest) and is_numeric(rest[0]) and not is_time(rest[0])
    if not fractions and (not rest or (rated and all(map(is_time, rest[1:])))):
        return [0, 1, 2] if rated else [0, 1]
    raise LookupError("with no header, it isn't clear which columns are the user, item and rating")


RATINGS = Schema("ratings", _ROLES, n_required=2, by_name=_by_name, by_position=_by_position)
