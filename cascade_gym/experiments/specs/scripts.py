"""An RL script as an agent: its command, its spec, and one run of it."""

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
from _cascade_core.introspection import own_frames
from cascade_gym.experiments.specs import fingerprints, reads
from cascade_gym.experiments.specs.agents import AgentSpec, Parsed, Played, Run, RunError
from cascade_gym.experiments.specs.file_imports import ImportedFile
from cascade_gym.experiments.specs.fingerprints import Describe
from cascade_gym.experiments.specs.seeds import seeded_global_state
from cascade_gym.experiments.specs.source_files import SourceFile, digests_of_modules
from cascade_gym.wrappers.forms import in_form

# An AGENT that is a command, such as `python ppo.py --env-id {discrete} --lr {lr}:lr=0.01`.


# Python, and the script or `-m`. The log is never buffered, so `-u` changes nothing.
START = re.compile(r"""python3?\s+(?:-u\s+)?((?:"[^"]*"|'[^']*'|[^\s"'])*)""")
_PLACEHOLDER = re.compile(r"\{(\{[A-Za-z_]\w*\}|[A-Za-z_]\w*)\}")


@dataclasses.dataclass(frozen=True)
class Command:
    target: str  # the script's path, or the module's name
    is_module: bool
    arguments: tuple[str, ...]

    @property
    def placeholders(self) -> list[str]:
        return _placeholders(" ".join(self.arguments))

    def filled(self, values: Mapping[str, Any]) -> list[str]:
        """Return the arguments. A value stays within its word, and `{{x}}` gives a plain `{x}`."""
        return [
            _PLACEHOLDER.sub(lambda found: str(values.get(found[1], found[1])), word)
            for word in self.arguments
        ]


def _placeholders(text: str) -> list[str]:
    return list(dict.fromkeys(name for name in _PLACEHOLDER.findall(text) if name.isidentifier()))


def split_parameters(text: str) -> tuple[str, str]:
    """Cut at the first `:NAME=` whose `{NAME}` the command has. Other colons are the script's."""
    names = _placeholders(text)
    cuts = (at.start() for at in re.finditer(r":(\w+)=", text) if at[1] in names)
    cut = next(cuts, len(text))
    return text[:cut], text[cut:]


