"""The tables, figures and HTML report for a comparison of agents on one problem."""

import math
from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from _cascade_core.arrays import Floats
from cascade_gym.reports import latex
from cascade_gym.reports.contents import Comparison, Provenance
from cascade_gym.reports.document import (
    MISSING,
    Code,
    Page,
    Part,
    Picture,
    Section,
    Table,
    csv_bytes,
    interval,
    number,
)
from cascade_gym.reports.figures import charts, curves
from cascade_gym.reports.figures.charts import label_rows, new_chart, round_parameters

# The summary's optional columns of normalized discounted cumulative gain (NDCG), each with its
# heading and its explanation for the caption.
_NDCG = {
    "ndcg_mean": ("NDCG", "the shown lists' mean at K, with 0 for a query with nothing relevant"),
    "test_ndcg": ("Test NDCG", "the mean at 10 over the test queries with a relevant document"),
}
_MAX_STATE_COLUMNS = 24


def comparison_files(comparison: Comparison) -> dict[str, bytes]:
    """Return the contents of a comparison's output files, by file name."""
    figure = _regret_figure(comparison)
    picture = charts.png(figure)
    return {
        "summary.csv": csv_bytes(comparison.summary),
        "regret.png": picture,
        "regret.pdf": charts.pdf(figure),
        "table.tex": ranking_latex(comparison.summary, comparison.problem).encode(),
        "report.html": comparison_page(comparison, picture).html(),
    }


def problem_title(problem: Mapping[str, Any]) -> str:
    return f"{problem['env']}, L = {problem['n_items']:,}, K = {problem['n_slots']:,}"


def _regret_figure(comparison: Comparison) -> Figure:
    title = problem_title(comparison.problem)
    return curves.mean_curves(comparison.steps, comparison.curves, title)


def ranking_latex(summary: Any, problem: Mapping[str, Any]) -> str:
    rows = [
        [label, latex.rounded(row.regret_mean, row.ci_high - row.regret_mean), f"{row.runs:,}"]
        for label, row in zip(round_parameters(summary.agent), summary.itertuples(), strict=True)
    ]
    caption = (
        f"Mean regret after {problem['horizon']:,} rounds on {problem_title(problem)}, with half "
        "its 95% interval. The lowest is in bold."
    )
    bold = [(row, 1) for row in latex.lowest(list(summary.regret_mean))]
    columns = ["Agent", "Regret", "Runs"]
    caption += _add_ndcg_columns(summary, columns, rows, missing="--")
    return latex.tabular(caption, columns, rows, bold)


def ranking_table(summary: Any, problem: Mapping[str, Any]) -> Table:
    rows = [
        [
            row.agent,
            number(row.regret_mean),
            interval(row.ci_low, row.ci_high),
            number(row.regret_median),
            number(row.regret_std),
            f"{row.runs:,}",
            _format_seconds(row.seconds_per_run),
        ]
        for row in summary.itertuples()
    ]
    caption = (
        f"Regret after {problem['horizon']:,} rounds on {problem_title(problem)}. Lower is better."
    )
    columns = ["Agent", "Mean", "95% interval", "Median", "Std", "Runs", "s/run"]
    caption += _add_ndcg_columns(summary, columns, rows, missing=MISSING)
    return Table(caption, columns, rows)


def _format_seconds(seconds: float) -> str:
    return f"{seconds:.2f}" if seconds >= 0.1 else f"{seconds:.3f}"


def _add_ndcg_columns(summary: Any, columns: list[str], rows: list[list[str]], missing: str) -> str:
    """Append the summary's NDCG columns to a table in place, and return text for its caption."""
    explanation = ""
    for name, (heading, meaning) in _NDCG.items():
        if name in summary:
            columns.append(heading)
            explanation += f" {heading} is {meaning}."
            for row, value in zip(rows, summary[name], strict=True):
                row.append(missing if math.isnan(value) else f"{value:.3f}")
    return explanation


def comparison_page(comparison: Comparison, picture: bytes | None = None) -> Page:
    """Build the HTML report. `picture` is the PNG of the regret curves, if already drawn."""
    pictures = [
        Picture(curves.CAPTION, picture or charts.png(_regret_figure(comparison))),
        Picture(
            "Each dot is one run, and the bar is the mean. A few very bad runs can dominate the "
            "mean.",
            charts.png(curves.final_regrets(comparison.curves)),
        ),
    ]
    ranking: list[Part] = [ranking_table(comparison.summary, comparison.problem)]
    if arguments := env_arguments(comparison):
        ranking.append(f"The env's arguments: {arguments}.")
    sections = [Section("Ranking", ranking), Section("Regret", [pictures])]
    if len(comparison.state_shares):
        sections.append(Section("The users' states", _state_parts(comparison)))
    if len(comparison.summary) > 1:
        sections.append(
            Section(
                f"Distance from {comparison.summary.agent[0]}", [_differences_table(comparison)]
            )
        )
    if comparison.data is not None:
        parts: list[Part] = [f"{comparison.data}."]
        if comparison.best_list:
            rows = [[title, item_id] for item_id, title in comparison.best_list]
            caption = (
                "The list that run 0's regret is measured against. It is chosen greedily, to "
                "attract as many of that run's users as possible."
            )
            parts.append(Table(caption, ["Item", "Id"], rows))
        if len(comparison.by_query):
            parts.append(_query_table(comparison))
        sections.append(Section("The data", parts))
    sections.append(reproduce_section(comparison.provenance))
    # Non-breaking spaces keep "L = 16" on one line.
    heading = problem_title(comparison.problem).replace(" = ", "\xa0=\xa0")
    return Page(heading, _conclusion(comparison), sections)


