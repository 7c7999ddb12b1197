"""The compiled loop, which plays many rounds with no Python between them.

The loop calls the kernels (small numba functions) of the agent and of the click model. It shows the
same lists as the Gymnasium loop in `episode.py`. `compiled_click_model.py` provides the kernels
for a user's `@compiled` click model.

Compiled code can differ from its Python source. So if any of it is the user's, a `Checker` replays
some rounds in Python, and raises a `Mismatch` if the results differ.
"""

import time
from typing import Any, NamedTuple

import numpy as np

from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import compile_for, kernel
from _cascade_core.numba_internals import entry_point
from _cascade_core.spaces import STATE, STEP
from cascade_agents.compiling.branches import tally
from cascade_agents.compiling.check import BatchResult, Checker, Mismatch
from cascade_agents.compiling.classes.adapters import ClassAgent
from cascade_agents.compiling.decorator import has_compiled_decorator
from cascade_agents.fast.base.agent import CompiledAgent, View
from cascade_agents.fast.base.order import arrange, update_position_test
from cascade_gym.click_models.base import (
    replace_repeats,
    score_round_kernel,
)
from cascade_gym.envs.compiled import CompiledEnv
from cascade_gym.experiments.execution.compiled_click_model import CustomModelEnv
from cascade_gym.experiments.execution.metrics import UNKNOWN_ROUND, Episode, RoundCell

# Python sees Ctrl-C only between calls of the loop, so each call is sized to take about this long.
_SECONDS_PER_CALL = 0.05
# The first call plays one round. From each call to the next, that grows by at most this factor.
_MAX_CHUNK_GROWTH = 16


class CompiledRun(NamedTuple):
    """An agent and an env that are ready for the compiled loop."""

    agent: CompiledAgent | ClassAgent
    env: CompiledEnv
    view: View  # the part of the env that the agent may see


def compile_for_loop(agent: Any, env: Any, *, compile_classes: bool) -> CompiledRun | None:
    """Compile an agent and a freshly reset env, or return `None` if they need the Gymnasium loop.

    `compile_classes` says whether to try a user's classes that are decorated with `@compiled`.
    """
    is_class_agent = compile_classes and ClassAgent.fits(agent)
    if not (CompiledEnv.fits(env) and (is_class_agent or CompiledAgent.fits(agent))):
        return None
    compiled_env = _compile_env(env, compile_classes)
    if compiled_env is None:
        return None
    view = View(
        compiled_env.features,
        compiled_env.n_offered,
        compiled_env.is_contextual,
        np.zeros(1),  # the last reward
        compiled_env.session,  # the user's state, and the step within the session
    )
    if not is_class_agent:
        return CompiledRun(CompiledAgent(agent, view.is_contextual), compiled_env, view)
    sessions = compiled_env.visits is not None
    class_agent = ClassAgent.of(agent, view, compiled_env.n_items, compiled_env.n_slots, sessions)
    return None if class_agent is None else CompiledRun(class_agent, compiled_env, view)


def _compile_env(env: Any, compile_classes: bool) -> CompiledEnv | None:
    custom_model = CompiledEnv.custom_click_model(env)
    if custom_model is None:
        return CompiledEnv(env)
    if not (compile_classes and has_compiled_decorator(custom_model)):
        return None
    model_env = CustomModelEnv(env)
    return None if model_env.behaviour is None else model_env  # `behaviour` holds its kernels.


def has_compiled_class(agent: Any, env: Any) -> bool:
    """Return whether the loop could play a `@compiled` agent or click model on this env."""
    return CompiledEnv.fits(env) and (
        has_compiled_decorator(agent) or has_compiled_decorator(CompiledEnv.custom_click_model(env))
    )