def words_of(text: str) -> list[str]:
    """Split at spaces outside quotes. On Windows a backslash is part of a path."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if os.name == "nt":
        lexer.escape = ""
    try:
        return list(lexer)
    except ValueError as error:
        raise ValueError(f"The command {checks.brief(text)} can't be read: {error}.") from None


def parse_command(text: str) -> Command:
    words = words_of(text)[1:]
    words = words[words[:1] == ["-u"] :]
    is_module = words[:1] == ["-m"]
    target, *arguments = words[is_module:] or [""]
    is_name = all(part.isidentifier() for part in target.split("."))
    if not target or target.startswith("-") or (is_module and not is_name):
        raise ValueError(
            f'The command {checks.brief(text)} must start with "python SCRIPT" or "python -m '
            "MODULE\". Python's other options aren't supported."
        )
    return Command(target, is_module, tuple(arguments))


# Keep a script's replay from changing the files that its real runs wrote.


_MOST_FILES, _LARGEST_FILE, _MOST_BYTES = 2_000, 2**22, 2**26
_WRITING = os.O_WRONLY | os.O_RDWR
_CHANGES = ("os.remove", "os.rename", "os.rmdir", "os.truncate", "shutil.rmtree")


def move_to_a_copy(scratch: Path, also_protected: Path) -> None:
    """Work in a copy of the current folder's small files, and refuse to change the originals.

    It lasts until the process ends. Only Python's own file functions are watched.
    """
    here, room = Path.cwd(), _MOST_BYTES
    for path in itertools.islice(_paths(here), _MOST_FILES):
        with contextlib.suppress(OSError):
            if path.is_dir():
                (scratch / path.relative_to(here)).mkdir()
            elif path.is_file() and (size := path.stat().st_size) <= min(_LARGEST_FILE, room):
                room -= size
                shutil.copyfile(path, scratch / path.relative_to(here))
    os.chdir(scratch)
    sys.dont_write_bytecode = True
    protected, allowed = (here.resolve(), also_protected.resolve()), scratch.parent.resolve()

    def refuse_changes(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _CHANGES or (event == "open" and arguments[2] & _WRITING):
            for path in _named(arguments[: 1 + (event == "os.rename")]):
                if any(map(path.is_relative_to, protected)) and not path.is_relative_to(allowed):
                    raise PermissionError(f"a replay may not change {path}")

    sys.addaudithook(refuse_changes)


def _paths(folder: Path) -> Iterator[Path]:
    """Yield the nearest first, without hidden folders, environments and stored runs."""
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


def _named(arguments: Iterable[Any]) -> Iterator[Path]:
    return (Path(os.fsdecode(part)).resolve() for part in arguments if not isinstance(part, int))


# One run of a script. It takes over its process: `__main__`, `sys.argv` and the output.


_FORMS = {"env": "", "discrete": "Discrete", "continuous": "Continuous"}
# What each placeholder becomes. They have no module prefix, which the SB3 zoo would refuse.
ENV_IDS = {name: f"CascadeRun{form}-v0" for name, form in _FORMS.items()}
_OTHER_PROCESS = "in another process, where its lists can't be counted"
# What a child process prints: our error if it has our ids, and Gymnasium's if it doesn't.
_SIGNS_OF_A_CHILD = (
    _OTHER_PROCESS,
    *(f"`CascadeRun{form}` doesn't exist" for form in _FORMS.values()),
)
_running: dict[int, "ScriptRun"] = {}  # by the process's id, which a fork doesn't share


@dataclasses.dataclass
class ScriptRun:
    command: Command
    source: SourceFile
    arguments: list[str]
    seed: int
    log: Path
    scratch: Path | None  # for a replay
    _env: Any = None
    _lanes: int = 0

    def learn(self, env: Any) -> None:
        """Run the script until the env stops it, or else raise a `RunError` that says why not."""
        self._env, _running[os.getpid()] = env, self
        for name, env_id in ENV_IDS.items():
            gym.register(env_id, f"{__name__}:make_lane", kwargs={"form": _FORMS[name]})
        with reads.paused():
            _send_output_to(self.log)
            if self.scratch is not None:
                move_to_a_copy(self.scratch, Path(self.source.folder))
        fault = self._run_as_main()
        with reads.paused(), self.log.open(encoding="utf-8", errors="replace") as lines:
            has_child = any(sign in line for line in lines for sign in _SIGNS_OF_A_CHILD)
        if has_child:
            raise RunError(
                f"the script made or stepped the env {_OTHER_PROCESS}. Keep its envs in its own "
                "process, with SyncVectorEnv or DummyVecEnv."
            )
        if fault:
            raise RunError(f"the script {fault}")
        if not self._lanes:
            raise RunError(
                "the script never made the env. It must call gym.make with the id that it is "
                "given: check the flag before {discrete}, {continuous} or {env}."
            )
        raise RunError(
            f"the script ended early, after {env.lists_shown:,} of {env.horizon:,} lists. It must "
            "go on until it is stopped: give it {steps} as its number of steps, or more."
        )

    def _run_as_main(self) -> str | None:
        """Return how it failed, if it did."""
        sys.argv = [self.command.target, *self.arguments]
        multiprocessing.set_start_method(None, force=True)  # The worker's own is loky.
        try:
            if "torch" in self.source.elsewhere:  # Only if it is loaded can it be seeded.
                importlib.import_module("torch")
            with seeded_global_state(self.seed):
                module = self.command.target if self.command.is_module else None
                ImportedFile(self.source).run_as_main(module)
        except SystemExit as end:
            return None if end.code in (None, 0) else f"exited with {checks.brief(end.code)}."
        except Exception as error:
            summary = "".join(traceback.format_exception_only(error))
            frames = "".join(traceback.format_list(own_frames(error)))
            os.write(2, f"Traceback (most recent call last):\n{frames}{summary}".encode())
            return f"raised {type(error).__name__}: {error}"
        return None

    def new_lane(self, form: str) -> gym.Env[Any, Any]:
        self._lanes += 1
        lane: gym.Env[Any, Any] = in_form(self._env.lane(), form) if form else self._env.lane()
        lane.action_space.seed(self.seed + self._lanes)
        return lane


def make_lane(form: str, render_mode: str | None = None, **arguments: Any) -> gym.Env[Any, Any]:
    """The entry point of a run's ids. SB3 asks every env for a `render_mode`; a lane has none."""
    if os.getpid() not in _running:
        raise RuntimeError(f"The run's env was made {_OTHER_PROCESS}.")
    if arguments:
        raise ValueError(
            f"The run's env takes no {min(arguments)}: the experiment sets the problem, as with "
            "-L, -K and --set."
        )
    return _running[os.getpid()].new_lane(form)


