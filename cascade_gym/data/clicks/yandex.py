"""Read the click logs of Yandex's two challenges, whose fields are separated by tabs.

Relevance prediction:  session time Q query region item…    session time C item
Personalised search:   session M day user
                       session time Q page query terms item,domain…    session time C page item

A Q line is a page of results, a C line is a click, and an M line is a session's metadata. A T line
is a test page, whose clicks Yandex withholds.
"""

import array
import io
import re
from typing import Any

import numpy as np
import pandas as pd

from _cascade_core import checks
from _cascade_core.messages import counted
from cascade_gym.data.clicks.building import CodedIds, Remarks, new_log
from cascade_gym.data.clicks.log import ClickLog
from cascade_gym.data.files import blocks
from cascade_gym.data.files.blocks import BrokenLine
from cascade_gym.data.tables.cells import as_text


def is_yandex(sample: str) -> bool:
    """Return whether one of the first three lines is a Q line or a T line."""
    first_lines = "\n".join([line for line in sample.split("\n") if line.strip()][:3])
    return bool(re.search(r"^\S+[ \t]+\d+[ \t]+[QT]([ \t]+\S+){3}", first_lines, re.MULTILINE))


class _Numbering(dict[str, int]):
    """Maps one query's items to their indices in `pairs`, a list that all queries share.

    Looking up a new item appends its (query, item) pair to that list.
    """

    def __init__(self, query: str, pairs: list[tuple[str, str]]) -> None:
        self._query = query
        self._pairs = pairs

    def __missing__(self, word: str) -> int:
        item = as_text(word.partition(",")[0])  # Drop the domain from "item,domain".
        if item != word:
            number = self[item]
        else:
            number = len(self._pairs)
            self._pairs.append((self._query, item))
        self[word] = number
        return number


def read_yandex(
    name: str, text: io.TextIOWrapper, gap_policy: str | None
) -> tuple[ClickLog, Remarks]:
    """Read the log. A click with no page is an error if `gap_policy` is `None`, or else skipped."""
    pairs: list[tuple[str, str]] = []
    by_query: dict[str, _Numbering] = {}
    # A slot is one position on one page. The slots of all pages are stored one after another.
    pair = array.array("i")  # each slot's index into `pairs`
    click = bytearray()  # whether each slot was clicked
    starts = array.array("q", [0])  # each page's first slot, followed by the number of slots
    n_unshown = n_reassigned = n_withheld = 0

    session = ""
    # The session's pages by id, as (items, start, end). In the relevance prediction layout pages
    # have no id, and the latest is stored under "".
    pages: dict[str, tuple[_Numbering, int, int]] = {}
    # The latest slot in which the session showed each item. It is updated only when a click isn't
    # on its own page, and covers the first `n_indexed` slots.
    slot_of: dict[str, int] = {}
    n_indexed = 0

    first = blocks.whole_lines(text, blocks.BLOCK_CHARACTERS, first_line=1)
    for number, line in enumerate(blocks.remaining_lines(text, first, first_line=1), start=1):
        words = line.split()
        if not words or (len(words) == 4 and words[1] == "M"):
            continue
        if words[0] != session:
            session = words[0]
            pages = {}
            slot_of = {}
            n_indexed = len(pair)
        kind = words[2] if len(words) > 3 else ""
        if kind == "C" and len(words) <= 5:
            page_id = words[3] if len(words) == 5 else ""
            page = pages.get(page_id)
            if page is None:
                if gap_policy is None:
                    raise BrokenLine(
                        number,
                        "this click doesn't follow a page of its session. To leave such clicks "
                        'out, give gaps="drop" (--set gaps=drop).',
                    )
                n_unshown += 1
                continue
            items, start, end = page
            item = as_text(words[-1])
            clicked_pair = items.get(item, -1)  # No slot has the pair −1.
            try:
                click[pair.index(clicked_pair, start, end)] = 1
            except ValueError:  # The item isn't on this page, so try the session's other pages.
                for index in range(n_indexed, len(pair)):
                    _, shown_item = pairs[pair[index]]
                    slot_of[shown_item] = index
                n_indexed = len(pair)
                slot = slot_of.get(item)
                if slot is None:
                    n_unshown += 1
                else:
                    click[slot] = 1
                    n_reassigned += 1
        elif kind == "T":
            n_withheld += 1
        elif kind == "Q" and len(words) > 5:
            if "," in words[-1]:  # the personalised search layout
                page_id, query, results = words[3], as_text(words[4]), words[6:]
            else:  # The same query in another region counts as another query.
                page_id, query, results = "", as_text(f"{words[3]}_{words[4]}"), words[5:]
            if query not in by_query:
                by_query[query] = _Numbering(query, pairs)
            pair.extend(map(by_query[query].__getitem__, results))
            if not results:
                raise BrokenLine(number, "this page has no items.")
            click += bytes(len(results))  # zeros
            pages[page_id] = by_query[query], starts[-1], len(pair)
            starts.append(len(pair))
            checks.table_size("The number of items shown", len(pair))
        else:
            raise BrokenLine(number, f"expected a Q, C or M line but found {checks.brief(words)}.")
    remarks = Remarks()
    remarks.warn_unshown_clicks(n_unshown)
    remarks.warn_left_out(n_withheld, "test page", "whose clicks Yandex withholds")
    if n_reassigned:
        remarks.summary.append(
            f"Gave {counted(n_reassigned, 'click')} to an earlier page of the session, the latest "
            "that showed the item"
        )
    shown = np.frombuffer(pair, np.intc)
    bounds = np.array(starts, np.int64)

    def coded(id_of_pair: list[str], pair_indices: Any) -> CodedIds:
        codes, texts = pd.factorize(np.array(id_of_pair, dtype=object))
        return CodedIds(codes.astype(np.int32)[pair_indices], texts.tolist())

    page_queries = coded([query for query, _ in pairs], shown[bounds[:-1]])
    slot_items = coded([item for _, item in pairs], shown)
    log = new_log(
        name, page_queries, slot_items, np.frombuffer(click, bool), bounds, remarks.summary
    )
    return log, remarks
