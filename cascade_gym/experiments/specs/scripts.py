"""Run an unmodified RL script, such as one of CleanRL's, as an agent.

The user gives a command: `python ppo.py --env-id {discrete} --lr {lr}:lr=0.01`. `Command` holds
its words, `ScriptSpec` fills in the placeholders, and `ScriptRun` runs the script as `__main__`,
with temporary env ids, for which `gym.make` returns the run's env.
"""

import contextlib
import dataclasses
import importlib
import importlib.metadata
import importlib.util
import itertools
import multiprocessing
import os
import re
import shlex
import shutil
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym

from _cascade_core import checks
from _cascade_core.introspection import user_frames
from cascade_gym.experiments.specs import fingerprints, reads
from cascade_gym.experiments.specs.agents import AgentSpec, Parsed, Played, Run, RunError
from cascade_gym.experiments.specs.file_imports import ImportedFile
from cascade_gym.experiments.specs.fingerprints import Describe
from cascade_gym.experiments.specs.seeds import seeded_global_state
from cascade_gym.experiments.specs.source_files import SourceFile, digests_of_modules
from cascade_gym.wrappers.forms import wrap_in_form

# Matches "python" and captures the next word: the script's path, perhaps quoted, or `-m`. A `-u`
# is allowed and ignored, since the output is written to the log line by line anyway.
COMMAND_START = re.compile(r"""python3?\s+(?:-u\s+)?((?:"[^"]*"|'[^']*'|[^\s"'])*)""")
# Matches `{name}` and the escaped `{{name}}`, and captures what is inside the outer braces.
_PLACEHOLDER = re.compile(r"\{(\{[A-Za-z_]\w*\}|[A-Za-z_]\w*)\}")


@dataclasses.dataclass(frozen=True)
class Command:
    """A command that starts with `python SCRIPT` or `python -m MODULE`."""

    target: str  # the script's path, or the module's name
    is_module: bool
    arguments: tuple[str, ...]

    @property
    def placeholders(self) -> list[str]:
        return _placeholders(" ".join(self.arguments))

    def filled(self, values: Mapping[str, Any]) -> list[str]:
        """Return the arguments with their placeholders filled in. `{{x}}` gives a literal `{x}`."""

        def replacement(match: re.Match[str]) -> str:
            name = match[1]
            return str(values.get(name, name))

        return [_PLACEHOLDER.sub(replacement, word) for word in self.arguments]


def _placeholders(text: str) -> list[str]:
    return list(dict.fromkeys(name for name in _PLACEHOLDER.findall(text) if name.isidentifier()))


def split_parameters(text: str) -> tuple[str, str]:
    """Split a command from its parameters.

    They start at the first `:NAME=` for which the command has a `{NAME}`. Any other colon is part
    of the script's own arguments.
    """
    names = _placeholders(text)
    for match in re.finditer(r":(\w+)=", text):
        if match[1] in names:
            return text[: match.start()], text[match.start() :]
    return text, ""


