"""Reading ratings in the formats that occur in practice."""

import gzip
import io
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from _cascade_core import checks
from cascade_gym.data import delimited, files, read_likes
from cascade_gym.data.ratings import reading as ratings_module
from cascade_gym.experiments import compare
from command import cli
from scenes import make

ROWS = [("1", "10", 5), ("1", "007", 2), ("2", "007", 4.5), ("3", "7", 1), ("3", "10", 4)]
# The items in the order of their ids, and who likes which.
EXPECTED = (("007", "7", "10"), [[0, 0, 1], [1, 0, 0], [0, 0, 1]])
CLEAN = "userId,movieId,rating\n1,10,5\n1,007,2\n2,007,4.5\n3,7,1\n3,10,4\n"


def lines(pattern):
    """Format each of ROWS as a line. In `pattern`, `{n}` is the row's number."""
    return "".join(pattern.format(*row, n=n) + "\n" for n, row in enumerate(ROWS, 1))


def written(content, name="ratings.csv"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def ids_and_likes(source, **options):
    likes = read_likes(source, **options)
    return likes.item_ids, likes.matrix.toarray().tolist()


@pytest.fixture(params=[False, True], ids=["one block", "many blocks"])
def _block_size(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(files, "BLOCK_CHARACTERS", 20)
        monkeypatch.setattr(delimited, "SAMPLE_CHARACTERS", 140)


LAYOUTS = {
    "u.data": lines("{}\t{}\t{}\t881250949"),
    "ratings.dat": lines("{}::{}::{}::978300760"),
    "RecBole": "user_id:token\titem_id:token\trating:float\ttimestamp:float\n"
    + lines("{}\t{}\t{}\t1"),
    "Book-Crossing": '"User-ID";"ISBN";"Book-Rating"\n' + lines('"{}";"{}";"{}"'),
    "Last.fm": "userID\tartistID\tweight\n" + lines("{}\t{}\t{}"),
    "Last.fm 360K": lines("{0:0>40}\t\t{1}\t{2}").replace("\t\t7", "\tf2fb0ff0-5679\t7"),
    "triples": lines("{} {} {}"),
    "runs of spaces": "  user   item  score\n" + lines("  {}     {:>4}   {} "),
    "spaces and decimal commas": lines("{} {} {:.1f}").replace(".", ","),
    "pipes": lines("{}|{}|{}"),
    "padded commas": lines("{}, {}, {}"),
    "other order": "SCORE,note,movie_id,User-ID\n" + lines('{2},"so, so\ngood",{1},{0}'),
    "pandas index": ",user,item,rating\n" + lines("{n},{},{},{}"),
    "R index": '"user" "item" "rating"\n' + lines('"{n}" {} {} {}'),
    "title": "Ratings, by user and item\nexported 2024-01-05\n\n" + CLEAN,
    "padded title": "My ratings;;\n;;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "title, no header": "# my ratings\n" + lines("{},{},{}"),
    "Excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "trailing commas": "user,item,rating\n" + lines("{},{},{},"),
    "quoted decimal commas": CLEAN.replace("4.5", '"4,5"'),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "spaces, then a tab": lines("{} {} {}\t3{n}"),
    "pandas' column numbers": "0,1,2\n" + lines("{},{},{}"),
    "the same with its index": ",0,1,2\n" + lines("{n},{},{},{}"),
    "JSON lines": lines('{{"reviewerID": {}, "style": {{"a": 1}}, "asin": "{}", "overall": {}}}\n'),
    "Amazon 2023": lines(
        '{{"rating":{2},"title":"","asin":{n},"parent_asin":"{1}","user_id":{0}}}'
    ),
    "a JSON list": pd.DataFrame(ROWS, columns=["user", "item", "stars"]).to_json(
        orient="records", indent=1
    ),
    "repeats keep the last": CLEAN.replace("rating\n", "rating\n3,7,5\n1,10,1\n"),
}


@pytest.mark.usefixtures("_block_size")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_likes(layout):
    assert ids_and_likes(written(LAYOUTS[layout])) == EXPECTED


@pytest.mark.parametrize(
    ("name", "titles_name", "ratings", "titles"),
    [
        (
            "ml-100k/u.data",
            "u.item",
            LAYOUTS["u.data"],
            "7|Léon, le film|1994|0|1\n10|B|1995|0|0\n",
        ),
        (
            "ml-1m/ratings.dat",
            "movies.dat",
            LAYOUTS["ratings.dat"],
            "7::Léon, le film::A|B\n10::B::A|C\n",
        ),
        (
            "ml-25m/ratings.csv",
            "movies.csv",
            CLEAN,
            'movieId,title,genres\n7,"Léon, le film",A|B\n10,B,A\n',
        ),
        (
            "x/x.inter",
            "x.item",
            LAYOUTS["RecBole"],
            "item_id:token\tmovie_title:token_seq\n7\tLéon, le film\n",
        ),
    ],
)
def test_downloads_are_read_in_place_with_their_titles(name, titles_name, ratings, titles):
    folder = Path(name).parent.name
    members = {name: ratings.encode(), f"{folder}/{titles_name}": titles.encode("latin-1")}
    members |= {
        f"{folder}/{other}": b"1,2,3\n"
        for other in ("tags.csv", "u1.base", "genome-scores.csv", "README.txt")
    }
    written(zipped(members | {f"__MACOSX/{name}": b"\0"}), "download.zip")
    found = [read_likes("download.zip"), read_likes(f"download.zip/{name}")]
    assert [path.name for path in Path().iterdir()] == ["download.zip"]
    for member, content in members.items():
        written(content, member)
    for likes in [*found, *map(read_likes, (name, folder, "."))]:
        assert (likes.item_ids, likes.matrix.toarray().tolist()) == EXPECTED
        assert likes.item_titles[:2] == ("007", "Léon, le film")
    env = make("RatingsCascadeBandit-v0", ratings=name, n_slots=1, render_mode="ansi")
    env.reset(seed=0)
    env.step([1])
    assert "Léon, le film" in env.render()


def other_formats():
    """Return the content of each binary or compressed file with ROWS, by file name."""
    pytest.importorskip("pyarrow")
    pytest.importorskip("openpyxl")
    frame = pd.DataFrame(ROWS, columns=["user", "item", "rating"])
    book = io.BytesIO()
    frame.astype({"user": float}).to_excel(book, startrow=2)
    packed = {"r.csv.gz": gzip.compress(CLEAN.encode(), mtime=0), "r.zip": zipped({"r.csv": CLEAN})}
    return packed | {"r.parquet": frame.to_parquet(), "r.xlsx": book.getvalue()}


def test_other_formats_and_frames():
    frame = pd.DataFrame(ROWS, columns=["user", "item", "rating"])
    paths = [written(content, name) for name, content in other_formats().items()]
    frames = [
        frame.set_index(["user", "item"]),
        frame.astype("category"),
        frame.convert_dtypes(),
        pd.DataFrame(ROWS),
    ]
    for source in paths + frames:
        assert ids_and_likes(source) == EXPECTED


@pytest.mark.parametrize(
    ("name", "package"), [("r.parquet", "pyarrow.parquet"), ("r.xlsx", "openpyxl")]
)
def test_a_missing_reader_is_named(name, package, monkeypatch):
    written(other_formats()[name], name)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package.split('.')[0]}"):
        read_likes(name)


@pytest.mark.parametrize(
    "text", ["1,10\n2,7\n", "user,item,timestamp\n1,10,5\n2,7,6\n", "user 1,10\nuser 2,7\n"]
)
def test_with_no_rating_every_row_is_a_like(text):
    assert ids_and_likes(written(text)) == (("7", "10"), [[0, 1], [1, 0]])


def test_awkward_ids_are_kept_unchanged():
    escaped_quotes = '"User-ID";"ISBN";"Book-Rating"\n"1";"a\\"b\\"";"5"\n"1";"c\\";"5"\n'
    assert ids_and_likes(written(escaped_quotes))[0] == ('a"b"', "c\\")
    with pytest.warns(UserWarning, match='kept "NA" as an id'):
        item_ids, _ = ids_and_likes(written('1\t"Weird Al" Y\t5\n1\t12" mix\t5\n2\tNA\t5\n'))
    assert item_ids == ('"Weird Al" Y', '12" mix', "NA")
    late_accent = "".join(f"{n},a,5\n" for n in range(20_000)) + "1,€é,5\n"
    assert ids_and_likes(written(late_accent.encode("cp1252")))[0] == ("a", "€é")
    assert "was read as cp1252" in read_likes("ratings.csv").description


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("who,what,how\n" + lines("{},{},{}"), ("who", "what", "how")),
        ("who,what,how\n" + lines("{},{},{}"), (0, 1, 2)),
        ("user,item,rating,score\n" + lines("{},{},{},1"), ("user", "item", "rating")),
        ("user,item,liked\n" + lines("{},{},{}"), ("user", 1, "liked")),
        (lines("{n},{},{},{}"), (1, 2, 3)),
        (lines("{2},{0},{1}"), (1, 2, 0)),
    ],
)
def test_ambiguous_columns_are_never_guessed(text, columns):
    with pytest.raises(ValueError, match=r"It starts .*'10'.*--set columns="):
        read_likes(written(text))
    assert ids_and_likes("ratings.csv", columns=columns) == EXPECTED


