"""The built-in agents by name, how to build any agent class for an env, and the tuning ranges."""

import contextlib
import importlib
import inspect
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from _cascade_core import checks
from _cascade_core.spaces import attribute, context_size, has_availability, list_sizes, session_size
from cascade_agents.caller import has_act_and_update, named_arguments, requires
from cascade_agents.fast.base.agent import Agent
from cascade_agents.fast.base.contexts import FeatureAgent
from cascade_agents.fast.bayes_ucb import BayesUCB
from cascade_agents.fast.cascade_d_ucb import CascadeDUCB
from cascade_agents.fast.cascade_kl_moss import CascadeKLMOSS
from cascade_agents.fast.cascade_kl_ucb import CascadeKLUCB
from cascade_agents.fast.cascade_lints import CascadeLinTS
from cascade_agents.fast.cascade_linucb import CascadeLinUCB
from cascade_agents.fast.cascade_sw_ucb import CascadeSWUCB
from cascade_agents.fast.cascade_ucb1 import CascadeUCB1
from cascade_agents.fast.cascade_ucb_v import CascadeUCBV
from cascade_agents.fast.cts import CTS
from cascade_agents.fast.epsilon_cts import EpsilonCTS
from cascade_agents.fast.epsilon_greedy import EpsilonGreedy
from cascade_agents.fast.greedy import Greedy
from cascade_agents.fast.lints_cascade import LinTSCascade
from cascade_agents.fast.pdgd import PDGD
from cascade_agents.fast.random_agent import Random
from cascade_agents.fast.ranked_kl_ucb import RankedKLUCB
from cascade_agents.fast.ranked_lints import RankedLinTS
from cascade_agents.fast.top_rank import TopRank
from cascade_agents.fast.ts_cascade import TSCascade
from cascade_agents.fast.ts_independent import TSIndependent
from cascade_agents.from_plain import PBMUCB, CascadingPS, CascadingVI, GLRCascadeKLUCB

_CLASSES: tuple[Any, ...] = (
    CTS,
    TSCascade,
    TSIndependent,
    CascadeUCB1,
    CascadeKLUCB,
    LinTSCascade,
    CascadeLinTS,
    CascadeLinUCB,
    RankedLinTS,
    PDGD,
    CascadeKLMOSS,
    EpsilonCTS,
    CascadeUCBV,
    BayesUCB,
    TopRank,
    RankedKLUCB,
    PBMUCB,
    CascadeSWUCB,
    CascadeDUCB,
    GLRCascadeKLUCB,
    CascadingPS,
    CascadingVI,
    Greedy,
    EpsilonGreedy,
    Random,
)
AGENTS: dict[str, Any] = {agent.name: agent for agent in _CLASSES}
"""Each built-in agent's class, by its name, such as `"TS-Cascade"`."""
# The names in `sb3.presets`, which this layer can't import. They are here for an error's advice.
_SB3_NAMES = ("PPO", "A2C", "TRPO", "DQN", "MaskablePPO", "PPO-PL", "SAC", "TD3")

# If a constructor has a parameter with one of these names, it gets the env's value, or the seed.
_COMMON_METADATA = ("n_items", "n_slots", "features", "horizon", "seed")
# Only some envs supply the following, so a user's class may use the same names for hyperparameters.
_SESSION_METADATA = ("n_states", "session_length")
OPTIONAL_METADATA = ("n_features", *_SESSION_METADATA)


def plain_class(name: str) -> Any:
    """Return the class in `plain/` that implements the same algorithm as a built-in agent."""
    agent_class = AGENTS[standard_spelling(name)]
    if not issubclass(agent_class, Agent):
        # The classes in `from_plain` inherit from their plain class.
        return agent_class.__bases__[0]
    module = importlib.import_module(agent_class.__module__.replace(".fast.", ".plain."))
    return getattr(module, agent_class.__name__)


def plain_source(name: str) -> bytes:
    return Path(inspect.getfile(plain_class(name))).read_bytes()


def standard_spelling(name: str, known: Iterable[str] = AGENTS) -> str:
    """Return the entry of `known` that matches `name`, ignoring case, hyphens and underscores."""
    spellings = {_normalized(word): word for word in known}
    if not isinstance(name, str) or _normalized(name) not in spellings:
        for word in _SB3_NAMES:
            if _normalized(word) == _normalized(str(name)):
                raise ValueError(
                    f"{word} is not a bandit agent, but an algorithm of Stable-Baselines3, which "
                    f'has its source. Build it with cascade_agents.sb3.make_model("{word}", env), '
                    f"or run it with `cascade-gym compare {word}`. `cascade-gym list` shows its "
                    "presets."
                )
        raise ValueError(
            f'Unknown agent "{name}".{checks.completions(str(name), spellings.values())} '
            "`cascade-gym list` shows them all."
        )
    return spellings[_normalized(name)]


