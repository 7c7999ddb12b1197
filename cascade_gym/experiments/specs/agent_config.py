"""Turn the agents that a user gives into specs.

An agent is a class, a function, or text such as `CTS`, `mine=agent.py::Agent:c=0.3` or
`students/*.py::Agent`. Each becomes an `AgentConfig`, whose parameters a sweep can vary, and then
an `AgentSpec`.
"""

import dataclasses
import functools
import inspect
import os
import re
import shlex
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from _cascade_core import checks, messages
from _cascade_core.spaces import attribute, context_size, has_availability, session_size
from cascade_agents import AGENTS
from cascade_agents.compiling.score_agent import ScoreAgent
from cascade_agents.registry import standard_spelling
from cascade_agents.sb3.presets import ALGORITHMS
from cascade_gym.experiments.specs.agent_loading import AGENT_KINDS, FileSpec, kind_of
from cascade_gym.experiments.specs.agents import AgentSpec, Broken
from cascade_gym.experiments.specs.parsing import Spelling, as_typed, parse_parameters
from cascade_gym.experiments.specs.patterns import (
    matching_files,
    required_files,
    skipped_folders,
    stray_work,
)
from cascade_gym.experiments.specs.scripts import COMMAND_START, words_of
from cascade_gym.experiments.specs.user_code import Code, file_code, find_code

STANDARD_AGENTS = ("TS-Cascade", "CTS", "CascadeUCB1", "CascadeKL-UCB")
LINEAR_AGENTS = ("LinTS-Cascade", "CascadeLinUCB", "CascadeLinTS", "RankedLinTS")

# One agent, a list of them, or a mapping from label to agent.
Agents = Any


@dataclasses.dataclass(frozen=True)
class AgentConfig:
    """An agent and its parameters, as the user gave them."""

    name: str
    # The agent's text without its parameters, as in "agent.py::Agent". `None` for a Python object.
    place: str | None
    # The agent itself: a built-in agent's name, a class's `Code`, or a `Parsed.what`.
    what: Any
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
        # `as_typed` rejects the floats inf and nan, but the command line accepts them.
        values = self.params.values()
        can_be_typed = all(as_typed(value) or isinstance(value, float) for value in values)
        if self.place is None or not can_be_typed:
            return None
        # Leave out an alias that would be misread: one with "=" or ":", or one like "python a.py".
        if self.alias and not (re.search("[=:]", self.alias) or COMMAND_START.match(self.alias)):
            return f"{self.alias}={self.place}{self.suffix}"
        return self.place + self.suffix

    def varied(self, changes: Mapping[str, Any]) -> "AgentConfig":
        """Return a copy with these parameters changed, and a label that shows them."""
        if not changes:
            return self
        params = {**self.params, **changes}
        alias = self.alias + self._suffix(changes) if self.alias else self.alias
        return dataclasses.replace(self, params=params, suffix=self._suffix(params), alias=alias)

    def _suffix(self, params: Mapping[str, Any]) -> str:
        settings = [f"{key}={self.spell(value)}" for key, value in params.items()]
        return ":" + ",".join(settings) if settings else ""

    def for_python(self) -> Any:
        """Return this agent in a form that `compare` accepts: text or a partial where possible."""
        unlabelled = dataclasses.replace(self, alias=None)
        if unlabelled.typed is not None:
            return unlabelled.typed
        if FileSpec.accepts(self.what):
            return unlabelled
        if isinstance(self.what, str):
            agent_class = AGENTS.get(self.what)
        else:
            agent_class = getattr(self.what, "value", None)
        if agent_class is None:
            return unlabelled
        return functools.partial(agent_class, **self.params)

    def spec(self) -> AgentSpec:
        """Build the agent's spec. A faulty file that a `*` matched gives a `BrokenSpec`."""
        what, params = self.what, self.params
        try:
            has_file = FileSpec.accepts(what) or FileSpec.has_policy_file(what, params)
            spec_class = FileSpec if has_file else kind_of(what)
            spec = spec_class(self.label, self.typed, what, params)
        except (ValueError, OSError) as error:
            if not self.from_pattern:
                raise
            return dataclasses.replace(self, what=Broken(str(error))).spec()
        spec.fails_alone = self.from_pattern
        return spec


