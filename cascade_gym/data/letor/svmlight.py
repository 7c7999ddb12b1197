"""Parse lines in the SVMlight format, `grade qid:N index:value …`, into arrays.

Each line is a document: its relevance grade, its query's id, and its features by index.
"""

import csv
import io
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from _cascade_core import checks
from cascade_gym.data import files
from cascade_gym.data.cells import Column, find_missing_ids
from cascade_gym.data.files import BrokenLine

TOP_GRADE = 30
_SPACES_TO_NEWLINES = bytes.maketrans(b" \t", b"\n\n")
_MISSING = ("nan", "-nan", "NaN", "NAN", "null", "Null", "NULL", "None", "NA", "N/A", "?")
_PAIR = re.compile(r"\d+:(?P<value>[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)", re.ASCII)


class Block(NamedTuple):
    """A run of consecutive documents from a file or a table."""

    grades: list[int]  # −1 for unjudged
    queries: list[Any]  # each row's query id, or `None` if it has none
    values: Any  # rows × (the highest index + 1), with NaN for a missing value
    has_index_zero: bool = False
    n_repeats: int = 0  # how often a row repeats a feature index
    line_numbers: Sequence[int] = ()


def is_svmlight(sample: str) -> bool:
    """Return whether a file's start is in the SVMlight format. An empty file counts as such."""
    uncommented = (line.partition("#")[0].strip() for line in sample.split("\n"))
    rows = [row for row in uncommented if row]
    if sample.startswith(("PK\x03", "PAR1")):  # Excel or Parquet
        return False
    if not rows or re.match(r"[-+.\d]+($|\s+\d+:)", rows[0]):  # a grade with no qid after it
        return True
    if re.fullmatch(r"[-+.\d]+\s+\S+(\s+\d+:[^\s:]+)+", rows[0]):  # a query with no "qid:"
        return True
    return any(re.match(r"\S+\s+qid:", row) for row in rows)


def check_cells(n_rows: int, n_features: int, name: str) -> None:
    if n_rows * n_features > checks.MAX_LETOR_CELLS:
        raise ValueError(
            f"{name}: documents × features is above the limit of {checks.MAX_LETOR_CELLS:,}."
        )


def read_svmlight(name: str, text: io.TextIOWrapper) -> list[Block]:
    """Parse a file in the SVMlight format, block by block."""
    parsed = []
    line = 1
    n_rows = width = 0
    while lines := files.whole_lines(text, files.BLOCK_CHARACTERS, first_line=line):
        block = _parse_block(lines, line)
        parsed.append(block)
        line += lines.count("\n")
        n_rows += len(block.grades)
        width = max(width, block.values.shape[1])
        check_cells(n_rows, width, name)

    queries = np.array([query for block in parsed for query in block.queries], dtype=object)
    codes, texts = pd.factorize(queries)  # A row with no qid gets the code −1.
    if texts.size and codes.min() < 0:
        line_numbers = [number for block in parsed for number in block.line_numbers]
        raise BrokenLine(line_numbers[codes.argmin()], "the row has no qid, though others have.")
    remarks: list[str] = []
    missing = set(queries[find_missing_ids("query", Column(codes, list(texts)), remarks)])
    files.warn_about(name, remarks)
    return [_without_queries(block, missing) for block in parsed] if missing else parsed


def _without_queries(block: Block, unwanted: set[str]) -> Block:
    rows = [row for row, query in enumerate(block.queries) if query not in unwanted]
    grades, queries = [block.grades[row] for row in rows], [block.queries[row] for row in rows]
    return block._replace(grades=grades, queries=queries, values=block.values[rows])


