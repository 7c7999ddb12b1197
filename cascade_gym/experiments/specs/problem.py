"""`Problem`: the env, its arguments and the horizon, which an experiment's agents all share."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core import checks
from _cascade_core.introspection import user_frames
from _cascade_core.spaces import attribute, context_size, list_sizes, session_size
from cascade_gym.experiments.specs import fingerprints
from cascade_gym.experiments.specs.envs import DEFAULT_HORIZON, dataset_of, env_factory, implied_env
from cascade_gym.experiments.specs.episodes import check_sessions, hard_limits, time_limit_of
from cascade_gym.experiments.specs.fingerprints import Describe, digest
from cascade_gym.experiments.specs.parsing import as_typed
from cascade_gym.experiments.specs.reads import Reader, Reads
from cascade_gym.experiments.specs.seeds import seeded_global_state
from cascade_gym.experiments.specs.user_code import Code, find_code

DEFAULT_RUNS = 20
# Code that looks its globals up at run time may use any of them, so no hash can say which.
_DYNAMIC_LOOKUP = re.compile(r"(?<![\w.])(globals|eval|exec)\(|sys\.modules")


class Problem:
    """Checks the env and its arguments, and reads any data, once for a whole experiment.

    Problems that are given the same `already_read` dict read each data file only once.
    """

    def __init__(
        self,
        env: Any,
        arguments: Mapping[str, Any] | None,
        horizon: int | None,
        already_read: dict[Any, Any] | None = None,
    ) -> None:
        given = dict(arguments or {})
        if "horizon" in given and horizon not in (None, DEFAULT_HORIZON, given["horizon"]):
            raise ValueError("The horizon is given twice: leave it out of the env's arguments.")
        self.maker = env_factory(implied_env(given) if env is None else env)
        self.dataset = dataset_of(self.maker)
        usual = self.dataset.usual_horizon
        self.horizon = checks.horizon(given.pop("horizon", usual if horizon is None else horizon))
        if not self.maker.takes_any:
            checks.known_parameters(self.maker.name, given, self.maker.parameters)
        self.arguments: dict[str, Any] = self.maker.defaults | given
        shown = given if self.maker.typed == self.maker.name else self.arguments
        # Each argument's text on the command line, for the report's command.
        self.typed: dict[str, str | None] = {key: as_typed(value) for key, value in shown.items()}
        self.arguments.pop("horizon", None)
        self.codes = [self.maker.code]
        if isinstance(model := self.arguments.get("click_model"), str) and "::" in model:
            self.arguments["click_model"] = find_code(*model.split("::", 1))
            self.codes.append(self.arguments["click_model"])
        # The keys of `identity` whose values are a hash of a file's whole text.
        self.text_keys = ["source"] if self.maker.code.from_a_file else []
        if len(self.codes) > 1 and self.codes[1].from_a_file:
            self.text_keys.append("click_model")
        self.built_in = self.maker.built_in and model is None
        # What a message calls the part of the problem that the user wrote.
        self.subject = "The click model" if self.maker.built_in else self.maker.name
        self.dataset.load(self.arguments, {} if already_read is None else already_read)
        self._by_run: list[dict[str, Any]] = [{}]  # The next line calls `make`, which reads this.
        self._by_run = self.dataset.arguments_by_run(self.arguments, lambda: self.make(0))

    @property
    def description(self) -> str | None:
        """A one-line description of the data that was read, if there is any."""
        return None if self.dataset.data is None else str(self.dataset.data.description)

    @property
    def folder(self) -> str | None:
        """The folder of the user's file that defines the env or the click model, if any."""
        return next((code.source.folder for code in self.codes if code.source), None)

    def reads_at_import(self, cwd: str) -> Reads:
        """Return the record of the files and packages that importing the env's code read."""
        reader = Reader(cwd, self.folder)
        for code in self.codes:
            code.add_reads_to(reader)
        return reader.record()

    def own_code(self, example: gym.Env[Any, Any]) -> dict[str, Any]:
        """Fingerprint the env's code alone, so that editing an agent in its file isn't a change.

        The result's `hash` covers only the code and the data that the env refers to. Its `files`
        lists the files behind those, with their hashes, so that a message can name the edited one.
        """
        spec = example.unwrapped.spec
        parts = [
            *(code.value for code in self.codes),
            type(example.unwrapped),
            spec and spec.kwargs,
        ]
        files = self.reads_at_import(str(Path.cwd()))["files"]
        files |= {code.source.path: code.source.digest for code in self.codes if code.source}
        by_name = sorted([Path(name).name, str(hash_)] for name, hash_ in files.items())
        is_dynamic = any(
            _DYNAMIC_LOOKUP.search(code.source.text) for code in self.codes if code.source
        )
        return {
            "hash": None if is_dynamic else digest(fingerprints.describe(parts)),
            "files": by_name,
        }

    def make(self, instance_seed: int, run: int = 0) -> gym.Env[Any, Any]:
        """Make the env for a run. It is passed the seed and the horizon if it takes them."""
        offered = {"instance_seed": instance_seed, "horizon": self.horizon}
        arguments = {key: offered[key] for key in offered.keys() & self.maker.parameters}
        arguments |= self._values() | self._by_run[run % len(self._by_run)]
        env: gym.Env[Any, Any] = self.maker.make(arguments)
        return env

    def _values(self) -> dict[str, Any]:
        return {
            key: value.value if isinstance(value, Code) else value
            for key, value in self.arguments.items()
        }

    def example(self, instance_seed: int) -> gym.Env[Any, Any]:
        """Make an env to check the agents against. A user's env has its interface checked first."""
        if self.maker.built_in:
            with seeded_global_state(instance_seed):
                return self.make(instance_seed)
        try:
            with seeded_global_state(instance_seed):
                _check_interface(self.maker.name, self.make(instance_seed), self.horizon)
                return self.make(instance_seed)
        except Exception as error:
            frames = user_frames(error)
            if isinstance(error, ValueError) and not frames:
                raise
            place = f" in {frames[-1].filename}, line {frames[-1].lineno}" if frames else ""
            raise ValueError(
                f"{self.maker.name} raised {type(error).__name__}{place}: {error}"
            ) from error

    def identity(self, example: gym.Env[Any, Any], describe: Describe) -> dict[str, Any]:
        """Return, as JSON data, everything about the problem that affects the results."""
        n_items, n_slots = list_sizes(example.action_space) or (0, 0)
        sizes = {"horizon": self.horizon, "n_items": n_items, "n_slots": n_slots}
        arguments = {key: describe(value) for key, value in self._values().items()}
        if "click_model" in self.text_keys and describe is fingerprints.describe:
            model = self.arguments["click_model"]
            arguments["click_model"] = [
                model.value.__name__,
                model.fingerprint_with_reads(describe),
            ]
        env = self.maker.identity(describe) | {"revision": describe(attribute(example, "revision"))}
        # A user's env may have an argument named like one of our keys. Keep it under another key.
        shadowed = {f"{key} argument": arguments[key] for key in arguments.keys() & {*env, "seed"}}
        return arguments | shadowed | env | sizes


