"""The same click log in every layout, and logs with misleading column names."""

import ast
import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from gymnasium import make
from hypothesis import given, settings
from hypothesis import strategies as st

from cascade_gym.data import read_clicks
from cascade_gym.experiments import compare
from cascade_gym.experiments.specs.parsing import parse_settings
from command import cli
from scenes import ROOT
from test_click_logs import PAGES, RELEVANCE, pages, written

# Ways to write a list as text.
SPELLINGS = {
    "Python": repr,
    "JSON": json.dumps,
    "NumPy": lambda values: str(np.array(values)),
    "NumPy's scalars": lambda values: repr(list(np.array(values))),
    "spaces": lambda values: " ".join(map(str, values)),
    "commas": lambda values: ",".join(map(str, values)),
    "pipes": lambda values: "|".join(map(str, values)),
}
# Ways to record the clicks on a page, which is one list of results. Each returns the columns.
CLICKS = {
    "flags": lambda items, clicks: {"results": items, "clicks": list(map(int, clicks))},
    "truth values": lambda items, clicks: {"docs": items, "clicked": clicks},
    "ids": lambda items, clicks: {"items": items, "clicked": np.array(items)[clicks].tolist()},
    "joined": lambda items, clicks: {
        "impressions": [f"{item}-{click:d}" for item, click in zip(items, clicks, strict=True)]
    },
}


def one_page_per_row(log, clicks="flags", spell=lambda values: values):
    """Return a log as a frame of lists, with `clicks` from CLICKS and `spell` from SPELLINGS."""
    return pd.DataFrame(
        {"query": query} | {name: spell(values) for name, values in CLICKS[clicks](*page).items()}
        for query, *page in log
    )


def one_item_per_row(log):
    return pd.DataFrame(
        (number, query, item, position, int(click))
        for number, (query, items, clicks) in enumerate(log)
        for position, (item, click) in enumerate(zip(items, clicks, strict=True), start=1)
    ).set_axis(["search_id", "query", "doc_id", "rank", "clicked"], axis=1)


