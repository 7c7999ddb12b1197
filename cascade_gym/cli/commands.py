"""The commands. Each imports what it needs, so that `--help` is quick."""

import io
import sys
from pathlib import Path
from typing import Annotated

import typer

import cascade_gym
from cascade_gym.cli.experiments import benchmark, command_screen, compare, paper, sweep, tune
from cascade_gym.cli.flags import (
    Env,
    Horizon,
    Items,
    LastWinsAloud,
    Ratings,
    Settings,
    Slots,
    env_arguments,
    option,
)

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


for _command in (
    compare,
    sweep,
    tune,
    benchmark,
    paper,
):
    app.command(cls=LastWinsAloud)(_command)


@app.command(cls=LastWinsAloud)
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder of results.")],
) -> None:
    """Write a folder's report again, from its stored runs."""
    with command_screen() as screen:
        from cascade_gym.experiments.comparison import publish_comparison
        from cascade_gym.experiments.keeping.store import Store
        from cascade_gym.experiments.leaderboard import publish_benchmark
        from cascade_gym.experiments.sweeps import publish_sweep, stored_sweep
        from cascade_gym.suites.paper import publish_suites

        store = Store(folder, screen.note)
        kind = store.header()["kind"]
        if kind == "paper":
            publish_suites(store)
        elif kind == "benchmark":
            publish_benchmark(store)
        elif kind == "sweep":
            publish_sweep(store, stored_sweep(store))
        elif kind == "tune":
            raise ValueError(f"{folder} holds a search, which has no report: see its trials.csv.")
        elif not publish_comparison(store).agents:
            raise ValueError(f"There is nothing to report: no run in {folder} has finished.")
        screen.note(f"Wrote {folder / 'report.html'}")


@app.command(name="list")
def list_all() -> None:
    """List the environments and the agents, with their parameters."""
    with command_screen():
        from cascade_gym.cli.listing import agent_rows, env_rows
        from cascade_gym.reports.terminal import show_table

        show_table(["Environment", "Problem", "Its own arguments"], env_rows(), wrap=True)
        show_table(["Agent", "Needs", "Parameters"], agent_rows(), wrap=True)


@app.command(cls=LastWinsAloud)
def labs(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the notebooks.")],
    solutions: Annotated[bool, typer.Option("--solutions", help="Add the solved ones.")] = False,
) -> None:
    """Copy the five teaching labs into a folder. Files that are there already are kept."""
    with command_screen() as screen:
        from cascade_gym.labs.handout import hand_out

        for path, written in hand_out(folder, solutions).items():
            screen.note(f"Wrote {path}" if written else f"Kept {path}, which was already there")
        screen.note("Open them with `jupyter notebook`, which the labs extra installs.")


@app.command(cls=LastWinsAloud)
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
    with command_screen():
        from cascade_gym.labs import game

        arguments = env_arguments(settings, n_items=n_items, n_slots=n_slots, ratings=ratings)
        game.play(env, arguments, horizon, seed)


def main() -> None:
    """Run the command."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # Not every console has every character.
    app(prog_name="cascade-gym")
