"""Make an experiment's envs, from an id, a class, a function or a user's file.

An `EnvFactory` makes a new env for each run. A `Dataset` reads the env's data, if it has any, once
for the whole experiment.
"""

import abc
import dataclasses
import functools
import inspect
from typing import Any, ClassVar

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

import cascade_gym
from _cascade_core import checks
from _cascade_core.introspection import is_users_module
from _cascade_core.isolation import isolated_copy
from _cascade_core.spaces import attribute
from cascade_agents.registry import takes_any_parameter
from cascade_gym.data import FittedClicks, read_clicks, read_letor, read_likes
from cascade_gym.envs import ClickEnv, ClickLogBanditEnv, LetorBanditEnv, RatingsCascadeBanditEnv
from cascade_gym.envs.click_log import fit_click_log
from cascade_gym.experiments.specs import old_fingerprints
from cascade_gym.experiments.specs.fingerprints import Describe, is_from_library
from cascade_gym.experiments.specs.parsing import as_typed
from cascade_gym.experiments.specs.user_code import Code, find_code, mutable_defaults


class EnvFactory(abc.ABC):
    """Makes a new env for each run.

    Attributes:
        name: Its id, or the class's or function's name.
        typed: The text that a user types after `--env`, or `None` for a Python object.
        code: The class or function that makes the env.
        defaults: Arguments from Gymnasium's registry or from a `functools.partial`.
    """

    built_in = False  # whether it is one of our envs, with no wrappers

    def __init__(self, name: str, typed: str | None, code: Code) -> None:
        self.name, self.typed, self.code = name, typed, code
        self.defaults: dict[str, Any] = {}

    @staticmethod
    @abc.abstractmethod
    def accepts(env: Any) -> bool:
        """Say whether this subclass handles what the user gave as `env`."""

    def is_a(self, env_class: type) -> bool:
        return isinstance(self.code.value, type) and issubclass(self.code.value, env_class)

    @property
    def parameters(self) -> list[str]:
        return env_parameters(self.code.value)

    @property
    def takes_any_argument(self) -> bool:
        """Whether it takes `**kwargs` whose names can't be checked."""
        return takes_any_parameter(self.code.value) and not self.is_a(ClickEnv)

    def make(self, arguments: dict[str, Any]) -> Any:
        """Make an env from copies of the arguments, so that no run can change another's."""
        maker = self.code.value
        maker, arguments = isolated_copy((maker, mutable_defaults(maker) | arguments))
        return self._call(maker, arguments)

    def _call(self, maker: Any, arguments: dict[str, Any]) -> Any:
        return maker(**arguments)

    def identity(self, describe: Describe) -> dict[str, Any]:
        """Return the env's name and, if it may contain the user's code, a hash of that code."""
        identity: dict[str, Any] = {"env": self.name}
        maker = self.code.value
        is_users = self.code.from_a_file or is_users_module(getattr(maker, "__module__", None))
        # An instance of a library's class, such as a partial, may hold the user's code too. The
        # first two releases of cascade-gym overlooked that.
        is_first_two_releases = describe is old_fingerprints.describe
        if is_users or not (is_first_two_releases or is_from_library(maker)):
            identity["source"] = self.code.fingerprint_with_reads(describe)
        return identity


