"""Decide which stored runs are still those that the code gives.

A run's code must have the same fingerprint, and every file that it read must be unchanged. Neither
shows what only C code opens, so the start of one stored run is also played again.
"""

import dataclasses
import functools
import json
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from _cascade_core import messages
from cascade_gym.experiments.execution.serialization import Serialized
from cascade_gym.experiments.execution.task import Failure, Finished, Task, difference, versions
from cascade_gym.experiments.experiment import AgentRow, ExperimentState, record_of
from cascade_gym.experiments.file_versions import FileVersions, newly_read, shown, upgraded
from cascade_gym.experiments.specs.agents import ClassSpec
from cascade_gym.experiments.specs.fingerprints import OPAQUE, digest
from cascade_gym.experiments.specs.old_fingerprints import as_earlier_releases
from cascade_gym.experiments.specs.reads import Reads
from cascade_gym.experiments.specs.user_code import Code
from cascade_gym.experiments.storage import Record, Store, latest_problem

# The replays of one command share this much playing time, but none is cut below the second figure.
REPLAY_SECONDS, SHORTEST_REPLAY_SECONDS = 0.5, 0.01
PROBE_KEY, PROBE_ROUNDS = "probe", 1_000
_REUSED = "Its stored runs are reused, since neither its code nor a file that it opens has changed."
# Carries tasks out where the runs go, and keeps their order.
Play = Callable[[list[Task]], list[Finished | Failure]]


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

    def __init__(self, store: Store, versions: FileVersions, note: Callable[[str], None]) -> None:
        self._store, self._versions, self._note = store, versions, note
        self._seconds = REPLAY_SECONDS
        self._changed_code: set[str] = set()
        # Runs with no record of files keep the third release's fingerprint, which covers more.
        self._old_identities: dict[AgentRow, Record] = {}

    def fill(self, states: Sequence[ExperimentState], play: Play) -> None:
        """Refuse another problem, or else enter each experiment in the store."""
        stored = [self._stored_manifest(state) for state in states]
        for state, manifest in zip(states, stored, strict=True):
            state.manifest["steps"] = manifest["steps"]
            for row in state.rows:
                self._find_stored_runs(row, manifest["agents"])
        probes = [self._probe(state) for state in states if not state.experiment.problem.built_in]
        self._replay(_replays(states, probes), play)
        for state in (probe.state for probe in probes if not probe.stored):
            if file := self._versions.changed(
                self._reads_of_env(state), state.experiment.problem.folder
            ):
                raise self._other_problem(state, f"{file} is not as it was.")
        for row in (row for state in states for row in state.rows):
            if row.stored and _code_of(row) in self._changed_code:
                self._start_again(row)
            if (identity := self._old_identities.pop(row, None)) and row.stored:
                row.agent["identity"] = identity
        for state, manifest in zip(states, stored, strict=True):
            self._store.register(state.experiment.name, state.manifest, latest_problem(manifest))
            state.manifest["problem"] = manifest["problem"]
        new = [probe for probe in probes if not probe.stored]
        tasks = [probe.task(at, 0, PROBE_ROUNDS) for at, probe in enumerate(new)]
        for probe, task, outcome in zip(new, tasks, play(tasks), strict=True):
            if not isinstance(outcome, Failure):  # The agents' runs will report it.
                self._versions.conflict(outcome.reads.values())
                name = probe.state.experiment.name
                self._store.save_run(name, PROBE_KEY, record_of(task, outcome))

    def _stored_manifest(self, state: ExperimentState) -> Record:
        """Return what the folder has on this experiment, unless that is another problem."""
        experiment, problem = state.experiment, state.manifest["problem"]
        stored = self._store.manifest(experiment.name, missing=state.manifest | {"agents": []})
        then, now = stored.get("code"), state.manifest.get("code")
        if digest(latest_problem(stored)) == digest(problem):
            return stored
        hint, others = "", []
        if then and now:
            # Its file has changed, but perhaps only in an agent that it also holds.
            texts = {key: latest_problem(stored).get(key) for key in experiment.problem.text_keys}
            others = [problem | texts] if then["hash"] and then["hash"] == now["hash"] else []
            if edited := [pair[0] for pair in now["files"] if pair not in then["files"]]:
                hint = (
                    f" Its runs are of the env as it was before an edit to {' and '.join(edited)}."
                )
        elif self._is_old(state, stored["agents"]):
            others = as_earlier_releases(
                functools.partial(experiment.identity, experiment.example())
            )
            state.manifest["problem"] = next(iter(others), problem)  # as in `_old_identities`
        try:
            self._store.refuse_other_problem(experiment.name, problem, *others)
        except ValueError as refusal:
            raise ValueError(f"{refusal}{hint or self._upgrade_hint(state, stored)}") from None
        return stored

    def _is_old(self, state: ExperimentState, agents: list[Record]) -> bool:
        """Say whether any run of these agents lacks the record of files, or they have none."""
        runs = [run for agent in agents for run in self._runs(state, agent["key"]).values()]
        return not runs or any("reads" not in run for run in runs)

    def _find_stored_runs(self, row: AgentRow, agents: list[Record]) -> None:
        """Go by the fingerprints. Among versions that have the same, go by the files."""
        experiment, spec = row.state.experiment, row.spec.content
        namesakes = [agent for agent in agents if agent["label"] == row.agent["label"]]
        namesakes.sort(key=lambda agent: not agent["current"])
        keys = _keys_with([row.agent["identity"]], namesakes)
        old = [agent for agent in namesakes if not keys and self._is_old(row.state, [agent])]
        if old and (keys := _keys_with(earlier := experiment.earlier_identities(spec), old)):
            self._old_identities[row] = earlier[0]
        versions = {key: self._runs(row.state, key) for key in keys or [row.agent["key"]]}
        fitting = (key for key, runs in versions.items() if runs and not self._edit(row, runs))
        row.agent["key"] = next(fitting, next(iter(versions)))
        row.stored = versions[row.agent["key"]]
        row.records = {run: record for run, record in row.stored.items() if run < experiment.runs}
        if namesakes and not (keys or row.stored or row.failure):
            before = None if namesakes[0] in old else namesakes[0]["identity"]
            self._say_it_has_changed(row, before)

    def _edit(
        self, row: AgentRow, runs: dict[int, Record], replayed: Sequence[Reads] = ()
    ) -> str | None:
        """Name a file that the agent read in these runs, and that has changed since."""
        stored = _reads(runs.values(), "agent")
        # The third release kept the modules that a script had loaded. They may be on a cluster.
        for run in runs.values():
            loaded = run.get("measures", {}).get("files", {})
            files = {Path(file).as_posix(): loaded[file] for file in loaded if Path(file).exists()}
            stored.append({"files": files, "cwd": None, "folder": None})
        return self._versions.changed(stored, row.spec.content.folder, replayed)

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

    def _say_it_has_changed(self, row: AgentRow, before: Record | None) -> None:
        """`before` is its last identity, unless that is an earlier release's."""
        label, now, source = row.agent["label"], row.agent["identity"], row.spec.content.source
        if OPAQUE in (text := json.dumps(now)):
            what = text.partition(OPAQUE)[2].partition(")")[0]
            messages.warn(
                f"{label} runs again, since {OPAQUE}{what}, which may have changed. To have its "
                "runs reused, make that object in __init__."
            )
        elif source and before and now.get("source") != before.get("source"):
            self._note(_has_changed(label, f"{shown(source.path)} is not as it was."))
        else:
            self._note(_has_changed(label))

    def _runs(self, state: ExperimentState, key: str) -> dict[int, Record]:
        return self._store.runs(
            state.experiment.name,
            key,
            lambda path: messages.warn(f"The stored run {path} is damaged: redoing it."),
        )

    def _probe(self, state: ExperimentState) -> AgentRow:
        """Return a row outside the results, which tests the env whichever agents are asked for."""
        spec = ClassSpec(PROBE_KEY, None, Code(_Probe), {})
        runs = self._runs(state, PROBE_KEY)
        return AgentRow(state, Serialized(spec), {"label": PROBE_KEY}, stored=runs)

    def _replay(self, replays: list[_Replay], play: Play) -> None:
        if not replays:
            return
        share = max(self._seconds / len(replays), SHORTEST_REPLAY_SECONDS)
        self._seconds /= 4  # `tune` comes back for each batch of trials.
        tasks = [_start_of(replay, number, share) for number, replay in enumerate(replays)]
        for replay, task, outcome in zip(replays, tasks, play(tasks), strict=True):
            if replay.tests_the_env:
                self._test_env(replay, task, outcome, play)
            else:
                self._test_agent(replay, task, outcome, play)

    def _test_env(
        self, replay: _Replay, task: Task, outcome: Finished | Failure, play: Play
    ) -> None:
        state, problem = replay.row.state, replay.row.state.experiment.problem
        stored, replayed = self._reads_of_env(state), _reads([outcome._asdict()], "env")
        file = self._versions.changed(stored, problem.folder, replayed)
        cause = file and f"{file} is not as it was."
        for new in replayed if "reads" in replay.row.stored[task.run] else ():
            if added := newly_read(stored, new, modules_too=problem.maker.code.from_a_file):
                cause = cause or f"It now reads {added}."
        differs = self._difference(replay, task, outcome, play, is_explained=bool(cause))
        if cause or differs:
            raise self._other_problem(state, _causes(cause, differs))
        for new in _reads([outcome._asdict()], "env's import"):
            if package := upgraded(_reads(replay.row.stored.values(), "env's import"), new):
                messages.warn(
                    f"{package}, which {problem.subject} imports. The start of a run is the same, "
                    "so the stored runs are reused. To be sure of them, use another folder."
                )

    def _reads_of_env(self, state: ExperimentState) -> list[Reads]:
        """Take those of every stored run, whether or not its agent is asked for now."""
        agents = self._store.manifest(state.experiment.name, missing={"agents": []})["agents"]
        keys = [PROBE_KEY, *(agent["key"] for agent in agents)]
        return _reads((run for key in keys for run in self._runs(state, key).values()), "env")

    def _other_problem(self, state: ExperimentState, cause: str) -> ValueError:
        return ValueError(
            f"{self._store.folder} holds results for another problem: "
            f"{state.experiment.problem.subject} has changed. {cause} Use another folder."
        )

    def _test_agent(
        self, replay: _Replay, task: Task, outcome: Finished | Failure, play: Play
    ) -> None:
        row, replayed = replay.row, _reads([outcome._asdict()], "agent")
        stored, file = _reads(row.stored.values(), "agent"), self._edit(row, row.stored, replayed)
        cause = file and f"{file} is not as it was."
        for new in replayed if "reads" in row.stored[task.run] else ():
            if added := newly_read(stored, new, modules_too=row.spec.content.source is not None):
                cause = cause or f"It now reads {added}."
            if package := upgraded(stored, new):
                cause = cause or f"{package}."
        if not cause and _code_of(row) in self._changed_code:
            return
        differs = self._difference(replay, task, outcome, play, is_explained=bool(cause))
        if row.failure or not (cause or differs):
            return
        if file and file.endswith(".py"):  # The user knows that an edit to code has this effect.
            self._note(_has_changed(row.agent["label"], cause))
        else:
            messages.warn(_has_changed(row.agent["label"], _causes(cause, differs)))
        if not cause:
            self._changed_code.add(_code_of(row))
        self._start_again(row)

    def _difference(
        self,
        replay: _Replay,
        task: Task,
        outcome: Finished | Failure,
        play: Play,
        *,
        is_explained: bool,
    ) -> str | None:
        """Say where a replay differs from its stored run, unless that shows no change of code."""
        if isinstance(outcome, Failure):
            if not replay.row.spec.content.own_process:
                replay.row.failure = outcome.message
            elif not is_explained:
                cause = outcome.message.partition(": ")[2].partition("\n")[0]
                messages.warn(
                    f"{task.label} can't be replayed in a copy of this folder ({cause}). {_REUSED}"
                )
            return None
        differs = difference(task, outcome, replay.row.stored[task.run])
        if differs and not is_explained and difference(task, play([task])[0], outcome._asdict()):
            _say_it_is_not_repeatable(replay)
            return None
        return differs and f"In a replay of run {task.run}, {differs}."

    def _start_again(self, row: AgentRow) -> None:
        """Give it a key of its own, so that its stored runs stay as an earlier version's."""
        row.records, row.stored = {}, {}
        while self._runs(row.state, row.agent["key"]):
            row.agent["key"] = digest(row.agent["key"])[:16]


