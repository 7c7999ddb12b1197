"""Read learning-to-rank data from a table with a query, a grade and feature columns."""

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
    Form,
    Positions,
    Sample,
    Schema,
    UnclearColumns,
    as_argument,
    has_word,
    matches,
    one_column_per_role,
    plain_name,
)
from cascade_gym.data.tables.table import Batch, Column, Table, numbered

_FORM = Form(
    {
        "query": (
            "qid|query(id|no|num|number)",
            "(srch|search|group|topic|request)id",
            "query|querytext|keywords?|group|topic|q",
        ),
        "grade": (
            "grade|(relevance|relevancy|rel)(grade|label|score|level)?|label|judge?ment",
            "rating|target|y",
            "(is)?click(ed)?(bool)?",
        ),
        "features": (),
    },
    optional=("features",),
    multi_column_role="features",
)
_BAD_GRADE = -2  # for a missing or malformed grade, as -1 means unjudged
_ID_WORD = re.compile(r"(^|[\W_])(?i:id|idx|uid|uuid|key)$|[a-z\d](Id|ID)$")
_ID_NAME = (
    rf"({ITEM_WORDS}|record|row|user|session|query|search)(id|idx|no)|{ITEM_WORDS}"
    r"|[a-z]id|isbn|asin|index|unnamed\d+|"
)


def _features_advice(roles: Positions, names: list[str] | None) -> str:
    argument = as_argument({**roles, "features": ["NAME1", "NAME2"]}, names)
    return f"To choose the features, name them, as in {argument}."


def _choose(sample: Sample, named: Positions | None) -> Choice:
    names = sample.names
    if not named and names is None:
        raise UnclearColumns("it has no header, and its rows aren't like 2 qid:7 1:0.5 2:13")
    if named:
        roles = named
    else:
        candidates = {role: _FORM.matches(names, role) for role in _FORM.roles}
        roles = one_column_per_role(candidates, _FORM, names or [])
    if "features" in roles:
        return Choice(roles)
    labels = names or [f"column {index}" for index in range(len(sample.columns))]
    features, remarks = [], []
    left_out: dict[str, list[str]] = {}
    for index in range(sample.n_index, len(labels)):
        is_empty = not labels[index] and not any(sample.columns[index])
        if is_empty or index in roles["query"] + roles["grade"]:
            continue
        if reason := _why_no_feature(labels[index], sample.columns[index]):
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
        kinds = "; ".join(
            f"{checks.brief(group)[1:-1]} ({reason})" for reason, group in left_out.items()
        )
        remarks.append(f"took as no features: {kinds}. {advice}")
    possible_ids = [labels[index] for index in features if _may_be_ids(sample.columns[index])]
    if possible_ids:
        remarks.append(
            f"took {checks.brief(possible_ids)[1:-1]} as features, though whole numbers that never "
            f"repeat may be ids. {_features_advice(roles, names)}"
        )
    return Choice(roles | {"features": features}, tuple(remarks))


def _why_no_feature(name: str, column: list[str]) -> str | None:
    """Return the reason to leave a column out of the features, or `None` to keep it."""
    present = [cell for cell in column if not cells.is_missing(cell)]
    is_boolean = all(cells.as_flag(cell) is not None for cell in present)
    if not is_boolean and not cells.is_numeric(column):
        return "lists" if all(re.match(r"\[\s*-?\d", cell) for cell in present) else "text"
    is_whole = all(cells.whole_number(cell, 10**30) is not None for cell in present)
    if is_whole and (_ID_WORD.search(name) or re.fullmatch(_ID_NAME, plain_name(name))):
        return "ids"
    has_grade_word = is_whole and has_word(name, "relevance|grade|judge?ment")
    # Generic names such as "rating" may well be features, so their pattern is skipped.
    grade_names, _, click_names = _FORM.roles["grade"]
    if has_grade_word or matches([name], (grade_names, click_names)):
        return "like the grade"
    return None


def _may_be_ids(column: list[str]) -> bool:
    return all(map(str.isdigit, column)) and len(set(column)) == len(column) >= 20


