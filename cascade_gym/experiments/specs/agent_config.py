"""Turn the agents that a user names into specs."""

import dataclasses
import functools
import glob
import inspect
import os
import re
import shlex
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from _cascade_core import checks
from _cascade_core.spaces import attribute, context_size, session_size
from cascade_agents import AGENTS
from cascade_agents.compiling.score_agent import ScoreAgent
from cascade_agents.registry import standard_spelling
from cascade_agents.sb3.presets import ALGORITHMS
from cascade_gym.experiments.specs.agent_loading import AGENT_KINDS, FileSpec, kind_of
from cascade_gym.experiments.specs.agents import AgentSpec, Broken
from cascade_gym.experiments.specs.parsing import Spelling, as_typed, parse_parameters
from cascade_gym.experiments.specs.scripts import START, words_of
from cascade_gym.experiments.specs.user_code import Code, file_code, find_code

# Turn the agents that a user names into specs.


STANDARD_AGENTS = ("TS-Cascade", "CTS", "CascadeUCB1", "CascadeKL-UCB")
LINEAR_AGENTS = ("LinTS-Cascade", "CascadeLinUCB", "CascadeLinTS", "RankedLinTS")

# One agent, a list of them, or a mapping from label to agent.
Agents = Any


@dataclasses.dataclass(frozen=True)
class AgentConfig:
    """An agent as the user gave it."""

    name: str
    place: str | None  # how it is typed, without parameters; `None` for a class in Python
    what: Any  # a built-in name, a class's `Code`, or what a kind has parsed
    params: dict[str, Any]
    suffix: str  # the parameters in a label, from their colon
    alias: str | None = None
    spell: Spelling = dataclasses.field(default_factory=Spelling)
    from_pattern: bool = False

    @property
    def label(self) -> str:
        return self.alias or self.name + self.suffix

    @property
    def typed(self) -> str | None:
        if self.place is None or not self._typeable():
            return None
        has_alias = self.alias is not None and _split_label(f"{self.alias}=x")[0] == self.alias
        return f"{self.alias}=" * bool(has_alias) + self.place + self.suffix

    def _typeable(self) -> bool:
        # A value such as inf has no literal, but its label still reads back.
        return all(as_typed(value) or isinstance(value, float) for value in self.params.values())

    def varied(self, changes: Mapping[str, Any]) -> "AgentConfig":
        if not changes:
            return self
        params = {**self.params, **changes}
        alias = self.alias and self.alias + self._suffix(changes)
        return dataclasses.replace(self, params=params, suffix=self._suffix(params), alias=alias)

    def _suffix(self, params: Mapping[str, Any]) -> str:
        settings = [f"{key}={self.spell(value)}" for key, value in params.items()]
        return ":" * bool(params) + ",".join(settings)

    def for_python(self) -> Any:
        """Return something that `compare` takes for this agent."""
        plain = dataclasses.replace(self, alias=None)
        if plain.typed is not None:
            return plain.typed
        if FileSpec.accepts(self.what):
            return plain
        what = (
            AGENTS.get(self.what)
            if isinstance(self.what, str)
            else getattr(self.what, "value", None)
        )
        return plain if what is None else functools.partial(what, **self.params)

    def spec(self) -> AgentSpec:
        try:
            has_file = FileSpec.accepts(self.what) or FileSpec.has_policy_file(
                self.what, self.params
            )
            kind = FileSpec if has_file else kind_of(self.what)
            spec = kind(self.label, self.typed, self.what, self.params)
        except (ValueError, OSError) as fault:
            if not self.from_pattern:
                raise
            return dataclasses.replace(self, what=Broken(str(fault))).spec()
        spec.fails_alone = self.from_pattern
        return spec


class Given(NamedTuple):
    """One agent, with its label taken off and any `*` filled in."""

    agent: Any
    label: str | None
    from_pattern: bool = False


_ALIAS = re.compile(r"([^=:]+)=(.+)", re.DOTALL)
_REST_OF_A_LIST = re.compile(r"[-\d.,\[\]()]+|[^\[:]*\]")


def default_agents(env: Any) -> tuple[str, ...]:
    if context_size(env) is not None:
        return (*LINEAR_AGENTS, "PDGD", "Random")
    if session_size(env) is not None:
        return ("CascadingPS", "CascadingVI", "CTS", "Random")
    return STANDARD_AGENTS + LINEAR_AGENTS * (attribute(env, "features") is not None)


def agent_specs(agents: Agents) -> list[AgentSpec]:
    return [config.spec() for config in agent_configs(agents)]


def agent_configs(agents: Agents) -> list[AgentConfig]:
    if isinstance(agents, Mapping):
        if bad := [label for label in agents if not isinstance(label, str) or not label.strip()]:
            raise ValueError(
                f"The label {checks.brief(bad[0])} must be text, as in {{'Mine': MyAgent}}."
            )
        given = [one for label in agents for one in _given(agents[label], label)]
    else:
        several = hasattr(agents, "__iter__") and not isinstance(agents, str | type)
        given = [one for agent in (agents if several else [agents]) for one in _given(agent, None)]
    if not given:
        raise ValueError("No agents were given.")
    found = [_config_for(one) for one in given]
    labels = Counter(config.label for config in found)
    found = [  # Classes of one name, from different files, go by their files.
        dataclasses.replace(
            config,
            name=config.place or config.name,
            alias=None if config.from_pattern else config.alias,
        )
        if labels[config.label] > 1 or (config.from_pattern and config.label in AGENTS)
        else config
        for config in found
    ]
    for label, count in Counter(config.label for config in found).items():
        if count > 1:
            raise ValueError(
                f'The agent "{label}" is given {count} times: each row needs its own name.'
            )
    return found


