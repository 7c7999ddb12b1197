"""The specs of Stable-Baselines3 (SB3) agents: algorithms that learn, and saved models.

Each plays under a *stack* of wrappers, such as "ClickCounts+SlotBySlot". A *preset* is a named set
of an algorithm's settings, which may include a stack. `cascade_agents.sb3` holds both.
"""

import abc
import contextlib
import copy
import functools
import hashlib
import importlib.metadata
import inspect
import io
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core import checks, messages
from _cascade_core.spaces import attribute, session_size
from cascade_agents.registry import OPTIONAL_METADATA, env_metadata
from cascade_agents.sb3.presets import ALGORITHMS, SESSION_RANGES, require_sb3
from cascade_agents.sb3.recipe import Recipe
from cascade_agents.sb3.stacks import STACKS, checked_stack, wrap
from cascade_gym.envs import DriftingCascadeBanditEnv
from cascade_gym.experiments.specs.agents import AgentSpec, Parsed, Played, Run
from cascade_gym.experiments.specs.fingerprints import Describe
from cascade_gym.experiments.specs.parsing import as_typed
from cascade_gym.experiments.specs.problem import Problem
from cascade_gym.experiments.specs.seeds import seeded_global_state
from cascade_gym.experiments.specs.user_code import Code, find_code
from cascade_gym.wrappers import SlotBySlot
from cascade_gym.wrappers.forms import FORMS

# Increase this when a correction here changes SB3 agents' results, so that stored runs are redone.
REVISION = 1
# Increase this when the "tuned" presets change. It is added to `REVISION` for runs that use them.
PRESET_REVISION = 1


class _Learner:
    """One run of an SB3 agent."""

    def __init__(self, play: Callable[["_Learner", Any], None]) -> None:
        self._play = play
        # `play` sets this to a function that returns the SB3 model, which may first be loaded.
        self.model: Callable[[], Any]

    def learn(self, env: gym.Env[Any, Any]) -> None:
        self._play(self, env)


class SB3BaseSpec(AgentSpec):
    """Base class of the SB3 specs. These agents step the env themselves."""

    _uses_tuned_preset = False

    def builder(self, metadata: dict[str, Any]) -> Callable[[], Any]:
        require_sb3(self.label)
        return lambda: _Learner(functools.partial(self._play_on, metadata))

    def play(self, agent: Any, run: Run[Played]) -> Played:
        return run.play_learner(agent)

    def for_measures(self, agent: _Learner) -> Any:
        return agent.model()

    @abc.abstractmethod
    def _play_on(self, metadata: dict[str, Any], learner: _Learner, env: gym.Env[Any, Any]) -> None:
        """Step the env until it ends the run, which it does by raising at the horizon."""

    def _versions(self) -> dict[str, Any]:
        release = importlib.metadata.version("stable-baselines3")
        revision = REVISION + PRESET_REVISION if self._uses_tuned_preset else REVISION
        return {"revision": revision, "sb3": release}


