"""The built-in agents by name."""

import contextlib
import importlib
import inspect
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from _cascade_core import checks
from _cascade_core.spaces import attribute, context_size, list_sizes, session_size
from cascade_agents.caller import named_arguments, requires, takes_turns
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
from cascade_agents.from_plain import from_plain

# The built-in agents by name.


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
    from_plain("pbm_ucb", "PBM-UCB"),
    CascadeSWUCB,
    CascadeDUCB,
    from_plain("glr_cascade_kl_ucb", "GLR-CascadeKL-UCB"),
    from_plain("cascading_ps", "CascadingPS"),
    from_plain("cascading_vi", "CascadingVI"),
    Greedy,
    EpsilonGreedy,
    Random,
)
AGENTS: dict[str, Any] = {agent.name: agent for agent in _CLASSES}
"""Each built-in agent's class, by its name, such as `"TS-Cascade"`."""

# All that an agent may know of its problem.
FACTS = ("n_items", "n_slots", "features", "horizon", "seed")
# Only some envs have these, so in a user's class each may be a parameter of their own.
SESSION_FACTS = ("n_states", "session_length")
FURTHER_FACTS = ("n_features", *SESSION_FACTS)


def plain_class(name: str) -> Any:
    """Return the class in `plain/` that has this agent's rule."""
    agent_class = AGENTS[standard_spelling(name)]
    if not issubclass(agent_class, Agent):
        return agent_class.__mro__[1]
    module = importlib.import_module(agent_class.__module__.replace(".fast.", ".plain."))
    return getattr(module, agent_class.__name__)


def plain_source(name: str) -> bytes:
    return Path(inspect.getfile(plain_class(name))).read_bytes()


def standard_spelling(name: str, known: Iterable[str] = AGENTS) -> str:
    """Find a name, ignoring case, hyphens and underscores."""
    spellings = {_letters(word): word for word in known}
    if not isinstance(name, str) or _letters(name) not in spellings:
        raise ValueError(
            f'Unknown agent "{name}".{checks.completions(str(name), spellings.values())} '
            "`cascade-gym list` shows them all."
        )
    return spellings[_letters(name)]


def _letters(name: str) -> str:
    return name.strip().lower().replace("-", "").replace("_", "")


def own_parameters(agent_class: type) -> dict[str, Any]:
    """Return the defaults of the parameters that a user may set."""
    return {
        name: parameter.default
        for name, parameter in _named_parameters(agent_class).items()
        if name not in FACTS and not (name in FURTHER_FACTS and has_our_constructor(agent_class))
    }


def has_our_constructor(agent_class: Any) -> bool:
    """Say whether the constructor is. A user's `n_features` may be a parameter of their own."""
    return str(getattr(agent_class.__init__, "__module__", "")).startswith("cascade_agents.")


def _named_parameters(agent_class: type) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(agent_class).parameters
    return {
        name: parameter
        for name, parameter in parameters.items()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }


def takes_any_parameter(function: Any) -> bool:
    parameters = inspect.signature(function).parameters.values()
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)


def needs_features(agent_class: type) -> bool:
    act = getattr(agent_class, "act", None)
    return (
        issubclass(agent_class, FeatureAgent)
        or requires(agent_class, "features")
        or requires(act, "features")
    )


def takes_contexts(agent_class: Any) -> bool:
    """Say whether it can rank other candidates in every round."""
    named = named_arguments(getattr(agent_class, "act", len), ("features", "available"))
    return bool(named) and not requires(agent_class, "features")


def refuse_misfit(
    label: str, agent_class: Any, facts: dict[str, Any], drives_the_env: bool = False
) -> None:
    if facts.get("contextual"):
        if not (
            takes_contexts(agent_class)
            or (drives_the_env and not requires(agent_class, "features"))
        ):
            fitting = ", ".join(name for name, agent in AGENTS.items() if takes_contexts(agent))
            raise ValueError(
                f"{label} knows items only by their number, and this env has other candidates in "
                f"every round. These fit: {fitting}, PPO-PL and the other SB3 agents, and a class "
                "with act(features, available)."
            )
    elif needs_features(agent_class) and facts["features"] is None:
        raise ValueError(
            f"{label} needs item features, and this env has none. Use SVDCascadeBandit-v0, "
            "LinearCascadeBandit-v0, or ratings with train_fraction above 0."
        )


