"""The results folder: the stored runs, and the tables and figures made from them.

"The results store" in `docs/internals.md` describes the format. In short, each experiment has a
name and a manifest, which is a JSON file that describes its problem and lists its agents. Each
version of an agent has a key, which names the subfolder that holds its runs. The "identity" of a
problem or an agent is JSON data with everything about it that affects the results.
"""

import hashlib
import json
import os
import re
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import filelock

from cascade_gym.experiments.specs.fingerprints import digest
from cascade_gym.reports.terminal import print_error

FORMAT = 1
# An output that would overwrite a file of the user's is an error, except for these, which are then
# skipped. The first releases didn't write them, so an old folder may have the user's own.
OPTIONAL_OUTPUTS = (
    "table.tex",
    "regret.pdf",
    "leaderboard.pdf",
    "sweep.pdf",
    "failures.csv",
    "by_problem.png",
)
STORE_NAME = "cascade-gym-store"
KEY_LENGTH = 16  # hex digits in an agent's key
# Error messages leave out longer values: those are hashes or tables, which wouldn't help.
_MAX_VALUE_LENGTH = 60

# Any JSON object in the store, such as a manifest or a run.
Record = dict[str, Any]


class Store:
    """Reads and writes one results folder. Several commands may use the folder at once."""

    def __init__(
        self, folder: str | os.PathLike[str], note: Callable[[str], None] = print_error
    ) -> None:
        self._note = note
        self.folder = Path(folder).expanduser()
        self._root = self.folder / STORE_NAME
        self._lock = filelock.FileLock(self._root / "lock")

    def header(self) -> Record:
        """Return the folder's `format`, its `kind` (the command) and its `finished` parts."""
        path = self._root / "store.json"
        if not path.is_file():
            raise FileNotFoundError(f'"{self.folder}" holds no cascade-gym results.')
        header = _read_json(path, "format")
        if header["format"] != FORMAT:
            raise ValueError(
                f"{self.folder} has results in format {header['format']}, and this release reads "
                f"up to format {FORMAT}. Upgrade cascade-gym to open it."
            )
        # The other keys are required only now, since a newer format may not have them.
        return _read_json(path, "kind", "finished")

    def create(self, kind: str) -> None:
        """Create the store, or check that the existing one holds results of this kind."""
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f'"{self.folder}" is a file: results need a folder.')
        self._root.mkdir(parents=True, exist_ok=True)
        with self._lock:
            if not (self._root / "store.json").exists():
                self._write_json(self._root / "store.json", format=FORMAT, kind=kind, finished=[])
        stored_kind = self.header()["kind"]
        if stored_kind != kind:
            raise ValueError(
                f"{self.folder} holds results of `{stored_kind}`, not `{kind}`. Use another folder."
            )

    def mark_finished(self, part: str) -> None:
        """Record that a part of the command, such as one suite of `paper`, is complete."""
        with self._lock:
            header = self.header()
            header["finished"] = sorted({*header["finished"], part})
            self._write_json(self._root / "store.json", **header)

    def save_plan(self, plan: Record) -> None:
        """Save a sweep's plan, which maps its points to experiments."""
        self._write_json(self._root / "plan.json", **plan)

    def plan(self) -> Record:
        if not (self._root / "plan.json").exists():
            raise ValueError(f"{self.folder} is unfinished: repeat the command.")
        return _read_json(self._root / "plan.json", "keys", "points")

    def names(self) -> list[str]:
        """Return the names of the stored experiments."""
        return sorted(path.parent.name for path in self._root.glob("*/experiment.json"))

    def manifest(self, name: str, default: Record | None = None) -> Record:
        """Return an experiment's manifest, or `default` if that is given and there is none."""
        path = self._root / name / "experiment.json"
        if default is not None and not path.exists():
            return default
        return _read_json(path, "problem", "about", "steps", "agents")

    def check_same_problem(self, name: str, *identities: Record) -> None:
        """Raise a `ValueError` if a stored experiment's problem has none of these identities."""
        # An experiment that isn't stored yet passes, because the default matches.
        stored = latest_problem(self.manifest(name, default={"problem": identities[0]}))
        differences_from_each = [_differences(stored, identity) for identity in identities]
        differences = min(differences_from_each, key=len)
        if differences:
            raise ValueError(
                f"{self.folder} holds results for another problem: {'; '.join(differences)}. "
                "Use another folder."
            )

    def register(self, name: str, manifest: Record, stored_problem: Record) -> None:
        """Save a new experiment's manifest, or merge its agents into the stored manifest.

        `stored_problem` is the identity that the caller found in the folder, and judged to be the
        manifest's problem. It is checked again under the lock, in case another command has replaced
        it. A stored agent stops being `current` when the manifest has another with its label.
        """
        with self._lock:
            self.check_same_problem(name, manifest["problem"], stored_problem)
            stored = self.manifest(name, default=manifest)
            new_labels = {agent["label"] for agent in manifest["agents"]}
            agents = {}
            for agent in stored["agents"]:
                is_current = agent["current"] and agent["label"] not in new_labels
                agents[agent["key"]] = agent | {"current": is_current}
            for agent in manifest["agents"]:
                agents[agent["key"]] = agent
            stored = stored | {"agents": list(agents.values())}
            # One problem can have two identities, as `latest_problem` explains. Keep the newer too.
            if _differences(stored["problem"], manifest["problem"]):
                stored["same_problem"] = manifest["problem"]
            else:
                stored.pop("same_problem", None)
            if "code" in stored and "code" in manifest:
                stored["code"] = manifest["code"]  # the latest hashes of the env's source code
            self._write_json(self._root / name / "experiment.json", **stored)

    def save_failures(self, name: str, entry: Record) -> None:
        """Save the failures in an agent's entry. `register` clears them when it is next run."""
        failures = {key: entry[key] for key in ("failure", "measure_failures") if key in entry}
        with self._lock:
            manifest = self.manifest(name)
            for agent in manifest["agents"]:
                if agent["key"] == entry["key"]:
                    agent.update(failures)
            self._write_json(self._root / name / "experiment.json", **manifest)

    def register_measures(self, measures: Record) -> None:
        """Make these the current versions of their measures, in all the folder's experiments."""
        with self._lock:
            for name in self.names():
                manifest = self.manifest(name)
                merged = manifest.get("measures", {}) | measures
                if merged != manifest.get("measures"):
                    manifest["measures"] = merged
                    self._write_json(self._root / name / "experiment.json", **manifest)

    def save_run(self, name: str, key: str, record: Record) -> None:
        path = self._root / name / key / f"{record['run']}.json"
        # A run needs no fsync: if a power failure corrupts the file, the checksum reveals it.
        self._write(path, _json_bytes(record | {"checksum": digest([key, record])}), durable=False)

    def save_model(self, label: str, run: int, content: bytes) -> Record:
        """Write a run's trained model, and return the entry for the run's record.

        The file's name has a hash of its content, so it replaces no model that a user has changed.
        """
        sha256 = hashlib.sha256(content).hexdigest()
        file = f"models/{safe_file_name(label)}-run{run}-{sha256[:8]}.zip"
        self._write(self.folder / file, content, durable=False)
        return {"file": file, "sha256": sha256}

    def runs(self, name: str, key: str, on_damage: Callable[[Path], None]) -> dict[int, Record]:
        """Return an agent's intact runs by number, and call `on_damage` for each damaged file."""
        runs = {}
        for path in (self._root / name / key).glob("[0-9]*.json"):
            if not path.stem.isdigit():
                continue
            try:
                record = json.loads(path.read_bytes())
                checksum = record.pop("checksum")
                intact = checksum == digest([key, record]) and record["run"] == int(path.stem)
            except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
                intact = False
            if intact:
                runs[record["run"]] = record
            else:
                on_damage(path)
        return dict(sorted(runs.items()))

    def check_can_write(self, names: Iterable[str]) -> None:
        """Raise a `ValueError` if writing these outputs would overwrite a file of the user's."""
        for name in names:
            if name not in OPTIONAL_OUTPUTS and self._is_users_file(name):
                raise ValueError(
                    f"{self.folder / name} is not as cascade-gym wrote it, so it won't be "
                    "overwritten. Move it away, or use another folder."
                )

    def _is_users_file(self, name: str) -> bool:
        """Return whether the file exists, and was created or edited by something else."""
        path = self.folder / name
        try:
            is_ours = path.is_file() and self._marker_path(path.read_bytes()).exists()
        except PermissionError:
            raise self._in_use_error([name]) from None
        return os.path.lexists(path) and not is_ours

    def locked(self) -> AbstractContextManager[Any]:
        """Return the folder's lock, to make reading the runs and writing their report one step."""
        return self._lock

    def publish(self, files: Mapping[str, bytes | None]) -> None:
        """Write output files, such as tables and figures, without overwriting the user's own.

        A file whose content is `None` no longer applies, and is removed.
        """
        with self._lock:
            self.check_can_write(files)
            in_use = []
            for name, content in files.items():
                if name in OPTIONAL_OUTPUTS and self._is_users_file(name):
                    if content is not None:
                        path = self.folder / name
                        self._note(f"Skipped {path}: that file is your own, or edited.")
                    continue
                try:
                    if content is None:
                        (self.folder / name).unlink(missing_ok=True)
                    else:
                        self._write(self._marker_path(content), b"", durable=False)
                        self._write(self.folder / name, content, durable=True)
                except PermissionError:
                    in_use.append(name)
            if in_use:
                raise self._in_use_error(in_use)

    def _in_use_error(self, names: list[str]) -> PermissionError:
        return PermissionError(
            f"{' and '.join(names)} in {self.folder} can't be replaced. If a program such as Excel "
            "has it open, close it and repeat the command. The stored runs will be reused"
        )

    def _marker_path(self, content: bytes) -> Path:
        """Return the path of the empty file that marks this content as written by cascade-gym."""
        return self._root / "written" / hashlib.sha256(content).hexdigest()[:32]

    def _write_json(self, path: Path, **content: Any) -> None:
        self._write(path, _json_bytes(content), durable=True)

    def _write(self, path: Path, content: bytes, *, durable: bool) -> None:
        """Write a file atomically. With `durable`, also wait until it has reached the disk."""
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary = self._root / f".{uuid.uuid4().hex}.tmp"
        try:
            with temporary.open("wb") as file:
                file.write(content)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def safe_file_name(label: str) -> str:
    """Turn an agent's label into the start of a file's name that is valid on every system."""
    name = re.sub(r"[^\w.-]+", "_", label)[:40].lstrip(".")
    # Windows reads a name such as "aux.py-run0" as the device "aux".
    return re.sub(r"(?i)^(con|prn|aux|nul|com\d|lpt\d)\.", r"\1_", name)


