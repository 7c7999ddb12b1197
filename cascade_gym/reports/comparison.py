"""The tables, figures and HTML report for a comparison of agents on one problem.

A `summary` is the DataFrame from `Results.summary()`: one row per agent, lowest regret first. Its
`ci_low` and `ci_high` are the ends of the mean regret's 95% confidence interval.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from _cascade_core.arrays import Floats, Ints
from cascade_gym.reports import latex
from cascade_gym.reports.contents import DEFAULT_VIEW, Comparison, Provenance, View
from cascade_gym.reports.document import (
    MISSING,
    Code,
    Page,
    Part,
    Picture,
    Section,
    Table,
    csv_bytes,
    estimate,
    interval,
    number,
)
from cascade_gym.reports.failures import failure_sections, failure_warning
from cascade_gym.reports.figures import charts, curves
from cascade_gym.reports.figures.charts import label_rows, new_chart, round_parameters
from cascade_gym.reports.statistics import half_width, mean_interval

# The summary's optional columns of normalized discounted cumulative gain (NDCG), each with its
# heading and its explanation for the caption.
_NDCG = {
    "ndcg_mean": ("NDCG", "the shown lists' mean at K, with 0 for a query with nothing relevant"),
    "test_ndcg": ("Test NDCG", "the mean at 10 over the test queries with a relevant document"),
}
MEASURES_CAPTION = (
    "A measure is shown as its mean ± half its 95% interval, or as a dash if any run lacks it."
)
_MAX_STATE_COLUMNS = 24  # With more user states, the report has their figure but no table.


def comparison_files(comparison: Comparison) -> dict[str, bytes]:
    figure = _regret_figure(comparison)
    regret_png = charts.png(figure)
    return {
        "summary.csv": csv_bytes(comparison.summary),
        "regret.png": regret_png,
        "regret.pdf": charts.pdf(figure),
        "table.tex": ranking_latex(comparison).encode(),
        "report.html": comparison_page(comparison, regret_png).html(),
    }


def problem_title(problem: Mapping[str, Any], varied: Sequence[str] = ()) -> str:
    """Name the env, its sizes and any special rules. A sweep passes the keys that it varies."""
    templates = {
        "n_items": "L = {:,}",
        "n_slots": "K = {:,}",
        "horizon": "T = {:,}" if varied else "",
        "update_every": "updates every {:,} rounds",
        "stop_when": "stopping when {}",
    }
    parts = [
        template.format(problem[key])
        for key, template in templates.items()
        if template and key in problem and key not in varied
    ]
    return ", ".join([problem["env"], *parts])


def _after_rounds(problem: Mapping[str, Any]) -> str:
    limit = "at most " if "stop_when" in problem else ""
    return f"after {limit}{problem['horizon']:,} rounds"


def stopping_note(problem: Mapping[str, Any]) -> list[str]:
    """Return a sentence for a caption if runs may end early, and otherwise no sentence."""
    if "stop_when" not in problem:
        return []
    return [
        "A run gains no regret or reward once it stops, and one that never stops has the horizon "
        "as its rounds."
    ]


def _regret_figure(comparison: Comparison) -> Figure:
    title = problem_title(comparison.problem)
    current = {label: comparison.curves[label] for label in comparison.current}
    return curves.mean_curves(comparison.steps, current, title)


def ranking_latex(comparison: Comparison, view: View = DEFAULT_VIEW) -> str:
    problem = comparison.problem
    summary = comparison.summary[comparison.summary.agent.isin(comparison.current)]
    values = comparison.metrics[view.metric]
    names = round_parameters(map(view.name_of, summary.agent))
    samples = [values[agent] for agent in summary.agent]
    rows = [
        [name, latex.rounded(runs.mean(), float(half_width(runs))), f"{runs.size:,}"]
        for name, runs in zip(names, samples, strict=True)
    ]
    sentences = [
        f"Mean {view.metric} {_after_rounds(problem)} on {problem_title(problem)}, with half its "
        "95% interval.",
        view.bold_note,
        *stopping_note(problem),
        *comparison.notes,
    ]
    table = Table(" ".join(sentences), ["Agent", view.heading, "Runs"], rows)
    if view.metric == "regret":
        _add_ndcg_columns(table, summary, missing="--")
    bold = [(row, 1) for row in view.best([runs.mean() for runs in samples])]
    return latex.tabular(table.caption, table.columns, table.rows, bold)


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
    caption = f"Regret {_after_rounds(problem)} on {problem_title(problem)}. Lower is better."
    columns = ["Agent", "Mean", "95% interval", "Median", "Std", "Runs", "s/run"]
    table = Table(" ".join([caption, *stopping_note(problem)]), columns, rows)
    _add_ndcg_columns(table, summary, missing=MISSING)
    _add_measure_columns(table, summary)
    return table


def _add_measure_columns(table: Table, summary: Any) -> None:
    names = [column.removesuffix("_ci_low") for column in summary if column.endswith("_ci_low")]
    for name in names:
        table.columns.append(name)
        means, highs = summary[f"{name}_mean"], summary[f"{name}_ci_high"]
        for row, mean, high in zip(table.rows, means, highs, strict=True):
            row.append(estimate(mean, high - mean))
    if names:
        table.caption += f" {MEASURES_CAPTION}"


def _format_seconds(seconds: float) -> str:
    return f"{seconds:.2f}" if seconds >= 0.1 else f"{seconds:.3f}"


def _add_ndcg_columns(table: Table, summary: Any, missing: str) -> None:
    """Append the summary's NDCG columns to the table, showing a NaN as `missing`."""
    for name, (heading, meaning) in _NDCG.items():
        if name in summary:
            table.columns.append(heading)
            table.caption += f" {heading} is {meaning}."
            for row, value in zip(table.rows, summary[name], strict=True):
                row.append(missing if math.isnan(value) else f"{value:.3f}")


