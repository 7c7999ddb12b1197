"""Decide which stored runs can be reused, because the current code would give the same results.

There are three checks:

1. The fingerprint (a hash) of the code is unchanged.
2. Every file that the run read is unchanged.
3. A replay of the start of one stored run gives the same results. This catches what the first two
   checks can't see, such as a file that only C code opens.

If an agent fails a check, it runs again. If the env does, a `ValueError` asks for another folder. A
measure gets only the first two checks. If it fails one, every run that is asked for is repeated.

A "row" is one agent in one experiment. The experiment's manifest (its JSON index) has an entry for
each version of each agent, with its "identity" (its parameters and fingerprint) and the "key" that
names the subfolder of its runs.
"""

import dataclasses
import json
from collections.abc import Callable, Iterable, Sequence

from _cascade_core import messages
from _cascade_core.spaces import context_size, has_availability, session_size
from cascade_gym.experiments import old_formats
from cascade_gym.experiments.execution.serialization import Serialized
from cascade_gym.experiments.execution.task import (
    NO_MEASURES,
    Failure,
    Finished,
    Task,
    versions,
)
from cascade_gym.experiments.experiment import AgentRow, ExperimentState
from cascade_gym.experiments.file_versions import (
    FileVersions,
    display_path,
    newly_read_file,
    package_change,
)
from cascade_gym.experiments.replays import (
    PROBE_KEY,
    PROBE_ROUNDS,
    Probe,
    Replay,
    RunTasks,
    choose_replays,
    code_hash,
    replay_mismatch,
    replay_task,
)
from cascade_gym.experiments.specs.agents import ClassSpec
from cascade_gym.experiments.specs.fingerprints import UNHASHABLE_NOTICE, digest
from cascade_gym.experiments.specs.measures import reader_name
from cascade_gym.experiments.specs.reads import Reads
from cascade_gym.experiments.specs.user_code import Code
from cascade_gym.experiments.storage import (
    KEY_LENGTH,
    Record,
    Store,
    intact_model,
    keys_with_identity,
    latest_problem,
)

REPLAY_SECONDS = 0.5  # the time that all the replays of one command share
SHORTEST_REPLAY_SECONDS = 0.01  # the least time that each replay gets
_FILE_CHANGED = "{} is not as it was."


