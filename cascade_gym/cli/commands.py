"""The commands. Each imports what it needs, so that `--help` is quick."""

import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import cascade_gym
from cascade_gym.cli.flags import (
    Agents,
    Env,
    Horizon,
    Items,
    Jobs,
    OnceOnly,
    Out,
    Ratings,
    Runs,
    Scheduler,
    Seed,
    Settings,
    Slots,
    env_arguments,
    option,
)

if TYPE_CHECKING:
    from cascade_gym.cli.screen import Screen

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cascade-gym {cascade_gym.__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Learn to rank from clicks: cascading bandits, and agents to compare on them."""


@contextmanager
def _screen() -> Iterator["Screen"]:
    from cascade_gym.cli.screen import Screen

    screen = Screen()
    with screen.guarded():
        yield screen


def _runner(
    kind: str, screen: Any, out: Path | None, jobs: int | None, scheduler: str | None
) -> Any:
    from cascade_gym.experiments.keeping.store import Store
    from cascade_gym.experiments.runner import Runner

    return Runner(kind, Store(screen.results_folder(out), screen.note), jobs, scheduler, screen)


@app.command(cls=OnceOnly)
def compare(
    agents: Agents = None,
    env: Env = None,
    n_items: Items = None,
    n_slots: Slots = None,
    settings: Settings = None,
    ratings: Ratings = None,
    horizon: Horizon = 100_000,
    runs: Runs = 20,
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    out: Out = None,
) -> None:
    """Compare agents on one problem. The default is the paper's agents on its smallest."""
    with _screen() as screen:
        from cascade_gym.experiments.comparison import KIND, run_comparison
        from cascade_gym.reports.comparison import ranking_table
        from cascade_gym.reports.terminal import show_table

        arguments = env_arguments(settings, n_items=n_items, n_slots=n_slots, ratings=ratings)
        runner = _runner(KIND, screen, out, jobs, scheduler)
        results = run_comparison(runner, agents or None, env, arguments, horizon, runs, seed)
        if results.agents:
            table = ranking_table(results.summary(), results.problem)
            show_table(table.columns, table.rows, table.caption)
        screen.finish(runner.failures)


@app.command(cls=OnceOnly)
def paper(
    suites: Annotated[
        list[str] | None,
        typer.Argument(metavar="[SUITE]...", help="standard, linear or scaling [all three]."),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Short runs, not comparable with the paper.")
    ] = False,
    runs: Annotated[int | None, option("--runs", metavar="N", text="Runs a row [20].")] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    out: Out = None,
) -> None:
    """Reproduce the paper's tables and figures."""
    with _screen() as screen:
        from cascade_gym.reports.terminal import show_table
        from cascade_gym.suites.paper import KIND, publish_suites, run_suites

        runner = _runner(KIND, screen, out, jobs, scheduler)
        run_suites(runner, suites or (), quick, runs)
        if not runner.failures:
            outputs, warning = publish_suites(runner.store)
            for table in (table for output in outputs for table in output.headlines):
                show_table(table.columns, table.rows, table.caption)
            if warning:
                screen.note(warning)
        screen.finish(runner.failures)


@app.command(cls=OnceOnly)
def benchmark(
    agents: Agents = None,
    ratings: Annotated[
        list[str] | None,
        option("--ratings", metavar="PATH", text="Add a problem with real users."),
    ] = None,
    settings: Annotated[
        list[str] | None, option("--set", metavar="KEY=VALUE", text="An argument for --ratings.")
    ] = None,
    horizon: Horizon = 100_000,
    runs: Runs = 20,
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    out: Out = None,
) -> None:
    """Score agents against CTS on a fixed set of problems. The default is all bandit agents."""
    with _screen() as screen:
        from cascade_gym.experiments.leaderboard import (
            KIND,
            board_of,
            publish_benchmark,
            run_benchmark,
        )
        from cascade_gym.reports.leaderboard import leaderboard_table, warning_of
        from cascade_gym.reports.terminal import show_table

        runner = _runner(KIND, screen, out, jobs, scheduler)
        arguments = env_arguments(settings)
        by_problem = run_benchmark(
            runner, agents or (), ratings or (), arguments, horizon, runs, seed
        )
        publish_benchmark(runner.store)
        board = board_of(by_problem)
        table = leaderboard_table(board)
        show_table(table.columns, table.rows, table.caption)
        if board.departures:
            screen.note(warning_of(board))
        screen.finish(runner.failures)


@app.command(cls=OnceOnly)
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder of results.")],
) -> None:
    """Write a folder's report again, from its stored runs."""
    with _screen() as screen:
        from cascade_gym.experiments.comparison import publish_comparison
        from cascade_gym.experiments.keeping.store import Store
        from cascade_gym.experiments.leaderboard import publish_benchmark
        from cascade_gym.suites.paper import publish_suites

        store = Store(folder, screen.note)
        kind = store.header()["kind"]
        if kind == "paper":
            publish_suites(store)
        elif kind == "benchmark":
            publish_benchmark(store)
        elif not publish_comparison(store).agents:
            raise ValueError(f"There is nothing to report: no run in {folder} has finished.")
        screen.note(f"Wrote {folder / 'report.html'}")


@app.command(name="list")
def list_all() -> None:
    """List the environments and the agents, with their parameters."""
    with _screen():
        from cascade_gym.cli.listing import agent_rows, env_rows
        from cascade_gym.reports.terminal import show_table

        show_table(["Environment", "Problem", "Its own arguments"], env_rows(), wrap=True)
        show_table(["Agent", "Needs", "Parameters"], agent_rows(), wrap=True)


@app.command(cls=OnceOnly)
def labs(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the notebooks.")],
    solutions: Annotated[bool, typer.Option("--solutions", help="Add the solved ones.")] = False,
) -> None:
    """Copy the five teaching labs into a folder. Files that are there already are kept."""
    with _screen() as screen:
        from cascade_gym.labs.handout import hand_out

        for path, written in hand_out(folder, solutions).items():
            screen.note(f"Wrote {path}" if written else f"Kept {path}, which was already there")
        screen.note("Open them with `jupyter notebook`, which the labs extra installs.")


@app.command(cls=OnceOnly)
def play(
    env: Env = None,
    n_items: Items = None,
    n_slots: Slots = None,
    settings: Settings = None,
    ratings: Ratings = None,
    horizon: Horizon = 50,
    seed: Annotated[int | None, option("--seed", metavar="S", text="The game [a new one].")] = None,
) -> None:
    """Choose the lists yourself. Then see CTS's regret on the same problem."""
    with _screen():
        from cascade_gym.labs import game

        arguments = env_arguments(settings, n_items=n_items, n_slots=n_slots, ratings=ratings)
        game.play(env, arguments, horizon, seed)


def main() -> None:
    """Run the command."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # Not every console has every character.
    app(prog_name="cascade-gym")
