"""The standard experiment of Zhong, Cheung and Tan (2021): four agents on sixteen problems.

A problem has L items and K slots. CTS is combinatorial Thompson sampling. A report section headed
"Difference" explains a result that differs from the paper's.
"""

import math
from typing import Any

import pandas as pd
from scipy.stats import gmean

from cascade_gym.experiments.experiment import Experiment
from cascade_gym.experiments.results import Results
from cascade_gym.experiments.specs.agent_config import STANDARD_AGENTS
from cascade_gym.reports.document import (
    MISSING,
    Part,
    Picture,
    Section,
    Table,
    csv_bytes,
    number,
    with_deviation,
)
from cascade_gym.reports.figures.charts import png
from cascade_gym.reports.figures.curves import CAPTION, mean_curves
from cascade_gym.suites.common import (
    MAX_STANDARD_ERRORS,
    PUBLISHED_HORIZON,
    PUBLISHED_RUNS,
    Lookup,
    Output,
    Size,
    against_published,
    agreement_text,
    final_regret_stats,
    published,
)

# The (L, K) pairs, with L = 16, 32, ..., 2048.
PROBLEM_SIZES = [(2**power, n_slots) for power in range(4, 12) for n_slots in (2, 4)]
# Agents from this project that the paper doesn't have.
OUR_AGENTS = ("CascadeKL-MOSS", "Epsilon-CTS", "CascadeKL-MOSS:order=auto")
FIGURE_FILES = {(L, K): f"standard_L{L}_K{K}.png" for L, K in PROBLEM_SIZES if L in (256, 2048)}
FILES = ("standard.csv", "standard_others.csv", "standard.tex", *FIGURE_FILES.values())
_CSV_COLUMNS = "agent n_items n_slots regret_mean regret_std published_mean published_std agrees"
_OURS_TEXT = (
    "These agents are ours, not the paper's, and we have no proof for them. Each has one "
    "setting for all problems. They explore less than CTS, so their worst runs are worse."
)


def _experiment_name(n_items: int, n_slots: int) -> str:
    return f"standard-L{n_items}-K{n_slots}"


def plan(size: Size) -> list[Experiment]:
    agents = (*STANDARD_AGENTS, "Greedy", *OUR_AGENTS)
    return [
        size.experiment(_experiment_name(L, K), agents, "CascadeBandit-v0", n_items=L, n_slots=K)
        for L, K in PROBLEM_SIZES
    ]


def report(lookup: Lookup) -> Output:
    def results_at(n_items: int, n_slots: int) -> Results:
        return lookup(_experiment_name(n_items, n_slots))

    paper = published("standard")
    first_results = results_at(*PROBLEM_SIZES[0])
    horizon = first_results.problem["horizon"]
    # An output folder from an earlier release has no runs of the newest of our agents.
    available_ours = [agent for agent in OUR_AGENTS if agent in first_results.runs]
    # `table` has a row for each of the paper's agents on each problem, and `others` for the rest.
    table = pd.DataFrame(
        {"agent": row.agent, "n_items": row.n_items, "n_slots": row.n_slots}
        | against_published(results_at(row.n_items, row.n_slots), row.agent, row)
        for row in paper.itertuples()
    )
    others = pd.DataFrame(
        {"agent": agent, "ours": agent in OUR_AGENTS, "n_items": L, "n_slots": K}
        | final_regret_stats(results_at(L, K), agent)
        for agent in ("Greedy", *available_ours)
        for L, K in PROBLEM_SIZES
    )
    # The authors' CascadeKL-UCB code behaves greedily, so also compare its results with Greedy.
    greedy = pd.DataFrame(
        against_published(results_at(row.n_items, row.n_slots), "Greedy", row)
        for row in paper[paper.agent == "CascadeKL-UCB"].itertuples()
    )
    files = {name: _regret_png(results_at(L, K), L, K) for (L, K), name in FIGURE_FILES.items()}
    pictures = [Picture(CAPTION, picture) for picture in files.values()]
    overview = _overview(table)
    files["standard.csv"] = csv_bytes(table[_CSV_COLUMNS.split()])
    files["standard_others.csv"] = csv_bytes(others)
    files["standard.tex"] = overview.latex()

    parts: list[Part] = [
        "K items attract with probability 0.2, K more with 0.1, and the rest with 0.05. Each "
        f"result is the regret after {horizon:,} rounds, over {table.runs.min()} runs.",
        *_agreement_paragraphs(table),
        overview,
        pictures,
        # The fourth agent, CascadeKL-UCB, has a section of its own.
        *(_agent_table(table[table.agent == agent]) for agent in STANDARD_AGENTS[:3]),
    ]
    ours = _ours_table(table, others, show_ratios=horizon == PUBLISHED_HORIZON)
    sections = [
        Section("The standard experiment", parts),
        _kl_ucb_section(table, greedy),
        Section("Beyond the paper", [_OURS_TEXT, ours]),
    ]
    return Output([overview, ours], sections, files)


def _problem_label(row: Any) -> str:
    return f"L = {row.n_items}, K = {row.n_slots}"


def _regret_png(results: Results, n_items: int, n_slots: int) -> bytes:
    shown = [agent for agent in (*STANDARD_AGENTS, *OUR_AGENTS) if agent in results.runs]
    curves = {_display_name(agent): results.runs[agent].curves for agent in shown}
    return png(mean_curves(results.steps, curves, f"L = {n_items}, K = {n_slots}"))