@pytest.mark.usefixtures("_block_size")
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("4,10,n/a?", 'the rating "n/a\\?" is not a number'),
        ("4,10,inf", "not a number"),
        ('4,10,"1,250"', "decimals or thousands"),
        ("4,10", "expected 3 cells but found 2"),
        ("4,10,4,5", "expected 3 cells but found 4"),
        (",10,4", "the user is missing"),
        ('4,"10,4', "quote"),
        ("4,\0,4", "not text"),
    ],
)
def test_a_malformed_row_is_reported_with_its_line(row, cause):
    good = lines("{},{},{}") * 6
    with pytest.raises(ValueError, match=f"^ratings.csv, line 38: .*{cause}"):
        read_likes(written(f"{CLEAN}\n{good}{row}\n{good}"))


@pytest.mark.parametrize("row", ["1,10", "1,10,x", "u1,10", '1,"10"x,5'])
def test_a_malformed_first_row_is_not_taken_for_a_title(row):
    with pytest.raises(ValueError, match="line 1"):
        read_likes(written(row + "\n" + lines("{},{},{}")))


def test_a_point_that_may_mark_thousands_is_refused_but_three_decimals_are_not():
    for text in ("1;1;4.936\n1;2;1.234\n", "1\t1\t4.936\n1\t2\t250\n"):
        with pytest.raises(ValueError, match=r"line 1: .*decimals or thousands"):
            read_likes(written(text))
    assert read_likes(written("1,1,4.936\n1,2,1.234\n")).total_likes == 1


