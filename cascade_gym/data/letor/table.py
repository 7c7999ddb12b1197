"""Read learning-to-rank data from a table with one row per document.

The columns have three *roles*: the "query", the relevance "grade" and the "features".
"""

import math
import re
from collections import Counter
from typing import Any

import numpy as np

from _cascade_core import checks
from cascade_gym.data import cells
from cascade_gym.data.cells import Column
from cascade_gym.data.clicks.columns import ITEM_WORDS
from cascade_gym.data.letor.svmlight import TOP_GRADE, Block, check_cells
from cascade_gym.data.schema import Schema, TableKind, has_word, name_matches
from cascade_gym.data.tables import BATCH_ROWS, NumberParser, Table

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

_SECOND_LABEL = "non-zero only in clicked or relevant rows, so an agent could read the answer"
_LONG_SERIES = 10  # this many columns named like f1, f2, f3 are a vector of features
JUDGMENTS = Schema(
    content="documents",
    main_kind=_KIND,
    advice="If it is a table, name its columns, by name or by position from 0: "
    'columns={"query": 0, "grade": 1} (--set columns=query:0,grade:1). Its other columns of '
    "numbers are the features.",
)


def read_documents(table: Table) -> list[Block]:
    """Convert a table to blocks of documents, like those that are parsed from an SVMlight file."""
    if not table.user_named_columns:
        if table.names is None:
            raise table.unclear(
                "it is neither a table with a header nor in the SVMlight format "
                "(2 qid:7 1:0.5 2:13)"
            )
        table.choose(_KIND.candidates(table.names), _KIND.required)
    (query_index,), (grade_index,) = table.roles["query"], table.roles["grade"]
    user_named_features = "features" in table.roles
    left_out = {} if user_named_features else _columns_of_text(table)
    if not user_named_features:
        others = [index for index in table.unused if index >= table.n_index_columns]
        table.roles["features"] = [index for index in others if index not in left_out]
    n_features = len(table.roles["features"])
    checks.whole_number("The number of features", n_features, low=0, high=checks.MAX_FEATURES)

    # In a text file, "1.250" and "1,250" could each mean 1.25 or 1250. Files with semicolons
    # usually have decimal commas, and others have decimal points.
    mark = {None: "", ";": "."}.get(table.delimiter, ",")
    numbers = {index: NumberParser(_parse_numbers, mark) for index in table.roles["features"]}
    n_rows = 0

    def parse_grades(column: Column) -> Any:
        nonlocal n_rows
        n_rows += column.codes.size
        check_cells(n_rows, n_features, table.name)
        return column.parse(_grade, missing=_BAD_GRADE)

    features = table.read(table.used, {grade_index: parse_grades, **numbers})
    queries, grades = features.pop(query_index), features.pop(grade_index)
    if not user_named_features:
        _choose_features(table, features, grades, left_out)

    # Column 0 stays empty, because feature indices start at 1. Each column is freed once copied.
    values = np.zeros((n_rows, len(table.roles["features"]) + 1), order="F")
    for feature_index, index in enumerate(table.roles["features"], start=1):
        values[:, feature_index] = column = features.pop(index)
        subject = f"the feature {table.label([index])}"
        if np.isinf(column).any():
            row = int(np.isinf(column).argmax())
            reason = f"has {checks.brief(table.text(index, row))}, which is not a finite number."
            raise table.error(row, f"{subject} {reason} {_features_advice(table)}")
        numbers[index].check(table, column, f"{subject}", only_beside_counts=mark == ".")

    has_grade = grades != _BAD_GRADE
    is_filled = (queries >= 0) | has_grade | ~np.isnan(values[:, 1:]).all(axis=1)
    kept = table.rows_with_ids(["query"], {query_index: queries}, is_filled)
    if (kept & ~has_grade).any():
        row = int((kept & ~has_grade).argmax())
        raise table.error(
            row,
            f"the grade {checks.brief(table.text(grade_index, row))} is not a whole number from 0 "
            f"to {TOP_GRADE}, or -1 for unjudged. Convert other grades to such numbers, as with "
            "pandas' Series.map.",
        )
    if not kept.all():
        grades, queries, values = grades[kept], queries[kept], values[kept]
    parts = [slice(start, start + BATCH_ROWS) for start in range(0, grades.size, BATCH_ROWS)]
    return [Block(grades[part].tolist(), queries[part].tolist(), values[part]) for part in parts]


def _columns_of_text(table: Table) -> dict[int, str]:
    """Return the unused columns that start with "text" or "lists". They aren't worth parsing."""
    found = {}
    for index in table.unused:
        present = [cell for cell in table.sample[index] if not cells.is_missing(cell)]
        is_boolean = all(cells.as_flag(cell) is not None for cell in present)
        if not is_boolean and not cells.is_numeric(present):
            are_lists = all(re.match(r"\[\s*-?\d", cell) for cell in present)
            found[index] = "lists" if are_lists else "text"
    return found


