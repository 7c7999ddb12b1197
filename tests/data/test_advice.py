"""Files that could be misread: each is refused or warned of, and the advice then works as typed."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import scipy.io

from cascade_gym.data import read_clicks, read_letor, read_likes
from cascade_gym.experiments.specs.parsing import parse_settings
from test_click_layouts import ASKED_TWICE, TIDY, one_item_a_row, one_page_a_row
from test_click_logs import pages
from test_letor_files import EXPECTED, ROWS, TABLE, arrays, text, written
from test_ratings_guesses import LONG, PIVOT

LOG = sorted(ASKED_TWICE)
LIKES = [[1, 0, 0], [0, 0, 1], [0, 1, 0], [0, 0, 0]]  # of LONG


def refusal(read, source, **options):
    with pytest.raises(ValueError) as caught:
        read(source, **options)
    return str(caught.value)


def warning(read, source):
    with pytest.warns(UserWarning) as caught:
        read(source)
    return " ".join(str(own.message) for own in caught)


def settings(message):
    return parse_settings([re.search(r"--set (\S+?)(\)|\.$)", message)[1]])


def run(pattern, message, **names):
    exec(re.search(pattern, message)[0], names := names | {"pd": pd})
    return names["frame"]


def likes(source, **options):
    return read_likes(source, **options).matrix.toarray().tolist()


def results(key, *places):
    own = [{"id": i, key: at, "clicked": i == "a"} for i, at in zip("abc", places, strict=True)]
    return pd.DataFrame({"query": ["q"], "results": [own]})


@pytest.mark.parametrize("key", ["position", "rank", "displayedPosition"])
def test_a_results_own_position_decides_its_slot(key):
    in_order = [("q", ["b", "c", "a"], [False, False, True])]
    assert pages(results(key, 3, 1, 2)) == pages(results(key, 2, 0, 1)) == in_order
    assert 'gaps="close"' in refusal(read_clicks, results(key, 7, 1, 2))
    assert pages(results(key, 7, 1, 2), gaps="close") == in_order
    assert "none repeated" in refusal(read_clicks, results(key, 1, 1, 2))
    apart = results(key, 3, 1, 2).assign(clicks=[[1, 0, 0]])
    assert "Move each click into its result" in refusal(read_clicks, apart)


def test_positions_of_clicks_are_not_taken_for_ids():
    frame = pd.DataFrame({"results": [[3, 1, 2], [2, 3, 1]], "clicks": [[3], [2, 3]]})
    for name in ("clicked_positions", "clickRanks"):
        assert "hold positions" in refusal(read_clicks, frame.rename(columns={"clicks": name}))
    assert '"clicked_ids"' in warning(read_clicks, frame)
    found = read_clicks(frame.rename(columns={"clicks": "clicked_ids"}))
    assert found.click.tolist() == [1, 0, 0, 1, 1, 0]


@pytest.mark.parametrize("name", ["query_hash", "request", "suchbegriff"])
@pytest.mark.parametrize("frame", [TIDY, TIDY.sort_values("rank"), one_page_a_row(ASKED_TWICE)])
def test_a_query_with_an_unknown_name_is_offered(frame, name):
    frame = frame.rename(columns={"query": name})
    assert pages(frame, **settings(warning(read_clicks, frame))) == LOG


def test_a_query_is_offered_though_the_first_rows_have_only_one():
    frame = one_item_a_row(ASKED_TWICE[:1] * 101 + ASKED_TWICE).rename(columns={"query": "wort"})
    assert "query:wort" in warning(read_clicks, frame)


def test_users_and_columns_that_vary_within_a_page_are_not_offered_as_the_query():
    frame = TIDY.rename(columns={"query": "user_id"}).assign(brand=TIDY.doc_id, site="a")
    assert {query for query, *_ in pages(frame)} == {""}


@pytest.mark.parametrize(
    "frame",
    [
        TIDY.assign(displayed_position=TIDY["rank"], rank=[3, 2, 1, 2, 1, 3, 2, 1]),
        TIDY.rename(columns={"clicked": "clk"}).assign(label=1 - TIDY.clicked),
    ],
)
def test_a_rival_for_the_position_or_the_click_is_offered(frame):
    assert pages(frame, **settings(warning(read_clicks, frame))) == LOG


def test_a_rival_for_the_rating_is_offered_but_an_average_is_not():
    frame = LONG.rename(columns={"rating": "my_score"}).assign(score=8.1)
    assert likes(frame, **settings(warning(read_likes, frame))) == LIKES
    assert likes(LONG.assign(average_rating=3.3, my_score=LONG.rating)) == LIKES


def test_a_log_of_clicks_alone_is_not_taken_in_silence():
    assert "clicks alone" in refusal(read_clicks, TIDY[TIDY.clicked == 1], gaps="close")
    assert "clicks alone" in warning(read_clicks, TIDY.assign(clicked=1))


def test_positions_are_counted_within_each_query_of_a_session():
    frame = TIDY.assign(search_id=TIDY.search_id // 2).drop(columns="rank")
    assert pages(run(r'frame\["position.*\)', refusal(read_clicks, frame), frame=frame)) == LOG
    assert "cumcount" not in refusal(read_clicks, TIDY.assign(search_id=0).drop(columns="rank"))


def test_clicks_as_letters_or_blanks_and_blank_queries():
    assert pages(TIDY.assign(clicked=TIDY.clicked.map({0: "N", 1: "Y"}))) == LOG
    filling = r"frame\[.*\)"
    frame = TIDY.assign(clicked=TIDY.clicked.map({1: 1}))
    assert pages(run(filling, refusal(read_clicks, frame), frame=frame)) == LOG
    for whole in (TIDY, one_page_a_row(ASKED_TWICE)):
        frame = whole.replace({"query": {"desk": ""}})
        found = pages(run(filling, refusal(read_clicks, frame), frame=frame))
        assert found == [("(none)", *LOG[0][1:]), *LOG[1:]]


def test_advice_keeps_the_dislikes():
    frame = LONG.set_axis(["user", "app_id", "up"], axis=1).assign(up=LONG.rating > 3)
    said = refusal(read_likes, written("a.csv", frame.to_csv(index=False)))
    assert (
        likes("a.csv", **settings(said.replace("ITEM", "app_id").replace("RATING", "up"))) == LIKES
    )


@pytest.mark.filterwarnings("ignore:The default value for `spmatrix`")  # We take either.
def test_ratings_that_are_not_in_rows_get_the_code_that_reads_them():
    rows = "4 3 5\n1 1 5\n1 3 2\n2 3 4\n3 2 5\n4 1 1\n"
    written("a.mtx", f"%%MatrixMarket matrix coordinate real general\n{rows}")
    assert "scipy.io.mmread(path)" in refusal(read_likes, "a.mtx", columns=(0, 1, 2))
    assert likes(scipy.io.mmread("a.mtx")) == LIKES
    films = "7:\n101,5,2005\n104,1,2005\n8:\n103,5,2005\n9:\n101,2,2005\n102,4,2005\n"
    said = refusal(read_likes, written("a.txt", films))
    assert likes(run(r"frame = .*ffill\(\)", said, path="a.txt").dropna()) == LIKES
    wide = PIVOT.reindex(columns=[7, 8, 9, 10, 11])
    for own in (wide, wide.add_prefix("film")):
        said = refusal(read_likes, written("a.csv", own.to_csv()))
        frame = run(r"frame = .*?\)", said, path="a.csv")
        assert likes(eval(re.search(r"frame\.rename_axis.*\)", said)[0], {"frame": frame})) == LIKES


def test_features_in_a_list_get_the_code_that_spreads_them():
    frame = TABLE.iloc[:, :2].assign(vector=TABLE.iloc[:, 2:].to_numpy().tolist())
    frame = run(r"frame = .*\)", refusal(read_letor, frame), frame=frame)
    assert arrays(read_letor(frame).train) == EXPECTED


def test_a_second_grade_is_no_feature():
    assert "'human_grade' (like the grade)" in warning(read_letor, TABLE.assign(human_grade=1))


def test_a_test_file_with_no_grades_can_be_passed_over():
    written("set/train.csv", TABLE.to_csv(index=False))
    written("set/test.csv", TABLE.drop(columns="relevance").to_csv(index=False))
    found = read_letor(re.search(r"training data: (.*)\.", refusal(read_letor, "set"))[1])
    assert (arrays(found.train), found.test) == (EXPECTED, None)


def test_no_part_and_no_test_folder_is_lost_in_silence():
    first = written("set/train/part-0.txt", text(ROWS[:3]))
    written("set/test/part-0.txt", text(ROWS[:2]))
    for source in (first, "set/train", shutil.make_archive("a", "zip", "set") + "/train"):
        test = re.search(r"--set test=(.*)\.", warning(read_letor, source))[1]
        assert read_letor(source, test).test.grades.tolist() == [2, 0]
    second = written("set/train/part-1.txt", text(ROWS[3:]))
    assert "join them" in refusal(read_letor, "set")
    assert "only this one of 2 parts" in warning(read_letor, first)
    written(first, text()), Path(second).unlink()
    found = read_letor("set")
    assert (arrays(found.train), found.test.grades.tolist()) == (EXPECTED, [2, 0])
