"""Find learning-to-rank training and test files, group their rows by query, and scale features.

A row is one document, with its query, its relevance grade and its features. A file is either a
table or in the SVMlight format, whose rows look like `2 qid:7 1:0.5 2:13`.
"""

import os
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtr

from _cascade_core import checks
from _cascade_core.arrays import Ints
from _cascade_core.messages import counted
from cascade_gym.data.files import (
    FileNames,
    Located,
    Source,
    archive_members,
    ascii_start,
    in_folder,
    locate,
    warn_about,
    with_name,
    with_text,
)
from cascade_gym.data.formats import JSON_SUFFIX, TABLE_SUFFIX, read_table
from cascade_gym.data.letor.svmlight import TOP_GRADE, Block, is_svmlight, read_svmlight
from cascade_gym.data.letor.table import JUDGMENTS, read_documents
from cascade_gym.data.tables import Table

_IGNORED = r".*\.(query|group|weight|init|conf|md|pdf|py|sh|zip)|readme.*|licen[cs]e.*"
_ANY_DATA = (r".*\.(txt|dat|svm)", rf".*({TABLE_SUFFIX}|{JSON_SUFFIX})")
_TRAIN = FileNames("training", r"(.*[._-])?train(ing|ingset)?([._-].*)?", _ANY_DATA, _IGNORED)
_TEST = FileNames("test", r"(.*[._-])?test(ing|set)?([._-].*)?", _ANY_DATA, _IGNORED)


class _File(NamedTuple):
    """A parsed training or test set, before its features are scaled."""

    name: str
    parsed: list[Block]  # the rows, in blocks
    queries: Ints  # each row's query, numbered in order of first appearance
    table: Table | None = None  # `None` for the SVMlight format
    path: str = ""  # for error messages about a table


# The fields of a `Queries`: its features, grades and starts.
_QueryArrays = tuple[Any, Any, Any]


def read_files(data: Any, test: Any, columns: Any) -> tuple[list[_QueryArrays], list[str]]:
    """Return the training set and the test set, if there is one, and a list of their names."""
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
    del parsed  # so that each block can be freed as soon as it is scaled
    if width == first_index:
        raise ValueError(f"{train.name} has no features. Rows must look like 2 qid:7 1:0.5 2:13.")
    for file in files:
        _warn_of_assumptions(file)
    if "features" not in (JUDGMENTS.parse_columns(columns) or {}):
        _warn_of_second_labels(train, width)
    data_sets = [_grouped_and_scaled(file, first_index, width) for file in files]
    for file, (_, grades, _) in zip(files, data_sets, strict=True):
        if not grades.any():
            raise ValueError(f"{file.name} has no relevant document: every grade is 0.")
    names = [file.name for file in files]
    if train.table:
        names[0] = train.table.describe()
    return data_sets, names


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
    pattern = _TEST.usual
    others = [file for file in train.searched if file != source and not with_name([file], _IGNORED)]
    # A test folder may be inside the training file's folder, or beside it if that is like train/.
    parents = [source.folder]
    if in_folder([source], _TRAIN.usual):
        parents.append(source.folder.parent)
    in_same_folder = [file for file in others if file.folder == source.folder]
    in_test_folders = [file for file in in_folder(others, pattern) if file.folder.parent in parents]
    test_name = source.normalized_name.replace("train", "test")

    def named_as_test(files: list[Source]) -> list[Source]:
        exact = [file for file in files if file.normalized_name == test_name]
        return exact or with_name(files, pattern)

    found = named_as_test(in_same_folder) or named_as_test(in_test_folders) or in_test_folders
    if len(found) == 1:
        siblings = [file for file in train.searched if file.folder == found[0].folder]
        return Located(found[0], siblings, [])
    if found:
        warnings.warn(
            f"{source.name}: read no test queries, as several files could hold them. Join the "
            "files if they are parts of one set, or name one, as in "
            f"--set test={found[0].whole_path}.",
            stacklevel=2,
        )
    return None


