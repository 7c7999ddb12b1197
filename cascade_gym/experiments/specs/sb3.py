"""The specs of Stable-Baselines3 (SB3) agents: algorithms that learn, and saved models.

Not every algorithm accepts the env's own spaces, so each plays under a *stack* of wrappers: at most
one for the observation and one for the action, named as in "ClickCounts+SlotBySlot". A *preset* is
a named set of an algorithm's settings, which may include a stack.
"""

import abc
import contextlib
import copy
import functools
import hashlib
import importlib.metadata
import inspect
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core import checks, messages
from _cascade_core.isolation import isolated_copy
from _cascade_core.spaces import attribute, context_size, session_size
from cascade_agents.registry import OPTIONAL_METADATA, env_metadata
from cascade_agents.sb3.presets import (
    ALGORITHMS,
    CONTEXTUAL_OVERRIDES,
    DEFAULT_CONTEXTUAL_OVERRIDES,
    SESSION_RANGES,
    require_sb3,
    settings_for,
)
from cascade_gym.envs import DriftingCascadeBanditEnv
from cascade_gym.experiments.specs.agents import AgentSpec, Parsed, Played, Run
from cascade_gym.experiments.specs.fingerprints import Describe
from cascade_gym.experiments.specs.parsing import as_typed
from cascade_gym.experiments.specs.problem import Problem
from cascade_gym.experiments.specs.seeds import seeded_global_state
from cascade_gym.experiments.specs.user_code import Code, find_code
from cascade_gym.wrappers import ClickCounts, ScoresAction, SlotBySlot
from cascade_gym.wrappers.forms import FORMS

_OBSERVATION_WRAPPERS = ("FlattenObservation", "ClickCounts")
_ACTION_WRAPPERS: dict[str, Callable[[Any], Any]] = {
    "SlotBySlot": SlotBySlot,
    "ScoresAction": ScoresAction,
    "FeatureScores": functools.partial(ScoresAction, use_features=True),
}
# The stacks are tried in this order: the fewest wrappers first, then those that change least.
STACKS = [
    "plain",
    *_OBSERVATION_WRAPPERS,
    *_ACTION_WRAPPERS,
    *(
        f"{observation}+{action}"
        for observation in _OBSERVATION_WRAPPERS
        for action in _ACTION_WRAPPERS
        if (observation, action) != ("FlattenObservation", "SlotBySlot")
    ),
]


def _checked_stack(given: Any) -> str | None:
    """Return the name of a stack, given its wrappers in either order, joined by + or in a list."""
    if isinstance(given, list | tuple):
        given = "+".join(str(getattr(part, "__name__", part)) for part in given) or "plain"
    if isinstance(given, str):
        action_last = sorted(given.split("+"), key=lambda name: name in _ACTION_WRAPPERS)
        given = "+".join(action_last)
    checks.one_of("wrappers", given, (*STACKS, None))
    stack: str | None = given
    return stack


def _wrapped_env_factory(
    env: Any, stack: str, round_episodes: bool = False, parallel: bool = False
) -> Callable[[], Any]:
    """Return a function that wraps the run's env in `stack`, once for each env of a vector env.

    `round_episodes` makes each list an episode of `SlotBySlot`, unless the env's episodes are
    sessions. `parallel` says that there are several envs, which each need their own `env.lane()`.
    """
    names = stack.split("+")
    first, last = names[0], names[-1]
    has_sessions = session_size(env) is not None
    # All the envs share their click counts, except that each session counts only its own clicks.
    shared_counts = ClickCounts(env) if first == "ClickCounts" and not has_sessions else None

    def make_env() -> Any:
        inner = shared_counts or (env.lane() if parallel else env)
        if first == "FlattenObservation":
            inner = gym.wrappers.FlattenObservation(inner)
        elif first == "ClickCounts" and has_sessions:
            inner = ClickCounts(inner)
        if last == "SlotBySlot":
            return SlotBySlot(inner, round_episodes and not has_sessions)
        return _ACTION_WRAPPERS[last](inner) if last in _ACTION_WRAPPERS else inner

    return make_env


# Increase this when a correction here changes SB3 agents' results, so that stored runs are redone.
REVISION = 1
# Increase this when the "tuned" presets change. It is added to `REVISION` for runs that use them.
PRESET_REVISION = 1


