"""Data that a reader could get wrong without noticing, wherever in the file the clue is."""

import gzip
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cascade_gym.data import delimited, files, read_clicks, read_letor, read_likes
from test_advice import error_message, run_suggested_code, suggested_settings, warning_message
from test_click_layouts import TWO_PAGES, one_item_per_row, one_page_per_row
from test_click_logs import pages


@pytest.fixture(params=["frame", "csv", "quoted, packed csv", "json"])
def saved(request, monkeypatch):
    """Return a function that stores a frame in one format. A file is read in several batches."""
    monkeypatch.setattr(files, "BLOCK_CHARACTERS", 200)
    monkeypatch.setattr(delimited, "SAMPLE_CHARACTERS", 2_000)

    def save(frame):
        if request.param == "frame":
            return frame
        if request.param == "json":
            return written(frame.to_json(orient="records", lines=True))
        if request.param == "csv":
            return written(frame.to_csv(index=False))
        content = frame.to_csv(index=False, quoting=1).encode("utf-16")
        Path("data.gz").write_bytes(gzip.compress(content))
        return "data.gz"

    return save


def written(text):
    Path("data").write_bytes(text.encode())
    return "data"


def read_with_warning(read, source, pattern, **options):
    with pytest.warns(UserWarning, match=pattern) as caught:
        result = read(source, **options)
    assert len(caught) == 1
    return result


# Second labels


def judgments(n_rows=6):
    """Return a table in which every third document is clicked."""
    rows = np.arange(n_rows)
    return pd.DataFrame({"qid": rows // 3, "click": (rows % 3 == 1) * 1, "bm25": rows % 7 + 0.5})


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("conversion", [0, 1, 0, 0, 0, 0]),
        ("dwell_time", [0, 3.5, 0, 0, 20, 0]),
        ("f7", [None, -2.5, None, None, 9, None]),
        ("kauf", [False, True, False, False, True, False]),
    ],
)
def test_a_column_that_is_zero_in_every_unclicked_row_is_no_feature(saved, name, values):
    source = saved(judgments().assign(**{name: values}))
    found = read_with_warning(read_letor, source, f"'{name}' \\(non-zero only in clicked")
    assert found.train.features.tolist() == [[0], [0.5], [1]] * 2


def test_a_second_label_is_judged_on_the_whole_table(saved):
    table = judgments(900).assign(sale=0, rare=0)
    table.loc[[892, 895, 898], "sale"] = 1
    table.loc[[1, 4, 899], "rare"] = 1  # Only its last row is unclicked.
    found = read_with_warning(read_letor, saved(table), "features: 'sale' \\(")
    assert "features=bm25+rare)" in found.description


def test_a_second_label_is_left_out_of_the_test_queries_and_kept_if_named():
    table = judgments().assign(sale=[0, 1, 0, 0, 0, 0])
    found = read_with_warning(read_letor, table, "'sale'", test=table.assign(sale=1))
    assert found.test.features.shape == (6, 1)
    columns = {"query": "qid", "grade": "click", "features": ["bm25", "sale"]}
    assert read_letor(table, columns=columns).train.features.shape == (6, 2)


def test_a_long_series_of_features_is_kept_whole_with_a_warning_if_chance_is_no_excuse():
    table = judgments(60)
    table = table.assign(**{f"f{n}": table.bm25 for n in range(10)}, f10=0)
    table.loc[1, "f10"] = 1
    assert read_letor(table).train.features.shape == (60, 12)
    found = read_with_warning(read_letor, table.assign(f10=table.click), r"features \['f10'\]")
    assert found.train.features.shape == (60, 12)
    lines = [
        f"{row.click} qid:{row.qid} 1:{row.bm25} 2:{row.click}\n" for row in table.itertuples()
    ]
    read_with_warning(read_letor, written("".join(lines)), r"features \[2\]")


# Missing ids


@pytest.mark.parametrize("marker", ["NA", "NULL", r"\N"])
@pytest.mark.parametrize(("role", "shape"), [("user", (2, 1)), ("item", (1, 2))])
def test_a_marker_among_numeric_ids_is_a_missing_id(saved, marker, role, shape):
    frame = pd.DataFrame({"user": [5, 5, 7, 7], "item": [5, 5, 7, 7]})
    frame[{"user": "item", "item": "user"}[role]] = [1, 2, 3, 3]
    frame[role] = [marker, marker, "8", "9"]
    likes = read_with_warning(read_likes, saved(frame), f"left out 2 rows with no {role}")
    assert (likes.matrix.shape, likes.total_likes) == (shape, 2)