def comparison_page(comparison: Comparison, regret_png: bytes | None = None) -> Page:
    """Build the HTML report. Pass `regret_png` if the regret curves are already drawn."""
    # With the current agents first, each gets the same colour in both figures.
    all_curves = dict.fromkeys(comparison.current, np.zeros(0)) | comparison.curves
    caption = curves.CAPTION
    if len(all_curves) > len(comparison.current):
        caption += " Earlier versions of agents are left out."
    pictures = [
        Picture(caption, regret_png or charts.png(_regret_figure(comparison))),
        Picture(
            "Each dot is one run, and the bar is the mean, with its 95% interval if there are five "
            "runs or more. A few very bad runs can dominate the mean.",
            charts.png(curves.final_regrets(all_curves)),
        ),
    ]
    ranking: list[Part] = [ranking_table(comparison.summary, comparison.problem)]
    ranking += comparison.notes
    if arguments := env_arguments(comparison):
        ranking.append(f"The env's arguments: {arguments}.")
    sections = [Section("Ranking", ranking), Section("Regret", [pictures])]
    sections += failure_sections(comparison.failures)
    if len(comparison.state_shares):
        sections.append(Section("The users' states", _state_parts(comparison)))
    if len(comparison.summary) > 1:
        best_agent = comparison.summary.agent[0]
        sections.append(Section(f"Distance from {best_agent}", [_differences_table(comparison)]))
    if comparison.data is not None:
        sections.append(Section("The data", _data_parts(comparison)))
    sections.append(reproduce_section(comparison.provenance))
    # Non-breaking spaces keep "L = 16" on one line.
    heading = problem_title(comparison.problem).replace(" = ", "\xa0=\xa0")
    return Page(heading, _conclusion(comparison), sections, failure_warning(comparison.failures))


def env_arguments(comparison: Comparison) -> str:
    """Format the env's arguments, with "..." for a value that can't be written as text."""
    arguments = comparison.arguments
    return ", ".join(f"{key}={text or '...'}" for key, text in arguments.items())


def _conclusion(comparison: Comparison) -> str:
    """Name the best agent, and any others that are not significantly worse."""
    best = comparison.summary.agent[0]
    text = (
        f"{best} has the lowest mean regret {_after_rounds(comparison.problem)}: "
        f"{number(comparison.summary.regret_mean[0])}."
    )
    # A single run has a NaN interval, so this can't be written as `ci_low <= 0`.
    tied = [row.agent for row in comparison.differences.itertuples() if not row.ci_low > 0]
    return f"{text} These runs don't separate it from {', '.join(tied)}." if tied else text


