"""`Problem`: the env, its arguments and the horizon, which an experiment's agents all share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core import checks
from _cascade_core.introspection import user_frames
from _cascade_core.spaces import attribute, context_size, has_availability, list_sizes, session_size
from cascade_gym.envs import ClickEnv
from cascade_gym.experiments.specs import fingerprints
from cascade_gym.experiments.specs.envs import DEFAULT_HORIZON, dataset_of, env_factory, implied_env
from cascade_gym.experiments.specs.episodes import check_sessions, hard_limits, time_limit_of
from cascade_gym.experiments.specs.fingerprints import Describe, digest
from cascade_gym.experiments.specs.loop_options import LoopOptions
from cascade_gym.experiments.specs.parsing import as_typed
from cascade_gym.experiments.specs.reads import ReadLog, Reads
from cascade_gym.experiments.specs.seeds import seeded_global_state
from cascade_gym.experiments.specs.user_code import Code, find_code

DEFAULT_RUNS = 20


class Problem:
    """Checks the env and its arguments, and reads any data, once for a whole experiment.

    Problems that are given the same `dataset_cache` dict read each data file only once.

    Attributes:
        factory: The `EnvFactory` that makes each run's env.
        options: When the agents get their feedback, and when their runs end.
        typed: The text that a user would type for each argument, for the report's command line.
        codes: The env's class or function, and any click model given as `file.py::Name`.
        file_hash_keys: The keys of `identity` whose values hash the whole text of a user's file.
        subject: The name that messages use for the part of the problem that the user wrote.
    """

    def __init__(
        self,
        env: Any,
        arguments: Mapping[str, Any] | None,
        horizon: int | None,
        dataset_cache: dict[Any, Any] | None = None,
        options: LoopOptions | None = None,
    ) -> None:
        self.options = options or LoopOptions()
        given = dict(arguments or {})
        # The command line passes `DEFAULT_HORIZON` even if the user gave no horizon.
        if "horizon" in given and horizon not in (None, DEFAULT_HORIZON, given["horizon"]):
            raise ValueError("The horizon is given twice: leave it out of the env's arguments.")
        self.factory = env_factory(implied_env(given) if env is None else env)
        self.dataset = dataset_of(self.factory)
        if horizon is None:
            horizon = self.dataset.default_horizon
        self.horizon = checks.horizon(given.pop("horizon", horizon))
        if not self.factory.takes_any_argument:
            checks.known_parameters(self.factory.name, given, self.factory.parameters)
        self.arguments: dict[str, Any] = self.factory.defaults | given
        # An env's id implies its registered arguments, so the command line needn't repeat them.
        is_given_by_id = self.factory.typed == self.factory.name
        shown = given if is_given_by_id else self.arguments
        self.typed: dict[str, str | None] = {key: as_typed(value) for key, value in shown.items()}
        self.arguments.pop("horizon", None)
        self.codes = [self.factory.code]
        self.file_hash_keys = ["source"] if self.factory.code.from_a_file else []
        click_model = self.arguments.get("click_model")
        if isinstance(click_model, str) and "::" in click_model:
            model_code = find_code(*click_model.split("::", 1))
            self.arguments["click_model"] = model_code
            self.codes.append(model_code)
            if model_code.from_a_file:
                self.file_hash_keys.append("click_model")
        self.built_in = self.factory.built_in and click_model is None
        self.subject = "The click model" if self.factory.built_in else self.factory.name
        self.dataset.load(self.arguments, {} if dataset_cache is None else dataset_cache)
        # Start with no per-run arguments, because finding them may need an env from `make`.
        self._arguments_by_run: list[dict[str, Any]] = [{}]
        self._arguments_by_run = self.dataset.arguments_by_run(self.arguments, lambda: self.make(0))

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
        read_log = ReadLog(cwd, self.folder)
        for code in self.codes:
            code.add_reads_to(read_log)
        return read_log.record()

    def env_code_fingerprint(self, example: gym.Env[Any, Any]) -> dict[str, Any]:
        """Fingerprint only the code and the data that the env uses, and not its whole file.

        The file may also define an agent, and editing that agent shouldn't invalidate every run.
        The result has the `hash`, and the `files` behind it, to name an edited one in a message.
        """
        env = example.unwrapped
        registered_arguments = env.spec.kwargs if env.spec else None
        parts = [*(code.value for code in self.codes), type(env), registered_arguments]
        files = self.reads_at_import(str(Path.cwd()))["files"]
        files |= {code.source.path: code.source.digest for code in self.codes if code.source}
        by_name = sorted([Path(name).name, str(hash_)] for name, hash_ in files.items())
        is_dynamic = any(code.looks_up_names_dynamically for code in self.codes)
        return {
            "hash": None if is_dynamic else digest(fingerprints.describe(parts)),
            "files": by_name,
        }

    def make(self, instance_seed: int, run: int = 0) -> gym.Env[Any, Any]:
        """Make the env for a run. It is passed the seed and the horizon if it takes them."""
        offered = {"instance_seed": instance_seed, "horizon": self.horizon}
        arguments = {key: offered[key] for key in offered.keys() & self.factory.parameters}
        arguments |= self._loaded_arguments()
        arguments |= self._arguments_by_run[run % len(self._arguments_by_run)]
        env: gym.Env[Any, Any] = self.factory.make(arguments)
        return env

    def instance_seed(self, offered: int) -> Any:
        """Return the `instance_seed` that `make` passes on. The user's own replaces the run's."""
        return self.arguments.get("instance_seed", offered)

    @property
    def follows_instance_seed(self) -> bool:
        """Whether the env's arguments and an `instance_seed` determine a run's problem."""
        is_random = self.arguments.get("resample") or self.instance_seed(offered=0) is None
        return self._has_instance_seed and not is_random and len(self._arguments_by_run) == 1

    @property
    def _has_instance_seed(self) -> bool:
        return "instance_seed" in (*self.factory.parameters, *self.arguments)

    def caveats(self, example: gym.Env[Any, Any]) -> list[str]:
        """Return warnings about ways in which the results on this problem could mislead."""
        may_pass_it_on = self.factory.takes_any_argument and isinstance(example.unwrapped, ClickEnv)
        if self._has_instance_seed or not may_pass_it_on or self.arguments.get("resample"):
            return []
        return [
            f"{self.factory.name} gets no instance_seed, since **kwargs doesn't name it. So all "
            "runs may share one problem, which makes the intervals too narrow. Add instance_seed "
            "to its arguments, and pass it on. For one problem, set instance_seed=0."
        ]

    def _loaded_arguments(self) -> dict[str, Any]:
        return {
            key: value.value if isinstance(value, Code) else value
            for key, value in self.arguments.items()
        }

    def example(self, instance_seed: int) -> gym.Env[Any, Any]:
        """Make an env to check the agents against. A user's env has its interface checked first."""
        if self.factory.built_in:
            with seeded_global_state(instance_seed):
                return self.make(instance_seed)
        try:
            with seeded_global_state(instance_seed):
                _check_interface(self.factory.name, self.make(instance_seed), self.horizon)
                return self.make(instance_seed)
        except Exception as error:
            frames = user_frames(error)
            if isinstance(error, ValueError) and not frames:
                raise
            place = f" in {frames[-1].filename}, line {frames[-1].lineno}" if frames else ""
            raise ValueError(
                f"{self.factory.name} raised {type(error).__name__}{place}: {error}"
            ) from error

    def identity(self, example: gym.Env[Any, Any], describe: Describe) -> dict[str, Any]:
        """Return, as JSON data, everything about the problem that affects the results."""
        n_items, n_slots = list_sizes(example.action_space) or (0, 0)
        sizes = {"horizon": self.horizon, "n_items": n_items, "n_slots": n_slots}
        arguments = {key: describe(value) for key, value in self._loaded_arguments().items()}
        # `describe` may be an earlier release's version, which didn't hash a click model's file.
        if "click_model" in self.file_hash_keys and describe is fingerprints.describe:
            code = self.arguments["click_model"]
            arguments["click_model"] = [code.value.__name__, code.fingerprint_with_reads(describe)]
        env = self.factory.identity(describe) | {
            "revision": describe(attribute(example, "revision")),
            **self.options.non_defaults(),
        }
        # A user's env may have an argument named like one of our keys. Keep it under another key.
        clashing = arguments.keys() & {*env, "seed"}
        renamed = {f"{key} argument": arguments[key] for key in clashing}
        return arguments | renamed | env | sizes


