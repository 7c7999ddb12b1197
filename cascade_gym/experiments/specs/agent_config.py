"""Turn the agents that a user gives into specs.

An agent is a class, or text such as `CTS`, `mine=agent.py::Agent:c=0.3` or `students/*.py::Agent`.
Each becomes an `AgentConfig`, whose parameters a sweep can vary, and then an `AgentSpec`.
"""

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

STANDARD_AGENTS = ("TS-Cascade", "CTS", "CascadeUCB1", "CascadeKL-UCB")
LINEAR_AGENTS = ("LinTS-Cascade", "CascadeLinUCB", "CascadeLinTS", "RankedLinTS")

# One agent, a list of them, or a mapping from label to agent.
Agents = Any


@dataclasses.dataclass(frozen=True)
class AgentConfig:
    """An agent and its parameters, as the user gave them."""

    name: str
    place: str | None  # its text without the parameters, or `None` for a class given in Python
    what: Any  # a built-in agent's name, a class's `Code`, or a result of `AgentSpec.parse`
    params: dict[str, Any]
    suffix: str  # the parameters as text, such as ":c=0.3"
    alias: str | None = None  # the label that the user chose
    spell: Spelling = dataclasses.field(default_factory=Spelling)  # writes values for the suffix
    from_pattern: bool = False  # whether its file was matched by a `*`

    @property
    def label(self) -> str:
        return self.alias or self.name + self.suffix

    @property
    def typed(self) -> str | None:
        """The text that gives this agent on the command line, if there is one."""
        if self.place is None or not self._typeable():
            return None
        # An alias with "=" or ":", or one that starts like a command, wouldn't be read back as one.
        if self.alias and not re.search("[=:]", self.alias) and not START.match(self.alias):
            return f"{self.alias}={self.place}{self.suffix}"
        return self.place + self.suffix

    def _typeable(self) -> bool:
        # inf and nan have no Python literal, but `parse_value` reads them.
        return all(as_typed(value) or isinstance(value, float) for value in self.params.values())

    def varied(self, changes: Mapping[str, Any]) -> "AgentConfig":
        """Return a copy with these parameters changed, and a label that shows them."""
        if not changes:
            return self
        params = {**self.params, **changes}
        alias = self.alias and self.alias + self._suffix(changes)
        return dataclasses.replace(self, params=params, suffix=self._suffix(params), alias=alias)

    def _suffix(self, params: Mapping[str, Any]) -> str:
        settings = [f"{key}={self.spell(value)}" for key, value in params.items()]
        return ":" + ",".join(settings) if settings else ""

    def for_python(self) -> Any:
        """Return this agent in a form that `compare` accepts: text or a partial where possible."""
        plain = dataclasses.replace(self, alias=None)
        if plain.typed is not None:
            return plain.typed
        if FileSpec.accepts(self.what):
            return plain
        if isinstance(self.what, str):
            agent_class = AGENTS.get(self.what)
        else:
            agent_class = getattr(self.what, "value", None)
        return plain if agent_class is None else functools.partial(agent_class, **self.params)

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
    """One agent, separated from its label, and with any `*` replaced by a matching file."""

    agent: Any
    label: str | None
    from_pattern: bool = False


_ALIAS = re.compile(r"([^=:]+)=(.+)", re.DOTALL)
# A word that looks like the end of a list, such as "0.5]", which a shell has split at a space.
_REST_OF_A_LIST = re.compile(r"[-\d.,\[\]()]+|[^\[:]*\]")


def default_agents(env: Any) -> tuple[str, ...]:
    if context_size(env) is not None:
        return (*LINEAR_AGENTS, "PDGD", "Random")
    if session_size(env) is not None:
        return ("CascadingPS", "CascadingVI", "CTS", "Random")
    if attribute(env, "features") is not None:
        return STANDARD_AGENTS + LINEAR_AGENTS
    return STANDARD_AGENTS


def agent_specs(agents: Agents) -> list[AgentSpec]:
    return [config.spec() for config in agent_configs(agents)]


def agent_configs(agents: Agents) -> list[AgentConfig]:
    """Return a config for each agent, with a label of its own."""
    if isinstance(agents, Mapping):
        for label in agents:
            if not isinstance(label, str) or not label.strip():
                raise ValueError(
                    f"The label {checks.brief(label)} must be text, as in {{'Mine': MyAgent}}."
                )
        given = [one for label in agents for one in _given(agents[label], label)]
    else:
        if isinstance(agents, str | type) or not hasattr(agents, "__iter__"):
            agents = [agents]
        given = [one for agent in agents for one in _given(agent, None)]
    if not given:
        raise ValueError("No agents were given.")
    return _with_distinct_labels([_labelled_config(one) for one in given])


