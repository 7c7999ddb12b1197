"""The Typer app, and the commands that run no experiment. The others are in `experiments.py`.

Heavy modules are imported inside the commands, so that `--help` is quick.
"""

import io
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import cascade_gym
from cascade_gym.cli import flags
from cascade_gym.cli.experiments import benchmark, command_screen, compare, paper, sweep, tune
from cascade_gym.cli.flags import RepeatWarningCommand, env_arguments

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(requested: bool) -> None:
    if requested:
        print(f"cascade-gym {cascade_gym.__version__}")
        raise typer.Exit


@app.callback()
def _top_level_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Learn to rank from clicks: cascading bandits, and agents to compare on them."""


for _command in (compare, sweep, tune, benchmark, paper):
    app.command(cls=RepeatWarningCommand)(_command)


@app.command(cls=RepeatWarningCommand)
def fit(
    log: Annotated[str, typer.Argument(metavar="LOG", help="A file, folder or archive.")],
    test: Annotated[
        str | None,
        typer.Option(
            "--test", metavar="LOG", help="The log to evaluate on. Default: a fifth of LOG."
        ),
    ] = None,
    settings: flags.FitSettings = None,
    out: flags.Out = None,
) -> None:
    """Show how well each click model fits a click log."""
    with command_screen() as screen:
        from _cascade_core.checks import known_parameters
        from cascade_gym.data import read_clicks
        from cascade_gym.data.clicks.fitting import evaluate
        from cascade_gym.experiments.storage import Store
        from cascade_gym.reports.fit import fit_files, perplexity_table

        options = env_arguments(settings)
        known_parameters("fit", options, ["columns", "gaps"])
        train_log = read_clicks(log, **options)
        test_log = None if test is None else read_clicks(test, **options)
        screen.note(f"Read {train_log.description}.")
        if test_log is None:
            train_log, test_log = train_log.split()
            # A page is one list of results that was shown, with its clicks.
            screen.note(
                f"With no --test, a random fifth of the pages ({len(test_log):,}) is held out."
            )
        else:
            screen.note(f"Read {test_log.description}.")
        evaluation = evaluate(train_log, test_log)
        screen.table(perplexity_table(evaluation.perplexities))
        store = Store(screen.results_folder(out))
        store.create("fit")
        store.publish(fit_files(*evaluation))
        screen.note(f"The click rates by slot are in {store.folder / 'fit.png'}")


@app.command(cls=RepeatWarningCommand)
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder of results.")],
) -> None:
    """Write a folder's report again, from its stored runs."""
    with command_screen() as screen:
        from cascade_gym.experiments.comparison import publish_comparison
        from cascade_gym.experiments.leaderboard import publish_benchmark
        from cascade_gym.experiments.storage import Store
        from cascade_gym.experiments.sweeps import publish_sweep, stored_sweep, sweep_data
        from cascade_gym.reports.comparison import ranking_table
        from cascade_gym.reports.sweep import sweep_table
        from cascade_gym.suites.paper import publish_suites

        store = Store(folder, screen.note)
        kind = store.header()["kind"]
        if kind == "paper":
            publish_suites(store)
        elif kind == "benchmark":
            publish_benchmark(store)
        elif kind == "sweep":
            result = stored_sweep(store)
            publish_sweep(store, result)
            screen.table(sweep_table(sweep_data(result)))
        elif kind in ("tune", "fit", "grade"):
            raise ValueError(f"{folder} is from `{kind}`, which has no report: see its CSV file.")
        else:
            results = publish_comparison(store)
            if not results.agents:
                raise ValueError(f"There is nothing to report: no run in {folder} has finished.")
            screen.table(ranking_table(results.summary(), results.problem))
        screen.note(f"Wrote {folder / 'report.html'}")