class _Entry(NamedTuple):
    """One of the user's agents, with its label split off and any `*` replaced by a file's name."""

    agent: Any
    label: str | None
    from_pattern: bool = False


_LABEL_AND_AGENT = re.compile(r"([^=:]+)=(.+)", re.DOTALL)
# A word that looks like the end of a list, such as "0.5]", which a shell has split at a space.
_REST_OF_A_LIST = re.compile(r"[-\d.,\[\]()]+|[^\[:]*\]")


def default_agents(env: Any, *, batched: bool = False) -> tuple[str, ...]:
    """Return the agents to compare on this env if the user names none."""
    has_features = context_size(env) is not None or attribute(env, "features") is not None
    if has_availability(env):
        if not has_features:
            return ("Random",)
        return (*LINEAR_AGENTS, "Random") if batched else (*LINEAR_AGENTS, "PDGD", "Random")
    if session_size(env) is not None:
        return ("CascadingPS", "CascadingVI", "CTS", "Random")
    if has_features:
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
        entries = [entry for label in agents for entry in _entries(agents[label], label)]
    else:
        if isinstance(agents, str | type) or not hasattr(agents, "__iter__"):
            agents = [agents]
        entries = [entry for agent in agents for entry in _entries(agent, label=None)]
    if not entries:
        raise ValueError("No agents were given.")
    return _with_distinct_labels([_labelled_config(entry) for entry in entries])


def _with_distinct_labels(configs: list[AgentConfig]) -> list[AgentConfig]:
    """Label classes of the same name by their files, and refuse any labels that still clash."""
    counts = Counter(config.label for config in configs)
    relabelled = []
    for config in configs:
        # A `*` may match a folder or a file that is named like a built-in agent.
        looks_built_in = config.from_pattern and config.label in AGENTS
        if counts[config.label] > 1 or looks_built_in:
            # Keep an alias that the user chose, but not one that was made from the match.
            alias = None if config.from_pattern else config.alias
            config = dataclasses.replace(config, name=config.place or config.name, alias=alias)
        relabelled.append(config)
    for label, count in Counter(config.label for config in relabelled).items():
        if count > 1:
            raise ValueError(
                f'The agent "{label}" is given {count} times: each row needs its own name.'
            )
    return relabelled


def _entries(agent: Any, label: str | None) -> list[_Entry]:
    """Split the label off an agent's text, and expand a `*` to one agent for each matching file."""
    if not isinstance(agent, str | os.PathLike):
        return [_Entry(agent, label)]
    label_in_text, text = _split_label(str(agent))
    label = label or label_in_text
    if (matches := _expand_star(text)) is None:
        return [_Entry(text, label)]
    prefix = f"{label}/" if label else ""
    return [_Entry(expanded, prefix + matched, from_pattern=True) for matched, expanded in matches]


def _labelled_config(entry: _Entry) -> AgentConfig:
    """Return an entry's config. An unreadable file that a `*` matched gives a `Broken` agent."""
    try:
        config = _config_of(entry.agent)
    except (ValueError, OSError) as error:
        if not (entry.from_pattern and "::" in entry.agent):
            raise
        config = AgentConfig(entry.agent, entry.agent, Broken(str(error)), params={}, suffix="")
    if entry.from_pattern:
        return dataclasses.replace(config, alias=f"{entry.label}{config.suffix}", from_pattern=True)
    return dataclasses.replace(config, alias=entry.label or config.alias)


def _config_of(agent: Any) -> AgentConfig:
    """Return the config of one agent: a class, a function, a partial, or text with no label."""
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
        is_score_agent = ScoreAgent in agent.__bases__  # a class that `@score_agent` has made
        name = vars(agent)["name"] if is_score_agent else agent.__name__
        return AgentConfig(name, place=None, what=Code(agent), params={}, suffix="")
    if inspect.isfunction(agent) or inspect.ismethod(agent):
        return AgentConfig(agent.__name__, place=None, what=Code(agent), params={}, suffix="")
    if hasattr(agent, "best") and hasattr(agent, "trials"):
        raise ValueError("The result of tune is not an agent: pass its .best attribute instead.")
    raise ValueError(
        f"{checks.brief(agent)} is not a name or a class. Each run builds a new agent, so pass the "
        "class itself, or a function that returns the agent."
    )


