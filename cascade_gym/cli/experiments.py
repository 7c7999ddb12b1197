"""The commands that run experiments: `compare`, `sweep`, `tune`, `paper` and `benchmark`.

Heavy modules are imported inside the commands, so that `--help` is quick.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cascade_gym.cli import flags
from cascade_gym.cli.flags import env_arguments, named_measures, parse_key_values

if TYPE_CHECKING:
    from cascade_gym.cli.screen import Screen


@contextmanager
def command_screen() -> Iterator["Screen"]:
    """Yield a `Screen` for one command, and report the command's errors without a traceback."""
    from cascade_gym.cli.screen import Screen

    screen = Screen()
    with screen.handling_errors():
        yield screen


def _make_runner(
    kind: str,
    screen: Any,
    out: Path | None,
    jobs: int | None,
    scheduler: str | None,
    timeout: float | None = None,
) -> Any:
    from cascade_gym.experiments.runner import Runner
    from cascade_gym.experiments.storage import Store

    store = Store(screen.results_folder(out), screen.note)
    return Runner(kind, store, jobs, scheduler, listener=screen, timeout=timeout)


def compare(
    agents: flags.Agents = None,
    env: flags.Env = None,
    n_items: flags.Items = None,
    n_slots: flags.Slots = None,
    settings: flags.Settings = None,
    ratings: flags.Ratings = None,
    letor: flags.Letor = None,
    clicks: flags.Clicks = None,
    horizon: flags.OptionalHorizon = None,
    runs: flags.Runs = flags.DEFAULT_RUNS,
    seed: flags.Seed = flags.DEFAULT_SEED,
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    timeout: flags.Timeout = None,
    out: flags.Out = None,
    measure: flags.Measures = None,
    stop_when: flags.StopWhen = None,
    update_every: flags.UpdateEvery = 1,
    save_models: flags.SaveModels = False,
) -> None:
    """Compare agents on one problem.

    The default is the TS-Cascade paper's agents, on that paper's smallest problem.
    """
    with command_screen() as screen:
        from cascade_gym.experiments.comparison import KIND, run_comparison
        from cascade_gym.experiments.grids import SharedSettings
        from cascade_gym.reports.comparison import ranking_table

        arguments = env_arguments(
            settings, n_items=n_items, n_slots=n_slots, ratings=ratings, data=letor, clicks=clicks
        )
        runner = _make_runner(KIND, screen, out, jobs, scheduler, timeout)
        shared = SharedSettings(env, arguments, horizon, runs, seed)
        shared = shared.with_hooks(named_measures(measure), stop_when, update_every)
        results = run_comparison(runner, agents or None, shared, save_models)
        if results.agents:
            screen.table(ranking_table(results.summary(), results.problem))
        screen.finish(runner.failures)


def sweep(
    agents: flags.Agents = None,
    over: flags.Over = None,
    env: flags.Env = None,
    n_items: flags.Items = None,
    n_slots: flags.Slots = None,
    settings: flags.Settings = None,
    ratings: flags.Ratings = None,
    letor: flags.Letor = None,
    clicks: flags.Clicks = None,
    horizon: flags.OptionalHorizon = None,
    runs: flags.Runs = flags.DEFAULT_RUNS,
    seed: flags.Seed = flags.DEFAULT_SEED,
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    timeout: flags.Timeout = None,
    out: flags.Out = None,
    measure: flags.Measures = None,
    stop_when: flags.StopWhen = None,
    update_every: flags.UpdateEvery = 1,
) -> None:
    """Compare agents at every point of a grid, such as --over n_items=16,64,256."""
    with command_screen() as screen:
        from cascade_gym.experiments.grids import SharedSettings
        from cascade_gym.experiments.specs.parsing import parse_values
        from cascade_gym.experiments.sweeps import KIND, run_sweep, sweep_data
        from cascade_gym.reports.sweep import sweep_table

        if not over:
            raise ValueError("Say what to vary, as in --over n_items=16,64,256.")
        arguments = env_arguments(
            settings, n_items=n_items, n_slots=n_slots, ratings=ratings, data=letor, clicks=clicks
        )
        runner = _make_runner(KIND, screen, out, jobs, scheduler, timeout)
        shared = SharedSettings(env, arguments, horizon, runs, seed)
        shared = shared.with_hooks(named_measures(measure), stop_when, update_every)
        grid = parse_key_values(over, parse_values)
        result = run_sweep(runner, agents or None, grid, shared)
        if any(results.agents for _, results in result.points):
            screen.table(sweep_table(sweep_data(result)))
        screen.finish(runner.failures)


