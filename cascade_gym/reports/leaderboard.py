"""The leaderboard's tables, figure and HTML report.

An agent's score is the geometric mean, over the problems, of its mean regret divided by that of
the problem's baseline. `ci_low` and `ci_high` are the ends of a 95% confidence interval.
"""

import math
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from _cascade_core import checks
from cascade_gym.reports import latex
from cascade_gym.reports.comparison import env_arguments, reproduce_section
from cascade_gym.reports.contents import DEFAULT_VIEW, Comparison, LeaderboardData, View
from cascade_gym.reports.document import (
    MISSING,
    Page,
    Picture,
    Section,
    Table,
    csv_bytes,
    number,
)
from cascade_gym.reports.failures import failure_sections, failure_warning
from cascade_gym.reports.figures import charts, curves
from cascade_gym.reports.figures.charts import round_parameters
from cascade_gym.reports.figures.styles import styles_of

BEST_CURVES_SHOWN = 4
# A table with more columns than this, besides the first, is split to fit a printed page.
MAX_HTML_COLUMNS = 8
MAX_LATEX_COLUMNS = 4
# The colours of `ratio_figure` span from this many times the baseline's regret down to its inverse.
MAX_COLOURED_RATIO = 30


def leaderboard_files(board: LeaderboardData) -> dict[str, bytes]:
    summaries = pd.concat(
        {name: problem.summary for name, problem in board.problems.items()}, names=["problem"]
    )
    figure = score_figure(board)
    scores_png = charts.png(figure)
    ratios_png = charts.png(ratio_figure(board))
    overview = [
        Picture("Scores, with 95% intervals.", scores_png),
        Picture("Each agent's strengths. Below 1, it beats the problem's baseline.", ratios_png),
    ]
    pictures = [
        _regret_picture(name, problem, board.baselines[name])
        for name, problem in board.problems.items()
    ]
    ranking = _split_columns(leaderboard_table(board), MAX_HTML_COLUMNS)
    page = Page(
        title=_title(board),
        lead=f"The score is the geometric mean, over {len(board.problems)} problems, of an agent's "
        f"mean regret divided by {_baseline_name(board)}'s. Lower is better.",
        sections=[
            Section("Ranking", [*ranking, overview]),
            Section("The problems", [curves.CAPTION, pictures]),
            *failure_sections(board.failures),
            reproduce_section(board.provenance),
        ],
        warning=f"{_comparability_warning(board)} {failure_warning(board.failures)}".strip(),
    )
    return {
        "leaderboard.csv": csv_bytes(board.scores),
        "summary.csv": csv_bytes(summaries.reset_index("problem")),
        "leaderboard.png": scores_png,
        "leaderboard.pdf": charts.pdf(figure),
        "by_problem.png": ratios_png,
        "table.tex": leaderboard_latex(board).encode(),
        "report.html": page.html(),
    }


def _title(board: LeaderboardData) -> str:
    edition = "not comparable" if board.departures else f"version {board.version}"
    return f"{board.title}, {edition}"


def _baseline_name(board: LeaderboardData) -> str:
    return board.reference if board.reference in board.baselines.values() else "the baseline"


def _baseline_note(board: LeaderboardData) -> str:
    """Return a sentence that names each problem's baseline, unless the row's label does."""
    problems_by_agent: dict[str, list[str]] = {}
    for problem, agent in board.baselines.items():
        problems_by_agent.setdefault(agent, []).append(problem)
    if board.reference in problems_by_agent:
        return ""
    parts = [f"{agent} on {', '.join(names)}" for agent, names in problems_by_agent.items()]
    return f"The baseline is {'; '.join(parts)}. "


def _comparability_warning(board: LeaderboardData) -> str:
    if not board.departures:
        return ""
    return f"These scores are not comparable with the standard ones: {'; '.join(board.departures)}."


def _current_scores(board: LeaderboardData) -> Any:
    """Return the scores without those of agents' earlier versions."""
    current = {label for problem in board.problems.values() for label in problem.current}
    return board.scores[board.scores.agent.isin([*current, board.reference])]


def leaderboard_latex(board: LeaderboardData, view: View = DEFAULT_VIEW) -> str:
    """Return the leaderboard as one or more LaTeX tables, each narrow enough for a page."""
    scores = _current_scores(board)
    # The cells start with one column per agent, and rows for the header, score and each problem.
    score_half_widths = (scores.ci_high - scores.ci_low) / 2
    cells = [
        ["Agent", *round_parameters(map(view.name_of, scores.agent))],
        ["Score", *map(latex.rounded, scores.score, score_half_widths)],
    ]
    for name, problem in board.problems.items():
        agents = scores.agent.replace(board.reference, board.baselines[name])
        summary = problem.summary.set_index("agent").reindex(agents)
        half_widths = summary.ci_high - summary.regret_mean
        cells.append([name, *map(latex.rounded, scores[name], half_widths)])
    bold = [
        (row, agent_index + 1)  # Column 0 holds the row's name.
        for row, name in enumerate(["score", *board.problems], start=1)
        for agent_index in latex.indices_of_minimum(list(scores[name]))
    ]
    if len(cells[0]) > len(cells):
        # Transpose a table that has more columns than rows.
        cells = [list(column) for column in zip(*cells, strict=True)]
        bold = [(column, row) for row, column in bold]
    else:
        cells[0][0] = "Problem"
    header, *body = cells
    caption = (
        f"{_title(board)}: the score and each mean regret, with half its 95% interval. The lowest "
        f"is in bold. {_baseline_note(board)}{_comparability_warning(board)}"
    )
    parts = _split_columns(Table(caption.strip(), header, body), MAX_LATEX_COLUMNS)
    tabulars = []
    for index, part in enumerate(parts):
        # `tabular` counts rows from below the header, and columns within this part.
        offset = index * MAX_LATEX_COLUMNS
        part_bold = [(row - 1, column - offset) for row, column in bold if column > offset]
        tabulars.append(latex.tabular(part.caption, part.columns, part.rows, part_bold))
    return "\n\\medskip\n".join(tabulars)


