"""All that the runner knows of an env, however it is given."""

import abc
import inspect
from typing import Any

from _cascade_core.copies import own_copy
from _cascade_core.user_modules import is_users_module
from cascade_agents.registry import takes_any_parameter
from cascade_gym.envs import ClickEnv
from cascade_gym.experiments.specs import old_fingerprints
from cascade_gym.experiments.specs.content_hash import is_a_librarys
from cascade_gym.experiments.specs.fingerprints import Describe
from cascade_gym.experiments.specs.user_code import Code, mutable_defaults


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
