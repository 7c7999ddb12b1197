"""Describe the columns that a reader needs, and match them to a header or to `columns=`.

A *role* is the meaning of a column, such as "user", "item" or "rating". `columns=` is the argument
with which a user assigns columns to roles, by name or by index.
"""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from _cascade_core import checks
from cascade_gym.data.tables.cells import as_text

Columns = Sequence[Any] | Mapping[str, Any] | str | None  # the value of `columns=`
RoleColumns = dict[str, list[int]]  # each role's column indices; most roles have one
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
    n_index_columns: int = 0  # 1 if the first column is pandas' index


class Choice(NamedTuple):
    """The columns that a schema chose for each role."""

    role_columns: RoleColumns
    assumptions: tuple[str, ...] = ()  # what was guessed, as sentences for the user
    has_lists: bool = False  # whether the chosen columns hold lists


class TableKind(NamedTuple):
    """The roles of one kind of table, such as a click log with one row per item shown."""

    # For each role, patterns for its usual names after `normalize_name`, in order of preference.
    name_patterns: dict[str, tuple[str, ...]]
    optional: tuple[str, ...]
    multi_column_role: str = ""  # the role that may have several columns

    @property
    def roles(self) -> list[str]:
        return list(self.name_patterns)

    @property
    def required(self) -> list[str]:
        return [role for role in self.roles if role not in self.optional]

    def find_columns(self, names: list[str] | None, role: str) -> list[int]:
        return find_columns(names, self.name_patterns[role])

    def is_header(self, cells: list[str]) -> bool:
        return all(self.find_columns(cells, role) for role in self.required)

    def assign_in_order(self, columns: Sequence[Any]) -> dict[str, Any]:
        """Pair columns with all the roles, or with the required ones. Return {} if neither fits."""
        roles = self.roles if len(columns) == len(self.roles) else self.required
        return dict(zip(roles, columns, strict=True)) if len(columns) == len(roles) else {}

    def accepts(self, given: GivenColumns) -> bool:
        """Return whether `given` has every required role, no unknown one, and valid columns."""
        if not set(self.required) <= given.keys() <= set(self.roles):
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
    main_kind: TableKind  # A sequence in `columns=` follows the order of this kind's roles.
    # Chooses the columns, given a sample and the columns that the user named, if any.
    choose: Callable[[Sample, RoleColumns | None], Choice]
    advice: str  # how to name the columns, for error messages
    list_kinds: tuple[TableKind, ...] = ()  # other accepted kinds, whose cells hold lists

    @property
    def allows_lists(self) -> bool:
        return bool(self.list_kinds)

    def parse_columns(self, columns: Columns) -> GivenColumns | None:
        """Validate `columns=` and return it as a dict of lists, or `None` if it wasn't given.

        It may be a sequence of columns in order, a dict, or a sequence of `role:column` strings.
        """
        if columns is None:
            return None
        kinds = (self.main_kind, *self.list_kinds)
        by_role = _by_role([columns] if isinstance(columns, str) else columns, kinds)
        given = {
            role: list(value) if isinstance(value, list | tuple) else [value]
            for role, value in by_role.items()
            if value is not None
        }
        if not any(kind.accepts(given) for kind in kinds):
            sequences = (self.main_kind.required, self.main_kind.roles)
            alternatives = [f"({', '.join(roles)})" for roles in sequences]
            alternatives += [f"a dict of {', '.join(kind.roles)}" for kind in self.list_kinds]
            raise ValueError(
                f"columns={checks.brief(columns)} must be {' or '.join(alternatives)}, "
                "each a name or a position from 0."
            )
        return given

    def given_names(self, columns: Columns) -> set[str]:
        given = self.parse_columns(columns) or {}
        return {column for group in given.values() for column in group if isinstance(column, str)}


