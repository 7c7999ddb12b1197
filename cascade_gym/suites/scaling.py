"""Regret against T, L and K beside the upper bounds' shapes, and the hard instances."""

from typing import Any

import numpy as np
import pandas as pd

from cascade_agents import AGENTS, Agent
from cascade_agents.registry import needs_features
from cascade_gym import theory
from cascade_gym.experiments.experiment import Experiment
from cascade_gym.experiments.grids import Grid, Setting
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
AXES = {"horizon": "Rounds T", "n_items": "Items L", "n_slots": "Slots K"}
# Each bound is shown on an env that meets its assumptions.
FAMILIES = {"CascadeBandit-v0": ("CTS", "TS-Cascade"), "LinearCascadeBandit-v0": ("LinTS-Cascade",)}
GAP, N_FEATURES = 0.2 - 0.1, 5
HARD_ITEMS, HARD_SLOTS, HARD_DIVISORS = 64, 8, (100, 10, 1)
FILES = (
    "scaling.csv",
    "scaling.tex",
    "scaling_hard.png",
    *(f"scaling_{sweep}.png" for sweep in AXES),
)


def _grid(env: str) -> Grid:
    """Vary L with K at its base value, and K with L at its."""
    cells = {tuple((BASE | {key: value}).values()) for key in SWEEPS for value in SWEEPS[key]}
    return Grid(
        agent_configs(FAMILIES[env]),
        [dict(zip(BASE, cell, strict=True)) for cell in sorted(cells)],
        lambda point: f"scaling-{env}-L{point['n_items']}-K{point['n_slots']}",
    )


def _hard_grid(longest: int) -> Grid:
    return Grid(
        agent_configs([name for name, agent in AGENTS.items() if _is_tuned_for_ids(agent)]),
        {"horizon": [longest // divisor for divisor in HARD_DIVISORS]},
        lambda point: f"scaling-hard-{longest // point['horizon']}",
    )


def plan(size: Size) -> list[Experiment]:
    grids = [(_grid(env), Setting(env, None, *size, REPORT_SEED)) for env in FAMILIES]
    hard = {"n_items": HARD_ITEMS, "n_slots": HARD_SLOTS}
    grids.append(
        (_hard_grid(size.horizon), Setting("HardCascadeBandit-v0", hard, *size, REPORT_SEED))
    )
    return [experiment for grid, setting in grids for experiment in grid.experiments(setting)]


def _bound(sweep: str, agent: str, n_items: int, n_slots: int, horizon: int) -> float:
    if sweep == "hard":
        return theory.lower_bound(n_items, n_slots, horizon)
    if agent == "CTS":
        return theory.cts_shape(n_items, horizon, GAP)
    if agent == "TS-Cascade":
        return theory.ts_cascade_shape(n_items, n_slots, horizon)
    return theory.lints_cascade_shape(n_items, n_slots, horizon, N_FEATURES)


def _row(sweep: str, results: Results, agent: str, at: int = -1) -> dict[str, Any]:
    sizes = {key: results.problem[key] for key in ("n_items", "n_slots")}
    sizes["horizon"] = int(results.steps[at])
    regret = pd.Series(results.runs[agent].curves[:, at])
    figures = {"regret_mean": regret.mean(), "regret_std": regret.std()}
    kind = "lower bound" if sweep == "hard" else "upper bound's shape"
    bound = {"bound": _bound(sweep, agent, **sizes), "bound_kind": kind}
    return {"sweep": sweep, "agent": agent} | sizes | figures | bound


def present(lookup: Lookup) -> Output:
    rows = []
    for env, agents in FAMILIES.items():
        points = Sweep(_grid(env).plan, lookup).points
        # None of these agents knows the horizon, so one run's curve gives every shorter run.
        (base,) = (results for values, results in points if values == BASE)
        places = np.searchsorted(base.steps, base.steps[-1] * np.array([0.01, 0.03, 0.1, 0.3, 1]))
        for agent in agents:
            rows += [_row("horizon", base, agent, at) for at in places]
            for key in SWEEPS:
                along = [part for values, part in points if values | {key: BASE[key]} == BASE]
                rows += [_row(key, results, agent) for results in along]
    for _, results in Sweep(_hard_grid(base.problem["horizon"]).plan, lookup).points:
        rows += [_row("hard", results, agent) for agent in results.agents]
    table = pd.DataFrame(rows)

    files = {f"scaling_{sweep}.png": _sweep_figure(table, sweep) for sweep in AXES}
    caption = "Measured means, and each bound's shape scaled to just cover its agent's points."
    upper: list[Part] = [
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
    lower: list[Part] = [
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
    return Output(
        [headline], [Section("Scaling", upper), Section("The hard instances", lower)], files
    )


def _sweep_figure(table: Any, sweep: str) -> bytes:
    rows = table[table.sweep == sweep]
    fixed = [f"{AXES[key][-1]} = {rows[key].iloc[0]:,}" for key in AXES if key != sweep]
    figure, axes = charts.new_chart(", ".join(fixed), AXES[sweep], "Regret")
    lines, shapes, agents = [], [], list(rows.agent.unique())
    for agent, style in styles_of(agents).items():
        own = rows[rows.agent == agent]
        scale = (own.regret_mean / own.bound).max()
        lines += axes.plot(own[sweep], own.regret_mean, **style)
        shapes += axes.plot(own[sweep], own.bound * scale, "--", color=style["color"], linewidth=1)
    charts.logarithmic(axes, "x")
    charts.logarithmic(axes, "y")
    if sweep != "horizon":
        axes.set_xticks(rows[sweep].unique())
    charts.add_legend(axes, lines + shapes, agents + ["shape of its upper bound"] * len(agents))
    return charts.png(figure)


def _is_tuned_for_ids(agent: type) -> bool:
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
    lines, labels = [], []
    for agent, style in styles_of(sorted(hard.agent.unique())).items():
        own = hard[hard.agent == agent]
        lines += axes.plot(own.horizon, own.regret_mean, linewidth=0.8, markersize=4, **style)
        labels.append(agent)
    lines += axes.plot(own.horizon, own.bound, "k--")
    charts.logarithmic(axes, "x")
    charts.logarithmic(axes, "y")
    charts.add_legend(axes, lines, [*labels, "lower bound"])
    return charts.png(figure)
