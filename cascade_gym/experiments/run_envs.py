"""Build the env of a finished run again, for `Results.env`."""

import ast
from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from cascade_gym.experiments.experiment import Experiment
from cascade_gym.experiments.specs.file_imports import forget_imports
from cascade_gym.experiments.specs.fingerprints import describe, digest
from cascade_gym.experiments.specs.loop_options import LoopOptions
from cascade_gym.experiments.specs.problem import Problem
from cascade_gym.experiments.specs.seeds import seeded_global_state, seeds_of
from cascade_gym.experiments.storage import Record, latest_problem

_ADVICE = (
    "Repeat the call of compare, which reuses the stored runs, and use the results it returns."
)


class RunEnvs:
    """Makes each run's env: from the experiment's `Problem`, or else from its manifest."""

    def __init__(self, manifest: Record, problem: Problem | None = None) -> None:
        self._manifest, self._problem = manifest, problem

    def __getstate__(self) -> dict[str, Any]:
        # A problem may hold a large data set, or a class that can't be pickled.
        return vars(self) | {"_problem": None}

    def make(
        self, run: int, env: str | None, arguments: Mapping[str, str | None]
    ) -> gym.Env[Any, Any]:
        """Make and reset a run's env. `env` and `arguments` are as typed on the command line."""
        forget_imports()  # This process may hold another version of the env's file.
        if self._problem is None:
            self._problem = self._problem_from_text(env, arguments)
        identity = self._manifest["problem"]
        seeds = seeds_of(identity["seed"], run, identity.get("tuning", False))
        with seeded_global_state(seeds.problem):
            run_env = self._problem.make(seeds.problem, run)
            run_env.reset(seed=seeds.users)
        return run_env

    def _problem_from_text(self, env: str | None, arguments: Mapping[str, str | None]) -> Problem:
        """Build the stored problem, and check that its code and data are still the same."""
        objects = [name for name, text in {"env": env, **arguments}.items() if text is None]
        if objects:
            raise ValueError(
                f"The env can't be built again: {objects[0]} was given as a Python object, which "
                f"isn't stored. {_ADVICE}"
            )
        stored = latest_problem(self._manifest)
        values = {name: ast.literal_eval(str(text)) for name, text in arguments.items()}
        options = {name: stored[name] for name in vars(LoopOptions()) if name in stored}
        options = {name: value for name, value in options.items() if name not in values}
        problem = Problem(env, values, stored["horizon"], options=LoopOptions(**options))
        experiment = Experiment("", problem, [], 1, stored["seed"], stored.get("tuning", False))
        example = experiment.example()
        identity = experiment.identity(example, describe)
        code_hash = self._manifest.get("code", {}).get("hash")
        if code_hash and code_hash == problem.env_code_fingerprint(example)["hash"]:
            # Only the rest of the env's file can have changed, such as an agent in it.
            identity |= {key: stored.get(key) for key in problem.file_hash_keys}
        changed = [key for key in identity if digest(identity[key]) != digest(stored.get(key))]
        if changed:
            raise ValueError(
                f"The env can't be built again: its {changed[0]} is not as it was for these runs."
            )
        return problem
