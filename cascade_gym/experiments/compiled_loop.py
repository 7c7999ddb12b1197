"""The agent's and the users' kernels in one loop, with no Python between rounds."""

import time
from typing import Any

import gymnasium as gym
import numpy as np

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import compile_for, kernel
from cascade_agents import Agent
from cascade_gym.envs import ClickEnv
from cascade_gym.users.base import settle_kernel

# What `gym.make` adds by itself. Neither changes a step.
_PASSIVE_WRAPPERS = (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)
# Python sees Ctrl-C only between calls, so each is sized to take about this long.
_SECONDS_A_CALL = 0.05


def can_compile(agent: Any, env: Any) -> bool:
    """Say whether the compiled loop would do just what the Gymnasium loop does."""
    while type(env) in _PASSIVE_WRAPPERS and "step" not in vars(env):
        env = env.env
    return (
        _inherits(agent, Agent, "act", "update")
        and _inherits(env, ClickEnv, "step")
        and env._users.behaviour is not None
        and env.render_mode != "human"
    )


def _inherits(instance: Any, base: type, *methods: str) -> bool:
    return isinstance(instance, base) and all(
        getattr(type(instance), name) is getattr(base, name) and name not in vars(instance)
        for name in methods
    )


@kernel
def _play_rounds(
    choose: Any,
    learn: Any,
    expected_reward: Any,
    respond: Any,
    agent: tuple[Any, Words, Ints, Ints],
    users: tuple[Any, Words, float],
    record: tuple[Ints, Floats, Ints, Ints],
    t: int,
    played: int,
    until: int,
    regret: float,
) -> tuple[float, float]:
    state, agent_stream, ranking, item_at = agent
    tastes, users_stream, best = users
    steps, curve, shown, observation = record
    due, reward = 0, 0.0
    while steps[due] <= played:
        due += 1
    while played < until:
        choose(state, t, agent_stream, ranking)
        for slot in range(ranking.size):
            shown[slot], observation[slot] = item_at[ranking[slot]], 0
        regret += best - settle_kernel(expected_reward(tastes, shown), best, shown.size)
        reward += respond(tastes, shown, users_stream, observation)
        learn(state, t, ranking, observation)
        t += 1
        played += 1
        if played == steps[due]:
            curve[due] = regret
            due += 1
    return regret, reward


def play_compiled(agent: Agent, env: ClickEnv, steps: Ints) -> tuple[Floats, float, float]:
    """Play a freshly reset env. Return the regret at `steps`, the total reward and the seconds."""
    users = env._users
    curve = np.zeros(steps.size)
    shown, observation = np.zeros((2, env.n_slots), dtype=np.int64)
    kernels = (*agent._compiled_rule(), *users.compiled_behaviour())

    def arguments(until: int) -> tuple[Any, ...]:
        return (
            *kernels,
            (agent._state, agent._stream, agent._ranking, agent._item_at),
            (users.state, users.stream, users.best_reward),
            (steps, curve, shown, observation),
            agent.round,
            env._rounds,
            until,
            env._cumulative_regret,
        )

    loop = compile_for(_play_rounds, *arguments(0))
    horizon, chunk, total_reward, seconds = int(steps[-1]), 1, 0.0, 0.0
    while env._rounds < horizon:
        rounds = min(chunk, horizon - env._rounds)
        if users.period:
            rounds = min(rounds, users.period - env._rounds % users.period)
        started = time.perf_counter()
        regret, reward = loop(*arguments(env._rounds + rounds))
        elapsed = time.perf_counter() - started
        agent.round += rounds
        env._record(rounds, regret, shown.tolist(), observation.tolist())
        total_reward += reward
        seconds += elapsed
        chunk = max(1, min(16 * chunk, int(rounds * _SECONDS_A_CALL / max(elapsed, 1e-6))))
    return curve, total_reward, seconds