class Reuse:
    """Loads the reusable runs from a results folder, for all the experiments of one command."""

    def __init__(
        self, store: Store, file_versions: FileVersions, note: Callable[[str], None]
    ) -> None:
        self._store = store
        self._file_versions = file_versions
        self._note = note
        self._replay_seconds = REPLAY_SECONDS
        # The `code_hash` of each agent whose replay differed with no known cause. Every row with
        # that code runs again, even if its own short replay showed no difference.
        self._changed_code: set[str] = set()
        self._old_fingerprints = old_formats.OldFingerprints(self._load_runs)

    def load(self, states: Sequence[ExperimentState], run_tasks: RunTasks) -> None:
        """Check that the folder holds the same problems, then give each row its reusable runs.

        This also saves each experiment's manifest.

        Raises:
            ValueError: If the folder holds results for another problem.
        """
        stored_manifests = [self._stored_manifest(state) for state in states]
        self._set_measure_versions(states)
        for state, stored in zip(states, stored_manifests, strict=True):
            state.manifest["steps"] = stored["steps"]  # New runs must log the same rounds.
            for row in state.rows:
                self._find_stored_runs(row, stored["agents"])

        probes = [
            self._probe_row(state) for state in states if not state.experiment.problem.built_in
        ]
        self._check_replays(choose_replays(states, probes), run_tasks)
        new_probes = [probe for probe in probes if not probe.stored]
        for probe in new_probes:  # These have no run to replay, so only the files can be checked.
            self._check_env_files(probe.state)
        for state in states:
            for row in state.rows:
                if row.stored and code_hash(row) in self._changed_code:
                    self._set_stored_runs_aside(row)
                self._old_fingerprints.switch_agent_identity(row)

        for state, stored in zip(states, stored_manifests, strict=True):
            self._store.register(state.experiment.name, state.manifest, latest_problem(stored))
            state.manifest["problem"] = stored["problem"]
        if states and "measures" in states[0].manifest:
            self._store.register_measures(states[0].manifest["measures"])
        self._save_probe_runs(new_probes, run_tasks)

    def _load_runs(self, state: ExperimentState, key: str) -> dict[int, Record]:
        return self._store.runs(
            state.experiment.name,
            key,
            lambda path: messages.warn(f"The stored run {path} is damaged: redoing it."),
        )

    # Find the stored problem and the stored runs by their fingerprints.

    def _stored_manifest(self, state: ExperimentState) -> Record:
        """Return the experiment's stored manifest, or raise if that is for another problem."""
        experiment, problem = state.experiment, state.manifest["problem"]
        stored = self._store.manifest(experiment.name, default=state.manifest | {"agents": []})
        stored_problem = latest_problem(stored)
        if digest(stored_problem) == digest(problem):
            return stored
        hint = ""
        equivalents: list[Record] = []  # other identities that describe the same problem
        # Only an env from a user's file has "code". Its "hash" covers the env's code without the
        # rest of the file, and its "files" lists a [name, hash] for each whole file.
        old_code, new_code = stored.get("code"), state.manifest.get("code")
        if old_code and new_code:
            if old_code["hash"] and old_code["hash"] == new_code["hash"]:
                # The env's code is unchanged, and the edit may be to an agent in the same file.
                # So accept the stored values of the fields that hash a whole file.
                file_hashes = {
                    key: stored_problem.get(key) for key in experiment.problem.file_hash_keys
                }
                equivalents = [problem | file_hashes]
            edited = [
                name for name, hash_ in new_code["files"] if [name, hash_] not in old_code["files"]
            ]
            if edited:
                names = " and ".join(edited)
                hint = f" The stored runs used the env as it was before an edit to {names}."
        elif self._old_fingerprints.may_be_old(state, stored["agents"]):
            equivalents = self._old_fingerprints.switch_problem_identity(state)
        try:
            self._store.check_same_problem(experiment.name, problem, *equivalents)
        except ValueError as error:
            raise ValueError(f"{error}{hint or self._upgrade_hint(state, stored)}") from None
        return stored

    def _upgrade_hint(self, state: ExperimentState, stored: Record) -> str:
        """Mention any new version of Python or NumPy, since that alone can change a fingerprint."""
        has_fingerprint = "sha256:" in json.dumps(stored["problem"])
        if not has_fingerprint:
            return ""
        runs = (
            run
            for entry in stored["agents"]
            for run in self._load_runs(state, entry["key"]).values()
        )
        first_run = next(runs, {})
        old = first_run.get("versions", {})
        new = versions(with_torch=False)
        changes = [
            f"{name} was {old[name]} and is now {new[name]}"
            for name in ("python", "numpy")
            if name in old and old[name] != new[name]
        ]
        if not changes:
            return ""
        return f" If you have changed nothing, the cause is that {', and '.join(changes)}."

    def _find_stored_runs(self, row: AgentRow, stored_entries: list[Record]) -> None:
        """Give the row the stored runs that have its label and its fingerprint."""
        state = row.state
        same_label = [entry for entry in stored_entries if entry["label"] == row.agent["label"]]
        same_label.sort(key=lambda entry: not entry["current"])  # the current version first
        keys = keys_with_identity(same_label, [row.agent["identity"]])
        old_entries = []  # the entries that an earlier release of cascade-gym may have written
        if not keys:
            old_entries = [
                entry for entry in same_label if self._old_fingerprints.may_be_old(state, [entry])
            ]
        if old_entries:
            keys = self._old_fingerprints.matching_keys(row, old_entries)

        # Versions that differ only in a file that they read share a fingerprint. Prefer one whose
        # files are unchanged. With no match, try the default key: the manifest may have been lost.
        candidate_keys = keys or [row.agent["key"]]
        runs_by_key = {key: self._load_runs(state, key) for key in candidate_keys}
        chosen_key = candidate_keys[0]
        for key, runs in runs_by_key.items():
            if runs and not self._changed_agent_file(row, runs):
                chosen_key = key
                break
        row.agent["key"] = chosen_key
        row.stored = runs_by_key[chosen_key]
        requested = {run: row.stored[run] for run in row.stored if run < state.experiment.runs}
        row.records = {
            run: record for run, record in requested.items() if row.has_all_measures(record)
        }
        if n_lacking := len(requested) - len(row.records):
            where = f" at {state.experiment.title}" if state.experiment.title else ""
            self._note(
                f"{row.agent['label']} repeats {n_lacking:,} of its {len(requested):,} stored "
                f"runs{where}, for a measure that is new, has changed or failed."
            )
        if row.keeps_model:
            self._drop_runs_without_model(row)
        is_new_version = same_label and not keys and not row.stored
        if is_new_version and not row.failure:
            latest = same_label[0]
            self._report_new_fingerprint(row, None if latest in old_entries else latest["identity"])

    def _drop_runs_without_model(self, row: AgentRow) -> None:
        """Keep only the runs whose model is intact, or whose script had its chance to save one."""
        kept = {
            run: record
            for run, record in row.records.items()
            if "script_end" in record or intact_model(self._store.folder, record.get("model"))
        }
        if n_lacking := len(row.records) - len(kept):
            self._note(
                f"{row.agent['label']} repeats {n_lacking:,} of its stored runs, for their models."
            )
        row.records = kept

    def _report_new_fingerprint(self, row: AgentRow, previous: Record | None) -> None:
        """Explain why an agent runs again. `previous` is its stored identity, if that is known."""
        label, identity = row.agent["label"], row.agent["identity"]
        source = row.spec.content.source
        text = json.dumps(identity)
        if UNHASHABLE_NOTICE in text:
            # The code uses an object that can't be hashed. In its place, the identity has a text
            # such as "(cascade-gym can't see into its generator)".
            opaque_object = text.partition(UNHASHABLE_NOTICE)[2].partition(")")[0]
            messages.warn(
                f"{label} runs again, since {UNHASHABLE_NOTICE}{opaque_object}, which may have "
                "changed. To have the runs reused, create that object in the agent's __init__ "
                "instead."
            )
        elif source and previous and identity.get("source") != previous.get("source"):
            self._note(_rerun_message(label, _FILE_CHANGED.format(display_path(source.path))))
        else:
            self._note(_rerun_message(label))

    # Check the files that the stored runs read.

    def _set_measure_versions(self, states: Sequence[ExperimentState]) -> None:
        """Keep the stored version of each unchanged measure, and give a changed one a new one.

        A version holds for the whole folder, so that no two points of a sweep differ in it.
        """
        measures = [measure for state in states[:1] for measure in state.experiment.measures]
        if not measures:
            return
        manifests = {name: self._store.manifest(name) for name in self._store.names()}
        runs = [
            run
            for name, manifest in manifests.items()
            for agent in manifest["agents"]
            for run in self._store.runs(name, agent["key"], on_damage=lambda path: None).values()
        ]
        for measure in measures:
            name, version = measure.name, measure.code_hash
            for manifest in manifests.values():
                stored = manifest.get("measures", {}).get(name, {})
                if stored.get("code") == measure.code_hash:
                    version = stored["version"]
            reads_by_version: dict[str, list[Reads]] = {}
            for run in runs:
                if used := run.get("measure_versions", {}).get(name):
                    reads_by_version.setdefault(used, []).append(run["reads"][reader_name(name)])
            while file := self._file_versions.changed_file(
                reads_by_version.get(version, []), measure.folder
            ):
                self._note(f'The measure "{name}" has changed. {_FILE_CHANGED.format(file)}')
                version = digest(version)[:KEY_LENGTH]
            for state in states:
                state.manifest["measures"][name]["version"] = version

    def _changed_agent_file(
        self, row: AgentRow, runs: dict[int, Record], replayed: Sequence[Reads] = ()
    ) -> str | None:
        """Return a file that the agent read in these runs and that has changed since, if any."""
        stored = _reads(runs.values(), "agent") + old_formats.script_module_reads(runs.values())
        return self._file_versions.changed_file(stored, row.spec.content.folder, replayed)

    def _check_env_files(self, state: ExperimentState) -> None:
        """Raise if a file that the env read in a stored run has changed."""
        folder = state.experiment.problem.folder
        file = self._file_versions.changed_file(self._env_reads(state), folder)
        if file:
            raise self._env_changed_error(state, _FILE_CHANGED.format(file))

    def _env_reads(self, state: ExperimentState) -> list[Reads]:
        """Return what the env read in every stored run, even those of agents not requested now."""
        entries = self._store.manifest(state.experiment.name, default={"agents": []})["agents"]
        keys = [PROBE_KEY, *(entry["key"] for entry in entries)]
        runs = (run for key in keys for run in self._load_runs(state, key).values())
        return _reads(runs, "env")

    def _env_changed_error(self, state: ExperimentState, cause: str) -> ValueError:
        return ValueError(
            f"{self._store.folder} holds results for another problem: "
            f"{state.experiment.problem.subject} has changed. {cause} Use another folder."
        )

    # Replay the stored runs.

    def _probe_row(self, state: ExperimentState) -> AgentRow:
        """Return a row for `Probe`, so that the env is checked whatever agents are requested."""
        env = state.experiment.example()
        # Folders of earlier releases hold probes on contexts and sessions that ignore `available`.
        is_newer_kind = context_size(env) is None and session_size(env) is None
        params = {"keeps_to_available": is_newer_kind and has_availability(env)}
        spec = ClassSpec(PROBE_KEY, None, Code(Probe), params)
        runs = self._load_runs(state, PROBE_KEY)
        return AgentRow(state, Serialized(spec), {"label": PROBE_KEY}, stored=runs)

    def _save_probe_runs(self, probes: list[AgentRow], run_tasks: RunTasks) -> None:
        tasks = [
            probe.task(index, run=0, max_rounds=PROBE_ROUNDS) for index, probe in enumerate(probes)
        ]
        tasks = [dataclasses.replace(task, measures=NO_MEASURES) for task in tasks]
        for probe, task, outcome in zip(probes, tasks, run_tasks(tasks), strict=True):
            if isinstance(outcome, Failure):
                continue  # The agents' runs will fail too, and report the error.
            self._file_versions.add(outcome.reads.values())
            record = probe.run_record(task, outcome)
            self._store.save_run(probe.state.experiment.name, PROBE_KEY, record)

    def _check_replays(self, replays: list[Replay], run_tasks: RunTasks) -> None:
        if not replays:
            return
        seconds = max(self._replay_seconds / len(replays), SHORTEST_REPLAY_SECONDS)
        # `tune` gets here once for each batch of trials. A shrinking budget bounds the total time.
        self._replay_seconds /= 4
        tasks = [replay_task(replay, index, seconds) for index, replay in enumerate(replays)]
        for replay, task, outcome in zip(replays, tasks, run_tasks(tasks), strict=True):
            if replay.checks_env:
                self._check_env_replay(replay, task, outcome, run_tasks)
            else:
                self._check_agent_replay(replay, task, outcome, run_tasks)

    def _check_env_replay(
        self, replay: Replay, task: Task, outcome: Finished | Failure, run_tasks: RunTasks
    ) -> None:
        """Raise if the replay shows that the env has changed."""
        state = replay.row.state
        problem = state.experiment.problem
        stored = self._env_reads(state)
        replayed = _reads([outcome._asdict()], "env")
        file = self._file_versions.changed_file(stored, problem.folder, replayed)
        cause = _FILE_CHANGED.format(file) if file else None
        if old_formats.lists_files_read(replay.row.stored[task.run]):
            from_a_file = problem.factory.code.from_a_file
            for reads in replayed:
                if added := newly_read_file(stored, reads, include_modules=from_a_file):
                    cause = cause or f"It now reads {added}."
        mismatch = replay_mismatch(replay, task, outcome, run_tasks, cause_is_known=bool(cause))
        if cause or mismatch:
            raise self._env_changed_error(state, _explanation(cause, mismatch))
        stored_imports = _reads(replay.row.stored.values(), "env's import")
        for reads in _reads([outcome._asdict()], "env's import"):
            if change := package_change(stored_imports, reads):
                messages.warn(
                    f"{change}, which {problem.subject} imports. A short replay gave the same "
                    "results, so the stored runs are reused. To redo them, use another folder."
                )

    def _check_agent_replay(
        self, replay: Replay, task: Task, outcome: Finished | Failure, run_tasks: RunTasks
    ) -> None:
        """Make the agent run again if the replay shows that it has changed.

        A `cause` is a changed file or package. A `mismatch` is a difference in the results.
        """
        row = replay.row
        stored = _reads(row.stored.values(), "agent")
        replayed = _reads([outcome._asdict()], "agent")
        file = self._changed_agent_file(row, row.stored, replayed)
        cause = _FILE_CHANGED.format(file) if file else None
        if old_formats.lists_files_read(row.stored[task.run]):
            from_a_file = row.spec.content.source is not None
            for reads in replayed:
                if added := newly_read_file(stored, reads, include_modules=from_a_file):
                    cause = cause or f"It now reads {added}."
                if change := package_change(stored, reads):
                    cause = cause or f"{change}."
        if not cause and code_hash(row) in self._changed_code:
            return  # Another row with the same code has reported the change.
        mismatch = replay_mismatch(replay, task, outcome, run_tasks, cause_is_known=bool(cause))
        if row.failure or not (cause or mismatch):
            return
        if file and file.endswith(".py"):  # A rerun after editing code is expected: don't warn.
            self._note(_rerun_message(row.agent["label"], cause))
        else:
            messages.warn(_rerun_message(row.agent["label"], _explanation(cause, mismatch)))
        if not cause:
            self._changed_code.add(code_hash(row))
        self._set_stored_runs_aside(row)

    def _set_stored_runs_aside(self, row: AgentRow) -> None:
        """Move the row to an unused key. Its stored runs stay on disk, as an earlier version."""
        row.records, row.stored = {}, {}
        while self._load_runs(row.state, row.agent["key"]):
            row.agent["key"] = digest(row.agent["key"])[:KEY_LENGTH]


def _reads(runs: Iterable[Record], reader: str) -> list[Reads]:
    """Return the files and packages that the "agent", "env" or "env's import" read in each run.

    Failures and the runs of earlier releases have no such record, and are skipped.
    """
    return [run["reads"][reader] for run in runs if reader in run.get("reads", {})]


def _rerun_message(label: str, cause: str | None = None) -> str:
    message = f"{label} has changed since its runs were stored, so it runs again."
    if cause:
        message += f" {cause}"
    return f"{message} The earlier runs are kept."


def _explanation(cause: str | None, mismatch: str | None) -> str:
    """Combine the known cause of a change and the replay's mismatch. At least one is given."""
    if cause:
        return f"{cause} {mismatch}" if mismatch else cause
    question = "Its code and its files look the same: has anything else that it uses changed?"
    return f"{mismatch} {question}"
