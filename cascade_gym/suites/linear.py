"""The linear experiment of Zhong, Cheung and Tan (2021), which compares four feature-based agents.

Each agent has one exploration parameter, λ or σ, which is tuned over five values. As in the paper,
L is the number of items, K the number of slots, and d the number of features. Report sections
headed "Difference" explain results that differ from the paper's.
"""

from typing import Any

import pandas as pd

from cascade_gym.experiments.experiment import Experiment
from cascade_gym.experiments.results import Results, regret_curves
from cascade_gym.experiments.specs.agent_config import LINEAR_AGENTS, STANDARD_AGENTS
from cascade_gym.reports.document import (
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
    TUNING_SEED,
    Lookup,
    Output,
    Size,
    against_published,
    agreement_text,
    final_regret_stats,
    published,
)

ENV = "SVDCascadeBandit-v0"
TUNING_EXPERIMENT = "linear-tuning"
# The paper uses one problem size for its table, and another for its figures.
_TABLE_SIZES: dict[str, Any] = {"n_items": 2048, "n_slots": 4}
_FIGURE_SIZES: dict[str, Any] = {"n_items": 1024, "n_slots": 2}
GRID = (0.01, 0.1, 1, 10, 100)  # the values tried for each agent's parameter
# The features come from a rank-d singular value decomposition (SVD), so d is also called the rank.
RANKS = (1, 2, 3, 4)
RANK_AGENT = "LinTS-Cascade:lam=0.04"  # the only agent that runs at every rank
FILES = ("linear.csv", "linear_ranks.csv", "linear.tex", "linear_agents.png", "linear_ranks.png")


def _label(agent: str, value: float) -> str:
    parameter = "lam" if agent == "LinTS-Cascade" else "sigma"
    return f"{agent}:{parameter}={value:g}"


def _legend_label(label: str) -> str:
    """Turn a label such as "CascadeLinTS:sigma=1" into "CascadeLinTS (sigma=1)"."""
    return label.replace(":", " (") + ")" if ":" in label else label


def _best_value(tuning: Results, agent: str) -> float:
    """Return the grid value that gave the agent its lowest mean regret in the tuning runs."""
    return min(GRID, key=lambda value: tuning.runs[_label(agent, value)].final.mean())


def plan(size: Size) -> list[Experiment]:
    """Return the experiments that don't depend on the tuning's result. See also `plan_tuned`."""
    agents = [_label(agent, value) for agent in LINEAR_AGENTS for value in GRID]
    return [
        size.experiment(TUNING_EXPERIMENT, agents, ENV, TUNING_SEED, n_features=3, **_TABLE_SIZES),
        size.experiment("linear-table", agents, ENV, n_features=3, **_TABLE_SIZES),
        *(
            size.experiment(f"linear-d{d}", [RANK_AGENT], ENV, n_features=d, **_FIGURE_SIZES)
            for d in RANKS
        ),
    ]


def plan_tuned(size: Size, tuning: Results) -> Experiment:
    """Return the experiment that compares all agents, with the tuned values for the linear ones."""
    tuned = [_label(agent, _best_value(tuning, agent)) for agent in LINEAR_AGENTS]
    return size.experiment(
        "linear-agents", [*STANDARD_AGENTS, *tuned], ENV, n_features=3, **_FIGURE_SIZES
    )


def _grid_results(tuning: Results, results: Results) -> Any:
    """Return a DataFrame with one row for each agent and parameter value."""
    paper_rows = {row.agent: row for row in published("linear").itertuples()}
    rows = []
    for agent in LINEAR_AGENTS:
        for value in GRID:
            label = _label(agent, value)
            is_published_choice = value == paper_rows[agent].parameter
            row = {
                "agent": agent,
                "parameter": value,
                "tuned": value == _best_value(tuning, agent),
                "published_choice": is_published_choice,
                "tuning_mean": final_regret_stats(tuning, label)["regret_mean"],
            }
            if is_published_choice:
                row |= against_published(results, label, paper_rows[agent])
            else:
                row |= final_regret_stats(results, label)
            rows.append(row)
    return pd.DataFrame(rows)


