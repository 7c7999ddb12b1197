"""Play one run of an agent on an env.

The compiled loop, which is a single numba function, is used where possible. Otherwise the Gymnasium
loop is, which works for every agent and env.
"""

import functools
from typing import Any

import gymnasium as gym

from _cascade_core import checks, isolation
from _cascade_core.arrays import Ints
from _cascade_core.introspection import is_users_module
from _cascade_core.spaces import attribute, context_size, has_availability, session_size
from cascade_agents.caller import named_arguments
from cascade_agents.compiling.check import Mismatch
from cascade_agents.compiling.checkpoint import Checkpoint
from cascade_agents.compiling.decorator import is_built_in_agent
from cascade_agents.compiling.score_agent import ScoreAgent
from cascade_agents.fast.base.agent import CompiledAgent
from cascade_agents.fast.base.history import History, empty_history
from cascade_agents.from_plain import check_fit
from cascade_agents.registry import check_agent_fits_env, check_respects_availability, env_metadata
from cascade_gym.envs.base import has_built_in_step, warn_of_early_end
from cascade_gym.envs.compiled import CompiledEnv
from cascade_gym.experiments.execution.click_log import empty_log, with_log
from cascade_gym.experiments.execution.compiled_loop import (
    compile_for_loop,
    has_compiled_class,
    play_compiled,
)
from cascade_gym.experiments.execution.gymnasium_loop import play_stepwise
from cascade_gym.experiments.execution.metrics import (
    UNKNOWN_ROUND,
    Episode,
    RoundCell,
    finish_episode,
    logged_steps,
)
from cascade_gym.experiments.specs.episodes import check_sessions, hard_limits
from cascade_gym.experiments.specs.loop_options import LoopOptions
from cascade_gym.experiments.specs.measures import ROUNDS


