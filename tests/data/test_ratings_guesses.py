"""Ratings that could be read in two ways, such as rows or a matrix."""

import gzip
import json
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from cascade_gym.data import read_likes

TRIPLES = [(101, 7, 5), (101, 9, 2), (102, 9, 4), (103, 8, 5), (104, 7, 1)]
LONG = pd.DataFrame(TRIPLES, columns=["user", "item", "rating"])
PIVOT = LONG.pivot(index="user", columns="item", values="rating")


def from_text(text, name="ratings.csv", **options):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_likes(name, **options)


@pytest.mark.parametrize(
    "source",
    [
        TRIPLES,
        np.array(TRIPLES),
        np.array(TRIPLES, dtype=float),
        np.array(TRIPLES, dtype=object),
        [(f"u{user}", str(item), stars) for user, item, stars in TRIPLES],
        [(*row, 1_400_000_000) for row in TRIPLES],
        LONG.to_dict("records"),
        LONG.to_records(index=False),
        PIVOT,
        PIVOT.T,
        PIVOT.fillna(0),
        LONG.pivot_table(index="user", columns="item"),
    ],
)
def test_rows_and_pivots_in_memory_give_the_likes_of_the_long_table(source):
    likes = read_likes(source)
    assert likes.item_ids == ("7", "8", "9")
    assert likes.matrix.toarray().tolist() == [[1, 0, 0], [0, 0, 1], [0, 1, 0], [0, 0, 0]]


def test_an_array_that_could_be_either_is_refused_with_advice_for_both():
    either = np.array([[1, 1, 5], [1, 2, 3], [2, 1, 4]])
    with pytest.raises(ValueError, match=r"columns=\(0, 1, 2\).*csr_array"):
        read_likes(either)
    assert read_likes(either, columns=(0, 1, 2)).matrix.shape == (2, 2)
    assert read_likes(sparse.csr_array(either)).matrix.shape == (3, 3)


@pytest.mark.parametrize("highest", [1, 5])
def test_a_matrix_of_three_items_is_still_a_matrix(highest):
    stars = np.random.default_rng(0).integers(highest + 1, size=(60, 3))
    assert read_likes(stars).matrix.shape == (60, 3)


def test_an_unlabelled_pivot_is_refused_with_advice():
    unlabelled = PIVOT.rename_axis(index=None, columns=None)
    with pytest.raises(ValueError, match="rename_axis"):
        read_likes(unlabelled)


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "lil", "dok"])
def test_repeated_entries_add_up_in_every_sparse_form(form):
    entries = sparse.coo_matrix(([2, 3, 1, 4], ([0, 0, 1, 1], [1, 1, 0, 1])))
    likes = read_likes(entries.asformat(form))
    assert likes.matrix.toarray().tolist() == [[False, True], [False, True]]
    if form == "coo":  # The reader got `entries` itself, and must not have changed it.
        assert entries.nnz == 4


@pytest.mark.parametrize("row", ["{item},{user},5.0,1400000000", "{user},{item},5.0,1400000000"])
def test_amazons_ids_say_which_column_is_the_item(row):
    items = ["B00000000X", "043942089X"]
    text = "\n".join(row.format(user=f"A2EXAMPLE{n:04}", item=items[n % 2]) for n in range(7))
    assert from_text(text).matrix.shape == (7, 2)


def test_the_summary_says_when_the_order_was_assumed():
    assert "assumed: to change it, give columns, as in --set columns=1,0,2" in (
        from_text("1,10,5\n2,10,4\n").description
    )
    assert "assumed" not in read_likes("ratings.csv", columns=(0, 1, 2)).description
    assert "assumed" not in from_text("user,item,rating\n1,10,5\n").description


def test_a_first_row_of_0_1_2_is_a_header_unless_user_0_has_more_rows():
    likes = from_text(",0,1,2\n0,7,10,5\n1,8,10,4\n2,8,11,1\n", columns=(1, 2, 3))
    assert likes.matrix.shape == (2, 2)
    assert "column numbers" in likes.description
    likes = from_text("0,1,2\n0,3,5\n1,3,4\n")
    assert (likes.item_ids, "taken as data" in likes.description) == (("1", "3"), True)
    assert read_likes(pd.DataFrame([(0, 1, 2), (7, 3, 5)])).item_ids == ("1", "3")


def test_ids_that_differ_only_in_normal_form_are_one():
    composed, decomposed = (unicodedata.normalize(form, "café") for form in ("NFC", "NFD"))
    rows = [(composed, composed, 5), (decomposed, "tea", 5), ("bo", decomposed, 5)]
    for likes in (read_likes(rows), from_text("\n".join(",".join(map(str, r)) for r in rows))):
        assert (likes.item_ids, likes.matrix.shape) == ((composed, "tea"), (2, 2))


def test_packed_json_lines_are_found_beside_their_metadata():
    text = "\n".join(map(json.dumps, LONG.to_dict("records")))
    Path("meta_Books.jsonl").write_text('{"title": "a"}')
    Path("Books.jsonl.gz").write_bytes(gzip.compress(text.encode()))
    assert read_likes(".").digest() == read_likes(LONG).digest()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("{'user': 1}", "not JSON"),
        ('{"user": 1, "item"', "not JSON"),
        ("[1, 2, 3]", "expected a JSON object"),
        ('{"user": 1, "rating": 3}', "the item is missing"),
        ('{"user": 1, "item": [1, 2], "rating": 3}', "one value"),
    ],
)
def test_a_bad_json_line_is_reported_with_its_number(line, cause):
    good = '{"user": 1, "item": 2, "rating": 3}\n'
    with pytest.raises(ValueError, match=f"line 3: .*{cause}"):
        from_text(f"{good}\n{line}\n{good}", "r.jsonl")


@pytest.mark.parametrize("threshold", [None, 4])
def test_rows_with_further_columns_are_not_taken_for_a_matrix(threshold):
    rows = np.array([(*row, 1_400_000_000, 1, 0) for row in TRIPLES])
    with pytest.raises(ValueError, match=r"column 3 holds times.*columns=\(0, 1, 2\)"):
        read_likes(rows, min_rating=threshold)
    assert read_likes(rows, columns=(0, 1, 2)).digest() == read_likes(LONG).digest()
    with pytest.raises(ValueError, match="first two columns hold ids"):
        read_likes(np.array([(100 + n // 2, 20 + n % 3, 4, 1, 0) for n in range(12)]))


def test_a_count_and_a_code_for_not_rated_are_named():
    table = np.array([[2, -7.5, 8.5, 99], [1, 99, 99, 6.25], [3, 1, 5, 2]])
    np.savetxt("wide.csv", table, delimiter=",")
    for source in (table, pd.DataFrame(table).rename_axis(columns="item"), "wide.csv"):
        with pytest.raises(ValueError, match=r"count .* 99 stands .* np\.where\(table\[:, 1:\]"):
            read_likes(source, min_rating=5)
    likes = read_likes(np.where(table[:, 1:] == 99, np.nan, table[:, 1:]), min_rating=5)
    assert (likes.matrix.shape, likes.total_likes) == ((3, 3), 3)


def test_a_no_break_space_counts_as_an_ordinary_space():
    assert read_likes([("a b", "x", 5), ("a\xa0b", "y", 5)]).matrix.shape == (1, 2)
