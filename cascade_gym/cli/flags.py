"""The flags that several commands share, and the parsing of their values.

Each flag is a type alias, which a command uses as an annotation: `jobs: flags.Jobs = None`.
"""

import copy
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from _cascade_core.messages import escape_controls

# These repeat the defaults of `cascade_gym.experiments`, which is too slow to import for `--help`.
DEFAULT_RUNS = 20
DEFAULT_SEED = 0

Agents = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[AGENT]...",
        help="NAME, NAME:key=value,key=value, file.py::Class, module::Class, a model's .zip, or "
        '"python script.py --env-id {discrete} --seed {seed} --total-timesteps {steps}". Put '
        "LABEL= in front to name the agent. A * in a path selects every matching file.",
    ),
]
Env = Annotated[
    str | None,
    typer.Option(
        "--env", metavar="ENV", help="An env id or file.py::Name. Default: CascadeBandit-v0."
    ),
]
Items = Annotated[
    int | None, typer.Option("-L", "--n-items", metavar="N", help="Items to choose from.")
]
Slots = Annotated[int | None, typer.Option("-K", "--n-slots", metavar="N", help="Slots in a list.")]
Letor = Annotated[
    str | None,
    typer.Option("--letor", metavar="PATH", help="Use the queries of a learning-to-rank file."),
]
Over = Annotated[
    list[str] | None,
    typer.Option(
        "--over",
        metavar="KEY=A,B",
        help="Vary an env argument, the horizon, update_every, or an agent parameter (agent.NAME).",
    ),
]
Measures = Annotated[
    list[str] | None,
    typer.Option(
        "--measure",
        metavar="FILE.py::NAME",
        help="Record NAME(agent, env) at the end of each run. Put LABEL= in front to rename it.",
    ),
]
StopWhen = Annotated[
    str | None,
    typer.Option(
        "--stop-when", metavar="NAME", help="End a run once this attribute of the agent is true."
    ),
]
UpdateEvery = Annotated[
    int,
    typer.Option("--update-every", metavar="N", help="Deliver feedback in batches of N rounds."),
]
SaveModels = Annotated[
    bool,
    typer.Option(
        "--save-models",
        help="Keep each Stable-Baselines3 run's model in the output folder, and let each script "
        "run to its own end.",
    ),
]
Jobs = Annotated[
    int | None, typer.Option("--jobs", metavar="J", help="Worker processes. Default: one per core.")
]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
]
Timeout = Annotated[
    float | None,
    typer.Option(
        "--timeout", metavar="SECONDS", help="Fail an agent whose run or import takes longer."
    ),
]
Out = Annotated[
    Path | None,
    typer.Option(
        "--out",
        metavar="DIR",
        help="Save results here, and reuse any runs already here. Default: a new folder in "
        "results/.",
    ),
]

# The type or the meaning of each flag below depends on the command, so it has several aliases.

_set = functools.partial(typer.Option, "--set", metavar="KEY=VALUE")
Settings = Annotated[list[str] | None, _set(help="An argument of the env.")]
BenchmarkSettings = Annotated[
    list[str] | None, _set(help="An env argument for the --ratings and --clicks problems.")
]
FitSettings = Annotated[
    list[str] | None, _set(help="How to read the log: columns=… or gaps=close|drop.")
]

_ratings = functools.partial(typer.Option, "--ratings", metavar="PATH")
Ratings = Annotated[
    str | None, _ratings(help="Simulate users from ratings in a file, folder or archive.")
]
BenchmarkRatings = Annotated[
    list[str] | None, _ratings(help="Add a problem made from these ratings.")
]

_clicks = functools.partial(typer.Option, "--clicks", metavar="PATH")
Clicks = Annotated[str | None, _clicks(help="Use a click model fitted to this click log.")]
BenchmarkClicks = Annotated[
    list[str] | None, _clicks(help="Add a problem made from this click log.")
]

