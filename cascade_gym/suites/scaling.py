"""Compare measured regret with the upper and lower bounds of Zhong, Cheung and Tan (2021).

The upper bounds have unknown constants, so only their shapes can be compared: how they grow with
the horizon T, the number of items L and the number of slots K. The lower bound is compared with the
regret on the "hard instances", which are the problems that its proof constructs.

A `sweep` is the name of the size that varies ("horizon", "n_items" or "n_slots"), or else "hard".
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
from cascade_gym.reports.document import Part, Picture, Section, Table, csv_bytes, number
from cascade_gym.reports.figures import charts
from cascade_gym.reports.figures.charts import SIZE_LABELS, SIZE_SYMBOLS
from cascade_gym.reports.figures.styles import styles_of
from cascade_gym.suites.common import REPORT_SEED, Lookup, Output, Size

UPPER_BOUND_SWEEPS = ("horizon", "n_items", "n_slots")
BASE_SIZES = {"n_items": 64, "n_slots": 4}  # While one size varies, the others have these values.
SWEPT_SIZES = {"n_items": (16, 64, 256, 1024), "n_slots": (1, 2, 4, 8, 16)}
HORIZON_FRACTIONS = (0.01, 0.03, 0.1, 0.3, 1)  # The sweep of T reads one long run at these points.
# Each agent runs on an env that meets the assumptions of its upper bound.
AGENTS_BY_ENV = {
    "CascadeBandit-v0": ("CTS", "TS-Cascade"),
    "LinearCascadeBandit-v0": ("LinTS-Cascade",),
}
GAP = 0.2 - 0.1  # the attraction probability of the best K items, minus that of the next best
N_FEATURES = 5  # d, which is the linear env's default
HARD_ITEMS = 64
HARD_SLOTS = 8
HARD_DIVISORS = (100, 10, 1)  # The hard instances use the suite's horizon divided by each of these.
_SOLID = {"linestyle": "-"}  # In these figures, dashes mean a bound.
FILES = (
    "scaling.csv",
    "scaling.tex",
    "scaling_hard.png",
    *(f"scaling_{sweep}.png" for sweep in UPPER_BOUND_SWEEPS),
)


def _upper_bound_grid(env: str) -> Grid:
    sizes = {(n_items, BASE_SIZES["n_slots"]) for n_items in SWEPT_SIZES["n_items"]}
    sizes |= {(BASE_SIZES["n_items"], n_slots) for n_slots in SWEPT_SIZES["n_slots"]}
    return Grid(
        agent_configs(AGENTS_BY_ENV[env]),
        over=[{"n_items": n_items, "n_slots": n_slots} for n_items, n_slots in sorted(sizes)],
        name_of=lambda point: f"scaling-{env}-L{point['n_items']}-K{point['n_slots']}",
    )


def _hard_grid(full_horizon: int) -> Grid:
    return Grid(
        agent_configs([name for name, agent in AGENTS.items() if _runs_without_features(agent)]),
        over={"horizon": [full_horizon // divisor for divisor in HARD_DIVISORS]},
        name_of=lambda point: f"scaling-hard-{full_horizon // point['horizon']}",
    )


def _runs_without_features(agent: type) -> bool:
    return issubclass(agent, Agent) and not needs_features(agent)


def plan(size: Size) -> list[Experiment]:
    def settings(env: str, env_kwargs: dict[str, int] | None = None) -> SharedSettings:
        return SharedSettings(env, env_kwargs, size.horizon, size.runs, REPORT_SEED)

    experiments = []
    for env in AGENTS_BY_ENV:
        experiments += _upper_bound_grid(env).experiments(settings(env))
    hard = settings("HardCascadeBandit-v0", {"n_items": HARD_ITEMS, "n_slots": HARD_SLOTS})
    return experiments + _hard_grid(size.horizon).experiments(hard)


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
        points = Sweep(_upper_bound_grid(env).plan, lookup).points  # (sizes, results) pairs
        (base_results,) = (results for sizes, results in points if sizes == BASE_SIZES)
        # These agents don't use the horizon, so the start of a long run equals a shorter run.
        horizons = base_results.steps[-1] * np.array(HORIZON_FRACTIONS)
        step_indices = np.searchsorted(base_results.steps, horizons)
        for agent in agents:
            rows += [_row("horizon", base_results, agent, index) for index in step_indices]
            for swept, fixed in (("n_items", "n_slots"), ("n_slots", "n_items")):
                for sizes, results in points:
                    if sizes[fixed] == BASE_SIZES[fixed]:
                        rows.append(_row(swept, results, agent))
    full_horizon = base_results.problem["horizon"]  # It is the same for every env.
    for _, results in Sweep(_hard_grid(full_horizon).plan, lookup).points:
        rows += [_row("hard", results, agent) for agent in results.agents]
    return pd.DataFrame(rows)


def report(lookup: Lookup) -> Output:
    table = _results_table(lookup)
    files = {f"scaling_{sweep}.png": _sweep_figure(table, sweep) for sweep in UPPER_BOUND_SWEEPS}
    caption = "Measured means, and each bound's shape scaled to just cover its agent's points."
    upper_bound_parts: list[Part] = [
        "The paper's upper bounds have unknown constants, so only their slopes mean anything here. "
        "CTS and TS-Cascade play the standard problem. LinTS-Cascade plays an exactly linear one, "
        f"with {N_FEATURES} features and its exploration scale λ at 0.01. "
        "A bound describes long runs on the worst problem, so "
        "a short run can grow faster than its shape without contradicting it.",
        [Picture(caption, png) for png in files.values()],
    ]
    hard = table[table.sweep == "hard"]
    hard_table = _hard_table(hard)
    hard_png = _hard_figure(hard)
    files |= {
        "scaling.csv": csv_bytes(table),
        "scaling.tex": hard_table.latex(),
        "scaling_hard.png": hard_png,
    }
    # ε sets the gap between a hard instance's best items and its other items.
    lower_bound_parts: list[Part] = [
        "Each horizon gets the ε that makes the lower bound largest. At that ε no agent can tell "
        "the best items from the rest in time, so all are close to Random. The bound's constant "
        f"2/e⁴ is loose: the lowest measured mean is {(hard.regret_mean / hard.bound).min():.0f} "
        "times the bound. These instances have no features, so the linear agents don't play.",
        hard_table,
        [Picture("Every agent on the hard instances, and the lower bound.", hard_png)],
    ]
    sections = [
        Section("Scaling", upper_bound_parts),
        Section("The hard instances", lower_bound_parts),
    ]
    return Output([hard_table], sections, files)


def _sweep_figure(table: Any, sweep: str) -> bytes:
    """Plot each agent's regret, and its upper bound scaled to just cover the measured points."""
    rows = table[table.sweep == sweep]
    fixed_keys = [key for key in UPPER_BOUND_SWEEPS if key != sweep]
    title = ", ".join(f"{SIZE_SYMBOLS[key]} = {rows[key].iloc[0]:,}" for key in fixed_keys)
    figure, axes = charts.new_chart(title, SIZE_LABELS[sweep], "Regret")
    agents = list(rows.agent.unique())
    lines = []
    bound_lines = []
    for agent, style in styles_of(agents).items():
        series = rows[rows.agent == agent]
        scale = (series.regret_mean / series.bound).max()
        lines += axes.plot(series[sweep], series.regret_mean, **style | _SOLID)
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


