"""One run of a script. It takes over its process: `__main__`, `sys.argv` and the output."""

import dataclasses
import importlib
import multiprocessing
import os
import sys
import traceback
from pathlib import Path
from typing import Any

import gymnasium as gym

from _cascade_core import checks
from cascade_gym.experiments.specs import reads
from cascade_gym.experiments.specs.agents.base import RunError
from cascade_gym.experiments.specs.agents.scratch_folder import move_to_a_copy
from cascade_gym.experiments.specs.command import Command
from cascade_gym.experiments.specs.file_imports import ImportedFile
from cascade_gym.experiments.specs.seeds import seeded_global_state
from cascade_gym.experiments.specs.source_files import SourceFile
from cascade_gym.experiments.specs.tracebacks import own_frames
from cascade_gym.wrappers.forms import in_form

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
