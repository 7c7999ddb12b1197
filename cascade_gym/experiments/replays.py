"""Play the start of a stored run again, to see whether the code still gives the same results.

`reuse.py` decides what to do about a difference. A "row" is one agent in one experiment.
"""

import dataclasses
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import messages
from cascade_gym.experiments.execution.task import (
    NO_MEASURES,
    Failure,
    Finished,
    Task,
    first_difference,
)
from cascade_gym.experiments.experiment import AgentRow, ExperimentState
from cascade_gym.experiments.specs.fingerprints import digest

PROBE_KEY = "probe"  # the key under which the run of `Probe` is stored
PROBE_ROUNDS = 1_000
_REUSED = "Its stored runs are reused, since neither its code nor a file that it opens has changed."

# Runs tasks on the experiment's workers, and returns the outcomes in the same order.
RunTasks = Callable[[list[Task]], list[Finished | Failure]]


class Probe:
    """A deterministic agent whose short run is stored, and replayed to detect changes to an env.

    Its lists depend on a checksum of everything that it has observed, so a change in the env's
    behaviour changes the run. Existing folders hold that run: never change the lists it chooses.
    """

    def __init__(self, n_items: int, n_slots: int, keeps_to_available: bool = False) -> None:
        self.n_items, self.n_slots, self.keeps_to_available = n_items, n_slots, keeps_to_available
        self.checksum = 0
        self.features: Any = None

    def act(self, features: Any = None, available: Any = None) -> list[int]:
        if features is not self.features:
            self.features = features
            self.checksum = zlib.crc32(np.asarray(features, "<f4").tobytes(), self.checksum)
        ranking = [(self.checksum + slot) % self.n_items for slot in range(self.n_slots)]
        if not self.keeps_to_available:
            return ranking
        offered = np.argsort(np.equal(available, 0), kind="stable")  # available items first
        n_choices = max(int(np.count_nonzero(available)), self.n_slots)
        return [int(offered[(self.checksum + slot) % n_choices]) for slot in range(self.n_slots)]

    def update(self, ranking: Any, observation: Any) -> None:
        self.checksum = zlib.crc32(np.asarray(observation, "<i8").tobytes(), self.checksum + 1)


class Replay(NamedTuple):
    """A stored run to play again, as a check on either the env or the row's agent."""

    row: AgentRow
    run: int
    checks_env: bool


def choose_replays(states: Sequence[ExperimentState], probes: list[AgentRow]) -> list[Replay]:
    """Choose the stored runs that check the user's envs and the user's agents."""
    env_rows = [probe for probe in probes if probe.stored]
    agent_rows = []
    for state in states:
        rows = [row for row in state.rows if row.stored]
        agent_rows += [row for row in rows if row.spec.content.has_users_code]
        if not state.experiment.problem.built_in:
            # Also check the env with one built-in agent, whose run can be longer than the probe's.
            built_in_rows = [row for row in rows if row.spec.content.built_in]
            env_rows += built_in_rows[:1]
    # The last run is replayed, since it would also reveal state that leaked from earlier runs.
    return [
        Replay(row, run=max(row.stored), checks_env=row in env_rows)
        for row in env_rows + agent_rows
    ]


def replay_task(replay: Replay, index: int, seconds: float) -> Task:
    """Return a task for the start of the stored run, cut to take about `seconds`."""
    record = replay.row.stored[replay.run]
    logged_rounds = replay.row.state.manifest["steps"]
    stored_rounds = logged_rounds[len(record["regret"]) - 1]  # A probe stops before the horizon.
    rounds = stored_rounds * seconds / max(record["seconds"], seconds)
    task = replay.row.task(index, replay.run, rounds)
    return dataclasses.replace(task, is_replay=True, measures=NO_MEASURES)


def replay_mismatch(
    replay: Replay,
    task: Task,
    outcome: Finished | Failure,
    run_tasks: RunTasks,
    *,
    cause_is_known: bool,
) -> str | None:
    """Describe where a replay differs from its stored run.

    The result is `None` if they agree, and also if the replay is no evidence of a change: when it
    failed, or when the code gives different results each time. A failed replay marks the row as
    failed, unless the agent is a script. A script is replayed in a partial copy of its folder,
    which may itself be why it failed.
    """
    if isinstance(outcome, Failure):
        is_script = replay.row.spec.content.own_process
        if not is_script:
            replay.row.failure = outcome.message
        elif not cause_is_known:
            # The message is 'The agent "X" failed in run N: ERROR', and then any traceback.
            error = outcome.message.partition(": ")[2].partition("\n")[0]
            messages.warn(
                f"{task.label} can't be replayed in a copy of this folder ({error}). {_REUSED}"
            )
        return None
    mismatch = first_difference(task, outcome, replay.row.stored[task.run])
    if not mismatch:
        return None
    if not cause_is_known:  # Replay again, to tell changed code from code that isn't repeatable.
        (second_outcome,) = run_tasks([task])
        if first_difference(task, second_outcome, outcome._asdict()):
            _warn_not_repeatable(replay)
            return None
    return f"In a replay of run {task.run}, {mismatch}."


def code_hash(row: AgentRow) -> str:
    """Hash an agent's code without its parameters, so that rows with the same code share a hash."""
    identity = row.agent["identity"]
    return digest([identity.get(part) for part in ("agent", "source", "policy")])


def _warn_not_repeatable(replay: Replay) -> None:
    problem = replay.row.state.experiment.problem
    subject = problem.subject if replay.checks_env else replay.row.agent["label"]
    # Only one warning is shown for each topic. A user's env is a single topic, because if the env
    # isn't repeatable, then every agent seems not to be.
    suspect = code_hash(replay.row) if problem.built_in else problem.subject
    messages.warn(
        f"{subject} isn't repeatable: two replays from the same seeds differ. {_REUSED} To make it "
        "repeatable, take all its random numbers from the seed that it is given.",
        topic=f"repeatable {suspect}",
    )