@kernel
def _play_rounds(
    choose: Any,
    learn: Any,
    set_context: Any,
    expected_reward: Any,
    respond: Any,
    sample_context: Any,
    view: View,
    agent: tuple[Any, Words, Ints, Ints],
    order: Any,
    repeat_flags: Any,
    click_model: tuple[Any, Words, float],
    outputs: tuple[Ints, Floats, Ints, Ints, Ints],
    branch_counters: Any,
    t: int,
    played: int,
    until: int,
    totals: tuple[float, float, int, int],
) -> tuple[int, bool, tuple[float, float, int, int]]:
    """Play up to round `until`, or stop early after a round that must be checked against Python.

    The first three arguments are the agent's kernels, and the next three the click model's. An
    argument that a run doesn't need is `None`, and numba then removes its branch.

    Args:
        order: The state of the agent's `order` option, which rearranges the chosen items.
        repeat_flags: Scratch space for finding repeated items, if the agent might show any.
        branch_counters: How often each branch of the user's code has run. A round is checked when
            one of those counts reaches a power of two.
        t: The agent's own round number, which includes any earlier runs.
        played: The number of rounds of this run so far.

    Returns:
        The new `played`, whether the last round must be checked, and the new `totals`.
    """
    # The agent numbers the items in its own order, and `item_at` maps that to the env's numbers.
    agent_state, agent_stream, ranking, item_at = agent
    model_state, model_stream, best_reward = click_model
    logged_rounds, curves, shown, observation, log = outputs
    regret, reward, best_rounds, repeats = totals
    next_logged = 0  # an index into `logged_rounds`
    while logged_rounds[next_logged] <= played:
        next_logged += 1
    needs_check = False
    while played < until and not needs_check:
        # The agent chooses a list.
        if set_context is not None:
            set_context(agent_state, view.features, view.n_offered[0])
            for slot in range(ranking.size):  # The last list referred to other candidates.
                ranking[slot] = slot
        choose(agent_state, t, agent_stream, ranking)
        if order is not None:
            arrange(order, agent_state.counts.examined, ranking)
        for slot in range(ranking.size):
            shown[slot] = item_at[ranking[slot]]
            observation[slot] = 0
        if repeat_flags is not None:
            repeats += replace_repeats(shown, repeat_flags)

        # The click model responds.
        round_reward, _, round_regret = score_round_kernel(
            expected_reward, respond, model_state, model_stream, best_reward, shown, observation
        )
        regret += round_regret
        reward += round_reward
        best_rounds += round_regret <= 0  # Adding a bool avoids a branch in this hot loop.

        # The agent learns.
        view.reward[0] = round_reward
        learn(agent_state, t, ranking, observation)
        if order is not None:
            update_position_test(order, ranking, observation)

        # Record the round, and move on to the next.
        if log.size:
            for slot in range(shown.size):
                log[played, 0, slot] = item_at[ranking[slot]]
                log[played, 1, slot] = observation[slot]
                if log.shape[1] > 2:  # Only the log of an env with sessions has these rows.
                    log[played, 2, slot] = view.session[STATE]
                    log[played, 3, slot] = view.session[STEP]
        if sample_context is not None:
            best_reward = sample_context(model_state)
        t += 1
        played += 1
        if played == logged_rounds[next_logged]:
            curves[0, next_logged] = regret
            curves[1, next_logged] = reward
            next_logged += 1
        if branch_counters is not None:
            for counters in branch_counters:
                needs_check |= tally(counters)
    return played, needs_check, (regret, reward, best_rounds, repeats)


def play_compiled(
    compiled: CompiledRun, logged_rounds: Ints, current_round: RoundCell, log: Ints
) -> Episode:
    """Play up to round `logged_rounds[-1]`, in one call of the loop for each chunk of rounds."""
    agent, env, view = compiled
    *_, ranking, item_at = agent.memory
    curves = np.zeros((2, logged_rounds.size))  # the cumulative regret and reward
    shown, observation = np.zeros((2, env.n_slots), dtype=np.int64)
    horizon = int(logged_rounds[-1])
    played = 0
    totals = (0.0, 0.0, 0, 0)  # regret, reward, rounds with no regret, repeated items
    # A subject is a user's compiled code, which the checker compares with its Python source.
    subjects = [subject for subject in (agent.subject, env.subject) if subject is not None]
    mutable_state = agent.mutable_state, env.mutable_state
    checker = Checker(subjects, mutable_state, last_round=(shown, observation))

    def loop_arguments(rounds: int) -> tuple[Any, ...]:
        return (
            *agent.rule,
            *(env.behaviour or ()),
            env.sample_context,
            view,
            agent.memory,
            agent.order,
            agent.seen,
            env.click_model_arguments,
            (logged_rounds, curves, shown, observation, log),
            checker.branches,
            agent.round,
            played,
            played + rounds,
            totals,
        )

    loop = entry_point(compile_for(_play_rounds, *loop_arguments(rounds=0)))

    def play_chunk(rounds: int) -> BatchResult:
        reached, needs_check, new_totals = loop(*loop_arguments(rounds))
        return BatchResult(reached - played, needs_check, new_totals)

    chunk_size = 1
    seconds = 0.0
    while played < horizon:
        current_round[0] = UNKNOWN_ROUND
        started = time.perf_counter()
        # If the env's weights drift, a chunk must end there, since Python code updates them.
        max_rounds = env.rounds_before_drift(min(chunk_size, horizon - played))
        rounds, _, totals = checker.play(play_chunk, max_rounds)
        regret, _, _, repeats = totals
        if repeats and env.refuses_repeats:
            # The run restarts in Python, where the env raises its usual error.
            raise Mismatch("The agent", "It repeats an item.", may_be_mistake=True)
        agent.advance(rounds)
        env.record(rounds, regret, item_at[ranking], observation)
        played += rounds
        seconds += time.perf_counter() - started
        chunk_size = min(_MAX_CHUNK_GROWTH * chunk_size, checker.rounds_in(_SECONDS_PER_CALL))
    regret, reward, best_rounds, repeats = totals
    agent.finish(repeats)
    env.finish()
    return Episode(
        regret=float(regret),
        reward=reward,
        seconds=seconds,
        compiled=True,
        steps=logged_rounds,
        curve=curves[0],
        reward_curve=curves[1],
        best_rounds=int(best_rounds),
        ndcg_mean=None if env.ndcg_sum is None else env.ndcg_sum / horizon,
        state_shares=None if env.visits is None else env.visits / horizon,
    )
