"""`cascade-gym grade`, on a class whose notebooks went wrong in every usual way."""

import _thread
import csv
import json
import os
import signal
import sys
import threading
import types
from pathlib import Path

import pytest

from cascade_gym.experiments.execution import worker_process
from cascade_gym.labs.collecting import find_submissions
from cascade_gym.labs.submissions import cells_to_run, installed_labs, labs_in, read_notebook
from command import cli, wait_until
from scenes import ROOT

pytest.importorskip("IPython")
pytestmark = pytest.mark.slow

PATTERN = "submissions/*/*.ipynb"
EXERCISES_BY_LAB = {1: 4, 2: 4, 3: 5, 4: 4, 5: 4, 6: 3, 7: 4}
# Lab 1's first answer, and a wrong one.
RIGHT = "return 1 - np.prod(1 - weights[ranking])"
WRONG = "return weights[ranking].sum()"
LOOP = "while True: import time; time.sleep(0.05)"
HEADER = "def click_chance(weights, ranking):\n    "


def code(source):
    return {"cell_type": "code", "source": source}


def cells(lab=1, solved=True):
    notebooks = sorted(ROOT.glob(f"cascade_gym/labs/notebooks/{lab}_*.ipynb"))
    found = json.loads(notebooks[solved].read_bytes())["cells"]
    return [cell | {"source": "".join(cell["source"])} for cell in found]


def edited(old, new, notebook=None):
    notebook = notebook or cells()
    assert any(old in cell["source"] for cell in notebook)
    return [cell | {"source": cell["source"].replace(old, new)} for cell in notebook]


def as_bytes(notebook, encoding="utf-8"):
    return json.dumps({"nbformat": 4, "cells": notebook}, ensure_ascii=False).encode(encoding)


def submit(file, content):
    path = Path("submissions", file)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else as_bytes(content))


