"""A Stable-Baselines3 algorithm, by its name or its class, which learns during each run."""

import abc
import functools
import importlib.metadata
import inspect
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import gymnasium as gym

from _cascade_core import checks
from _cascade_core.copies import own_copy
from _cascade_core.spaces import context_size, session_size
from cascade_agents.sb3.presets import (
    ALGORITHMS,
    CONTEXTS,
    UNTUNED_CONTEXTS,
    require_sb3,
    settings_for,
)
from cascade_agents.sb3.session_presets import SESSION_RANGES
from cascade_gym.experiments.specs.agents.base import AgentSpec, Played, Run
from cascade_gym.experiments.specs.agents.wrapper_stacks import STACKS, checked_stack, lanes
from cascade_gym.experiments.specs.fingerprints import Describe
from cascade_gym.experiments.specs.parsing import as_typed
from cascade_gym.experiments.specs.seeds import seeded_global_state
from cascade_gym.experiments.specs.user_code import Code, find_code

# Raise it when a correction here changes these agents' figures, so that stored runs are redone.
REVISION = 1
# Raise it when the default presets change. It adds to the revision of their runs alone.
RETUNINGS = 1


class SB3BaseSpec(AgentSpec):
    _retunings = 0

    def builder(self, facts: dict[str, Any]) -> Callable[[], Any]:
        require_sb3(self.label)
        return lambda: SimpleNamespace(learn=functools.partial(self._drive, facts))

    def play(self, built: Any, run: Run[Played]) -> Played:
        return run.let_learn(built)

    @abc.abstractmethod
    def _drive(self, facts: dict[str, Any], env: gym.Env[Any, Any]) -> None:
        """Step the env until it stops us."""

    def _library(self) -> dict[str, Any]:
        release = importlib.metadata.version("stable-baselines3")
        return {"revision": REVISION + self._retunings, "sb3": release}