def _keys_with(identities: list[Record], agents: list[Record]) -> list[str]:
    digests = set(map(digest, identities))
    return [agent["key"] for agent in agents if digest(agent["identity"]) in digests]


def _reads(runs: Iterable[Record], party: str) -> list[Reads]:
    """Runs of earlier releases have no such record, and nor has a failure."""
    return [run["reads"][party] for run in runs if party in run.get("reads", {})]


def _has_changed(label: str, cause: str | None = None) -> str:
    first = f"{label} has changed since its runs were stored, so it runs again."
    return " ".join(filter(None, [first, cause, "The earlier runs are kept."]))


def _causes(known: str | None, differs: str | None) -> str:
    question = "Its code and its files look the same: has anything else that it uses changed?"
    return " ".join(filter(None, [known, differs] if known else [differs, question]))


def _replays(states: Sequence[ExperimentState], probes: list[AgentRow]) -> list[_Replay]:
    """Take each row's last run, which would also show state that leaked from the ones before."""
    of_envs, of_agents = [probe for probe in probes if probe.stored], []
    for state in states:
        stored = [row for row in state.rows if row.stored]
        of_agents += [row for row in stored if row.spec.content.has_users_code]
        if not state.experiment.problem.built_in:  # One of ours gets further than the probe.
            of_envs += [row for row in stored if row.spec.content.built_in][:1]
    return [_Replay(row, max(row.stored), row in of_envs) for row in of_envs + of_agents]


def _start_of(replay: _Replay, number: int, seconds: float) -> Task:
    """Return as much of the run as took `seconds` when it was stored."""
    record = replay.row.stored[replay.run]
    played = replay.row.state.manifest["steps"][len(record["regret"]) - 1]
    rounds = played * seconds / max(record["seconds"], seconds)
    return dataclasses.replace(replay.row.task(number, replay.run, rounds), is_replay=True)


def _code_of(row: AgentRow) -> str:
    """Name an agent's code, whatever its parameters. A change in one row counts for them all."""
    identity = row.agent["identity"]
    return digest([identity.get(part) for part in ("agent", "source", "policy")])


def _say_it_is_not_repeatable(replay: _Replay) -> None:
    problem, label = replay.row.state.experiment.problem, replay.row.agent["label"]
    messages.warn(
        f"{problem.subject if replay.tests_the_env else label} isn't repeatable: two replays from "
        f"the same seeds differ. {_REUSED} Draw only from the seed that it gets.",
        # An env that isn't repeatable makes every agent on it look so.
        topic=f"repeatable {_code_of(replay.row) if problem.built_in else problem.subject}",
    )
