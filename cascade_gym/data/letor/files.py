"""Find the training and test files, group their rows by query, and scale the features."""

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
    """A parsed training or test set, before its features are scaled."""

    name: str
    parsed: list[Block]
    queries: Ints  # each row's query, numbered in order of first appearance
    layout: Layout | None = None  # `None` for the SVMlight format
    path: str = ""  # for error messages about a table


def read_files(data: Any, test: Any, columns: Any) -> tuple[list[tuple[Any, Any, Ints]], list[str]]:
    """Read the training set, and the test set if there is one.

    Return a list with each set's (features, grades, starts), and a list with each set's name.
    """
    source = _located(data, _TRAIN)
    train = _read(source, columns)
    files = [train]
    if test is not None:
        files.append(_read(_located(test, _TEST), columns, train))
    elif isinstance(source, Located):
        test_file = _find_test_file(source)
        if test_file:
            files.append(_read(test_file, columns, train))
        else:
            _warn_of_test_folder(source)
    parsed = [block for file in files for block in file.parsed]
    # Feature indices start at 1, unless some row uses the index 0.
    first_index = 0 if any(block.has_index_zero for block in parsed) else 1
    width = max(block.values.shape[1] for block in parsed)
    del parsed
    if width == first_index:
        raise ValueError(f"{train.name} has no features: rows look like 2 qid:7 1:0.5 2:13.")
    for file in files:
        _warn_of_assumptions(file)
    parts = [_grouped_and_scaled(file, first_index, width) for file in files]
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


def _find_test_file(train: Located) -> Located | None:
    """Find the test file next to the training file, or else in a nearby test folder."""
    source = train.file
    pattern = _TEST.likely[0]
    others = [file for file in train.searched if file != source and not named([file], _NEVER)]
    folder = source.place.parent
    parents = (folder, folder.parent) if in_folder([source], _TRAIN.likely[0]) else (folder,)
    in_same_folder = [file for file in others if file.place.parent == folder]
    in_test_folders = [
        file for file in in_folder(others, pattern) if file.place.parent.parent in parents
    ]
    test_name = source.plain_name.replace("train", "test")

    def named_as_test(files: list[Source]) -> list[Source]:
        return [file for file in files if file.plain_name == test_name] or named(files, pattern)

    found = named_as_test(in_same_folder) or named_as_test(in_test_folders) or in_test_folders
    if len(found) == 1:
        siblings = [file for file in train.searched if file.place.parent == found[0].place.parent]
        return Located(found[0], siblings, [])
    if found:
        warnings.warn(
            f"{source.name}: took no test queries, as several files could hold them. Join them if "
            f"they are parts of one set, or name one, as in --set test={found[0].whole_path}.",
            stacklevel=2,
        )
    return None


def _warn_of_test_folder(train: Located) -> None:
    """Warn if the user gave a `train/` folder that has a test folder next to it.

    The test folder isn't read, because it is outside the path that the user gave.
    """
    source = train.file
    train_folder = source.whole_path.parent
    if not in_folder([source], _TRAIN.likely[0]) or in_folder(train.searched, _TEST.likely[0]):
        return
    member_names = members(source.path) if source.member else None
    if member_names:
        folders = {(source.path / name).parent for name in member_names}
    else:
        folders = set(train_folder.parent.glob("*/"))
    for folder in sorted(folders):
        is_test_folder = re.fullmatch(_TEST.likely[0], folder.name.lower())
        if is_test_folder and folder.parent == train_folder.parent:
            warnings.warn(
                f"{source.name}: took no test queries, though {folder} may hold them. To take "
                f"them, give --set test={folder}.",
                stacklevel=2,
            )