JUDGMENTS = Schema(
    "documents",
    (_FORM,),
    _choose,
    'If it is a table, name its columns, by name or by position from 0: columns={"query": 0, '
    '"grade": 1} (--set columns=query:0,grade:1). Its other columns of numbers are the features.',
)


def table_blocks(table: Table) -> list[Block]:
    """Convert a table to the same blocks that `parse_block` makes from SVMlight lines."""
    roles = table.layout.positions
    ids = Ids()
    blocks = []
    n_rows = 0
    checks.whole_number("The number of features", len(roles["features"]), high=checks.MAX_FEATURES)
    for batch in table.batches:
        columns = table.by_position(batch)
        n_rows += len(batch.numbers)
        check_cells(n_rows, len(roles["features"]), table.name)
        # Column 0 stays empty, because feature indices start at 1.
        values = np.zeros((len(batch.numbers), len(roles["features"]) + 1))
        for feature_index, index in enumerate(roles["features"], start=1):
            values[:, feature_index] = _feature(table, batch, index)
        queries = numbered(columns[roles["query"][0]], ids)
        grade = columns[roles["grade"][0]]
        grades = np.array([*map(_grade, grade.cells), _BAD_GRADE])[grade.codes]
        # Skip the rows that have no query, no grade and no features.
        kept = (queries >= 0) | (grades != _BAD_GRADE) | ~np.isnan(values[:, 1:]).all(axis=1)
        bad_rows = np.flatnonzero(kept & ((queries < 0) | (grades == _BAD_GRADE)))
        if bad_rows.size:
            row = int(bad_rows[0])
            if queries[row] < 0:
                raise table.error(batch.numbers[row], "the query is missing.")
            raise table.error(
                batch.numbers[row],
                f"the grade {checks.brief(grade.text(row))} is not a whole number from 0 to "
                f"{TOP_GRADE}, or -1 for unjudged.",
            )
        numbers = np.asarray(batch.numbers)[kept].tolist()
        # Queries are numbered from 1, because a block's query counts as absent if it is falsy.
        blocks.append(
            Block(grades[kept].tolist(), (queries[kept] + 1).tolist(), numbers, values[kept])
        )
    return blocks


def _grade(cell: Any) -> int:
    text = cells.as_text(cell)
    if cells.is_number(text):
        grade = cells.whole_number(text, TOP_GRADE, lowest=-1)
    else:
        grade = cells.as_flag(text)
    return _BAD_GRADE if grade is None else grade


def _feature(table: Table, batch: Batch, index: int) -> Any:
    """Return one feature's value for each row of a batch, with NaN where it is missing."""
    column: Column = table.by_position(batch)[index]

    def refuse(code: int, reason: str) -> None:
        row = int((column.codes == code).argmax())
        feature = f"{table.layout.label([index])} has {checks.brief(column.text(row))}"
        raise table.error(batch.numbers[row], f"the feature {feature}, {reason}")

    try:
        values = np.array(column.cells, dtype=np.float64)
    except (ValueError, TypeError, OverflowError):
        values = np.array([_number(cells.as_text(cell)) for cell in column.cells])
    malformed = np.flatnonzero(np.isinf(values))
    if malformed.size:
        advice = _features_advice(table.layout.positions, table.layout.names)
        refuse(int(malformed[0]), f"which is not a finite number. {advice}")
    texts = [cells.as_text(cell) for cell in column.cells[:1_000]] if table.delimiter else []
    with_comma = [text for text in texts if "," in text]
    if table.delimiter == ";":
        ambiguous = ambiguous_point(texts, from_semicolons=False)
    elif with_comma and all(map(THOUSANDS_OR_DECIMAL.fullmatch, with_comma)):
        ambiguous = with_comma[0]
    else:
        ambiguous = None
    if ambiguous:
        refuse(
            texts.index(ambiguous),
            "whose mark could be for decimals or thousands. Save the file without thousands "
            "separators, or as Parquet or .xlsx.",
        )
    return np.r_[values, np.nan][column.codes]


def _number(text: str) -> float:
    """Return NaN for a missing value, and infinity for a bad one."""
    if cells.is_number(text):
        return float(text.replace(",", "."))
    if cells.is_missing(text):
        return math.nan
    flag = cells.as_flag(text)
    return math.inf if flag is None else flag