def test_one_text_id_at_the_end_makes_a_marker_an_id(saved):
    frame = pd.DataFrame({"user": ["NA", *map(str, range(500)), "ann"], "item": 1})
    assert read_with_warning(read_likes, saved(frame), 'kept "NA"').matrix.shape == (502, 1)


NUMERIC_LOG = [("1", ["5", "6"], [True, False]), ("2", ["6", "7"], [False, True])]


@pytest.mark.parametrize("layout", [one_item_per_row, one_page_per_row])
def test_missing_queries_and_items_of_a_click_log(saved, layout):
    def source(log):
        frame = layout(log)
        return saved(
            frame.map(lambda cell: " ".join(map(str, cell)) if type(cell) is list else cell)
        )

    no_query = source([*NUMERIC_LOG, ("NA", ["5", "8"], [True, True])])
    assert read_with_warning(pages, no_query, "left out .* with no query") == NUMERIC_LOG
    text_query = source([*TWO_PAGES, ("NA", ["a", "b"], [True, True])])
    assert len(read_with_warning(pages, text_query, 'kept "NA"')) == 3
    no_item = source([NUMERIC_LOG[0], ("2", ["6", "NA", "7"], [False, False, True])])
    assert 'with no item, marked "NA"' in error_message(read_clicks, no_item)
    assert read_with_warning(pages, no_item, "with no item", gaps="close") == NUMERIC_LOG


def test_rows_with_no_page_do_not_become_one_page():
    frame = one_item_per_row([*NUMERIC_LOG, ("1", ["8", "9"], [True, True])])
    frame["search_id"] = frame["search_id"].astype(str).replace("2", "NULL")
    assert read_with_warning(pages, frame, "left out 2 rows with no page") == NUMERIC_LOG


def test_documents_with_no_query_do_not_become_one_query():
    table = judgments().assign(qid=["1", "1", "NA", "NA", "2", "2"])
    lines = [f"{row.click} qid:{row.qid} 1:{row.bm25}\n" for row in table.itertuples()]
    for source in (table, written("".join(lines))):
        found = read_with_warning(read_letor, source, "left out 2 rows with no query").train
        assert (found.grades.tolist(), found.starts.tolist()) == ([0, 1, 1, 0], [0, 2, 4])


def test_an_error_says_if_no_row_had_an_id():
    assert "left out 2 rows with no user" in error_message(read_likes, [("NA", "a"), ("NA", "b")])


# Repeats and outliers among ratings


@pytest.mark.parametrize(
    ("last_value", "likes", "rule"),
    [(1, [[1, 0], [1, 1]], "any click"), (1.25, [[0, 0], [1, 0]], "the last rating")],
)
@pytest.mark.filterwarnings("ignore:.*cancelled 2 ratings")
def test_any_click_counts_but_only_the_last_rating(saved, last_value, likes, rule):
    rows = [
        (1, 10, 1),
        (1, 10, 0),
        (1, 11, 0),
        (2, 11, 1),
        *[(2, 11, 0)] * 400,
        (2, 10, last_value),
    ]
    frame = pd.DataFrame(rows, columns=["user", "item", "rating"])
    found = read_likes(saved(frame))
    assert found.matrix.toarray().tolist() == likes
    assert f"Merged 401 repeated rows, keeping {rule}" in found.description


def test_a_typo_that_raises_the_threshold_is_named():
    rows = [(f"u{n}", f"i{n % 3}", n % 5 + 1) for n in range(20)] + [("ann", "lamp", 9)]
    message = warning_message(read_likes, rows)
    assert "user 'ann' gave item 'lamp' a 9" in message
    assert read_likes(rows, **suggested_settings(message)).total_likes == 9  # 4s, 5s and the 9
    assert read_likes([(f"u{n}", "a", n % 10 + 1) for n in range(20)]).min_rating == 7


def test_counts_of_one_are_singular():
    assert "1 user, 1 item, 1 like (" in read_likes([("ann", "lamp", 5)]).description
    assert "1 query of 3 to 3 documents, 1 feature," in read_letor(judgments(3)).description


# Click logs


def test_events_with_no_list_are_left_out_however_many_come_first(saved):
    events = [("view photo", "31", "Avonlea", None), ("sort", "[by price", "Brill", None)] * 200
    events += [("clickout", "32", "Avonlea", "31|32|33"), ("clickout", "41", "Brill", "41|42")]
    source = saved(pd.DataFrame(events, columns=["action", "reference", "query", "impressions"]))
    expected = [
        ("Avonlea", ["31", "32", "33"], [False, True, False]),
        ("Brill", ["41", "42"], [True, False]),
    ]
    for columns in (None, {"query": "query", "items": "impressions", "clicks": "reference"}):
        found = read_with_warning(pages, source, "400 rows with no list", columns=columns)
        assert found == expected