def _parse_block(text: str, first_line: int) -> Block:
    grades, queries, line_numbers, feature_texts = [], [], [], []
    for line_number, line in enumerate(text.split("\n"), first_line):
        words = line.partition("#")[0].split(None, 1)
        if not words:
            continue
        query = None
        rest = "".join(words[1:])
        if rest.startswith("qid:"):
            word, *after = rest.split(None, 1)
            query = word.removeprefix("qid:")
            rest = "".join(after)
            if not query:
                raise BrokenLine(line_number, "qid: has no query id after it.")
        grades.append(_grade(words[0], line_number))
        queries.append(query)
        line_numbers.append(line_number)
        feature_texts.append(rest)
    try:
        values, has_index_zero, n_repeats = _parse_features(feature_texts)
    except (ValueError, OverflowError) as error:
        # pandas doesn't say which line is wrong, so check the lines one by one.
        for line_number, query, rest in zip(line_numbers, queries, feature_texts, strict=True):
            _refuse_bad_pairs(rest, line_number, has_qid=query is not None)
        raise BrokenLine(first_line, f"these lines can't be read ({error}).") from None
    return Block(grades, queries, values, has_index_zero, n_repeats, line_numbers)


def _grade(word: str, line_number: int) -> int:
    whole = re.fullmatch(r"(\+?\d{1,9}|-1)(\.0*)?", word, re.ASCII)
    if not whole or int(whole[1]) > TOP_GRADE:
        raise BrokenLine(
            line_number,
            f"a row starts with its grade, a whole number from 0 to {TOP_GRADE} or -1, not "
            f"{checks.brief(word)}. Rows look like: 2 qid:7 1:0.5 2:13.",
        )
    return int(whole[1])


def _parse_features(feature_texts: list[str]) -> tuple[Any, bool, int]:
    """Parse each row's `index:value` pairs into `values`, `has_index_zero` and `n_repeats`."""
    counts = [rest.count(":") for rest in feature_texts]
    # With one pair per line, pandas can parse them all as a two-column table.
    data = "\n".join(feature_texts).encode().translate(_SPACES_TO_NEWLINES)
    if not data.strip():
        return np.zeros((len(feature_texts), 1)), False, 0
    frame = pd.read_csv(
        io.BytesIO(data),
        sep=":",
        header=None,
        dtype={0: np.int64, 1: np.float64},
        keep_default_na=False,
        na_values={1: _MISSING},
        quoting=csv.QUOTE_NONE,
    )
    if frame.shape != (sum(counts), 2):
        raise ValueError("a pair is incomplete")
    indices, values = frame[0].to_numpy(), frame[1].to_numpy()
    if not 0 <= indices.min() <= indices.max() <= checks.MAX_FEATURES or np.isinf(values).any():
        raise ValueError("a number is out of range")
    table = np.zeros((len(feature_texts), indices.max() + 1))
    flat_indices = np.repeat(np.arange(len(feature_texts)), counts) * table.shape[1] + indices
    is_given = np.zeros(table.size, dtype=bool)
    is_given[flat_indices] = True
    n_repeats = values.size - int(is_given.sum())
    if n_repeats:  # Keep the last value of a repeated index.
        last = ~pd.Series(flat_indices).duplicated(keep="last").to_numpy()
        flat_indices, values = flat_indices[last], values[last]
    table.ravel()[flat_indices] = values
    return table, bool(indices.min() == 0), n_repeats


def _refuse_bad_pairs(rest: str, line_number: int, *, has_qid: bool) -> None:
    for number, word in enumerate(re.findall(r"[^ \t]+", rest)):
        index, _, value = word.partition(":")
        pair = _PAIR.fullmatch(f"{index}:0" if value in _MISSING else word)
        if not pair or not math.isfinite(float(pair["value"])):
            reason = f"{checks.brief(word)} is not index:value, with two numbers."
            if number == 0 and not has_qid and not (value and index.isdigit()):
                query = checks.brief(f"qid:{value or index}")
                reason += f" If it is the query, add qid: before it in every row, as in {query}."
            raise BrokenLine(line_number, reason)
        # Test the length first, because `int` raises an error for thousands of digits.
        if len(index) > 9 or int(index) > checks.MAX_FEATURES:
            raise BrokenLine(
                line_number,
                f"{checks.brief(word)} is past the limit of {checks.MAX_FEATURES:,} features.",
            )