def _given(agent: Any, label: str | None) -> list[Given]:
    """Take a label off a text, and put each file that matches in the place of a `*`."""
    if not isinstance(agent, str | os.PathLike):
        return [Given(agent, label)]
    own_label, text = _split_label(str(agent))
    label = label or own_label
    if (matches := expanded(text)) is None:
        return [Given(text, label)]
    return [Given(one, f"{label}/{match}" if label else match, True) for match, one in matches]


def _config_for(given: Given) -> AgentConfig:
    try:
        config = _from_text(given.agent) if isinstance(given.agent, str) else config_of(given.agent)
    except (ValueError, OSError) as fault:
        if not (given.from_pattern and "::" in given.agent):
            raise
        config = AgentConfig(given.agent, given.agent, Broken(str(fault)), {}, "")
    if given.from_pattern:
        return dataclasses.replace(config, alias=f"{given.label}{config.suffix}", from_pattern=True)
    return dataclasses.replace(config, alias=given.label or config.alias)


def config_of(agent: Any) -> AgentConfig:
    if isinstance(agent, AgentConfig):
        return agent
    if isinstance(agent, functools.partial):
        if agent.args:
            raise ValueError("Give a partial its arguments by name, as in partial(MyAgent, c=0.3).")
        return config_of(agent.func).varied(agent.keywords)
    if isinstance(agent, type):
        if agent in AGENTS.values():
            return config_of(vars(agent)["name"])
        is_library = agent.__module__.startswith(("stable_baselines3.", "sb3_contrib."))
        if is_library and agent.__name__ in ALGORITHMS:
            return config_of(agent.__name__)
        name = vars(agent)["name"] if ScoreAgent in agent.__bases__ else agent.__name__
        return AgentConfig(name, None, Code(agent), {}, "")
    if hasattr(agent, "best") and hasattr(agent, "trials"):
        raise ValueError("What tune returns is not an agent: pass its .best, which is.")
    if not isinstance(agent, str | os.PathLike):
        way_out = "add @score_agent" if inspect.isfunction(agent) else "pass the class itself"
        raise ValueError(
            f"{checks.brief(agent)} is not a name or a class. Each run builds a new agent, so "
            f"{way_out}."
        )
    label, text = _split_label(str(agent))
    return dataclasses.replace(_from_text(text), alias=label)


def _split_label(text: str) -> tuple[str | None, str]:
    """Neither a command with --env=ID nor a path such as runs/lr=0.1/model.zip has a label."""
    file = re.match(r"(.*?\.(zip|py))(:|$)", text, re.IGNORECASE)
    labelled = _ALIAS.fullmatch(text)
    if not labelled or START.match(text) or (file and matching_files(file[1])):
        return None, text
    return labelled[1], labelled[2]


def _from_text(text: str) -> AgentConfig:
    for kind in AGENT_KINDS:
        if found := kind.parse(text):
            params = parse_parameters(found.suffix[1:])
            return AgentConfig(found.name, found.place, found.what, params, found.suffix)
    place, in_place, rest = text.partition("::")
    if re.search(r":\s*\w+\s*=", place):  # The "::" is in a parameter, as in PPO:policy=a.py::B.
        in_place = ""
    name, colon, parameters = (rest if in_place else text).partition(":")
    if name.endswith(".py") and parameters.partition(":")[0].isidentifier():
        raise ValueError(f'A class follows its file after two colons: "{name}::{parameters}".')
    params, suffix = parse_parameters(parameters), colon + parameters
    if in_place:
        code = file_code(place, name) or find_code(place, name)
        return AgentConfig(name, f"{place}::{name}", code, params, suffix)
    if name.endswith(".py"):
        raise ValueError(f'Name the class too, as in "{name}::MyAgent".')
    if _REST_OF_A_LIST.fullmatch(text):
        raise ValueError(
            f'Unknown agent "{text}". If the shell split a list at a space, leave out the spaces '
            'or quote it, as in --set "weights=[0.1, 0.5]".'
        )
    name = standard_spelling(name, [*AGENTS, *ALGORITHMS])
    return AgentConfig(name, name, name, params, suffix)


# A `*` in the file part of an AGENT, which stands for every file that matches.


# It ends at "::" or with ".zip", and comes before any parameter.
_FILE = re.compile(r"((?:(?!:\s*\w+\s*=).)*?)(?:(?=::)|(?<=\.zip)(?=:|$))", re.IGNORECASE)


def expanded(text: str) -> list[tuple[str, str]] | None:
    """Return what the `*` matched and the AGENT, for each file. Without a `*`, return `None`."""
    found = (command := START.match(text)) or _FILE.match(text)
    if found is None or "*" not in found[1]:
        return None
    pattern = words_of(found[1])[0] if command else found[1]
    if not (files := matching_files(pattern)):
        raise FileNotFoundError(f'No file matches "{pattern}".')
    before, after = text[: found.start(1)], text[found.end(1) :]
    return [
        (matched or file, before + (shlex.quote(file) if command else file) + after)
        for file, matched in files.items()
    ]


def matching_files(pattern: str) -> dict[str, str]:
    """Return each file with what its `*` matched. No other character is special."""
    parts = re.split(r"\*+", Path(pattern).expanduser().as_posix())
    shape = re.compile("([^/]*)".join(map(re.escape, parts)), re.IGNORECASE)
    paths = map(Path, sorted(glob.glob("*".join(map(glob.escape, parts)))))  # noqa: PTH207
    matches = [shape.fullmatch(path.as_posix()) for path in paths if path.is_file()]
    return {match[0]: "/".join(match.groups()) for match in matches if match}
