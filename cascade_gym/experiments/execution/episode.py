"""One agent on one env for one episode, on the quickest loop that fits."""

import dataclasses
import functools
from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core import checks, isolation
from _cascade_core.arrays import Ints, read_only
from _cascade_core.introspection import is_users_module
from _cascade_core.spaces import attribute, context_size, list_sizes, session_size
from cascade_agents.caller import Caller, named_arguments
from cascade_agents.compiling.check import Mismatch
from cascade_agents.compiling.checkpoint import Checkpoint
from cascade_agents.compiling.decorator import CHECKS_ONLY
from cascade_agents.compiling.score_agent import ScoreAgent
from cascade_agents.fast.base.agent import CompiledAgent, compile_ahead
from cascade_agents.from_plain import check_fit
from cascade_agents.registry import facts_of, refuse_misfit
from cascade_gym.envs.base import CompiledEnv, is_bare, warn_of_early_end
from cascade_gym.experiments.execution.compiled_loop import (
    compiled_sides,
    has_marked_class,
    play_compiled,
)
from cascade_gym.experiments.execution.metrics import (
    UNKNOWN_ROUND,
    Episode,
    Recorder,
    RoundMarker,
    blank_pages,
    log_of,
    logged_steps,
    with_test,
)
from cascade_gym.experiments.specs.episodes import (
    check_sessions,
    hard_limits,
    is_episodic,
    next_episode,
)

# One agent on one env for one episode, on the quickest loop that fits.


def run(
    agent: Any,
    env: gym.Env[Any, Any],
    seed: int | None = 0,
    *,
    horizon: int | None = None,
    record: bool = False,
) -> Episode:
    """Reset the env and play one run. The agent keeps what it learns.

    The compiled loop runs when the env is built in and unwrapped, and the agent and any click model
    are built in, a `score_agent` or `@compiled`. Otherwise the Gymnasium loop does. Both give the
    same lists from the same seeds.

    Args:
        agent: Any object with `act` and `update`.
        env: A cascade-gym env, wrapped or not.
        seed: The seed of the env's users. The agent has its own.
        horizon: The number of rounds to play. The default is the env's `horizon`, and a run on a
            bandit stops there at the latest, with a warning. Where episodes end, as sessions do, it
            counts lists over as many as that takes.
        record: Keep every list and its clicks, as the episode's `log`.

    Returns:
        The run's regret and reward, with their curves.

    Raises:
        ValueError: If `agent` is a class or lacks a method, doesn't fit the env or shows a bad
            list. Also if neither the env nor the call has a horizon, a time limit cuts sessions
            short, a state is not numbered from 0, or `record` is set and a wrapper has changed the
            observations.

    Examples:
        >>> import gymnasium as gym
        >>> from cascade_agents import make_agent
        >>> from cascade_gym.experiments import run
        >>> env = gym.make("CascadeBandit-v0", weights=[0.1, 0.6, 0.2], n_slots=1, horizon=1000)
        >>> agent = make_agent("CTS", env, seed=0)
        >>> episode = run(agent, env, seed=0)
        >>> round(episode.regret, 1), episode.best_rounds
        (7.1, 984)
        >>> agent.counts.tolist()  # how often each item was examined
        [7, 984, 9]
    """
    if isinstance(agent, type):
        raise ValueError(
            f"run needs an agent object, not the class {agent.__name__}. Build one, as in "
            f"run({agent.__name__}(…), env), or with make_agent(name, env) if it is built in. "
            "compare takes the class itself."
        )
    if not (hasattr(agent, "act") and hasattr(agent, "update")):
        raise ValueError(
            f"run needs an agent object with act and update, not {checks.brief(agent)}. "
            "Build one with make_agent(name, env)."
        )
    check_sessions(env)
    if CHECKS_ONLY in vars(type(agent)):
        check_fit(agent, facts_of(env, None))
    ends = (attribute(env, "horizon"), env.spec and env.spec.max_episode_steps, horizon)
    if horizon is not None:
        limits = [checks.horizon(end) for end in (horizon, *hard_limits(env, ends[1]))]
    elif session_size(env) is not None and ends[0] is not None:
        limits = [checks.horizon(ends[0])]  # A time limit ends only a session.
    else:
        limits = [checks.horizon(end) for end in ends if end is not None]
    if not limits:
        raise ValueError("This env has horizon=None, so it never ends: pass run(..., horizon=T).")
    pages = None
    if checks.flag("record", record):
        n_slots = facts_of(env, None)["n_slots"]
        if env.observation_space != env.unwrapped.observation_space:
            raise ValueError("record=True needs the env's own observations, which a wrapper hides.")
        pages = blank_pages(min(limits), n_slots, sessions=session_size(env) is not None)
    episode = play(agent, env, seed, logged_steps(min(limits)), [0], pages)
    if pages is not None:
        episode = dataclasses.replace(episode, log=log_of(pages[: episode.steps[-1]]))
    name, asked = ("horizon", horizon) if horizon else ("max_episode_steps", ends[1])
    if asked and episode.steps[-1] < asked:
        warn_of_early_end(int(episode.steps[-1]), name, int(asked))
    return episode