def run(
    agent: Any,
    env: gym.Env[Any, Any],
    seed: int | None = 0,
    *,
    horizon: int | None = None,
    record: bool = False,
    stop_when: str | None = None,
    update_every: int = 1,
) -> Episode:
    """Reset the env and play one run. The agent keeps what it learns.

    The compiled loop runs when the env is built in and unwrapped, and the agent and any click model
    are built in, a `score_agent` or `@compiled`. Otherwise the Gymnasium loop does. Both give the
    same lists from the same seeds.

    Args:
        agent: Any object with `act` and `update`.
        env: A cascade-gym env, wrapped or not.
        seed: The seed of the env's simulated users. The agent has its own seed.
        horizon: The number of rounds to play. The default is the env's `horizon`, and a run on a
            bandit stops there at the latest, with a warning. On an env with sessions or other
            episodes, the horizon counts the lists of all episodes together.
        record: Keep all that the agent saw, as the episode's `log`, `features` and `available`.
        stop_when: The name of an attribute of the agent. The run ends after the first `update` that
            leaves it true. An agent without that attribute runs to the horizon.
        update_every: Deliver the feedback in batches: this many calls of `act`, and then their
            calls of `update`, in order. A last, partial batch is delivered at the horizon.

    Returns:
        The run's regret and reward, with their curves.

    Raises:
        ValueError: If `agent` is a class or lacks a method, doesn't fit the env or shows a bad
            list. Also if neither the env nor the call has a horizon, a time limit cuts sessions
            short, a state is not numbered from 0, `record` is set and a wrapper has changed the
            observations, or the agent can't learn from batches.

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
    options = LoopOptions(stop_when, update_every)
    check_sessions(env)
    time_limit = env.spec.max_episode_steps if env.spec else None
    n_rounds = _rounds_to_play(env, horizon, time_limit)
    log = empty_log(env, n_rounds) if checks.flag("record", record) else None
    episode = play(agent, env, seed, logged_steps(n_rounds), [0], options, log)
    if log is not None:
        episode = with_log(episode, log, sessions=session_size(env) is not None)
    if stop_when is not None:
        episode.measures[ROUNDS] = episode.rounds
    rounds_played = int(episode.steps[-1])
    requested = horizon or time_limit
    if requested and rounds_played < requested:
        argument = "horizon" if horizon else "max_episode_steps"
        warn_of_early_end(rounds_played, argument, int(requested))
    return episode


def _rounds_to_play(env: gym.Env[Any, Any], horizon: int | None, time_limit: int | None) -> int:
    """Return the smallest of the limits that apply to this run."""
    env_horizon = attribute(env, "horizon")
    if horizon is not None:
        limits = [horizon, *hard_limits(env, time_limit)]
    elif session_size(env) is not None and env_horizon is not None:
        limits = [env_horizon]  # A time limit ends only a session, and not the run.
    else:
        limits = [limit for limit in (env_horizon, time_limit) if limit is not None]
    if not limits:
        raise ValueError("This env has horizon=None, so it never ends: pass run(..., horizon=T).")
    return min(checks.horizon(limit) for limit in limits)


def play(
    agent: Any,
    env: gym.Env[Any, Any],
    seed: int | None,
    logged_rounds: Ints,
    current_round: RoundCell,
    options: LoopOptions,
    log: History | None = None,
) -> Episode:
    """Reset the env and play a run. Restart in Python if a user's code differs when compiled.

    The curves are recorded at `logged_rounds`, the last of which ends the run. `current_round[0]`
    is kept up to date for error messages. Each list and its feedback are written into any `log`.
    """
    options.check_agent(agent)
    if log is None:
        log = empty_history(rounds=0, n_slots=0)  # Both loops take this to mean "don't record".
    play_once = functools.partial(
        _play_once, agent, env, seed, logged_rounds, current_round, options, log
    )
    is_compiled_score_agent = isinstance(agent, ScoreAgent) and agent._subject() is not None
    if not (is_compiled_score_agent or has_compiled_class(agent, env)):
        return play_once()
    checkpoint = _checkpoint(agent, env)
    try:
        if is_compiled_score_agent:
            agent._is_in_a_run = True  # This makes the agent pass any `Mismatch` on to us.
        return play_once()
    except Mismatch as error:
        mismatch = error
    finally:
        if is_compiled_score_agent:
            del agent._is_in_a_run
    checkpoint.restore()
    if is_compiled_score_agent:
        agent._leave_to_python()
    if not mismatch.may_be_mistake:
        mismatch.warn(whole_run=True)
    # If the cause is a bug in the user's code, Python now raises at the faulty line. That error
    # explains more than the warning, which is therefore put off until the run has succeeded.
    episode = play_once(compile_classes=False)
    if mismatch.may_be_mistake:
        mismatch.warn(whole_run=True)
    return episode


def _checkpoint(agent: Any, env: gym.Env[Any, Any]) -> Checkpoint:
    """Save all the state that is needed to restart the run."""
    values = [agent, env.unwrapped.np_random, *isolation.global_generators()]
    # A built-in env needn't be saved, because `reset` rebuilds its state from its generator.
    is_built_in = has_built_in_step(env) and not is_users_module(type(env.unwrapped).__module__)
    return Checkpoint(values if is_built_in else [*values, env])


def _play_once(
    agent: Any,
    env: gym.Env[Any, Any],
    seed: int | None,
    logged_rounds: Ints,
    current_round: RoundCell,
    options: LoopOptions,
    log: History,
    compile_classes: bool = True,
) -> Episode:
    _check_agent_fits_env(agent, env)
    first_observation, _ = env.reset(seed=seed)
    current_round[0] = UNKNOWN_ROUND
    horizon = int(logged_rounds[-1])
    compiled = compile_for_loop(agent, env, options, horizon, compile_classes=compile_classes)
    if compiled is None:
        episode = play_stepwise(
            agent, env, first_observation, logged_rounds, current_round, options, log
        )
    else:
        episode = play_compiled(compiled, logged_rounds, current_round, log)
    options.warn_if_misspelt(agent)
    return finish_episode(episode, agent, env, seed)


def _check_agent_fits_env(agent: Any, env: gym.Env[Any, Any]) -> None:
    if is_built_in_agent(agent):  # one of the agents in `from_plain.py`
        check_fit(agent, env_metadata(env, None))
    unwrapped: Any = env.unwrapped
    both_built_in = CompiledAgent.fits(agent) and CompiledEnv.fits(env)
    if both_built_in and (agent.n_items, agent.n_slots) != (unwrapped.n_items, unwrapped.n_slots):
        raise ValueError(
            f"The agent is for n_items={agent.n_items}, n_slots={agent.n_slots}, but the env has "
            f"n_items={unwrapped.n_items}, n_slots={unwrapped.n_slots}."
        )
    name = getattr(agent, "name", type(agent).__name__)
    n_features = context_size(env)
    if n_features is None and has_availability(env):
        check_respects_availability(name, agent)
    if n_features is not None:
        if not named_arguments(agent.act, ("features", "available")):
            # Raise the usual error. `object` stands in for any class that takes no features.
            check_agent_fits_env(name, object, {"contextual": True})
        if both_built_in and agent.n_features not in (None, n_features):
            raise ValueError(
                f"The agent is for {agent.n_features} features, but the env has {n_features}."
            )