def env_arguments(comparison: Comparison) -> str:
    arguments = comparison.arguments
    return ", ".join(f"{key}={text or '...'}" for key, text in arguments.items())


def _conclusion(comparison: Comparison) -> str:
    """Name the best agent, and any others that are not significantly worse."""
    best = comparison.summary.agent[0]
    text = (
        f"{best} has the lowest mean regret after {comparison.problem['horizon']:,} rounds: "
        f"{number(comparison.summary.regret_mean[0])}."
    )
    # `not ... > 0` is also true for NaN, which is the interval of a single run.
    close = [row.agent for row in comparison.differences.itertuples() if not row.ci_low > 0]
    return f"{text} These runs don't separate it from {', '.join(close)}." if close else text


def _state_parts(comparison: Comparison) -> list[Part]:
    """Return a figure and a table of how often each agent's users were in each state."""
    shares = comparison.state_shares
    by_agent = {
        label: group.share.to_numpy() for label, group in shares.groupby("agent", sort=False)
    }
    caption = "The share of each agent's lists shown to a user in each state, over all its runs."
    parts: list[Part] = [[Picture(caption, charts.png(state_shares_figure(by_agent)))]]
    n_states = shares.state.max() + 1
    if n_states <= _MAX_STATE_COLUMNS:
        rows = [[label, *(f"{share:.1%}" for share in row)] for label, row in by_agent.items()]
        columns = ["Agent", *(f"State {state}" for state in range(n_states))]
        caption = "The same shares."
        # Without a custom attraction table, the session env runs its built-in clickbait problem.
        problem = comparison.problem
        if problem["env"] == "CascadeSession-v0" and problem.get("attraction") is None:
            caption += " With clickbait, the state is trust."
        parts.append(Table(caption, columns, rows))
    return parts


def _query_table(comparison: Comparison) -> Table:
    agents = list(comparison.summary.agent)
    rows = []
    for query, group in comparison.by_query.groupby("query", sort=False):
        means = group.set_index("agent").regret_mean.reindex(agents)
        rows.append([query or MISSING, f"{group.runs.max():,}", *map(number, means)])
    return Table("Each query's mean regret.", ["Query", "Runs", *agents], rows)


def _differences_table(comparison: Comparison) -> Table:
    rows = [
        [row.agent, number(row.difference), interval(row.ci_low, row.ci_high)]
        for row in comparison.differences.itertuples()
    ]
    caption = (
        "Mean regret above the best agent's, with a paired Student interval: in each run all "
        "agents meet the same problem."
    )
    return Table(caption, ["Agent", "More regret", "95% interval"], rows)


def reproduce_section(provenance: Provenance) -> Section:
    """Return the section that gives the command, seeds and package versions of an experiment."""
    seeds = ", ".join(map(str, sorted(provenance.seeds)))
    packages = ", ".join(
        f"{name} {' and '.join(sorted(versions))}" for name, versions in provenance.versions.items()
    )
    return Section(
        "Reproduce it",
        [
            Code(provenance.command),
            f"Seed: {seeds}. Run r seeds its problem, its users and its agent with the first three "
            "integers from NumPy's SeedSequence(seed, spawn_key=[r]), so the results don't depend "
            "on the number of workers or on the other agents.",
            f"Versions: {packages}.",
            _compilation_table(provenance.compiled),
        ],
    )


def _compilation_table(compiled: Mapping[str, list[bool | None]]) -> Table:
    modes: dict[str, bool | None] = {"Compiled": True, "In Python": False}
    if any(None in runs for runs in compiled.values()):
        modes["Not recorded"] = None
    rows = [
        [label, *(f"{runs.count(mode):,}" for mode in modes.values())]
        for label, runs in compiled.items()
    ]
    caption = (
        "How many of each agent's runs were played by compiled code, and how many in Python. On a "
        "wrapped env, or one of your own, every run is played in Python."
    )
    return Table(caption, ["Agent", *modes], rows)


def state_shares_figure(shares: Mapping[str, Floats], ax: Any = None) -> Figure:
    """Draw a stacked bar for each agent, of the share of its rounds in each user state."""
    table = np.array(list(shares.values()))
    n_agents, n_states = table.shape
    height = 1.5 + 0.33 * n_agents
    figure, axes = new_chart("The users' states", "Share of lists", "", height, ax=ax)
    colours = ScalarMappable(
        Normalize(-0.5, n_states - 0.5), mpl.colormaps["cividis"].resampled(n_states)
    )
    for row, widths in enumerate(table):
        starts = widths.cumsum() - widths
        axes.barh(row, widths, left=starts, color=colours.to_rgba(np.arange(n_states)))
    label_rows(axes, list(shares))
    axes.set_xlim(0, 1)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    ticks = MaxNLocator(integer=True, min_n_ticks=1)
    figure.colorbar(colours, ax=axes, label="State", ticks=ticks, aspect=10)
    return figure
