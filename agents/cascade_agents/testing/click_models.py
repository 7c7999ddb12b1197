"""The click models that `check_agent` tests an agent on: the cascade model, or that of an env.

Weights are the items' attraction probabilities.
"""

import abc
import importlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from _cascade_core import checks, messages
from _cascade_core.arrays import Floats
from _cascade_core.feedback import CLICK, NO_CLICK, UNSEEN
from _cascade_core.spaces import list_sizes

# The possible feedback on a list of two items under the cascade model.
TOP_CLICK = [CLICK, UNSEEN]
SECOND_CLICK = [NO_CLICK, CLICK]
NO_CLICKS = [NO_CLICK, NO_CLICK]
# The logs in `behaviour.py` use six items.
MIN_ITEMS = 6
# With more items, a correct agent may need more rounds than `check_agent` gives it.
MAX_ITEMS = 32

# A function from the items' attraction probabilities and a list to one user's feedback and reward.
Responder = Callable[[Floats, list[int]], tuple[list[int], float]]


class ClickModel(abc.ABC):
    """Simulates the users of a small test problem."""

    n_items: int
    n_slots: int
    is_cascade: bool
    has_rewards = False  # whether an agent may ask for the `rewards` table of a session env

    def easy_weights(self, good_item: int) -> Floats:
        """Return attraction probabilities under which one item is far better than the rest."""
        return np.where(np.arange(self.n_items) == good_item, 0.7, 0.05)

    @abc.abstractmethod
    def make_responder(self, rng: np.random.Generator) -> Responder:
        """Return a function that simulates one user per call, with randomness from `rng`."""


class CascadeClickModel(ClickModel):
    """The cascade model with six items and two slots."""

    n_items = 6
    n_slots = 2
    is_cascade = True

    def make_responder(self, rng: np.random.Generator) -> Responder:
        def respond(weights: Floats, items: list[int]) -> tuple[list[int], float]:
            first_draw, second_draw = rng.random(), rng.random()
            if first_draw < weights[items[0]]:
                return TOP_CLICK, 1.0
            if second_draw < weights[items[1]]:
                return SECOND_CLICK, 1.0
            return NO_CLICKS, 0.0

        return respond


class SessionClickModel(CascadeClickModel):
    """The session model with one state and one list per session, which is the cascade model."""

    has_rewards = True


class EnvClickModel(ClickModel):
    """Gets its clicks by stepping an env, which must take `weights` and `n_slots`."""

    is_cascade = False

    def __init__(self, name: str, make: Callable[..., Any], arguments: dict[str, Any]) -> None:
        for key in ("weights", "levels", "beta_prior", "horizon"):
            if key in arguments:
                raise ValueError(
                    f"check_agent sets its own weights and horizon: leave {key} out of env_kwargs."
                )
        self.n_slots = checks.whole_number("n_slots", arguments.pop("n_slots", 2))
        default_items = max(MIN_ITEMS, min(3 * self.n_slots, MAX_ITEMS))
        self.n_items = checks.whole_number("n_items", arguments.pop("n_items", default_items))
        fewest_items = max(MIN_ITEMS, 2 * self.n_slots)
        if not fewest_items <= self.n_items <= MAX_ITEMS:
            raise ValueError(
                f"check_agent needs {MIN_ITEMS} to {MAX_ITEMS} items, and at least twice n_slots, "
                f"not n_items={self.n_items} and n_slots={self.n_slots}. Change those in "
                "env_kwargs, or leave them out."
            )
        self._make = make
        self._arguments = arguments
        env_warnings: list[messages.RunWarning] = []
        try:
            first = self._dry_run(env_warnings.append)
            second = self._dry_run(env_warnings.append)
        except TypeError as error:
            raise ValueError(
                f"check_agent couldn't run {name}. The env must take the arguments weights and "
                f'n_slots, as "PositionBasedBandit-v0" does. {error}'
            ) from error
        if first != second:
            raise ValueError(
                f"The users of {name} click differently with the same seed, so no agent can be "
                "checked on it. Make its click model draw from the generator that it is given."
            )
        for warning in dict.fromkeys(env_warnings):  # each distinct warning once
            messages.warn(*warning)

    def _dry_run(self, on_warning: Callable[[messages.RunWarning], None]) -> list[Any]:
        """Show a fixed list, so that the env's own faults appear before an agent can be blamed."""
        respond = self._responder(np.random.default_rng(0), on_warning)
        weights = self.easy_weights(0)
        items = list(range(self.n_slots))
        return [respond(weights, items) for _ in range(100)]

    def make_responder(self, rng: np.random.Generator) -> Responder:
        # Drop the env's warnings. The dry run has shown them, and each new env would repeat them.
        return self._responder(rng, lambda warning: None)

    def _responder(
        self, rng: np.random.Generator, on_warning: Callable[[messages.RunWarning], None]
    ) -> Responder:
        envs: dict[bytes, Any] = {}  # one for each set of weights

        def respond(weights: Floats, items: list[int]) -> tuple[list[int], float]:
            with messages.redirect_warnings(on_warning):
                key = weights.tobytes()
                if key not in envs:
                    envs[key] = self._new_env(weights)
                    envs[key].reset(seed=int(rng.integers(2**31)))
                env = envs[key]
                feedback, reward, terminated, truncated, _ = env.step(np.array(items))
                if terminated or truncated:
                    env.reset()
            return np.asarray(feedback).tolist(), float(reward)

        return respond

    def _new_env(self, weights: Floats) -> Any:
        import gymnasium as gym

        env = self._make(weights=weights.copy(), n_slots=self.n_slots, **self._arguments)
        if not (
            isinstance(env, gym.Env)
            and list_sizes(env.action_space) == (self.n_items, self.n_slots)
            and env.observation_space == gym.spaces.MultiDiscrete([3] * self.n_slots)
        ):
            raise ValueError(
                f"env gave {checks.brief(env)} for {self.n_items} weights and n_slots="
                f"{self.n_slots}. It must give an env that acts in MultiDiscrete([n_items] * "
                "n_slots) and observes MultiDiscrete([3] * n_slots)."
            )
        return env


