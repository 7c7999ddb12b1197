"""Read the results folders and pickled results of earlier releases.

The fingerprints of those releases are computed in `specs/old_fingerprints.py`.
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
    """Add `env` and `data` to a manifest's `about`. The first release called `data` "ratings"."""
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
    if "_runs" not in state:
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


def records_files(run: Record) -> bool:
    """Return whether a stored run lists the files that it read. Earlier releases' runs don't."""
    return "reads" in run


def script_module_reads(runs: Iterable[Record]) -> list[Reads]:
    """Convert the hashes of a script's modules, which the third release kept in `measures`."""
    reads = []
    for run in runs:
        hashes = run.get("measures", {}).get("files", {})
        # A missing file is not a change, since the path may be that of a cluster's node.
        files = {Path(file).as_posix(): hashes[file] for file in hashes if Path(file).exists()}
        reads.append({"files": files, "cwd": None, "folder": None})
    return reads


class OldFingerprints:
    """Matches problems and agents to a folder that stores an earlier release's fingerprints.

    Runs that list no files can't be checked for edits to those files. So their manifest keeps the
    third release's fingerprint, which also covers the modules that the code imports.

    Args:
        load_runs: Returns the stored runs of an experiment under one agent key.
    """

    def __init__(self, load_runs: Callable[[ExperimentState, str], dict[int, Record]]) -> None:
        self._load_runs = load_runs
        self._matched_identities: dict[AgentRow, Record] = {}

    def may_be_old(self, state: ExperimentState, entries: list[Record]) -> bool:
        """Return whether these manifest entries have no runs, or any run that lists no files."""
        runs = [run for entry in entries for run in self._load_runs(state, entry["key"]).values()]
        return not runs or not all(records_files(run) for run in runs)

    def switch_problem_identity(self, state: ExperimentState) -> list[Record]:
        """Give the manifest the problem's latest old identity, and return all its old ones."""
        experiment = state.experiment
        identity = functools.partial(experiment.identity, experiment.example())
        identities = as_earlier_releases(identity)
        if identities:
            state.manifest["problem"] = identities[0]
        return identities

    def matching_keys(self, row: AgentRow, entries: list[Record]) -> list[str]:
        """Return the keys of the manifest entries that have one of the agent's old identities."""
        experiment, spec = row.state.experiment, row.spec.content
        if isinstance(spec, FileSpec):
            identities = experiment.inspections[spec].earlier_identities or []
        else:
            identities = spec.earlier_identities(experiment.budgeted_env())
        keys = keys_with_identity(entries, identities)
        if keys:
            self._matched_identities[row] = identities[0]
        return keys

    def switch_agent_identity(self, row: AgentRow) -> None:
        """Give the agent's manifest entry its latest old identity, if it reuses old runs."""
        identity = self._matched_identities.pop(row, None)
        if identity and row.stored:
            row.agent["identity"] = identity
