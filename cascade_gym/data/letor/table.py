"""Read learning-to-rank data from a table with one row per document.

The columns have three *roles*: the "query", the relevance "grade" and the "features".
"""

import math
import re
from typing import Any

import numpy as np

from _cascade_core import checks
from cascade_gym.data.clicks.names import ITEM_WORDS
from cascade_gym.data.letor.lines import TOP_GRADE, Block, check_cells
from cascade_gym.data.ratings.values import THOUSANDS_OR_DECIMAL, ambiguous_point
from cascade_gym.data.tables import cells
from cascade_gym.data.tables.ids import Ids
from cascade_gym.data.tables.schema import (
    Choice,
    RoleColumns,
    Sample,
    Schema,
    TableKind,
    UnclearColumns,
    as_argument,
    has_word,
    name_matches,
    one_column_per_role,
)
from cascade_gym.data.tables.table import Batch, Column, Table, encode_ids

_GRADE_NAME = "grade|(relevance|relevancy|rel)(grade|label|score|level)?|label|judge?ment"
_CLICK_NAME = "(is)?click(ed)?(bool)?"
_KIND = TableKind(
    # For each role, patterns for its column's name, which are tried in order.
    name_patterns={
        "query": (
            "qid|query(id|no|num|number)",
            "(srch|search|group|topic|request)id",
            "query|querytext|keywords?|group|topic|q",
        ),
        "grade": (_GRADE_NAME, "rating|target|y", _CLICK_NAME),
        "features": (),
    },
    optional=("features",),
    multi_column_role="features",
)
_BAD_GRADE = -2  # for a missing or malformed grade, as -1 means unjudged
_ID_SUFFIX = re.compile(r"(^|[\W_])(?i:id|idx|uid|uuid|key)$|[a-z\d](Id|ID)$")  # doc_id, docId
_ID_NAME = (
    rf"({ITEM_WORDS}|record|row|user|session|query|search)(id|idx|no)|{ITEM_WORDS}"
    r"|[a-z]id|isbn|asin|index|unnamed\d+|^$"  # pandas saves its index with an empty name.
)


def _features_advice(roles: RoleColumns, names: list[str] | None) -> str:
    argument = as_argument({**roles, "features": ["NAME1", "NAME2"]}, names)
    return f"To choose the features, name them, as in {argument}."


def _choose(sample: Sample, given: RoleColumns | None) -> Choice:
    names = sample.names
    if not given and names is None:
        raise UnclearColumns(
            "it is neither a table with a header nor in the SVMlight format (2 qid:7 1:0.5 2:13)"
        )
    if given:
        roles = given
    else:
        candidates = {role: _KIND.find_columns(names, role) for role in _KIND.roles}
        roles = one_column_per_role(candidates, _KIND, names or [])
    if "features" in roles:
        return Choice(roles)
    labels = names or [f"column {index}" for index in range(len(sample.columns))]
    features, remarks = [], []
    left_out: dict[str, list[str]] = {}  # the columns' labels, by reason
    for index in range(sample.n_index_columns, len(labels)):
        is_empty = not labels[index] and not any(sample.columns[index])
        if is_empty or index in roles["query"] + roles["grade"]:
            continue
        if reason := _reason_to_leave_out(labels[index], sample.columns[index]):
            left_out.setdefault(reason, []).append(labels[index] or f"column {index}")
        else:
            features.append(index)
    advice = _features_advice(roles, names)
    if "lists" in left_out:
        label = left_out["lists"][0]
        advice = (
            "Give each feature a column. In pandas, with real lists in the cells: frame = "
            f'frame.join(frame.pop({label!r}).apply(pd.Series).add_prefix("feature")).'
        )
    if not features:
        raise UnclearColumns("no column of numbers is left to be a feature", advice)
    if left_out:
        groups = [f"{_listing(group)} ({reason})" for reason, group in left_out.items()]
        remarks.append(f"left these columns out of the features: {'; '.join(groups)}. {advice}")
    possible_ids = [labels[index] for index in features if _may_be_ids(sample.columns[index])]
    if possible_ids:
        remarks.append(
            f"used {_listing(possible_ids)} as features, though whole numbers that never "
            f"repeat may be ids. {_features_advice(roles, names)}"
        )
    return Choice(roles | {"features": features}, assumptions=tuple(remarks))


def _listing(labels: list[str]) -> str:
    return checks.brief(labels).removeprefix("[").removesuffix("]")


def _reason_to_leave_out(name: str, column: list[str]) -> str | None:
    """Return why a column can't be a feature, or `None` if it can."""
    present = [cell for cell in column if not cells.is_missing(cell)]
    is_boolean = all(cells.as_flag(cell) is not None for cell in present)
    if not is_boolean and not cells.is_numeric(column):
        return "lists" if all(re.match(r"\[\s*-?\d", cell) for cell in present) else "text"
    is_whole = all(cells.whole_number(cell, highest=10**30) is not None for cell in present)
    if is_whole and (_ID_SUFFIX.search(name) or name_matches(name, _ID_NAME)):
        return "ids"
    has_grade_word = is_whole and has_word(name, "relevance|grade|judge?ment")
    # A generic name such as "rating" isn't tested here, because it may well be a feature.
    if has_grade_word or name_matches(name, _GRADE_NAME) or name_matches(name, _CLICK_NAME):
        return "like the grade"
    return None


