"""Tests of the HTML report and the CSV files. `made_up` builds results from final regrets."""

import html
import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cascade_gym.experiments import compare, load
from cascade_gym.reports.comparison import ranking_table
from cascade_gym.reports.figures.charts import png
from command import cli
from scenes import made_up

# Labels that a spreadsheet, a browser, LaTeX or a terminal would interpret if left unescaped.
HOSTILE = [
    "=HYPERLINK(1)",
    "<script>alert(1)</script>",
    r"_$\nonsense{$ 50% & #1",
    "[red]\x1b[2J名",
]
# A page that loads the report at a phone's width, and puts its measurements in the page title.
PROBE = """<iframe style="width:360px;height:700px" srcdoc="{}" onload="
const page = this.contentDocument, root = page.documentElement;
document.title = JSON.stringify({{
  overflow: root.scrollWidth - root.clientWidth,
  images: [...page.images].map(image => image.naturalWidth > 0 && image.width > 280),
  fetched: this.contentWindow.performance.getEntriesByType('resource').length,
  scripts: page.scripts.length,
  names: [...page.querySelector('tbody').rows].map(row => row.cells[0].textContent),
}})"></iframe>"""


def chromium(*arguments):
    paths = [shutil.which(name) for name in ("chromium", "chromium-browser", "google-chrome")]
    browser = next((path for path in paths if path), None)
    if browser is None:
        pytest.skip("no Chromium on PATH")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync "
    flags += "--disable-background-networking --disable-component-update"
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *flags.split(), *as_root, f"--user-data-dir={Path.cwd()}/profile"]
    return subprocess.run(
        [*command, *arguments], capture_output=True, check=True, timeout=120
    ).stdout.decode()


@pytest.mark.slow
def test_the_page_fits_a_phone_works_offline_prints_and_keeps_labels_as_text():
    labels = [*HOSTILE[:3], "a_very_long_label" * 6]
    page = made_up({label: [10.0**n, 2 * 10.0**n] for n, label in enumerate(labels)}).report()
    Path("probe.html").write_text(
        PROBE.format(html.escape(page.read_text(encoding="utf-8"))), encoding="utf-8"
    )
    dom = chromium("--dump-dom", Path("probe.html").resolve().as_uri())
    measured = json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))
    assert measured == {
        "overflow": 0,
        "images": [True, True],
        "fetched": 0,
        "scripts": 0,
        "names": labels,
    }
    chromium("--print-to-pdf=report.pdf", page.resolve().as_uri())
    assert 1 <= len(re.findall(rb"/Type /Page\b", Path("report.pdf").read_bytes())) <= 2


@pytest.mark.parametrize(
    "finals", [{"a": [0.0]}, {"a": [0, 0], "b": [900, 5]}, {"a": [-40, -3], "b": [900, 5]}]
)
def test_one_run_and_zero_or_negative_regret_can_be_reported(finals):
    page = made_up(finals).report().read_text(encoding="utf-8")
    without_images = re.sub('src="[^"]*"', "", page)
    assert "nan" not in without_images.split()


def test_labels_stay_text_in_figures_and_latex():
    results = made_up({label: [1.0, 2.0] for label in HOSTILE})
    figure = results.plot()
    assert HOSTILE[2] in [text.get_text() for text in figure.legends[0].get_texts()]
    assert png(figure).startswith(b"\x89PNG")
    assert (
        rb"\_\$\textbackslash{}nonsense\{\$ 50\% \& \#1"
        in ranking_table(results.summary(), results.problem).latex()
    )
    assert "<script>" not in results._repr_html_()


def test_labels_and_titles_stay_text_in_csv_pages_and_the_terminal(capsys):
    methods = {"act": lambda self: [0], "update": lambda self, *feedback: None}
    Path("ratings.csv").write_text("user,item,rating\n" + "".join(f"{u},1,5\n" for u in range(4)))
    Path("movies.csv").write_text(f"movieId,title\n1,{HOSTILE[1]}\n")
    agents = [type(label, (), methods) for label in HOSTILE]
    compare(agents, None, {"ratings": "ratings.csv", "n_slots": 1}, 5, 1, jobs=1, out="out")
    for file in ("summary.csv", "curves.csv"):
        assert "'=HYPERLINK(1)" in set(pd.read_csv(f"out/{file}").agent)
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert f'<th scope="row">{html.escape(HOSTILE[1])}</th><td>1</td>' in page
    assert set(load("out").agents) == set(HOSTILE)

    from cascade_gym.reports.terminal import show_table

    show_table(["Agent"], [[HOSTILE[3]]])
    assert r"[red]\x1b[2J名" in capsys.readouterr().out


@pytest.mark.slow
def test_the_command_in_a_report_reproduces_its_results_and_report_rebuilds_the_page():
    options = "-K 3 --set levels=0.3,0.1 --horizon 200 --runs 2 --seed 4 --jobs 1 --out a"
    cli("compare", "cts:prior=(1, 2)", "Greedy", *options.split())
    page = Path("a/report.html").read_text(encoding="utf-8")
    command = html.unescape(re.search("<code>(.*?)</code>", page)[1])
    _program, *arguments = shlex.split(command)
    cli(*arguments, "--jobs", 1, "--out", "b")
    assert Path("b/curves.csv").read_bytes() == Path("a/curves.csv").read_bytes()
    assert f"numpy {np.__version__}" in page
    Path("a/report.html").unlink()
    assert cli("report", "a").exit_code == 0
    assert Path("a/report.html").read_text(encoding="utf-8") == page
    assert "holds no cascade-gym results" in cli("report", "nowhere").stderr


@pytest.mark.usefixtures("blank_figures")
def test_the_name_of_a_measure_stays_text_in_the_csv_header():
    class Agent:
        def act(self):
            return [0, 1]

        def update(self, ranking, observation):
            pass

        def measures(self):
            return {"=1+1": 2, "two\nlines": 3}

    compare([Agent], horizon=5, runs=1, jobs=1, out="out")
    assert list(pd.read_csv("out/summary.csv"))[-6::3] == ["'=1+1_mean", "two\\nlines_mean"]


@pytest.mark.usefixtures("blank_figures")
def test_a_stored_run_says_whether_it_was_compiled_and_the_page_shows_it():
    class Plain:
        def act(self):
            return [0, 1]

        def update(self, ranking, observation):
            pass

    compare(["CTS", Plain], horizon=5, runs=2, jobs=1, out="out")
    assert {label: runs.compiled for label, runs in load("out").runs.items()} == {
        "CTS": [True, True],
        "Plain": [False, False],
    }
    words = " ".join(re.sub("<.*?>", " ", Path("out/report.html").read_text("utf-8")).split())
    assert "Agent Compiled In Python CTS 2 0 Plain 0 2" in words
    made_up({"Old": [1, 2]}).report("old.html")
    assert "Not recorded" in Path("old.html").read_text("utf-8")
