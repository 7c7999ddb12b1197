"""Reading learning-to-rank files in the formats in which they are published."""

import bz2
import gzip
import shutil
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from gymnasium import make

from cascade_gym.data import files, read_letor

# Each document's grade, query and features.
ROWS = [
    (2, "a", (4, 0, 7)),
    (0, "a", (0, 0, 7)),
    (1, "a", (1, 0, 7)),
    (0, "b", (5, -2, 0)),
    (1, "b", (3, 2, 0)),
]
# The scaled features, the grades and the query starts that ROWS should give.
EXPECTED = [[[1, 0, 0], [0, 0, 0], [0.25, 0, 0], [1, 0, 0], [0, 1, 0]], [2, 0, 1, 0, 1], [0, 3, 5]]


def svmlight(rows=ROWS, first=1, sparse=False, qid=True, end="\n", separator=" "):
    """Write rows in the SVMlight format, with feature indices that start at `first`."""
    lines = []
    for grade, query, values in rows:
        words = [str(grade)]
        if qid:
            words.append(f"qid:{query}")
        words += [f"{index}:{x}" for index, x in enumerate(values, first) if x or not sparse]
        lines.append(separator.join(words) + end)
    return "".join(lines)


def written(name, content):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def arrays(queries):
    return [part.tolist() for part in queries]


@pytest.fixture(autouse=True, params=[2**20, 10], ids=["one block", "many blocks"])
def _block_size(request, monkeypatch):
    monkeypatch.setattr(files, "BLOCK_CHARACTERS", request.param)


FORMS = {
    "LETOR": svmlight(end=" #docid = GX0:1 inc = 1 é\n"),
    "MSLR": svmlight(end=" \r\n"),
    "sparse": svmlight(sparse=True),
    "from 0": svmlight(first=0),
    "tabs and empty lines": "# made up\n" + svmlight(separator="\t ", end="\n\n"),
    "queries apart": svmlight([ROWS[index] for index in (0, 3, 1, 4, 2)]),
    "huge values": svmlight([(g, q, [x * 2.0**1021 for x in values]) for g, q, values in ROWS]),
    "UTF-16": svmlight().encode("utf-16"),
    "packed": gzip.compress(svmlight().encode()),
    "bzip2": bz2.compress(svmlight().encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_queries(form):
    assert arrays(read_letor(written("data", FORMS[form])).train) == EXPECTED


def test_lightgbms_query_files_and_its_test_file_are_found():
    for name in ("rank.train", "rank.test"):
        written(f"rank/{name}", svmlight(qid=False, sparse=True))
        written(f"rank/{name}.query", "3\n2\n")
    found = read_letor("rank")
    assert arrays(found.train) == arrays(found.test) == EXPECTED
    assert read_letor("rank/rank.train").test is None
    written("rank/rank.train.query", "3\n3\n")
    with pytest.raises(ValueError, match=r"adds up to 6 rows, but rank\.train has 5"):
        read_letor("rank")


def test_folds_are_read_in_place_and_the_first_is_the_default():
    with zipfile.ZipFile("sets.zip", "w") as archive:
        for fold, rows in (("Fold1", ROWS), ("Fold2", ROWS[:3])):
            for name, split_rows in (("train", rows), ("vali", ROWS[3:]), ("test", ROWS[:2])):
                archive.writestr(f"MSLR/{fold}/{name}.txt", svmlight(split_rows))
        archive.extractall()
    for source in ("sets.zip", "MSLR", "MSLR/Fold1"):
        found = read_letor(source)
        assert (arrays(found.train), found.test.grades.tolist()) == (EXPECTED, [2, 0])
    assert read_letor("sets.zip/MSLR/Fold2").train.starts.tolist() == [0, 3]


def test_a_test_file_with_further_features_gets_the_same_columns():
    found = read_letor(
        written("a", "1 qid:1 1:1\n0 qid:1\n"), written("b", "1 qid:1 3:1\n0 qid:1\n")
    )
    assert (found.train.features[0].tolist(), found.test.features[0].tolist()) == (
        [1, 0, 0],
        [0, 0, 1],
    )


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("x qid:a 1:1", "starts with its grade"),
        ("-2 qid:a 1:1", "starts with its grade"),
        ("0.5 qid:a 1:1", "starts with its grade"),
        ("1 1:1", "has no qid"),
        ("1 qid: 1:1", "no query id"),
        ("1 qid:a 1:", "not index:value"),
        ("1 qid:a 7 1:1", "not index:value"),
        ("1 qid:a 1:2:3 4", "not index:value"),
        ("1 qid:a 1:0,5", "not index:value"),
        ("1 qid:a 1:inf", "not index:value"),
        ("1 qid:a 1:1e999", "not index:value"),
        ("1 qid:a -1:1", "not index:value"),
        ("1 qid:a 99999999999:1", "limit of 4,096 features"),
    ],
)
def test_a_malformed_row_is_reported_with_its_line(row, cause):
    with pytest.raises(ValueError, match=f"^bad.txt, line 7: .*{cause}"):
        read_letor(written("bad.txt", f"{svmlight()}\n{row}\n{svmlight()}"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no documents"),
        ("0 qid:1 1:1\n", "no relevant"),
        ("1 qid:1\n", "no features"),
        ("1 1:1\n", "no qid"),
    ],
)
def test_a_file_with_no_usable_queries_is_refused(content, cause):
    with pytest.raises(ValueError, match=cause):
        read_letor(written("bad.txt", content))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("0 qid:a 1:0", "-1 qid:a 1:0", "1 unjudged document"),
        ("2:-2", "2:9 2:-2", "1 repeated index"),
        ("3:0", "3:NULL", "2 missing values"),
    ],
)
def test_each_repaired_value_is_counted_in_a_warning(old, new, words):
    with pytest.warns(UserWarning, match=words):
        assert arrays(read_letor(written("data", svmlight().replace(old, new))).train) == EXPECTED


