"""Property tests of the ratings reader, on random CSV dialects and on damaged files."""

import csv
import io
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cascade_gym.data import read_likes
from cascade_gym.data.ratings import reading as ratings_module
from test_ratings_files import CLEAN, LAYOUTS, other_formats, written

pytestmark = pytest.mark.slow

IDS = st.one_of(
    st.sampled_from(["NA", "null", "007", "7", "0", "1e3", "nan"]),
    st.text("abcXYZ0123456789éßøЖя名前🙂_-", min_size=1, max_size=6),
)


@pytest.mark.filterwarnings("ignore:.* as an id. If it marks a missing")
@settings(max_examples=250)
@given(
    rows=st.lists(st.tuples(IDS, IDS, st.integers(1, 10)), min_size=1, max_size=25),
    delimiter=st.sampled_from(",\t;| "),
    order=st.none() | st.permutations(range(4)),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    decimal=st.sampled_from(".,"),
    title=st.booleans(),
)
def test_random_ratings_in_random_dialects_read_back(
    rows, delimiter, order, encoding, line_end, quoting, decimal, title
):
    rows = [*rows, ("1", "1", 10), ("a", "a", 10)]  # Among text ids, "NA" is an id too.
    if encoding == "cp1252":
        rows = [
            (*(x.encode(encoding, "replace").decode(encoding) for x in row[:2]), row[2])
            for row in rows
        ]
    table = [
        [user, item, str(half_stars / 2).replace(".", decimal), "964982703"]
        for user, item, half_stars in rows
    ]
    if order is not None:
        table = [
            [row[at] for at in order] for row in [["UserID", "item_id", "Rating", "time"], *table]
        ]
    text = io.StringIO()
    if title:
        text.write(f"Survey export{line_end}{line_end}")
    csv.writer(text, delimiter=delimiter, lineterminator=line_end, quoting=quoting).writerows(table)

    found = ratings_module.read_ratings(written(text.getvalue().encode(encoding)), None)
    triples = zip(found.users, found.items, found.values, strict=True)
    read = [((found.user_ids[user], found.item_ids[item]), value) for user, item, value in triples]
    expected = {(user, item): half_stars / 2 for user, item, half_stars in rows}
    assert sorted(read) == sorted(expected.items())


@pytest.fixture(scope="module")
def intact_files():
    texts = [text.encode() for text in LAYOUTS.values()] + [CLEAN.encode("utf-16")]
    return texts + list(other_formats().values()) * 4


@settings(max_examples=400)
@given(
    file_number=st.integers(0, 999),
    edits=st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 40),
            st.binary(max_size=4) | st.sampled_from([b'"', b"\n", b",", b"\t", b"::"]),
        ),
        min_size=1,
        max_size=4,
    ),
)
def test_a_damaged_file_gives_a_result_or_an_error_that_names_it(intact_files, file_number, edits):
    content = intact_files[file_number % len(intact_files)]
    for fraction, cut, inserted in edits:
        at = int(fraction * len(content))
        n_removed = cut if cut % 2 else len(inserted)  # Half of the edits keep the file's length.
        content = content[:at] + inserted + content[at + n_removed :]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            outcome = read_likes(written(content, "damaged")).description
        except ValueError as error:
            outcome = str(error)
    assert "damaged" in outcome
    assert "\n" not in outcome