def _normalized(name: str) -> str:
    return name.strip().lower().replace("-", "").replace("_", "")


def is_subclass(agent: Any, base: type) -> bool:
    """Like `issubclass`, but false for a function, which may stand for an agent's class."""
    return inspect.isclass(agent) and issubclass(agent, base)


def knows_problem(agent: Any) -> bool:
    """Return whether this is a function that builds its agent from the run's `instance_seed`."""
    return not inspect.isclass(agent) and "instance_seed" in _named_parameters(agent)


def agent_parameters(agent_class: type) -> dict[str, Any]:
    """Return the hyperparameters that a user may set, with their defaults."""
    from_env: tuple[str, ...] = _COMMON_METADATA
    if knows_problem(agent_class):
        from_env += ("instance_seed",)
    if has_built_in_constructor(agent_class):
        from_env += OPTIONAL_METADATA
    return {
        name: parameter.default
        for name, parameter in _named_parameters(agent_class).items()
        if name not in from_env
    }


def has_built_in_constructor(agent_class: Any) -> bool:
    """Return whether the class's `__init__` is defined in this package rather than by a user."""
    return str(getattr(agent_class.__init__, "__module__", "")).startswith("cascade_agents.")


def _named_parameters(agent_class: type) -> dict[str, inspect.Parameter]:
    """Return the constructor's parameters, except `*args` and `**kwargs`."""
    parameters = inspect.signature(agent_class).parameters
    return {
        name: parameter
        for name, parameter in parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }


def takes_any_parameter(function: Any) -> bool:
    """Return whether a function or a class's constructor has `**kwargs`."""
    parameters = inspect.signature(function).parameters.values()
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)


def needs_features(agent_class: type) -> bool:
    act = getattr(agent_class, "act", None)
    return (
        issubclass(agent_class, FeatureAgent)
        or _needs_fixed_features(agent_class)
        or requires(act, "features")
    )


def takes_contexts(agent_class: Any) -> bool:
    """Return whether the agent can rank a different set of candidates in every round."""
    if not hasattr(agent_class, "act"):
        return False
    sees_candidates = bool(named_arguments(agent_class.act, ("features", "available")))
    return sees_candidates and not _needs_fixed_features(agent_class)


def _needs_fixed_features(agent_class: Any) -> bool:
    """Return whether the constructor requires a table of features."""
    return requires(agent_class, "features")


def check_agent_fits_env(
    label: str, agent_class: Any, metadata: dict[str, Any], drives_the_env: bool = False
) -> None:
    """Raise `ValueError` if the agent can't run on the env that `metadata` describes.

    `drives_the_env` is true for an agent that calls `env.step` itself, in its `learn` method. A
    contextual env is one that has new candidates in every round.
    """
    if metadata.get("contextual"):
        reads_observations = drives_the_env and not _needs_fixed_features(agent_class)
        if not (takes_contexts(agent_class) or reads_observations):
            fitting = ", ".join(name for name, agent in AGENTS.items() if takes_contexts(agent))
            raise ValueError(
                f"{label} knows items only by their number, but this env has new candidates in "
                f"every round. Use one of {fitting}, PPO-PL or another SB3 agent, or a class "
                "with act(features, available)."
            )
    elif needs_features(agent_class) and metadata["features"] is None:
        raise ValueError(
            f"{label} needs item features, and this env has none. Use SVDCascadeBandit-v0, "
            "LinearCascadeBandit-v0, or ratings with train_fraction above 0."
        )
    elif metadata.get("has_availability") and not drives_the_env:
        check_respects_availability(label, agent_class)


def check_respects_availability(label: str, agent: Any) -> None:
    """Raise `ValueError` unless an agent, or its class, can be told which items are on offer."""
    if not named_arguments(agent.act, ("available",)):
        raise ValueError(
            f'{label} can show any item, but this env\'s "available" limits the items of each '
            "round. Write a class with act(self, available), which gives the other items the score "
            "-np.inf. `cascade-gym source CTS` prints a class to start from. Of the built-in "
            "agents, Random respects it, and so do the linear agents if the env has features."
        )


