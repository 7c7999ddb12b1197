"""A table with a query, a grade and feature columns, as the blocks that a file's lines give."""

import math
import re
from typing import Any

import numpy as np

from _cascade_core import checks
from cascade_gym.data.clicks.names import THINGS
from cascade_gym.data.letor.lines import TOP_GRADE, Block, check_cells
from cascade_gym.data.ratings.values import THOUSANDS_OR_DECIMAL, doubtful_point
from cascade_gym.data.tables import cells
from cascade_gym.data.tables.ids import Ids
from cascade_gym.data.tables.schema import (
    Choice,
    Doubt,
    Form,
    Positions,
    Sample,
    Schema,
    as_argument,
    has_word,
    matches,
    one_each,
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
    several="features",
)
_ID_WORD = re.compile(r"(^|[\W_])(?i:id|idx|uid|uuid|key)$|[a-z\d](Id|ID)$")
_ID_NAME = (
    rf"({THINGS}|record|row|user|session|query|search)(id|idx|no)|{THINGS}"
    r"|[a-z]id|isbn|asin|index|unnamed\d+|"
)


def _how(roles: Positions, names: list[str] | None) -> str:
    way = as_argument({**roles, "features": ["NAME1", "NAME2"]}, names)
    return f"To choose the features, name them, as in {way}."


def _choose(sample: Sample, named: Positions | None) -> Choice:
    names = sample.names
    if not named and names is None:
        raise Doubt("it has no header, and its rows aren't like 2 qid:7 1:0.5 2:13")
    roles = named or one_each({r: _FORM.matches(names, r) for r in _FORM.roles}, _FORM, names or [])
    if "features" in roles:
        return Choice(roles)
    labels = names or [f"column {at}" for at in range(len(sample.columns))]
    features, remarks = [], []
    left_out: dict[str, list[str]] = {}
    for at in range(sample.n_index, len(labels)):
        if at in roles["query"] + roles["grade"] or not (labels[at] or any(sample.columns[at])):
            continue
        if why := _why_no_feature(labels[at], sample.columns[at]):
            left_out.setdefault(why, []).append(labels[at] or f"column {at}")
        else:
            features.append(at)
    how = _how(roles, names)
    for label in left_out.get("lists", ())[:1]:
        how = (
            "Give each feature a column. In pandas, with real lists in the cells: frame = "
            f'frame.join(frame.pop({label!r}).apply(pd.Series).add_prefix("feature")).'
        )
    if not features:
        raise Doubt("no column of numbers is left to be a feature", how)
    if left_out:
        kinds = "; ".join(f"{checks.brief(own)[1:-1]} ({why})" for why, own in left_out.items())
        remarks.append(f"took as no features: {kinds}. {how}")
    if doubtful := [labels[at] for at in features if _may_be_ids(sample.columns[at])]:
        remarks.append(
            f"took {checks.brief(doubtful)[1:-1]} as features, though whole numbers that never "
            f"repeat may be ids. {_how(roles, names)}"
        )
    return Choice(roles | {"features": features}, tuple(remarks))


def _why_no_feature(name: str, column: list[str]) -> str | None:
    present = [cell for cell in column if not cells.is_missing(cell)]
    is_truth = all(cells.as_flag(cell) is not None for cell in present)
    if not is_truth and not cells.is_numeric(column):
        return "lists" if all(re.match(r"\[\s*-?\d", cell) for cell in present) else "text"
    is_whole = all(cells.whole_number(cell, 10**30) is not None for cell in present)
    if is_whole and (_ID_WORD.search(name) or re.fullmatch(_ID_NAME, plain_name(name))):
        return "ids"
    is_hinted = is_whole and has_word(name, "relevance|grade|judge?ment")
    return "like the grade" if is_hinted or matches([name], _FORM.roles["grade"][::2]) else None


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
    roles, ids, blocks, n_rows = table.layout.positions, Ids(), [], 0
    checks.whole_number("The number of features", len(roles["features"]), high=checks.MAX_FEATURES)
    for batch in table.batches:
        columns = table.by_position(batch)
        check_cells(n_rows := n_rows + len(batch.numbers), len(roles["features"]), table.name)
        values = np.zeros((len(batch.numbers), len(roles["features"]) + 1))
        for place, at in enumerate(roles["features"], start=1):
            values[:, place] = _feature(table, batch, at)
        queries, grade = numbered(columns[roles["query"][0]], ids), columns[roles["grade"][0]]
        grades = np.array([*map(_grade, grade.cells), -2])[grade.codes]
        kept = (queries >= 0) | (grades > -2) | ~np.isnan(values[:, 1:]).all(axis=1)
        for row in np.flatnonzero(kept & ((queries < 0) | (grades < -1)))[:1].tolist():
            raise table.error(
                batch.numbers[row],
                "the query is missing."
                if queries[row] < 0
                else f"the grade {checks.brief(grade.text(row))} is not a whole number from 0 to "
                f"{TOP_GRADE}, or -1 for unjudged.",
            )
        numbers = np.asarray(batch.numbers)[kept].tolist()
        blocks.append(
            Block(grades[kept].tolist(), (queries[kept] + 1).tolist(), numbers, values[kept])
        )
    return blocks


def _grade(cell: Any) -> int:
    text = cells.as_text(cell)
    grade = (
        cells.whole_number(text, TOP_GRADE, lowest=-1)
        if cells.is_number(text)
        else cells.as_flag(text)
    )
    return -2 if grade is None else grade


def _feature(table: Table, batch: Batch, at: int) -> Any:
    column: Column = table.by_position(batch)[at]

    def refuse(place: int, fault: str) -> None:
        row = int((column.codes == place).argmax())
        feature = f"{table.layout.label([at])} has {checks.brief(column.text(row))}"
        raise table.error(batch.numbers[row], f"the feature {feature}, {fault}")

    try:
        values = np.array(column.cells, dtype=np.float64)
    except (ValueError, TypeError, OverflowError):
        values = np.array([_number(cells.as_text(cell)) for cell in column.cells])
    for place in np.flatnonzero(np.isinf(values))[:1].tolist():
        how = _how(table.layout.positions, table.layout.names)
        refuse(place, f"which is not a finite number. {how}")
    texts = [cells.as_text(cell) for cell in column.cells[:1_000]] if table.delimiter else []
    commas = [text for text in texts if "," in text]
    if table.delimiter == ";":
        doubtful = doubtful_point(texts, from_semicolons=False)
    else:
        doubtful = (
            commas[0] if commas and all(map(THOUSANDS_OR_DECIMAL.fullmatch, commas)) else None
        )
    if doubtful:
        refuse(
            texts.index(doubtful),
            "whose mark could be for decimals or thousands. Save the file without thousands "
            "separators, or as Parquet or .xlsx.",
        )
    return np.r_[values, np.nan][column.codes]


def _number(text: str) -> float:
    """Return NaN for a missing value, and infinity for a bad one."""
    if cells.is_number(text):
        return float(text.replace(",", "."))
    flag = cells.as_flag(text)
    return math.nan if cells.is_missing(text) else math.inf if flag is None else flag