_horizon = functools.partial(typer.Option, "--horizon", "-T", metavar="T")
Horizon = Annotated[int, _horizon(help="Rounds in a run.")]
OptionalHorizon = Annotated[
    int | None, _horizon(help="Rounds in a run. Default: 100000, or 10000 with --letor.")
]
BenchmarkHorizon = Annotated[
    int | None, _horizon(help="Rounds in a run. Default: 100000, or 50000 with --track rl.")
]

_runs = functools.partial(typer.Option, "--runs", metavar="N")
Runs = Annotated[int, _runs(help="Runs for each agent.")]
BenchmarkRuns = Annotated[
    int | None,
    _runs(help="Runs for each agent on each problem. Default: 20, or 5 with --track rl."),
]
PaperRuns = Annotated[
    int | None, _runs(help="Runs for each agent on each problem. Default: 20, or 3 with --quick.")
]

_seed = functools.partial(typer.Option, "--seed", metavar="S")
Seed = Annotated[int, _seed(help="The experiment's seed.")]
GameSeed = Annotated[int | None, _seed(help="The game's seed. Default: a new game each time.")]


def env_arguments(settings: list[str] | None, **flags: Any) -> dict[str, Any]:
    """Merge the `--set` values with the env arguments that have their own flag, such as `-L`."""
    from cascade_gym.experiments.specs.parsing import parse_settings

    from_set = parse_settings(settings or ())
    from_flags = {name: value for name, value in flags.items() if value is not None}
    for name in from_flags:
        if name in from_set:
            raise ValueError(f'"{name}" is set twice: by its own flag, and by --set.')
    return from_flags | from_set


def named_measures(texts: list[str] | None) -> dict[str, str]:
    """Map the name of each `--measure [LABEL=]FILE::NAME` to its `FILE::NAME`."""
    measures: dict[str, str] = {}
    for text in texts or ():
        label, equals, place = text.partition("=")
        if not equals or Path(text.partition("::")[0]).is_file():  # A path may have an "=".
            label, place = text.rpartition("::")[2], text
        if label in measures:
            raise ValueError(f'Two measures are called "{label}". Put LABEL= in front of one.')
        measures[label] = place
    return measures


def parse_key_values(
    settings: list[str] | None, parse: Callable[[str, str], Any]
) -> dict[str, Any]:
    """Turn `KEY=TEXT` strings into a dict that maps each key to `parse(key, text)`."""
    parsed = {}
    for setting in settings or ():
        key, _, text = setting.partition("=")
        key, text = key.strip(), text.strip()
        if not key or not text:
            raise ValueError(f'"{setting}" must have the form key=values.')
        if key in parsed:
            raise ValueError(f'"{key}" is set twice.')
        parsed[key] = parse(key, text)
    return parsed


class RepeatWarningCommand(TyperCommand):
    """A command that warns if a flag is given different values, since only the last counts."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # Typer keeps only the last value. To see them all, first parse the arguments with a copy
        # of the command in which every option accepts several values.
        command_copy: Any = copy.copy(self)
        command_copy.params = [copy.copy(parameter) for parameter in self.params]
        single_valued = [
            parameter
            for parameter in command_copy.params
            if parameter.param_type_name == "option"
            and not (parameter.multiple or parameter.is_flag)
        ]
        for parameter in single_valued:
            parameter.multiple = True
        values_by_name, _, _ = command_copy.make_parser(ctx).parse_args(list(args))
        for parameter in single_valued:
            values = values_by_name.get(parameter.name)
            if isinstance(values, list) and len(set(values)) > 1:
                flag = parameter.opts[0]
                text = f"{flag} is given as {' and '.join(values)}: only {values[-1]} counts."
                if flag in ("-L", "-K", "--horizon"):
                    text += " `cascade-gym sweep` runs several."
                typer.echo(f"Warning: {escape_controls(text)}", err=True)
        return super().parse_args(ctx, args)
