"""An RL script, by its command, which makes its envs from an id."""

import importlib.metadata
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym

from _cascade_core import checks
from cascade_gym.experiments.specs import fingerprints
from cascade_gym.experiments.specs.agents.base import AgentSpec, Parsed, Played, Run
from cascade_gym.experiments.specs.agents.script_run import ENV_IDS, ScriptRun
from cascade_gym.experiments.specs.command import START, Command, parse_command, split_parameters
from cascade_gym.experiments.specs.fingerprints import Describe
from cascade_gym.experiments.specs.source_files import SourceFile, digests_of_modules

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
