"""The users that an agent is checked on: a cascade, or those of an env."""

import importlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from _cascade_core import checks, messages
from _cascade_core.arrays import Floats
from _cascade_core.feedback import CLICK, NO_CLICK, UNSEEN
from _cascade_core.spaces import list_sizes

TOP_CLICK, SECOND_CLICK, MISSES = [CLICK, UNSEEN], [NO_CLICK, CLICK], [NO_CLICK, NO_CLICK]
# With more items, a right agent may need more rounds than it is given.
MAX_ITEMS = 32

# Takes the weights and a list, and returns the next user's feedback and reward.
Respond = Callable[[Floats, list[int]], tuple[list[int], float]]


class Users:
    """Cascade users."""

    n_items, n_slots, is_cascade = 6, 2, True
    has_rewards = False  # whether an agent may ask for the table of a session's `rewards`

    def easy_problem(self, good_item: int) -> Floats:
        return np.where(np.arange(self.n_items) == good_item, 0.7, 0.05)

    def responder(self, rng: np.random.Generator) -> Respond:
        def respond(weights: Floats, items: list[int]) -> tuple[list[int], float]:
            first, second = rng.random(), rng.random()
            if first < weights[items[0]]:
                return TOP_CLICK, 1.0
            return (SECOND_CLICK, 1.0) if second < weights[items[1]] else (MISSES, 0.0)

        return respond


class SessionUsers(Users):
    """With one state, and sessions of one list, these are cascade users."""

    has_rewards = True


class EnvUsers(Users):
    """The users of an env that takes `weights` and `n_slots`."""

    is_cascade = False

    def __init__(self, name: str, make: Callable[..., Any], arguments: dict[str, Any]) -> None:
        for key in ("weights", "levels", "beta_prior", "horizon"):
            if key in arguments:
                raise ValueError(
                    f"check_agent sets its own weights and horizon: leave {key} out of env_kwargs."
                )
        self.n_slots = checks.whole_number("n_slots", arguments.pop("n_slots", 2))
        usual = max(6, min(3 * self.n_slots, MAX_ITEMS))
        self.n_items = checks.whole_number("n_items", arguments.pop("n_items", usual))
        if not max(6, 2 * self.n_slots) <= self.n_items <= MAX_ITEMS:
            raise ValueError(
                f"check_agent needs 6 to {MAX_ITEMS} items, and at least twice n_slots, not "
                f"n_items={self.n_items} and n_slots={self.n_slots}. Change those in env_kwargs, "
                "or leave them out."
            )
        self._make, self._arguments = make, arguments
        told: list[messages.RunWarning] = []
        try:
            first, again = self._trial(told.append), self._trial(told.append)
        except TypeError as error:
            raise ValueError(
                f"check_agent couldn't play {name} with its own weights= and n_slots=, which the "
                f'env must take, as "PositionBasedBandit-v0" does. {error}'
            ) from error
        if first != again:
            raise ValueError(
                f"The users of {name} click differently with the same seed, so no agent can be "
                "checked on them. Have them draw from the generator that they are given."
            )
        for warning in dict.fromkeys(told):
            messages.warn(*warning)

    def _trial(self, receiver: Callable[[messages.RunWarning], None]) -> list[Any]:
        """Play without an agent, so that none is blamed for the env's faults."""
        respond = self._responder(np.random.default_rng(0), receiver)
        weights, items = self.easy_problem(0), list(range(self.n_slots))
        return [respond(weights, items) for _ in range(100)]

    def responder(self, rng: np.random.Generator) -> Respond:
        # The trial has shown the env's warnings, which each new env would repeat.
        return self._responder(rng, lambda warning: None)

    def _responder(
        self, rng: np.random.Generator, receiver: Callable[[messages.RunWarning], None]
    ) -> Respond:
        envs: dict[bytes, Any] = {}

        def respond(weights: Floats, items: list[int]) -> tuple[list[int], float]:
            with messages.redirect_warnings(receiver):
                if (env := envs.get(weights.tobytes())) is None:
                    env = envs[weights.tobytes()] = self._new_env(weights)
                    env.reset(seed=int(rng.integers(2**31)))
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
                f"{self.n_slots}. It must give an env that acts in MultiDiscrete([L] * K) and "
                "observes MultiDiscrete([3] * K)."
            )
        return env


def users_of(env: Any, env_kwargs: Mapping[str, Any] | None) -> Users:
    if env is None and env_kwargs is None:
        return Users()
    import gymnasium as gym  # The agents' package loads without it.

    if not isinstance(env_kwargs, Mapping | None):
        raise ValueError(f"env_kwargs={checks.brief(env_kwargs)} must be a dict.")
    env, arguments = "CascadeBandit-v0" if env is None else env, dict(env_kwargs or {})
    if callable(env) and not isinstance(env, gym.Env):
        name = getattr(env, "__name__", "the env")
        if not (inspect.isclass(env) and env.__module__.startswith("cascade_gym.envs.")):
            return EnvUsers(name, env, arguments)
        env = name.removesuffix("Env")
    if not isinstance(env, str):
        raise ValueError(
            f"env={checks.brief(env)} must be an id, a class or a function that returns an env: "
            "check_agent makes several."
        )
    if "::" in env or isinstance(arguments.get("click_model"), str):
        raise ValueError("check_agent takes the class itself in place of file.py::Name.")
    spec = _find_spec(env)

    def make(**given: Any) -> Any:
        return gym.make(spec, disable_env_checker=True, **given)

    is_ours = str(spec.entry_point).startswith(("cascade_gym.envs:", "cascade_gym.envs."))
    has_own_users = (spec.kwargs | arguments).get("click_model") is not None
    is_session = str(spec.entry_point).endswith(":CascadeSessionEnv")
    if "plain_id" in spec.kwargs:
        raise ValueError(f"check_agent takes the plain id, {spec.kwargs['plain_id']}.")
    if not is_ours or not (is_session or "CascadeBandit" in str(spec.entry_point)) or has_own_users:
        if is_ours and not _takes_weights(spec):
            raise ValueError(
                f"check_agent sets its own weights, and {spec.id} takes none. Name only the users: "
                'leave env out for a cascade or a click_model, or give "PositionBasedBandit-v0", '
                '"DependentClickBandit-v0" or "DBNClickBandit-v0".'
            )
        return EnvUsers(spec.id, make, arguments)
    try:
        make(**arguments)  # A misspelt click_model must not pass for cascade users.
    except TypeError as error:
        raise ValueError(f"{spec.id} doesn't take these env_kwargs. {error}") from error
    return SessionUsers() if is_session else Users()


def _takes_weights(spec: Any) -> bool:
    from gymnasium.envs.registration import load_env_creator

    env_class: Any = load_env_creator(spec.entry_point)
    return any("weights" in inspect.signature(owner).parameters for owner in env_class.__mro__[:-2])


def _find_spec(env_id: str) -> Any:
    import gymnasium as gym

    module, _, name = env_id.rpartition(":")
    importlib.import_module(module or "cascade_gym")  # which registers the ids
    for spelling in (name, f"{name}-v0"):
        if spelling in gym.registry:
            return gym.registry[spelling]
    raise ValueError(
        f'Unknown env "{env_id}".{checks.suggestion(name, gym.registry)} '
        "`cascade-gym list` shows them all."
    )
