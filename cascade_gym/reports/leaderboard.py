"""The leaderboard's tables, figure and page."""

import math
from typing import Any

import pandas as pd

from cascade_gym.reports import plots
from cascade_gym.reports.comparison import env_arguments, reproduce_section
from cascade_gym.reports.contents import Board, Comparison
from cascade_gym.reports.document import (
    GAP,
    Page,
    Picture,
    Section,
    Table,
    csv_bytes,
    number,
)

CURVES_SHOWN = 4
COLUMNS_A_TABLE = 8


def leaderboard_files(board: Board) -> dict[str, bytes]:
    summaries = pd.concat(
        {name: problem.summary for name, problem in board.problems.items()}, names=["problem"]
    )
    scores = _score_figure(board.scores.dropna(subset="score"), board.reference)
    curves = [_curves(name, problem, board.reference) for name, problem in board.problems.items()]
    ranking = [*_narrow(leaderboard_table(board))]
    page = Page(
        f"Leaderboard, version {board.version}",
        f"The score is the geometric mean, over {len(board.problems)} problems, of an agent's mean "
        f"regret divided by {board.reference}'s. Lower is better.",
        [
            Section(
                "Ranking", [*ranking, [Picture("Scores, with 95% bootstrap intervals.", scores)]]
            ),
            Section("The problems", [curves]),
            reproduce_section(board.provenance),
        ],
    )
    return {
        "leaderboard.csv": csv_bytes(board.scores),
        "summary.csv": csv_bytes(summaries.reset_index("problem")),
        "leaderboard.png": scores,
        "report.html": page.html(),
    }


def leaderboard_table(board: Board) -> Table:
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
        "gets no score."
    )
    return Table(caption, ["Agent", "Score", "95% interval", *board.problems], rows)


def _narrow(table: Table) -> list[Table]:
    """Cut the table into parts that fit a printed page, each with the agents' names."""
    parts: list[Table] = []
    for start in range(1, len(table.columns), COLUMNS_A_TABLE):
        header, *rows = (
            [row[0], *row[start : start + COLUMNS_A_TABLE]] for row in (table.columns, *table.rows)
        )
        parts.append(Table("The further problems." if parts else table.caption, header, rows))
    return parts


def _score_figure(board: Any, reference: str) -> bytes:
    figure, axes = plots.new_chart(
        f"Regret over {reference}'s", "Score", "", 1.3 + 0.26 * len(board)
    )
    axes.axvline(1, color="#55606b", linewidth=1)
    axes.hlines(range(len(board)), board.ci_low, board.ci_high, color=plots.COLOURS[0])
    axes.plot(board.score, range(len(board)), "o", color=plots.COLOURS[0], markersize=4)
    plots.label_rows(axes, list(board.agent))
    plots.logarithmic(axes, "x")
    return plots.png(figure)


def _curves(name: str, results: Comparison, reference: str) -> Picture:
    shown = dict.fromkeys([reference, *results.summary.agent[:CURVES_SHOWN]])
    figure = plots.mean_curves(
        results.steps, {label: results.curves[label] for label in shown}, name
    )
    arguments = env_arguments(results)
    caption = f"{results.problem['env']} with {arguments}: its best agents, and {reference}."
    return Picture(caption, plots.png(figure, dpi=120))