def _check_interface(name: str, env: Any, horizon: int) -> None:
    """Raise a `ValueError` unless the env has our spaces and `info`. This plays one round on it."""
    if not isinstance(env, gym.Env):
        raise ValueError(f"{name} gave {checks.brief(env)}, which is not a Gymnasium env.")
    actions = getattr(env, "action_space", None)
    sizes = list_sizes(actions)
    if sizes is None:
        raise ValueError(
            f"{name} is not a cascade-gym env: its action space is {actions}, and must be "
            "MultiDiscrete([L] * K), for L items and K slots."
        )
    n_items, n_slots = sizes
    observations = getattr(env, "observation_space", None)
    feedback: Any = observations
    if isinstance(observations, gym.spaces.Dict):
        shapes = {name: space.shape for name, space in observations.items()}
        fits = shapes.get("available") == (n_items,)
        if (n_features := context_size(env)) is not None:
            fits = fits and shapes.get("features") == (n_items, n_features)
        elif not has_availability(env):
            fits = session_size(env) is not None
        feedback = observations.get("feedback") if fits else None
    if feedback != gym.spaces.MultiDiscrete([3] * n_slots):  # skipped, clicked or unseen
        raise ValueError(
            f"{name}'s observation space is {observations}, and must be MultiDiscrete([3] * "
            f'{n_slots}), or a Dict with that space as "feedback". The Dict also needs either '
            f'"available" of shape ({n_items},), with any "features" of shape ({n_items}, '
            'n_features), or "state" as Discrete(n_states) and "step" as '
            "Discrete(session_length + 1)."
        )
    check_sessions(env)
    for limit in hard_limits(env, time_limit_of(env)):
        if isinstance(limit, int) and limit < horizon:  # A user's `horizon` may be of any type.
            raise ValueError(
                f"{name} ends after {limit:,} rounds, before the horizon of {horizon:,}. Give it "
                "an argument named horizon, and make the env last that many rounds."
            )
    observation, _ = env.reset(seed=0)
    ranking = np.arange(n_slots) % n_items
    if has_availability(env) and isinstance(observation, dict):  # Show the available items first.
        ranking = np.argsort(np.equal(observation["available"], 0), kind="stable")[ranking]
    info = env.step(ranking)[-1]
    if not isinstance(info, dict) or "regret" not in info:
        raise ValueError(f"{name}'s step gives no info[\"regret\"], the round's expected loss.")
    checks.number('info["regret"]', info["regret"], -checks.MAX_MAGNITUDE)
