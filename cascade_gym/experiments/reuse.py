"""Decide which stored runs are still those that the code gives.

A fingerprint sees an edit however late in a run it shows, but only an edit to what it can reach.
So the start of one stored run of the user's code is also played again, and must come out the same.
"""

import contextlib
import dataclasses
import functools
import json
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from _cascade_core import run_warnings
from cascade_gym.experiments.execution.serialization import Serialized
from cascade_gym.experiments.execution.task import Failure, Finished, Task, difference, versions
from cascade_gym.experiments.experiment import AgentRow, ExperimentState, record_of
from cascade_gym.experiments.specs import old_fingerprints
from cascade_gym.experiments.specs.agents.plain_class import ClassSpec
from cascade_gym.experiments.specs.fingerprints import OPAQUE, Describe, describe, digest
from cascade_gym.experiments.specs.source_files import digests_of_files
from cascade_gym.experiments.specs.user_code import Code
from cascade_gym.experiments.storage import Record, Store, latest_problem

# The replays of one command share this much playing time, but none is cut below the second figure.
REPLAY_SECONDS, SHORTEST_REPLAY_SECONDS = 0.5, 0.01
PROBE_KEY, PROBE_ROUNDS = "probe", 1_000


class Play(Protocol):
    def __call__(self, tasks: list[Task], *, quickly: bool = False) -> list[Finished | Failure]:
        """Carry tasks out where the runs go, or `quickly` wherever is soonest. Keep their order."""


class _Probe:
    """Its lists depend on all that it has seen, so its run stands for the env's behaviour.

    Stored folders hold that run: never change what it shows.
    """

    def __init__(self, n_items: int, n_slots: int) -> None:
        self.n_items, self.n_slots, self.seen = n_items, n_slots, 0
        self.features: Any = None

    def act(self, features: Any = None) -> list[int]:
        if features is not self.features:
            self.features = features
            self.seen = zlib.crc32(np.asarray(features, "<f4").tobytes(), self.seen)
        return [(self.seen + slot) % self.n_items for slot in range(self.n_slots)]

    def update(self, ranking: Any, observation: Any) -> None:
        self.seen = zlib.crc32(np.asarray(observation, "<i8").tobytes(), self.seen + 1)


class _Replay(NamedTuple):
    row: AgentRow
    run: int
    tests_the_env: bool


