"""Regular expressions for the usual names of a click log's columns.

They match names in lower case with no punctuation, so "User-ID" is "userid". In a tuple, earlier
patterns are preferred. A *page* is one list of results that a user saw.
"""

from cascade_gym.data.ratings.columns import ITEMS
from cascade_gym.data.tables.schema import RoleColumns, TableKind, find_columns

ITEM_WORDS = f"{ITEMS}|doc|document|url|result|listing|prop|property|hotel|ad|sku|video"
_GENERIC_ITEM_WORDS = "record|object|news|content|offer|hit|candidate"
_ID = "(id|idx|no|num|number|key)?"
_QUERY_ID = "queryid|qid"
_QUERY_TEXT = (
    "query|(query|search)(text|string|terms?)|keywords?|q",
    "(user|search|raw|normali[sz]ed)query(text)?|querystr|searchkeywords?",
)
_QUERY = (_QUERY_ID, *_QUERY_TEXT)
ITEM_ID = f"({ITEM_WORDS})(id|idx|no)|iid|isbn|asin"
OTHER_ITEM_NAMES = (
    ITEM_WORDS,
    f"(clicked|shown)({ITEM_WORDS})id|({_GENERIC_ITEM_WORDS})(id)?",
)
ITEM = (ITEM_ID, *OTHER_ITEM_NAMES)
VAGUE_CLICK = "clicks|label"
CLICK = ("(is|was|has)?(click|clicked)(bool|flag)?", VAGUE_CLICK)
USER = f"(user|visitor|client|customer){_ID}|uid"
# Other ids that may help to identify a page.
EXTRA_IDS = (_QUERY_ID, USER, "pageindex|resultpage")
TIMES = ".*(time|timestamp|date)|ts|createdat"

# Words that hint at a column's meaning, anywhere in its name.
POSITION_WORDS = "(position|pos|rank|slot|ordinal)s?"
CLICK_WORDS = "(is|was|has)?(click|clk|ctr).*"

ITEM_PER_ROW = TableKind(
    name_patterns={
        "page": (
            f"(page|serp|pageview|slate|list|ranking){_ID}",
            f"(search|srch|request|impression|round){_ID}",
            f"(session|visit|event){_ID}",
            f"(sess|req|imp|impr|display){_ID}|sid",
        ),
        "query": _QUERY,
        "item": ITEM,
        "position": (f"({ITEM_WORDS}|display)?(position|pos|rank|slot)", "(position)?ordinal"),
        "click": CLICK,
    },
    optional=("query",),
    multi_column_role="page",
)

_ITEM_LIST = f"({ITEM_WORDS}|{_GENERIC_ITEM_WORDS}|impression|recommendation)(s|ids|list|idlist)"
PAGE_PER_ROW = TableKind(
    name_patterns={
        "query": _QUERY,
        "items": (
            f"(shown|displayed|ranked|search|queryresponse)?{_ITEM_LIST}(shown|inview)?",
            "shown|slate|serp|ranking",
        ),
        "clicks": (
            f"(is)?click(s|ed)?({_ITEM_LIST}|({ITEM_WORDS})(id)?|ids?|list|flags|labels)?",
            f"{_ITEM_LIST}clicked",
            "labels?",
            # Clicked positions are matched only so that the reader can refuse them with advice.
            f"click(s|ed)?{POSITION_WORDS}",
        ),
    },
    optional=("query", "clicks"),
)


def query_columns(names: list[str] | None) -> RoleColumns:
    """Return the "query" column. If it holds ids, also return any "query_text" column."""
    query = find_columns(names, _QUERY)[:1]
    text = find_columns(names, _QUERY_TEXT)[:1]
    role_columns = {}
    if query:
        role_columns["query"] = query
    if text and text != query:
        role_columns["query_text"] = text
    return role_columns