def _warn_of_test_folder(train: Located) -> None:
    """Warn if the user gave a `train/` folder that has a test folder next to it.

    The test folder isn't read, because it is outside the path that the user gave.
    """
    source = train.file
    train_folder = source.whole_path.parent
    if not in_folder([source], _TRAIN.usual) or in_folder(train.searched, _TEST.usual):
        return
    member_names = archive_members(source.path) if source.member else None
    if member_names:
        folders = {(source.path / name).parent for name in member_names}
    else:
        folders = set(train_folder.parent.glob("*/"))
    for folder in sorted(folders):
        is_test_folder = re.fullmatch(_TEST.usual, folder.name.lower())
        if is_test_folder and folder.parent == train_folder.parent:
            warnings.warn(
                f"{source.name}: read no test queries, though {folder} may hold them. To read "
                f"them, give --set test={folder}.",
                stacklevel=2,
            )


def _read(source: Any, columns: Any, train: _File | None = None) -> _File:
    """Parse a `Located` file or a DataFrame. For a test set, `train` is the training set."""
    is_file = isinstance(source, Located)
    name = source.file.name if is_file else "the DataFrame"
    is_table = not is_file or not is_svmlight(ascii_start(source.file))
    if train and is_table != (train.table is not None):
        raise ValueError(f"{train.name} and {name} must both be tables, or neither.")
    table = None
    if is_table:
        schema = JUDGMENTS
        if train and train.table:
            # Use the training set's columns. With a header, they may be in another order here.
            labels: Any = train.table.names or range(train.table.width)
            columns = {
                role: [labels[index] for index in indices]
                for role, indices in train.table.roles.items()
            }
            path_hint = f": {train.path}" if train.path else ""
            schema = schema._replace(
                advice=f"Test queries need the columns of {train.name}, grades included. To go "
                f"without them, give only the training data{path_hint}."
            )
        parsed, table = read_table(
            source.file if is_file else source,
            schema,
            columns,
            lambda table: (read_documents(table), table),
        )
    elif columns is not None:
        raise ValueError(f"columns= is only for tables, but {name} is in the SVMlight format.")
    else:
        parsed = with_text(source.file, lambda text: read_svmlight(name, text))
    parsed = [block for block in parsed if block.grades]
    queries = [query for block in parsed for query in block.queries]
    if not queries:
        raise ValueError(f"{name} holds no documents.")
    if all(query is None for query in queries):
        query_of_row = _queries_from_lengths(source.file, source.siblings, n_rows=len(queries))
        return _File(name, parsed, query_of_row)
    path = str(source.file.whole_path) if is_file else ""
    query_of_row, _ = pd.factorize(np.array(queries, dtype=object))
    return _File(name, parsed, query_of_row, table, path)


def _warn_of_assumptions(file: _File) -> None:
    """Warn about guessed columns, missing values, unjudged documents and repeated indices."""
    n_missing = sum(int(np.isnan(block.values).sum()) for block in file.parsed)
    n_unjudged = sum(block.grades.count(-1) for block in file.parsed)
    n_repeats = sum(block.n_repeats for block in file.parsed)
    remarks = list(file.table.notes) if file.table else []
    if n_missing:
        missing = counted(n_missing, "missing value")
        remarks.append(f"replaced {missing} with the feature's lowest value in the same query.")
    if n_unjudged:
        remarks.append(f"gave grade 0 to {counted(n_unjudged, 'unjudged document')} (grade -1).")
    if n_repeats:
        repeats = counted(n_repeats, "repeated index value")
        remarks.append(f"found {repeats}. Where a row repeats an index, its last value is used.")
    warn_about(file.name, remarks)