def sheet(folder="marks"):
    with Path(folder, "grades.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


SETTINGS = """%pip install nothing
%conda install nothing
!exit 1
%matplotlib widget
%config InlineBackend.figure_format = 'retina'
from math import prod"""
BUSY = """from pathlib import Path
Path("helper.py").write_text("overwritten")
plt.plot([1, 2])
plt.show()
print("😀" * 10**7)"""
# The lab's own later cells assign `chance` and `log`.
WITH_HELPER = "return chance(weights[ranking])\ndef chance(w): return 1 - np.prod(1 - w)"
WITH_LOG = "return 1 - np.exp(log(1 - weights[ranking]).sum())\nfrom numpy import log"
WITH_MAX = "return clicks / [max(count, 1) for count in examined]"
# The notebook of each student, its score out of 4, and words of its `problems`.
CLASS = {
    "wrong": (edited(RIGHT, WRONG), 3, "Wrong or unanswered: click_chance."),
    "names reused after the checks": (
        [
            *edited(
                "return clicks / np.maximum(examined, 1)", WITH_MAX, edited(RIGHT, WITH_HELPER)
            ),
            code("max = naive.max()\nnp.cumprod = None"),
        ],
        4,
        "",
    ),
    "helper below the check": (
        [
            *edited(RIGHT, "return hit(weights[ranking])"),
            code("hit = lambda w: 1 - np.prod(1 - w)"),
        ],
        4,
        "",
    ),
    "helper spoilt above the check": (
        edited(
            "check(click_chance)", "chance = sum\ncheck(click_chance)", edited(RIGHT, WITH_HELPER)
        ),
        3,
        "click_chance",
    ),
    "syntax": (edited(RIGHT, "return (1 -"), 3, "Code cell 5 raised SyntaxError"),
    "loop in an answer": (edited(RIGHT, LOOP), 3, "passed the timeout of 5 s"),
    "loop below an answer": (edited(RIGHT, f"{RIGHT}\n{LOOP}"), 4, f"stopped at `{LOOP}`"),
    "input in an answer": (edited(RIGHT, "return float(input())"), 3, "click_chance"),
    "input in a cell": ([code("name = input('Name?')"), *cells()], 4, "nobody can type"),
    "no checks": (
        [cell for cell in edited(RIGHT, WITH_LOG) if "check(" not in cell["source"]],
        4,
        "",
    ),
    "own check": (
        edited("from cascade_gym.labs import check", "check = print", edited(RIGHT, WRONG)),
        3,
        "click_chance",
    ),
    "check in the answer's cell": (
        edited(
            RIGHT,
            "return 1 - prod(1 - weights[ranking])\ncheck(len)\n"
            "prod = np.prod\ncheck(click_chance)\nprod = 0.5",
        ),
        4,
        "",
    ),
    "reversed": (cells()[::-1], 4, ""),
    "decorator below": (
        [*edited(HEADER, f"@functools.wraps(len)\n{HEADER}"), code("import functools")],
        4,
        "",
    ),
    "redefined": ([*cells(), code(HEADER + WRONG)], 3, "the last definition counts"),
    "above the untouched exercise": (
        [code(HEADER + RIGHT), *cells(solved=False)],
        1,
        "unanswered: examined_items, click_rates, naive_limits.",
    ),
    "name reused": ([*cells(), code("click_rates = click_rates(log, 4)")], 4, ""),
    "exits": ([code("import sys; sys.exit(3)"), code("exit()"), *cells()], 4, "SystemExit: 3"),
    "dies": (edited(RIGHT, "import os; os._exit(0)"), 3, "process died"),
    "bad error": ([code("class E(Exception): __str__ = None\nraise E"), *cells()], 4, "raised E,"),
    "long error": ([code("raise ValueError('=1\\n' * 10**6)"), *cells()], 4, "ValueError: =1 =1"),
    "magics": (
        [code(SETTINGS), *edited(HEADER, f"%%time\n{HEADER}", edited("np.prod(", "prod("))],
        4,
        "",
    ),
    "helper": (
        [
            code("from helper import *"),
            *edited(RIGHT, "return any_click(weights[ranking])"),
            code(BUSY),
        ],
        4,
        "",
    ),
    "no helper": (edited(RIGHT, "from helper import any_click"), 3, "click_chance"),
    "Zoë 李": (as_bytes(edited("\n", "\r\n"), "utf-8-sig"), 4, ""),
    "=1+1": (cells(), 4, ""),
}
# These students get no mark.
NO_LAB = {
    "not JSON": (b"<html>Sign in</html>", "is not a notebook: it isn't JSON"),
    "cut short": (as_bytes(cells())[:2_000], "is not a notebook: it isn't JSON"),
    "empty": (b"", "it is empty"),
    "other JSON": (b"[1]", "no list of cells"),
    "other notebook": ([code("def top_k(): pass")], "is not a lab"),
}


@pytest.fixture(scope="module")
def graded(tmp_path_factory):
    """Grade the whole class with one command."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("class"))
        for student, (content, *_) in (CLASS | NO_LAB).items():
            submit(f"{student}/4_features (1).ipynb", content)  # The name is another lab's.
        submit("helper/helper.py", b"any_click = lambda w: 1 - (1 - w).prod()")
        submit("wrong/.ipynb_checkpoints/a-checkpoint.ipynb", cells())
        submit("twice/final.ipynb", cells())
        submit("twice/new/lab.ipynb", cells())
        submit("twice/draft.ipynb", cells(solved=False))
        submit("script/1_the_cascade.py", b"")
        submit("packed.zip", b"")
        submit("loose.ipynb", cells())
        before = contents("submissions")
        done = cli("grade", PATTERN, "--out", "marks", "--timeout", 5, "--jobs", 2)
        rows = sheet()
        return types.SimpleNamespace(
            done=done,
            rows=rows,
            row={row["student"].removeprefix("'"): row for row in rows},
            feedback={path.stem: path.read_text("utf-8") for path in Path().glob("marks/*/*.txt")},
            is_unchanged=contents("submissions") == before,
        )


@pytest.mark.parametrize("student", CLASS)
def test_a_mishap_costs_only_the_exercise_that_depends_on_it(graded, student):
    _, score, words = CLASS[student]
    row = graded.row[student]
    assert (row["lab"], row["score"], row["out_of"]) == ("1", str(score), "4"), row
    assert words in row["problems"] if words else row["problems"] == ""
    assert f"Score: {score} out of 4" in graded.feedback[student]


@pytest.mark.parametrize(
    ("student", "words"),
    [
        *((student, words) for student, (_, words) in NO_LAB.items()),
        ("script", 'has no "*.ipynb". It has "1_the_cascade.py".'),
        ("packed.zip", "is an archive"),
        ("loose.ipynb", "doesn't match"),
    ],
)
def test_a_submission_that_is_no_lab_gets_a_row_with_no_mark(graded, student, words):
    row = graded.row[student]
    assert (row["lab"], row["score"], row["out_of"]) == ("", "", "")
    assert words in row["problems"]


def test_the_sheet_has_one_row_for_each_submission_and_keeps_text_as_text(graded):
    assert graded.done.exit_code == 0
    assert list(graded.rows[0]) == ["student", "lab", "score", "out_of", "problems"]
    assert len(graded.rows) == len(CLASS) + len(NO_LAB) + 5
    assert graded.row["=1+1"]["student"] == "'=1+1"
    assert len(graded.row["long error"]["problems"]) < 2_000


def test_the_submissions_are_never_changed(graded):
    assert graded.is_unchanged


def test_the_feedback_has_the_failing_case(graded):
    # The sum is 0.5 + 0.4, and the chance of a click is 1 − 0.5 × 0.6.
    case = "ranking=[0, 2] you gave 0.9, but it should be 0.7. A sum counts"
    assert case in graded.feedback["wrong"]
    assert graded.feedback["wrong"].count(": right.") == 3


def test_two_notebooks_from_one_student_are_both_graded_and_named(graded):
    draft, final = (row for row in graded.rows if row["student"] == "twice")
    assert (draft["score"], final["score"]) == ("0", "4")
    assert final["problems"] == (
        '"final.ipynb" is one of 2 copies from this student. '
        'Also submitted, but not graded: "new/lab.ipynb".'
    )
    assert graded.feedback["twice"].count("Score:") == 2


def test_a_students_other_notebooks_and_archives_are_named():
    named = ["Copy of lab", "v1/A.IPYNB", "final/lab.ipynb", "final.ipynb.txt", "late.tar.gz"]
    unnamed = [
        "final.zip",
        "helper.py",
        ".ipynb_checkpoints/a.ipynb",
        "env/pyvenv.cfg",
        "env/a.zip",
    ]
    for name in ["lab.ipynb", *named, *unnamed]:
        submit(f"ada/{name}", cells() if name == "Copy of lab" else b"")
    (row,) = find_submissions(PATTERN, out=None)
    assert sorted(row.problems.split('"')[1::2]) == sorted(named)


@pytest.mark.parametrize(
    ("pattern", "graded_files", "other_files"),
    [
        (
            "*_*.ipynb",
            {"adamsamy_119_9119_1_the_cascade.ipynb": "adamsamy"},
            {"bo_1_2_lab.py": "bo", "cy_3_4_lab.ipynb.json": "cy", "di.html": "di.html"},
        ),
        ("*.ipynb", {"J. Li.ipynb": "J. Li"}, {"K. Li.html": "K. Li", "bo.zip": "bo"}),
        ("* - *.ipynb", {"Ann Lee - lab - 2.ipynb": "Ann Lee"}, {"Bo Ek - lab": "Bo Ek"}),
        ("lab1 - *.ipynb", {"lab1 - Ann Lee.ipynb": "Ann Lee"}, {"lab1 - Bo.pdf": "Bo"}),
        (
            "*_assignsubmission_*/**/*.ipynb",
            {
                "Ada_1_assignsubmission_file/lab.ipynb": "Ada_1",
                "Ada_2_assignsubmission_file_/week/1/lab.ipynb": "Ada_2",
            },
            {"Bo_3_assignsubmission_file/week/lab.pdf": "Bo_3"},
        ),
        ("**/*.ipynb", {"ada/week/lab.ipynb": "ada"}, {"bo/week/lab.pdf": "bo"}),
    ],
)
def test_each_student_in_a_download_gets_a_row_by_name(pattern, graded_files, other_files):
    for name in graded_files | other_files:
        submit(name, b"")
    rows = find_submissions(f"submissions/{pattern}", out=None)
    assert [row.student for row in rows if not row.is_skipped] == list(graded_files.values())
    assert {row.student for row in rows if row.is_skipped} == set(other_files.values())
    assert len(rows) == len(graded_files | other_files)


@pytest.mark.parametrize("out", ["submissions", "submissions/marks", "submissions/results/1"])
def test_an_earlier_gradings_output_is_no_student(out):
    submit("ada/a.ipynb", b"")
    assert cli("grade", PATTERN, "--out", out).exit_code == 0
    assert [row.student for row in find_submissions(PATTERN, out=None)] == ["ada"]


def test_each_solved_lab_gets_full_marks_and_each_untouched_one_gets_none():
    pytest.importorskip("stable_baselines3")
    cli("labs", "labs", "--solutions")
    assert cli("grade", "labs/*.ipynb", "--out", "marks", "--jobs", 2).exit_code == 0
    marks = [(int(row["lab"]), int(row["score"]), int(row["out_of"])) for row in sheet()]
    assert marks == [(lab, score, n) for lab, n in EXERCISES_BY_LAB.items() for score in (0, n)]
    assert {row["problems"] for row in sheet()[1::2]} == {""}


def test_no_notebook_affects_the_next_where_workers_cannot_fork(monkeypatch):
    monkeypatch.setattr(worker_process, "FORKS", False)
    submit("ada/a.ipynb", [code("np.prod = None"), *cells()])
    submit("bo/a.ipynb", cells())
    cli("grade", PATTERN, "--out", "marks", "--jobs", 1)
    assert [row["score"] for row in sheet()] == ["3", "4"]  # Only the first answer uses np.prod.


def test_a_lab_whose_packages_are_missing_gets_no_mark_and_fails_the_command(monkeypatch):
    lab = installed_labs()[0]._replace(cells=["import not_installed"])
    monkeypatch.setattr("cascade_gym.labs.marks.labs_in", lambda notebook: [lab])
    submit("ada/a.ipynb", cells())
    done = cli("grade", PATTERN, "--out", "marks")
    assert (done.exit_code, sheet()[0]["score"]) == (1, "")
    assert "ada: Not graded: No module named 'not_installed'" in done.stderr


def test_only_the_cells_that_an_answer_may_need_are_run():
    def first_lines(notebook):
        notebook = read_notebook(as_bytes(notebook))
        chosen = cells_to_run(notebook, labs_in(notebook)[0])
        return [source.split()[0] for source in chosen.values()]

    assert first_lines(cells(lab=5)) == ["import", "def", "def", "def", "def"]
    assert first_lines([*cells(lab=5, solved=False), code("default_curve")]) == [
        "import",
        "default_curve",
        "default_curve",
    ]


def test_grading_again_replaces_the_sheet_unless_the_teacher_has_edited_it(monkeypatch):
    submit("ada/a.ipynb", b"")
    submit("bo/a.ipynb", b"")
    monkeypatch.chdir("submissions")
    cli("grade", "*/*.ipynb", "--out", "marks")
    Path("bo").rename("cy")
    done = cli("grade", "*/*.ipynb", "--out", "marks")
    assert [row["student"] for row in sheet()] == ["ada", "cy"]
    assert 'bo.txt" is from an earlier grading' in done.stderr
    Path("marks/grades.csv").write_text("my own marks")
    assert cli("grade", "*/*.ipynb", "--out", "marks").exit_code == 2
    assert Path("marks/grades.csv").read_text() == "my own marks"


def test_names_that_differ_only_in_case_get_their_own_feedback():
    submit("Ada_1.ipynb", b"")
    submit("ada_2.ipynb", b"")
    cli("grade", "submissions/*_*.ipynb", "--out", "marks")
    assert {path.name for path in Path("marks/feedback").iterdir()} == {"Ada.txt", "ada (2).txt"}


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems refuse such a name.")
def test_a_name_that_is_not_utf8_is_escaped():
    submit(os.fsdecode(b"Zo\xeb/\xeb.ipynb"), b"")
    cli("grade", PATTERN, "--out", "marks")
    assert sheet()[0]["student"] == r"Zo\udceb"


def test_ctrl_c_writes_no_partial_sheet(request):
    # A job in a shell's background starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    stuck = Path("stuck").absolute()
    submit("ada/a.ipynb", [*cells(), code(f"open({str(stuck)!r}, 'w').close()\n{LOOP}")])
    ctrl_c = threading.Thread(target=lambda: (wait_until(stuck.exists), _thread.interrupt_main()))
    ctrl_c.start()
    done = cli("grade", PATTERN, "--out", "marks")
    ctrl_c.join()
    assert (done.exit_code, Path("marks/grades.csv").exists()) == (130, False)
    assert "Repeat the command to start again." in done.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["submissions"], 'such as "submissions/*/*.ipynb"'),
        (["submissions/*/b.ipynb"], 'The nearest match is "a.ipynb"'),
        (["submissions/ada/a.ipynb", "submissions/bo/a.ipynb"], "put it in quotes"),
        ([PATTERN, "--timeout", 0], "timeout=0"),
        ([PATTERN, "--jobs", 0], "jobs=0"),
    ],
)
def test_bad_input_is_refused(words, message):
    submit("ada/a.ipynb", cells())
    done = cli("grade", *words)
    assert (done.exit_code, message in done.stderr) == (2, True), done.stderr


def test_without_ipython_the_error_names_the_extra(monkeypatch):
    for name in ("marks", "notebook_worker"):
        monkeypatch.delitem(sys.modules, f"cascade_gym.labs.{name}", raising=False)
        monkeypatch.delattr(f"cascade_gym.labs.{name}", raising=False)
    monkeypatch.setitem(sys.modules, "IPython.core.interactiveshell", None)
    assert "needs the labs extra" in cli("grade", PATTERN).stderr