class Reuse:
    """Gives rows their stored runs, for all the experiments of one command."""

    def __init__(self, store: Store, note: Callable[[str], None]) -> None:
        self._store, self._note = store, note
        self._seconds = REPLAY_SECONDS
        self._changed_code: set[str] = set()

    def fill(self, states: Sequence[ExperimentState], play: Play) -> None:
        """Refuse another problem, or else enter each experiment in the store."""
        stored = [self._find_stored_runs(state) for state in states]
        probes = [self._probe(state) for state in states if not state.experiment.problem.built_in]
        rows = [row for state in states for row in state.rows]
        for row in rows:
            self._compare_files(row)
        self._replay(_replays(states, probes), play)
        for row in rows:
            if row.records and _code_of(row) in self._changed_code:
                self._start_again(row)
        for state, manifest in zip(states, stored, strict=True):
            self._store.register(state.experiment.name, state.manifest, latest_problem(manifest))
            state.manifest["problem"] = manifest["problem"]
        new = [probe for probe in probes if not probe.records]
        tasks = [probe.task(at, 0, PROBE_ROUNDS) for at, probe in enumerate(new)]
        for probe, task, outcome in zip(new, tasks, play(tasks), strict=True):
            if not isinstance(outcome, Failure):  # The agents' runs will report it.
                name = probe.state.experiment.name
                self._store.save_run(name, PROBE_KEY, record_of(task, outcome))

    def _find_stored_runs(self, state: ExperimentState) -> Record:
        """Go by the fingerprints. Return the manifest that the folder has."""
        experiment, problem = state.experiment, state.manifest["problem"]
        stored = self._store.manifest(experiment.name, missing=state.manifest | {"agents": []})
        if digest(latest_problem(stored)) != digest(problem):
            old = _as_earlier_releases(functools.partial(experiment.identity, experiment.example()))
            try:
                self._store.refuse_other_problem(experiment.name, problem, *old)
            except ValueError as refusal:
                raise ValueError(f"{refusal}{self._upgrade_hint(state, stored)}") from None
        state.manifest["steps"] = stored["steps"]
        for row in state.rows:
            label, identity = row.agent["label"], row.agent["identity"]
            earlier = [agent for agent in stored["agents"] if agent["label"] == label]
            keys = {digest(agent["identity"]): agent["key"] for agent in earlier}
            key = keys.get(digest(identity))
            if keys and key is None:
                digests = map(digest, _as_earlier_releases(row.spec.content.identity))
                key = next((keys[old] for old in digests if old in keys), None)
            row.agent["key"] = key or row.agent["key"]
            found = self._runs(state, row.agent["key"])
            row.records = {run: record for run, record in found.items() if run < experiment.runs}
            if keys and key is None and not (found or row.failure):
                self._say_it_has_changed(label, json.dumps(identity))
        return stored

    def _upgrade_hint(self, state: ExperimentState, stored: Record) -> str:
        """Name any change of Python or NumPy, which changes the hash of the same code or data."""
        if "sha256:" not in json.dumps(stored["problem"]):
            return ""
        records = (
            run for agent in stored["agents"] for run in self._runs(state, agent["key"]).values()
        )
        then, now = next(records, {}).get("versions", {}), versions(with_torch=False)
        changes = [
            f"{name} was {then[name]} and is now {now[name]}"
            for name in ("python", "numpy")
            if then.get(name, now[name]) != now[name]
        ]
        if not changes:
            return ""
        return f" If you have changed nothing, the cause is that {', and '.join(changes)}."

    def _say_it_has_changed(self, label: str, identity: str) -> None:
        if OPAQUE in identity:
            what = identity.partition(OPAQUE)[2].partition(")")[0]
            run_warnings.warn(
                f"{label} runs again, since {OPAQUE}{what}, which may have changed. To have its "
                "runs reused, make that object in __init__."
            )
        else:
            self._note(
                f"{label} has changed since its runs were stored, so it runs again. The earlier "
                "runs are kept."
            )

    def _runs(self, state: ExperimentState, key: str) -> dict[int, Record]:
        return self._store.runs(
            state.experiment.name,
            key,
            lambda path: run_warnings.warn(f"The stored run {path} is damaged: redoing it."),
        )

    def _compare_files(self, row: AgentRow) -> None:
        """Start again if a module that a script's run had loaded has been edited since."""
        stored = [record.get("measures", {}).get("files", {}) for record in row.records.values()]
        now = digests_of_files({file for files in stored for file in files})
        if any(now.get(file, files[file]) != files[file] for files in stored for file in files):
            self._say_it_has_changed(row.agent["label"], "")
            self._start_again(row)

    def _probe(self, state: ExperimentState) -> AgentRow:
        """Return a row outside the results, which tests the env whichever agents are asked for."""
        spec = ClassSpec(PROBE_KEY, None, Code(_Probe), {})
        return AgentRow(state, Serialized(spec), {"label": PROBE_KEY}, self._runs(state, PROBE_KEY))

    def _replay(self, replays: list[_Replay], play: Play) -> None:
        if not replays:
            return
        share = max(self._seconds / len(replays), SHORTEST_REPLAY_SECONDS)
        self._seconds /= 4  # `tune` comes back for each batch of trials.
        tasks = [_start_of(replay, number, share) for number, replay in enumerate(replays)]
        for replay, task, outcome in zip(replays, tasks, play(tasks, quickly=True), strict=True):
            is_settled = not replay.tests_the_env and _code_of(replay.row) in self._changed_code
            if not is_settled and difference(task, outcome, replay.row.records[task.run]):
                self._look_closer(replay, task, play)

    def _look_closer(self, replay: _Replay, task: Task, play: Play) -> None:
        """Play it twice where the runs go, since this process may have other threads or state."""
        (first,) = play([task])
        if isinstance(first, Failure) and replay.row.spec.content.own_process:
            cause = first.message.partition(": ")[2].partition("\n")[0]
            run_warnings.warn(
                f"{task.label} can't be replayed in a copy of this folder ({cause}). Its stored "
                "runs are reused because its source is the same, so a change to a file that it "
                "reads would go unseen."
            )
        elif isinstance(first, Failure):
            replay.row.failure = first.message
        elif differs := difference(task, first, replay.row.records[task.run]):
            if difference(task, play([task])[0], first._asdict()):
                _say_it_is_not_repeatable(replay)
            else:
                self._treat_as_changed(replay, differs)

    def _treat_as_changed(self, replay: _Replay, differs: str) -> None:
        row = replay.row
        question = "Its source looks the same: has a file or a library that it uses changed?"
        if replay.tests_the_env:
            raise ValueError(
                f"{self._store.folder} holds results for another problem: "
                f"{row.state.experiment.problem.subject} has changed. In a replay, {differs}. "
                f"{question} Use another folder."
            )
        self._changed_code.add(_code_of(row))
        run_warnings.warn(
            f"{row.agent['label']} has changed since its runs were stored, so it runs again. In a "
            f"replay of run {replay.run}, {differs}. {question} The earlier runs are kept."
        )

    def _start_again(self, row: AgentRow) -> None:
        """Give it a key of its own, so that its stored runs stay as an earlier version's."""
        row.records = {}
        while self._runs(row.state, row.agent["key"]):
            row.agent["key"] = digest(row.agent["key"])[:16]