def intact_model(folder: Path, entry: Record | None) -> Path | None:
    """Return the path of a run's model, unless it has none, or the file is gone or changed."""
    if entry is None:
        return None
    path: Path = folder / entry["file"]
    is_intact = path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == entry["sha256"]
    return path if is_intact else None


def latest_problem(manifest: Record) -> Record:
    """Return the most recent identity of a manifest's problem.

    The `problem` field never changes. If the same problem later gets another identity, after an
    upgrade or an edit elsewhere in the env's file, that is stored as `same_problem`.
    """
    problem: Record = manifest.get("same_problem") or manifest["problem"]
    return problem


def keys_with_identity(entries: list[Record], identities: list[Record]) -> list[str]:
    """Return the keys of the agents in a manifest that have one of these identities."""
    digests = {digest(identity) for identity in identities}
    return [entry["key"] for entry in entries if digest(entry["identity"]) in digests]


def _json_bytes(content: Record) -> bytes:
    return json.dumps(content).encode() + b"\n"


def _differences(stored: Record, problem: Record) -> list[str]:
    """Describe each field that differs between the stored problem and the requested one."""
    differences = []
    for key in sorted(stored.keys() | problem.keys()):
        in_folder, requested = _value_text(stored, key), _value_text(problem, key)
        if in_folder == requested:
            continue
        if max(len(in_folder), len(requested)) <= _MAX_VALUE_LENGTH:
            differences.append(f"{key} is {in_folder} there and {requested} here")
        else:
            differences.append(f"{key} is not the same there as here")
    return differences


def _value_text(problem: Record, key: str) -> str:
    return json.dumps(problem[key], sort_keys=True) if key in problem else "the default"


def _read_json(path: Path, *required_keys: str) -> Record:
    """Read a JSON file that must have these keys, or raise an error that says how to repair it."""
    try:
        content: Record = json.loads(path.read_bytes())
        if all(content[key] is not None for key in required_keys):
            return content
    except (ValueError, KeyError, TypeError, RecursionError):
        pass
    raise ValueError(
        f"{path} is damaged. Delete that one file and repeat the command: stored runs are kept."
    )