@pytest.mark.usefixtures("_block_size")
def test_long_ids_that_differ_in_any_character_stay_distinct():
    ids = [
        "x" * at + "y" + "x" * (length - at)
        for length in (7, 8, 16, 30, 200)
        for at in range(0, length, 7)
    ]
    found = ratings_module.read_ratings(
        written("".join(f"{n},{x},5\n" for n, x in enumerate(ids * 2))), None
    )
    assert [found.item_ids[item] for item in found.items] == ids * 2
    assert len(found.item_ids) == len(ids)


def test_a_stray_byte_does_not_garble_the_rest_of_a_utf8_file():
    with pytest.warns(UserWarning, match="line 3: a stray byte"):
        item_ids, _ = ids_and_likes(written("1,é,5\n2,é,5\n".encode() + b"3,x\xff,5\n"))
    assert item_ids == (r"x\xff", "é")
    far_apart = "1,é,5\n".encode() + b"2,a,5\n" * 50_000 + b"3,x\xff,5\n"
    with pytest.warns(UserWarning, match="line 50002: a stray byte"):
        assert ids_and_likes(written(far_apart))[0] == ("a", r"x\xff", "é")


def test_ids_written_as_floats_keep_their_order():
    assert ids_and_likes(written("user,item\n1.0,10.0\n2.0,9.0\n"))[0] == ("9.0", "10.0")


def test_rows_with_no_rating_are_counted_in_a_warning():
    with pytest.warns(UserWarning, match="left out 2 rows with no rating"):
        assert ids_and_likes(written(CLEAN + "9,99,\n1,10,NA\n")) == EXPECTED


def test_the_command_says_what_it_read_and_takes_columns():
    written("who;what;plays\n" + lines("{};{};{}00").replace("4.500", "450"))
    done = cli(
        "compare",
        "CTS",
        "--ratings",
        "ratings.csv",
        "--set",
        "columns=who,what,plays",
        "--set",
        "min_rating=300",
        "-K",
        1,
        "-T",
        9,
        "--jobs",
        1,
    )
    assert done.stdout.startswith(
        "Read ratings.csv (user=who, item=what, rating=plays): 3 users, 3 items, 3 likes (rating "
        ">= 300)"
    )


def test_an_experiment_reads_its_file_once(monkeypatch):
    reads = []
    read_ratings = ratings_module.read_ratings

    def recording(*arguments):
        reads.append(arguments)
        return read_ratings(*arguments)

    monkeypatch.setattr(ratings_module, "read_ratings", recording)
    compare(["CTS", "Greedy"], None, {"ratings": written(CLEAN), "n_slots": 1}, 9, 3, jobs=1)
    assert len(reads) == 1


def test_an_archive_with_two_candidates_names_them():
    with pytest.raises(ValueError, match=r"several possible ratings files: .* a\.csv, b\.csv"):
        read_likes(written(zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "two.zip"))


def test_archives_that_unpack_past_the_limits_are_refused(monkeypatch):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("ratings.csv", CLEAN)
        archive.filelist[0].file_size = 2**40
    with pytest.raises(ValueError, match="above the limit of 16 GiB"):
        read_likes(written(content.getvalue(), "huge.zip"))
    written(gzip.compress(b"1,2,3\n" * 10**6), "ratings.gz")
    monkeypatch.setattr(files, "_SUSPECT_SIZE", 1_000)
    with pytest.raises(ValueError, match="200 times its packed size"):
        read_likes("ratings.gz")
    monkeypatch.setattr(checks, "MAX_UNPACKED_BYTES", 100_000)
    with pytest.raises(ValueError, match="above the limit of 0 GiB"):
        read_likes("ratings.gz")
