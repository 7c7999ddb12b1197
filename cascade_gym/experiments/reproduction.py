"""Write the code for a report's "Reproduce it", which repeats an experiment.

The code is a shell command if one can say everything, and otherwise Python. A value that was given
as a Python object, such as a class, has no text in the stored results. Python code shows it as
`...`, and a note says what belongs there.
"""

import ast
import itertools
import math
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from _cascade_core.messages import escape_controls
from cascade_gym.experiments.specs.parsing import parse_values, spelled
from cascade_gym.experiments.specs.scripts import COMMAND_START
from cascade_gym.reports.contents import Recipe

# The env arguments that have a command-line flag. All others are passed with --set.
_FLAGS = {"n_items": "-L", "n_slots": "-K", "ratings": "--ratings", "clicks": "--clicks"}
_FOLDER = "reproduced"  # Several calls need a folder, which gathers their runs into one table.
# What a saved model's label gains when the model is loaded.
_PRETRAINED = re.compile(r" \(pretrained, [\d,]+ steps\)$")


@dataclass(frozen=True)
class Missing:
    """Stands for a value that was given as a Python object with no text."""

    what: str  # such as 'the agent "mine"'


@dataclass
class Call:
    """One call of `compare`, `sweep` or `benchmark`."""

    function: str
    agents: Mapping[str, str | None]  # each agent's command-line text, by label
    options: dict[str, Any]  # the keyword arguments


def argument_values(texts: Mapping[str, str | None]) -> dict[str, Any]:
    """Turn the stored text of an env's arguments back into values."""
    return {
        key: Missing(f"the env's {key}") if text is None else ast.literal_eval(text)
        for key, text in texts.items()
    }


def comparison_options(problem: Mapping[str, Any], origin: Any) -> dict[str, Any]:
    """Return the options of `compare`, except `runs`, from these two attributes of `Results`."""
    options = {
        "env": origin.env or Missing(f"the env {problem['env']}"),
        "env_kwargs": argument_values(origin.arguments),
        "horizon": problem["horizon"],
        "seed": problem["seed"],
        "measures": {
            name: entry["typed"] or Missing(f'the measure "{name}"')
            for name, entry in origin.measures.items()
        },
    }
    return options | {key: problem[key] for key in ("stop_when", "update_every") if key in problem}


def calls_by_runs(
    function: str,
    agents: Mapping[str, str | None],
    runs: Mapping[str, int],
    options: dict[str, Any],
) -> list[Call]:
    """Return a call for each different number of runs, with the agents that have that many."""
    return [
        Call(
            function,
            {label: text for label, text in agents.items() if runs[label] == count},
            options | {"runs": count},
        )
        for count in dict.fromkeys(runs.values())
    ]


def as_over(points: Sequence[Mapping[str, Any]]) -> Any:
    """Return a sweep's `over`: each key's values if the points are all their combinations."""
    # The values are told apart by their text, since a list can't be hashed, and 1 equals True.
    texts = [tuple(map(repr, point.values())) for point in points]
    values = {key: {repr(point[key]): point[key] for point in points} for key in points[0]}
    combinations = itertools.product(*values.values())
    if list(itertools.islice(combinations, len(points) + 1)) == texts:
        return {key: list(by_text.values()) for key, by_text in values.items()}
    return list(points)