def words_of(text: str) -> list[str]:
    """Split at spaces outside quotes. On Windows a backslash is part of a path."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split = True
    lexer.commenters = ""
    if os.name == "nt":
        lexer.escape = ""
    try:
        return list(lexer)
    except ValueError as error:
        raise ValueError(f"The command {checks.brief(text)} can't be read: {error}.") from None


def parse_command(text: str) -> Command:
    words = words_of(text)[1:]
    if words[:1] == ["-u"]:
        words = words[1:]
    is_module = words[:1] == ["-m"]
    if is_module:
        words = words[1:]
    target, *arguments = words or [""]
    is_dotted_name = all(part.isidentifier() for part in target.split("."))
    if not target or target.startswith("-") or (is_module and not is_dotted_name):
        raise ValueError(
            f'The command {checks.brief(text)} must start with "python SCRIPT" or "python -m '
            "MODULE\". Python's other options aren't supported."
        )
    return Command(target, is_module, tuple(arguments))


# Before a script's stored runs are reused, the start of one is replayed to see that it still gives
# the same lists. The replay works in a copy of the folder, so it can't overwrite the real runs'
# checkpoints and logs. These limit the size of that copy.
_MAX_FILES = 2_000
_MAX_FILE_BYTES = 4 * 2**20
_MAX_TOTAL_BYTES = 64 * 2**20
_WRITING = os.O_WRONLY | os.O_RDWR
_CHANGING_EVENTS = ("os.remove", "os.rename", "os.rmdir", "os.truncate", "shutil.rmtree")


def _work_in_a_copy(scratch: Path, script_folder: Path) -> None:
    """Copy the current folder's small files to `scratch`, and make that the working directory.

    Until the process ends, Python's file functions then refuse to change anything in the original
    folder or in `script_folder`, or any other file of the user's that already exists.
    """
    here = Path.cwd()
    started = scratch.stat().st_mtime
    bytes_left = _MAX_TOTAL_BYTES
    for path in itertools.islice(_walk_project(here), _MAX_FILES):
        with contextlib.suppress(OSError):
            if path.is_dir():
                (scratch / path.relative_to(here)).mkdir()
            elif path.is_file():
                size = path.stat().st_size
                if size <= min(_MAX_FILE_BYTES, bytes_left):
                    bytes_left -= size
                    shutil.copyfile(path, scratch / path.relative_to(here))
    os.chdir(scratch)
    sys.dont_write_bytecode = True
    protected = (here.resolve(), script_folder.resolve())
    allowed = scratch.parent.resolve()

    def is_protected(path: Path) -> bool:
        if path.is_relative_to(allowed):
            return False
        is_older = path.is_file() and path.stat().st_mtime < started
        is_older_file_of_users = is_older and reads.is_recorded(str(path))
        return is_older_file_of_users or any(map(path.is_relative_to, protected))

    def refuse_changes(event: str, arguments: tuple[Any, ...]) -> None:
        opens_to_write = event == "open" and arguments[2] & _WRITING  # (path, mode, flags)
        if opens_to_write or event in _CHANGING_EVENTS:
            n_paths = 2 if event == "os.rename" else 1
            for path in _resolved_paths(arguments[:n_paths]):
                if is_protected(path):
                    raise PermissionError(f"a replay may not change {path}")

    sys.addaudithook(refuse_changes)


def _audit_torch_save(torch: Any) -> None:
    """Make `torch.save` raise Python's audit event for opening a file, which its C code doesn't.

    A replay can then refuse the write, and a model that a script saves and then loads doesn't count
    as one of its inputs.
    """
    save = torch.save

    def audited_save(obj: Any, f: Any, *args: Any, **kwargs: Any) -> Any:
        if isinstance(f, str | os.PathLike):
            sys.audit("open", f, "wb", os.O_WRONLY)
        return save(obj, f, *args, **kwargs)

    torch.save = audited_save


def _walk_project(folder: Path) -> Iterator[Path]:
    """Walk a folder breadth first, skipping hidden folders, virtual environments and results."""
    folders = [folder]
    for parent in folders:
        with contextlib.suppress(OSError):
            for path in sorted(parent.iterdir()):
                is_skipped = path.name.startswith((".", "__pycache__", "cascade-gym-"))
                if not path.is_dir():
                    yield path
                elif not (is_skipped or path.is_symlink() or (path / "pyvenv.cfg").exists()):
                    folders.append(path)
                    yield path


def _resolved_paths(arguments: Iterable[Any]) -> Iterator[Path]:
    """Resolve the paths among an audit event's arguments. An integer is a file descriptor."""
    return (Path(os.fsdecode(part)).resolve() for part in arguments if not isinstance(part, int))


# Each placeholder for an env id, with the form (the kind of action space) that it asks for.
_FORMS = {"env": "", "discrete": "Discrete", "continuous": "Continuous"}
# The id that replaces each placeholder. RL Baselines3 Zoo would refuse one with a "module:" prefix.
ENV_IDS = {name: f"CascadeRun{form}-v0" for name, form in _FORMS.items()}
_OTHER_PROCESS = "in another process, where its lists can't be counted"
# A script's child process that tries to make the env leaves one of these errors in the log. The
# first is ours, from a forked child. The others are Gymnasium's, where the ids aren't registered.
_CHILD_PROCESS_ERRORS = (
    _OTHER_PROCESS,
    *(f"`CascadeRun{form}` doesn't exist" for form in _FORMS.values()),
)
# The run in progress, keyed by process id, so that a forked child doesn't find it.
_running: dict[int, "ScriptRun"] = {}