def _check_interface(name: str, env: Any, horizon: int) -> None:
    """Raise a `ValueError` unless the env has our spaces and `info`. This plays one round on it."""
    if not isinstance(env, gym.Env):
        raise ValueError(f"{name} gave {checks.brief(env)}, which is not a Gymnasium env.")
    if (sizes := list_sizes(actions := getattr(env, "action_space", None))) is None:
        raise ValueError(
            f"{name} is not a cascade-gym env: its action space is {actions}, and must be "
            "MultiDiscrete([L] * K)."
        )
    n_items, n_slots = sizes
    observations = getattr(env, "observation_space", None)
    feedback: Any = observations
    if (n_features := context_size(env)) is not None and isinstance(observations, gym.spaces.Dict):
        shapes = observations["features"].shape, observations["available"].shape
        if shapes == ((n_items, n_features), (n_items,)):
            feedback = observations["feedback"]
    elif session_size(env) is not None and isinstance(observations, gym.spaces.Dict):
        feedback = observations["feedback"]
    if feedback != gym.spaces.MultiDiscrete([3] * n_slots):
        raise ValueError(
            f"{name}'s observation space is {observations}, and must be MultiDiscrete([3] * "
            f"{n_slots}), or a Dict of that feedback with L × d features and L of available, or "
            "with a Discrete(S) state and a Discrete(H + 1) step."
        )
    check_sessions(env)
    for end in hard_limits(env, time_limit_of(env)):
        if isinstance(end, int) and end < horizon:
            raise ValueError(
                f"{name} ends after {end:,} rounds, before the horizon of {horizon:,}. Have it "
                "take an argument named horizon, and hand that on."
            )
    env.reset(seed=0)
    info = env.step(np.arange(n_slots) % n_items)[-1]
    if not isinstance(info, dict) or "regret" not in info:
        raise ValueError(f"{name}'s step gives no info[\"regret\"], the round's expected loss.")
    checks.number('info["regret"]', info["regret"], -checks.MAX_MAGNITUDE)