def test_a_missing_value_is_the_querys_lowest_and_not_zero():
    with pytest.warns(UserWarning, match="1 missing value"):
        found = read_letor(written("data", "1 qid:1 1:6\n0 qid:1 1:nan\n0 qid:1 1:4\n0 qid:1 1:5"))
    assert found.train.features.ravel().tolist() == [1, 0, 0, 0.5]


def test_click_models_handle_grades_with_gaps():
    with pytest.warns(UserWarning, match="0, 1, 5, have gaps"):
        data = read_letor(written("data", "5 qid:1 1:3\n1 qid:1 1:2\n0 qid:1 1:1\n"))
    for users, weights in (("navigational", [0.05, 0.5, 0.95]), ("cascade", [0, 1 / 32, 31 / 32])):
        env = make("LetorBandit-v0", data=data, users=users, n_slots=2)
        assert sorted(env.unwrapped.weights) == weights


@pytest.mark.parametrize("names", [("train.txt", "test.txt"), ("part-0.txt", "part-0.txt")])
def test_train_and_test_folders_are_both_read_packed_or_not(names):
    written(f"set/train/{names[0]}", svmlight())
    written(f"set/test/{names[1]}", svmlight(ROWS[:2]))
    packed = [shutil.make_archive("a", kind, ".", "set") for kind in ("zip", "gztar", "bztar")]
    for source in ("set", *packed):
        found = read_letor(source)
        assert (arrays(found.train), found.test.grades.tolist()) == (EXPECTED, [2, 0])
    written(f"set/test/{names[1]}.bz2", bz2.compress(svmlight().encode()))
    with pytest.warns(UserWarning, match="read no test queries.*--set test=set"):
        assert read_letor("set").test is None


def test_a_cut_archive_is_refused_by_name():
    written("set/train.txt", svmlight())
    whole = Path(shutil.make_archive("a", "gztar", "set")).read_bytes()
    with pytest.raises(ValueError, match=r"cut\.tgz is damaged"):
        read_letor(written("cut.tgz", whole[: len(whole) // 2]))


TABLE = pd.DataFrame(
    [(query, grade, *values) for grade, query, values in ROWS],
    columns=["qid", "relevance", "bm25", "age", "paid"],
)


def test_a_table_gives_the_same_queries():
    pytest.importorskip("pyarrow")
    TABLE.to_parquet("a.parquet")
    european = TABLE.assign(bm25=TABLE.bm25 / 4).to_csv(sep=";", decimal=",", index=False)
    for source in (TABLE, "a.parquet", written("a.csv", european)):
        assert arrays(read_letor(source).train) == EXPECTED
    assert arrays(read_letor(TABLE, TABLE.iloc[:, ::-1]).test) == EXPECTED
    bare = written("b.csv", TABLE.to_csv(header=False, index=False))
    with pytest.raises(ValueError, match="--set columns=query:0,grade:1"):
        read_letor(bare)
    assert arrays(read_letor(bare, columns=("query:0", "grade:1")).train) == EXPECTED


def test_ids_and_text_are_not_features_unless_they_are_named():
    table = TABLE.assign(docId=[5, 3, 1, 8, 9], title="x", clicked=1)
    with pytest.warns(UserWarning, match=r"'docId' \(ids\); 'title' \(text\); 'clicked'"):
        assert arrays(read_letor(table).train) == EXPECTED
    named = {"query": "qid", "grade": "relevance", "features": ["docId"]}
    assert read_letor(table, columns=named).train.features.ravel().tolist() == [1, 0.5, 0, 0, 1]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("b,0.5,1,1,1", "the grade '0.5' is not"),
        (",1,1,1,1", "the query is missing"),
        ("b,1,high,1,1", "bm25 has 'high'"),
        ('b,1,"1,250",1,1', "decimals or thousands"),
    ],
)
def test_a_tables_bad_cell_is_reported_with_its_line(row, cause):
    with pytest.raises(ValueError, match=f"line 7: .*{cause}"):
        read_letor(written("bad.csv", TABLE.to_csv(index=False) + row))
