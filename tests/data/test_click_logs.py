"""Reading click logs in the formats that occur in practice."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cascade_gym.data import read_clicks

# Each page (one list of results that a user saw), as its query, items and clicks.
PAGES = [
    ("7_0", ["10", "007", "3"], [False, True, True]),
    ("8_1", ["3", "é"], [False, False]),
    ("7_0", ["3", "10", "5"], [True, False, False]),
]
ROWS = [
    (f"p{page}", query, item, position, int(click))
    for page, (query, items, clicks) in enumerate(PAGES)
    for position, (item, click) in enumerate(zip(items, clicks, strict=True), start=1)
]
TABLE = pd.DataFrame(ROWS, columns=["page", "query", "item", "position", "click"])
CSV = TABLE.to_csv(index=False, lineterminator="\n")
# The same pages in Yandex's two layouts. Q lines are pages, C lines clicks and M lines metadata.
RELEVANCE = """1 0 Q 7 0 10 007 3
1 5 C 3
1 6 C 007
1 7 C 3
1 9 Q 8 1 3 é
2 0 Q 7 0 3 10 5
2 1 C 3
""".replace(" ", "\t")
PERSONALISED = """1 M 4 99
1 0 Q 0 7_0 1,2 10,1 007,1 3,2
1 4 Q 1 8_1 5 3,2 é,4
1 5 C 0 3
1 6 C 0 007
2 M 4 98
2 0 Q 0 7_0 1,2 3,2 10,1 5,1
2 1 C 0 3
""".replace(" ", "\t")


def written(content, name="log.txt"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def pages(source, **options):
    return sorted(read_clicks(source, **options).pages())


FORMS = {
    "relevance prediction": RELEVANCE,
    "personalised search": PERSONALISED,
    "packed, from Windows": gzip.compress(RELEVANCE.replace("\n", "\r\n").encode("utf-16")),
    "CSV": CSV,
    "no header": CSV.partition("\n")[2],
    "shuffled": TABLE.sample(frac=1, random_state=0).to_csv(sep=";"),
    "from 0, in words": TABLE.assign(position=TABLE.position - 1, click=TABLE.click == 1).to_csv(),
    "other names": TABLE.set_axis(["Session ID", "qid", "doc_id", "rank", "clicked"], axis=1)
    .iloc[:, ::-1]
    .to_csv(sep="\t"),
    "one session, two queries": CSV.replace("p1", "p0"),
    "JSON lines": TABLE.to_json(orient="records", lines=True),
    "exponents": TABLE.astype({"position": float, "click": float}).to_csv(float_format="%e"),
    "Latin-1": CSV.encode("latin-1"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_log(form):
    assert pages(written(FORMS[form])) == sorted(PAGES)
    assert read_clicks("log.txt").digest() == read_clicks(TABLE).digest()


def test_archives_binary_files_and_rows_in_memory():
    pytest.importorskip("pyarrow")
    pytest.importorskip("openpyxl")
    TABLE.to_parquet("a.parquet")
    TABLE.to_excel("a.xlsx")
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("logs/train.txt", RELEVANCE)
        archive.writestr("logs/test.txt", "")
    for source in ("a.parquet", "a.xlsx", "a.zip", ROWS, np.array(ROWS), TABLE.to_dict("records")):
        assert pages(source) == sorted(PAGES)
    assert (
        read_clicks("a.zip").description
        == "a.zip/logs/train.txt: 3 pages of 2 to 3 results, 2 queries, 5 items, 3 clicks"
    )


def test_the_digest_depends_on_the_clicks_and_the_order_of_the_items():
    changed = [
        CSV,
        CSV.replace("5,3,0", "5,3,1"),
        CSV.replace("10,2,0\np2,7_0,5,3", "10,3,0\np2,7_0,5,2"),
    ]
    assert len({read_clicks(written(text)).digest() for text in changed}) == 3


def test_columns_can_be_named_and_the_query_left_out():
    renamed = TABLE.set_axis(list("abcde"), axis=1)
    with pytest.raises(ValueError, match=r"no column is clearly the page.*columns="):
        read_clicks(renamed)
    assert pages(renamed, columns=tuple("abcde")) == sorted(PAGES)
    without_queries = sorted(("", items, clicks) for _, items, clicks in PAGES)
    for columns in (
        (0, 2, 3, 4),
        ("a", None, "c", "d", "e"),
        {"click": "e", "page": "a", "item": 2, "position": 3},
    ):
        assert pages(renamed, columns=columns) == without_queries


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (RELEVANCE + "2\t5\tC\t007\n2\t6\tC\t99\n", "2 clicks on items that weren't shown"),
        (CSV + "p1,8_1,99,,1\n", "1 click on items that weren't shown"),
        (PERSONALISED + "2\t9\tT\t1\t7_0\t1\t3,2\n", "1 test page"),
        (CSV + "p0,7_0,3,3,0\np2,7_0,3,1,1\n", "merged 2 rows"),
    ],
)
def test_what_is_left_out_is_counted_in_a_warning(text, words):
    with pytest.warns(UserWarning, match=words):
        assert pages(written(text)) == sorted(PAGES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CSV + "p1,8_1,9,2,0\n", 'page "p1" has two items in position 2'),
        (CSV + "p1,8_1,9,4,0\n", 'page "p1" has no item in position 3'),
        (CSV + "p9,8_1,9,2,0\n", 'page "p9" has no item in position 1'),
        (CSV + "p9,8_1,9,1,2\n", "line 10: the click '2' is not 0, 1, true or false"),
        (CSV + "p9,8_1,9,1.5,0\n", "line 10: the position '1.5' is not a whole number"),
        (CSV + "p9,8_1,,1,0\n", "line 10: the item is missing"),
        (CSV + "p9,8_1,9,,0\n", "line 10: the position is missing"),
        (CSV + ",,,first,often\n", "line 10: the page is missing"),
        (RELEVANCE + "3\t1\tC\t3\n", "line 8: this click doesn't follow a page"),
        (RELEVANCE + "3\t1\tQ\t7\n", "line 8: expected a Q, C or M line"),
        (CSV.partition("\n")[0], "holds no clicks"),
    ],
)
def test_a_fault_is_reported_with_its_page_or_line(text, cause):
    with pytest.raises(ValueError, match=f"^log.txt.*{cause}"):
        read_clicks(written(text))
