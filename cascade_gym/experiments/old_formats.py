"""Read the results folders and pickled results of cascade-gym's first three releases.

A folder's manifest (its JSON index) stores an "identity" for the problem and for each agent: plain
data with their settings and a fingerprint (hash) of their code. Those releases computed other
fingerprints than this one does, which `specs/old_fingerprints.py` reproduces.
"""

import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from cascade_gym.experiments.experiment import AgentRow, ExperimentState
from cascade_gym.experiments.specs.agent_loading import FileSpec
from cascade_gym.experiments.specs.old_fingerprints import as_earlier_releases
from cascade_gym.experiments.specs.reads import Reads
from cascade_gym.experiments.storage import Record, keys_with_identity


def upgrade_about(about: Record, problem: Record) -> Record:
    """Add `env` and `data` to a manifest's description, `about`. `data` was once "ratings"."""
    return {"env": problem["env"], "data": about.get("ratings")} | about


def upgrade_run(record: Record, n_steps: int) -> Record:
    """Add placeholders for the fields that an earlier release did not store with a run."""
    placeholders = {
        "reward": [np.nan] * n_steps,
        "best_rounds": np.nan,
        "measures": {},
        "compiled": None,
    }
    return placeholders | record


def upgrade_results_state(state: dict[str, Any], make_origin: Callable[..., Any]) -> dict[str, Any]:
    """Convert a pickled `Results` of the first release, which had other attributes and no rewards.

    Any later release's state is returned unchanged.
    """
    is_first_release = "_runs" in state
    if not is_first_release:
        return state
    runs_by_label = {
        label: runs._replace(
            rewards=np.full(runs.curves.shape, np.nan),
            best_rounds=np.full(runs.numbers.size, np.nan),
            measures=[{} for _ in runs.numbers],
        )
        for label, runs in state["_runs"].items()
    }
    return {
        "problem": state["problem"],
        "agents": state["agents"],
        "steps": state["_steps"],
        "origin": make_origin(state["problem"], state["_about"], state["_versions"]),
        "runs": runs_by_label,
    }


def lists_files_read(run: Record) -> bool:
    """Return whether a stored run lists the files that it read. Earlier releases' runs don't."""
    return "reads" in run


def script_module_reads(runs: Iterable[Record]) -> list[Reads]:
    """Return the hashes of a script's modules as `Reads`. Release 3 kept them in `measures`."""
    reads = []
    for run in runs:
        hashes = run.get("measures", {}).get("files", {})
        # A missing file is not a change, since the path may be that of a cluster's node.
        files = {Path(file).as_posix(): hashes[file] for file in hashes if Path(file).exists()}
        reads.append({"files": files, "cwd": None, "folder": None})
    return reads


class OldFingerprints:
    """Matches problems and agents to a folder that stores an earlier release's fingerprints.

    Today an edit to an imported module is detected from the list of files that each run read. Old
    runs have no such list. So while they are reused, the manifest keeps the third release's
    fingerprint, which covers the imported modules itself.

    The old identities of a problem or an agent are listed newest first.

    Args:
        load_runs: Returns the stored runs of an experiment under one agent key.
    """

    def __init__(self, load_runs: Callable[[ExperimentState, str], dict[int, Record]]) -> None:
        self._load_runs = load_runs
        self._matched_identities: dict[AgentRow, Record] = {}

    def may_be_old(self, state: ExperimentState, entries: list[Record]) -> bool:
        """Return whether an earlier release may have written these agents' manifest entries."""
        runs = [run for entry in entries for run in self._load_runs(state, entry["key"]).values()]
        surely_new = bool(runs) and all(lists_files_read(run) for run in runs)
        return not surely_new

    def switch_problem_identity(self, state: ExperimentState) -> list[Record]:
        """Put the problem's newest old identity in the manifest. Return all its old identities."""
        experiment = state.experiment
        compute_identity = functools.partial(experiment.identity, experiment.example())
        identities = as_earlier_releases(compute_identity)
        if identities:
            state.manifest["problem"] = identities[0]
        return identities

    def matching_keys(self, row: AgentRow, entries: list[Record]) -> list[str]:
        """Return the keys of the manifest entries that have one of the agent's old identities."""
        experiment, spec = row.state.experiment, row.spec.content
        if isinstance(spec, FileSpec):  # Only a worker imports the file, and it has computed these.
            identities = experiment.inspections[spec].earlier_identities or []
        else:
            identities = spec.earlier_identities(experiment.budgeted_env())
        keys = keys_with_identity(entries, identities)
        if keys:
            self._matched_identities[row] = identities[0]
        return keys

    def switch_agent_identity(self, row: AgentRow) -> None:
        """Put the agent's newest old identity in its manifest entry, if it reuses old runs."""
        identity = self._matched_identities.pop(row, None)
        if identity and row.stored:
            row.agent["identity"] = identity