def constructor_arguments(
    agent_class: type, facts: dict[str, Any], params: dict[str, Any]
) -> dict[str, Any]:
    """Return whichever of the `facts` the class names, with the user's `params`."""
    is_named = issubclass(agent_class, Agent) or agent_class in _CLASSES
    label = vars(agent_class).get("name") if is_named else None
    label = label or agent_class.__name__
    named, rewards = _named_parameters(agent_class), facts.get("rewards")
    offered = FACTS + FURTHER_FACTS + ("rewards",) * (rewards is not None)
    if takes_any_parameter(agent_class):
        # A subclass that hands `**kwargs` on needs whatever its parent names.
        for parent in agent_class.__mro__[1:-1]:
            inherited = _named_parameters(parent)
            named = {name: inherited[name] for name in offered if name in inherited} | named
            if inherited:
                break
    else:
        checks.known_parameters(
            label, params.keys() - (named.keys() & {"horizon"}), own_parameters(agent_class)
        )
    refuse_misfit(
        label, agent_class, facts, hasattr(agent_class, "learn") and not takes_turns(agent_class)
    )
    facts = {name: facts.get(name) for name in FACTS + FURTHER_FACTS}
    for name in named.keys() & SESSION_FACTS:
        if facts[name] is None and named[name].default is inspect.Parameter.empty:
            facts[name] = 1  # An env with no state has sessions of one list.
    if facts["features"] is not None and "n_features" in named:
        # With fixed features, a default of the class's own stands.
        is_open = named["n_features"].default in (None, inspect.Parameter.empty)
        facts["n_features"] = facts["features"].shape[1] if is_open else None
    arguments = {
        name: value
        for name, value in facts.items()
        if name in named and (value is not None or named[name].default is inspect.Parameter.empty)
    } | params
    for name, parameter in named.items():
        if name == "rewards" and name in offered and params.get(name) is None:
            if parameter.default is None or parameter.default is parameter.empty:
                arguments[name] = rewards
        elif name not in arguments and parameter.default is parameter.empty:
            hint = " If it is L or K, rename it: the sizes are passed in as n_items and n_slots."
            hint *= not named.keys() >= {"n_items", "n_slots"}
            raise ValueError(f'{label} needs a value for "{name}", as in {label}:{name}=…{hint}')
    return arguments


def facts_of(env: Any, seed: int | None) -> dict[str, Any]:
    """Read off an env what an agent may know."""
    problem = getattr(env, "unwrapped", env)
    spaces = [getattr(layer, "action_space", None) for layer in (env, problem)]
    sizes = next(filter(None, map(list_sizes, spaces)), None)
    if sizes is None and not hasattr(problem, "n_slots"):
        raise ValueError(f"{checks.brief(env)} is not a cascade-gym env: it has no n_slots.")
    facts: dict[str, Any] = {name: attribute(env, name) for name in FACTS} | {"seed": seed}
    if sizes is not None:
        facts["n_items"], facts["n_slots"] = sizes
    facts |= dict(zip(SESSION_FACTS, session_size(env) or (), strict=False))
    if "n_states" in facts and (rewards := getattr(problem, "rewards", None)) is not None:
        # In a cascading MDP the agent knows r. A user's env may keep anything under that name.
        with contextlib.suppress(ValueError):
            facts["rewards"] = checks.rewards(rewards, facts["n_states"], facts["n_items"])
    if (n_features := context_size(env)) is not None:
        return facts | {"features": None, "n_features": n_features, "contextual": True}
    return facts | {"features": None if facts["features"] is None else np.array(facts["features"])}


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
    return agent_class(**constructor_arguments(agent_class, facts_of(env, seed), params))


# Where `tune` looks for a built-in agent's parameters, unless it is told.


_PRIORS = [(1, 1), (0.5, 0.5), (1, 4), (0.5, 4), (1, 9), (0.5, 9), (1, 19), (2, 19), (1, 49)]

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