@app.command(name="list")
def list_all() -> None:
    """List the environments and the agents, with their parameters and presets."""
    with command_screen():
        from cascade_gym.cli.listing import agent_rows, env_rows, preset_rows
        from cascade_gym.reports.terminal import show_table

        show_table(["Environment", "Problem", "Its own arguments"], env_rows(), wrap=True)
        show_table(["Agent", "Needs", "Parameters"], agent_rows(), wrap=True)
        show_table(["Stable-Baselines3 agent", "Preset", "Settings"], preset_rows(), wrap=True)


@app.command()
def source(
    agent: Annotated[str, typer.Argument(metavar="NAME", help="A built-in bandit agent.")],
) -> None:
    """Print an agent's source as one file, to read or to copy for your own agent."""
    with command_screen():
        from cascade_agents.registry import plain_source

        # `plain_source` returns bytes, so `> mine.py` gets UTF-8 whatever the console's encoding.
        typer.echo(plain_source(agent), nl=False)


@app.command(cls=RepeatWarningCommand)
def labs(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put the notebooks.")],
    solutions: Annotated[
        bool, typer.Option("--solutions", help="Also copy the solutions.")
    ] = False,
) -> None:
    """Copy the seven teaching labs into a folder. Existing files are not overwritten."""
    with command_screen() as screen:
        from cascade_gym.labs.handout import copy_notebooks

        for path, written in copy_notebooks(folder, solutions).items():
            screen.note(f"Wrote {path}" if written else f"Kept {path}, which was already there")
        screen.note("Open them with `jupyter notebook`, which the labs extra installs.")


@app.command(cls=RepeatWarningCommand)
def grade(
    patterns: Annotated[
        list[str],
        typer.Argument(
            metavar="PATTERN",
            help='The notebooks, in quotes, as in "submissions/*/*.ipynb". The first * matches '
            "the student's name.",
        ),
    ],
    timeout: Annotated[
        float,
        typer.Option(
            "--timeout", metavar="SECONDS", help="Stop a cell or a check that takes longer."
        ),
    ] = 60,
    jobs: flags.Jobs = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            metavar="DIR",
            help="Where to put the marks. Default: a new folder in results/.",
        ),
    ] = None,
) -> None:
    """Grade students' lab notebooks. This runs their code, with your permissions."""
    if len(patterns) > 1:
        raise typer.BadParameter(
            "Give one pattern, and put it in quotes so that the shell leaves its * alone, as in "
            '"submissions/*/*.ipynb".'
        )
    with command_screen() as screen:
        from cascade_gym.experiments.storage import Store
        from cascade_gym.labs import collecting, marks
        from cascade_gym.reports.terminal import show_table

        rows = collecting.find_submissions(patterns[0], out)
        store = Store(screen.results_folder(out, resumable=False))
        screen.label_progress("Notebooks")
        listener: Any = screen
        marks.grade(rows, store, timeout, jobs, listener)
        show_table(["student", "lab", "score", "problems"], [row.cells for row in rows], wrap=True)
        screen.finish([f"{row.student}: {row.problems}" for row in rows if row.is_ungraded])


@app.command(cls=RepeatWarningCommand)
def play(
    env: flags.Env = None,
    n_items: flags.Items = None,
    n_slots: flags.Slots = None,
    settings: flags.Settings = None,
    ratings: flags.Ratings = None,
    clicks: flags.Clicks = None,
    horizon: flags.Horizon = 50,
    seed: flags.GameSeed = None,
) -> None:
    """Choose the lists yourself. Then compare your regret with Thompson sampling's (CTS)."""
    with command_screen():
        from cascade_gym.labs import game

        arguments = env_arguments(
            settings, n_items=n_items, n_slots=n_slots, ratings=ratings, clicks=clicks
        )
        game.play(env, arguments, horizon, seed)


def main() -> None:
    """Run the `cascade-gym` command."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # Some consoles can't encode every character.
    # On Windows, Typer would replace `grade`'s pattern with its files, even if it is in quotes.
    app(prog_name="cascade-gym", windows_expand_args=sys.argv[1:2] != ["grade"])