def _with_distinct_labels(configs: list[AgentConfig]) -> list[AgentConfig]:
    """Label classes of the same name by their files, and refuse any labels that still clash."""
    counts = Counter(config.label for config in configs)
    relabelled = []
    for config in configs:
        if counts[config.label] > 1 or (config.from_pattern and config.label in AGENTS):
            alias = None if config.from_pattern else config.alias
            config = dataclasses.replace(config, name=config.place or config.name, alias=alias)
        relabelled.append(config)
    for label, count in Counter(config.label for config in relabelled).items():
        if count > 1:
            raise ValueError(
                f'The agent "{label}" is given {count} times: each row needs its own name.'
            )
    return relabelled


def _given(agent: Any, label: str | None) -> list[Given]:
    """Split the label off an agent's text, and expand a `*` to one agent for each matching file."""
    if not isinstance(agent, str | os.PathLike):
        return [Given(agent, label)]
    own_label, text = _split_label(str(agent))
    label = label or own_label
    if (matches := expanded(text)) is None:
        return [Given(text, label)]
    return [Given(one, f"{label}/{match}" if label else match, True) for match, one in matches]


def _labelled_config(given: Given) -> AgentConfig:
    """Return a labelled config. A file that a `*` matched fails alone if it can't be loaded."""
    try:
        config = _config_of(given.agent)
    except (ValueError, OSError) as fault:
        if not (given.from_pattern and "::" in given.agent):
            raise
        config = AgentConfig(given.agent, given.agent, Broken(str(fault)), {}, "")
    if given.from_pattern:
        return dataclasses.replace(config, alias=f"{given.label}{config.suffix}", from_pattern=True)
    return dataclasses.replace(config, alias=given.label or config.alias)


def _config_of(agent: Any) -> AgentConfig:
    """Return the config of one agent: a class, a `functools.partial`, or text with no label."""
    if isinstance(agent, AgentConfig):
        return agent
    if isinstance(agent, functools.partial):
        if agent.args:
            raise ValueError("Give a partial its arguments by name, as in partial(MyAgent, c=0.3).")
        return _config_of(agent.func).varied(agent.keywords)
    if isinstance(agent, type):
        agent = _built_in_name(agent) or agent
    if isinstance(agent, str):
        return _from_text(agent)
    if isinstance(agent, type):
        name = vars(agent)["name"] if ScoreAgent in agent.__bases__ else agent.__name__
        return AgentConfig(name, None, Code(agent), {}, "")
    if hasattr(agent, "best") and hasattr(agent, "trials"):
        raise ValueError("What tune returns is not an agent: pass its .best, which is.")
    advice = "add @score_agent" if inspect.isfunction(agent) else "pass the class itself"
    raise ValueError(
        f"{checks.brief(agent)} is not a name or a class. Each run builds a new agent, so {advice}."
    )


def _built_in_name(agent_class: type) -> str | None:
    """Return the name of one of our agents' classes, or of an SB3 algorithm that has a preset."""
    if agent_class in AGENTS.values():
        return str(vars(agent_class)["name"])
    is_sb3 = agent_class.__module__.startswith(("stable_baselines3.", "sb3_contrib."))
    return agent_class.__name__ if is_sb3 and agent_class.__name__ in ALGORITHMS else None


def _split_label(text: str) -> tuple[str | None, str]:
    """Split `LABEL=AGENT` in two. The label is `None` if the text has none.

    An "=" in a command (`--env=ID`) or an existing path (`runs/lr=0.1/model.zip`) marks no label.
    """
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
    place, _, rest = text.partition("::")
    # In PPO:policy=a.py::B, the "::" belongs to a parameter and not to the agent.
    has_place = "::" in text and not re.search(r":\s*\w+\s*=", place)
    name, colon, parameters = (rest if has_place else text).partition(":")
    if name.endswith(".py") and parameters.partition(":")[0].isidentifier():
        raise ValueError(f'A class follows its file after two colons: "{name}::{parameters}".')
    params, suffix = parse_parameters(parameters), colon + parameters
    if has_place:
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


# The file path at the start of an agent's text. It ends at "::" or with ".zip", and never reaches
# into a parameter such as ":policy=".
_FILE = re.compile(r"((?:(?!:\s*\w+\s*=).)*?)(?:(?=::)|(?<=\.zip)(?=:|$))", re.IGNORECASE)


def expanded(text: str) -> list[tuple[str, str]] | None:
    """Expand a `*` in an agent's file path, or return `None` if the path has none.

    For each file, return the part that the `*` matched, and the agent's text with that file.
    """
    command = START.match(text)
    found = command or _FILE.match(text)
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
    """Map each matching file to the part that `*` matched. No other character is a wildcard."""
    parts = re.split(r"\*+", Path(pattern).expanduser().as_posix())
    shape = re.compile("([^/]*)".join(map(re.escape, parts)), re.IGNORECASE)
    paths = map(Path, sorted(glob.glob("*".join(map(glob.escape, parts)))))  # noqa: PTH207
    matches = [shape.fullmatch(path.as_posix()) for path in paths if path.is_file()]
    return {match[0]: "/".join(match.groups()) for match in matches if match}