@dataclasses.dataclass
class ScriptRun:
    """One run of a script. It takes over the process's `__main__`, `sys.argv` and output."""

    command: Command
    source: SourceFile
    arguments: list[str]
    seed: int
    log: Path
    scratch: Path | None  # the folder to work in, if this run is a replay
    steps_left: int | None  # if the script may go on past the horizon, its limit of env steps
    _env: Any = None
    _n_envs: int = 0

    @property
    def has_steps_left(self) -> bool:
        return self.steps_left is not None and self.steps_left >= 0

    def learn(self, env: Any) -> None:
        """Run the script until it ends or the env stops it. Raise a `RunError` if that is early."""
        self._env = env
        _running[os.getpid()] = self
        for name, env_id in ENV_IDS.items():
            gym.register(env_id, f"{__name__}:make_env", kwargs={"form": _FORMS[name]})
        with reads.paused():
            _send_output_to(self.log)
            if self.scratch is not None:
                _work_in_a_copy(self.scratch, Path(self.source.folder))
        failure = self._run_as_main()
        with reads.paused(), self.log.open(encoding="utf-8", errors="replace") as lines:
            child_failed = any(error in line for line in lines for error in _CHILD_PROCESS_ERRORS)
        if child_failed:
            raise RunError(
                f"the script made or stepped the env {_OTHER_PROCESS}. Keep its envs in its own "
                "process, with SyncVectorEnv or DummyVecEnv."
            )
        if failure:
            raise RunError(f"the script {failure}")
        if not self._n_envs:
            raise RunError(
                "the script never made the env. It must call gym.make with the id that it is "
                "given: check the flag before {discrete}, {continuous} or {env}."
            )
        if env.lists_shown < env.horizon:
            raise RunError(
                f"the script ended early, after {env.lists_shown:,} of {env.horizon:,} lists. It "
                "must go on until it is stopped: give it {steps} as its number of steps, or more."
            )

    def _run_as_main(self) -> str | None:
        """Run the script. Return a description of its failure, or `None` if it ended normally."""
        sys.argv = [self.command.target, *self.arguments]
        # Let the script start processes in the system's default way, and not in joblib's.
        multiprocessing.set_start_method(None, force=True)
        try:
            if "torch" in self.source.elsewhere:  # The script imports torch: load it to seed it.
                _audit_torch_save(importlib.import_module("torch"))
            with seeded_global_state(self.seed):
                module = self.command.target if self.command.is_module else None
                ImportedFile(self.source).run_as_main(module)
        except SystemExit as end:
            return None if end.code in (None, 0) else f"exited with {checks.brief(end.code)}."
        except Exception as error:
            summary = "".join(traceback.format_exception_only(error))
            frames = "".join(traceback.format_list(user_frames(error)))
            os.write(2, f"Traceback (most recent call last):\n{frames}{summary}".encode())
            return f"raised {type(error).__name__}: {error}"
        return None

    def new_env(self, form: str) -> gym.Env[Any, Any]:
        self._n_envs += 1
        env: gym.Env[Any, Any] = self._env.lane()  # another parallel env of the same run
        if form:
            env = wrap_in_form(env, form)
        env.action_space.seed(self.seed + self._n_envs)
        return env if self.steps_left is None else _CountSteps(env)


class _CountSteps(gym.Wrapper[Any, Any, Any, Any]):
    """Counts a script's steps toward its run's limit. A step may be less than a list."""

    def step(self, action: Any) -> Any:
        run = _running.get(os.getpid())
        if run is not None and run.steps_left is not None:
            run.steps_left -= 1
        return self.env.step(action)


def make_env(form: str, render_mode: str | None = None, **arguments: Any) -> gym.Env[Any, Any]:
    """The entry point of `ENV_IDS`. It ignores `render_mode`, which SB3 passes to every env."""
    if os.getpid() not in _running:
        raise RuntimeError(f"The run's env was made {_OTHER_PROCESS}.")
    if arguments:
        raise ValueError(
            f"The run's env takes no {min(arguments)}: the experiment sets the problem, as with "
            "-L, -K and --set."
        )
    return _running[os.getpid()].new_env(form)


def _send_output_to(log: Path) -> None:
    """Redirect the file descriptors, which also catches the output of C code and subprocesses."""
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("ab") as file:
        for descriptor in (1, 2):
            os.dup2(file.fileno(), descriptor)
    sys.stdout, sys.stderr = (
        os.fdopen(
            descriptor, "w", buffering=1, encoding="utf-8", errors="backslashreplace", closefd=False
        )
        for descriptor in (1, 2)
    )