def _warn_of_second_labels(file: _File, width: int) -> None:
    """Warn of features that vary almost only above the lowest grade, far beyond chance."""
    grades = [np.array(block.grades) for block in file.parsed]
    lowest = min(each[each >= 0].min(initial=TOP_GRADE) for each in grades)
    usual = np.zeros(width)  # each feature's usual value in the lowest grade, such as 0 or −1
    n_unusual, n_strays = np.zeros((2, width), dtype=np.int64)  # in all rows, and in that grade
    n_lowest = 0
    for block, each in zip(file.parsed, grades, strict=True):
        values, is_lowest = block.values, each == lowest
        columns = slice(values.shape[1])
        if is_lowest.any() and not n_lowest:
            sample = np.nan_to_num(values[np.flatnonzero(is_lowest)[:999]])
            usual[columns] = np.quantile(sample, 0.5, axis=0, method="lower")
        is_unusual = (values != usual[columns]) & ~np.isnan(values)
        n_unusual[columns] += is_unusual.sum(axis=0)
        n_strays[columns] += is_unusual[is_lowest].sum(axis=0)
        n_lowest += int(is_lowest.sum())
    rate_above = (n_unusual - n_strays) / max(file.queries.size - n_lowest, 1)
    # The probability that so many rows, drawn at random, include so few of the lowest grade.
    chance = bdtr(n_strays, n_unusual, n_lowest / file.queries.size)
    is_suspect = (n_strays <= n_lowest * np.minimum(0.01, rate_above / 20)) & (
        chance < 0.01 / width
    )
    suspects: list[Any] = np.flatnonzero(is_suspect).tolist()
    if not suspects:
        return
    if file.table:
        features = file.table.roles["features"]
        suspects = [file.table.label([features[index - 1]]) for index in suspects]
    warnings.warn(
        f"{file.name}: kept the features {checks.brief(suspects)}, which vary almost only in "
        "clicked or relevant rows. If one is a second label, such as a purchase, remove it, or an "
        "agent could read the answer from it.",
        stacklevel=2,
    )


def _queries_from_lengths(source: Source, siblings: list[Source], n_rows: int) -> Ints:
    """Return each row's query, for a file whose rows have no `qid`.

    The number of rows of each query is read from LightGBM's `.query` or XGBoost's `.group` file.
    """
    names = [source.normalized_name + suffix for suffix in (".query", ".group")]
    file = next((file for file in siblings if file.normalized_name in names), None)
    if file is None:
        raise ValueError(f"{source.name} has no qid in its rows, and no {names[0]} beside it.")
    lines = with_text(file, list)
    lengths = []
    for number, line in enumerate(map(str.strip, lines), start=1):
        if not line:
            continue
        if not re.fullmatch("[0-9]{1,11}", line) or int(line) == 0:
            raise ValueError(f"{file.name}, line {number}: expected a query's number of rows.")
        lengths.append(int(line))
    if sum(lengths) != n_rows:
        raise ValueError(
            f"{file.name} adds up to {sum(lengths):,} rows, but {source.name} has {n_rows:,}."
        )
    return np.repeat(np.arange(len(lengths)), lengths)


def _grouped_and_scaled(file: _File, first_index: int, width: int) -> _QueryArrays:
    """Group the rows by query, and scale each feature to [0, 1] within each query.

    `first_index` is the lowest feature index, 0 or 1, and `width` is the highest plus 1. Each block
    is freed once it is scaled, so that a large file is never in memory twice.
    """
    order = np.argsort(file.queries, kind="stable")
    grades = np.array([grade for block in file.parsed for grade in block.grades], dtype=np.int8)
    grades = grades.clip(min=0)  # An unjudged document, grade −1, gets grade 0.
    block_ends = np.cumsum([len(block.grades) for block in file.parsed])[:-1]
    # For each block, its rows' queries and its rows' indices in the result.
    queries = np.split(file.queries, block_ends)
    destinations = np.split(np.argsort(order), block_ends)
    lengths = np.bincount(file.queries)

    def halved(block: Block) -> Any:
        """Return a block's features, padded to the full width and divided by 2."""
        padding = width - max(block.values.shape[1], first_index)
        # The Istella data set has values near the largest float, whose differences would overflow.
        return np.pad(block.values[:, first_index:], ((0, 0), (0, padding))) / 2

    # Find each feature's minimum and maximum within each query, ignoring NaNs.
    low = np.full((lengths.size, width - first_index), np.inf)
    high = -low
    for block, query in zip(file.parsed, queries, strict=True):
        values = halved(block)
        run_starts = np.flatnonzero(np.diff(query, prepend=-1))  # where the query changes
        np.fmin.at(low, query[run_starts], np.fmin.reduceat(values, run_starts))
        np.fmax.at(high, query[run_starts], np.fmax.reduceat(values, run_starts))
    spans = np.where(high > low, high - low, 1)  # A constant feature is scaled to 0.
    features = np.empty((order.size, width - first_index), dtype=np.float32)
    for query, rows in zip(queries, destinations, strict=True):
        scaled = (halved(file.parsed.pop(0)) - low[query]) / spans[query]
        features[rows] = np.where(np.isnan(scaled), 0, scaled)
    starts = np.r_[0, np.cumsum(lengths)].astype(np.int64)
    return features, grades[order], starts