HEADER = "session,query,item,position,clicked\n"
OTHER_PAGE = "2,q,b,1,0\n2,q,a,2,1\n"


@pytest.mark.parametrize("gaps", [None, "close"])
@pytest.mark.parametrize("page", ["1,q,a,,1\n1,q,b,2,0\n", "1,q,a,,1\n1,q,a,1,0\n"])
def test_a_click_with_a_blank_position_is_not_dropped_from_its_page(page, gaps):
    message = error_message(read_clicks, written(HEADER + page + OTHER_PAGE), gaps=gaps)
    assert "line 2: the position is missing" in message


@pytest.mark.parametrize("positions", [(1, 1, 2), (1, 2, 1)])
def test_two_items_in_the_top_position_are_not_two_pages(positions):
    page = "".join(f"1,q,{item},{at},0\n" for item, at in zip("abc", positions, strict=True))
    message = error_message(read_clicks, written(HEADER + page + OTHER_PAGE))
    assert 'page "1" has two items in position 1' in message
    frame = pd.read_csv("data")
    frame["session"] = eval(re.search(r"\(frame.*cumsum\(\)", message)[0], {"frame": frame})
    assert len(read_clicks(frame)) == 3
    with_short_page = written(HEADER + page + OTHER_PAGE + "3,q,a,1,0\n")
    assert len(read_with_warning(read_clicks, with_short_page, "made 1 page of one item")) == 4


@pytest.mark.parametrize("layout", [one_item_per_row, one_page_per_row])
def test_a_log_with_no_click_gets_a_warning(layout):
    read_with_warning(
        read_clicks, layout([("q", ["a", "b"], [False, False])]), "no item is clicked"
    )