def leaderboard_table(board: LeaderboardData) -> Table:
    rows = [
        [
            agent,
            MISSING if math.isnan(score) else f"{score:.2f}",
            MISSING if math.isnan(low) else f"{low:.2f} to {high:.2f}",
            *map(number, regrets),
        ]
        for agent, score, low, high, *regrets in board.scores.itertuples(index=False)
    ]
    first_comparison = next(iter(board.problems.values()))
    horizon = first_comparison.problem["horizon"]
    caption = (
        f"Mean regret after {horizon:,} rounds. The score is the geometric mean of its ratio to "
        f"{_baseline_name(board)}'s (a regret under {board.floor} counts as {board.floor}). "
        f"{_baseline_note(board)}An agent with a missing result gets no score. "
        f"{_comparability_warning(board)}"
    )
    return Table(caption.strip(), ["Agent", "Score", "95% interval", *board.problems], rows)


def _split_columns(table: Table, width: int) -> list[Table]:
    """Split a table into parts that each have its first column and up to `width` others."""
    parts: list[Table] = []
    for start in range(1, len(table.columns), width):
        end = start + width
        columns = [table.columns[0], *table.columns[start:end]]
        rows = [[row[0], *row[start:end]] for row in table.rows]
        parts.append(Table("The table, continued." if parts else table.caption, columns, rows))
    return parts


def score_figure(
    board: LeaderboardData, ax: Any = None, scale: str = "log", view: View = DEFAULT_VIEW
) -> Figure:
    """Plot each agent's score with its 95% interval. The baseline's score is 1."""
    checks.one_of("scale", scale, ("log", "linear"))
    scores = _current_scores(board).dropna(subset="score")
    x_label = f"Regret over {_baseline_name(board)}'s"
    height = 1.3 + 0.26 * len(scores)  # inches
    figure, axes = charts.new_chart(view.title_or(_title(board)), x_label, "", height, ax=ax)
    axes.axvline(1, color="#777777", linewidth=1)
    styles = styles_of(scores.agent)
    for y, row in enumerate(scores.itertuples()):
        colour = styles[row.agent]["color"]
        axes.plot([row.ci_low, row.ci_high], [y, y], color=colour)
        axes.plot(row.score, y, "o", color=colour, markersize=4)
    charts.label_rows(axes, list(map(view.name_of, scores.agent)))
    # With only two runs, an interval can be so wide that the scores would be unreadable, so the
    # axis shows the intervals only up to a factor of 10 beyond the scores. It always includes 1.
    points = [1, *scores.score]
    points_and_ends = [*points, *scores.ci_low.dropna(), *scores.ci_high.dropna()]
    left = max(min(points_and_ends), min(points) / 10)
    right = min(max(points_and_ends), max(points) * 10)
    margin = 1.15
    axes.set_xlim(left / margin, right * margin)
    if scale == "log":
        charts.use_log_scale(axes, "x")
    return figure


def ratio_figure(board: LeaderboardData) -> Figure:
    """Draw a grid of each agent's mean regret on each problem, divided by the baseline's."""
    regrets = _current_scores(board).set_index("agent")[list(board.problems)]
    regrets = regrets.clip(lower=board.floor)
    ratios = (regrets / regrets.loc[board.reference]).drop(index=board.reference)
    title = f"Mean regret over {_baseline_name(board)}'s"
    figure, axes = charts.new_chart(title, "", "", height=1.2 + 0.26 * len(ratios))
    is_crowded = len(board.problems) > 6
    for (row, column), ratio in np.ndenumerate(ratios.to_numpy()):
        if math.isnan(ratio):
            continue
        shade = float(LogNorm(1 / MAX_COLOURED_RATIO, MAX_COLOURED_RATIO, clip=True)(ratio))
        axes.barh(row, 0.96, 0.9, left=column - 0.48, color=mpl.colormaps["RdBu_r"](shade))
        is_dark = abs(shade - 0.5) > 0.3  # Both ends of the scale are dark.
        axes.text(
            column,
            row,
            f"{ratio:,.0f}" if ratio >= 9.95 else f"{ratio:.{1 if ratio >= 0.995 else 2}f}",
            color="white" if is_dark else "black",
            size="x-small" if is_crowded else "small",
            ha="center",
            va="center",
        )
    charts.label_rows(axes, list(ratios.index))
    names = [charts.safe_text(name) for name in board.problems]
    axes.set_xticks(range(len(names)), names, rotation=90 if is_crowded else 0, parse_math=False)
    axes.set_xlim(-0.5, len(names) - 0.5)
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    axes.grid(visible=False)
    return figure


def _regret_picture(name: str, results: Comparison, reference: str) -> Picture:
    """Plot the regret of the baseline and of the best agents on one problem."""
    best_agents = results.summary.agent[:BEST_CURVES_SHOWN]
    shown = {label: results.curves[label] for label in [reference, *best_agents]}
    figure = curves.mean_curves(results.steps, shown, title=name)
    env = results.problem["env"]
    if arguments := env_arguments(results):
        env += f" with {arguments}"
    caption = f"{env}: its best agents, and {reference}."
    return Picture(caption, charts.png(figure, dpi=120))