def _read(source: Any, columns: Any, train: _File | None = None) -> _File:
    """Parse a `Located` file or a DataFrame. For a test set, `train` is the training set."""
    is_file = isinstance(source, Located)
    name = source.file.name if is_file else "the DataFrame"
    is_table = not is_file or not is_svmlight(ascii_start(source.file))
    if train and is_table != (train.layout is not None):
        raise ValueError(f"{train.name} and {name} must both be tables, or neither.")
    layout = None
    if is_table:
        schema = JUDGMENTS
        if train and train.layout:
            # Use the training set's columns. With a header, they may be in another order here.
            labels: Any = train.layout.names or range(train.layout.width)
            columns = {
                role: [labels[index] for index in positions]
                for role, positions in train.layout.positions.items()
            }
            path_hint = f": {train.path}" if train.path else ""
            schema = schema._replace(
                advice=f"Test queries need the columns of {train.name}, grades included. To go "
                f"without them, give only the training data{path_hint}."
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
        return _File(
            name, parsed, _queries_from_lengths(source.file, source.siblings, len(queries))
        )
    if None in queries:
        line = [number for block in parsed for number in block.numbers][queries.index(None)]
        raise ValueError(f"{name}, line {line}: the row has no qid, though others have.")
    path = str(source.file.whole_path) if is_file else ""
    return _File(name, parsed, pd.factorize(np.array(queries, dtype=object))[0], layout, path)


def _parse(name: str, text: io.TextIOWrapper) -> list[Block]:
    """Parse a file in the SVMlight format, block by block."""
    parsed = []
    line = 1
    n_rows = width = 0
    while lines := blocks.whole_lines(text, blocks.BLOCK_CHARACTERS, line):
        block = parse_block(lines, line)
        parsed.append(block)
        line += lines.count("\n")
        n_rows += len(block.grades)
        width = max(width, block.values.shape[1])
        check_cells(n_rows, width, name)
    return parsed


def _warn_of_assumptions(file: _File) -> None:
    """Warn about guessed columns, missing values, unjudged documents and repeated indices."""
    counts = Counter[tuple[str, str]]()
    for block in file.parsed:
        counts["missing value", "as the query's lowest"] += int(np.isnan(block.values).sum())
        counts["unjudged document", "(grade -1) as grade 0"] += block.grades.count(-1)
        counts["repeated index value", "in place of the row's earlier one"] += block.n_repeats
    remarks = list(file.layout.assumptions) if file.layout else []
    for (kind, treatment), count in counts.items():
        if count:
            remarks.append(f"took {counted(count, kind)} {treatment}.")
    for remark in remarks:
        warnings.warn(f"{file.name}: {remark}", stacklevel=2)


def _queries_from_lengths(source: Source, siblings: list[Source], n_rows: int) -> Ints:
    """Return each row's query, for a file whose rows have no `qid`.

    The number of rows of each query is read from LightGBM's `.query` or XGBoost's `.group` file.
    """
    names = [source.plain_name + suffix for suffix in (".query", ".group")]
    file = next((file for file in siblings if file.plain_name in names), None)
    if file is None:
        raise ValueError(f"{source.name} has no qid in its rows, and no {names[0]} beside it.")
    with reading(file):
        lines = with_text(file, list)
    lengths = []
    for number, line in enumerate(map(str.strip, lines), start=1):
        if not line:
            continue
        if not (line.isascii() and line.isdigit() and len(line) < 12 and int(line) > 0):
            raise ValueError(f"{file.name}, line {number}: expected a query's number of rows.")
        lengths.append(int(line))
    if sum(lengths) != n_rows:
        raise ValueError(
            f"{file.name} adds up to {sum(lengths):,} rows, but {source.name} has {n_rows:,}."
        )
    return np.repeat(np.arange(len(lengths)), lengths)


def _grouped_and_scaled(file: _File, first: int, width: int) -> tuple[Any, Any, Ints]:
    """Return the features, grades and starts of `Queries`, with the rows grouped by query.

    `first` is the lowest feature index, 0 or 1, and `width` is the highest plus 1. Each block is
    freed once it is scaled, so that a large file is never in memory twice.
    """
    order = np.argsort(file.queries, kind="stable")
    grades = np.array([grade for block in file.parsed for grade in block.grades], dtype=np.int8)
    grades = grades.clip(min=0)
    ends = np.cumsum([len(block.grades) for block in file.parsed])[:-1]
    # For each block, its rows' queries and its rows' indices in the result.
    queries = np.split(file.queries, ends)
    destinations = np.split(np.argsort(order), ends)
    lengths = np.bincount(file.queries)

    def halved(block: Block) -> Any:
        """Return a block's features, padded to the full width and divided by 2."""
        padding = width - max(block.values.shape[1], first)
        # The Istella data set has values near the largest float, whose differences would overflow.
        return np.pad(block.values[:, first:], ((0, 0), (0, padding))) / 2

    # Find each feature's minimum and maximum within each query, ignoring NaNs.
    low = np.full((lengths.size, width - first), np.inf)
    high = -low
    for block, query in zip(file.parsed, queries, strict=True):
        values = halved(block)
        run_starts = np.flatnonzero(np.diff(query, prepend=-1))  # where the query changes
        np.fmin.at(low, query[run_starts], np.fmin.reduceat(values, run_starts))
        np.fmax.at(high, query[run_starts], np.fmax.reduceat(values, run_starts))
    spans = np.where(high > low, high - low, 1)
    features = np.empty((order.size, width - first), dtype=np.float32)
    for query, rows in zip(queries, destinations, strict=True):
        scaled = (halved(file.parsed.pop(0)) - low[query]) / spans[query]
        features[rows] = np.where(np.isnan(scaled), 0, scaled)
    return features, grades[order], np.r_[0, np.cumsum(lengths)].astype(np.int64)
