"""The rows of the tables that `cascade-gym list` prints."""

import inspect

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

import cascade_gym
from cascade_agents import AGENTS
from cascade_agents.registry import agent_parameters, needs_features
from cascade_agents.sb3.presets import ALGORITHMS, SMALL
from cascade_agents.sb3.recipe import Recipe
from cascade_gym.envs import ClickEnv
from cascade_gym.experiments.specs.envs import env_parameters


def env_rows() -> list[list[str]]:
    """Return each env's id, summary and own arguments, then a row of the shared arguments."""
    shared = env_parameters(ClickEnv)
    rows = []
    for env_id in cascade_gym.ENV_IDS:
        env_class = load_env_creator(str(gym.spec(env_id).entry_point))
        assert isinstance(env_class, type)
        summary = (inspect.getdoc(env_class) or "").partition("\n")[0]
        arguments = [name for name in env_parameters(env_class) if name not in shared]
        rows.append([env_id, summary, ", ".join(arguments)])
    variants = (
        "Each also comes with two other action spaces, as in CascadeBanditDiscrete-v0 and "
        "CascadeBanditContinuous-v0."
    )
    return [*rows, ["all of them", variants, ", ".join(shared)]]


def agent_rows() -> list[list[str]]:
    """Return each agent's name, requirements and parameters."""
    bandit_rows = [
        [
            name,
            "features" if needs_features(agent_class) else "",
            ", ".join(f"{key}={value}" for key, value in agent_parameters(agent_class).items()),
        ]
        for name, agent_class in AGENTS.items()
    ]
    sb3_parameters = "preset=tuned, or any Stable-Baselines3 argument"
    sb3_rows = [[name, "the sb3 extra", sb3_parameters] for name in ALGORITHMS]
    return bandit_rows + sb3_rows


def preset_rows() -> list[list[str]]:
    """Return the settings of each Stable-Baselines3 agent's presets."""
    rows = []
    for name in ALGORITHMS:
        recipe = Recipe(name, {})
        presets = {
            "tuned": ALGORITHMS[name].tuned,
            "tuned, on contexts": recipe.settings | recipe.contextual_overrides,
            "tuned, on sessions": recipe.session_settings,
        }
        if name in SMALL:
            presets["small"] = SMALL[name]
        for preset, settings in presets.items():
            text = ", ".join(f"{key}={value}" for key, value in sorted(settings.items()))
            rows.append([name, preset, text])
    return rows
