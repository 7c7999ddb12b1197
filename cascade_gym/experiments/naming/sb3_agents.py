"""Stable-Baselines3 agents as entrants: learning online, or frozen from a saved model."""

import abc
import functools
import hashlib
import importlib.metadata
import inspect
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import gymnasium as gym

from _cascade_core import checks
from cascade_agents.sb3.presets import ALGORITHMS, require_sb3, settings_for
from cascade_gym.envs import ClickEnv
from cascade_gym.experiments.naming.entrant import Entrant
from cascade_gym.experiments.naming.fingerprints import describe
from cascade_gym.experiments.naming.seeds import seeded_global_state
from cascade_gym.wrappers import ClickCounts, ScoresAction, SlotBySlot

# Raise it when a correction here changes these agents' figures, so that stored runs are redone.
REVISION = 1
_WRAPPERS: dict[str, Callable[[Any], Any]] = {
    "ClickCounts": ClickCounts,
    "FlattenObservation": gym.wrappers.FlattenObservation,
    "SlotBySlot": SlotBySlot,
    "ScoresAction": ScoresAction,
    "FeatureScores": functools.partial(ScoresAction, use_features=True),
}
_STACKS = [
    "+".join(filter(None, (observation, action))) or "plain"
    for observation in ("", "ClickCounts", "FlattenObservation")
    for action in ("", "SlotBySlot", "ScoresAction", "FeatureScores")
    if (observation, action) != ("FlattenObservation", "SlotBySlot")
]


class _SB3Entrant(Entrant):
    drives_the_env = True

    def builder(self, facts: dict[str, Any]) -> Callable[[], Any]:
        require_sb3(self.label)
        return lambda: SimpleNamespace(learn=functools.partial(self._drive, facts))

    @abc.abstractmethod
    def _drive(self, facts: dict[str, Any], env: gym.Env[Any, Any]) -> None:
        """Step the env until it stops us."""

    def _library(self) -> dict[str, Any]:
        return {"revision": REVISION, "sb3": importlib.metadata.version("stable-baselines3")}


class OnlineEntrant(_SB3Entrant):
    """Learns from scratch in each run. With `n_envs`, its envs take turns on the run's one env."""

    def __init__(self, label: str, name: str, params: dict[str, Any]) -> None:
        require_sb3(name)
        self.label = self.typed = label
        self._name, self._settings = name, settings_for(name, params)

    def identity(self) -> dict[str, Any]:
        return {"agent": self._name, "parameters": describe(self._settings)} | self._library()

    def check(self, env: ClickEnv) -> None:
        with seeded_global_state(0):
            self._model(lambda: env, 0)

    def _model(self, make_env: Callable[[], Any], seed: int) -> Any:
        from cascade_agents.sb3.online import build_model

        def wrapped() -> Any:
            one_slot = ALGORITHMS[self._name].slot_by_slot
            return SlotBySlot(make_env(), round_episodes=True) if one_slot else make_env()

        return build_model(self._name, self._settings, wrapped, seed)

    def _drive(self, facts: dict[str, Any], env: gym.Env[Any, Any]) -> None:
        model = self._model(lambda: env, facts["seed"])
        horizon, n_slots = facts["horizon"], facts["n_slots"]
        # Each of its envs may end with a list half filled.
        steps = (
            (horizon + model.n_envs) * n_slots if ALGORITHMS[self._name].slot_by_slot else horizon
        )
        model.learn(steps)


class PretrainedEntrant(_SB3Entrant):
    """Runs a saved model without learning, under the wrappers that its spaces call for."""

    def __init__(self, typed: str, path: Path, params: dict[str, Any]) -> None:
        if not path.is_file():
            raise FileNotFoundError(f'The model file "{path}" does not exist.')
        require_sb3(path.name)
        checks.known_parameters(path.name, params, ("deterministic", "wrappers"))
        self._name, self._content = path.name, path.read_bytes()
        self._deterministic = checks.flag("deterministic", params.get("deterministic", False))
        self._stack = params.get("wrappers")
        checks.one_of("wrappers", self._stack, (*_STACKS, None))
        self.typed = typed
        self.label = f"{typed} (pretrained, {self._load().training_steps:,} steps)"

    def identity(self) -> dict[str, Any]:
        parameters = {"deterministic": self._deterministic, "wrappers": self._stack}
        source = hashlib.sha256(self._content).hexdigest()
        return {"source": source, "parameters": parameters} | self._library()

    def check(self, env: ClickEnv) -> None:
        self._wrapped(env, self._load())

    def _load(self) -> Any:
        from cascade_agents.sb3.frozen import SavedModel

        return SavedModel(self._name, self._content)

    def _wrapped(self, env: Any, model: Any) -> Any:
        fitting = {}
        for stack in [self._stack] if self._stack else _STACKS:
            if "FeatureScores" in stack and env.unwrapped.features is None:
                continue
            names = [] if stack == "plain" else stack.split("+")
            wrapped = functools.reduce(lambda inner, name: _WRAPPERS[name](inner), names, env)
            if model.fits(wrapped):
                fitting[stack] = wrapped
        if len(fitting) > 1:
            raise ValueError(
                f"{self._name} fits {' and '.join(fitting)}. Say which it was trained with, as in "
                f"{self._name}:wrappers={next(iter(fitting))}."
            )
        if not fitting:
            observations, actions = (" ".join(str(space).split())[:80] for space in model.spaces)
            raise ValueError(
                f"{self._name} observes {observations} and acts in {actions}. Those spaces don't "
                f"fit n_items={env.unwrapped.n_items}, n_slots={env.unwrapped.n_slots} under any "
                "of our wrappers: give the -L and -K that it was trained with."
            )
        return fitting.popitem()[1]

    def _drive(self, facts: dict[str, Any], env: Any) -> None:
        model = self._load()
        env = self._wrapped(env, model)
        policy, state = model.policy_for(env), None
        masked = "action_masks" in inspect.signature(policy.predict).parameters
        observation, _ = env.reset()
        while True:
            masks = (
                {"action_masks": env.action_masks()}
                if masked and isinstance(env, SlotBySlot)
                else {}
            )
            action, state = policy.predict(
                observation, state, deterministic=self._deterministic, **masks
            )
            observation, *_ = env.step(action)