def tune(
    agent: Annotated[str, typer.Argument(metavar="AGENT", help="One agent, as for compare.")],
    search: Annotated[
        list[str] | None,
        typer.Option(
            "--search",
            metavar="KEY=RANGE",
            help="A parameter's range: 1:5, 0.01:10:log or 1,2,4. Default: the agent's own ranges.",
        ),
    ] = None,
    trials: Annotated[
        int, typer.Option("--trials", metavar="N", help="Parameter settings to try.")
    ] = 30,
    over: flags.Over = None,
    env: flags.Env = None,
    n_items: flags.Items = None,
    n_slots: flags.Slots = None,
    settings: flags.Settings = None,
    ratings: flags.Ratings = None,
    letor: flags.Letor = None,
    clicks: flags.Clicks = None,
    horizon: flags.OptionalHorizon = None,
    runs: flags.Runs = 5,
    seed: flags.Seed = flags.DEFAULT_SEED,
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    timeout: flags.Timeout = None,
    out: flags.Out = None,
) -> None:
    """Find an agent's best parameters. The last line printed can be passed to compare."""
    with command_screen() as screen:
        from cascade_gym.experiments.grids import SharedSettings
        from cascade_gym.experiments.runner import AgentError
        from cascade_gym.experiments.search_space import parse_range
        from cascade_gym.experiments.specs.parsing import parse_values
        from cascade_gym.experiments.tuning import KIND, run_tuning

        arguments = env_arguments(
            settings, n_items=n_items, n_slots=n_slots, ratings=ratings, data=letor, clicks=clicks
        )
        runner = _make_runner(KIND, screen, out, jobs, scheduler, timeout)
        shared = SharedSettings(env, arguments, horizon, runs, seed)
        ranges = parse_key_values(search, parse_range) or None
        problems = parse_key_values(over, parse_values)
        try:
            tuned = run_tuning(runner, agent, ranges, trials, shared, problems)
        except AgentError as error:
            screen.finish(failures=[str(error)])  # This exits.
        screen.finish(failures=[])
        screen.note(f"The best, with a regret of {tuned.regret:,.4g} on the tuning seeds:")
        screen.note(tuned.best)


def paper(
    suites: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SUITE]...", help="standard, linear or scaling. Default: all three."
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Short runs, not comparable with the paper.")
    ] = False,
    runs: flags.PaperRuns = None,
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    out: flags.Out = None,
) -> None:
    """Reproduce the tables and figures of the TS-Cascade paper."""
    with command_screen() as screen:
        from cascade_gym.suites.paper import KIND, publish_suites, run_suites

        runner = _make_runner(KIND, screen, out, jobs, scheduler)
        run_suites(runner, suites or (), quick, runs)
        if not runner.failures:
            outputs, warning = publish_suites(runner.store)
            for output in outputs:
                for table in output.headlines:
                    screen.table(table)
            if warning:
                screen.note(warning)
        screen.finish(runner.failures)


def benchmark(
    agents: flags.Agents = None,
    track: Annotated[
        str,
        typer.Option("--track", metavar="NAME", help="The set of problems: bandit or rl."),
    ] = "bandit",
    problems: Annotated[
        str | None,
        typer.Option(
            "--problems", metavar="A,B", help="Run only these problems, such as small,pbm."
        ),
    ] = None,
    ratings: flags.BenchmarkRatings = None,
    clicks: flags.BenchmarkClicks = None,
    settings: flags.BenchmarkSettings = None,
    horizon: flags.BenchmarkHorizon = None,
    runs: flags.BenchmarkRuns = None,
    seed: flags.Seed = flags.DEFAULT_SEED,
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    timeout: flags.Timeout = None,
    out: flags.Out = None,
) -> None:
    """Score agents on a fixed set of problems.

    Scores are relative to Thompson sampling. With no AGENT, all the track's built-in agents run.
    """
    with command_screen() as screen:
        from cascade_gym.experiments.leaderboard import (
            KIND,
            leaderboard_data,
            run_benchmark,
            track_settings,
        )
        from cascade_gym.experiments.specs.tracks import TRACKS
        from cascade_gym.reports.leaderboard import leaderboard_table

        runner = _make_runner(KIND, screen, out, jobs, scheduler, timeout)
        shared = track_settings(track, env_arguments(settings), horizon, runs, seed)
        names = None if problems is None else problems.replace(",", " ").split()
        datasets = {"ratings": ratings or (), "clicks": clicks or ()}
        board = run_benchmark(runner, agents or None, names, datasets, shared, TRACKS[track])
        screen.table(leaderboard_table(leaderboard_data(board)))
        screen.finish(runner.failures)