def _replays(states: Sequence[ExperimentState], probes: list[AgentRow]) -> list[_Replay]:
    """Take each row's last run, which would also show state that leaked from the ones before."""
    of_envs, of_agents = [probe for probe in probes if probe.records], []
    for state in states:
        stored = [row for row in state.rows if row.records]
        of_agents += [row for row in stored if row.spec.content.has_users_code]
        if not state.experiment.problem.built_in:  # One of ours gets further than the probe.
            of_envs += [row for row in stored if row.spec.content.built_in][:1]
    return [_Replay(row, max(row.records), row in of_envs) for row in of_envs + of_agents]


def _start_of(replay: _Replay, number: int, seconds: float) -> Task:
    """Return as much of the run as took `seconds` when it was stored."""
    record = replay.row.records[replay.run]
    played = replay.row.state.manifest["steps"][len(record["regret"]) - 1]
    rounds = played * seconds / max(record["seconds"], seconds)
    return dataclasses.replace(replay.row.task(number, replay.run, rounds), is_replay=True)


def _code_of(row: AgentRow) -> str:
    """Name an agent's code, whatever its parameters. A change in one row counts for them all."""
    identity = row.agent["identity"]
    return digest([identity.get(part) for part in ("agent", "source", "policy")])


def _say_it_is_not_repeatable(replay: _Replay) -> None:
    problem, label = replay.row.state.experiment.problem, replay.row.agent["label"]
    run_warnings.warn(
        f"{problem.subject if replay.tests_the_env else label} isn't repeatable: two replays from "
        "the same seeds differ. Its stored runs are reused because its source looks the same, so "
        "a change to a file that it reads would go unseen. Draw only from the seed that it gets.",
        # An env that isn't repeatable makes every agent on it look so.
        topic=f"repeatable {_code_of(replay.row) if problem.built_in else problem.subject}",
    )


def _as_earlier_releases(identity: Callable[[Describe], Record]) -> list[Record]:
    """Return the identity as each earlier way of making fingerprints gives it, newest first."""
    found = []
    for earlier in (functools.partial(describe, as_third_release=True), old_fingerprints.describe):
        with contextlib.suppress(Exception):  # Then that release can't have stored it.
            found.append(identity(earlier))
    return found
