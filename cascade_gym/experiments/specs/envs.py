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
        typed: The text that `--env` takes for it, or `None` if it was given as a Python object.
        defaults: Arguments from Gymnasium's registry or from a `functools.partial`.
    """

    built_in = False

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
    def takes_any(self) -> bool:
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
        identity: dict[str, Any] = {"env": self.name}
        maker = self.code.value
        is_users = self.code.from_a_file or is_users_module(getattr(maker, "__module__", None))
        # A library's object, such as a partial, may hold the user's code, so it is hashed too. The
        # first two releases didn't do that.
        if is_users or (describe is not old_fingerprints.describe and not is_from_library(maker)):
            identity["source"] = self.code.fingerprint_with_reads(describe)
        return identity


def env_parameters(maker: Any) -> list[str]:
    """List the parameters of a function or a class, with those that `**kwargs` pass to a parent."""
    owners = [maker]
    if isinstance(maker, type):
        owners = [owner for owner in maker.__mro__[:-1] if "__init__" in vars(owner)]
    names: list[str] = []
    for owner in owners:
        parameters = inspect.signature(owner).parameters.values()
        names += [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        if not takes_any_parameter(owner):
            break
    return list(dict.fromkeys(names))


class RegisteredEnv(EnvFactory):
    """An env given by its id, with the arguments, wrappers and time limit registered for it."""

    def __init__(self, env: Any) -> None:
        typed = env if isinstance(env, str) else env.__name__.removesuffix("Env")
        spec = _find_spec(typed)
        entry = spec.entry_point
        if (plain := spec.kwargs.get("plain_id")) in cascade_gym.ENV_IDS:
            raise ValueError(
                f"An experiment takes the plain id, {plain}, and not {spec.id}. A script gets "
                "the other forms from {discrete} or {continuous} in its command."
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
        __import__(module)
    for spelling in (name, f"{name}-v0"):
        if spelling in gym.registry:
            return gym.registry[spelling]
    raise ValueError(
        f'Unknown env "{env_id}".{checks.completions(name, cascade_gym.ENV_IDS)} '
        "`cascade-gym list` shows them all, and file.py::Name is your own."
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
    bound = {}
    if isinstance(env, functools.partial) and not env.args:
        env, bound = env.func, env.keywords
    for kind in ENV_KINDS:
        if kind.accepts(env):
            factory = kind(env)
            factory.defaults |= bound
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
    usual_horizon = DEFAULT_HORIZON
    data: Any = None

    def load(self, arguments: dict[str, Any], already_read: dict[Any, Any]) -> None:
        """Read the data, and put it into `arguments` in place of its path and reader's options."""
        if hasattr(self, "argument"):
            given = [arguments.pop(name, None) for name in (self.argument, *self.options)]
            key = tuple(as_typed(part) or id(part) for part in given)
            if key not in already_read:
                already_read[key] = self._read(*given)
            self.data = arguments[self.argument] = already_read[key]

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
    usual_horizon = 10_000  # The usual horizon on these data sets, where a round costs far more.

    def _read(self, *given: Any) -> Any:
        return read_letor(*given)


class Clicks(Dataset):
    env_class = ClickLogBanditEnv
    argument = "clicks"
    options = ("columns", "gaps")

    def _read(self, *given: Any) -> Any:
        return given[0] if isinstance(given[0], FittedClicks) else read_clicks(*given)

    def load(self, arguments: dict[str, Any], already_read: dict[Any, Any]) -> None:
        """Fit the click model here, so that workers get the small fit instead of the whole log."""
        super().load(arguments, already_read)
        self.data = arguments["clicks"] = fit_click_log(self.data, arguments.get("model"), None)
        arguments["model"] = self.data.model

    def arguments_by_run(self, arguments: dict[str, Any], make_env: Any) -> list[dict[str, Any]]:
        if arguments.get("query") is not None or arguments.keys() & {"instance_seed", "resample"}:
            return [{}]
        return [{"query": query} for query in attribute(make_env(), "queries")]


DATASETS = (Ratings, Queries, Clicks)


def implied_env(arguments: dict[str, Any]) -> str:
    """Return the id of the env that these arguments are for."""
    for kind in DATASETS:
        if kind.argument in arguments:
            return kind.env_class.__name__.removesuffix("Env") + "-v0"
    return "CascadeBandit-v0"


def dataset_of(factory: EnvFactory) -> Dataset:
    for kind in DATASETS:
        if factory.is_a(kind.env_class):
            return kind()
    return Dataset()