def _by_role(columns: Any, kinds: tuple[TableKind, ...]) -> Mapping[str, Any]:
    """Convert any accepted spelling of `columns=` to a mapping from roles to columns."""
    if not isinstance(columns, list | tuple):
        return columns if isinstance(columns, Mapping) else {}
    roles = "|".join(role for kind in kinds for role in kind.roles)
    # Match `role:column`. A dict typed in a shell may keep its braces but lose its quotes.
    # `item:token` and `rating:float` are excluded: they are column names in RecBole's data sets.
    pattern = rf"\{{?({roles}) *[:=] *(?!token$|float$)(.+?)\}}?"
    given: dict[str, list[str | int]] = {}
    for word in columns:
        match = re.fullmatch(pattern, word) if isinstance(word, str) else None
        if not match:
            return kinds[0].assign_in_order(columns)
        role, column = match.groups()
        given.setdefault(role, []).append(int(column) if column.isdecimal() else column)
    return given


def as_argument(role_columns: Mapping[str, Sequence[int | str]], names: list[str] | None) -> str:
    """Format `columns=` for a message, both for Python and for the command line's `--set`."""

    def label(column: int | str) -> str | int:
        """Replace an index by the column's name, if that is unique and needs no shell quotes."""
        name = names[column] if names and isinstance(column, int) else ""
        is_usable = re.fullmatch(r"[A-Za-z_][\w.-]*", name) and (names or []).count(name) == 1
        return name if is_usable else column

    labels = {role: list(map(label, columns)) for role, columns in role_columns.items() if columns}
    python = {role: columns if len(columns) > 1 else columns[0] for role, columns in labels.items()}
    shell = ",".join(f"{role}:{column}" for role, columns in labels.items() for column in columns)
    return f"columns={json.dumps(python, ensure_ascii=False)} (--set columns={shell})"


def one_column_per_role(candidates: RoleColumns, kind: TableKind, names: list[str]) -> RoleColumns:
    """Return the single candidate column of each role.

    If a required role has none, or any role has several, raise an error that suggests a `columns=`.
    """
    first = {role: columns[:1] for role, columns in candidates.items() if columns}
    for role in kind.required:
        if not candidates[role]:
            placeholders = {other: ["NAME"] for other in kind.required if not candidates[other]}
            raise UnclearColumns(
                f"no column is clearly the {role}",
                f"Give {as_argument({**first, **placeholders}, names)}, with a column's name or "
                "its position from 0 in place of NAME.",
            )
    for role, columns in candidates.items():
        if len(columns) > 1:
            suggestions = " or ".join(
                as_argument(first | {role: [index]}, names) for index in columns[:4]
            )
            could_be = " or ".join(repr(names[index]) for index in columns)
            raise UnclearColumns(f"the {role} could be {could_be}", f"Give {suggestions}.")
    return first


def normalize_name(name: str) -> str:
    """Reduce `User-ID`, `userId` and RecBole's `user_id:token` to `userid`."""
    return re.sub(r":(token|float)(_seq)?$|[\W_]", "", as_text(name).lower())


def has_word(name: str, pattern: str) -> bool:
    """Return whether a word of a name such as `shown_position` or `shownPosition` matches."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    return any(re.fullmatch(pattern, word.lower()) for word in words)


def name_matches(name: str, pattern: str) -> bool:
    return re.fullmatch(pattern, normalize_name(name)) is not None


def find_columns(names: list[str] | None, patterns: Sequence[str]) -> list[int]:
    """Try the patterns in order until one matches, and return the indices of its matching names."""
    for pattern in patterns:
        found = [index for index, name in enumerate(names or []) if name_matches(name, pattern)]
        if found:
            return found
    return []


def resolve(given: GivenColumns, names: list[str] | None, width: int) -> RoleColumns:
    """Convert the column names and indices that the user gave to checked indices."""

    def index_of(column: str | int) -> int:
        if isinstance(column, int):
            found = [column] if 0 <= column < width else []
        else:
            found = [index for index, name in enumerate(names or ()) if name == column]
            found = found or find_columns(names, [re.escape(normalize_name(column))])
        if len(found) != 1:
            raise UnclearColumns(f"there is {'more than one' if found else 'no'} column {column!r}")
        return found[0]

    role_columns = {role: list(map(index_of, columns)) for role, columns in given.items()}
    # Only two roles of a click log may reuse a column: "page" may be the query's column, and
    # "clicks" may be the column of the items, if each entry holds an item and its click.
    exclusive = [
        index
        for role, columns in role_columns.items()
        if role not in ("page", "clicks")
        for index in columns
    ]
    if len(set(exclusive)) < len(exclusive):
        raise UnclearColumns("columns= names the same column twice")
    return role_columns
