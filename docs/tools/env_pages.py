"""A MkDocs hook that generates each env's page, `envs/ID.md`, from the docstring of its class.

A page has the docstring's summary line, its `##` sections, its arguments and its example. A section
or an argument that a class doesn't describe itself is taken from its base class.
"""

import inspect
import re

import griffe
import gymnasium as gym
from gymnasium.envs.registration import load_env_creator
from mkdocs.structure.files import File

from cascade_gym import ENV_IDS
from cascade_gym.envs import ClickEnv

OVERVIEW = "environments.md"
HEADINGS = ("Description", "Action Space", "Observation Space", "Rewards", "Episode End")
CLASSES = {env_id: load_env_creator(gym.spec(env_id).entry_point) for env_id in ENV_IDS}
# The manual links to an env as `../cascade_gym/envs/MODULE.py#CLASS`. That leads to the docstring
# when the manual is read in the repository, and is redirected to the env's page on the site.
SOURCE_LINK = re.compile(r"\(\.\./cascade_gym/envs/\w+\.py#(\w+)Env\)")


def on_config(config):
    add_to_nav(config.nav)


def on_files(files, config):
    for env_id in ENV_IDS:
        files.append(File.generated(config, f"envs/{env_id}.md", content=env_page(env_id)))
    return files


def on_page_markdown(markdown, **_):
    return SOURCE_LINK.sub(r"(envs/\1-v0.md)", markdown)


def add_to_nav(entries):
    """Replace the overview's entry, wherever it is, by a section that also lists the envs."""
    for index, entry in enumerate(entries):
        (target,) = entry.values() if isinstance(entry, dict) else [entry]
        if target == OVERVIEW:
            pages = [f"envs/{env_id}.md" for env_id in ENV_IDS]
            entries[index] = {"Environments": [{"Overview": OVERVIEW}, *pages]}
        elif isinstance(target, list):
            add_to_nav(target)


def env_page(env_id):
    env_class = CLASSES[env_id]
    docstring = parse_docstring(env_class)
    parts = [
        f"# {env_id}",
        docstring["text"].partition("\n")[0],
        f'Create it with `gym.make("cascade_gym:{env_id}", ...)`. Its class is '
        f"[`{env_class.__name__}`][cascade_gym.envs.{env_class.__name__}].",
    ]
    sections = inherited_sections(env_class)
    for heading in HEADINGS:
        parts += [f"## {heading}", sections[heading]]
    parts += [
        "## Arguments",
        bullet_list(arguments_of(env_class)),
        f"The env also takes [the common arguments](../{OVERVIEW}#arguments), such as `horizon`.",
    ]
    attributes = attributes_of(env_class)
    if attributes:
        parts += [
            "## Attributes",
            f"Besides [the common attributes](../{OVERVIEW}#attributes), `env.unwrapped` has:",
            bullet_list(attributes),
        ]
    if "examples" in docstring:
        parts.append("## Example")
        for kind, text in docstring["examples"]:
            parts.append(text if kind.value == "text" else f"```pycon\n{text}\n```")
    return link_env_ids("\n\n".join(parts))


def parse_docstring(env_class):
    """Return the parts of a Google-style docstring by their kind, such as "parameters"."""
    parsed = griffe.Docstring(env_class.__doc__).parse("google", warnings=False)
    return {section.kind.value: section.value for section in parsed}


def class_and_bases(env_class):
    return [base for base in env_class.__mro__ if issubclass(base, ClickEnv)]


def inherited_sections(env_class):
    """Return the text under each `##` heading, from the nearest class that has that heading."""
    sections = {}
    for base in class_and_bases(env_class):
        for section in parse_docstring(base)["text"].split("\n## ")[1:]:
            heading, _, text = section.partition("\n")
            sections.setdefault(heading, text.strip())
    return sections


def arguments_of(env_class):
    """Return a (label, description) pair for each argument, except those of `ClickEnv`."""
    arguments = {}
    for base in class_and_bases(env_class)[:-1]:  # The last one is `ClickEnv`.
        meanings = {entry.name: entry.description for entry in parse_docstring(base)["parameters"]}
        for name, parameter in inspect.signature(base).parameters.items():
            if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
                label = f"**`{name}`**"
                # If the default is `None`, the description says what that means.
                if parameter.default is not None:
                    label += f" (default `{parameter.default!r}`)".replace("'", '"')
                arguments.setdefault(name, (label, meanings[name]))
    return list(arguments.values())


def attributes_of(env_class):
    """Return a (label, description) pair for each public attribute or method of this env alone."""
    documented = parse_docstring(env_class).get("attributes", [])
    attributes = [(f"**`{entry.name}`**", entry.description) for entry in documented]
    for name, member in vars(env_class).items():
        if not name.startswith("_") and not hasattr(ClickEnv, name):
            link = f"[**`{name}`**][cascade_gym.envs.{env_class.__name__}.{name}]"
            attributes.append((link, member.__doc__.partition("\n")[0]))
    return attributes


def bullet_list(entries):
    return "\n".join(f"- {label}: {text}".replace("\n", " ") for label, text in entries)


def link_env_ids(markdown):
    for env_id in ENV_IDS:
        markdown = markdown.replace(f"`{env_id}`", f"[`{env_id}`]({env_id}.md)")
    return markdown