def _send_output_to(log: Path) -> None:
    """By descriptor, which also catches what C code and child processes print."""
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("ab") as file:
        for descriptor in (1, 2):
            os.dup2(file.fileno(), descriptor)
    sys.stdout, sys.stderr = (
        os.fdopen(descriptor, "w", 1, "utf-8", "backslashreplace", closefd=False)
        for descriptor in (1, 2)
    )


# An RL script, by its command, which makes its envs from an id.


# Raise it when a correction here or to a form changes scripts' figures, so that runs are redone.
REVISION = 1
# A script may round its steps down to whole rollouts, and each of its envs may end in mid-list.
SPARE_STEPS = 10_000
_FILLED_IN = (*ENV_IDS, "seed", "steps")


class ScriptSpec(AgentSpec):
    isolated = own_process = True

    def __init__(
        self, label: str, typed: str | None, what: Command, params: dict[str, Any]
    ) -> None:
        super().__init__(label, typed, what, params)
        self._command, self._params, self._release = what, params, None
        if not ENV_IDS.keys() & what.placeholders:
            raise ValueError(
                f"{label}'s command doesn't name the env, so the script never makes it. Put "
                "{discrete}, {continuous} or {env} where its id goes, as in --env-id {discrete}."
            )
        checks.known_parameters(label, params, self.parameters)
        if what.is_module:
            self._source, self._release = _module_source(what.target.partition(".")[0])
        else:
            self._source = SourceFile(Path(what.target).expanduser())

    @staticmethod
    def parse(text: str) -> Parsed | None:
        if not START.match(text):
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
        digests: list[Any] = [source.digest, {}]
        if describe is not fingerprints.describe:
            digests = [source.digest_with_beside, digests_of_modules(source.elsewhere, source.path)]
        return {
            "agent": [command.target, *command.arguments],
            "source": [*digests, self._release],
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

    def builder(self, facts: dict[str, Any]) -> Callable[[], Any]:
        # Gymnasium's vector envs spend a step on each reset, and so on each list of a form.
        plain = 1 + ("session_length" in facts)
        steps_a_list = {"env": plain, "continuous": 2, "discrete": facts["n_slots"] + 1}
        most = max(steps_a_list.get(name, 0) for name in self._command.placeholders)
        seed, steps = facts["seed"] % 2**31, facts["horizon"] * most + SPARE_STEPS
        arguments = self._command.filled(ENV_IDS | {"seed": seed, "steps": steps} | self._params)
        places = facts["log"], facts["scratch"]
        return lambda: ScriptRun(self._command, self._source, arguments, seed, *places)

    def play(self, built: Any, run: Run[Played]) -> Played:
        return run.let_learn(built)


def _module_source(package: str) -> tuple[SourceFile, list[str] | None]:
    """Return the files of a package in the current folder, or else a library's release."""
    source = SourceFile(Path("__main__.py"), text=f"import {package}")
    if source.beside:
        return source, None
    if importlib.util.find_spec(package) is None:
        raise ValueError(f'There is no module "{package}", in this folder or installed.')
    libraries = importlib.metadata.packages_distributions().get(package, ())
    return source, sorted(map(importlib.metadata.version, libraries))
