"""Compare measured regret with the paper's upper and lower bounds.

The upper bounds have unknown constants, so the figures compare only how they grow with the horizon
T, the number of items L and the number of slots K. The lower bound is compared with the regret on
the hard instances that its proof constructs.
"""

from typing import Any

import numpy as np
import pandas as pd

from cascade_agents import AGENTS, Agent
from cascade_agents.registry import needs_features
from cascade_gym import theory
from cascade_gym.experiments.experiment import Experiment
from cascade_gym.experiments.grids import Grid, SharedSettings
from cascade_gym.experiments.results import Results
from cascade_gym.experiments.specs.agent_config import agent_configs
from cascade_gym.experiments.sweeps import Sweep
from cascade_gym.reports.document import (
    Part,
    Picture,
    Section,
    Table,
    csv_bytes,
    number,
)
from cascade_gym.reports.figures import charts
from cascade_gym.reports.figures.charts import styles_of
from cascade_gym.suites.common import REPORT_SEED, Lookup, Output, Size

BASE = {"n_items": 64, "n_slots": 4}
SWEEPS = {"n_items": (16, 64, 256, 1024), "n_slots": (1, 2, 4, 8, 16)}
# The label of each x-axis. Its last letter is the paper's symbol.
AXES = {"horizon": "Rounds T", "n_items": "Items L", "n_slots": "Slots K"}
# Each agent runs on an env that meets the assumptions of its upper bound.
AGENTS_BY_ENV = {
    "CascadeBandit-v0": ("CTS", "TS-Cascade"),
    "LinearCascadeBandit-v0": ("LinTS-Cascade",),
}
GAP = 0.2 - 0.1  # the attraction probability of the best K items, minus that of the next best
N_FEATURES = 5
HARD_ITEMS = 64
HARD_SLOTS = 8
HARD_DIVISORS = (100, 10, 1)  # The hard instances use the suite's horizon divided by each of these.
FILES = (
    "scaling.csv",
    "scaling.tex",
    "scaling_hard.png",
    *(f"scaling_{sweep}.png" for sweep in AXES),
)


def _grid(env: str) -> Grid:
    """Return the grid that varies L with K at its base value, and K with L at its base value."""
    sizes = {(n_items, BASE["n_slots"]) for n_items in SWEEPS["n_items"]}
    sizes |= {(BASE["n_items"], n_slots) for n_slots in SWEEPS["n_slots"]}
    return Grid(
        agent_configs(AGENTS_BY_ENV[env]),
        [{"n_items": n_items, "n_slots": n_slots} for n_items, n_slots in sorted(sizes)],
        lambda point: f"scaling-{env}-L{point['n_items']}-K{point['n_slots']}",
    )