def constructor_arguments(
    agent_class: type, metadata: dict[str, Any], params: dict[str, Any]
) -> dict[str, Any]:
    """Return the keyword arguments with which a class, or a function, builds an agent for an env.

    They are the entries of the env's `metadata` that the constructor has parameters for, overridden
    by the user's `params`. Raise `ValueError` if a parameter is unknown or has no value, or if the
    agent can't run on the env.
    """
    label = _label(agent_class)
    parameters = _named_parameters(agent_class)
    if takes_any_parameter(agent_class):
        parameters = _inherited_env_parameters(agent_class, metadata) | parameters
    else:
        # Of the env's metadata, the user may override only the horizon.
        hyperparameters = set(params)
        if "horizon" in parameters:
            hyperparameters.discard("horizon")
        checks.known_parameters(label, hyperparameters, agent_parameters(agent_class))
    if inspect.isclass(agent_class):  # A function's agent can be checked only once it is built.
        drives_the_env = hasattr(agent_class, "learn") and not has_act_and_update(agent_class)
        check_agent_fits_env(label, agent_class, metadata, drives_the_env)

    arguments = _arguments_from_env(parameters, metadata) | params
    if knows_problem(agent_class):
        arguments["instance_seed"] = metadata.get("instance_seed")
    # The env's table of rewards is used unless the user or the class's default gives another.
    rewards = metadata.get("rewards")
    accepts_rewards = "rewards" in parameters and _default_is_missing_or_none(parameters["rewards"])
    if accepts_rewards and rewards is not None and params.get("rewards") is None:
        arguments["rewards"] = rewards
    _check_required_arguments(label, parameters, arguments)
    return arguments


def _label(agent_class: type) -> str:
    """Return the name to use for an agent in error messages."""
    if is_subclass(agent_class, Agent) or agent_class in _CLASSES:
        # `vars` keeps a user's subclass from inheriting the name of a built-in agent.
        return vars(agent_class).get("name") or agent_class.__name__
    return str(getattr(agent_class, "__name__", "The agent"))


def _inherited_env_parameters(
    agent_class: type, metadata: dict[str, Any]
) -> dict[str, inspect.Parameter]:
    """Return the parameters, such as `n_items`, that a constructor's `**kwargs` should be given.

    The constructor is assumed to pass them on to the nearest parent class that has any parameters.
    """
    names = [*_COMMON_METADATA, *OPTIONAL_METADATA]
    if metadata.get("rewards") is not None:
        names.append("rewards")
    for parent in getattr(agent_class, "__mro__", ())[1:-1]:  # A function has no parents.
        parameters = _named_parameters(parent)
        if parameters:
            return {name: parameters[name] for name in names if name in parameters}
    return {}


def _arguments_from_env(
    parameters: dict[str, inspect.Parameter], metadata: dict[str, Any]
) -> dict[str, Any]:
    """Return the env's value for each constructor parameter that is named after env metadata."""
    arguments = {}
    features = metadata.get("features")
    for name in _COMMON_METADATA + OPTIONAL_METADATA:
        if name not in parameters:
            continue
        value = metadata.get(name)
        is_required = parameters[name].default is inspect.Parameter.empty
        if name in _SESSION_METADATA and value is None and is_required:
            value = 1  # An env without sessions counts as one state and sessions of one list.
        elif name == "n_features" and features is not None:
            # On an env with fixed features, the class's own default takes precedence.
            value = features.shape[1] if _default_is_missing_or_none(parameters[name]) else None
        # If the env has no value, an optional parameter keeps its default.
        if value is not None or is_required:
            arguments[name] = value
    return arguments


def _default_is_missing_or_none(parameter: inspect.Parameter) -> bool:
    return parameter.default is None or parameter.default is parameter.empty


def _check_required_arguments(
    label: str, parameters: dict[str, inspect.Parameter], arguments: dict[str, Any]
) -> None:
    for name, parameter in parameters.items():
        if name not in arguments and parameter.default is parameter.empty:
            message = f'{label} needs a value for "{name}", as in {label}:{name}=…'
            if "n_items" not in parameters or "n_slots" not in parameters:
                message += (
                    " If it is the number of items or the length of a list, rename it to n_items "
                    "or n_slots, which are filled in from the env."
                )
            raise ValueError(message)


