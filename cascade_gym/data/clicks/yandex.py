"""Read the click logs of Yandex's two challenges, whose fields are separated by tabs.

Relevance prediction:  session time Q query region item…    session time C item
Personalised search:   session M day user
                       session time Q page query terms item,domain…    session time C page item

A Q line is a page of results, a C line is a click, and an M line is a session's metadata. A T line
is a test page, whose clicks Yandex withholds.
"""

import array
import functools
import io
import re

import numpy as np

from _cascade_core import checks
from _cascade_core.messages import counted
from cascade_gym.data.cells import Column, Ids
from cascade_gym.data.clicks.log import ClickLog
from cascade_gym.data.clicks.pages import new_log, note_unshown_clicks
from cascade_gym.data.files import BrokenLine, all_lines, warn_about


def is_yandex(sample: str) -> bool:
    """Return whether one of the first three lines is a Q line or a T line."""
    first_lines = "\n".join([line for line in sample.split("\n") if line.strip()][:3])
    return bool(re.search(r"^\S+[ \t]+\d+[ \t]+[QT]([ \t]+\S+){3}", first_lines, re.MULTILINE))


def read_yandex(name: str, text: io.TextIOWrapper, gap_policy: str | None) -> ClickLog:
    """Read the log. A click with no page is an error if `gap_policy` is `None`, or else skipped."""
    query_ids, item_ids = Ids(), Ids()
    query_code = functools.cache(query_ids.number)
    # Drop the domain from "item,domain".
    item_code = functools.cache(lambda word: item_ids.number(word.partition(",")[0]))
    queries = array.array("i")  # each page's query
    # A slot is one position on one page. The slots of all pages are stored one after another.
    items = array.array("i")  # each slot's item
    click = bytearray()  # whether each slot was clicked
    starts = array.array("q", [0])  # each page's first slot, followed by the number of slots
    n_unshown = n_reassigned = n_withheld = 0

    session = ""
    # The session's pages by id, as (start, end). In the relevance prediction layout pages
    # have no id, and the latest is stored under "".
    pages: dict[str, tuple[int, int]] = {}
    # The latest slot in which the session showed each item. It is updated only when a click isn't
    # on its own page, and covers the first `n_indexed` slots.
    slot_of: dict[int, int] = {}
    n_indexed = 0

    for number, line in enumerate(all_lines(text), start=1):
        words = line.split()
        if not words or (len(words) == 4 and words[1] == "M"):
            continue
        if words[0] != session:
            session = words[0]
            pages = {}
            slot_of = {}
            n_indexed = len(items)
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
            item = item_code(words[-1])
            try:
                click[items.index(item, *page)] = 1
            except ValueError:  # The item isn't on this page, so try the session's other pages.
                slot_of.update((items[index], index) for index in range(n_indexed, len(items)))
                n_indexed = len(items)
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
                page_id, query, results = words[3], words[4], words[6:]
            else:  # The same query in another region counts as another query.
                page_id, query, results = "", f"{words[3]}_{words[4]}", words[5:]
            if not results:
                raise BrokenLine(number, "this page has no items.")
            queries.append(query_code(query))
            items.extend(map(item_code, results))
            click += bytes(len(results))  # zeros
            pages[page_id] = starts[-1], len(items)
            starts.append(len(items))
            checks.table_size("The number of items shown", len(items))
        else:
            raise BrokenLine(number, f"expected a Q, C or M line but found {checks.brief(words)}.")
    remarks: list[str] = []
    note_unshown_clicks(n_unshown, remarks)
    if n_withheld:
        pages_left_out = counted(n_withheld, "test page")
        remarks.append(f"left out {pages_left_out} whose clicks Yandex withholds.")
    notes = []
    if n_reassigned:
        notes.append(
            f"Gave {counted(n_reassigned, 'click')} to an earlier page of the session, the latest "
            "that showed the item"
        )
    query_column = Column(np.frombuffer(queries, np.intc), query_ids.texts())
    item_column = Column(np.frombuffer(items, np.intc), item_ids.texts())
    if (item_column.codes < 0).any():
        raise ValueError(f'{name}: a result has no item before the comma of "item,domain".')
    clicked = np.frombuffer(click, bool)
    log = new_log(name, query_column, item_column, clicked, np.array(starts, np.int64), notes)
    warn_about(name, remarks)
    return log