def hotel_log(n_pages=800):
    """Return pages sorted by city, which decides the items, and two columns that don't."""
    log = [(city, [f"{city}{n}" for n in range(3)], [True, False, False]) for city in "ABCD"]
    log = sorted(log * (n_pages // 4))
    other = {"step": np.arange(n_pages) % 3 + 2, "platform": ["NZ", "PT"] * (n_pages // 2)}
    return log, other


@pytest.mark.parametrize("layout", [one_item_per_row, one_page_per_row])
def test_one_warning_offers_the_column_that_best_predicts_the_items(layout):
    log, other = hotel_log()
    frame = layout(log)
    page = frame.get("search_id", frame.index)
    city = frame.pop("query")
    frame = frame.assign(**{name: np.array(values)[page] for name, values in other.items()})
    frame["city"] = city
    with pytest.warns(UserWarning, match="though 'city' may be the query") as caught:
        read_clicks(frame)
    assert len(caught) == 1
    assert pages(frame, **suggested_settings(str(caught[0].message))) == log


def test_with_no_header_the_query_is_found_though_the_first_rows_have_only_one():
    log, other = hotel_log(1_600)
    lines = [
        f"{city}\t{platform}\t{' '.join(items)}\t1 0 0\n"
        for (city, items, _), platform in zip(log, other["platform"], strict=True)
    ]
    found = read_clicks(written("".join(lines)))
    assert sorted(found.pages()) == log
    assert "--set columns=query:0,items:2,clicks:3" in found.description


# Advice about a file's format


@pytest.mark.parametrize("read", [read_likes, read_clicks, read_letor])
@pytest.mark.parametrize("indent", [None, 2])
def test_json_rows_inside_an_object_get_the_code_that_reads_them(read, indent):
    rows = judgments().to_dict("records")
    path = written(json.dumps({"name": "demo", "data": {"rows": rows}}, indent=indent))
    code = re.search(r"pd\.json_normalize.*\)", error_message(read, path))[0]
    frame = eval(code, {"pd": pd, "json": json, "Path": Path, "path": path})
    assert frame.to_dict("records") == rows


@pytest.mark.parametrize("query", ["7", "lamp", "query:7"])
def test_a_query_with_no_qid_gets_the_advice_to_add_it(query):
    message = error_message(read_letor, written(f"1 {query} 1:0.5 2:1\n0 {query} 1:0.2\n"))
    assert re.search(r"line 1: .* add qid: .*'qid:(7|lamp)'", message)


# Clues that come after the first rows


def test_a_json_key_may_first_appear_late():
    def lines(records):
        return written("\n".join(map(json.dumps, records)))

    records = judgments(600).to_dict("records")
    records[-1]["age"] = 3
    assert "bm25+age" in read_with_warning(read_letor, lines(records), "599 missing").description
    unrated = [{"user": n, "item": 1} for n in range(600)]
    source = lines([*unrated, {"user": 1, "item": 2, "rating": 5}])
    assert read_with_warning(read_likes, source, "600 rows with no rating").total_likes == 1
    unclicked = [{"items": ["a", "b"]}] * 600
    log = read_clicks(lines([*unclicked, {"items": ["a", "b"], "clicked": ["b"]}]))
    assert np.flatnonzero(log.click).tolist() == [1_201]


def test_with_no_header_the_ratings_may_start_late():
    source = written("".join(f"{n},1,\n" for n in range(600)) + "1,2,5\n2,2,1\n")
    assert read_with_warning(read_likes, source, "600 rows with no rating").total_likes == 1


def test_a_features_kind_is_judged_on_the_whole_table(saved):
    late = [None] * 400
    table = judgments(600).assign(note=late + ["new"] * 200, bid=[2] * 599 + [2.5])
    found = read_with_warning(read_letor, saved(table), r"features: 'note' \(text\)\. ")
    assert "features=bm25+bid)" in found.description


@pytest.mark.parametrize("read", [read_likes, read_letor])
def test_a_thousands_separator_is_judged_on_the_whole_column(read, monkeypatch):
    monkeypatch.setattr(files, "BLOCK_CHARACTERS", 200)
    monkeypatch.setattr(delimited, "SAMPLE_CHARACTERS", 200)
    header = "user;item;plays\n" if read is read_likes else "qid;grade;views\n"
    rows = "".join(f"{n};1;{n % 30}\n" for n in range(1_500))
    message = error_message(read, written(header + rows + "1;0;4.936\n"))
    assert re.search("line 1502: .*decimals or thousands", message)
    options = {"min_rating": 1} if read is read_likes else {}
    assert read(written(header + "1;0;4.936\n" + rows + "2;0;0.5\n"), **options).description


def test_another_column_that_differs_only_late_is_offered(saved):
    frame = pd.DataFrame({"user": range(600), "item": 1, "score": 5, "my_score": [5] * 599 + [1]})
    read_with_warning(read_likes, saved(frame), "'my_score' could also be the rating")


def test_lists_that_are_out_of_order_only_late_are_refused(saved):
    frame = pd.DataFrame({"items": "a b", "clicks": "0 1", "positions": ["1 2"] * 599 + ["2 1"]})
    assert "aren't in order" in error_message(read_clicks, saved(frame))


def test_a_code_for_not_rated_is_found_in_a_matrixs_last_row():
    matrix = np.full((1_500, 5), 4.0)
    matrix[-1, -1] = 99
    assert '99 stands for "not rated"' in error_message(read_likes, matrix, min_rating=4)


# Events on the items of a page


@pytest.mark.parametrize(
    ("name", "shown", "other"),
    [("event", "impression", "other"), ("event", 1, 2), ("impression", 1, 0), ("ts", 100, 107)],
)
@pytest.mark.parametrize("events", [[("a", 1, 1)], [("a", 1, 0)], [("a", 1, 1), ("c", 3, 1)]])
def test_events_on_a_pages_items_are_not_pages(name, shown, other, events):
    rows = []
    for session in range(3):
        rows += [(session, "q", item, at, item == "b", shown) for at, item in enumerate("abcd", 1)]
        rows += [(session, "q", *event, other) for event in events]
    frame = pd.DataFrame(rows, columns=["session", "query", "item", "position", "click", name])
    frame["click"] = frame["click"].astype(int)
    if name == "impression":  # This name is preferred to "session", but not to "page".
        frame = frame.rename(columns={"session": "page"})
    clicked = ["b"] + [item for item, _, click in events if click]
    expected = [("q", [*"abcd"], [item in clicked for item in "abcd"])] * 3
    assert read_with_warning(pages, frame, f"merged {3 * len(events)} rows") == expected


def test_an_event_column_identifies_pages_only_if_it_holds_ids(saved):
    frame = pd.DataFrame({"event": 0, "session": 1, "item": [*"abab"], "position": [1, 2] * 2})
    frame["click"] = [0, 0, 0, 1]
    assert len(read_clicks(saved(frame.assign(event=["e1", "e1", "e2", "e2"])))) == 2
    shuffled = frame.assign(event=["served", "served", "seen", "seen"]).iloc[[0, 2, 1, 3]]
    found = read_with_warning(pages, saved(shuffled), "merged 2 rows")
    assert found == [("", ["a", "b"], [False, True])]


# Zeros that cancel ratings


@pytest.mark.parametrize(
    ("values", "min_rating", "likes"),
    [([1, 0, 1, 0, 0, 0, 2], 1, [1, 1, 0, 1]), ([5, 0, 5, 2, 0, 5, 4], 4, [1, 0, 1, 1])],
)
def test_a_zero_that_cancels_a_rating_gets_advice_that_restores_it(
    saved, values, min_rating, likes
):
    frame = pd.DataFrame({"user": [1, 1, 2, 2, 3, 3, 4], "item": "a", "rating": values})
    message = warning_message(lambda source: read_likes(source, None, min_rating), saved(frame))
    assert f"cancelled {2 if min_rating == 1 else 1} rating" in message
    frame = run_suggested_code(r"frame = .*\)\]", message, frame=frame)
    assert read_likes(frame, min_rating=min_rating).matrix.toarray().ravel().tolist() == likes


# Doubtful ids


def tables_with_ids(ids):
    """Yield each reader, with tables that have these ids in one role."""
    n = len(ids)
    log = pd.DataFrame({"page": range(n), "query": 1, "item": 1, "position": 1, "click": 0})
    log.loc[0, "click"] = 1
    yield read_likes, pd.DataFrame({"user": ids, "item": 1})
    yield read_likes, pd.DataFrame({"user": 1, "item": ids})
    for role in ("page", "query", "item"):
        yield read_clicks, log.assign(**{role: ids})
    yield read_clicks, pd.DataFrame({"items": [f"{id_}|9" for id_ in ids], "clicks": "0|1"})
    yield read_letor, judgments(n).assign(qid=ids)


@pytest.mark.parametrize("odd", ["2.0", "undefined", "(not set)", "-1"])
def test_a_doubtful_id_among_numbers_gets_a_warning(saved, odd):
    pattern = '"2" and "2.0" as different' if odd == "2.0" else re.escape(f'kept "{odd}" as an id')
    for read, frame in tables_with_ids([*"123456789", odd]):
        read_with_warning(read, saved(frame), pattern)


@pytest.mark.parametrize("ids", [["1.0", "2.0", "3.0", "4"], ["-1", "-8", "5", "7"], [*"ab12"]])
def test_ordinary_ids_get_no_warning(ids, recwarn):
    for read, frame in tables_with_ids(ids):
        read(frame)
    assert not recwarn.list


def test_a_repeated_header_is_an_error_with_its_line():
    clicked_ids = pd.DataFrame({"results": ["a b c"] * 6, "clicked": "a"})
    for read, frame in [*tables_with_ids([*"123456"]), (read_clicks, clicked_ids)]:
        path = written(frame.to_csv(index=False) + frame.to_csv(index=False))
        assert "line 8: this repeats the header" in error_message(read, path)
    assert read_likes(written("user,item\nuser,a\nann,item\n")).total_likes == 2


@pytest.mark.parametrize("marker", ["", r"\N", "none", "NULL"])
@pytest.mark.parametrize("options", [{}, {"dtype": str, "keep_default_na": False}])
def test_the_advice_for_a_missing_click_works(marker, options):
    path = written(f"{HEADER}1,q,a,1,{marker}\n1,q,b,2,0\n{OTHER_PAGE}")
    message = error_message(read_clicks, path)
    frame = run_suggested_code(r"frame\[.*\)", message, frame=pd.read_csv(path, **options))
    assert read_clicks(frame).click.tolist() == [False, False, False, True]


# Second labels that are not simply 0 in grade 0


@pytest.mark.parametrize(("lowest", "no_click", "stray"), [(0, 0, 2), (0, -1, -1), (1, 0, 0)])
def test_a_column_that_varies_almost_only_above_the_lowest_grade_gets_a_warning(
    saved, lowest, no_click, stray
):
    table = judgments(300)
    table["dwell"] = np.where(table.click, table.bm25 * 10, no_click)
    table.loc[0, "dwell"] = stray
    table["match"] = (table.click == 1) | (table.index % 30 == 0)  # a strong but honest feature
    table["grade"] = table.pop("click") + lowest
    read_with_warning(read_letor, saved(table), r"kept the features \['dwell'\]")
    lines = [
        f"{row.grade} qid:{row.qid} 1:{row.bm25} 2:{row.dwell}\n" for row in table.itertuples()
    ]
    read_with_warning(read_letor, written("".join(lines)), r"kept the features \[2\]")


def test_one_non_zero_row_among_many_does_not_make_a_second_label():
    table = judgments(300).assign(is_sponsored=0)
    table.loc[1, "is_sponsored"] = 1
    assert "features=bm25+is_sponsored)" in read_letor(table).description
