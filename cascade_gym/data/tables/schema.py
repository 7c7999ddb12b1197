"""Describe the columns that a reader needs, and match them to a header or to `columns=`.

A *role* is the meaning of a column, such as "user", "item" or "rating". A *position* is a column's
index, from 0.
"""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from _cascade_core import checks
from cascade_gym.data.tables.cells import as_text

Columns = Sequence[Any] | Mapping[str, Any] | str | None
Positions = dict[str, list[int]]  # each role's columns; most roles have one
GivenColumns = dict[str, list[str | int]]  # each role's columns, as given in `columns=`


class UnclearColumns(LookupError):
    """Raised when the columns can't be identified. `advice` defaults to the schema's advice."""

    def __init__(self, reason: str, advice: str | None = None) -> None:
        super().__init__(reason)
        self.advice = advice


class Sample(NamedTuple):
    """A table's header, if it has one, and the first cells of each column."""

    names: list[str] | None
    columns: list[list[str]]
    n_index: int = 0  # 1 if the first column is pandas' index


class Choice(NamedTuple):
    """The columns that a schema chose for each role."""

    positions: Positions
    assumptions: tuple[str, ...] = ()  # what was guessed, as sentences for the user
    lists: bool = False  # whether the chosen columns hold lists


class Form(NamedTuple):
    """One arrangement of a table's columns, such as one row per item or one row per page."""

    # For each role, patterns for its usual names (see `plain_name`), in order of preference.
    roles: dict[str, tuple[str, ...]]
    optional: tuple[str, ...]
    multi_column_role: str = ""  # the role that may have several columns

    @property
    def required(self) -> list[str]:
        return [role for role in self.roles if role not in self.optional]

    def matches(self, names: list[str] | None, role: str) -> list[int]:
        return matches(names or [], self.roles[role])

    def is_header(self, cells: list[str]) -> bool:
        return all(self.matches(cells, role) for role in self.required)

    def in_order(self, columns: Sequence[Any]) -> dict[str, Any]:
        """Assign columns in order to all roles or to the required ones, or else return {}."""
        roles = self.roles if len(columns) == len(self.roles) else self.required
        return dict(zip(roles, columns, strict=True)) if len(columns) == len(roles) else {}

    def accepts(self, given: GivenColumns) -> bool:
        """Return whether `given` has every required role, no unknown one, and valid columns."""
        if not set(self.required) <= given.keys() <= self.roles.keys():
            return False
        for role, columns in given.items():
            if not columns or (len(columns) > 1 and role != self.multi_column_role):
                return False
            if not all(type(column) in (str, int) for column in columns):
                return False
        return True


class Schema(NamedTuple):
    """The columns that one kind of data needs, and how to find them."""

    content: str  # what the table holds, for messages such as "it holds no {content}"
    forms: tuple[Form, ...]  # A sequence in `columns=` follows the roles of the first form.
    # Chooses the columns, given a sample and the positions that the user named, if any.
    choose: Callable[[Sample, Positions | None], Choice]
    advice: str  # how to name the columns, for error messages
    lists: bool = False  # whether any form has lists in its cells

    def checked(self, columns: Columns) -> GivenColumns | None:
        """Validate `columns=` and return it as a dict of lists, or `None` if it wasn't given.

        It may be a sequence of columns in order, a dict, or a sequence of `role:column` strings.
        """
        if columns is None:
            return None
        by_role = _by_role([columns] if isinstance(columns, str) else columns, self.forms)
        given = {
            role: list(value) if isinstance(value, list | tuple) else [value]
            for role, value in by_role.items()
            if value is not None
        }
        if not any(form.accepts(given) for form in self.forms):
            first, *others = self.forms
            alternatives = [f"({', '.join(roles)})" for roles in (first.required, first.roles)]
            alternatives += [f"a dict of {', '.join(form.roles)}" for form in others]
            raise ValueError(
                f"columns={checks.brief(columns)} must be {' or '.join(alternatives)}, "
                "each a name or a position from 0."
            )
        return given

    def given_names(self, columns: Columns) -> set[str]:
        given = self.checked(columns) or {}
        return {column for group in given.values() for column in group if isinstance(column, str)}


