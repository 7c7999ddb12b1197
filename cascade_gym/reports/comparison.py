"""The tables and the page for one comparison."""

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
    GAP,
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
from cascade_gym.reports.figures.charts import label_rows, new_chart, short_numbers

# The tables and the page for one comparison.


_NDCG = {
    "ndcg_mean": ("NDCG", "the shown lists' mean at K, with 0 for a query with nothing relevant"),
    "test_ndcg": ("Test NDCG", "the mean at 10 over the test queries with a relevant document"),
}
_MOST_STATE_COLUMNS = 24


def comparison_files(comparison: Comparison) -> dict[str, bytes]:
    figure = _curves(comparison)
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


def _curves(comparison: Comparison) -> Any:
    title = problem_title(comparison.problem)
    return curves.mean_curves(comparison.steps, comparison.curves, title)


def ranking_latex(summary: Any, problem: Mapping[str, Any]) -> str:
    rows = [
        [label, latex.rounded(row.regret_mean, row.ci_high - row.regret_mean), f"{row.runs:,}"]
        for label, row in zip(short_numbers(summary.agent), summary.itertuples(), strict=True)
    ]
    caption = (
        f"Mean regret after {problem['horizon']:,} rounds on {problem_title(problem)}, with half "
        "its 95% interval. The lowest is in bold."
    )
    bold = [(at, 1) for at in latex.lowest(list(summary.regret_mean))]
    columns = ["Agent", "Regret", "Runs"]
    return latex.tabular(caption + _add_ndcg(summary, columns, rows, "--"), columns, rows, bold)


def ranking_table(summary: Any, problem: Mapping[str, Any]) -> Table:
    rows = [
        [
            row.agent,
            number(row.regret_mean),
            interval(row.ci_low, row.ci_high),
            number(row.regret_median),
            number(row.regret_std),
            f"{row.runs:,}",
            f"{row.seconds_per_run:.2f}"
            if row.seconds_per_run >= 0.1
            else f"{row.seconds_per_run:.3f}",
        ]
        for row in summary.itertuples()
    ]
    caption = (
        f"Regret after {problem['horizon']:,} rounds on {problem_title(problem)}. Lower is better."
    )
    columns = ["Agent", "Mean", "95% interval", "Median", "Std", "Runs", "s/run"]
    return Table(caption + _add_ndcg(summary, columns, rows, GAP), columns, rows)


def _add_ndcg(summary: Any, columns: list[str], rows: list[list[str]], gap: str) -> str:
    """Add whichever NDCG columns there are, and return what a caption must say of them."""
    said = ""
    for name, (heading, meaning) in _NDCG.items():
        if name in summary:
            columns.append(heading)
            said += f" {heading} is {meaning}."
            for row, value in zip(rows, summary[name], strict=True):
                row.append(gap if math.isnan(value) else f"{value:.3f}")
    return said


def comparison_page(comparison: Comparison, picture: bytes | None = None) -> Page:
    pictures = [
        Picture(curves.CAPTION, picture or charts.png(_curves(comparison))),
        Picture(
            "One dot a run, and a bar at the mean. A few bad runs can carry a mean.",
            charts.png(curves.final_regrets(comparison.curves)),
        ),
    ]
    ranking: list[Part] = [ranking_table(comparison.summary, comparison.problem)]
    if arguments := env_arguments(comparison):
        ranking.append(f"The env's arguments: {arguments}.")
    sections = [Section("Ranking", ranking), Section("Regret", [pictures])]
    if len(comparison.state_shares):
        sections.append(Section("The users' states", _states(comparison)))
    if len(comparison.summary) > 1:
        sections.append(
            Section(f"Distance from {comparison.summary.agent[0]}", [_differences(comparison)])
        )
    if comparison.data is not None:
        parts: list[Part] = [f"{comparison.data}."]
        if rows := [[title, item_id] for item_id, title in comparison.best_list]:
            caption = "The list that run 0's regret is measured against: its users' greedy cover."
            parts.append(Table(caption, ["Item", "Id"], rows))
        if len(comparison.by_query):
            parts.append(_by_query(comparison))
        sections.append(Section("The data", parts))
    sections.append(reproduce_section(comparison.provenance))
    return Page(
        problem_title(comparison.problem).replace(" = ", "\xa0=\xa0"),
        _verdict(comparison),
        sections,
    )