def make_click_model(env: Any, env_kwargs: Mapping[str, Any] | None) -> ClickModel:
    """Return the click model for the `env` and `env_kwargs` arguments of `check_agent`."""
    if env is None and env_kwargs is None:
        return CascadeClickModel()
    import gymnasium as gym  # It is imported here so that `cascade_agents` loads without it.

    if not isinstance(env_kwargs, Mapping | None):
        raise ValueError(f"env_kwargs={checks.brief(env_kwargs)} must be a dict.")
    arguments = dict(env_kwargs or {})
    if env is None:
        env = "CascadeBandit-v0"
    if callable(env) and not isinstance(env, gym.Env):
        name = getattr(env, "__name__", "the env")
        is_built_in = inspect.isclass(env) and env.__module__.startswith("cascade_gym.envs.")
        if not is_built_in:
            return EnvClickModel(name, env, arguments)
        env = name.removesuffix("Env")  # A built-in class is treated like its id.
    if not isinstance(env, str):
        raise ValueError(
            f"env={checks.brief(env)} must be an id, a class or a function that returns an env, "
            "since check_agent builds several envs."
        )
    if "::" in env or isinstance(arguments.get("click_model"), str):
        raise ValueError("check_agent can't load file.py::Name. Import and pass the class itself.")
    return _click_model_for_id(env, arguments)


def _click_model_for_id(env_id: str, arguments: dict[str, Any]) -> ClickModel:
    import gymnasium as gym

    spec = _find_spec(env_id)

    def make(**kwargs: Any) -> Any:
        return gym.make(spec, disable_env_checker=True, **kwargs)

    entry_point = str(spec.entry_point)
    is_built_in = entry_point.startswith(("cascade_gym.envs:", "cascade_gym.envs."))
    has_custom_model = (spec.kwargs | arguments).get("click_model") is not None
    is_session = entry_point.endswith(":CascadeSessionEnv")
    is_cascade = is_session or "CascadeBandit" in entry_point
    if "plain_id" in spec.kwargs:  # an env's Discrete or Continuous variant, with other actions
        raise ValueError(
            f"check_agent can't use {spec.id}. Give the plain id, {spec.kwargs['plain_id']}."
        )
    is_built_in_cascade = is_built_in and is_cascade and not has_custom_model
    if not is_built_in_cascade:
        if is_built_in and not _takes_weights(spec):
            raise ValueError(
                f"check_agent sets its own weights, and {spec.id} takes none. Leave env out to use "
                "the cascade model or the click_model in env_kwargs, or give "
                '"PositionBasedBandit-v0", "DependentClickBandit-v0" or "DBNClickBandit-v0".'
            )
        return EnvClickModel(spec.id, make, arguments)
    try:
        # Check the arguments, or a misspelt `click_model` would silently give the cascade model.
        make(**arguments)
    except TypeError as error:
        raise ValueError(f"{spec.id} doesn't take these env_kwargs. {error}") from error
    return SessionClickModel() if is_session else CascadeClickModel()


def _takes_weights(spec: Any) -> bool:
    from gymnasium.envs.registration import load_env_creator

    env_class: Any = load_env_creator(spec.entry_point)
    classes = env_class.__mro__[:-2]  # without `Generic` and `object`
    return any("weights" in inspect.signature(owner).parameters for owner in classes)


def _find_spec(env_id: str) -> Any:
    import gymnasium as gym

    module, _, name = env_id.rpartition(":")
    importlib.import_module(module or "cascade_gym")  # Importing it registers the ids.
    for spelling in (name, f"{name}-v0"):
        if spelling in gym.registry:
            return gym.registry[spelling]
    raise ValueError(
        f'Unknown env "{env_id}".{checks.suggestion(name, gym.registry)} '
        "`cascade-gym list` shows them all."
    )