def _by_role(columns: Any, forms: tuple[Form, ...]) -> Mapping[str, Any]:
    """Convert any accepted form of `columns=` to a mapping from roles to columns."""
    if not isinstance(columns, list | tuple):
        return columns if isinstance(columns, Mapping) else {}
    roles = "|".join(role for form in forms for role in form.roles)
    # Match `role:column`. A dict typed in a shell may keep its braces but lose its quotes.
    # `item:token` and `rating:float` are excluded, because they are column names in RecBole's
    # files.
    pattern = rf"\{{?({roles}) *[:=] *(?!token$|float$)(.+?)\}}?"
    given: dict[str, list[str | int]] = {}
    for word in columns:
        match = re.fullmatch(pattern, word) if isinstance(word, str) else None
        if not match:
            return forms[0].in_order(columns)
        role, column = match.groups()
        given.setdefault(role, []).append(int(column) if column.isdecimal() else column)
    return given


def as_argument(positions: Mapping[str, Sequence[int | str]], names: list[str] | None) -> str:
    """Format `columns=` for a message, both as Python and as a `--set` that needs no quotes."""

    def label(position: int | str) -> str | int:
        name = names[position] if names and isinstance(position, int) else ""
        is_plain = re.fullmatch(r"[A-Za-z_][\w.-]*", name) and (names or []).count(name) == 1
        return name if is_plain else position

    labels = {role: list(map(label, columns)) for role, columns in positions.items() if columns}
    python = {role: columns if len(columns) > 1 else columns[0] for role, columns in labels.items()}
    shell = ",".join(f"{role}:{column}" for role, columns in labels.items() for column in columns)
    return f"columns={json.dumps(python, ensure_ascii=False)} (--set columns={shell})"


def one_column_per_role(candidates: Positions, form: Form, names: list[str]) -> Positions:
    """Return the single candidate column of each role.

    If a required role has none, or any role has several, raise an error that suggests a `columns=`.
    """
    first = {role: columns[:1] for role, columns in candidates.items() if columns}
    for role in form.required:
        if not candidates[role]:
            placeholders = {other: ["NAME"] for other in form.required if not candidates[other]}
            raise UnclearColumns(
                f"no column is clearly the {role}",
                f"Give {as_argument({**first, **placeholders}, names)}, with a column's name or "
                "its position from 0 for NAME.",
            )
    for role, columns in candidates.items():
        if len(columns) > 1:
            suggestions = " or ".join(
                as_argument(first | {role: [index]}, names) for index in columns[:4]
            )
            could_be = " or ".join(repr(names[index]) for index in columns)
            raise UnclearColumns(f"the {role} could be {could_be}", f"Give {suggestions}.")
    return first


def plain_name(name: str) -> str:
    """Reduce `User-ID`, `userId` and RecBole's `user_id:token` to `userid`."""
    return re.sub(r":(token|float)(_seq)?$|[\W_]", "", as_text(name).lower())


def has_word(name: str, pattern: str) -> bool:
    """Return whether a word of a name such as `shown_position` or `shownPosition` matches."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    return any(re.fullmatch(pattern, word.lower()) for word in words)


def matches(names: list[str], patterns: Sequence[str]) -> list[int]:
    """Return the positions of the names that match the first pattern that any name matches."""
    for pattern in patterns:
        found = [
            index for index, name in enumerate(names) if re.fullmatch(pattern, plain_name(name))
        ]
        if found:
            return found
    return []


def resolve(given: GivenColumns, names: list[str] | None, width: int) -> Positions:
    """Convert the names and positions that the user gave to checked positions."""

    def position(column: str | int) -> int:
        if isinstance(column, int):
            found = [column] if 0 <= column < width else []
        else:
            found = [index for index, name in enumerate(names or ()) if name == column]
            found = found or matches(names or [], [re.escape(plain_name(column))])
        if len(found) != 1:
            raise UnclearColumns(f"there is {'more than one' if found else 'no'} column {column!r}")
        return found[0]

    positions = {role: list(map(position, columns)) for role, columns in given.items()}
    # Two roles may share another's column: the query may identify the page, and one list may hold
    # both the items and their clicks.
    exclusive = [
        index
        for role, columns in positions.items()
        if role not in ("page", "clicks")
        for index in columns
    ]
    if len(set(exclusive)) < len(exclusive):
        raise UnclearColumns("columns names the same column twice")
    return positions
