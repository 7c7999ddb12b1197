"""The data that reports are built from, and the command that reproduces an experiment."""

import ast
import shlex
from collections.abc import Mapping
from typing import Any, NamedTuple

from _cascade_core.arrays import Floats, Ints


class Provenance(NamedTuple):
    command: str  # the command that repeats the experiment
    seeds: set[int]
    versions: dict[str, set[str]]  # for each package, the versions that the runs used
    # For each agent, whether each of its runs used compiled code, or None if that wasn't recorded.
    compiled: dict[str, list[bool | None]]


class Comparison(NamedTuple):
    """The results of several agents on one problem."""

    problem: dict[str, Any]  # env, n_items, n_slots and horizon, among others
    arguments: dict[str, str | None]  # each env argument as text, or None if it has no text form
    summary: Any  # the DataFrame from Results.summary()
    differences: Any  # the DataFrame from Results.differences()
    steps: Ints  # the rounds at which the regret was logged
    curves: dict[str, Floats]  # each agent's cumulative regret, with shape (runs, steps)
    data: str | None  # a description of the data set, if one was read
    best_list: list[
        list[str]
    ]  # [id, title] of each item in the list that run 0 is measured against
    by_query: Any  # the DataFrame from Results.by_query()
    provenance: Provenance
    state_shares: Any = ()  # the DataFrame from Results.state_shares()


class LeaderboardData(NamedTuple):
    """The results of several agents on the leaderboard's problems."""

    version: int  # the version of the leaderboard's standard problems and settings
    departures: list[str]  # each way in which these runs differ from that standard
    reference: str  # the agent whose regret the scores are relative to
    floor: float  # a mean regret below this value is scored as if it were this value
    scores: Any  # a DataFrame of agent, score, ci_low, ci_high, and each problem's mean regret
    problems: dict[str, Comparison]
    provenance: Provenance


class SweepData(NamedTuple):
    """The results of several agents at each point of a grid of settings."""

    keys: list[str]  # the names of the settings that vary
    problem: dict[str, Any]  # the problem at the first grid point
    # For each grid point: its settings, and each agent's final regret in every run.
    finals: list[tuple[dict[str, Any], dict[str, Floats]]]
    summary: Any  # the DataFrame from Sweep.summary()
    provenance: Provenance


# The env arguments that have a command-line flag. All others are passed with --set.
_FLAGS = {"n_items": "-L", "n_slots": "-K", "ratings": "--ratings", "clicks": "--clicks"}


def reproduce_command(
    subcommand: str,
    env: tuple[str, str | None],
    arguments: Mapping[str, str | None],
    agents: Mapping[str, str | None],
    settings: Mapping[str, Any],
    over: Mapping[str, list[str]] | None = None,
) -> str:
    """Return the shell command that repeats an experiment, or else a Python call that does.

    An env, argument or agent that was given as a Python object may have no command-line text.
    Its text is then None, and the experiment can only be repeated from Python.

    Args:
        subcommand: "compare" or "sweep", which is also the name of the Python function.
        env: The env's name and its command-line text.
        arguments: The text of each env argument, as a Python literal.
        agents: The command-line text of each agent, by label.
        settings: The horizon, the number of runs and the seed.
        over: For a sweep, the text of each value of the settings that vary.
    """
    env_name, env_text = env
    over = over or {}
    needs_python = None in (env_text, *agents.values(), *arguments.values())
    if needs_python:
        agent_list = ", ".join(repr(text) if text else label for label, text in agents.items())
        call_arguments = [f"[{agent_list}]"]
        if over:
            grid = ", ".join(f"{key!r}: [{', '.join(values)}]" for key, values in over.items())
            call_arguments.append("over={" + grid + "}")
        call_arguments.append(f"env={repr(env_text) if env_text else env_name}")
        env_kwargs = ", ".join(f"{key!r}: {text or '...'}" for key, text in arguments.items())
        call_arguments.append("env_kwargs={" + env_kwargs + "}")
        call_arguments += [f"{key}={value}" for key, value in settings.items()]
        return f"{subcommand}({', '.join(call_arguments)})"

    argv = ["cascade-gym", subcommand, *map(str, agents.values()), "--env", str(env_text)]
    for key, values in over.items():
        argv += ["--over", f"{key}={','.join(values)}"]
    for key, text in arguments.items():
        if key in _FLAGS:
            unquoted = ast.literal_eval(str(text))  # A flag takes a path without Python's quotes.
            argv += [_FLAGS[key], str(unquoted)]
        else:
            argv += ["--set", f"{key}={text}"]
    for key, value in settings.items():
        argv += [f"--{key}", str(value)]
    return shlex.join(argv)