class SB3BaseSpec(AgentSpec):
    """Base class of the SB3 specs. These agents step the env themselves."""

    _uses_tuned_preset = False

    def builder(self, metadata: dict[str, Any]) -> Callable[[], Any]:
        require_sb3(self.label)
        return lambda: SimpleNamespace(learn=functools.partial(self._play_on, metadata))

    def play(self, agent: Any, run: Run[Played]) -> Played:
        return run.play_learner(agent)

    @abc.abstractmethod
    def _play_on(self, metadata: dict[str, Any], env: gym.Env[Any, Any]) -> None:
        """Step the env until it ends the run, which it does by raising at the horizon."""

    def _versions(self) -> dict[str, Any]:
        release = importlib.metadata.version("stable-baselines3")
        revision = REVISION + PRESET_REVISION if self._uses_tuned_preset else REVISION
        return {"revision": revision, "sb3": release}


class SB3Spec(SB3BaseSpec):
    """An SB3 algorithm, given by its name or its class, that learns from scratch in each run.

    With `n_envs`, its parallel envs all step the run's one env, in turn.
    """

    def __init__(
        self, label: str, typed: str | None, algorithm: str | Code, params: dict[str, Any]
    ) -> None:
        require_sb3(algorithm if isinstance(algorithm, str) else label)
        super().__init__(label, typed, algorithm, params)
        self._algorithm = algorithm
        given = dict(params)
        self._stack = _checked_stack(given.pop("wrappers", None))
        self._policy = given.pop("policy", None)
        if isinstance(self._policy, str) and "::" in self._policy:
            self._policy = find_code(*self._policy.split("::", 1))
        elif isinstance(self._policy, type):
            self._policy = Code(self._policy)
        # `_settings` are for a plain bandit. An env with new candidates in every round overrides
        # some of them, and an env with sessions has settings of its own.
        self._contextual_overrides: dict[str, Any] = {}
        if isinstance(algorithm, str):
            if given.get("preset", "tuned") == "tuned":
                self._uses_tuned_preset = True
                overrides = CONTEXTUAL_OVERRIDES.get(algorithm, DEFAULT_CONTEXTUAL_OVERRIDES)
                self._contextual_overrides = {k: v for k, v in overrides.items() if k not in given}
            self._settings = settings_for(algorithm, given)
            self.ranges = ALGORITHMS[algorithm].ranges
        else:  # A class of the user's keeps its own defaults.
            checks.one_of("preset", given.pop("preset", "sb3"), ["sb3"])
            self._settings = given
            self.ranges = {"learning_rate": (0.0001, 0.1, "log")}
        self._preset_stack = self._settings.pop("wrappers", None)
        self._session_settings = self._settings
        if isinstance(algorithm, str):
            self._session_settings = settings_for(algorithm, given, sessions=True)
        self.codes = [part for part in (algorithm, self._policy) if isinstance(part, Code)]
        # A value that isn't a literal, such as a schedule function, may be the user's code too.
        has_objects = any(as_typed(value) is None for value in given.values())
        self.has_users_code = bool(self.codes) or has_objects

    @staticmethod
    def accepts(what: Any) -> bool:
        return _has_sb3_interface(what.value) if isinstance(what, Code) else what in ALGORITHMS

    @property
    def parameters(self) -> dict[str, Any]:
        from cascade_agents.sb3.model_builder import parameters_of

        return parameters_of(self._class()) | self._settings

    def identity(self, describe: Describe) -> dict[str, Any]:
        stack = self._stack or self._preset_stack
        parts = {"agent": self._algorithm, "policy": self._policy, "wrappers": stack}
        identity: dict[str, Any] = {}
        for key, part in parts.items():
            if isinstance(part, Code):
                identity[key] = [part.value.__name__, part.fingerprint(describe)]
            elif part is not None:
                identity[key] = part
        if self._contextual_overrides:
            identity["on contexts"] = describe(self._contextual_overrides)
        return identity | {"parameters": describe(self._settings)} | self._versions()

    def identity_on(self, env: gym.Env[Any, Any], describe: Describe) -> dict[str, Any]:
        extra = {"on sessions": describe(self._session_settings)} if session_size(env) else {}
        return self.identity(describe) | extra

    def tuning_start(self, make_env: Callable[[], Any]) -> tuple[dict[str, Any], Mapping[str, Any]]:
        if not (self._uses_tuned_preset and session_size(make_env())):
            return self.parameters, self.ranges
        from cascade_agents.sb3.model_builder import parameters_of

        ranges = SESSION_RANGES[str(self._algorithm)]
        return parameters_of(self._class()) | self._session_settings, ranges

    def check(self, env: gym.Env[Any, Any]) -> None:
        with seeded_global_state(0):
            self._build_model(env, seed=0)

    def _class(self) -> Any:
        from cascade_agents.sb3.model_builder import algorithm_class

        algorithm = self._algorithm
        return algorithm_class(algorithm) if isinstance(algorithm, str) else algorithm.value

    def _settings_on(self, env: Any) -> dict[str, Any]:
        if session_size(env):
            return dict(self._session_settings)
        settings = self._settings | (self._contextual_overrides if context_size(env) else {})
        if not env.has_lanes:
            # The env can't run in parallel, so one env collects the steps of all `n_envs`.
            n_envs = settings.pop("n_envs", 1)
            if isinstance(n_envs, int):
                for key in settings.keys() & {"rollout", "n_steps", "train_freq"}:
                    settings[key] *= n_envs
        return settings

    def _build_model(self, env: Any, seed: int) -> tuple[Any, int]:
        """Return the model, under the first stack that it accepts, and its env steps per list."""
        from cascade_agents.sb3.model_builder import WrongSpaces, build_model
        from cascade_agents.sb3.plackett_luce import PlackettLucePolicy

        policy = self._policy.value if isinstance(self._policy, Code) else self._policy
        if isinstance(self._algorithm, str) and ALGORITHMS[self._algorithm].plackett_luce:
            policy = policy or PlackettLucePolicy
        settings = isolated_copy(self._settings_on(env)) | {"policy": policy}
        preset_stack = settings.pop("wrappers", None if session_size(env) else self._preset_stack)
        if context_size(env):
            preset_stack = None  # A preset's stack is for envs whose items never change.
        chosen = self._stack or preset_stack
        refusals = []
        for stack in [chosen] if chosen else STACKS:
            try:
                parallel = settings.get("n_envs", 1) != 1
                make_env = _wrapped_env_factory(env, stack, round_episodes=True, parallel=parallel)
                steps = env.n_slots if "SlotBySlot" in stack else 1
                model = build_model(self.label, self._class(), settings, make_env, seed, steps)
                return model, steps
            except ValueError as refusal:
                refusals.append(refusal)
        # An error other than mismatched spaces, such as a bad setting, is the more useful one.
        raise next((error for error in refusals if not isinstance(error, WrongSpaces)), refusals[0])

    def _play_on(self, metadata: dict[str, Any], env: gym.Env[Any, Any]) -> None:
        model, steps_per_list = self._build_model(env, metadata["seed"])
        settings = self._session_settings if session_size(env) else self._settings
        # Allow one extra list for each parallel env, since each may stop in the middle of a list.
        spare_lists = settings.get("n_envs", 1) if steps_per_list > 1 else 0
        model.learn(int((metadata["horizon"] + spare_lists) * steps_per_list))


