"""Put an experiment back into the words that would run it again."""

import ast
import shlex
from collections.abc import Mapping
from typing import Any

_FLAGS = {"n_items": "-L", "n_slots": "-K", "ratings": "--ratings"}


def compare_command(
    problem: Mapping[str, Any],
    arguments: Mapping[str, str | None],
    agents: Mapping[str, str | None],
    runs: int,
) -> str:
    """Return the shell command, or the Python call where something can't be typed.

    `arguments` and `agents` give each of the env's arguments, and each label, as it is typed.
    """
    sizes = {"horizon": problem["horizon"], "runs": runs, "seed": problem["seed"]}
    if None in (*agents.values(), *arguments.values()):
        listed = ", ".join(repr(typed) if typed else label for label, typed in agents.items())
        kwargs = ", ".join(f"{key!r}: {text or '...'}" for key, text in arguments.items())
        rest = ", ".join(f"{key}={value}" for key, value in sizes.items())
        return f"compare([{listed}], env={problem['env']!r}, env_kwargs={{{kwargs}}}, {rest})"
    words = ["cascade-gym", "compare", *map(str, agents.values()), "--env", problem["env"]]
    for key, text in arguments.items():
        flag = _FLAGS.get(key)
        words += [flag, str(ast.literal_eval(str(text)))] if flag else ["--set", f"{key}={text}"]
    return shlex.join(words + [word for key in sizes for word in (f"--{key}", str(sizes[key]))])
