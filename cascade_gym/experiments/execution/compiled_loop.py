"""The compiled loop, which plays many rounds with no Python between them.

The loop calls the kernels (small numba functions) of the agent and of the click model. It shows the
same lists as `gymnasium_loop.py`. `compiled_click_model.py` provides the kernels for a user's
`@compiled` click model.

Compiled code can differ from its Python source. So if any of it is the user's, a `Checker` replays
some rounds in Python, and raises a `Mismatch` if the results differ.
"""

import time
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import checks
from _cascade_core.arrays import Floats, Ints, Words
from _cascade_core.jit import compile_for, kernel
from _cascade_core.numba_internals import entry_point
from cascade_agents.compiling.branches import tally
from cascade_agents.compiling.check import BatchResult, Checker, Mismatch
from cascade_agents.compiling.classes.adapters import ClassAgent
from cascade_agents.compiling.decorator import has_compiled_decorator
from cascade_agents.fast.base.agent import CompiledAgent, View
from cascade_agents.fast.base.history import (
    HAS_STOPPED,
    N_UPDATES,
    Delivery,
    History,
    empty_history,
    recall_round,
    store_round,
)
from cascade_agents.fast.base.order import arrange, update_position_test
from cascade_gym.click_models.base import (
    replace_repeats,
    score_round_kernel,
)
from cascade_gym.envs.compiled import CompiledEnv
from cascade_gym.experiments.execution.compiled_click_model import CustomModelEnv
from cascade_gym.experiments.execution.metrics import UNKNOWN_ROUND, Episode, RoundCell
from cascade_gym.experiments.specs.loop_options import LoopOptions

# Python sees Ctrl-C only between calls of the loop, so each call is sized to take about this long.
_SECONDS_PER_CALL = 0.05
# The first call plays one round. From each call to the next, that grows by at most this factor.
_MAX_CHUNK_GROWTH = 16
# The regret, the reward, and the counts of rounds with no regret, repeated items and updates.
Totals = tuple[float, float, int, int, int]


class CompiledRun(NamedTuple):
    """An agent and an env that are ready for the compiled loop."""

    agent: CompiledAgent | ClassAgent
    env: CompiledEnv
    view: View  # the part of the env that the agent may see
    delivery: Delivery


def compile_for_loop(
    agent: Any, env: Any, options: LoopOptions, horizon: int, *, compile_classes: bool
) -> CompiledRun | None:
    """Compile an agent and a freshly reset env, or return `None` if they need the Gymnasium loop.

    `compile_classes` says whether to try a user's classes that are decorated with `@compiled`.
    """
    is_class_agent = compile_classes and ClassAgent.fits(agent)
    # Kernels can't read a Python attribute, as they would have to for `stop_when`.
    has_kernels = CompiledAgent.fits(agent) and not options.has_stop_attribute(agent)
    if not (CompiledEnv.fits(env) and (is_class_agent or has_kernels)):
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
    queue = None
    if options.update_every > 1:
        queue = _empty_queue(compiled_env, rounds=min(options.update_every, horizon))
    delivery = Delivery(queue, options.stop_when, status=np.zeros(2, dtype=np.int64))
    if not is_class_agent:
        return CompiledRun(CompiledAgent(agent, view.is_contextual), compiled_env, view, delivery)
    sessions = compiled_env.visits is not None
    sizes = compiled_env.n_items, compiled_env.n_slots
    class_agent = ClassAgent.of(agent, view, *sizes, sessions, delivery)
    return None if class_agent is None else CompiledRun(class_agent, compiled_env, view, delivery)


