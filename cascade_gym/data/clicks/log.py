"""The `ClickLog` class, which holds a log in the same form whatever its source."""

import dataclasses
import functools
import hashlib
import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Ints

ONLY_CLICKS_MESSAGE = (
    "every item is clicked, and a log of clicks alone doesn't say which items were ignored."
)


@dataclass(frozen=True, eq=False)
class ClickLog:
    """The result of `read_clicks`: pages of results with their clicks. `len` counts the pages.

    A page is one list of results that a user saw, and a slot is one position in that list.

    Attributes:
        pairs: Each `(query, item)` that occurs, as text, sorted by id. If the log has no queries,
            the query is `""`.
        pair: For each slot of each page, from the top, its index into `pairs`.
        click: For each of those slots, whether it was clicked.
        starts: The index where each page starts in `pair` and `click`, followed by `len(pair)`.
        description: One line that says what was read.
    """

    pairs: list[tuple[str, str]] = field(repr=False)
    pair: Any = field(repr=False)
    click: Any = field(repr=False)
    starts: Ints = field(repr=False)
    description: str

    def pages(self) -> Iterator[tuple[str, list[str], list[bool]]]:
        """Iterate over the pages.

        Yields:
            Each page's query, its items from the top, and whether each of them was clicked.
        """
        for start, end in itertools.pairwise(self.starts.tolist()):
            shown = [self.pairs[index] for index in self.pair[start:end]]
            yield shown[0][0], [item for _, item in shown], self.click[start:end].tolist()

    def __len__(self) -> int:
        return self.starts.size - 1

    def slots(self) -> Iterator[tuple[Ints, Ints]]:
        """Iterate over the slots, from the top.

        Yields:
            Two arrays for each slot: the numbers of the pages that are long enough to have it, and
            for each of those pages the slot's index into `pair` and `click`.
        """
        lengths = np.diff(self.starts)
        pages = np.arange(len(self))
        for slot in range(lengths.max()):
            pages = pages[lengths[pages] > slot]
            yield pages, self.starts[pages] + slot

    def split(self, test_share: float = 0.2, seed: int = 0) -> tuple["ClickLog", "ClickLog"]:
        """Hold out a random share of the pages, to test a fit on.

        Args:
            test_share: The share of the pages to hold out, between 0 and 1.
            seed: The seed of the random choice.

        Returns:
            Two logs: the pages to fit on, and those held out.

        Raises:
            ValueError: If the share is outside that range, or either log would be empty.
        """
        n_test = round(checks.number("test_share", test_share, 0, 1) * len(self))
        if not 0 < n_test < len(self):
            raise ValueError(
                f"The log has too few pages ({len(self)}) to hold {test_share:.0%} out."
            )
        held_out = np.random.default_rng(seed).permutation(len(self)) < n_test
        return self._subset(~held_out), self._subset(held_out)

    def _subset(self, kept: Any) -> "ClickLog":
        """Return a log of the pages where the mask `kept` is true."""
        lengths = np.diff(self.starts)
        entries = np.repeat(kept, lengths)
        starts = np.r_[0, lengths[kept].cumsum()]
        description = f"{kept.sum():,} pages of {self.description}"
        return dataclasses.replace(
            self,
            pair=self.pair[entries],
            click=self.click[entries],
            starts=starts,
            description=description,
        )

    def digest(self) -> str:
        """Identify the pages, whatever their order and the file's name or format.

        Returns:
            A SHA-256 hash, as hexadecimal text.
        """
        return self._digest

    @functools.cached_property
    def _digest(self) -> str:
        # Hash each page by multiplying and shifting. Sorting the hashes then makes the result
        # independent of the order of the pages.
        hashes = np.zeros(len(self), dtype=np.uint64)
        for pages, entries in self.slots():
            # Each (pair, click) gets its own nonzero code. The multiplier is 2⁶⁴/(golden ratio).
            code = (2 * self.pair[entries] + self.click[entries] + 1).astype(np.uint64)
            mixed = (hashes[pages] ^ code) * np.uint64(0x9E3779B97F4A7C15)
            hashes[pages] = mixed ^ (mixed >> np.uint64(29))
        content = json.dumps(self.pairs).encode() + np.sort(hashes).astype("<u8").tobytes()
        return hashlib.sha256(content).hexdigest()

    @functools.cached_property
    def _fits(self) -> dict[str, Any]:
        """The cache of `fit_clicks`, keyed by the model's name."""
        return {}

    def __deepcopy__(self, memo: dict[int, Any]) -> "ClickLog":
        return self  # It is immutable, and Gymnasium deep-copies env arguments several times.
