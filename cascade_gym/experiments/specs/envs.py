"""What the runner knows of an env, for each way of giving one."""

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
from _cascade_core.isolation import own_copy
from _cascade_core.spaces import attribute
from cascade_agents.registry import takes_any_parameter
from cascade_gym.data import FittedClicks, read_clicks, read_letor, read_likes
from cascade_gym.envs import ClickEnv, ClickLogBanditEnv, LetorBanditEnv, RatingsCascadeBanditEnv
from cascade_gym.envs.click_log import fitted_as
from cascade_gym.experiments.specs import old_fingerprints
from cascade_gym.experiments.specs.fingerprints import Describe, is_a_librarys
from cascade_gym.experiments.specs.parsing import as_typed
from cascade_gym.experiments.specs.user_code import Code, find_code, mutable_defaults

# All that the runner knows of an env, however it is given.


class EnvFactory(abc.ABC):
    """Makes a new env for each run.

    Attributes:
        name: Its id, or the class's or function's name.
        typed: As `--env` takes it, or `None`.
        defaults: The arguments that come with it, from the registry or a partial.
    """

    built_in = False

    def __init__(self, name: str, typed: str | None, code: Code) -> None:
        self.name, self.typed, self.code = name, typed, code
        self.defaults: dict[str, Any] = {}

    @staticmethod
    @abc.abstractmethod
    def accepts(env: Any) -> bool:
        """Say whether this kind serves what the user gave."""

    def is_a(self, env_class: type) -> bool:
        return isinstance(self.code.value, type) and issubclass(self.code.value, env_class)

    @property
    def parameters(self) -> list[str]:
        return env_parameters(self.code.value)

    @property
    def takes_any(self) -> bool:
        return takes_any_parameter(self.code.value) and not self.is_a(ClickEnv)

    def make(self, arguments: dict[str, Any]) -> Any:
        maker = self.code.value
        return self._call(*own_copy((maker, mutable_defaults(maker) | arguments)))

    def _call(self, maker: Any, arguments: dict[str, Any]) -> Any:
        return maker(**arguments)

    def identity(self, describe: Describe) -> dict[str, Any]:
        identity: dict[str, Any] = {"env": self.name}
        maker = self.code.value
        is_users = self.code.from_a_file or is_users_module(getattr(maker, "__module__", None))
        # A partial, say, is a library's object with the user's code inside.
        if is_users or (describe is not old_fingerprints.describe and not is_a_librarys(maker)):
            identity["source"] = self.code.fingerprint_with_reads(describe)
        return identity


def env_parameters(maker: Any) -> list[str]:
    """List a maker's own arguments, and for a class those that it hands on to its parents."""
    owners = [owner for owner in getattr(maker, "__mro__", ()) if "__init__" in vars(owner)][:-1]
    names: list[str] = []
    for owner in owners if isinstance(maker, type) else [maker]:
        parameters = inspect.signature(owner).parameters.values()
        names += [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        if not takes_any_parameter(owner):
            break
    return list(dict.fromkeys(names))


# An env by its id in Gymnasium's registry.


class RegisteredEnv(EnvFactory):
    """It keeps the arguments, the wrappers and the time limit that were registered with it."""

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


# An env as a class, or as a function that returns one.


class EnvFromCallable(EnvFactory):
    def __init__(self, env: Any) -> None:
        super().__init__(getattr(env, "__name__", type(env).__name__), None, Code(env))

    @staticmethod
    def accepts(env: Any) -> bool:
        return callable(env) and not isinstance(env, gym.Env)


# An env as `file.py::Name` or `module::Name`.


class EnvFromFile(EnvFactory):
    def __init__(self, env: str) -> None:
        place, name = env.split("::", 1)
        super().__init__(name, env, find_code(place, name, functions_too=True))

    @staticmethod
    def accepts(env: Any) -> bool:
        return isinstance(env, str) and "::" in env


# The ways of giving an env. A new one is a subclass of `EnvFactory`, and a line here.


# The first that accepts an env serves it.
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


# The envs that play a user's data. It is read once for an experiment, and not in each run.


DEFAULT_HORIZON = 100_000


class Dataset:
    """What a problem asks of its data. This base serves an env that has none."""

    env_class: ClassVar[type]
    argument: ClassVar[str]  # the env's argument that takes the data
    options: ClassVar[tuple[str, ...]]  # its further arguments, which `_read` takes in this order
    usual_horizon = DEFAULT_HORIZON
    data: Any = None

    def load(self, arguments: dict[str, Any], already_read: dict[Any, Any]) -> None:
        """Put the data in place of its source, among the env's arguments."""
        if hasattr(self, "argument"):
            given = [arguments.pop(name, None) for name in (self.argument, *self.options)]
            if (key := tuple(as_typed(part) or id(part) for part in given)) not in already_read:
                already_read[key] = self._read(*given)
            self.data = arguments[self.argument] = already_read[key]

    def _read(self, *given: Any) -> Any:
        raise NotImplementedError

    def arguments_by_run(self, arguments: dict[str, Any], make_env: Any) -> list[dict[str, Any]]:
        """Return further arguments, which the runs take in turn."""
        return [{}]

    def about(self, env: Any) -> dict[str, Any]:
        """Return what the report shows of it."""
        return {} if self.data is None else {"data": str(self.data.description)}


class Ratings(Dataset):
    env_class, argument = RatingsCascadeBanditEnv, "ratings"
    options = ("n_items", "min_rating", "columns")

    def _read(self, *given: Any) -> Any:
        return read_likes(*given)

    def about(self, env: Any) -> dict[str, Any]:
        ids, titles = self.data.item_ids, self.data.item_titles
        best = [[ids[item], titles[item]] for item in attribute(env, "optimal_ranking")]
        return super().about(env) | {"best_list": best}


class Queries(Dataset):
    env_class, argument, options = LetorBanditEnv, "data", ("test", "columns")
    usual_horizon = 10_000  # That of their protocol, whose rounds cost far more.

    def _read(self, *given: Any) -> Any:
        return read_letor(*given)


class Clicks(Dataset):
    env_class, argument, options = ClickLogBanditEnv, "clicks", ("columns", "gaps")

    def _read(self, *given: Any) -> Any:
        return given[0] if isinstance(given[0], FittedClicks) else read_clicks(*given)

    def load(self, arguments: dict[str, Any], already_read: dict[Any, Any]) -> None:
        """Workers get the fit, and not the log."""
        super().load(arguments, already_read)
        self.data = arguments["clicks"] = fitted_as(self.data, arguments.get("model"), None)
        arguments["model"] = self.data.model

    def arguments_by_run(self, arguments: dict[str, Any], make_env: Any) -> list[dict[str, Any]]:
        if arguments.get("query") is not None or arguments.keys() & {"instance_seed", "resample"}:
            return [{}]
        return [{"query": query} for query in attribute(make_env(), "queries")]


DATASETS = (Ratings, Queries, Clicks)


def implied_env(arguments: dict[str, Any]) -> str:
    """Return the id of the env that these arguments are for."""
    names = [kind.env_class.__name__ for kind in DATASETS if kind.argument in arguments]
    return (*names, "CascadeBanditEnv")[0].removesuffix("Env") + "-v0"


def dataset_of(factory: EnvFactory) -> Dataset:
    return next((kind for kind in DATASETS if factory.is_a(kind.env_class)), Dataset)()
