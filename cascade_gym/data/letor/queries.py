"""The `read_letor` function for learning-to-rank (LETOR) data, and the queries it returns."""

import functools
import hashlib
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from _cascade_core.arrays import Ints
from _cascade_core.messages import counted

USUAL_TOP_GRADE = 4  # Most data sets grade relevance from 0 to 4.


class Queries(NamedTuple):
    """Documents grouped by query. Query q has the rows from `starts[q]` up to `starts[q + 1]`."""

    features: Any  # float32, scaled to [0, 1] within each query
    grades: Any
    starts: Ints

    @property
    def longest(self) -> int:
        """The largest number of documents in a query."""
        return int(np.diff(self.starts).max())

    @property
    def levels(self) -> Ints:
        """The distinct grades in increasing order, always including 0."""
        return np.union1d(self.grades, [0]).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Letor:
    """The result of `read_letor`. Pass it as `data=` to build many envs from one read.

    Attributes:
        train: The training queries, as three arrays. `features` has a row for each document, scaled
            to [0, 1] within its query, and `grades` has its relevance. Query q has the rows from
            `starts[q]` up to `starts[q + 1]`.
        test: The same for the test queries, or `None`.
        description: One line that says what was read.
    """

    train: Queries = field(repr=False)
    test: Queries | None = field(repr=False)
    description: str

    def digest(self) -> str:
        """Identify the queries by their features and grades.

        Returns:
            A SHA-256 hash, as hexadecimal text.
        """
        return self._digest

    @functools.cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256()
        for part in (*self.train, *(self.test or ())):
            digest.update(str(part.shape).encode())
            digest.update(part.data)
        return digest.hexdigest()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Letor":
        return self  # It is immutable, and Gymnasium deep-copies env arguments several times.


def read_letor(data: Any, test: Any = None, columns: Any = None) -> Letor:
    """Read rows of `grade qid:N index:value …`, or a table with a query, a grade and features.

    Args:
        data: A file, a folder such as `Fold1`, an archive, or a DataFrame. A folder's or an
            archive's test file is found too. Rows without `qid` need a `.query` file beside them.
        test: The test queries' file or DataFrame.
        columns: A table's columns, by name or by position from 0: a dict of `query`, `grade` and
            perhaps a list of `features`.

    Returns:
        The queries, which `LetorBandit-v0` takes as `data=`.

    Raises:
        ValueError: If a row is malformed, a grade is out of range, or it isn't clear which column
            is which.
        FileNotFoundError: If the file doesn't exist.
        ImportError: If a Parquet file needs `pyarrow`, or an Excel file `openpyxl`, and it is
            missing.

    Examples:
        Each feature is scaled to [0, 1] within its query.

        >>> import pandas as pd
        >>> from cascade_gym.data import read_letor
        >>> rows = [(7, 2, 30.0), (7, 0, 10.0), (7, 1, 15.0), (8, 0, 2.0), (8, 1, 4.0)]
        >>> queries = read_letor(pd.DataFrame(rows, columns=["qid", "relevance", "bm25"])).train
        >>> queries.starts.tolist(), queries.features[:, 0].tolist()
        ([0, 3, 5], [1.0, 0.0, 0.25, 0.0, 1.0])
    """
    if data is None:
        raise ValueError("No queries were given: pass data=PATH, or --letor PATH.")
    if isinstance(data, Letor):
        if test is not None or columns is not None:
            raise ValueError(
                "These queries are already prepared: give test and columns to read_letor instead."
            )
        return data
    # Imported here because it loads pandas, which other envs don't need.
    from cascade_gym.data.letor.files import read_files

    data_sets, names = read_files(data, test, columns)
    train = Queries(*data_sets[0])
    test_queries = Queries(*data_sets[1]) if len(data_sets) > 1 else None
    lengths = np.diff(train.starts)
    levels = train.levels.tolist()
    renumbered_top = len(levels) - 1
    if renumbered_top <= USUAL_TOP_GRADE < levels[-1]:
        warnings.warn(
            f"{names[0]}: its {len(levels)} grades, {', '.join(map(str, levels))}, have gaps. NDCG "
            'and users="cascade" use these values, but the other choices of users= renumber them '
            f"as 0 to {renumbered_top}.",
            stacklevel=2,
        )
    description = (
        f"{names[0]}: {lengths.size:,} {'query' if lengths.size == 1 else 'queries'} of "
        f"{lengths.min():,} to {counted(lengths.max(), 'document')}, "
        f"{counted(train.features.shape[1], 'feature')}, grades 0 to {train.grades.max()}"
    )
    if test_queries is not None:
        count = test_queries.starts.size - 1
        description += f"; {count:,} test {'query' if count == 1 else 'queries'} from {names[1]}"
    return Letor(train, test_queries, description)