def _hard_grid(longest: int) -> Grid:
    return Grid(
        agent_configs([name for name, agent in AGENTS.items() if _runs_without_features(agent)]),
        {"horizon": [longest // divisor for divisor in HARD_DIVISORS]},
        lambda point: f"scaling-hard-{longest // point['horizon']}",
    )


def plan(size: Size) -> list[Experiment]:
    grids = [(_grid(env), SharedSettings(env, None, *size, REPORT_SEED)) for env in AGENTS_BY_ENV]
    hard = {"n_items": HARD_ITEMS, "n_slots": HARD_SLOTS}
    grids.append(
        (_hard_grid(size.horizon), SharedSettings("HardCascadeBandit-v0", hard, *size, REPORT_SEED))
    )
    return [experiment for grid, setting in grids for experiment in grid.experiments(setting)]


def _bound(sweep: str, agent: str, n_items: int, n_slots: int, horizon: int) -> float:
    """Return the lower bound for the hard instances, or else the agent's unscaled upper bound."""
    if sweep == "hard":
        return theory.lower_bound(n_items, n_slots, horizon)
    if agent == "CTS":
        return theory.cts_shape(n_items, horizon, GAP)
    if agent == "TS-Cascade":
        return theory.ts_cascade_shape(n_items, n_slots, horizon)
    return theory.lints_cascade_shape(n_items, n_slots, horizon, N_FEATURES)


def _row(sweep: str, results: Results, agent: str, step_index: int = -1) -> dict[str, Any]:
    """Return an agent's regret and its bound at one logged step, by default the last."""
    sizes = {key: results.problem[key] for key in ("n_items", "n_slots")}
    sizes["horizon"] = int(results.steps[step_index])
    regret = pd.Series(results.runs[agent].curves[:, step_index])
    return {
        "sweep": sweep,
        "agent": agent,
        **sizes,
        "regret_mean": regret.mean(),
        "regret_std": regret.std(),
        "bound": _bound(sweep, agent, **sizes),
        "bound_kind": "lower bound" if sweep == "hard" else "upper bound's shape",
    }


def _results_table(lookup: Lookup) -> Any:
    """Return a DataFrame with one row for each agent at each point of each sweep."""
    rows = []
    for env, agents in AGENTS_BY_ENV.items():
        points = Sweep(_grid(env).plan, lookup).points
        # These agents don't use the horizon, so the start of a long run equals a shorter run.
        (base,) = (results for sizes, results in points if sizes == BASE)
        horizons = base.steps[-1] * np.array([0.01, 0.03, 0.1, 0.3, 1])
        step_indices = np.searchsorted(base.steps, horizons)
        for agent in agents:
            rows += [_row("horizon", base, agent, index) for index in step_indices]
            for key in SWEEPS:
                for sizes, results in points:
                    if all(sizes[other] == BASE[other] for other in BASE if other != key):
                        rows.append(_row(key, results, agent))
    for _, results in Sweep(_hard_grid(base.problem["horizon"]).plan, lookup).points:
        rows += [_row("hard", results, agent) for agent in results.agents]
    return pd.DataFrame(rows)


def present(lookup: Lookup) -> Output:
    table = _results_table(lookup)
    files = {f"scaling_{sweep}.png": _sweep_figure(table, sweep) for sweep in AXES}
    caption = "Measured means, and each bound's shape scaled to just cover its agent's points."
    upper_bound_parts: list[Part] = [
        "The paper's upper bounds have unknown constants, so only their slopes mean anything here. "
        "CTS and TS-Cascade play the standard problem. LinTS-Cascade plays an exactly linear one, "
        f"with d = {N_FEATURES} and λ = 0.01. A bound describes long runs on the worst problem, so "
        "a short run can grow faster than its shape without contradicting it.",
        [Picture(caption, png) for png in files.values()],
    ]
    hard = table[table.sweep == "hard"]
    headline = _hard_table(hard)
    files |= {
        "scaling.csv": csv_bytes(table),
        "scaling.tex": headline.latex(),
        "scaling_hard.png": _hard_figure(hard),
    }
    lower_bound_parts: list[Part] = [
        "Each horizon gets the ε that makes the lower bound largest. At that ε no agent can tell "
        "the best items from the rest in time, so all are close to Random. The bound's constant "
        f"2/e⁴ is loose: the lowest measured mean is {(hard.regret_mean / hard.bound).min():.0f} "
        "times the bound. These instances have no features, so the linear agents don't play.",
        headline,
        [
            Picture(
                "Every agent on the hard instances, and the lower bound.", files["scaling_hard.png"]
            )
        ],
    ]
    sections = [
        Section("Scaling", upper_bound_parts),
        Section("The hard instances", lower_bound_parts),
    ]
    return Output([headline], sections, files)


def _sweep_figure(table: Any, sweep: str) -> bytes:
    """Plot each agent's regret, and its upper bound scaled to just cover the measured points."""
    rows = table[table.sweep == sweep]
    fixed = [f"{AXES[key][-1]} = {rows[key].iloc[0]:,}" for key in AXES if key != sweep]
    figure, axes = charts.new_chart(", ".join(fixed), AXES[sweep], "Regret")
    agents = list(rows.agent.unique())
    lines = []
    bound_lines = []
    for agent, style in styles_of(agents).items():
        series = rows[rows.agent == agent]
        scale = (series.regret_mean / series.bound).max()
        lines += axes.plot(series[sweep], series.regret_mean, **style)
        bound_lines += axes.plot(
            series[sweep], series.bound * scale, "--", color=style["color"], linewidth=1
        )
    charts.use_log_scale(axes, "x")
    charts.use_log_scale(axes, "y")
    if sweep != "horizon":
        axes.set_xticks(rows[sweep].unique())
    labels = agents + ["shape of its upper bound"] * len(agents)
    charts.add_legend(axes, lines + bound_lines, labels)
    return charts.png(figure)


def _runs_without_features(agent: type) -> bool:
    return issubclass(agent, Agent) and not needs_features(agent)


def _hard_table(hard: Any) -> Table:
    means = hard.pivot(index="agent", columns="horizon", values="regret_mean")
    means = means.sort_values(means.columns[-1])
    means.loc["Lower bound"] = hard.groupby("horizon").bound.first()
    return Table(
        f"Mean regret on the hard instances, with L = {HARD_ITEMS} and K = {HARD_SLOTS}.",
        ["Agent", *(f"T = {horizon:,}" for horizon in means.columns)],
        [[agent, *map(number, row)] for agent, row in means.iterrows()],
    )


def _hard_figure(hard: Any) -> bytes:
    figure, axes = charts.new_chart(
        f"Hard instances, L = {HARD_ITEMS}, K = {HARD_SLOTS}", AXES["horizon"], "Regret"
    )
    agents = sorted(hard.agent.unique())
    lines = []
    for agent, style in styles_of(agents).items():
        series = hard[hard.agent == agent]
        lines += axes.plot(series.horizon, series.regret_mean, linewidth=0.8, markersize=4, **style)
    # The bound is the same for every agent, so take it from the last one.
    lines += axes.plot(series.horizon, series.bound, "k--")
    charts.use_log_scale(axes, "x")
    charts.use_log_scale(axes, "y")
    charts.add_legend(axes, lines, [*agents, "lower bound"])
    return charts.png(figure)
