"""Patterns for the usual names of a click log's columns, as `schema.plain_name` reduces them."""

from cascade_gym.data.ratings.columns import ITEMS
from cascade_gym.data.tables.schema import Form, Positions, matches

ITEM_WORDS = f"{ITEMS}|doc|document|url|result|listing|prop|property|hotel|ad|sku|video"
_GENERIC_ITEM_WORDS = "record|object|news|content|offer|hit|candidate"
_ID = "(id|idx|no|num|number|key)?"
_QUERY = (
    "queryid|qid",
    "query|(query|search)(text|string|terms?)|keywords?|q",
    "(user|search|raw|normali[sz]ed)query(text)?|querystr|searchkeywords?",
)
ITEM = (
    f"({ITEM_WORDS})(id|idx|no)|iid|isbn|asin",
    ITEM_WORDS,
    f"(clicked|shown)({ITEM_WORDS})id|({_GENERIC_ITEM_WORDS})(id)?",
)
CLICK = ("(is|was|has)?(click|clicked)(bool|flag)?", "clicks|label")
USER = f"(user|visitor|client|customer){_ID}|uid"
# Other ids that may help to identify a page.
EXTRA_IDS = (_QUERY[0], USER, "pageindex|resultpage")
TIMES = ".*(time|timestamp|date)|ts|createdat"

# Words that hint at a role, wherever they stand in a name.
POSITION_WORDS = "(position|pos|rank|slot|ordinal)s?"
CLICK_WORDS = "(is|was|has)?(click|clk|ctr).*"

# The layout with one row for each item shown.
ROWS = Form(
    {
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

# The layout with one row for each page.
_ITEM_LIST = f"({ITEM_WORDS}|{_GENERIC_ITEM_WORDS}|impression|recommendation)(s|ids|list|idlist)"
LISTS = Form(
    {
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


def query_columns(names: list[str] | None) -> Positions:
    """Return the "query" column, and also the query's "text" column if the former is an id."""
    query = matches(names or [], _QUERY)[:1]
    text = matches(names or [], _QUERY[1:])[:1]
    positions = {}
    if query:
        positions["query"] = query
    if text and text != query:
        positions["text"] = text
    return positions
