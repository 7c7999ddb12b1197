"""The tables and the page for one comparison."""

import ast
import shlex
from collections.abc import Iterable

from cascade_gym.experiments.reporting import plots
from cascade_gym.experiments.reporting.document import (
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
from cascade_gym.experiments.results import Results


def comparison_files(results: Results) -> dict[str, bytes]:
    curves = plots.png(plots.regret_curves(results))
    return {
        "summary.csv": csv_bytes(results.summary()),
        "curves.csv": csv_bytes(results.curves()),
        "regret.png": curves,
        "report.html": comparison_page(results, curves).html(),
    }


def ranking_table(results: Results) -> Table:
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
        for row in results.summary().itertuples()
    ]
    caption = (
        f"Regret after {results.problem['horizon']:,} rounds on {plots.problem_title(results)}. "
        "Lower is better."
    )
    return Table(caption, ["Agent", "Mean", "95% interval", "Median", "Std", "Runs", "s/run"], rows)


def comparison_page(results: Results, curves: bytes | None = None) -> Page:
    if not results.agents:
        raise ValueError("There is nothing to report: no run has finished.")
    pictures = [
        Picture(
            "Mean cumulative regret, with its 95% Student interval as a band. On a log scale a "
            "band is cut off at a quarter of the mean.",
            curves or plots.png(plots.regret_curves(results)),
        ),
        Picture(
            "One dot a run, and a bar at the mean. A few bad runs can carry a mean.",
            plots.png(plots.final_regrets(results)),
        ),
    ]
    ranking: list[Part] = [ranking_table(results)]
    if arguments := env_arguments(results):
        ranking.append(f"The env's arguments: {arguments}.")
    sections = [Section("Ranking", ranking), Section("Regret", [pictures])]
    if len(results.agents) > 1:
        sections.append(Section(f"Distance from {results.agents[0]}", [_differences(results)]))
    if "ratings" in results._about:
        rows = [[title, item_id] for item_id, title in results._about["best_list"]]
        caption = "The list that run 0's regret is measured against: the greedy cover of its users."
        parts: list[Part] = [f"{results._about['ratings']}.", Table(caption, ["Item", "Id"], rows)]
        sections.append(Section("The ratings", parts))
    sections.append(reproduce_section(_command(results), [results]))
    return Page(
        plots.problem_title(results).replace(" = ", "\xa0=\xa0"), _verdict(results), sections
    )


def env_arguments(results: Results) -> str:
    arguments = results._about["arguments"]
    return ", ".join(f"{key}={text or '...'}" for key, text in arguments.items())


def _verdict(results: Results) -> str:
    best = results.agents[0]
    text = (
        f"{best} has the lowest mean regret after {results.problem['horizon']:,} rounds: "
        f"{number(results._runs[best].final.mean())}."
    )
    close = [row.agent for row in results.differences().itertuples() if not row.ci_low > 0]
    return f"{text} These runs don't separate it from {', '.join(close)}." if close else text


def _differences(results: Results) -> Table:
    rows = [
        [row.agent, number(row.difference), interval(row.ci_low, row.ci_high)]
        for row in results.differences().itertuples()
    ]
    caption = (
        "Mean regret above the best agent's, with a paired bootstrap interval: in each run all "
        "agents meet the same problem. With fewer than about ten runs the intervals are too narrow."
    )
    return Table(caption, ["Agent", "More regret", "95% interval"], rows)


def reproduce_section(command: str, all_results: Iterable[Results]) -> Section:
    versions: dict[str, set[str]] = {}
    seeds = set()
    for results in all_results:
        seeds.add(results.problem["seed"])
        for package, found in results._versions.items():
            versions.setdefault(package, set()).update(found)
    listed = ", ".join(f"{name} {' and '.join(sorted(found))}" for name, found in versions.items())
    return Section(
        "Reproduce it",
        [
            Code(command),
            f"Seed: {', '.join(map(str, sorted(seeds)))}. Run r seeds its problem, its users and "
            "its agent with the three words of NumPy's SeedSequence(seed, spawn_key=[r]), so the "
            "figures don't depend on the number of workers or on the other agents.",
            f"Versions: {listed}.",
        ],
    )


def _command(results: Results) -> str:
    """Return the shell command, or the Python call where something can't be typed."""
    problem, arguments = results.problem, results._about["arguments"]
    agents = {label: runs.typed for label, runs in results._runs.items() if runs.current}
    runs = max(int(runs.numbers.max()) + 1 for runs in results._runs.values())
    sizes = {"horizon": problem["horizon"], "runs": runs, "seed": problem["seed"]}
    if None in (*agents.values(), *arguments.values()):
        listed = ", ".join(repr(typed) if typed else label for label, typed in agents.items())
        kwargs = ", ".join(f"{key!r}: {text or '...'}" for key, text in arguments.items())
        rest = ", ".join(f"{key}={value}" for key, value in sizes.items())
        return f"compare([{listed}], env={problem['env']!r}, env_kwargs={{{kwargs}}}, {rest})"
    words = ["cascade-gym", "compare", *map(str, agents.values()), "--env", problem["env"]]
    for key, text in arguments.items():
        flag = {"n_items": "-L", "n_slots": "-K", "ratings": "--ratings"}.get(key)
        words += [flag, str(ast.literal_eval(text))] if flag else ["--set", f"{key}={text}"]
    return shlex.join(words + [word for key in sizes for word in (f"--{key}", str(sizes[key]))])