def _built_in_name(agent_class: type) -> str | None:
    """Return the name of one of our agents' classes, or of a Stable-Baselines3 algorithm."""
    if agent_class in AGENTS.values():
        return str(vars(agent_class)["name"])
    is_sb3 = agent_class.__module__.startswith(("stable_baselines3.", "sb3_contrib."))
    return agent_class.__name__ if is_sb3 and agent_class.__name__ in ALGORITHMS else None


def _split_label(text: str) -> tuple[str | None, str]:
    """Split `LABEL=AGENT` in two. The label is `None` if the text has none."""
    labelled = _LABEL_AND_AGENT.fullmatch(text)
    if not labelled or COMMAND_START.match(text):  # A command may have an "=", as in `--env=ID`.
        return None, text
    path = re.match(r"(.*?\.(zip|py))(:|$)", text, re.IGNORECASE)
    if path and matching_files(path[1]):  # So may an existing file: `runs/lr=0.1/model.zip`.
        return None, text
    return labelled[1], labelled[2]


def _from_text(text: str) -> AgentConfig:
    """Parse a command, a saved model, `NAME:PARAMETERS` or `FILE_OR_MODULE::NAME:PARAMETERS`."""
    for spec_class in AGENT_KINDS:
        if parsed := spec_class.parse(text):
            params = parse_parameters(parsed.suffix.removeprefix(":"))
            return AgentConfig(parsed.name, parsed.place, parsed.what, params, parsed.suffix)
    module, _, rest = text.partition("::")  # The module may be given as a file's path.
    # In PPO:policy=a.py::B, the "::" belongs to a parameter and not to the agent.
    has_module = "::" in text and not re.search(r":\s*\w+\s*=", module)
    name, colon, parameters = (rest if has_module else text).partition(":")
    if name.endswith(".py") and parameters.partition(":")[0].isidentifier():
        raise ValueError(f'A class follows its file after two colons: "{name}::{parameters}".')
    params, suffix = parse_parameters(parameters), colon + parameters
    if has_module:
        code = file_code(module, name) or find_code(module, name, functions_too=True)
        return AgentConfig(name, f"{module}::{name}", code, params, suffix)
    if name.endswith(".py"):
        raise ValueError(f'Name the class too, as in "{name}::MyAgent".')
    if name.endswith((".pt", ".pth", ".pkl")):
        raise ValueError(
            f'"{name}" can\'t be an agent: only the .zip of a Stable-Baselines3 model can. Write '
            "a class that loads it."
        )
    if _REST_OF_A_LIST.fullmatch(text):
        raise ValueError(
            f'Unknown agent "{text}". If the shell split a list at a space, leave out the spaces '
            'or quote it, as in --set "weights=[0.1, 0.5]".'
        )
    if "," in name:
        raise ValueError(f'Unknown agent "{text}". Put spaces between agents, not commas.')
    name = standard_spelling(name, [*AGENTS, *ALGORITHMS])
    return AgentConfig(name, place=name, what=name, params=params, suffix=suffix)


# The file path at the start of an agent's text. It ends at "::" or with ".zip", and never reaches
# into a parameter such as ":policy=".
_FILE = re.compile(r"((?:(?!:\s*\w+\s*=).)*?)(?:(?=::)|(?<=\.zip)(?=:|$))", re.IGNORECASE)


def _expand_star(text: str) -> list[tuple[str, str]] | None:
    """Expand a `*` in an agent's file path, or return `None` if the path has none.

    For each file, return the part that the `*` matched, and the agent's text with that file.
    """
    command = COMMAND_START.match(text)
    path = command or _FILE.match(text)  # In both regexes, group 1 is the file's path.
    if path is None or "*" not in path[1]:
        return None
    pattern = words_of(path[1])[0] if command else path[1]  # A command's path may be quoted.
    files = {file.as_posix(): "/".join(texts) for file, texts in required_files(pattern).items()}
    for skipped in skipped_folders(pattern):
        messages.warn(f'Skipped "{"/".join(skipped.texts)}". {skipped.reason}')
    if strays := [f'"{path.as_posix()}"' for path in stray_work(pattern)]:
        messages.warn(f'The pattern "{pattern}" leaves out {", ".join(strays)}.')
    before, after = text[: path.start(1)], text[path.end(1) :]
    return [
        (matched or file, before + (shlex.quote(file) if command else file) + after)
        for file, matched in files.items()
    ]
