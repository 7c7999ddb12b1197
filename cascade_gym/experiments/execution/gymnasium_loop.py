"""Play through `env.step`, which suits any agent and any wrapper."""

from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core.arrays import Ints, read_only
from _cascade_core.spaces import attribute, context_size, list_sizes, session_size
from cascade_agents.caller import Caller
from cascade_agents.fast.base.agent import compile_ahead
from cascade_gym.experiments.execution.metrics import Episode, Recorder, RoundMarker
from cascade_gym.experiments.specs.envs.episodes import is_episodic, next_episode


def play_stepwise(
    agent: Any, env: gym.Env[Any, Any], first: Any, steps: Ints, marker: RoundMarker, pages: Ints
) -> Episode:
    """Play an env that has just given its `first` observation, by `act` and `update`."""
    contextual = isinstance(first, dict) and context_size(env) is not None
    sessions, episodic = isinstance(first, dict) and session_size(env) is not None, is_episodic(env)
    caller, features = Caller(agent, contextual, sessions), attribute(env, "features")
    n_items, _ = list_sizes(env.action_space) or (0, 0)
    fixed = {
        "features": None if features is None else read_only(np.array(features)),
        "available": read_only(np.ones(n_items, dtype=np.int8)),
    }

    def offered(observation: Any) -> Any:
        candidates = observation if contextual else fixed
        if not sessions:
            return candidates
        return candidates | {"state": int(observation["state"]), "step": int(observation["step"])}

    candidates, recorder = offered(first), start_clock(agent, env, first, steps)
    while not recorder.finished:
        marker[0] = recorder.rounds + 1
        ranking = caller.act(candidates)
        observation, reward, terminated, truncated, info = env.step(ranking)
        feedback = observation["feedback"] if contextual or sessions else observation
        if len(pages):
            pages[recorder.rounds, :2] = getattr(env.unwrapped, "last_ranking", ranking), feedback
            if sessions:
                pages[recorder.rounds, 2:] = [candidates["state"]], [candidates["step"]]
        ended, coming = terminated or truncated, offered(observation)
        recorder.enter(
            reward, info, truncated and not (terminated or episodic), candidates.get("state", 0)
        )
        # A wrapper may take other actions than lists of items, such as scores.
        shown = np.array(ranking, dtype=np.int64 if n_items else None)
        caller.update(shown, np.asarray(feedback), reward, candidates, coming.get("state", 0))
        candidates = offered(next_episode(env)) if ended and not recorder.finished else coming
    return recorder.episode()


def start_clock(agent: Any, env: gym.Env[Any, Any], first: Any, steps: Ints) -> Recorder:
    # What the first round would compile is compiled first, so that it isn't timed.
    getattr(env.unwrapped, "optimal_reward", None)
    compile_ahead(agent)
    size = session_size(env) if isinstance(first, dict) else None
    return Recorder(steps, size[0] if size else 0)