def _choose_features(
    table: Table, columns: dict[int, Any], grades: Any, left_out: dict[int, str]
) -> None:
    """Choose the features among whole columns of numbers, and warn about the others.

    `left_out` has the reason for each column that is already ruled out.
    """
    features = []
    for index, values in columns.items():
        if table.names and not table.names[index] and np.isnan(values).all():
            continue  # A delimiter at the end of each line makes an empty column.
        if reason := _reason_to_leave_out(table, index, values):
            left_out[index] = reason
        else:
            features.append(index)

    # In a long vector of features, a few sparse ones may well be 0 in all unclicked rows.
    stems = {index: re.sub(r"\d+$", "#", table.label([index])) for index in features}
    series_lengths = Counter(stems.values())
    labels = [
        index
        for index in features
        if series_lengths[stems[index]] < _LONG_SERIES and _is_second_label(columns[index], grades)
    ]
    if labels != features:  # If there is nothing else, they must be meant as features.
        left_out |= dict.fromkeys(labels, _SECOND_LABEL)
        features = [index for index in features if index not in labels]

    labels_by_reason: dict[str, list[str]] = {}
    for index, reason in sorted(left_out.items()):
        labels_by_reason.setdefault(reason, []).append(table.label([index]))
    advice = _features_advice(table)
    if "lists" in labels_by_reason:
        label = labels_by_reason["lists"][0]
        advice = (
            "Give each feature a column. In pandas, with real lists in the cells: frame = "
            f'frame.join(frame.pop({label!r}).apply(pd.Series).add_prefix("feature")).'
        )
    if not features:
        raise table.unclear("no column of numbers is left to be a feature", advice)
    table.roles["features"] = features
    if left_out:
        groups = [f"{_listing(group)} ({reason})" for reason, group in labels_by_reason.items()]
        table.warnings.append(
            f"left these columns out of the features: {'; '.join(groups)}. {advice}"
        )
    possible_ids = [table.label([index]) for index in features if _may_be_ids(columns[index])]
    if possible_ids:
        table.warnings.append(
            f"used {_listing(possible_ids)} as features, though whole numbers that never "
            f"repeat may be ids. {_features_advice(table)}"
        )


def _reason_to_leave_out(table: Table, index: int, values: Any) -> str | None:
    """Return why a column can't be a feature, whatever the grades, or `None` if it can."""
    name = table.names[index] if table.names else table.label([index])
    if np.isinf(values).sum() > np.isfinite(values).sum():
        return "text"
    has_true_or_false = any(
        cell.isalpha() and cells.as_flag(cell) is not None for cell in table.sample[index]
    )
    is_whole = not has_true_or_false and _are_whole(values[np.isfinite(values)])
    if is_whole and (_ID_SUFFIX.search(name) or name_matches(name, _ID_NAME)):
        return "ids"
    has_grade_word = is_whole and has_word(name, "relevance|grade|judge?ment")
    # A generic name such as "rating" isn't tested here, because it may well be a feature.
    if has_grade_word or name_matches(name, _GRADE_NAME) or name_matches(name, _CLICK_NAME):
        return "like the grade"
    return None


def _is_second_label(values: Any, grades: Any) -> bool:
    """Return whether a column is 0 or blank wherever the grade is 0, as a purchase would be."""
    is_nonzero = np.abs(values) > 0  # This is false for NaN.
    is_unclicked, is_clicked = grades == 0, grades > 0
    n_nonzero = is_nonzero[is_clicked].sum()
    # A rare feature could miss the unclicked rows by chance.
    is_rare = n_nonzero < is_clicked.sum() / 10 and is_clicked.mean() ** n_nonzero > 0.05
    has_evidence = n_nonzero and not is_rare and is_unclicked.sum() > 1
    return bool(has_evidence and not is_nonzero[is_unclicked].any())


def _are_whole(values: Any) -> bool:
    return bool(((values >= -1) & (values == np.floor(values))).all())  # −1 often means unknown.


def _may_be_ids(values: Any) -> bool:
    values = values[~np.isnan(values)]
    # In a short column, numbers could be distinct by chance.
    return values.size >= 20 and _are_whole(values) and np.unique(values).size == values.size


def _features_advice(table: Table) -> str:
    return (
        f"To choose the features, name them, as in {table.argument(features=['NAME1', 'NAME2'])}."
    )


def _listing(labels: list[str]) -> str:
    return checks.brief(labels).removeprefix("[").removesuffix("]")


def _grade(cell: Any) -> int:
    text = cells.as_text(cell)
    if cells.is_number(text):
        grade = cells.whole_number(text, lowest=-1, highest=TOP_GRADE)
    else:
        grade = cells.as_flag(text)
    return _BAD_GRADE if grade is None else grade


def _parse_numbers(column: list[Any]) -> Any:
    try:
        return np.array(column, dtype=np.float64)  # This is much faster, where it works.
    except (ValueError, TypeError, OverflowError):
        return [_number(cells.as_text(cell)) for cell in column]


def _number(text: str) -> float:
    """Parse a number or a boolean. Return NaN for a missing value, and infinity for a bad one."""
    if cells.is_number(text):
        return float(text.replace(",", "."))
    if cells.is_missing(text):
        return math.nan
    flag = cells.as_flag(text)
    return math.inf if flag is None else flag
