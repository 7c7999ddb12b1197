"""Let the compiled loop play a user's `@compiled` click model.

The kernels (small numba functions) here raise errors with no message, because after any error the
run restarts in Python, which explains it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import gymnasium as gym
import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import allocating
from cascade_agents.compiling import branches
from cascade_agents.compiling.check import Result
from cascade_agents.compiling.classes.adapters import ObjectSubject, compile_or_warn, copy_ranking
from cascade_agents.compiling.classes.methods import Entry
from cascade_gym.click_models import reward_check
from cascade_gym.click_models.base import Behaviour, hide_below_last_click
from cascade_gym.click_models.contexts import generated
from cascade_gym.click_models.custom import ROUNDING_TOLERANCE, CustomBase, CustomContextModel
from cascade_gym.envs.compiled import CompiledEnv

# The entries of `_ModelState.rewards`. The last two are the expected rewards of `counterexample`.
_EXPECTED, _REWARD, _BETTER, _SUPPOSED_BEST = range(4)


class _ModelState(NamedTuple):
    """The state of a user's click model in the loop. Its numba type is the same for every class."""

    address: int  # of the struct that holds the model's attributes
    weights: Floats  # each item's attraction. The last item is padding, for an empty slot.
    features: Floats
    best_list: Ints
    best_reward: Floats  # an array of length 1
    contexts: generated.GeneratedState | None  # On contexts, it holds the four arrays above.
    totals: Floats  # for `reward_check`
    rewards: Floats  # the last round's expected and actual reward, and two for `counterexample`
    counterexample: Ints  # two rows: the first list to beat `best_list`, and the list that it beat


# The source of the kernels that call the user's methods. The class compiler supplies `self_at`,
# which loads the object, and `method`, which is the first method that each of them calls. A
# method's name in braces stands for its optional argument `features`.
_EXPECTED_REWARD_SOURCE = """
def entry(state, shown):
    ranking, attraction = method_arguments(state, shown)
    expected = checked(method(self_at(state.address), ranking, attraction{expected_reward}))
    record_expected_reward(state, shown, expected)
    return expected
"""
_CLICKS_SOURCE = """
def entry(state, shown, stream, observation):
    self = self_at(state.address)
    ranking, attraction = method_arguments(state, shown)
    clicks = method(self, ranking.copy(), attraction, self.env_rng_{clicks})
    earned = write_feedback(state, shown, clicks, observation)
    {reward_line}
    record_reward(state, earned)
    return earned
"""
_REWARD_LINE = "earned = checked(reward(self, ranking, as_array(clicks){reward}))"
_NEXT_ROUND_SOURCE = """
def entry(state):
    self = self_at(state.address)
    sample_context(state.contexts)
    best = method(self, state.weights[:-1].copy(), state.best_list.size{best_ranking})
    set_best_list(state, best)
    ranking, attraction = method_arguments(state, state.best_list)
    state.best_reward[0] = checked(expected_reward(self, ranking, attraction{expected_reward}))
    return state.best_reward[0]
"""


@allocating
def _method_arguments(state: _ModelState, shown: Ints) -> tuple[Ints, Floats]:
    """Return `ranking` and `attraction` for the user's methods, which see padding as item −1."""
    padding_item = state.weights.size - 1
    ranking = shown.copy()
    attraction = np.empty(shown.size)
    for slot, item in enumerate(shown):
        attraction[slot] = state.weights[item]
        if item == padding_item:
            ranking[slot] = -1
    return ranking, attraction


@allocating
def _as_array(clicks: Any) -> Any:
    return np.asarray(clicks).copy()


@allocating
def _checked(reward: Any) -> float:
    number = float(reward)
    if not abs(number) <= checks.MAX_MAGNITUDE:  # Written this way, it also catches NaN.
        raise ValueError
    return number


@allocating
def _record_expected_reward(state: _ModelState, shown: Ints, expected: float) -> None:
    rewards, best_reward = state.rewards, state.best_reward[0]
    rewards[_EXPECTED] = expected
    has_counterexample = rewards[_BETTER] > rewards[_SUPPOSED_BEST]
    if expected - best_reward > ROUNDING_TOLERANCE * abs(best_reward) and not has_counterexample:
        rewards[_BETTER], rewards[_SUPPOSED_BEST] = expected, best_reward
        for slot in range(shown.size):
            state.counterexample[0, slot] = shown[slot]
            state.counterexample[1, slot] = state.best_list[slot]


@allocating
def _record_reward(state: _ModelState, reward: float) -> None:
    state.rewards[_REWARD] = reward
    reward_check.add_round_kernel(state.totals, reward, state.rewards[_EXPECTED])


@allocating
def _write_feedback(state: _ModelState, shown: Ints, clicks: Any, observation: Ints) -> float:
    """Check the model's clicks, write them into `observation`, and return their number."""
    if len(clicks) != shown.size:
        raise ValueError
    padding_item = state.weights.size - 1
    count = 0.0
    for slot in range(shown.size):
        if clicks[slot] != 0 and (clicks[slot] != 1 or shown[slot] == padding_item):
            raise ValueError
        observation[slot] = clicks[slot]
        count += observation[slot]
    hide_below_last_click(observation)
    return count