def play(
    agent: Any,
    env: gym.Env[Any, Any],
    seed: int | None,
    steps: Ints,
    marker: RoundMarker,
    pages: Ints | None = None,
) -> Episode:
    """Play with compiled code where there is any. If that differs from its Python, start again."""
    once = functools.partial(_play_once, agent, env, seed, steps, marker, pages)
    is_formula = isinstance(agent, ScoreAgent) and agent._subject() is not None
    if not (is_formula or has_marked_class(agent, env)):
        return once()
    start = _checkpoint(agent, env)
    try:
        if is_formula:
            agent._is_in_a_run = True
        return once()
    except Mismatch as found:
        mismatch = found
    finally:
        if is_formula:
            del agent._is_in_a_run
    start.restore()
    if is_formula:
        agent._leave_to_python()
    if not mismatch.may_be_mistake:
        mismatch.warn(whole_run=True)
    episode = once(classes=False)  # A mistake raises here, at its line.
    if mismatch.may_be_mistake:
        mismatch.warn(whole_run=True)
    return episode


def _checkpoint(agent: Any, env: gym.Env[Any, Any]) -> Checkpoint:
    values = [agent, env.unwrapped.np_random, *isolation.global_generators()]
    # Our own envs need no saving: `reset` starts them afresh from their generator.
    is_ours = is_bare(env) and not is_users_module(type(env.unwrapped).__module__)
    return Checkpoint(values if is_ours else [*values, env])


def _play_once(
    agent: Any,
    env: gym.Env[Any, Any],
    seed: int | None,
    steps: Ints,
    marker: RoundMarker,
    pages: Ints | None,
    classes: bool = True,
) -> Episode:
    problem: Any = env.unwrapped
    is_ours = CompiledAgent.fits(agent) and CompiledEnv.fits(env)
    if is_ours and (agent.n_items, agent.n_slots) != (problem.n_items, problem.n_slots):
        raise ValueError(
            f"The agent is for n_items={agent.n_items}, n_slots={agent.n_slots}, but the env has "
            f"n_items={problem.n_items}, n_slots={problem.n_slots}."
        )
    if (n_features := context_size(env)) is not None:
        if not named_arguments(agent.act, ("features", "available")):
            refuse_misfit(
                getattr(agent, "name", type(agent).__name__), object, {"contextual": True}
            )
        if is_ours and agent.n_features not in (None, n_features):
            raise ValueError(
                f"The agent is for {agent.n_features} features, but the env has {n_features}."
            )
    first, _ = env.reset(seed=seed)
    pages = blank_pages(0, 0) if pages is None else pages
    marker[0] = UNKNOWN_ROUND
    if (sides := compiled_sides(agent, env, classes=classes)) is None:
        return with_test(play_stepwise(agent, env, first, steps, marker, pages), agent, env, seed)
    return with_test(play_compiled(sides, steps, marker, pages), agent, env, seed)


# Play through `env.step`, which suits any agent and any wrapper.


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
