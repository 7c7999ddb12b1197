"""Find the files, group their rows by query, and scale each query's features."""

import io
import os
import re
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from _cascade_core import checks
from _cascade_core.arrays import Ints
from _cascade_core.messages import counted
from cascade_gym.data.files import blocks
from cascade_gym.data.files.decoding import ascii_start, with_text
from cascade_gym.data.files.folders import FileNames, Located, in_folder, locate, named
from cascade_gym.data.files.sources import Source, members, reading
from cascade_gym.data.letor.lines import Block, check_cells, is_svmlight, parse_block
from cascade_gym.data.letor.table import JUDGMENTS, table_blocks
from cascade_gym.data.tables.layout import Layout
from cascade_gym.data.tables.reader import JSON_SUFFIX, TABLE_SUFFIX, read_table

_NEVER = r".*\.(query|group|weight|init|conf|md|pdf|py|sh|zip)|readme.*|licen[cs]e.*"
_ANY = (r".*\.(txt|dat|svm)", rf".*({TABLE_SUFFIX}|{JSON_SUFFIX})")
_TRAIN = FileNames("training", (r"(.*[._-])?train(ing|ingset)?([._-].*)?", *_ANY), _NEVER)
_TEST = FileNames("test", (r"(.*[._-])?test(ing|set)?([._-].*)?", *_ANY), _NEVER)


class _File(NamedTuple):
    name: str
    parsed: list[Block]
    queries: Ints  # each row's, numbered in the order they come
    layout: Layout | None = None  # for a table
    path: str = ""  # for a table in a file


def read_files(data: Any, test: Any, columns: Any) -> tuple[list[tuple[Any, Any, Ints]], list[str]]:
    """Return the training file's arrays and name, and then the test file's if there is one."""
    source = _located(data, _TRAIN)
    files = [train := _read(source, columns)]
    if test is not None:
        files.append(_read(_located(test, _TEST), columns, train))
    elif isinstance(source, Located) and (twin := _its_test_file(source)):
        files.append(_read(twin, columns, train))
    elif isinstance(source, Located):
        _warn_of_test_folder(source)
    parsed = [block for file in files for block in file.parsed]
    first = 0 if any(block.has_index_zero for block in parsed) else 1
    width = max(block.values.shape[1] for block in parsed)
    del parsed
    if width == first:
        raise ValueError(f"{train.name} has no features: rows look like 2 qid:7 1:0.5 2:13.")
    for file in files:
        _warn_of_liberties(file)
    parts = [_prepared(file, first, width) for file in files]
    for file, (_, grades, _) in zip(files, parts, strict=True):
        if not grades.any():
            raise ValueError(f"{file.name} has no relevant document: every grade is 0.")
    names = [file.name for file in files]
    if train.layout:
        names[0] += f" ({train.layout.describe()})"
    return parts, names


def _located(given: Any, names: FileNames) -> Any:
    if isinstance(given, pd.DataFrame):
        return given
    if not isinstance(given, str | os.PathLike):
        raise ValueError(
            f"data and test must be paths to learning-to-rank files, or DataFrames, not "
            f"{checks.brief(given)}."
        )
    return locate(given, names)


def _its_test_file(train: Located) -> Located | None:
    """Look beside the training file, and then in a test folder inside or beside its own."""
    source, pattern = train.file, _TEST.likely[0]
    others = [file for file in train.searched if file != source and not named([file], _NEVER)]
    home = source.place.parent
    homes = (home, home.parent) if in_folder([source], _TRAIN.likely[0]) else (home,)
    beside = [file for file in others if file.place.parent == home]
    nearby = [file for file in in_folder(others, pattern) if file.place.parent.parent in homes]
    twin = source.plain_name.replace("train", "test")
    for files in (beside, nearby):
        found = [file for file in files if file.plain_name == twin] or named(files, pattern)
        if found := found or (files if files is nearby else []):
            break
    if len(found) == 1:
        own = [file for file in train.searched if file.place.parent == found[0].place.parent]
        return Located(found[0], own, [])
    if found:
        warnings.warn(
            f"{source.name}: took no test queries, as several files could hold them. Join them if "
            f"they are parts of one set, or name one, as in --set test={found[0].whole_path}.",
            stacklevel=2,
        )
    return None


