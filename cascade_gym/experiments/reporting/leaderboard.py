"""The leaderboard's tables, figure and page."""

import ast
import math
import shlex
from collections.abc import Mapping
from typing import Any

import pandas as pd

from cascade_gym.experiments.leaderboard import (
    FLOOR,
    REFERENCE,
    VERSION,
    leaderboard,
    stored_benchmark,
)
from cascade_gym.experiments.reporting import plots
from cascade_gym.experiments.reporting.comparison import env_arguments, reproduce_section
from cascade_gym.experiments.reporting.document import (
    GAP,
    Page,
    Picture,
    Section,
    Table,
    csv_bytes,
    number,
)
from cascade_gym.experiments.results import Results
from cascade_gym.experiments.store import Store

CURVES_SHOWN = 4
COLUMNS_A_TABLE = 8


def publish_benchmark(store: Store) -> None:
    with store.locked():
        by_problem = stored_benchmark(store)
        if not all(REFERENCE in results.agents for results in by_problem.values()):
            raise ValueError(f"{store.folder} is unfinished: repeat the `benchmark` command.")
        board = leaderboard(by_problem)
        summaries = pd.concat(
            {name: r.summary() for name, r in by_problem.items()}, names=["problem"]
        )
        scores = _score_figure(board.dropna(subset="score"))
        curves = [_curves(name, results) for name, results in by_problem.items()]
        page = Page(
            f"Leaderboard, version {VERSION}",
            f"The score is the geometric mean, over {len(by_problem)} problems, of an agent's mean "
            f"regret divided by {REFERENCE}'s. Lower is better.",
            [
                Section(
                    "Ranking",
                    [
                        *_narrow(leaderboard_table(by_problem)),
                        [Picture("Scores, with 95% bootstrap intervals.", scores)],
                    ],
                ),
                Section("The problems", [curves]),
                reproduce_section(_command(by_problem), by_problem.values()),
            ],
        )
        store.publish(
            {
                "leaderboard.csv": csv_bytes(board),
                "summary.csv": csv_bytes(summaries.reset_index("problem")),
                "leaderboard.png": scores,
                "report.html": page.html(),
            }
        )


def leaderboard_table(by_problem: Mapping[str, Results]) -> Table:
    rows = [
        [
            agent,
            GAP if math.isnan(score) else f"{score:.2f}",
            GAP if math.isnan(low) else f"{low:.2f} to {high:.2f}",
            *map(number, regrets),
        ]
        for agent, score, low, high, *regrets in leaderboard(by_problem).itertuples(index=False)
    ]
    horizon = next(iter(by_problem.values())).problem["horizon"]
    caption = (
        f"Mean regret after {horizon:,} rounds, and its geometric mean over {REFERENCE}'s as a "
        f"score (a regret under {FLOOR} counts as {FLOOR}). An agent with a gap gets no score."
    )
    return Table(caption, ["Agent", "Score", "95% interval", *by_problem], rows)


def _narrow(table: Table) -> list[Table]:
    """Cut the table into parts that fit a printed page, each with the agents' names."""
    parts: list[Table] = []
    for start in range(1, len(table.columns), COLUMNS_A_TABLE):
        header, *rows = (
            [row[0], *row[start : start + COLUMNS_A_TABLE]] for row in (table.columns, *table.rows)
        )
        parts.append(Table("The further problems." if parts else table.caption, header, rows))
    return parts


def _score_figure(board: Any) -> bytes:
    figure, axes = plots.new_chart(
        f"Regret over {REFERENCE}'s", "Score", "", 1.3 + 0.26 * len(board)
    )
    axes.axvline(1, color="#55606b", linewidth=1)
    axes.hlines(range(len(board)), board.ci_low, board.ci_high, color=plots.COLOURS[0])
    axes.plot(board.score, range(len(board)), "o", color=plots.COLOURS[0], markersize=4)
    plots.label_rows(axes, list(board.agent))
    plots.logarithmic(axes, "x")
    return plots.png(figure)


def _curves(name: str, results: Results) -> Picture:
    shown = dict.fromkeys([REFERENCE, *results.agents[:CURVES_SHOWN]])
    figure = plots.mean_curves(
        results._steps, {label: results._runs[label].curves for label in shown}, name
    )
    arguments = env_arguments(results)
    caption = f"{results.problem['env']} with {arguments}: its best agents, and {REFERENCE}."
    return Picture(caption, plots.png(figure, dpi=120))


def _command(by_problem: Mapping[str, Results]) -> str:
    every = [
        runs for results in by_problem.values() for runs in results._runs.values() if runs.current
    ]
    words = ["cascade-gym", "benchmark", *dict.fromkeys(str(runs.typed) for runs in every)]
    settings = {}
    for results in by_problem.values():
        arguments = dict(results._about["arguments"])
        if "ratings" in arguments:
            words += ["--ratings", ast.literal_eval(arguments.pop("ratings"))]
            settings = arguments
    words += [word for key, text in settings.items() for word in ("--set", f"{key}={text}")]
    problem = next(iter(by_problem.values())).problem
    runs = max(runs.asked for runs in every)
    return (
        f"{shlex.join(words)} --horizon {problem['horizon']} --runs {runs} --seed {problem['seed']}"
    )
