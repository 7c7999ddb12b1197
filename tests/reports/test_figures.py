"""Tests of the figures and LaTeX tables, including their use in a paper.

`made_up({"a": [90, 110]})` builds results in which agent "a" has two runs with those final regrets.
"""

import itertools
import shutil
import subprocess
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure

from cascade_gym.experiments.leaderboard import Leaderboard, leaderboard_data
from cascade_gym.experiments.specs.agent_config import LINEAR_AGENTS, STANDARD_AGENTS
from cascade_gym.reports.latex import rounded
from cascade_gym.reports.leaderboard import score_figure
from command import cli
from scenes import made_up


def colours(figure):
    legend = figure.legends[0]
    pairs = zip(legend.get_texts(), legend.get_lines(), strict=True)
    return {text.get_text(): line.get_color() for text, line in pairs}


@pytest.mark.parametrize(("worst", "panels"), [(300, 1), (10_000, 2)])
def test_axes_are_linear_and_a_wide_range_gets_a_zoomed_panel(worst, panels):
    all_axes = made_up({"a": [90, 110], "b": [worst, worst]}).plot().axes
    scales = [(axes.get_xscale(), axes.get_yscale()) for axes in all_axes]
    assert scales == [("linear", "linear")] * panels
    assert all_axes[0].get_ylim()[1] >= worst
    assert 110 <= all_axes[-1].get_ylim()[1] < 400


def test_the_zoomed_panel_keeps_the_best_agents_rival():
    _, zoomed = made_up({"a": [90], "b": [200], "c": [1_000]}).plot().axes
    assert 200 <= zoomed.get_ylim()[1] < 400


def test_every_agent_shows_in_one_panel_or_the_other():
    _, zoomed = made_up({"a": [5], "b": [150], "c": [20_000]}).plot().axes
    assert 150 <= zoomed.get_ylim()[1] < 400


@pytest.mark.parametrize(("runs", "lines", "bands"), [(1, 1, 0), (4, 5, 0), (5, 1, 1)])
def test_under_five_runs_the_runs_are_drawn_and_no_band(runs, lines, bands):
    (axes,) = made_up({"a": range(1, runs + 1)}).plot().axes
    assert (len(axes.lines), len(axes.collections)) == (lines, bands)


# Machado, Oliveira and Fernandes (2009): what a colour-blind reader sees, in linear RGB.
SIGHTS = {
    "normal": np.eye(3),
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}
PAPER = [*STANDARD_AGENTS, *LINEAR_AGENTS]


def lab(colour, sight):
    """A colour's CIELAB coordinates, as seen with this sight."""
    rgb = np.array(mpl.colors.to_rgb(colour))
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    to_xyz = [[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0177, 0.1095, 0.8728]]
    xyz = to_xyz @ np.clip(sight @ linear, 0, 1)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116)
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize(
    "labels",
    [
        ["CascadeLSB", "CascadeLinTS", "EpsilonGreedy", "PPO-PL"],
        ["CTS:order=auto", "CTS", "CTS:prior=(1,9)", "CascadeLinTS (sigma=1)", "CascadeLinTS"],
        [*PAPER, *"abcde"],
        [*"abcdefghijklm"],
    ],
)
def test_lines_differ_for_colour_blind_readers_and_in_greyscale(labels):
    lines = made_up({label: [1] for label in labels}).plot().axes[0].lines
    for one, other in itertools.combinations(lines, 2):
        for sight in SIGHTS.values():  # A distance of about 2 is just noticeable.
            assert np.linalg.norm(lab(one.get_color(), sight) - lab(other.get_color(), sight)) > 12
    assert len({(line.get_marker(), line.get_linestyle()) for line in lines}) == len(labels)
    assert len({line.get_linestyle() for line in lines[:4]}) == 4


def test_the_papers_agents_keep_their_colours_in_any_company():
    first = colours(made_up({label: [1] for label in PAPER}).plot())
    labels = ["CTS:order=auto", *"abcdefg", *reversed(PAPER)]
    second = colours(made_up({label: [1] for label in labels}).plot())
    assert first == {label: second[label] for label in PAPER}


@pytest.mark.parametrize("ratio", [1, 1.02, 0.7, 3, 14, 900])
def test_the_leaderboards_axis_has_several_ticks(ratio):
    board = leaderboard_data(Leaderboard({"small": made_up({"CTS": [100], "a": [100 * ratio]})}))
    (axes,) = score_figure(board).axes
    low, high = axes.get_xlim()
    assert sum(low <= tick <= high for tick in axes.get_xticks()) >= 3


def test_a_figure_follows_rcparams_and_leaves_them_alone():
    user_params = {"font.size": 7, "lines.linewidth": 3, "figure.figsize": [3, 2.5]}
    with mpl.rc_context(user_params | {"axes.prop_cycle": mpl.cycler(color=["red", "green"])}):
        before = dict(mpl.rcParams)
        figure = made_up({"a": [1], "b": [2]}).plot("a.pdf")
        assert dict(mpl.rcParams) == before
    (axes,) = figure.axes
    assert (axes.xaxis.label.get_fontsize(), axes.lines[0].get_linewidth()) == (7, 3)
    assert figure.get_size_inches().tolist() == [3, 2.5]
    assert colours(figure) == {"a": "red", "b": "green"}


def test_the_users_own_axes_are_drawn_on_with_short_labels():
    figure = Figure()
    left, right = figure.subplots(1, 2)
    results = made_up({"VarTS:c=0.31622776601683794": [1], "b": [900]})
    assert results.plot("own.pdf", ax=right, scale="log") is figure
    assert (len(figure.axes), len(left.lines), right.get_xscale()) == (2, 0, "log")
    assert [text.get_text() for text in right.get_legend().get_texts()] == ["b", "VarTS:c=0.316"]
    content = Path("own.pdf").read_bytes()
    assert b"/FontFile2" in content and b"/Type3" not in content


@pytest.mark.parametrize(
    ("value", "half", "text"),
    [
        (153.456, 8.91, "153.5 ± 8.9"),
        (13_441.2, 749.9, "13,440 ± 750"),
        (0.6234, 0.0312, "0.623 ± 0.031"),
        (20.04, 9.97, "20 ± 10"),
        (-0.04, 12, "0 ± 12"),
        (1_234.5, float("nan"), "1,230"),
        (0, 0, "0"),
    ],
)
def test_a_mean_is_rounded_to_its_intervals_size(value, half, text):
    assert rounded(value, half) == text


def test_the_table_has_its_best_in_bold_and_compiles():
    table = made_up({"50% λ_$x": [10, 12, 14], "[b]": [1, 2, 3]}).latex("table.tex")
    assert "\\midrule\n{[}b] & \\textbf{2.0 $\\pm$ 2.5} & 3 \\\\\n" in table
    if not shutil.which("pdflatex"):
        pytest.skip("no pdflatex on PATH")
    Path("paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "paper"], check=True, capture_output=True)


def test_a_users_own_table_is_skipped_with_a_note():
    Path("out").mkdir()
    Path("out/table.tex").write_text("mine")
    done = cli("compare", "CTS", "-T", 9, "--runs", 1, "--out", "out")
    assert (done.exit_code, Path("out/table.tex").read_text()) == (0, "mine")
    assert "Skipped" in done.stdout
    assert Path("out/regret.pdf").read_bytes().startswith(b"%PDF")
