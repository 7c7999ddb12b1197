"""The queries that an env plays."""

import functools
import hashlib
import os
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from _cascade_core.arrays import Ints


class Queries(NamedTuple):
    """Documents, query by query. Query q has the rows from `starts[q]` up to `starts[q + 1]`."""

    features: Any  # float32, scaled to [0, 1] within each query
    grades: Any
    starts: Ints

    @property
    def longest(self) -> int:
        return int(np.diff(self.starts).max())


@dataclass(frozen=True, eq=False)
class Letor:
    """Queries, prepared once. Pass it as `data=` to build many envs without reading again.

    Attributes:
        train: The `features`, the `grades`, and where each query `starts`.
        test: The same for the test queries, or `None`.
        description: One line that says what was read.
    """

    train: Queries = field(repr=False)
    test: Queries | None = field(repr=False)
    description: str

    def digest(self) -> str:
        """Return a hash of all that decides the problem."""
        return self._digest

    @functools.cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256()
        for part in (*self.train, *(self.test or ())):
            digest.update(str(part.shape).encode())
            digest.update(part.data)
        return digest.hexdigest()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Letor":
        return self  # Nothing changes it, and Gymnasium copies an env's arguments several times.


def read_letor(data: Any, test: Any = None) -> Letor:
    """Read rows of `grade qid:N index:value …`, or rows without `qid` beside a `.query` file.

    Args:
        data: A file, a `.gz`, a folder such as `Fold1`, or a `.zip`. A folder's or an archive's
            test file is found too.
        test: The test queries' file.
    """
    if data is None:
        raise ValueError("No queries were given: pass data=PATH, or --letor PATH.")
    if isinstance(data, Letor):
        if test is not None:
            raise ValueError("These queries are already prepared: give test to read_letor instead.")
        return data
    if not all(
        isinstance(path, str | os.PathLike) for path in (data, data if test is None else test)
    ):
        raise ValueError("data and test must be paths to learning-to-rank files.")
    from cascade_gym.data.letor.files import read_files  # It loads pandas, which other envs skip.

    parts, names = read_files(data, test)
    train, *rest = (Queries(*part) for part in parts)
    lengths = np.diff(train.starts)
    description = (
        f"{names[0]}: {lengths.size:,} queries of {lengths.min():,} to {lengths.max():,} "
        f"documents, {train.features.shape[1]:,} features, grades 0 to {train.grades.max()}"
    )
    if rest:
        description += f"; {rest[0].starts.size - 1:,} test queries from {names[1]}"
    return Letor(train, rest[0] if rest else None, description)