def _empty_queue(env: CompiledEnv, rounds: int) -> History:
    """Allocate room for one batch of rounds."""
    n_items, n_features = env.features.shape if env.is_contextual else (0, 0)
    size = rounds * (2 * env.n_slots + n_items * n_features)
    checks.table_size("The size of one batch of update_every rounds", size)
    return empty_history(rounds, env.n_slots, n_items, n_features)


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
    should_stop: Any,
    expected_reward: Any,
    respond: Any,
    sample_context: Any,
    view: View,
    agent: tuple[Any, Words, Ints, Ints],
    order: Any,
    repeat_flags: Any,
    click_model: tuple[Any, Words, float],
    outputs: tuple[Ints, Floats, Ints, Ints, History, Ints],
    queue: Any,
    branch_counters: Any,
    first_t: int,
    played: int,
    until: int,
    totals: Totals,
) -> tuple[int, bool, Totals]:
    """Play up to round `until`, or until the agent stops or a round must be checked against Python.

    The first four arguments are the agent's kernels, and the next three the click model's. An
    argument that a run doesn't need is `None`, and numba then removes its branch.

    Args:
        order: The state of the agent's `order` option, which rearranges the chosen items.
        repeat_flags: Scratch space for finding repeated items, if the agent might show any.
        queue: The `History` in which rounds wait for their update, if feedback comes in batches.
        branch_counters: How often each branch of the user's code has run. A round is checked when
            one of those counts reaches a power of two.
        first_t: The agent's own round number at the start of this run. It counts any earlier runs.
        played: The number of rounds of this run so far.

    Returns:
        The new `played`, whether the last round must be checked, and the new `totals`.
    """
    # The agent numbers the items in its own order, and `item_at` maps that to the env's numbers.
    agent_state, agent_stream, ranking, item_at = agent
    model_state, model_stream, best_reward = click_model
    logged_rounds, curves, shown, observation, log, status = outputs
    regret, reward, best_rounds, repeats, updates = totals
    next_logged = 0  # an index into `logged_rounds`
    while logged_rounds[next_logged] <= played:
        next_logged += 1
    needs_check = has_stopped = False
    n_updates = 0  # in the current round
    while played < until and not (needs_check or has_stopped):
        # The agent chooses a list.
        if set_context is not None:
            set_context(agent_state, view.features, view.n_offered[0])
            for slot in range(ranking.size):  # The last list referred to other candidates.
                ranking[slot] = slot
        choose(agent_state, first_t + updates, agent_stream, ranking)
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

        view.reward[0] = round_reward
        if log.rewards.size:
            store_round(log, played, view, ranking, observation)
        played += 1

        # The agent learns, either at once or when a batch is complete.
        if queue is None:
            n_updates = 1
            learn(agent_state, first_t + updates, ranking, observation)
            if order is not None:
                update_position_test(order, ranking, observation)
            if should_stop is not None:
                has_stopped = should_stop(agent_state)
        else:
            n_updates = 0
            n_waiting = played - updates
            store_round(queue, n_waiting - 1, view, ranking, observation)
            if n_waiting == queue.rewards.size or played == logged_rounds[-1]:
                while n_updates < n_waiting and not has_stopped:
                    recall_round(queue, n_updates, view)
                    if set_context is not None:
                        set_context(agent_state, view.features, view.n_offered[0])
                    old_ranking, old_feedback = queue.rankings[n_updates], queue.feedback[n_updates]
                    learn(agent_state, first_t + updates + n_updates, old_ranking, old_feedback)
                    if order is not None:
                        update_position_test(order, old_ranking, old_feedback)
                    if should_stop is not None:
                        has_stopped = should_stop(agent_state)
                    n_updates += 1
                recall_round(queue, n_waiting - 1, view)  # The env goes on from the latest round.
                # `update` runs only in these rounds, so check the 1st, 2nd, 4th, 8th… of them.
                earlier_batches = updates // queue.rewards.size
                if branch_counters is not None:
                    needs_check = earlier_batches & (earlier_batches + 1) == 0
        updates += n_updates

        # Move on to the next round.
        if sample_context is not None:
            best_reward = sample_context(model_state)
        if played == logged_rounds[next_logged]:
            curves[0, next_logged] = regret
            curves[1, next_logged] = reward
            next_logged += 1
        if branch_counters is not None:
            for counters in branch_counters:
                needs_check |= tally(counters) or has_stopped
    status[N_UPDATES], status[HAS_STOPPED] = n_updates, has_stopped
    return played, needs_check, (regret, reward, best_rounds, repeats, updates)


def play_compiled(
    compiled: CompiledRun, logged_rounds: Ints, current_round: RoundCell, log: History
) -> Episode:
    """Play up to round `logged_rounds[-1]`, in one call of the loop for each chunk of rounds."""
    agent, env, view, (queue, _, status) = compiled
    *_, ranking, item_at = agent.memory
    curves = np.zeros((2, logged_rounds.size))  # the cumulative regret and reward
    shown, observation = np.zeros((2, env.n_slots), dtype=np.int64)
    horizon = int(logged_rounds[-1])
    played = 0
    first_t = agent.round
    totals: Totals = (0.0, 0.0, 0, 0, 0)
    # A subject is a user's compiled code, which the checker compares with its Python source.
    subjects = [subject for subject in (agent.subject, env.subject) if subject is not None]
    checker = Checker(
        subjects,
        others=(agent.mutable_state, env.mutable_state, queue),
        last_round=(shown, observation),
        any_round_may_be_due=queue is not None or agent.should_stop is not None,
    )

    def loop_arguments(rounds: int) -> tuple[Any, ...]:
        return (
            *agent.rule,
            agent.should_stop,
            *(env.behaviour or ()),
            env.sample_context,
            view,
            agent.memory,
            agent.order,
            agent.seen,
            env.click_model_arguments,
            (logged_rounds, curves, shown, observation, log, status),
            queue,
            checker.branches,
            first_t,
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
    while played < horizon and not status[HAS_STOPPED]:
        current_round[0] = UNKNOWN_ROUND
        started = time.perf_counter()
        # If the env's weights drift, a chunk must end there, since Python code updates them.
        max_rounds = env.rounds_before_drift(min(chunk_size, horizon - played))
        rounds, _, totals = checker.play(play_chunk, max_rounds)
        regret, _, _, repeats, updates = totals
        if repeats and env.refuses_repeats:
            # The run restarts in Python, where the env raises its usual error.
            raise Mismatch("The agent", "It repeats an item.", may_be_mistake=True)
        agent.advance(first_t + updates - agent.round)
        env.record(rounds, regret, item_at[ranking], observation)
        played += rounds
        seconds += time.perf_counter() - started
        chunk_size = min(_MAX_CHUNK_GROWTH * chunk_size, checker.rounds_in(_SECONDS_PER_CALL))
    regret, reward, best_rounds, repeats, _ = totals
    curves[:, logged_rounds > played] = [[regret], [reward]]  # They are flat after an early stop.
    log.rankings[:played] = item_at[log.rankings[:played]]  # The loop logs the agent's numbers.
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
        ndcg_mean=None if env.ndcg_sum is None else env.ndcg_sum / played,
        state_shares=None if env.visits is None else env.visits / played,
        rounds=played,
    )