def report(lookup: Lookup) -> Output:
    tuning = lookup(TUNING_EXPERIMENT)
    results = lookup("linear-table")
    grid = _grid_results(tuning, results)
    ranks = pd.DataFrame(
        {"n_features": d} | final_regret_stats(lookup(f"linear-d{d}"), RANK_AGENT) for d in RANKS
    )
    main_table = _main_table(grid)

    all_agents = lookup("linear-agents")
    by_agent = {_legend_label(label): runs for label, runs in regret_curves(all_agents).items()}
    agents_figure = mean_curves(all_agents.steps, by_agent, "L = 1024, K = 2, d = 3")
    by_rank = {f"d = {d}": lookup(f"linear-d{d}").runs[RANK_AGENT].curves for d in RANKS}
    ranks_figure = mean_curves(
        lookup("linear-d1").steps, by_rank, "LinTS-Cascade, λ = 0.04, L = 1024, K = 2"
    )
    agents_png = png(agents_figure)
    ranks_png = png(ranks_figure)
    files = {
        "linear.csv": csv_bytes(grid),
        "linear_ranks.csv": csv_bytes(ranks),
        "linear.tex": main_table.latex(),
        "linear_agents.png": agents_png,
        "linear_ranks.png": ranks_png,
    }
    parts: list[Part] = [
        "The weights are those of the standard experiment. Each run draws a history of 200 users "
        "and takes its features from it, so the linear model is only an approximation. We pick "
        f"each agent's parameter by its mean on seed {tuning.problem['seed']}, and report on seed "
        f"{results.problem['seed']}, after {results.problem['horizon']:,} rounds.",
        main_table,
        [Picture("Every agent, the linear ones at their tuned parameters.", agents_png)],
    ]
    sections = [
        Section("The linear experiment", parts),
        _tuning_section(grid),
        _rank_section(ranks, ranks_png),
    ]
    return Output([main_table], sections, files)


def _main_table(grid: Any) -> Table:
    """Return the table of each agent's regret at the paper's parameter and at the tuned one."""
    at_paper_value = grid[grid.published_choice].itertuples()
    at_tuned_value = grid[grid.tuned].itertuples()
    rows = [
        [
            paper.agent,
            f"{paper.parameter:g}",
            with_deviation(paper.published_mean, paper.published_std),
            with_deviation(paper.regret_mean, paper.regret_std),
            agreement_text(paper),
            f"{tuned.parameter:g}",
            with_deviation(tuned.regret_mean, tuned.regret_std),
            number(tuned.regret_median),
        ]
        for paper, tuned in zip(at_paper_value, at_tuned_value, strict=True)
    ]
    columns = [
        "Agent",
        "Their value",
        "Published",
        "Measured",
        "Agrees",
        "Tuned",
        "Regret",
        "Median",
    ]
    return Table(
        "L = 2048, K = 4, d = 3: at the paper's parameter, and at the tuned one.", columns, rows
    )


def _choice_text(row: Any) -> str:
    """Say whether a grid value was chosen by our tuning, by the paper, or by both."""
    choices = []
    if row.tuned:
        choices.append("tuned")
    if row.published_choice:
        choices.append("published")
    return " and ".join(choices)


def _tuning_section(grid: Any) -> Section:
    rows = [
        [
            _label(row.agent, row.parameter),
            _choice_text(row),
            number(row.tuning_mean),
            with_deviation(row.regret_mean, row.regret_std),
            number(row.regret_median),
        ]
        for row in grid.itertuples()
    ]
    paper = grid[grid.published_choice].set_index("agent")
    tuned = grid[grid.tuned].set_index("agent")
    changes = " ".join(
        f"{agent} gets {number(paper.regret_mean[agent])} at the published σ = "
        f"{paper.parameter[agent]:g}, and {number(tuned.regret_mean[agent])} at σ = "
        f"{tuned.parameter[agent]:g}."
        for agent in ("CascadeLinTS", "RankedLinTS")
    )
    parts: list[Part] = [
        f"The paper's grid holds better values for two baselines than its table uses. {changes} "
        f"The tuned LinTS-Cascade gets {number(tuned.regret_mean['LinTS-Cascade'])}.",
        "These regrets have heavy tails, so read the medians too. We follow the paper's rules "
        "where the authors' code departs from them: it uses a quarter of the paper's v. "
        "CascadeLinUCB's c is 1 here, while their code takes it from the theory.",
        Table("The whole grid.", ["Agent", "Choice", "Tuning mean", "Regret", "Median"], rows),
    ]
    return Section("Difference 2: the tuning of the linear baselines", parts)


def _rank_section(ranks: Any, figure: bytes) -> Section:
    rows = [
        [
            f"d = {row.n_features}",
            with_deviation(row.regret_mean, row.regret_std),
            number(row.regret_median),
        ]
        for row in ranks.itertuples()
    ]
    best_rank = ranks.n_features[ranks.regret_mean.idxmin()]
    parts: list[Part] = [
        f"The paper finds d = 3 best. Here the lowest mean regret is at d = {best_rank}. Users in "
        "the history like items independently, so the first singular vector is nearly each item's "
        "click rate, and the further ones carry only noise.",
        Table(
            "LinTS-Cascade with λ = 0.04, at L = 1024 and K = 2.",
            ["Features", "Regret", "Median"],
            rows,
        ),
        [Picture(f"Each number of features. {CAPTION}", figure)],
    ]
    return Section("Difference 3: the best number of features", parts)