class SB3Spec(SB3BaseSpec):
    """An SB3 algorithm, given by its name or its class, that learns from scratch in each run.

    With `n_envs`, its parallel envs all step the run's one env, in turn.
    """

    trains_model = True

    def __init__(
        self, label: str, typed: str | None, algorithm: str | Code, params: dict[str, Any]
    ) -> None:
        require_sb3(algorithm if isinstance(algorithm, str) else label)
        super().__init__(label, typed, algorithm, params)
        self._algorithm = algorithm
        given = dict(params)
        self._policy = given.pop("policy", None)
        if isinstance(self._policy, str) and "::" in self._policy:
            self._policy = find_code(*self._policy.split("::", 1))
        elif isinstance(self._policy, type):
            self._policy = Code(self._policy)
        if isinstance(algorithm, str):
            self._recipe = Recipe(algorithm, given)
            self.ranges = ALGORITHMS[algorithm].ranges
        else:
            self._recipe = Recipe(None, given)
            self.ranges = {"learning_rate": (0.0001, 0.1, "log")}
        self._uses_tuned_preset = self._recipe.is_tuned
        self.codes = [part for part in (algorithm, self._policy) if isinstance(part, Code)]
        # A value that isn't a literal, such as a schedule function, may be the user's code too.
        values = [value for key, value in given.items() if key != "wrappers"]
        has_objects = any(as_typed(value) is None for value in values)
        self.has_users_code = bool(self.codes) or has_objects

    @staticmethod
    def accepts(what: Any) -> bool:
        return _has_sb3_interface(what.value) if isinstance(what, Code) else what in ALGORITHMS

    @property
    def parameters(self) -> dict[str, Any]:
        from cascade_agents.sb3.model_builder import parameters_of

        return parameters_of(self._class()) | self._recipe.settings

    def identity(self, describe: Describe) -> dict[str, Any]:
        stack = self._recipe.stack or self._recipe.preset_stack
        parts = {"agent": self._algorithm, "policy": self._policy, "wrappers": stack}
        identity: dict[str, Any] = {}
        for key, part in parts.items():
            if isinstance(part, Code):
                identity[key] = [part.value.__name__, part.fingerprint(describe)]
            elif part is not None:
                identity[key] = part
        if self._recipe.contextual_overrides:
            identity["on contexts"] = describe(self._recipe.contextual_overrides)
        return identity | {"parameters": describe(self._recipe.settings)} | self._versions()

    def identity_on(self, env: gym.Env[Any, Any], describe: Describe) -> dict[str, Any]:
        extra = (
            {"on sessions": describe(self._recipe.session_settings)} if session_size(env) else {}
        )
        return self.identity(describe) | extra

    def tuning_start(self, make_env: Callable[[], Any]) -> tuple[dict[str, Any], Mapping[str, Any]]:
        if not (self._uses_tuned_preset and session_size(make_env())):
            return self.parameters, self.ranges
        from cascade_agents.sb3.model_builder import parameters_of

        ranges = SESSION_RANGES[str(self._algorithm)]
        return parameters_of(self._class()) | self._recipe.session_settings, ranges

    def check(self, env: gym.Env[Any, Any]) -> None:
        with seeded_global_state(0):
            self._build_model(env, seed=0)

    def _class(self) -> Any:
        from cascade_agents.sb3.model_builder import algorithm_class

        algorithm = self._algorithm
        return algorithm_class(algorithm) if isinstance(algorithm, str) else algorithm.value

    def _build_model(self, env: Any, seed: int) -> tuple[Any, int]:
        """Return the model, under the first stack that it accepts, and its env steps per list."""
        policy = self._policy.value if isinstance(self._policy, Code) else self._policy
        return self._recipe.build(self.label, self._class(), policy, env, seed)

    def model_file(self, agent: _Learner, instance_seed: Any) -> bytes:
        model, file = copy.copy(agent.model()), io.BytesIO()
        model.instance_seed = instance_seed  # SB3 saves it, and `SavedModel` reads it.
        model.save(file)
        return file.getvalue()

    def _play_on(self, metadata: dict[str, Any], learner: _Learner, env: gym.Env[Any, Any]) -> None:
        model, steps_per_list = self._build_model(env, metadata["seed"])
        learner.model = lambda: model
        settings = self._recipe.session_settings if session_size(env) else self._recipe.settings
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
        self._stack = checked_stack(params.get("wrappers"))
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
        seed = self._load().instance_seed
        is_another = seed is not None and problem.instance_seed(offered=seed) != seed
        if not is_another and not _draws_new_problems(problem):
            return []
        if seed is None:
            seed = 0
            advice = (
                "each run gives it a new problem. That is a fair test only if it was trained to "
                "explore new problems. If it was trained on one problem, pass that problem's "
                "instance_seed, which is 0 by default in gym.make"
            )
        else:
            advice = (
                "these runs may have other problems than it was trained on. To test it on the one "
                "problem that it knows, pass"
            )
        resample_hint = ", and leave out resample" if problem.arguments.get("resample") else ""
        return [
            f"{self._name} doesn't learn, and {advice}: "
            f'env_kwargs={{"instance_seed": {seed}}}, or --set instance_seed={seed}{resample_hint}.'
        ]

    def _load(self) -> Any:
        from cascade_agents.sb3.saved_model import SavedModel

        return SavedModel(self._name, self._content)

    def _wrapped(self, env: Any, model: Any) -> Any:
        """Wrap the env as the model was trained, or raise a `ValueError` if it doesn't fit."""
        model.check_recorded_sessions(env)
        wrapped = self._in_fitting_stack(env, model)
        model.check_episode_lengths(env, wrapped)
        return wrapped

    def _in_fitting_stack(self, env: Any, model: Any) -> Any:
        """Wrap the env in the one stack whose spaces are the model's, or raise a `ValueError`."""
        fitting = {}
        for stack in [self._stack] if self._stack else STACKS:
            try:
                wrapped = wrap(env, stack)
            except ValueError:  # The stack doesn't suit the env, which may have no features.
                continue
            if model.fits(wrapped):
                fitting[stack] = wrapped
        if model.stack in fitting:
            return fitting[model.stack]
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

    def _play_on(self, metadata: dict[str, Any], learner: _Learner, env: Any) -> None:
        model = self._load()
        env = self._wrapped(env, model)
        learner.model = functools.partial(model.model_for, env)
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
