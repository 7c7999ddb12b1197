"""Inputs that could be misread: each gets an error or a warning, whose advice works as written."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import scipy.io

from cascade_gym.data import read_clicks, read_letor, read_likes
from cascade_gym.experiments.specs.parsing import parse_settings
from test_click_layouts import ASKED_TWICE, ITEM_ROWS, one_item_per_row, one_page_per_row
from test_click_logs import pages
from test_letor_files import EXPECTED, ROWS, TABLE, arrays, svmlight, written
from test_ratings_guesses import LONG, PIVOT

LOG = sorted(ASKED_TWICE)
LIKES = [[1, 0, 0], [0, 0, 1], [0, 1, 0], [0, 0, 0]]  # the matrix of likes that LONG should give


def error_message(read, source, **options):
    """Return the message of the error that reading `source` raises."""
    with pytest.raises(ValueError) as caught:
        read(source, **options)
    return str(caught.value)


def warning_message(read, source):
    """Return the messages of the warnings that reading `source` gives."""
    with pytest.warns(UserWarning) as caught:
        read(source)
    return " ".join(str(record.message) for record in caught)


def suggested_settings(message):
    """Return the arguments of the first `--set` that a message suggests."""
    return parse_settings([re.search(r"--set (\S+?)(\)|\.$)", message)[1]])


def run_suggested_code(pattern, message, **names):
    """Run the code that `pattern` finds in a message, and return its variable `frame`."""
    namespace = names | {"pd": pd}
    exec(re.search(pattern, message)[0], namespace)
    return namespace["frame"]


def likes(source, **options):
    return read_likes(source, **options).matrix.toarray().tolist()


def results(key, *positions):
    """Return a one-page log whose results a, b and c state their positions under `key`."""
    page = [
        {"id": i, key: position, "clicked": i == "a"}
        for i, position in zip("abc", positions, strict=True)
    ]
    return pd.DataFrame({"query": ["q"], "results": [page]})


@pytest.mark.parametrize("key", ["position", "rank", "displayedPosition"])
def test_a_results_own_position_decides_its_slot(key):
    in_order = [("q", ["b", "c", "a"], [False, False, True])]
    assert pages(results(key, 3, 1, 2)) == pages(results(key, 2, 0, 1)) == in_order
    assert 'gaps="close"' in error_message(read_clicks, results(key, 7, 1, 2))
    assert pages(results(key, 7, 1, 2), gaps="close") == in_order
    assert "none repeated" in error_message(read_clicks, results(key, 1, 1, 2))
    separate_clicks = results(key, 3, 1, 2).assign(clicks=[[1, 0, 0]])
    assert "Move each click into its result" in error_message(read_clicks, separate_clicks)


def test_positions_of_clicks_are_not_taken_for_ids():
    frame = pd.DataFrame({"results": [[3, 1, 2], [2, 3, 1]], "clicks": [[3], [2, 3]]})
    for name in ("clicked_positions", "clickRanks"):
        renamed = frame.rename(columns={"clicks": name})
        assert "hold positions" in error_message(read_clicks, renamed)
    assert '"clicked_ids"' in warning_message(read_clicks, frame)
    found = read_clicks(frame.rename(columns={"clicks": "clicked_ids"}))
    assert found.click.tolist() == [1, 0, 0, 1, 1, 0]


@pytest.mark.parametrize("name", ["query_hash", "request", "suchbegriff"])
@pytest.mark.parametrize(
    "frame", [ITEM_ROWS, ITEM_ROWS.sort_values("rank"), one_page_per_row(ASKED_TWICE)]
)
def test_a_query_with_an_unknown_name_is_suggested(frame, name):
    frame = frame.rename(columns={"query": name})
    assert pages(frame, **suggested_settings(warning_message(read_clicks, frame))) == LOG


def test_a_query_is_suggested_though_the_first_rows_have_only_one():
    frame = one_item_per_row(ASKED_TWICE[:1] * 101 + ASKED_TWICE).rename(columns={"query": "wort"})
    assert "query:wort" in warning_message(read_clicks, frame)


def test_users_and_columns_that_vary_within_a_page_are_not_suggested_as_the_query():
    frame = ITEM_ROWS.rename(columns={"query": "user_id"}).assign(brand=ITEM_ROWS.doc_id, site="a")
    assert {query for query, *_ in pages(frame)} == {""}


@pytest.mark.parametrize(
    "frame",
    [
        ITEM_ROWS.assign(displayed_position=ITEM_ROWS["rank"], rank=[3, 2, 1, 2, 1, 3, 2, 1]),
        ITEM_ROWS.rename(columns={"clicked": "clk"}).assign(label=1 - ITEM_ROWS.clicked),
    ],
)
def test_another_column_for_the_position_or_the_click_is_suggested(frame):
    assert pages(frame, **suggested_settings(warning_message(read_clicks, frame))) == LOG


def test_another_column_for_the_rating_is_suggested_but_an_average_is_not():
    frame = LONG.rename(columns={"rating": "my_score"}).assign(score=8.1)
    assert likes(frame, **suggested_settings(warning_message(read_likes, frame))) == LIKES
    assert likes(LONG.assign(average_rating=3.3, my_score=LONG.rating)) == LIKES


def test_a_log_of_clicks_alone_gets_an_error_or_a_warning():
    only_clicks = ITEM_ROWS[ITEM_ROWS.clicked == 1]
    assert "clicks alone" in error_message(read_clicks, only_clicks, gaps="close")
    assert "clicks alone" in warning_message(read_clicks, ITEM_ROWS.assign(clicked=1))


def test_positions_are_counted_within_each_query_of_a_session():
    frame = ITEM_ROWS.assign(search_id=ITEM_ROWS.search_id // 2).drop(columns="rank")
    message = error_message(read_clicks, frame)
    assert pages(run_suggested_code(r'frame\["position.*\)', message, frame=frame)) == LOG
    one_session = ITEM_ROWS.assign(search_id=0).drop(columns="rank")
    assert "cumcount" not in error_message(read_clicks, one_session)


def test_clicks_as_letters_or_blanks_and_blank_queries():
    assert pages(ITEM_ROWS.assign(clicked=ITEM_ROWS.clicked.map({0: "N", 1: "Y"}))) == LOG
    fill_code = r"frame\[.*\)"
    frame = ITEM_ROWS.assign(clicked=ITEM_ROWS.clicked.map({1: 1}))
    filled = run_suggested_code(fill_code, error_message(read_clicks, frame), frame=frame)
    assert pages(filled) == LOG
    for whole in (ITEM_ROWS, one_page_per_row(ASKED_TWICE)):
        frame = whole.replace({"query": {"desk": ""}})
        found = pages(run_suggested_code(fill_code, error_message(read_clicks, frame), frame=frame))
        assert found == [("(none)", *LOG[0][1:]), *LOG[1:]]


def test_the_suggested_columns_include_the_rating():
    frame = LONG.set_axis(["user", "app_id", "up"], axis=1).assign(up=LONG.rating > 3)
    message = error_message(read_likes, written("a.csv", frame.to_csv(index=False)))
    filled_in = message.replace("ITEM", "app_id").replace("RATING", "up")
    assert likes("a.csv", **suggested_settings(filled_in)) == LIKES


@pytest.mark.filterwarnings("ignore:The default value for `spmatrix`")  # Both sparse types work.
def test_ratings_that_are_not_in_rows_get_the_code_that_reads_them():
    rows = "4 3 5\n1 1 5\n1 3 2\n2 3 4\n3 2 5\n4 1 1\n"
    written("a.mtx", f"%%MatrixMarket matrix coordinate real general\n{rows}")
    assert "scipy.io.mmread(path)" in error_message(read_likes, "a.mtx", columns=(0, 1, 2))
    assert likes(scipy.io.mmread("a.mtx")) == LIKES
    films = "7:\n101,5,2005\n104,1,2005\n8:\n103,5,2005\n9:\n101,2,2005\n102,4,2005\n"
    message = error_message(read_likes, written("a.txt", films))
    frame = run_suggested_code(r"frame = .*ffill\(\)", message, path="a.txt")
    assert likes(frame.dropna()) == LIKES
    wide = PIVOT.reindex(columns=[7, 8, 9, 10, 11])
    for table in (wide, wide.add_prefix("film")):
        message = error_message(read_likes, written("a.csv", table.to_csv()))
        frame = run_suggested_code(r"frame = .*?\)", message, path="a.csv")
        expression = re.search(r"frame\.rename_axis.*\)", message)[0]
        assert likes(eval(expression, {"frame": frame})) == LIKES


def test_features_in_a_list_get_the_code_that_splits_them_into_columns():
    frame = TABLE.iloc[:, :2].assign(vector=TABLE.iloc[:, 2:].to_numpy().tolist())
    frame = run_suggested_code(r"frame = .*\)", error_message(read_letor, frame), frame=frame)
    assert arrays(read_letor(frame).train) == EXPECTED


def test_a_second_grade_is_not_a_feature():
    message = warning_message(read_letor, TABLE.assign(human_grade=1))
    assert "'human_grade' (like the grade)" in message


def test_a_test_file_with_no_grades_can_be_skipped():
    written("set/train.csv", TABLE.to_csv(index=False))
    written("set/test.csv", TABLE.drop(columns="relevance").to_csv(index=False))
    found = read_letor(re.search(r"training data: (.*)\.", error_message(read_letor, "set"))[1])
    assert (arrays(found.train), found.test) == (EXPECTED, None)


def test_unread_parts_and_test_folders_are_reported():
    first = written("set/train/part-0.txt", svmlight(ROWS[:3]))
    written("set/test/part-0.txt", svmlight(ROWS[:2]))
    for source in (first, "set/train", shutil.make_archive("a", "zip", "set") + "/train"):
        test = re.search(r"--set test=(.*)\.", warning_message(read_letor, source))[1]
        assert read_letor(source, test).test.grades.tolist() == [2, 0]
    second = written("set/train/part-1.txt", svmlight(ROWS[3:]))
    assert "join them" in error_message(read_letor, "set")
    assert "only this one of 2 parts" in warning_message(read_letor, first)
    written(first, svmlight())
    Path(second).unlink()
    found = read_letor("set")
    assert (arrays(found.train), found.test.grades.tolist()) == (EXPECTED, [2, 0])