def _hard_table(hard: Any) -> Table:
    means = hard.pivot(index="agent", columns="horizon", values="regret_mean")
    longest_horizon = means.columns[-1]
    means = means.sort_values(longest_horizon)
    means.loc["Lower bound"] = hard.groupby("horizon").bound.first()
    return Table(
        f"Mean regret on the hard instances, with L = {HARD_ITEMS} and K = {HARD_SLOTS}.",
        ["Agent", *(f"T = {horizon:,}" for horizon in means.columns)],
        [[agent, *map(number, row)] for agent, row in means.iterrows()],
    )


def _hard_figure(hard: Any) -> bytes:
    figure, axes = charts.new_chart(
        f"Hard instances, L = {HARD_ITEMS}, K = {HARD_SLOTS}", SIZE_LABELS["horizon"], "Regret"
    )
    agents = sorted(hard.agent.unique())
    lines = []
    for agent, style in styles_of(agents).items():
        series = hard[hard.agent == agent]
        lines += axes.plot(
            series.horizon, series.regret_mean, linewidth=0.8, markersize=4, **style | _SOLID
        )
    # The bound is the same for every agent, so take it from the last one.
    lines += axes.plot(series.horizon, series.bound, "k--")
    charts.use_log_scale(axes, "x")
    charts.use_log_scale(axes, "y")
    charts.add_legend(axes, lines, [*agents, "lower bound"])
    return charts.png(figure)