def recipe(calls: Sequence[Call], notes: Sequence[str] = ()) -> Recipe:
    """Write the code for these calls. `notes` are sentences on what else it can't repeat."""
    notes = list(notes)
    if not calls:
        return Recipe("", notes)
    if len(calls) > 1:
        calls = [Call(c.function, c.agents, c.options | {"out": _FOLDER}) for c in calls]
        notes.append(
            "The agents have different numbers of runs, so each number has its own command. The "
            f'folder "{_FOLDER}" gathers them into one table.'
        )
    commands = [_shell_command(call) for call in calls]
    if None not in commands:
        return Recipe("\n".join(map(str, commands)), notes)
    arguments = [[_python_agents(call.agents), call.options] for call in calls]
    lines = [f"from cascade_gym.experiments import {calls[0].function}", ""]
    if missing := dict.fromkeys(value.what for value in _missing_values(arguments)):
        note = (
            f"This code can't express {', '.join(missing)}, given as Python objects. Put yours in "
            "place of each ... to run it."
        )
        notes.insert(0, note)
        lines.append(f"# {escape_controls(note)}")
    for call in calls:
        words = [_python(_python_agents(call.agents))]
        words += [f"{key}={_python(value)}" for key, value in call.options.items() if value != {}]
        lines += [f"results = {call.function}(", *(f"    {word}," for word in words), ")"]
    if len(calls) > 1 and calls[0].function == "compare":
        lines[0] += ", load"
        lines.append(f"results = load({_FOLDER!r})")
    return Recipe("\n".join([*lines, "print(results)"]), notes)


def _python_agents(agents: Mapping[str, str | None]) -> dict[str, str | Missing]:
    by_label = {_PRETRAINED.sub("", label): text for label, text in agents.items()}
    return {
        label: text.removeprefix(f"{label}=") if text else Missing(f'the agent "{label}"')
        for label, text in by_label.items()
    }


def _python(value: Any) -> str:
    """Return Python's text for a value."""
    if isinstance(value, Missing):
        return "..."
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_python(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_python, value)) + "]"
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    return repr(value)


def _missing_values(value: Any) -> Iterator[Missing]:
    if isinstance(value, Missing):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _missing_values(item)


def _shell_command(call: Call) -> str | None:
    """Return the shell command for a call, or `None` if only Python can make it."""
    has_labels = all(text and _gives_label(text, label) for label, text in call.agents.items())
    if not has_labels or any(_missing_values(call.options)):
        return None
    words = ["cascade-gym", call.function, *map(str, call.agents.values())]
    for option, value in call.options.items():
        flags = _flags(call.function, option, value)
        if flags is None:
            return None
        words += flags
    return shlex.join(words)


def _gives_label(text: str, label: str) -> bool:
    """Return whether an agent has this label when it is given as this text on the command line."""
    label = _PRETRAINED.sub("", label)
    if text.startswith("-"):  # It would be read as a flag.
        return False
    if not re.search("[=:]", label) and not COMMAND_START.match(label):
        return True  # The text is "LABEL=AGENT" if the user chose the label.
    # The command line has no way to choose such a label, so it must be the agent's default one.
    if script := COMMAND_START.match(text):
        name, _, parameters = label.partition(":")
        return name == PurePath(script[1]).name and text.endswith(f":{parameters}")
    return text == label or text.endswith(f"::{label}")


def _flags(function: str, option: str, value: Any) -> list[str] | None:
    """Return the command-line words for a keyword argument, or `None` if there are none."""
    words = []
    if option == "env_kwargs":
        for key, argument in value.items():
            has_flag = key in _FLAGS and type(argument) in (int, str) and function != "benchmark"
            words += [_FLAGS[key], str(argument)] if has_flag else ["--set", f"{key}={argument!r}"]
    elif option == "over":
        if not isinstance(value, dict):
            return None
        for key, values in value.items():
            text = ",".join(map(spelled, values))
            if not _is_read_as(key, text, values):
                return None
            words += ["--over", f"{key}={text}"]
    elif option == "measures":
        for name, text in value.items():
            if re.search("[=:]", name):
                return None
            words += ["--measure", f"{name}={text}"]
    elif option == "problems":
        words += ["--problems", ",".join(value)]
    else:
        for item in value if isinstance(value, list) else [value]:
            words += ["--" + option.replace("_", "-"), str(item)]
    return words


def _is_read_as(key: str, text: str, values: list[Any]) -> bool:
    """Return whether `--over KEY=TEXT` gives these values. Text with a comma, for one, doesn't."""
    try:
        return repr(parse_values(key, text)) == repr(values)
    except ValueError:
        return False