def env_parameters(maker: Any) -> list[str]:
    """List the parameters of a function or a class, with those that `**kwargs` pass to a parent."""
    callables = [maker]
    if isinstance(maker, type):
        callables = [cls for cls in maker.__mro__ if cls is not object and "__init__" in vars(cls)]
    names: list[str] = []
    for function_or_class in callables:
        parameters = inspect.signature(function_or_class).parameters.values()
        names += [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        if not takes_any_parameter(function_or_class):
            break
    return list(dict.fromkeys(names))


class RegisteredEnv(EnvFactory):
    """An env given by its id, with the arguments, wrappers and time limit registered for it."""

    def __init__(self, env: Any) -> None:
        typed = env if isinstance(env, str) else env.__name__.removesuffix("Env")
        spec = _find_spec(typed)
        entry = spec.entry_point
        # The Discrete and Continuous variants of an env are registered with that env's id.
        plain_id = spec.kwargs.get("plain_id")
        if plain_id in cascade_gym.ENV_IDS:
            raise ValueError(
                f"An experiment takes the plain id, {plain_id}, and not {spec.id}. To give a "
                "script that variant of the env, put {discrete} or {continuous} in its command."
            )
        code = Code(load_env_creator(entry) if isinstance(entry, str) else entry)
        super().__init__(spec.id, typed, code)
        self.defaults = dict(spec.kwargs)
        self._spec = dataclasses.replace(spec, entry_point=code.value, kwargs={})
        self._is_wrapped = bool(spec.additional_wrappers or spec.max_episode_steps)
        self.built_in = self.name in cascade_gym.ENV_IDS and not self._is_wrapped

    @staticmethod
    def accepts(env: Any) -> bool:
        is_our_class = isinstance(env, type) and env.__module__.startswith("cascade_gym.envs.")
        return is_our_class or isinstance(env, str)

    def _call(self, maker: Any, arguments: dict[str, Any]) -> Any:
        if self._is_wrapped:
            return gym.make(self._spec, disable_env_checker=True, **arguments)
        return maker(**arguments)

    def identity(self, describe: Describe) -> dict[str, Any]:
        wrappers = [
            describe([load_env_creator(wrapper.entry_point), wrapper.kwargs])
            for wrapper in self._spec.additional_wrappers
        ]
        return super().identity(describe) | ({"wrappers": wrappers} if wrappers else {})


def _find_spec(env_id: str) -> EnvSpec:
    module, _, name = env_id.rpartition(":")
    if module:
        __import__(module)  # As in `gym.make("module:Id")`, the import registers the env.
    for spelling in (name, f"{name}-v0"):
        if spelling in gym.registry:
            return gym.registry[spelling]
    raise ValueError(
        f'Unknown env "{env_id}".{checks.completions(name, cascade_gym.ENV_IDS)} '
        "`cascade-gym list` shows them all. Give your own env as file.py::Name."
    )


class EnvFromCallable(EnvFactory):
    """An env given as a class, or as a function that returns one."""

    def __init__(self, env: Any) -> None:
        super().__init__(getattr(env, "__name__", type(env).__name__), None, Code(env))

    @staticmethod
    def accepts(env: Any) -> bool:
        return callable(env) and not isinstance(env, gym.Env)


class EnvFromFile(EnvFactory):
    """An env given as `file.py::Name` or `module::Name`."""

    def __init__(self, env: str) -> None:
        place, name = env.split("::", 1)
        super().__init__(name, env, find_code(place, name, functions_too=True))

    @staticmethod
    def accepts(env: Any) -> bool:
        return isinstance(env, str) and "::" in env


# The first class that accepts an env is used. To support a new way of giving an env, subclass
# `EnvFactory` and add the class here.
ENV_KINDS = (EnvFromFile, RegisteredEnv, EnvFromCallable)


def env_factory(env: Any) -> EnvFactory:
    partial_arguments = {}
    if isinstance(env, functools.partial) and not env.args:
        env, partial_arguments = env.func, env.keywords
    for kind in ENV_KINDS:
        if kind.accepts(env):
            factory = kind(env)
            factory.defaults |= partial_arguments
            return factory
    raise ValueError(
        f"env={checks.brief(env)} must be an id, a class or a function that returns an env: each "
        "run makes a new one. Give its arguments as env_kwargs, as in "
        'env="CascadeBandit-v0", env_kwargs={"n_items": 8}.'
    )


DEFAULT_HORIZON = 100_000


class Dataset:
    """Reads an env's data once for an experiment. This base class is for envs that have none."""

    env_class: ClassVar[type]
    argument: ClassVar[str]  # the env's argument that takes the data
    options: ClassVar[tuple[str, ...]]  # the reader's arguments, in the order that `_read` takes
    default_horizon = DEFAULT_HORIZON
    data: Any = None

    def load(self, arguments: dict[str, Any], cache: dict[Any, Any]) -> None:
        """In the env's `arguments`, replace the data's path and options with the data itself."""
        if not hasattr(self, "argument"):  # The env takes no data.
            return
        given = [arguments.pop(name, None) for name in (self.argument, *self.options)]
        # Compare literals, such as a path, by their text, and other objects by identity.
        key = tuple(as_typed(part) or id(part) for part in given)
        if key not in cache:
            cache[key] = self._read(*given)
        self.data = arguments[self.argument] = cache[key]

    def _read(self, *given: Any) -> Any:
        raise NotImplementedError

    def arguments_by_run(self, arguments: dict[str, Any], make_env: Any) -> list[dict[str, Any]]:
        """Return the arguments that differ from run to run. The runs cycle through the list."""
        return [{}]

    def about(self, env: Any) -> dict[str, Any]:
        """Return the description of the data that the report shows."""
        return {} if self.data is None else {"data": str(self.data.description)}


class Ratings(Dataset):
    env_class = RatingsCascadeBanditEnv
    argument = "ratings"
    options = ("n_items", "min_rating", "columns")

    def _read(self, *given: Any) -> Any:
        return read_likes(*given)

    def about(self, env: Any) -> dict[str, Any]:
        ids, titles = self.data.item_ids, self.data.item_titles
        best = [[ids[item], titles[item]] for item in attribute(env, "optimal_ranking")]
        return super().about(env) | {"best_list": best}


class Queries(Dataset):
    env_class = LetorBanditEnv
    argument = "data"
    options = ("test", "columns")
    default_horizon = 10_000  # A round of learning to rank takes far longer than a bandit's.

    def _read(self, *given: Any) -> Any:
        return read_letor(*given)


class Clicks(Dataset):
    env_class = ClickLogBanditEnv
    argument = "clicks"
    options = ("columns", "gaps")

    def _read(self, *given: Any) -> Any:
        source, *options = given
        return source if isinstance(source, FittedClicks) else read_clicks(source, *options)

    def load(self, arguments: dict[str, Any], cache: dict[Any, Any]) -> None:
        """Fit the click model here, so that workers get the small fit instead of the whole log."""
        super().load(arguments, cache)
        self.data = arguments["clicks"] = fit_click_log(self.data, arguments.get("model"), None)
        arguments["model"] = self.data.model

    def arguments_by_run(self, arguments: dict[str, Any], make_env: Any) -> list[dict[str, Any]]:
        """Give each run the log's next query, unless an argument already decides the query."""
        if arguments.get("query") is not None or arguments.keys() & {"instance_seed", "resample"}:
            return [{}]
        return [{"query": query} for query in attribute(make_env(), "queries")]


DATASETS = (Ratings, Queries, Clicks)


def implied_env(arguments: dict[str, Any]) -> str:
    """Choose the env's id if the user gave none: `ratings=` implies the ratings env, and so on."""
    for kind in DATASETS:
        if kind.argument in arguments:
            return kind.env_class.__name__.removesuffix("Env") + "-v0"
    return "CascadeBandit-v0"


def dataset_of(factory: EnvFactory) -> Dataset:
    for kind in DATASETS:
        if factory.is_a(kind.env_class):
            return kind()
    return Dataset()