def env_arguments(comparison: Comparison) -> str:
    arguments = comparison.arguments
    return ", ".join(f"{key}={text or '...'}" for key, text in arguments.items())


def _verdict(comparison: Comparison) -> str:
    best = comparison.summary.agent[0]
    text = (
        f"{best} has the lowest mean regret after {comparison.problem['horizon']:,} rounds: "
        f"{number(comparison.summary.regret_mean[0])}."
    )
    close = [row.agent for row in comparison.differences.itertuples() if not row.ci_low > 0]
    return f"{text} These runs don't separate it from {', '.join(close)}." if close else text


def _states(comparison: Comparison) -> list[Part]:
    shares, problem = comparison.state_shares, comparison.problem
    is_clickbait = problem["env"] == "CascadeSession-v0" and problem.get("attraction") is None
    by_agent = {label: own.share.to_numpy() for label, own in shares.groupby("agent", sort=False)}
    caption = "The share of each agent's lists that met a user in each state, over all its runs."
    parts: list[Part] = [[Picture(caption, charts.png(state_shares(by_agent)))]]
    if (n_states := shares.state.max() + 1) <= _MOST_STATE_COLUMNS:
        rows = [[label, *(f"{share:.1%}" for share in own)] for label, own in by_agent.items()]
        columns = ["Agent", *(f"State {state}" for state in range(n_states))]
        caption = "The same shares." + " With clickbait, the state is trust." * is_clickbait
        parts.append(Table(caption, columns, rows))
    return parts


def _by_query(comparison: Comparison) -> Table:
    agents, rows = list(comparison.summary.agent), []
    for query, own in comparison.by_query.groupby("query", sort=False):
        means = own.set_index("agent").regret_mean.reindex(agents)
        rows.append([query or GAP, f"{own.runs.max():,}", *map(number, means)])
    return Table("Each query's mean regret.", ["Query", "Runs", *agents], rows)


def _differences(comparison: Comparison) -> Table:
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
    command, seeds, versions, compiled = provenance
    listed = ", ".join(f"{name} {' and '.join(sorted(found))}" for name, found in versions.items())
    return Section(
        "Reproduce it",
        [
            Code(command),
            f"Seed: {', '.join(map(str, sorted(seeds)))}. Run r seeds its problem, its users and "
            "its agent with the three words of NumPy's SeedSequence(seed, spawn_key=[r]), so the "
            "figures don't depend on the number of workers or on the other agents.",
            f"Versions: {listed}.",
            _how_they_ran(compiled),
        ],
    )


def _how_they_ran(compiled: Mapping[str, list[bool | None]]) -> Table:
    ways: dict[str, bool | None] = {"Compiled": True, "In Python": False}
    if any(None in runs for runs in compiled.values()):
        ways["Not recorded"] = None
    rows = [
        [label, *(f"{runs.count(way):,}" for way in ways.values())]
        for label, runs in compiled.items()
    ]
    caption = (
        "How many of each agent's runs were played by compiled code, and how many in Python. On a "
        "wrapped env, or one of your own, every run is played in Python."
    )
    return Table(caption, ["Agent", *ways], rows)


# Where each agent's users spend their time.


def state_shares(shares: Mapping[str, Floats], ax: Any = None) -> Figure:
    """Draw one bar an agent, split by state."""
    table = np.array(list(shares.values()))
    n_agents, n_states = table.shape
    height = 1.5 + 0.33 * n_agents
    figure, axes = new_chart("The users' states", "Share of lists", "", height, ax=ax)
    colours = ScalarMappable(
        Normalize(-0.5, n_states - 0.5), mpl.colormaps["cividis"].resampled(n_states)
    )
    for row, own in enumerate(table):
        axes.barh(row, own, left=own.cumsum() - own, color=colours.to_rgba(np.arange(n_states)))
    label_rows(axes, list(shares))
    axes.set_xlim(0, 1)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    ticks = MaxNLocator(integer=True, min_n_ticks=1)
    figure.colorbar(colours, ax=axes, label="State", ticks=ticks, aspect=10)
    return figure