def _may_be_ids(column: list[str]) -> bool:
    is_unique = len(set(column)) == len(column)  # In a short column, this could be chance.
    return len(column) >= 20 and is_unique and all(map(str.isdigit, column))


JUDGMENTS = Schema(
    content="documents",
    main_kind=_KIND,
    choose=_choose,
    advice="If it is a table, name its columns, by name or by position from 0: "
    'columns={"query": 0, "grade": 1} (--set columns=query:0,grade:1). Its other columns of '
    "numbers are the features.",
)


def table_blocks(table: Table) -> list[Block]:
    """Convert a table to blocks of documents, like those that are parsed from an SVMlight file."""
    roles = table.layout.role_columns
    ids = Ids()
    blocks = []
    n_rows = 0
    checks.whole_number("The number of features", len(roles["features"]), high=checks.MAX_FEATURES)
    for batch in table.batches:
        columns = table.columns_of(batch)
        n_rows += len(batch.line_numbers)
        check_cells(n_rows, len(roles["features"]), table.name)
        # Column 0 stays empty, because feature indices start at 1.
        values = np.zeros((len(batch.line_numbers), len(roles["features"]) + 1))
        for feature_index, index in enumerate(roles["features"], start=1):
            values[:, feature_index] = _feature(table, batch, index)
        queries = encode_ids(columns[roles["query"][0]], ids)
        grade_column = columns[roles["grade"][0]]
        grades = grade_column.parse(_grade, missing=_BAD_GRADE)
        has_query, has_grade = queries >= 0, grades != _BAD_GRADE
        has_features = ~np.isnan(values[:, 1:]).all(axis=1)
        kept = has_query | has_grade | has_features  # Empty rows are skipped.
        bad_rows = np.flatnonzero(kept & ~(has_query & has_grade))
        if bad_rows.size:
            row = int(bad_rows[0])
            if not has_query[row]:
                raise table.error(batch.line_numbers[row], "the query is missing.")
            raise table.error(
                batch.line_numbers[row],
                f"the grade {checks.brief(grade_column.text(row))} is not a whole number from 0 to "
                f"{TOP_GRADE}, or -1 for unjudged.",
            )
        lines = np.asarray(batch.line_numbers)[kept].tolist()
        blocks.append(Block(grades[kept].tolist(), queries[kept].tolist(), lines, values[kept]))
    return blocks


def _grade(cell: Any) -> int:
    text = cells.as_text(cell)
    if cells.is_number(text):
        grade = cells.whole_number(text, lowest=-1, highest=TOP_GRADE)
    else:
        grade = cells.as_flag(text)
    return _BAD_GRADE if grade is None else grade


def _feature(table: Table, batch: Batch, index: int) -> Any:
    """Return one feature's value for each row of a batch, with NaN where it is missing."""
    column: Column = table.columns_of(batch)[index]

    def refuse(cell_index: int, reason: str) -> None:
        row = column.first_row_with(cell_index)
        feature = f"{table.layout.label([index])} has {checks.brief(column.text(row))}"
        raise table.error(batch.line_numbers[row], f"the feature {feature}, {reason}")

    try:
        values = np.array(column.distinct_cells, dtype=np.float64)
    except (ValueError, TypeError, OverflowError):
        values = np.array([_number(cells.as_text(cell)) for cell in column.distinct_cells])
    malformed = np.flatnonzero(np.isinf(values))
    if malformed.size:
        advice = _features_advice(table.layout.role_columns, table.layout.names)
        refuse(int(malformed[0]), f"which is not a finite number. {advice}")
    # In a text file, "1.250" and "1,250" could each mean 1.25 or 1250.
    texts = list(map(cells.as_text, column.distinct_cells[:1_000])) if table.delimiter else []
    with_comma = [text for text in texts if "," in text]
    if table.delimiter == ";":
        ambiguous = ambiguous_point(texts, only_beside_counts=True)
    elif with_comma and all(map(THOUSANDS_OR_DECIMAL.fullmatch, with_comma)):
        ambiguous = with_comma[0]
    else:
        ambiguous = None
    if ambiguous:
        refuse(
            texts.index(ambiguous),
            "in which the point or comma could separate decimals or thousands. Save the file "
            "without thousands separators, or as Parquet or .xlsx.",
        )
    return np.r_[values, np.nan][column.codes]  # A missing cell's code, −1, selects the NaN.


def _number(text: str) -> float:
    """Parse a number or a boolean. Return NaN for a missing value, and infinity for a bad one."""
    if cells.is_number(text):
        return float(text.replace(",", "."))
    if cells.is_missing(text):
        return math.nan
    flag = cells.as_flag(text)
    return math.inf if flag is None else flag