def _has_sb3_interface(agent_class: type) -> bool:
    if any(base.__module__.startswith("stable_baselines3.") for base in agent_class.__mro__):
        return True
    first_two = list(inspect.signature(agent_class).parameters)[:2]
    return hasattr(agent_class, "learn") and first_two == ["policy", "env"]


# How many runs' envs `_draws_new_problems` compares. Two small problems can be equal by chance.
_N_PROBES = 6
# An env's Continuous variant, such as CascadeBanditContinuous-v0, is this stack but with float32.
_CONTINUOUS = "FlattenObservation+ScoresAction"


class SavedModelSpec(SB3BaseSpec):
    """An SB3 model from its `.zip`. It plays without learning, under the stack that fits it."""

    def __init__(self, label: str, typed: str | None, path: Path, params: dict[str, Any]) -> None:
        if not path.is_file():
            raise FileNotFoundError(f'The model file "{path}" does not exist.')
        require_sb3(path.name)
        checks.known_parameters(path.name, params, ("deterministic", "wrappers"))
        self._name, self._content = path.name, path.read_bytes()
        self._deterministic = checks.flag("deterministic", params.get("deterministic", False))
        self._stack = _checked_stack(params.get("wrappers"))
        label = f"{label} (pretrained, {self._load().training_steps:,} steps)"
        super().__init__(label, typed, path, params)

    @staticmethod
    def parse(text: str) -> Parsed | None:
        saved = re.fullmatch(r"(.*\.zip)(:.*)?", text, re.IGNORECASE)
        if not saved or "::" in text:
            return None
        return Parsed(saved[1], saved[1], Path(saved[1]).expanduser(), saved[2] or "")

    @staticmethod
    def accepts(what: Any) -> bool:
        return isinstance(what, Path)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"deterministic": self._deterministic, "wrappers": self._stack}

    def identity(self, describe: Describe) -> dict[str, Any]:
        source = hashlib.sha256(self._content).hexdigest()
        return {"source": source, "parameters": self.parameters} | self._versions()

    def check(self, env: gym.Env[Any, Any]) -> None:
        self._wrapped(env, self._load())

    def caveats(self, problem: Problem) -> list[str]:
        if not _draws_new_problems(problem):
            return []
        resample_hint = ", and leave out resample" if problem.arguments.get("resample") else ""
        return [
            f"{self._name} doesn't learn, and each run gives it a new problem. That is a fair test "
            "only if it was trained to explore new problems. If it was trained on one problem, "
            "pass that problem's instance_seed, which is 0 by default in gym.make: "
            f'env_kwargs={{"instance_seed": 0}}, or --set instance_seed=0{resample_hint}.'
        ]

    def _load(self) -> Any:
        from cascade_agents.sb3.saved_model import SavedModel

        return SavedModel(self._name, self._content)

    def _wrapped(self, env: Any, model: Any) -> Any:
        """Wrap the env in the one stack whose spaces are the model's, or raise a `ValueError`."""
        fitting = {}
        for stack in [self._stack] if self._stack else STACKS:
            try:
                wrapped = _wrapped_env_factory(env, stack)()
            except ValueError:  # The stack doesn't suit the env, which may have no features.
                continue
            if model.fits(wrapped):
                fitting[stack] = wrapped
        # The model may have been trained on the env's Continuous variant, and not under a stack.
        if self._stack in (None, _CONTINUOUS) and _CONTINUOUS not in fitting:
            continuous_env = FORMS["Continuous"](env)
            if model.fits(continuous_env):
                if not fitting:
                    return continuous_env
                messages.warn(
                    f"{self._name} plays under {next(iter(fitting))}, but at these sizes it also "
                    "fits the env's Continuous variant. If it was trained on that variant, give "
                    f"{self._name}:wrappers={_CONTINUOUS}."
                )
        if len(fitting) > 1:
            raise ValueError(
                f"{self._name} fits {' and '.join(fitting)}. Say which it was trained with, as in "
                f"{self._name}:wrappers={next(iter(fitting))}."
            )
        if not fitting:
            observations, actions = map(_one_short_line, model.spaces)
            metadata = env_metadata(env, None)
            names = [
                name for name in ("n_items", "n_slots", *OPTIONAL_METADATA) if name in metadata
            ]
            sizes = ", ".join(f"{name}={metadata[name]}" for name in names)
            raise ValueError(
                f"{self._name} observes {observations} and acts in {actions}. Those spaces don't "
                f"fit {sizes} under {self._stack or 'any of our wrappers'}. The env, each of those "
                "sizes and the wrappers must be the ones that it was trained with."
            )
        [wrapped] = fitting.values()
        return wrapped

    def _play_on(self, metadata: dict[str, Any], env: Any) -> None:
        model = self._load()
        env = self._wrapped(env, model)
        policy = model.policy_for(env)
        state = None  # the hidden state of a recurrent policy
        takes_masks = "action_masks" in inspect.signature(policy.predict).parameters
        observation, _ = env.reset()
        while True:
            masks = {}
            if takes_masks and isinstance(env, SlotBySlot):
                masks["action_masks"] = env.action_masks()
            action, state = policy.predict(
                observation, state, deterministic=self._deterministic, **masks
            )
            observation, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                observation, _ = env.reset()
                state = None


def _one_short_line(space: Any) -> str:
    return " ".join(str(space).split())[:80]


def _draws_new_problems(problem: Problem) -> bool:
    """Say whether the runs have different problems.

    The arguments alone don't tell: with fixed `weights`, say, the seed has nothing to draw. So this
    makes the envs of a few runs and compares them.
    """
    resamples = bool(problem.arguments.get("resample"))
    is_seeded = "instance_seed" in problem.factory.parameters
    seed_varies = is_seeded and "instance_seed" not in problem.arguments
    if seed_varies and problem.factory.is_a(DriftingCascadeBanditEnv):
        return True  # The seed also decides how the weights change.

    def weights_and_features(run: int) -> list[Any]:
        with seeded_global_state(run), contextlib.closing(problem.make(run, run)) as env:
            env.reset(seed=run if resamples else 0)
            return [copy.copy(attribute(env, name)) for name in ("weights", "features")]

    first = weights_and_features(0)
    if first[0] is None:  # A user's env may have no `weights` attribute.
        return seed_varies or resamples
    others = map(weights_and_features, range(1, _N_PROBES))
    return any(not all(map(np.array_equal, first, other)) for other in others)