def _warn_of_test_folder(train: Located) -> None:
    """Only what was named is read, so a test folder beside `train/` may lie outside it."""
    source = train.file
    home = source.whole_path.parent
    if not in_folder([source], _TRAIN.likely[0]) or in_folder(train.searched, _TEST.likely[0]):
        return
    packed = members(source.path) if source.member else None
    folders = {(source.path / own).parent for own in packed} if packed else home.parent.glob("*/")
    for folder in sorted(folders):
        if folder.parent == home.parent and re.fullmatch(_TEST.likely[0], folder.name.lower()):
            warnings.warn(
                f"{source.name}: took no test queries, though {folder} may hold them. To take "
                f"them, give --set test={folder}.",
                stacklevel=2,
            )


def _read(source: Any, columns: Any, train: _File | None = None) -> _File:
    is_file = isinstance(source, Located)
    name = source.file.name if is_file else "the DataFrame"
    is_table = not is_file or not is_svmlight(ascii_start(source.file))
    if train and is_table != (train.layout is not None):
        raise ValueError(f"{train.name} and {name} must both be tables, or neither.")
    layout = None
    if is_table:
        schema = JUDGMENTS
        if train and (own := train.layout):  # The same features, wherever they stand here.
            labels: Any = own.names or range(own.width)
            columns = {role: [labels[at] for at in ats] for role, ats in own.positions.items()}
            schema = schema._replace(
                advice=f"Test queries need the columns of {train.name}, grades included. To go "
                f"without them, give only the training data{train.path and f': {train.path}'}."
            )
        parsed, layout = read_table(
            source.file if is_file else source,
            schema,
            columns,
            lambda table: (table_blocks(table), table.layout),
        )
    elif columns is not None:
        raise ValueError(f"columns is for a table, and {name} has rows like 2 qid:7 1:0.5 2:13.")
    else:
        with reading(source.file):
            parsed = with_text(source.file, lambda text: _parse(name, text))
    parsed = [block for block in parsed if block.grades]
    queries = [query for block in parsed for query in block.queries]
    if not queries:
        raise ValueError(f"{name} holds no documents.")
    if not any(queries):
        return _File(name, parsed, _from_lengths(source.file, source.beside, len(queries)))
    if None in queries:
        line = [number for block in parsed for number in block.numbers][queries.index(None)]
        raise ValueError(f"{name}, line {line}: the row has no qid, though others have.")
    path = str(source.file.whole_path) if is_file else ""
    return _File(name, parsed, pd.factorize(np.array(queries, dtype=object))[0], layout, path)


def _parse(name: str, text: io.TextIOWrapper) -> list[Block]:
    parsed, line, rows, width = [], 1, 0, 0
    while lines := blocks.whole_lines(text, blocks.BLOCK_CHARACTERS, line):
        parsed.append(block := parse_block(lines, line))
        line, rows = line + lines.count("\n"), rows + len(block.grades)
        check_cells(rows, width := max(width, block.values.shape[1]), name)
    return parsed


def _warn_of_liberties(file: _File) -> None:
    counts = Counter[tuple[str, str]]()
    for block in file.parsed:
        counts["missing value", "as the query's lowest"] += int(np.isnan(block.values).sum())
        counts["unjudged document", "(grade -1) as grade 0"] += block.grades.count(-1)
        counts["repeated index value", "in place of the row's earlier one"] += block.n_repeats
    remarks = [f"took {counted(count, what)} {how}." for (what, how), count in (+counts).items()]
    for remark in (*(file.layout.assumptions if file.layout else ()), *remarks):
        warnings.warn(f"{file.name}: {remark}", stacklevel=2)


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
    grades = grades.clip(min=0)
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
        np.fmin.at(low, own[runs], np.fmin.reduceat(values, runs))
        np.fmax.at(high, own[runs], np.fmax.reduceat(values, runs))
    spans = np.where(high > low, high - low, 1)
    features = np.empty((order.size, width - first), dtype=np.float32)
    for own, place in zip(queries, places, strict=True):
        scaled = (halved(file.parsed.pop(0)) - low[own]) / spans[own]
        features[place] = np.where(np.isnan(scaled), 0, scaled)
    return features, grades[order], np.r_[0, np.cumsum(lengths)].astype(np.int64)