def _display_name(agent: str) -> str:
    return f"{agent} (ours)" if agent in OUR_AGENTS else agent


def _overview(table: Any) -> Table:
    rows = []
    for _, problem in table.groupby(["n_items", "n_slots"]):
        cells = [
            f"{number(row.regret_mean)} ({number(row.published_mean)})"
            for row in problem.itertuples()
        ]
        rows.append([_problem_label(problem.iloc[0]), *cells])
    caption = "Mean regret, with the published mean in brackets."
    return Table(caption, ["Problem", *table.agent.unique()], rows)


def _agent_table(agent_rows: Any) -> Table:
    agent = agent_rows.agent.iloc[0]
    rows = [
        [
            _problem_label(row),
            with_deviation(row.regret_mean, row.regret_std),
            with_deviation(row.published_mean, row.published_std),
            agreement_text(row),
        ]
        for row in agent_rows.itertuples()
    ]
    caption = (
        f"{agent}: mean and standard deviation (sd). The Agrees column gives the difference "
        "between the means, in standard errors."
    )
    return Table(caption, [agent, "Measured", "Published", "Agrees"], rows)


def _agreement_paragraphs(table: Any) -> list[str]:
    """Count the rows that agree with the paper, and discuss each one that doesn't."""
    rows = table[table.agent != "CascadeKL-UCB"]  # That agent has a section of its own.
    if rows.agrees.isna().any():  # The horizon isn't the paper's, or there is only one run.
        return []
    paragraphs = [
        f"{int(rows.agrees.sum())} of the {len(rows)} rows for TS-Cascade, CTS and CascadeUCB1 "
        f"agree with the published ones, by a two-sample test at {MAX_STANDARD_ERRORS} standard "
        "errors."
    ]
    disagreeing = rows[~rows.agrees.astype(bool)]
    for row in disagreeing.itertuples():
        # The paper prints three significant digits, so a mean can be off by 5 in the fourth.
        exponent = math.floor(math.log10(row.published_mean))
        rounding = 5 * 10 ** (exponent - 3)
        std_error = math.sqrt(row.regret_std**2 / row.runs + row.published_std**2 / PUBLISHED_RUNS)
        distance = abs(row.regret_mean - row.published_mean)
        explained = distance - rounding <= MAX_STANDARD_ERRORS * std_error
        paragraphs.append(
            f"{row.agent} at {_problem_label(row)} is {number(distance)} from the published mean "
            f"({distance / row.published_mean:.2%}), where a standard error is "
            f"{number(std_error)}. "
            f"The paper's three digits leave its mean uncertain by {rounding:g}, which "
            f"{'accounts' if explained else 'does not account'} for the disagreement."
        )
    return paragraphs


def _kl_ucb_section(table: Any, greedy: Any) -> Section:
    kl_ucb = table[table.agent == "CascadeKL-UCB"]
    rows = [
        [
            _problem_label(kl_row),
            with_deviation(kl_row.published_mean, kl_row.published_std),
            with_deviation(greedy_row.regret_mean, greedy_row.regret_std),
            agreement_text(greedy_row),
            with_deviation(kl_row.regret_mean, kl_row.regret_std),
            agreement_text(kl_row),
        ]
        for kl_row, greedy_row in zip(kl_ucb.itertuples(), greedy.itertuples(), strict=True)
    ]
    # In this text, t is the round, and N is the number of times that an item was examined.
    parts: list[Part] = [
        "In the authors' CascadeKLUCB_jmlr.m, an item that has been seen once gets no bonus, and a "
        "missing bracket leaves log t undivided by N. The first few items to earn a bonus keep one "
        "near 1, so the rest are never tried: it behaves like a greedy agent. Our CascadeKL-UCB "
        "follows the rule of Kveton et al. (2015), and we run Greedy beside it."
    ]
    if greedy.agrees.notna().all():
        parts.append(
            f"The published column agrees with Greedy in {int(greedy.agrees.sum())} of {len(rows)} "
            f"problems, and with CascadeKL-UCB in {int(kl_ucb.agrees.sum())}."
        )
    columns = ["Problem", "Published", "Greedy", "Agrees", "CascadeKL-UCB", "Agrees"]
    parts.append(Table("The published CascadeKL-UCB column, beside two agents.", columns, rows))
    return Section("Difference 1: the CascadeKL-UCB column", parts)


def _ours_table(table: Any, others: Any, *, show_ratios: bool) -> Table:
    """Compare our agents with the best published mean on each problem."""
    best = table.groupby(["n_items", "n_slots"]).published_mean.min().to_numpy()
    ours = others[others.ours].agent.unique()
    agent_means = [others[others.agent == agent].regret_mean.to_numpy() for agent in ours]

    def ratio_text(ratio: float) -> str:
        return f"{ratio:.2f}" if show_ratios else MISSING

    rows = []
    for i, (n_items, n_slots) in enumerate(PROBLEM_SIZES):
        cells = [f"{number(means[i])} ({ratio_text(means[i] / best[i])})" for means in agent_means]
        rows.append([f"L = {n_items}, K = {n_slots}", number(best[i]), *cells])
    mean_ratios = [ratio_text(gmean(means / best)) for means in agent_means]
    rows.append(["Geometric mean of the ratio", "1", *mean_ratios])
    caption = "Mean regret, and in brackets its ratio to the best published mean for that problem."
    columns = ["Problem", "The paper's best", *map(_display_name, ours)]
    return Table(caption, columns, rows)