# Increase this when a correction here or in `wrappers/forms.py` changes scripts' results, so that
# stored runs are redone.
REVISION = 1
# `{steps}` is this much more than the horizon needs. A script may round it down to whole rollouts,
# and each of its envs may stop in the middle of a list.
SPARE_STEPS = 10_000
# The placeholders that we fill in. Any others are the script's parameters.
_FILLED_IN = (*ENV_IDS, "seed", "steps")


class ScriptSpec(AgentSpec):
    """An RL script, given by its command, that makes its envs from an id."""

    isolated = True
    own_process = True
    trains_model = True

    def __init__(
        self, label: str, typed: str | None, what: Command, params: dict[str, Any]
    ) -> None:
        super().__init__(label, typed, what, params)
        self._command, self._params = what, params
        self._library_versions = None
        if not ENV_IDS.keys() & what.placeholders:
            raise ValueError(
                f"{label}'s command doesn't name the env, so the script never makes it. Put "
                "{discrete}, {continuous} or {env} where its id goes, as in --env-id {discrete}."
            )
        checks.known_parameters(label, params, self.parameters)
        if what.is_module:
            self._source, self._library_versions = _module_source(what.target.partition(".")[0])
        else:
            self._source = SourceFile(Path(what.target).expanduser())

    @staticmethod
    def parse(text: str) -> Parsed | None:
        if not COMMAND_START.match(text):
            return None
        place, suffix = split_parameters(text)
        command = parse_command(place)
        return Parsed(Path(command.target).name, place, command, suffix)

    @staticmethod
    def accepts(what: Any) -> bool:
        return isinstance(what, Command)

    @property
    def parameters(self) -> dict[str, Any]:
        names = self._command.placeholders
        return {name: self._params.get(name) for name in names if name not in _FILLED_IN}

    @property
    def source(self) -> SourceFile:
        return self._source

    def lacks_value(self, name: str) -> bool:
        return name not in self._params

    def identity(self, describe: Describe) -> dict[str, Any]:
        source, command = self._source, self._command
        script_hash, import_hashes = source.digest, {}
        # `describe` may be that of an earlier release of cascade-gym, which also hashed imports.
        if describe is not fingerprints.describe:
            script_hash = source.digest_with_beside
            import_hashes = digests_of_modules(source.elsewhere, source.path)
        return {
            "agent": [command.target, *command.arguments],
            "source": [script_hash, import_hashes, self._library_versions],
            "parameters": {name: str(value) for name, value in self._params.items()},
            "revision": REVISION,
        }

    def check(self, env: gym.Env[Any, Any]) -> None:
        for name in self.parameters:
            if self.lacks_value(name):
                hint = checks.suggestion(name, _FILLED_IN)
                raise ValueError(
                    f"{self.label} needs a value for {{{name}}}.{hint} End its command with "
                    f":{name}=VALUE, or set it with sweep or tune."
                )

    def builder(self, metadata: dict[str, Any]) -> Callable[[], Any]:
        # Gymnasium's vector envs spend an extra step on each reset. The discrete and continuous
        # envs reset after every list, and an env with sessions may too.
        steps_per_list = {
            "env": 2 if "session_length" in metadata else 1,
            "continuous": 2,
            "discrete": metadata["n_slots"] + 1,
        }
        max_per_list = max(steps_per_list.get(name, 0) for name in self._command.placeholders)
        steps = metadata["horizon"] * max_per_list + SPARE_STEPS
        seed = metadata["seed"] % 2**31  # This fits a signed 32-bit integer.
        arguments = self._command.filled(ENV_IDS | {"seed": seed, "steps": steps} | self._params)
        log, scratch = metadata["log"], metadata["scratch"]
        limit = 2 * steps if metadata.get("save_model") else None
        return lambda: ScriptRun(self._command, self._source, arguments, seed, log, scratch, limit)

    def play(self, agent: Any, run: Run[Played]) -> Played:
        return run.play_learner(agent)


def _module_source(package: str) -> tuple[SourceFile, list[str] | None]:
    """For `python -m`, return the package's source, and its versions if it is a library."""
    # A made-up file that imports the package collects its texts, if it is in the current folder.
    source = SourceFile(Path("__main__.py"), text=f"import {package}")
    if source.beside:
        return source, None
    if importlib.util.find_spec(package) is None:
        raise ValueError(f'There is no module "{package}", in this folder or installed.')
    libraries = importlib.metadata.packages_distributions().get(package, ())
    return source, sorted(map(importlib.metadata.version, libraries))