class SB3Spec(SB3BaseSpec):
    """Learns from scratch in each run. With `n_envs`, its envs take turns on the run's one env."""

    def __init__(
        self, label: str, typed: str | None, algorithm: str | Code, params: dict[str, Any]
    ) -> None:
        require_sb3(algorithm if isinstance(algorithm, str) else label)
        super().__init__(label, typed, algorithm, params)
        self._algorithm, own = algorithm, dict(params)
        self._stack, self._policy = (
            checked_stack(own.pop("wrappers", None)),
            own.pop("policy", None),
        )
        if isinstance(self._policy, str) and "::" in self._policy:
            self._policy = find_code(*self._policy.split("::", 1))
        elif isinstance(self._policy, type):
            self._policy = Code(self._policy)
        self._for_contexts: dict[str, Any] = {}
        if isinstance(algorithm, str):
            if own.get("preset", "tuned") == "tuned":
                self._retunings = RETUNINGS
                changes = CONTEXTS.get(algorithm, UNTUNED_CONTEXTS)
                self._for_contexts = {key: changes[key] for key in changes if key not in own}
            self._settings, self.ranges = settings_for(algorithm, own), ALGORITHMS[algorithm].ranges
        else:  # A class of the user's keeps its own defaults.
            checks.one_of("preset", own.pop("preset", "sb3"), ["sb3"])
            self._settings, self.ranges = own, {"learning_rate": (0.0001, 0.1, "log")}
        self._preset_stack = self._settings.pop("wrappers", None)
        self._for_sessions = self._settings
        if isinstance(algorithm, str):
            self._for_sessions = settings_for(algorithm, own, sessions=True)
        self.codes = [part for part in (algorithm, self._policy) if isinstance(part, Code)]
        self.has_users_code = bool(self.codes) or any(as_typed(own[key]) is None for key in own)

    @staticmethod
    def accepts(what: Any) -> bool:
        return _has_sb3s_interface(what.value) if isinstance(what, Code) else what in ALGORITHMS

    @property
    def parameters(self) -> dict[str, Any]:
        from cascade_agents.sb3.model_builder import parameters_of

        return parameters_of(self._class()) | self._settings

    def identity(self, describe: Describe) -> dict[str, Any]:
        stack = self._stack or self._preset_stack
        parts = {"agent": self._algorithm, "policy": self._policy, "wrappers": stack}
        named: dict[str, Any] = {
            key: [part.value.__name__, part.fingerprint(describe)]
            if isinstance(part, Code)
            else part
            for key, part in parts.items()
            if part is not None
        }
        named |= {"on contexts": describe(self._for_contexts)} if self._for_contexts else {}
        return named | {"parameters": describe(self._settings)} | self._library()

    def identity_on(self, env: gym.Env[Any, Any], describe: Describe) -> dict[str, Any]:
        more = {"on sessions": describe(self._for_sessions)} if session_size(env) else {}
        return self.identity(describe) | more

    def tuning_start(self, example: Callable[[], Any]) -> tuple[dict[str, Any], Mapping[str, Any]]:
        if not (self._retunings and session_size(example())):
            return self.parameters, self.ranges
        from cascade_agents.sb3.model_builder import parameters_of

        ranges = SESSION_RANGES[str(self._algorithm)]
        return parameters_of(self._class()) | self._for_sessions, ranges

    def check(self, env: gym.Env[Any, Any]) -> None:
        with seeded_global_state(0):
            self._model(env, 0)

    def _class(self) -> Any:
        from cascade_agents.sb3.model_builder import named_class

        algorithm = self._algorithm
        return named_class(algorithm) if isinstance(algorithm, str) else algorithm.value

    def _settings_on(self, env: Any) -> dict[str, Any]:
        if session_size(env):
            return dict(self._for_sessions)
        settings = self._settings | (self._for_contexts if context_size(env) else {})
        if not env.has_lanes and isinstance(n_envs := settings.pop("n_envs", 1), int):
            for key in settings.keys() & {"rollout", "n_steps", "train_freq"}:
                settings[key] *= n_envs  # One env then collects as much between updates.
        return settings

    def _model(self, env: Any, seed: int) -> tuple[Any, int]:
        """Build it under the first stack that it accepts. Return too its steps for one list."""
        from cascade_agents.sb3.model_builder import WrongSpaces, build_model
        from cascade_agents.sb3.plackett_luce import PlackettLucePolicy

        policy = self._policy.value if isinstance(self._policy, Code) else self._policy
        if isinstance(self._algorithm, str) and ALGORITHMS[self._algorithm].plackett_luce:
            policy = policy or PlackettLucePolicy
        settings, refusals = own_copy(self._settings_on(env)) | {"policy": policy}, []
        usual = settings.pop("wrappers", None if session_size(env) else self._preset_stack)
        chosen = self._stack or (None if context_size(env) else usual)
        for stack in [chosen] if chosen else STACKS:
            try:
                views = lanes(
                    env, stack, round_episodes=True, several=settings.get("n_envs", 1) != 1
                )
                steps = env.n_slots if "SlotBySlot" in stack else 1
                return build_model(self.label, self._class(), settings, views, seed, steps), steps
            except ValueError as refusal:
                refusals.append(refusal)
        raise next((error for error in refusals if not isinstance(error, WrongSpaces)), refusals[0])

    def _drive(self, facts: dict[str, Any], env: gym.Env[Any, Any]) -> None:
        model, steps_a_list = self._model(env, facts["seed"])
        # Each of its envs may end with a list half filled.
        settings = self._for_sessions if session_size(env) else self._settings
        spare = settings.get("n_envs", 1) if steps_a_list > 1 else 0
        model.learn(int((facts["horizon"] + spare) * steps_a_list))


def _has_sb3s_interface(agent_class: type) -> bool:
    if any(base.__module__.startswith("stable_baselines3.") for base in agent_class.__mro__):
        return True
    first_two = list(inspect.signature(agent_class).parameters)[:2]
    return hasattr(agent_class, "learn") and first_two == ["policy", "env"]
