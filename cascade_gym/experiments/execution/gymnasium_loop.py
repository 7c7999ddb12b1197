"""The Gymnasium loop, which calls `act`, `step` and `update` from Python. It suits any agent."""

from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core import messages
from _cascade_core.arrays import Ints, read_only
from _cascade_core.spaces import attribute, context_size, has_availability, list_sizes, session_size
from cascade_agents.caller import Caller
from cascade_agents.fast.base.agent import compile_ahead
from cascade_agents.fast.base.history import History
from cascade_gym.experiments.execution.metrics import Episode, Recorder, RoundCell
from cascade_gym.experiments.specs.episodes import is_episodic, next_episode
from cascade_gym.experiments.specs.loop_options import LoopOptions


def play_stepwise(
    agent: Any,
    env: gym.Env[Any, Any],
    first_observation: Any,
    logged_rounds: Ints,
    current_round: RoundCell,
    options: LoopOptions,
    log: History,
) -> Episode:
    """Play a freshly reset env, with any wrappers, up to round `logged_rounds[-1]`."""
    is_dict = isinstance(first_observation, dict)
    contextual = is_dict and context_size(env) is not None  # Each round has new candidates.
    availability = is_dict and has_availability(env)  # Not every item is on offer in every round.
    sessions = is_dict and session_size(env) is not None  # Each user sees several lists.
    episodic = is_episodic(env)
    caller = Caller(agent, availability, sessions)
    features = attribute(env, "features")
    n_items, _ = list_sizes(env.action_space) or (0, 0)
    fixed_candidates = {
        "features": None if features is None else read_only(np.array(features)),
        "available": read_only(np.ones(n_items, dtype=np.int8)),
    }
    changing = [
        name for name, varies in (("features", contextual), ("available", availability)) if varies
    ]

    def context_of(observation: Any) -> Any:
        """Return the arguments that `act` and `update` may ask for by name."""
        if not (availability or sessions):
            return fixed_candidates
        context = fixed_candidates | {name: observation[name] for name in changing}
        if sessions:
            context |= {"state": int(observation.get("state", 0)), "step": int(observation["step"])}
        return context

    context = context_of(first_observation)
    recorder = start_recorder(agent, env, first_observation, logged_rounds)
    # A contextual env may have padding rows, and says for itself what showing one does.
    checks_availability = availability and not (contextual or sessions) and n_items > 0
    batch = []  # the arguments of each `update` that the agent is still waiting for
    while not recorder.finished:
        current_round[0] = recorder.rounds + 1
        ranking = caller.act(context)
        if changing:  # The env may overwrite its arrays in the step, before `update` reads them.
            context = context | {name: np.array(context[name]) for name in changing}
        observation, reward, terminated, truncated, info = env.step(ranking)
        if checks_availability and _skips_available_items(ranking, context["available"]):
            checks_availability = False  # Warn only once.
            _warn_of_unavailable_item(agent, recorder.rounds + 1)
        feedback = np.array(observation["feedback"] if availability or sessions else observation)
        next_context = context_of(observation)
        next_state = next_context.get("state", 0)
        if len(log.rankings):
            shown = getattr(env.unwrapped, "last_ranking", ranking)
            _log_round(log, recorder.rounds, shown, feedback, reward, context, next_state)
        ends_run = truncated and not (terminated or episodic)
        recorder.record(reward, info, ends_run, context.get("state", 0))

        # Under a wrapper the action may not be a list of items, but for example their scores.
        action = np.array(ranking, dtype=np.int64 if n_items else None)
        batch.append((action, feedback, reward, context, next_state))
        if len(batch) == options.update_every or recorder.finished:
            for arguments in batch:
                caller.update(*arguments)
                if options.should_stop(agent):
                    recorder.stop()
                    break
            batch.clear()

        if (terminated or truncated) and not recorder.finished:
            next_context = context_of(next_episode(env))
        context = next_context
    return recorder.episode()


def _skips_available_items(ranking: Any, available: Any) -> bool:
    """Return whether a list has an unavailable item, although enough others were on offer."""
    shown = available[np.array(ranking, dtype=np.int64)]
    return bool(not shown.all() and np.count_nonzero(available) >= shown.size)


def _warn_of_unavailable_item(agent: Any, round_number: int) -> None:
    name = type(agent).__name__
    messages.warn(
        f"{name} showed an item that wasn't available, first in round {round_number:,}. available "
        "holds the integers 0 and 1, so select with available == 0, and not with ~available.",
        topic=f"{name} shows unavailable items",
    )


def _log_round(
    log: History, row: int, shown: Any, feedback: Ints, reward: Any, context: Any, next_state: int
) -> None:
    log.rankings[row] = shown
    log.feedback[row] = feedback
    log.rewards[row] = reward
    log.sessions[row] = context.get("state", 0), context.get("step", 0), next_state
    if len(log.features):
        log.features[row] = context["features"]
    if len(log.available):
        log.available[row] = context["available"]


def start_recorder(
    agent: Any, env: gym.Env[Any, Any], first_observation: Any, logged_rounds: Ints
) -> Recorder:
    """Compile whatever the first round would, so that it isn't timed, and start a `Recorder`."""
    getattr(env.unwrapped, "optimal_reward", None)  # Reading the property may compile code.
    compile_ahead(agent)
    shows_state = isinstance(first_observation, dict) and "state" in first_observation
    sizes = session_size(env) if shows_state else None
    n_states, _ = sizes or (0, 0)
    return Recorder(logged_rounds, n_states)
