"""Finished runs on disk. `docs/experiments.md` describes the format."""

import contextlib
import hashlib
import json
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock

from cascade_gym.experiments.specs.fingerprints import digest
from cascade_gym.reports.terminal import complain

FORMAT = 1
# Format 1 began without these outputs, so a user's own file of such a name only has them skipped.
SKIPPABLE = ("table.tex", "regret.pdf", "leaderboard.pdf", "sweep.pdf")
STORE_NAME = "cascade-gym-store"
# A longer value is a hash or a table, which would tell the reader nothing.
_LONGEST_SHOWN = 60

Record = dict[str, Any]


class Store:
    """A results folder: the runs in a subfolder, and the tables and figures made from them."""

    def __init__(
        self, folder: str | os.PathLike[str], note: Callable[[str], None] = complain
    ) -> None:
        self._note = note
        self.folder = Path(folder).expanduser()
        self._root = self.folder / STORE_NAME
        self._lock = filelock.FileLock(self._root / "lock")

    def header(self) -> Record:
        """Read what kind of results the folder holds."""
        path = self._root / "store.json"
        if not path.is_file():
            raise FileNotFoundError(f'"{self.folder}" holds no cascade-gym results.')
        header = _read_index(path, "format")
        if header["format"] != FORMAT:
            raise ValueError(
                f"{self.folder} has results in format {header['format']}, and this release reads "
                f"up to format {FORMAT}. Upgrade cascade-gym to open it."
            )
        return _read_index(path, "kind", "finished")

    def create(self, kind: str) -> None:
        """Start the folder, or check that it holds results of this kind."""
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f'"{self.folder}" is a file: results need a folder.')
        self._root.mkdir(parents=True, exist_ok=True)
        with self._lock:
            if not (self._root / "store.json").exists():
                self._write_json(self._root / "store.json", format=FORMAT, kind=kind, finished=[])
        if (found := self.header()["kind"]) != kind:
            raise ValueError(
                f"{self.folder} holds results of `{found}`, not `{kind}`: use another."
            )

    def mark_finished(self, part: str) -> None:
        with self._lock:
            header = self.header()
            header["finished"] = sorted({*header["finished"], part})
            self._write_json(self._root / "store.json", **header)

    def save_plan(self, plan: Record) -> None:
        """Keep what ties the experiments together, such as a sweep's points."""
        self._write_json(self._root / "plan.json", **plan)

    def plan(self) -> Record:
        if not (self._root / "plan.json").exists():
            raise ValueError(f"{self.folder} is unfinished: repeat the command.")
        return _read_index(self._root / "plan.json", "keys", "points")

    def names(self) -> list[str]:
        return sorted(path.parent.name for path in self._root.glob("*/experiment.json"))

    def manifest(self, name: str, missing: Record | None = None) -> Record:
        path = self._root / name / "experiment.json"
        if missing is not None and not path.exists():
            return missing
        return _read_index(path, "problem", "about", "steps", "agents")

    def refuse_other_problem(self, name: str, *descriptions: Record) -> None:
        """Stop unless the stored problem is one of these."""
        stored = latest_problem(self.manifest(name, missing={"problem": descriptions[0]}))
        differences = min((_differences(stored, problem) for problem in descriptions), key=len)
        if differences:
            raise ValueError(
                f"{self.folder} holds results for another problem: {'; '.join(differences)}. "
                "Use another folder."
            )

    def register(self, name: str, manifest: Record, known_as: Record) -> None:
        """Add an experiment, or add its agents to the stored one, whose problem is `known_as`."""
        with self._lock:
            self.refuse_other_problem(name, manifest["problem"], known_as)
            stored = self.manifest(name, missing=manifest)
            labels = {agent["label"] for agent in manifest["agents"]}
            agents = {
                agent["key"]: agent | {"current": agent["current"] and agent["label"] not in labels}
                for agent in stored["agents"]
            } | {agent["key"]: agent for agent in manifest["agents"]}
            stored = stored | {"agents": list(agents.values())}
            if _differences(stored["problem"], manifest["problem"]):
                stored["same_problem"] = manifest["problem"]
            else:
                stored.pop("same_problem", None)
            if "code" in stored and "code" in manifest:
                stored["code"] = manifest["code"]
            self._write_json(self._root / name / "experiment.json", **stored)

    def save_run(self, name: str, key: str, record: Record) -> None:
        path = self._root / name / key / f"{record['run']}.json"
        # A run cut short by a power failure is caught by its checksum, so none waits for the disk.
        self._write(path, _json(record | {"checksum": digest([key, record])}), durable=False)

    def runs(self, name: str, key: str, on_damage: Callable[[Path], None]) -> dict[int, Record]:
        found = {}
        for path in (self._root / name / key).glob("[0-9]*.json"):
            if not path.stem.isdigit():
                continue
            try:
                record = json.loads(path.read_bytes())
                intact = record.pop("checksum") == digest([key, record])
                intact = intact and record["run"] == int(path.stem)
            except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
                intact = False
            if intact:
                found[record["run"]] = record
            else:
                on_damage(path)
        return dict(sorted(found.items()))

    def refuse_foreign_files(self, names: Iterable[str]) -> None:
        """Stop at a file in the way that we didn't write, or that has been edited since."""
        for name in names:
            if name not in SKIPPABLE and self._is_foreign(name):
                raise ValueError(
                    f"{self.folder / name} is not as cascade-gym wrote it, so it won't be "
                    "overwritten. Move it away, or use another folder."
                )

    def _is_foreign(self, name: str) -> bool:
        path = self.folder / name
        try:
            ours = path.is_file() and self._receipt(path.read_bytes()).exists()
        except PermissionError:
            raise self._held([name]) from None
        return os.path.lexists(path) and not ours

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold off other commands between reading the runs and publishing what they give."""
        with self._lock:
            yield

    def publish(self, files: Mapping[str, bytes]) -> None:
        with self._lock:
            self.refuse_foreign_files(files)
            held = []
            for name, content in files.items():
                if name in SKIPPABLE and self._is_foreign(name):
                    self._note(f"Skipped {self.folder / name}: that file is your own, or edited.")
                    continue
                self._write(self._receipt(content), b"", durable=False)
                try:
                    self._write(self.folder / name, content, durable=True)
                except PermissionError:
                    held.append(name)
            if held:
                raise self._held(held)

    def _held(self, names: list[str]) -> PermissionError:
        return PermissionError(
            f"{' and '.join(names)} in {self.folder} can't be replaced. If a program such as Excel "
            "has it open, close it and repeat the command: no stored run is redone"
        )

    def _receipt(self, content: bytes) -> Path:
        return self._root / "written" / hashlib.sha256(content).hexdigest()[:32]

    def _write_json(self, path: Path, **content: Any) -> None:
        self._write(path, _json(content), durable=True)

    def _write(self, path: Path, content: bytes, *, durable: bool) -> None:
        """Replace a file all at once, or not at all."""
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = self._root / f".{uuid.uuid4().hex}.tmp"
        try:
            with draft.open("wb") as file:
                file.write(content)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def latest_problem(manifest: Record) -> Record:
    """Return the problem with today's fingerprints, if the folder has been given them."""
    problem: Record = manifest.get("same_problem") or manifest["problem"]
    return problem


def _json(content: Record) -> bytes:
    return json.dumps(content).encode() + b"\n"


def _differences(stored: Record, problem: Record) -> list[str]:
    keys = sorted(stored.keys() | problem.keys())
    return [
        f"{key} is {there} there and {here} here"
        if max(len(there), len(here)) <= _LONGEST_SHOWN
        else f"{key} is not the same there as here"
        for key in keys
        if (there := _show(stored, key)) != (here := _show(problem, key))
    ]


def _show(problem: Record, key: str) -> str:
    return json.dumps(problem[key], sort_keys=True) if key in problem else "the default"


def _read_index(path: Path, *keys: str) -> Record:
    try:
        content: Record = json.loads(path.read_bytes())
        if all(content[key] is not None for key in keys):
            return content
    except (ValueError, KeyError, TypeError, RecursionError):
        pass
    raise ValueError(
        f"{path} is damaged. Delete that one file and repeat the command: stored runs are kept."
    )
