"""The leaderboard's tables, figure and page."""

import math
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from _cascade_core import checks
from cascade_gym.reports import latex
from cascade_gym.reports.comparison import env_arguments, reproduce_section
from cascade_gym.reports.contents import Comparison, LeaderboardData
from cascade_gym.reports.document import (
    GAP,
    Page,
    Picture,
    Section,
    Table,
    csv_bytes,
    number,
)
from cascade_gym.reports.figures import charts, curves
from cascade_gym.reports.figures.charts import short_numbers, styles_of

CURVES_SHOWN = 4
COLUMNS_A_TABLE, COLUMNS_A_TABULAR = 8, 4


def leaderboard_files(board: LeaderboardData) -> dict[str, bytes]:
    summaries = pd.concat(
        {name: problem.summary for name, problem in board.problems.items()}, names=["problem"]
    )
    figure = score_figure(board)
    scores = charts.png(figure)
    best = [_curves(name, problem, board.reference) for name, problem in board.problems.items()]
    ranking = _narrow(leaderboard_table(board), COLUMNS_A_TABLE)
    page = Page(
        _title(board),
        f"The score is the geometric mean, over {len(board.problems)} problems, of an agent's mean "
        f"regret divided by {board.reference}'s. Lower is better.",
        [
            Section("Ranking", [*ranking, [Picture("Scores, with 95% intervals.", scores)]]),
            Section("The problems", [curves.CAPTION, best]),
            reproduce_section(board.provenance),
        ],
        warning_of(board),
    )
    return {
        "leaderboard.csv": csv_bytes(board.scores),
        "summary.csv": csv_bytes(summaries.reset_index("problem")),
        "leaderboard.png": scores,
        "leaderboard.pdf": charts.pdf(figure),
        "table.tex": leaderboard_latex(board).encode(),
        "report.html": page.html(),
    }


def _title(board: LeaderboardData) -> str:
    return "Leaderboard, " + ("not comparable" if board.departures else f"version {board.version}")


def warning_of(board: LeaderboardData) -> str:
    if not board.departures:
        return ""
    return f"These scores are not comparable with the standard ones: {'; '.join(board.departures)}."


def leaderboard_latex(board: LeaderboardData) -> str:
    """Put the problems down the side where that gives fewer columns, and cut it to fit a page."""
    scores = board.scores
    table = [["Agent", *short_numbers(scores.agent)], ["Score"]]
    table[1] += map(latex.rounded, scores.score, (scores.ci_high - scores.ci_low) / 2)
    for name, problem in board.problems.items():
        summary = problem.summary.set_index("agent").reindex(scores.agent)
        halves = summary.ci_high - summary.regret_mean
        table.append([name, *map(latex.rounded, scores[name], halves)])
    bold = [
        (row, at + 1)
        for row, name in enumerate(["score", *board.problems])
        for at in latex.lowest(list(scores[name]))
    ]
    if len(scores) <= len(board.problems) + 1:
        table[0][0] = "Problem"
    else:
        table = [list(cells) for cells in zip(*table, strict=True)]
        bold = [(column - 1, row + 1) for row, column in bold]
    caption = (
        f"{_title(board)}: the score and each mean regret, with half its 95% interval. The lowest "
        f"is in bold. {warning_of(board)}"
    )
    parts = _narrow(Table(caption.strip(), table[0], table[1:]), COLUMNS_A_TABULAR)
    return "\n\\medskip\n".join(
        latex.tabular(
            part.caption,
            part.columns,
            part.rows,
            [
                (row, column - at * COLUMNS_A_TABULAR)
                for row, column in bold
                if column > at * COLUMNS_A_TABULAR
            ],
        )
        for at, part in enumerate(parts)
    )


def leaderboard_table(board: LeaderboardData) -> Table:
    rows = [
        [
            agent,
            GAP if math.isnan(score) else f"{score:.2f}",
            GAP if math.isnan(low) else f"{low:.2f} to {high:.2f}",
            *map(number, regrets),
        ]
        for agent, score, low, high, *regrets in board.scores.itertuples(index=False)
    ]
    horizon = next(iter(board.problems.values())).problem["horizon"]
    caption = (
        f"Mean regret after {horizon:,} rounds, and its geometric mean over {board.reference}'s "
        f"as a score (a regret under {board.floor} counts as {board.floor}). An agent with a gap "
        f"gets no score. {warning_of(board)}"
    )
    return Table(caption.strip(), ["Agent", "Score", "95% interval", *board.problems], rows)


def _narrow(table: Table, width: int) -> list[Table]:
    """Cut the table into parts that fit a printed page, each with the first column."""
    parts: list[Table] = []
    for start in range(1, len(table.columns), width):
        header, *rows = (
            [row[0], *row[start : start + width]] for row in (table.columns, *table.rows)
        )
        parts.append(Table("The table, continued." if parts else table.caption, header, rows))
    return parts


def score_figure(board: LeaderboardData, ax: Any = None, scale: str = "log") -> Figure:
    checks.one_of("scale", scale, ("log", "linear"))
    scores = board.scores.dropna(subset="score")
    x_label, height = f"Regret over {board.reference}'s", 1.3 + 0.26 * len(scores)
    figure, axes = charts.new_chart(_title(board), x_label, "", height, ax=ax)
    axes.axvline(1, color="#777777", linewidth=1)
    for at, (row, style) in enumerate(
        zip(scores.itertuples(), styles_of(scores.agent).values(), strict=True)
    ):
        axes.plot([row.ci_low, row.ci_high], [at, at], color=style["color"])
        axes.plot(row.score, at, "o", color=style["color"], markersize=4)
    charts.label_rows(axes, list(scores.agent))
    ends = scores[["score", "ci_low", "ci_high"]].stack().dropna().tolist()
    # Two runs can give an interval so wide that it would hide the scores.
    low, high = (min([1, *scores.score]) / 10, max([1, *scores.score]) * 10)
    axes.set_xlim(max(min([1, *ends]), low) / 1.15, min(max([1, *ends]), high) * 1.15)
    if scale == "log":
        charts.logarithmic(axes, "x")
    return figure


def _curves(name: str, results: Comparison, reference: str) -> Picture:
    shown = dict.fromkeys([reference, *results.summary.agent[:CURVES_SHOWN]])
    figure = curves.mean_curves(
        results.steps, {label: results.curves[label] for label in shown}, name
    )
    arguments = env_arguments(results)
    caption = f"{results.problem['env']} with {arguments}: its best agents, and {reference}."
    return Picture(caption, charts.png(figure, dpi=120))
