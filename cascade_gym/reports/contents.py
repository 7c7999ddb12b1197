"""What a report is made from: plain frames, arrays and text, and the command that made them."""

import ast
import shlex
from collections.abc import Mapping
from typing import Any, NamedTuple

from _cascade_core.arrays import Floats, Ints

# What a report is made from: plain frames, arrays and text.


class Provenance(NamedTuple):
    command: str
    seeds: set[int]
    versions: dict[str, set[str]]
    compiled: dict[str, list[bool | None]]  # for each label, whether each run was


class Comparison(NamedTuple):
    problem: dict[str, Any]  # env, n_items, n_slots and horizon, among others
    arguments: dict[str, str | None]  # the env's, as they are typed
    summary: Any
    differences: Any
    steps: Ints
    curves: dict[str, Floats]  # for each label, runs × steps
    data: str | None  # what was read
    best_list: list[list[str]]
    by_query: Any
    provenance: Provenance
    state_shares: Any = ()  # agent, state and share, where users have a state


class LeaderboardData(NamedTuple):
    version: int
    departures: list[str]  # from that version's protocol
    reference: str
    floor: float
    scores: Any  # agent, score, ci_low, ci_high, and each problem's mean regret
    problems: dict[str, Comparison]
    provenance: Provenance


class SweepData(NamedTuple):
    keys: list[str]
    problem: dict[str, Any]  # the first point's
    finals: list[tuple[dict[str, Any], dict[str, Floats]]]  # each point, and each label's runs
    summary: Any
    provenance: Provenance


# Put an experiment back into the words that would run it again.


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
