"""The logs of Yandex's two challenges. Their fields are separated by tabs.

Relevance prediction:  session time Q query region item…    session time C item
Personalised search:   session M day user
                       session time Q page query terms item,domain…    session time C page item
"""

import array
import io
import re
from typing import Any

import numpy as np
import pandas as pd

from _cascade_core import checks
from _cascade_core.messages import counted
from cascade_gym.data.clicks.building import Coded, Remarks, new_log
from cascade_gym.data.clicks.log import ClickLog
from cascade_gym.data.files import blocks
from cascade_gym.data.files.blocks import BrokenLine
from cascade_gym.data.tables.cells import as_text


def is_yandex(sample: str) -> bool:
    first_lines = "\n".join([line for line in sample.split("\n") if line.strip()][:3])
    return bool(re.search(r"^\S+[ \t]+\d+[ \t]+[QT]([ \t]+\S+){3}", first_lines, re.MULTILINE))


class _Numbering(dict[str, int]):
    """One query's items, numbered among all pairs as they come."""

    def __init__(self, query: str, pairs: list[tuple[str, str]]) -> None:
        self._query, self._pairs = query, pairs

    def __missing__(self, word: str) -> int:
        if (item := as_text(word.partition(",")[0])) != word:
            number = self[item]
        else:
            number = len(self._pairs)
            self._pairs.append((self._query, item))
        self[word] = number
        return number


def read_yandex(name: str, text: io.TextIOWrapper, gaps: str | None) -> tuple[ClickLog, Remarks]:
    pairs: list[tuple[str, str]] = []
    by_query: dict[str, _Numbering] = {}
    pair, click, starts = array.array("i"), bytearray(), array.array("q", [0])
    session, strays, late, withheld = "", 0, 0, 0
    slot_of: dict[str, int] = {}  # where the session last showed each item, up to slot `indexed`
    indexed = 0
    pages: dict[str, tuple[_Numbering, int, int]] = {}  # the session's, and as "" its latest
    first = blocks.whole_lines(text, blocks.BLOCK_CHARACTERS, 1)
    for number, line in enumerate(blocks.remaining_lines(text, first, 1), start=1):
        if not (words := line.split()) or (len(words) == 4 and words[1] == "M"):
            continue
        if words[0] != session:
            session, pages, slot_of, indexed = words[0], {}, {}, len(pair)
        kind = words[2] if len(words) > 3 else ""
        if kind == "C" and len(words) <= 5:
            if (page := pages.get(words[3] if len(words) == 5 else "")) is None:
                if gaps is None:
                    raise BrokenLine(
                        number,
                        "this click doesn't follow a page of its session. To leave such clicks "
                        'out, give gaps="drop" (--set gaps=drop).',
                    )
                strays += 1
                continue
            items, start, end = page
            try:
                click[pair.index(items.get(as_text(words[-1]), -1), start, end)] = 1
            except ValueError:
                slot_of.update((pairs[pair[at]][1], at) for at in range(indexed, len(pair)))
                indexed = len(pair)
                if (slot := slot_of.get(as_text(words[-1]))) is None:
                    strays += 1
                else:
                    click[slot], late = 1, late + 1
        elif kind == "T":
            withheld += 1
        elif kind == "Q" and len(words) > 5:
            is_personal = "," in words[-1]
            query = as_text(words[4] if is_personal else f"{words[3]}_{words[4]}")
            if query not in by_query:
                by_query[query] = _Numbering(query, pairs)
            pair.extend(map(by_query[query].__getitem__, words[5 + is_personal :]))
            if len(pair) == starts[-1]:
                raise BrokenLine(number, "this page has no items.")
            click += bytes(len(pair) - starts[-1])
            pages[words[3] if is_personal else ""] = by_query[query], starts[-1], len(pair)
            starts.append(len(pair))
            checks.table_size("The number of items shown", len(pair))
        else:
            raise BrokenLine(number, f"expected a Q, C or M line but found {checks.brief(words)}.")
    remarks = Remarks()
    remarks.strays(strays)
    remarks.left_out(withheld, "test page", "whose clicks Yandex withholds")
    if late:
        remarks.said.append(
            f"Gave {counted(late, 'click')} to an earlier page of the session, the latest that "
            "showed the item"
        )
    shown, bounds = np.frombuffer(pair, np.intc), np.array(starts, np.int64)

    def coded(part: int, rows: Any) -> Coded:
        codes, texts = pd.factorize(np.array([own[part] for own in pairs], dtype=object))
        return Coded(codes.astype(np.int32)[rows], texts.tolist())

    columns = coded(0, shown[bounds[:-1]]), coded(1, shown)
    return new_log(name, *columns, np.frombuffer(click, bool), bounds, remarks.said), remarks