def _state_parts(comparison: Comparison) -> list[Part]:
    """Return a figure and a table of how often a session env's users were in each state."""
    shares = comparison.state_shares
    by_agent = {
        label: group.share.to_numpy() for label, group in shares.groupby("agent", sort=False)
    }
    caption = "The share of each agent's lists shown to a user in each state, over all its runs."
    pictures = [Picture(caption, charts.png(state_shares_figure(by_agent)))]
    parts: list[Part] = [pictures]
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


def _data_parts(comparison: Comparison) -> list[Part]:
    """Describe the ratings or the click log that the problem was built from."""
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
    table = Table(caption, ["Agent", "More regret", "95% interval"], rows)
    if len({tuple(numbers) for numbers in comparison.numbers.values()}) > 1:
        _add_shared_runs(table, comparison)
    return table


def _add_shared_runs(table: Table, comparison: Comparison) -> None:
    """Say which runs each difference uses, and give the two means over those runs."""
    best = comparison.summary.agent[0]
    numbers, regrets = comparison.numbers, comparison.metrics["regret"]
    for row in table.rows:
        pair = (row[0], best)
        shared = np.intersect1d(numbers[row[0]], numbers[best])
        samples = [regrets[agent][np.isin(numbers[agent], shared)] for agent in pair]
        row += [_run_ranges(shared), *(number(mean_interval(runs)[0]) for runs in samples)]
    table.columns += ["Runs used", "Its mean", f"Mean of {best}"]
    table.caption += (
        " The agents have different runs, so each difference uses only the runs that both have, "
        "numbered from 0. The means here are over those runs, and may differ from the ranking's."
    )


def _run_ranges(numbers: Ints) -> str:
    """Write ascending run numbers briefly, as in "0 to 4, 7"."""
    if not numbers.size:
        return "none"
    groups = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{g[0]} to {g[-1]}" if g.size > 1 else str(g[0]) for g in groups)


def reproduce_section(provenance: Provenance) -> Section:
    recipe = provenance.recipe
    seeds = ", ".join(map(str, sorted(provenance.seeds)))
    packages = ", ".join(
        f"{name} {' and '.join(sorted(versions))}" for name, versions in provenance.versions.items()
    )
    return Section(
        "Reproduce it",
        [
            *([Code(recipe.code)] if recipe.code else []),
            *recipe.notes,
            f"Seed: {seeds}. Run r seeds its problem, its users and its agent with the first three "
            "integers from NumPy's SeedSequence(seed, spawn_key=[r]), so the results don't depend "
            "on the number of workers or on the other agents.",
            f"Versions: {packages}.",
            _compilation_table(provenance.compiled),
        ],
    )


def _compilation_table(compiled: Mapping[str, list[bool | None]]) -> Table:
    """Count each agent's compiled runs, given a flag for each run, which is None if unknown."""
    flag_by_column: dict[str, bool | None] = {"Compiled": True, "In Python": False}
    if any(None in flags for flags in compiled.values()):
        flag_by_column["Not recorded"] = None
    rows = [
        [label, *(f"{flags.count(flag):,}" for flag in flag_by_column.values())]
        for label, flags in compiled.items()
    ]
    caption = (
        "How many of each agent's runs were played by compiled code, and how many in Python. On a "
        "wrapped env, or one of your own, every run is played in Python."
    )
    return Table(caption, ["Agent", *flag_by_column], rows)


def state_shares_figure(shares: Mapping[str, Floats], ax: Any = None) -> Figure:
    """Draw a stacked bar for each agent, of the share of its rounds in each user state."""
    table = np.array(list(shares.values()))
    n_agents, n_states = table.shape
    height = 1.5 + 0.33 * n_agents  # inches
    figure, axes = new_chart("The users' states", "Share of lists", "", height, ax=ax)
    # The half-unit margins centre each state's number on its block of the colour bar.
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