def env_metadata(env: Any, seed: int | None) -> dict[str, Any]:
    """Return the env metadata that an agent is allowed to know, together with the agent's seed."""
    unwrapped = getattr(env, "unwrapped", env)
    # Try the outer action space first, and then the unwrapped env's.
    sizes = list_sizes(getattr(env, "action_space", None))
    if sizes is None:
        sizes = list_sizes(getattr(unwrapped, "action_space", None))
    if sizes is None and not hasattr(unwrapped, "n_slots"):
        raise ValueError(f"{checks.brief(env)} is not a cascade-gym env: it has no n_slots.")
    metadata: dict[str, Any] = {name: attribute(env, name) for name in _COMMON_METADATA}
    metadata["seed"] = seed
    if sizes is not None:
        metadata["n_items"], metadata["n_slots"] = sizes

    session = session_size(env)
    if session is not None:
        metadata["n_states"], metadata["session_length"] = session
        # With sessions, the agent may know each click's reward. A user's env may keep something
        # else in an attribute called `rewards`, so a value that is not a valid table is ignored.
        rewards = getattr(unwrapped, "rewards", None)
        if rewards is not None:
            with contextlib.suppress(ValueError):
                metadata["rewards"] = checks.rewards(
                    rewards, metadata["n_states"], metadata["n_items"]
                )

    n_features = context_size(env)  # `None` unless the env has new candidates in every round
    if n_features is not None:
        metadata |= {"features": None, "n_features": n_features, "contextual": True}
    elif metadata["features"] is not None:
        metadata["features"] = np.array(metadata["features"])
    if has_availability(env):
        metadata["has_availability"] = True
    return metadata


def make_agent(name: str, env: Any, seed: int | None = None, **params: Any) -> Any:
    """Build a built-in agent for an env.

    Args:
        name: The agent's name, such as `"TS-Cascade"`. Case and hyphens don't matter.
        env: The env to read the sizes, the features, the horizon and any `rewards` table from.
        seed: The seed of the agent's random numbers. With `None` they differ each time.
        **params: The agent's parameters, such as `lam=0.04`.

    Returns:
        A new agent, with `act` and `update`.

    Raises:
        ValueError: If the name or a parameter is unknown, a value is outside its range, or the
            agent doesn't fit the env, as when it needs features and the env has none.

    Examples:
        >>> import gymnasium as gym
        >>> from cascade_agents import make_agent
        >>> env = gym.make("cascade_gym:CascadeBandit-v0", n_items=4, n_slots=3)
        >>> agent = make_agent("cts", env, seed=0, prior=(1, 3))
        >>> agent.update([3, 0, 1], [0, 1, 2])  # Item 3 is missed, 0 is clicked, and 1 is unseen.
        >>> agent.counts.tolist(), agent.estimates.tolist()
        ([1, 0, 0, 1], [0.4, 0.25, 0.25, 0.2])
    """
    agent_class = AGENTS[standard_spelling(name)]
    return agent_class(**constructor_arguments(agent_class, env_metadata(env, seed), params))


# Pairs (a, b) for a Beta prior.
_PRIORS = [(1, 1), (0.5, 0.5), (1, 4), (0.5, 4), (1, 9), (0.5, 9), (1, 19), (2, 19), (1, 49)]

# The default search space of `tune`. A list gives the choices, and a tuple gives a range as
# (low, high) or (low, high, "log").
RANGES: dict[str, dict[str, Any]] = {
    "CTS": {"prior": _PRIORS},
    "BayesUCB": {"prior": _PRIORS},
    "Epsilon-CTS": {"epsilon": (0.001, 1.0, "log"), "prior": _PRIORS},
    "CascadeUCB1": {"c": (0.001, 3.0, "log")},
    "LinTS-Cascade": {"lam": (0.001, 1.0, "log")},
    "CascadeLinTS": {"sigma": (0.01, 10.0, "log")},
    "RankedLinTS": {"sigma": (0.01, 10.0, "log")},
    "CascadeLinUCB": {"sigma": (0.01, 10.0, "log"), "c": (0.01, 10.0, "log")},
    "CascadeKL-MOSS": {"scale": (0.2, 3.0, "log")},
    "CascadeSW-UCB": {"window": (100, 30_000, "log"), "epsilon": (0.001, 1.0, "log")},
    "CascadeD-UCB": {
        "discount": [0.99, 0.995, 0.998, 0.999, 0.9995, 0.9998, 0.9999],
        "epsilon": (0.0001, 1.0, "log"),
    },
    "GLR-CascadeKL-UCB": {"explore": (0.01, 3.0, "log")},
    "CascadingVI": {"scale": (0.0001, 1.0, "log")},
    "PBM-UCB": {"epsilon": (0.0, 1.0)},
    "PDGD": {"learning_rate": (0.001, 10.0, "log")},
    "EpsilonGreedy": {"epsilon": (0.001, 0.5, "log")},
}
