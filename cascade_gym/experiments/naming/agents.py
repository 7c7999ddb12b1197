"""Turn the agents that a user names into entrants."""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from _cascade_core import checks
from cascade_agents import AGENTS
from cascade_agents.registry import standard_spelling
from cascade_agents.sb3.presets import ALGORITHMS
from cascade_gym.experiments.naming.entrant import BanditEntrant, Entrant
from cascade_gym.experiments.naming.sb3_agents import OnlineEntrant, PretrainedEntrant
from cascade_gym.experiments.naming.settings import parse_parameters
from cascade_gym.experiments.naming.user_code import find_class

STANDARD_AGENTS = ("TS-Cascade", "CTS", "CascadeUCB1", "CascadeKL-UCB")
LINEAR_AGENTS = ("LinTS-Cascade", "CascadeLinUCB", "CascadeLinTS", "RankedLinTS")


def line_up(agents: Iterable[str | type] | str | type) -> list[Entrant]:
    given = [agents] if isinstance(agents, str | type) else list(agents)
    if not given:
        raise ValueError("No agents were given.")
    entrants = [_entrant(agent) for agent in given]
    labels = Counter(entrant.label for entrant in entrants)
    for entrant in entrants:
        if labels[entrant.label] > 1:  # Classes of one name, from different files.
            entrant.label = entrant.typed or entrant.label
    for label, count in Counter(entrant.label for entrant in entrants).items():
        if count > 1:
            raise ValueError(
                f'The agent "{label}" is given {count} times: each row needs its own name.'
            )
    return entrants


def _entrant(agent: str | type) -> Entrant:
    if isinstance(agent, type):
        if agent in AGENTS.values():
            return _entrant(vars(agent)["name"])
        return BanditEntrant(agent.__name__, None, agent, {})
    if not isinstance(agent, str):
        raise ValueError(
            f"{checks.brief(agent)} is not a name or a class. Each run builds a new agent, "
            "so pass the class itself."
        )
    if "::" not in agent and (saved := re.fullmatch(r"(.*\.zip)(?::(.*))?", agent, re.IGNORECASE)):
        return PretrainedEntrant(agent, Path(saved[1]).expanduser(), parse_parameters(saved[2]))
    place, in_place, rest = agent.partition("::")
    name, colon, parameters = (rest if in_place else agent).partition(":")
    if in_place:
        found, source = find_class(place, name)
        params = parse_parameters(parameters)
        return BanditEntrant(rest, agent, found, params, (source, name) if source else None)
    if name.endswith(".py"):
        raise ValueError(f'Name the class too, as in "{name}::MyAgent".')
    name = standard_spelling(name, [*AGENTS, *ALGORITHMS])
    label = name + colon + parameters
    if name in ALGORITHMS:
        return OnlineEntrant(label, name, parse_parameters(parameters))
    return BanditEntrant(label, label, AGENTS[name], parse_parameters(parameters))
