"""A block of lines as arrays. pandas parses the numbers, as one `index:value` pair a row."""

import csv
import io
import math
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from _cascade_core import checks, limits
from cascade_gym.data.files.blocks import BrokenLine

TOP_GRADE = 30
_BLANKS_TO_LINES = bytes.maketrans(b" \t", b"\n\n")
_PAIR = re.compile(r"(\d+):([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)", re.ASCII)


class Block(NamedTuple):
    grades: list[int]
    queries: list[str | None]
    numbers: list[int]  # of the lines
    values: Any  # rows × (the highest index + 1)
    has_index_zero: bool


def parse_block(text: str, first_line: int) -> Block:
    grades, queries, numbers, pairs = [], [], [], []
    for number, line in enumerate(text.split("\n"), first_line):
        if not (words := line.partition("#")[0].split(None, 1)):
            continue
        query, rest = None, "".join(words[1:])
        if rest.startswith("qid:"):
            word, *after = rest.split(None, 1)
            query, rest = word.removeprefix("qid:"), "".join(after)
            if not query:
                raise BrokenLine(number, "qid: has no query id after it.")
        grades.append(_grade(words[0], number))
        queries.append(query)
        numbers.append(number)
        pairs.append(rest)
    try:
        return Block(grades, queries, numbers, *_values(pairs))
    except (ValueError, OverflowError) as error:
        for number, rest in zip(numbers, pairs, strict=True):
            _refuse_bad_pairs(rest, number)
        raise BrokenLine(first_line, f"these lines can't be read ({error}).") from None


def _grade(word: str, number: int) -> int:
    whole = re.fullmatch(r"\+?(\d{1,9})(\.0*)?", word, re.ASCII)
    if not whole or int(whole[1]) > TOP_GRADE:
        raise BrokenLine(
            number,
            f"a row starts with its grade, a whole number from 0 to {TOP_GRADE}, not "
            f"{checks.brief(word)}. Rows look like: 2 qid:7 1:0.5 2:13.",
        )
    return int(whole[1])


def _values(pairs: list[str]) -> tuple[Any, bool]:
    counts = [rest.count(":") for rest in pairs]
    if not (data := "\n".join(pairs).encode().translate(_BLANKS_TO_LINES)).strip():
        return np.zeros((len(pairs), 1)), False
    frame = pd.read_csv(
        io.BytesIO(data),
        sep=":",
        header=None,
        dtype={0: np.int64, 1: np.float64},
        na_filter=False,
        quoting=csv.QUOTE_NONE,
    )
    if frame.shape != (sum(counts), 2):
        raise ValueError("a pair is incomplete")
    indices, values = frame[0].to_numpy(), frame[1].to_numpy()
    if not (
        0 <= indices.min() <= indices.max() <= limits.MAX_FEATURES and np.isfinite(values).all()
    ):
        raise ValueError("a number is out of range")
    table = np.full((len(pairs), indices.max() + 1), np.nan)
    table[np.repeat(np.arange(len(pairs)), counts), indices] = values
    absent = np.isnan(table)
    if table.size - absent.sum() != values.size:
        raise ValueError("an index is repeated")
    table[absent] = 0
    return table, not absent[:, 0].all()


def _refuse_bad_pairs(rest: str, number: int) -> None:
    seen = set()
    for word in re.findall(r"[^ \t]+", rest):
        if not (pair := _PAIR.fullmatch(word)) or not math.isfinite(float(pair[2])):
            raise BrokenLine(number, f"{checks.brief(word)} is not index:value, with two numbers.")
        if len(pair[1]) > 9 or int(pair[1]) > limits.MAX_FEATURES:
            raise BrokenLine(
                number,
                f"{checks.brief(word)} is past the limit of {limits.MAX_FEATURES:,} features.",
            )
        if int(pair[1]) in seen:
            raise BrokenLine(number, f"feature {int(pair[1])} is given twice.")
        seen.add(int(pair[1]))