def random_log(seed, prefix):
    rng = np.random.default_rng(seed)
    log = [("7_0", [f"{prefix}{n}" for n in (2, 3, 4)], [True, False, True])]
    for _ in range(rng.integers(3, 30)):
        items = [f"{prefix}{n}" for n in rng.permutation(30)[: rng.integers(2, 12)]]
        log.append((f"{rng.integers(3)}_0", items, (rng.random(len(items)) < 0.3).tolist()))
    return log


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 35])
def test_a_random_log_reads_back_from_every_layout(seed):
    prefix = ["", "N", "é", "00", "http://a.b/"][seed % 5]
    delimiter = ",\t;|"[(seed + 1) % 4]
    line_end = ["\n", "\r\n"][seed // 2 % 2]
    encoding = ["utf-8", "utf-8-sig", "utf-16"][seed % 3]
    log = random_log(seed, prefix)

    def saved(frame, **options):
        text = frame.to_csv(sep=delimiter, lineterminator=line_end, index=False, **options)
        return written(text.encode(encoding))

    def check(source, *layout):
        assert pages(source) == sorted(log), layout

    rows = one_item_per_row(log)
    check(saved(rows), "rows")
    check(saved(rows, header=False), "rows, no header")
    check(saved(rows.assign(page=1).sample(frac=1, random_state=0)), "a page's number")
    check(saved(rows.assign(search_id=rows.search_id // 4)), "sessions")
    yandex = [
        f"{number} 0 Q {query.replace('_', ' ')} {' '.join(items)}\n"
        + "".join(f"{number} 1 C {item}\n" for item in np.array(items)[clicks])
        for number, (query, items, clicks) in enumerate(log)
    ]
    check(written("".join(yandex).replace(" ", "\t").encode(encoding)), "Yandex")
    for clicks in CLICKS:
        with_lists = one_page_per_row(log, clicks)
        check(with_lists, clicks)
        check(written(with_lists.to_json(orient="records", lines=True)), clicks, "JSON")
        for name, spell in SPELLINGS.items():
            frame = one_page_per_row(log, clicks, spell)
            check(saved(frame), clicks, name)
            if clicks != "ids":
                check(saved(frame, header=False), clicks, name, "no header")


@pytest.mark.parametrize("clicks", CLICKS)
def test_lists_in_parquet_and_in_a_spreadsheet(clicks):
    pytest.importorskip("pyarrow")
    pytest.importorskip("openpyxl")
    one_page_per_row(PAGES, clicks).to_parquet("a.parquet")
    one_page_per_row(PAGES, clicks, SPELLINGS["pipes"]).to_excel("a.xlsx")
    assert pages("a.parquet") == pages("a.xlsx") == sorted(PAGES)


TWO_PAGES = [("lamp", ["a", "b", "c"], [False, True, False]), ("desk", ["b", "a"], [True, True])]
NO_QUERY = [("", *page[1:]) for page in TWO_PAGES]
SPACED = [("q", ["red lamp", "desk"], [True, False]), ("q", ["red lamp"], [False])]
# Each kind of file, and the pages that it should give as (query, items, clicks).
KINDS = {
    "a session, types and flags": (
        "4\tlamp\t[a, b, c]\t[1, 1, 1]\t[0, 1, 0]\n4\tdesk\t[b, a]\t[1, 1]\t[1, 1]\n",
        TWO_PAGES,
    ),
    "MIND": (
        "1\tU1\t11/11/2019 9:05:58 AM\tx y\ta-0 b-1 c-0\n2\tU1\t11/12/2019 6:11:30 PM\t\tb-1 a-1\n",
        NO_QUERY,
    ),
    "clickmodels": (
        '1d\tlamp\t5\t0.2\t["a", "b", "c"]\t[true, false, false]\t[0, 2, 0, 0]\n'
        '2d\tdesk\t5\t0.6\t["b", "a"]\t[false, true]\t[1, 1, 0]\n',
        TWO_PAGES,
    ),
    "one column": ("impressions\na-0 b-1 c-0\nb-1 a-1\n", NO_QUERY),
    "a title, and unusual names": (
        "Results,,\n\nq,saw,took\nlamp,a b c,0 1 0\ndesk,b a,1 1\n",
        TWO_PAGES,
    ),
    "scores and purchases": (
        "query,scores,hits,bought,clicks\nlamp,.3 .2 .1,a b c,0 0 0,0 1 0\n"
        "desk,.5 .4,b a,1 0,1 1\n",
        TWO_PAGES,
    ),
    "objects": (
        "\n".join(
            json.dumps({"q": q, "hits": [{"id": i, "clicked": c} for i, c in zip(*p, strict=True)]})
            for q, *p in TWO_PAGES
        ),
        TWO_PAGES,
    ),
    "PostgreSQL": ("query;items;clicks\nlamp;{a,b,c};{f,t,f}\ndesk;{b,a};{t,t}\n", TWO_PAGES),
    "ids with spaces": ("query,items,clicked\nq,red lamp|desk,red lamp\nq,red lamp,\n", SPACED),
    "a float for an id": (
        "items,clicked\n7 8,8.0\n8 7,\n",
        [("", ["7", "8"], [False, True]), ("", ["8", "7"], [False, False])],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_file_with_lists(kind):
    text, expected = KINDS[kind]
    assert pages(written(text)) == sorted(expected)


def test_the_real_sessions_have_the_counts_of_a_separate_calculation(real_data):
    log = read_clicks(real_data / "trec-sessions")
    assert "2,872 pages of 10 results, 2,055 queries, 9,482 items, 1,293 clicks" in log.description
    assert log.click[log.starts[:-1]].sum() == 378


HEAD = "query,items,clicks\nq,7 8 9,0 1 0\nq,8 9 7,0 0 1\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEAD + "q,7 8 9,0 1\n", "line 4: there are 3 items but 2 click flags"),
        # A spreadsheet has turned the list 0,1 into the number 0.1.
        (HEAD + "q,7 8,0.1\n", "line 4: the click '0.1' is not"),
        (HEAD + "q,[7 8,0 1\n", "line 4: .* never closed"),
        (HEAD + "q,[7 ... 9],0 1 0\n", 'line 4: .* saved with "..."'),
        (HEAD + "q,[[7] [8]],0 1\n", "line 4: .* not a plain list"),
        (HEAD + "q,[7 None 9],0 0 1\n", 'line 4: .* has a blank.*gaps="close"'),
        (HEAD + ",7 8,0 1\n", "line 4: the query is missing"),
        (HEAD + f"q,{'7 ' * 10_001},0\n", "line 4: .* above the limit of 10,000"),
        (HEAD + f"q,{'7 ' * 10**6},0\n", "line 4: .* over a million characters"),
        ("items,clicks\na b c,2\nb a c,3\n", "line 2: .* neither flags"),
        ("items,positions,clicks\na b,2 1,0 1\n", "aren't in order"),
        (json.dumps({"items": [7] * 10**6, "clicks": []}), "above the limit of 10,000"),
        ('{"items": ' + "[" * 10**5, "nested too deeply"),
        ("[" * 10**5, "nested too deeply"),
        ("1,0,Q,7,0,a,b\n1,5,C,a,,,\n", "Yandex's layout"),
        ("q\ta b\t1 1\t\nq\tb a\t1 1\t\n", "isn't clear"),
        ("query,doc,impressions,clicks\nq,a,12,1\nq,b,9,0\n", "no column is clearly the position"),
        ('{"keys": {"q": "a"}, "judged": [{"session": []}]}', "nested objects"),
        ("session,type,query,doc\n1,query,lamp,\n1,click,,a\n", "separate query and click events"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_damaged_list_is_refused_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        read_clicks(written(text))


def test_a_list_that_holds_itself_is_refused():
    endless = ["a", "b"]
    endless.append(endless)
    with pytest.raises(ValueError, match="row 1: a list has another list inside it"):
        read_clicks(pd.DataFrame({"items": [endless], "clicks": [[0, 1, 0]]}))


def advice(source):
    """Return each `columns=` that the error suggests, parsed from its Python and its shell form."""
    with pytest.raises(ValueError, match="Give columns=") as caught:
        read_clicks(source)
    suggestions = re.findall(r"columns=(\{.*?\}) \(--set (\S+)\)", str(caught.value))
    return [
        (ast.literal_eval(python), parse_settings([shell])["columns"])
        for python, shell in suggestions
    ]


@pytest.mark.parametrize(
    ("text", "readings"),
    [
        ("q\ta b\t0 1\t1 0\n", [[("q", "ab", "01")], [("q", "ab", "10")]]),
        ("page,doc id,url_id,rank,click\n1,a,x,1,1\n", [[("", "a", "1")], [("", "x", "1")]]),
        (
            "page,list,search_id,item,rank,click\n1,1,1,a,1,0\n1,1,2,b,2,0\n1,2,2,c,1,0\n1,2,1,d,2,1",
            [[("", "ab", "00"), ("", "cd", "01")], [("", "ad", "01"), ("", "cb", "00")]],
        ),
    ],
)
def test_several_readings_are_refused_with_the_columns_of_each(text, readings):
    for suggestions, reading in zip(advice(written(text)), readings, strict=True):
        expected = [
            (query, list(items), [c == "1" for c in flags]) for query, items, flags in reading
        ]
        from_python, from_shell = (pages("log.txt", columns=columns) for columns in suggestions)
        assert from_python == from_shell == expected


# A log in which "lamp" is searched for twice.
ASKED_TWICE = [*TWO_PAGES, ("lamp", ["a", "b", "c"], [True, False, False])]
ITEM_ROWS = one_item_per_row(ASKED_TWICE)
BY_RANK = ITEM_ROWS.sort_values("rank")


@pytest.mark.parametrize(
    ("frame", "remark"),
    [
        (ITEM_ROWS.drop(columns="search_id").assign(sess_id=1), "positions start again (1 time)"),
        (ITEM_ROWS.drop(columns="search_id"), "positions start again (1 time)"),
        (BY_RANK.assign(page=1), "so search_id was taken"),
        (BY_RANK.assign(page_id=range(8)), "so search_id was taken"),
        (BY_RANK.rename(columns={"search_id": "time"}).assign(session=1), "so time was taken"),
        (BY_RANK.rename(columns={"search_id": "query_id"}), "query_id is one search"),
        (ITEM_ROWS.assign(position=0.5), "position=rank"),
    ],
)
def test_a_misleading_column_name_is_overruled_and_the_summary_says_so(frame, remark):
    assert pages(frame) == sorted(ASKED_TWICE)
    assert remark in read_clicks(frame).description


def test_a_query_id_that_is_asked_again_stays_the_query():
    frame = ITEM_ROWS.assign(query_id=ITEM_ROWS["query"].str[0])
    assert [page[0] for page in pages(frame)] == ["d", "l", "l"]


def test_a_page_may_be_several_columns():
    frame = BY_RANK.assign(a=BY_RANK.search_id // 2, b=BY_RANK.search_id % 2)
    roles = {"query": "query", "item": "doc_id", "position": "rank", "click": "clicked"}
    assert pages(frame, columns=roles | {"page": ["a", "b"]}) == sorted(ASKED_TWICE)
    assert pages(frame, columns=(("a", "b"), *roles.values())) == sorted(ASKED_TWICE)


def test_clicks_logged_as_further_rows_start_no_page():
    rows = one_item_per_row(TWO_PAGES[:1]).assign(clicked=0, time=1)
    with pytest.warns(UserWarning, match="merged 2 rows"):
        found = pages(pd.concat([rows, rows[:2].assign(clicked=1, time=2)]))
    assert found == [("lamp", ["a", "b", "c"], [True, True, False])]


def test_gaps_are_closed_or_dropped_when_asked():
    rows = one_item_per_row(TWO_PAGES).replace({"rank": {3: 5}})
    lists = pd.DataFrame(
        {
            "query": ["lamp", "desk"],
            "items": [["a", "b", None, "c"], ["b", "a", None]],
            "clicks": [[0, 1, 0, 0], [1, 1, 0]],
        }
    )
    for frame in (rows, lists):
        with pytest.raises(ValueError, match=r"--set gaps=close.*--set gaps=drop"):
            read_clicks(frame)
        assert pages(frame, gaps="close") == sorted(TWO_PAGES)
        assert pages(frame, gaps="drop") == TWO_PAGES[1:]
        assert "Left out 1 page with gaps" in read_clicks(frame, gaps="drop").description
    env = make("ClickLogBandit-v0", clicks=rows, gaps="close", n_items=3, n_slots=2, min_shown=1)
    assert env.unwrapped.item_ids == ("a", "b", "c")
    with pytest.raises(ValueError, match="gaps='shut'"):
        read_clicks(rows, gaps="shut")


def test_a_click_goes_to_the_latest_page_of_its_session_that_showed_the_item():
    text = "1 0 Q 7 0 a b\n1 1 Q 8 0 b c\n1 2 Q 9 0 d e\n1 3 C b\n2 0 Q 7 0 x y\n2 1 C a\n"
    with pytest.warns(UserWarning, match="left out 1 click"):
        log = read_clicks(written(text))
    assert np.flatnonzero(log.click).tolist() == [2]
    assert "Gave 1 click to an earlier page" in log.description
    with pytest.warns(UserWarning, match="left out 1 click"):
        assert pages(written(RELEVANCE + "3\t1\tC\t3\n"), gaps="drop") == sorted(PAGES)


def test_a_no_break_space_counts_as_an_ordinary_space():
    log = [("a b", ["c\xa0d", "e\xa0f"], [True, False]), ("a\xa0b", ["c d", "g"], [False, True])]
    for frame in (one_item_per_row(log), one_page_per_row(log)):
        # An id with only one spelling keeps it, because stored results identify a log by its ids.
        assert read_clicks(frame).pairs == [("a b", "c d"), ("a b", "e\xa0f"), ("a b", "g")]


@pytest.mark.parametrize("options", [{}, {"n_items": 3, "n_slots": 2}, {"min_shown": 2}])
def test_a_log_with_too_little_data_says_what_would_work(options):
    with pytest.raises(ValueError, match="Lower") as caught:
        make("ClickLogBandit-v0", clicks=ITEM_ROWS, **options)
    suggestions = re.findall(r"n_items=(\d+), n_slots=(\d+), min_shown=(\d+)", str(caught.value))
    assert suggestions == [("3", "2", "2")]
    env = make("ClickLogBandit-v0", clicks=ITEM_ROWS, n_items=3, n_slots=2, min_shown=2)
    assert env.unwrapped.queries == ("lamp",)
    with pytest.raises(ValueError, match="No n_items and min_shown would work"):
        make("ClickLogBandit-v0", clicks=ITEM_ROWS[ITEM_ROWS["rank"] == 1], **options)


@settings(max_examples=150)
@given(
    kind=st.sampled_from(list(KINDS)),
    fraction=st.floats(0, 1),
    n_removed=st.integers(0, 9),
    inserted=st.text("[]{}()\"',|; \t\n-01a", max_size=3),
)
def test_a_damaged_log_gives_a_result_or_an_error_that_names_it(
    kind, fraction, n_removed, inserted
):
    text = KINDS[kind][0]
    start = int(fraction * len(text))
    damaged = text[:start] + inserted + text[start + n_removed :]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            outcome = read_clicks(written(damaged)).description
        except ValueError as error:
            outcome = str(error)
    assert outcome.startswith("log.txt")


def test_the_manuals_recipe_joins_events_to_their_pages():
    section = (ROOT / "docs" / "click-logs.md").read_text(encoding="utf-8").split("## Separate")[1]
    names = {}
    exec(section.split("```")[1].removeprefix("python"), names)
    with pytest.raises(ValueError, match=r'separate query and click events.*"Separate events"'):
        read_clicks(names["events"])
    expected = [("desk", ["c"], [False]), ("lamp", ["a", "b"], [False, True])]
    assert pages(names["rows"]) == pages(names["searches"]) == expected


def test_fit_and_compare_take_gaps_and_columns():
    one_item_per_row(random_log(0, "")).replace({"rank": {1: 0}}).to_csv("log.csv")
    columns = "columns=page:search_id,item:doc_id,position:rank,click:clicked"
    assert "Closed up" in cli("fit", "log.csv", "--set", "gaps=close", "--set", columns).stdout
    arguments = {"clicks": "log.csv", "gaps": "close", "n_items": 3, "n_slots": 2, "min_shown": 1}
    assert list(compare(["Random"], None, arguments, 5, 1, jobs=1).agents) == ["Random"]