@allocating
def _set_best_list(state: _ModelState, items: Any) -> None:
    """Check the list that `best_ranking` returned, and make it the round's best list."""
    best = state.best_list
    copy_ranking(items, best, state.weights.size - 1)
    for slot in range(best.size):
        for above in range(slot):
            if best[above] == best[slot]:
                raise ValueError


_HELPERS = {
    "as_array": _as_array,
    "checked": _checked,
    "method_arguments": _method_arguments,
    "record_expected_reward": _record_expected_reward,
    "record_reward": _record_reward,
    "sample_context": generated.sample_context,
    "set_best_list": _set_best_list,
    "write_feedback": _write_feedback,
}


class CustomModelEnv(CompiledEnv):
    """A `CompiledEnv` whose click model is a user's `@compiled` class.

    If the class can't be compiled, a warning says why and `behaviour` is `None`.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self._model = cast(CustomBase, self._env._users)
        self._state = self._first_state()
        instance = self.custom_click_model(self._env)
        extra_attributes = {"env_rng_": self._env.np_random}
        compiled = compile_or_warn(
            instance, self._entries(), branches.CLICK_MODEL, extra_attributes
        )
        if compiled is None:
            return
        self._compiled = compiled
        self.subject = ObjectSubject(compiled, self._replay)
        self.behaviour = Behaviour(*compiled.entries[:2])
        if self.is_contextual:
            self.sample_context = compiled.entries[2]

    def _compiled_behaviour(self) -> None:
        return None  # `__init__` compiles the user's class, once the env's features are known.

    def _first_state(self) -> _ModelState:
        model = self._model
        # Reading these runs the user's methods, which must happen before numba is given the object.
        best_list, best_reward = model.best_ranking, np.array([model.best_reward])
        contexts = model.state if self.is_contextual else None
        if contexts is not None:
            best_list, best_reward = contexts.now.best_list, contexts.now.best_reward
        return _ModelState(
            address=0,
            weights=model.padded_weights,
            features=self.features.copy() if contexts is None else self.features,
            best_list=best_list,
            best_reward=best_reward,
            contexts=contexts,
            totals=model.totals,
            rewards=np.zeros(4),
            counterexample=np.zeros((2, self.n_slots), np.int64),
        )

    def _entries(self) -> list[Entry]:
        """Return the source of each kernel, with example arguments to compile it for."""
        model, state = self._model, self._state
        features = "state.features" if self.features.size else "None"
        if self.is_contextual:
            features += ".copy()"  # The method may keep the table, which the next round overwrites.
        optional = dict.fromkeys(("clicks", "expected_reward", "best_ranking", "reward"), "")
        optional |= dict.fromkeys(model.methods_with_features, f", features={features}")
        reward_line = _REWARD_LINE.format(**optional) if model.has_reward else ""

        def entry(source: str, methods: list[str], *example: Any) -> Entry:
            source = source.format(reward_line=reward_line, **optional)
            return Entry(methods[0], source, (state, *example), _HELPERS, tuple(methods[1:]))

        slots = np.zeros(self.n_slots, np.int64)
        responding = ["clicks", "reward"] if model.has_reward else ["clicks"]
        entries = [
            entry(_EXPECTED_REWARD_SOURCE, ["expected_reward"], slots),
            entry(_CLICKS_SOURCE, responding, slots, model.stream, slots),
        ]
        if self.is_contextual:
            entries.append(entry(_NEXT_ROUND_SOURCE, ["best_ranking", "expected_reward"]))
        return entries

    @property
    def click_model_arguments(self) -> tuple[Any, Words, float]:
        _, stream, best_reward = super().click_model_arguments
        return self._state._replace(address=self._compiled.address), stream, best_reward

    def _replay(self, shown: Ints, feedback: Ints) -> Callable[[], list[Result]]:
        """Return a function that repeats the last round in Python, and pairs up the results."""
        model, state = self._model, self._state
        expected, reward = state.rewards.item(_EXPECTED), state.rewards.item(_REWARD)
        next_best_reward = state.best_reward.item()

        def play_in_python() -> list[Result]:
            python_feedback = np.zeros_like(feedback)
            python_expected = model.calls.expected_reward(model.state, shown)
            python_reward = model.calls.respond(model.state, shown, None, python_feedback)
            if isinstance(model, CustomContextModel):
                model.sample_context()
            return [
                Result("expected_reward gives", expected, python_expected),
                Result("clicks gives the feedback", feedback, python_feedback),
                Result("reward gives", reward, python_reward),
                Result("the next best_ranking is worth", next_best_reward, model.best_reward),
            ]

        return play_in_python

    def finish(self) -> None:
        """Copy the state back to the user's object, and warn if its methods are inconsistent."""
        self._compiled.store()
        rewards = self._state.rewards.tolist()
        better, supposed_best = self._state.counterexample.tolist()
        self._model.warn_if_better(better, rewards[_BETTER], supposed_best, rewards[_SUPPOSED_BEST])
        self._model.warn_if_rewards_disagree()
