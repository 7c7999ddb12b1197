"""Find the files, group their rows by query, and scale each query's features."""

import io
import os
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from _cascade_core import limits
from _cascade_core.arrays import Ints
from cascade_gym.data.files import blocks
from cascade_gym.data.files.decoding import with_text
from cascade_gym.data.files.folders import FileNames, locate, named
from cascade_gym.data.files.sources import Source, reading
from cascade_gym.data.letor.lines import Block, parse_block

_NEVER = r".*\.(query|group|weight|init|conf|md|pdf|py|sh|zip)|readme.*|licen[cs]e.*"
_TRAIN = FileNames(
    "training", (r"(.*[._-])?train(ing|ingset)?([._-].*)?", r".*\.(txt|dat|svm)"), _NEVER
)
_TEST = FileNames("test", (r"(.*[._-])?test(ing|set)?([._-].*)?",), _NEVER)


class _File(NamedTuple):
    parsed: list[Block]
    queries: Ints  # each row's, numbered in the order they come


def read_files(data: Any, test: Any) -> tuple[list[tuple[Any, Any, Ints]], list[str]]:
    """Return the training file's arrays and name, and then the test file's if there is one."""
    found = [locate(data, _TRAIN)]
    source, beside = found[0]
    if test is not None:
        found.append(locate(test, _TEST))
    elif PurePath(os.fspath(data)).name != source.place.name:
        others = [file for file in beside if not named([file], _NEVER)]
        twin = source.plain_name.replace("train", "test")
        tests = [file for file in others if file.plain_name == twin] or named(
            others, _TEST.likely[0]
        )
        found += [(file, beside) for file in tests if len(tests) == 1]
    files = [_read(*pair) for pair in found]
    parsed = [block for file in files for block in file.parsed]
    first = 0 if any(block.has_index_zero for block in parsed) else 1
    width = max(block.values.shape[1] for block in parsed)
    del parsed
    if width == first:
        raise ValueError(f"{source.name} has no features: rows look like 2 qid:7 1:0.5 2:13.")
    parts = [_prepared(file, first, width) for file in files]
    for (file, _), (_, grades, _) in zip(found, parts, strict=True):
        if not grades.any():
            raise ValueError(f"{file.name} has no relevant document: every grade is 0.")
    return parts, [file.name for file, _ in found]


def _read(source: Source, beside: list[Source]) -> _File:
    def parse(text: io.TextIOWrapper) -> list[Block]:
        parsed, line, rows, width = [], 1, 0, 0
        while lines := blocks.whole_lines(text, blocks.BLOCK_CHARACTERS, line):
            parsed.append(block := parse_block(lines, line))
            line, rows = line + lines.count("\n"), rows + len(block.grades)
            if rows * (width := max(width, block.values.shape[1])) > limits.MAX_LETOR_CELLS:
                raise blocks.BrokenLine(
                    line - 1, f"documents × features pass the limit of {limits.MAX_LETOR_CELLS:,}."
                )
        return [block for block in parsed if block.grades]

    with reading(source):
        parsed = with_text(source, parse)
    queries = [query for block in parsed for query in block.queries]
    if not queries:
        raise ValueError(f"{source.name} holds no documents.")
    if not any(queries):
        return _File(parsed, _from_lengths(source, beside, len(queries)))
    if None in queries:
        line = [number for block in parsed for number in block.numbers][queries.index(None)]
        raise ValueError(f"{source.name}, line {line}: the row has no qid, though others have.")
    return _File(parsed, pd.factorize(np.array(queries, dtype=object))[0])


def _from_lengths(source: Source, beside: list[Source], n_rows: int) -> Ints:
    """LightGBM's `.query` file, and XGBoost's `.group`, have each query's number of rows."""
    names = [source.plain_name + suffix for suffix in (".query", ".group")]
    if (file := next((file for file in beside if file.plain_name in names), None)) is None:
        raise ValueError(f"{source.name} has no qid in its rows, and no {names[0]} beside it.")
    with reading(file):
        lines = with_text(file, list)
    lengths = []
    for number, line in enumerate(map(str.strip, lines), start=1):
        if line and not (line.isascii() and line.isdigit() and len(line) < 12 and int(line) > 0):
            raise ValueError(f"{file.name}, line {number}: expected a query's number of rows.")
        lengths += [int(line)] if line else []
    if sum(lengths) != n_rows:
        raise ValueError(
            f"{file.name} adds up to {sum(lengths):,} rows, but {source.name} has {n_rows:,}."
        )
    return np.repeat(np.arange(len(lengths)), lengths)


def _prepared(file: _File, first: int, width: int) -> tuple[Any, Any, Ints]:
    """Work block by block, freeing each, so that a large file is never held twice."""
    order = np.argsort(file.queries, kind="stable")
    grades = np.array([grade for block in file.parsed for grade in block.grades], dtype=np.int8)
    ends = np.cumsum([len(block.grades) for block in file.parsed])[:-1]
    queries, places = np.split(file.queries, ends), np.split(np.argsort(order), ends)
    lengths = np.bincount(file.queries)

    def halved(block: Block) -> Any:
        # Istella has values near the largest float, whose differences would overflow.
        return (
            np.pad(
                block.values[:, first:], ((0, 0), (0, width - max(block.values.shape[1], first)))
            )
            / 2
        )

    low = np.full((lengths.size, width - first), np.inf)
    high = -low
    for block, own in zip(file.parsed, queries, strict=True):
        values, runs = halved(block), np.flatnonzero(np.diff(own, prepend=-1))
        np.minimum.at(low, own[runs], np.minimum.reduceat(values, runs))
        np.maximum.at(high, own[runs], np.maximum.reduceat(values, runs))
    spans = np.where(high > low, high - low, 1)
    features = np.empty((order.size, width - first), dtype=np.float32)
    for own, place in zip(queries, places, strict=True):
        features[place] = (halved(file.parsed.pop(0)) - low[own]) / spans[own]
    return features, grades[order], np.r_[0, np.cumsum(lengths)].astype(np.int64)
