"""Put an experiment back into the words that would run it again."""

import ast
import shlex
from collections.abc import Mapping
from typing import Any

_FLAGS = {"n_items": "-L", "n_slots": "-K", "ratings": "--ratings", "clicks": "--clicks"}


def command(
    name: str,
    env: tuple[str, str | None],
    arguments: Mapping[str, str | None],
    agents: Mapping[str, str | None],
    sizes: Mapping[str, Any],
    over: Mapping[str, list[str]] | None = None,
) -> str:
    """Return the shell command, or the Python call where something can't be typed.

    `env` is its name and how it is typed. `arguments` and `agents` give each of the env's
    arguments, and each label, as it is typed.
    """
    over = over or {}
    if None in (env[1], *agents.values(), *arguments.values()):
        listed = ", ".join(repr(typed) if typed else label for label, typed in agents.items())
        kwargs = ", ".join(f"{key!r}: {text or '...'}" for key, text in arguments.items())
        grid = ", ".join(f"{key!r}: [{', '.join(values)}]" for key, values in over.items())
        rest = ", ".join(f"{key}={value}" for key, value in sizes.items())
        return (
            f"{name}([{listed}], {f'over={{{grid}}}, ' * bool(over)}"
            f"env={repr(env[1]) if env[1] else env[0]}, env_kwargs={{{kwargs}}}, {rest})"
        )
    words = ["cascade-gym", name, *map(str, agents.values()), "--env", str(env[1])]
    for key, values in over.items():
        words += ["--over", f"{key}={','.join(values)}"]
    for key, text in arguments.items():
        flag = _FLAGS.get(key)
        words += [flag, str(ast.literal_eval(str(text)))] if flag else ["--set", f"{key}={text}"]
    return shlex.join(words + [word for key in sizes for word in (f"--{key}", str(sizes[key]))])
