"""The flags that several commands share."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from _cascade_core.messages import one_line


class LastWinsAloud(TyperCommand):
    """Warns of a flag that is given two values, of which only the last counts."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        counting: Any = copy.copy(self)
        counting.params = [copy.copy(parameter) for parameter in self.params]
        single = [
            parameter
            for parameter in counting.params
            if parameter.param_type_name == "option"
            and not (parameter.multiple or parameter.is_flag)
        ]
        for parameter in single:
            parameter.multiple = True
        given = counting.make_parser(ctx).parse_args(list(args))[0]
        for parameter in single:
            values = given.get(parameter.name)
            if isinstance(values, list) and len(set(values)) > 1:
                flag = parameter.opts[0]
                hint = " `cascade-gym sweep` runs several." * (flag in ("-L", "-K", "--horizon"))
                text = f"{flag} is given as {' and '.join(values)}: only {values[-1]} counts.{hint}"
                typer.echo(f"Warning: {one_line(text)}", err=True)
        return super().parse_args(ctx, args)


def option(*flags: str, metavar: str, text: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text)


Agents = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[AGENT]...",
        help="NAME, NAME:key=value,key=value, file.py::Class, module::Class, a model's .zip, or "
        '"python script.py --env-id {discrete} --seed {seed} --total-timesteps {steps}". LABEL= '
        "may go before it. A * in a file's path stands for every file that matches.",
    ),
]
Env = Annotated[
    str | None, option("--env", metavar="ENV", text="An id or file.py::Name [CascadeBandit-v0].")
]
Items = Annotated[int | None, option("-L", "--n-items", metavar="N", text="Items to choose from.")]
Slots = Annotated[int | None, option("-K", "--n-slots", metavar="N", text="Slots in a list.")]
Settings = Annotated[
    list[str] | None, option("--set", metavar="KEY=VALUE", text="An argument of the env.")
]
Ratings = Annotated[
    str | None, option("--ratings", metavar="PATH", text="Real users: a file, folder or archive.")
]
Clicks = Annotated[
    str | None, option("--clicks", metavar="PATH", text="Users fitted to a click log.")
]
Letor = Annotated[
    str | None, option("--letor", metavar="PATH", text="Real queries: a learning-to-rank file.")
]
Over = Annotated[
    list[str] | None,
    option("--over", metavar="KEY=A,B", text="Vary an env's argument, horizon or agent.NAME."),
]
Horizon = Annotated[int, option("--horizon", "-T", metavar="T", text="Rounds in a run.")]
UsualHorizon = Annotated[
    int | None, option("--horizon", "-T", metavar="T", text="Rounds [100000; with --letor 10000].")
]
Runs = Annotated[int, option("--runs", metavar="N", text="Runs for each agent.")]
Seed = Annotated[int, option("--seed", metavar="S", text="The experiment's seed.")]
Jobs = Annotated[int | None, option("--jobs", metavar="J", text="Worker processes [one a core].")]
Scheduler = Annotated[
    str | None, option("--scheduler", metavar="ADDRESS", text="Run on this Dask cluster.")
]
Timeout = Annotated[
    float | None,
    option("--timeout", metavar="SECONDS", text="Fail an agent whose run or import takes longer."),
]
Out = Annotated[
    Path | None,
    option("--out", metavar="DIR", text="Keep runs here, and resume [a new one in results/]."),
]


def env_arguments(settings: list[str] | None, **flags: Any) -> dict[str, Any]:
    from cascade_gym.experiments.specs.parsing import parse_settings

    arguments = parse_settings(settings or ())
    given = {name: value for name, value in flags.items() if value is not None}
    for name in given.keys() & arguments.keys():
        raise ValueError(f'"{name}" is set twice: by its own flag, and by --set.')
    return given | arguments


def keyed(settings: list[str] | None, parse: Callable[[str, str], Any]) -> dict[str, Any]:
    found = {}
    for setting in settings or ():
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals and text):
            raise ValueError(f'"{setting}" must have the form key=values.')
        if key in found:
            raise ValueError(f'"{key}" is set twice.')
        found[key] = parse(key, text)
    return found
