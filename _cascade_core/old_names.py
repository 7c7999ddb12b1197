"""Keep the names of earlier releases working, since pickles and fingerprints contain them.

`MOVES` records where our modules and classes have moved. `original_name` maps a current name to its
first one, so that a move doesn't change the fingerprint (the hash) that identifies a stored run.

`serve_old_names` installs an import hook that maps old names to current ones, for `pickle`. A
module that no longer exists is imported as an empty placeholder. The placeholder, or the module
that has that name today, gets a `__getattr__` that imports a moved name when it is first asked for.
"""

import functools
import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from _cascade_core.introspection import OUR_PACKAGES

# One dict for each release, oldest first, which maps its names to those of the next release.
#   "old.package.*": "new.package.*"      a package, with all that is in it
#   "old.module": "new.module"            one module, or a package's own __init__
#   "old.module:Name": "new.module:Other" one class or function
# The most specific line wins. Record a move in the last dict, or in a new one after a release.
# Never edit an existing line: a name that moves again is followed through all the later dicts.
MOVES: tuple[dict[str, str], ...] = (
    {
        "cascade_agents.base": "cascade_agents.shared.base",
        "cascade_agents.bayes_ucb": "cascade_agents.algorithms.bayes_ucb",
        "cascade_agents.cascade_d_ucb": "cascade_agents.algorithms.cascade_d_ucb",
        "cascade_agents.cascade_kl_moss": "cascade_agents.algorithms.cascade_kl_moss",
        "cascade_agents.cascade_kl_ucb": "cascade_agents.algorithms.cascade_kl_ucb",
        "cascade_agents.cascade_lints": "cascade_agents.algorithms.cascade_lints",
        "cascade_agents.cascade_linucb": "cascade_agents.algorithms.cascade_linucb",
        "cascade_agents.cascade_sw_ucb": "cascade_agents.algorithms.cascade_sw_ucb",
        "cascade_agents.cascade_ucb1": "cascade_agents.algorithms.cascade_ucb1",
        "cascade_agents.cascade_ucb1:State": "cascade_agents.old_states:UCB1State",
        "cascade_agents.cascade_ucb_v": "cascade_agents.algorithms.cascade_ucb_v",
        "cascade_agents.counts": "cascade_agents.shared.counts",
        "cascade_agents.cts": "cascade_agents.algorithms.cts",
        "cascade_agents.epsilon_cts": "cascade_agents.algorithms.epsilon_cts",
        "cascade_agents.epsilon_greedy": "cascade_agents.algorithms.epsilon_greedy",
        "cascade_agents.greedy": "cascade_agents.algorithms.greedy",
        "cascade_agents.linear": "cascade_agents.shared.linear",
        "cascade_agents.linear:LinearState": "cascade_agents.old_states:FixedLinearState",
        "cascade_agents.lints_cascade": "cascade_agents.algorithms.lints_cascade",
        "cascade_agents.machinery.lazy_index": "cascade_agents.shared.lazy_index",
        "cascade_agents.pdgd": "cascade_agents.algorithms.pdgd",
        "cascade_agents.ranked_kl_ucb": "cascade_agents.algorithms.ranked_kl_ucb",
        "cascade_agents.ranked_lints": "cascade_agents.algorithms.ranked_lints",
        "cascade_agents.scoring:ScoringState": "cascade_agents.old_states:ScoringState",
        "cascade_agents.testing:AgentMistake": "cascade_agents.testing.player:AgentMistake",
        "cascade_agents.top_rank": "cascade_agents.algorithms.top_rank",
        "cascade_agents.ts_cascade": "cascade_agents.algorithms.ts_cascade",
        "cascade_agents.ts_independent": "cascade_agents.algorithms.ts_independent",
        "cascade_agents.uniform": "cascade_agents.algorithms.uniform",
        "cascade_agents.uniform:State": "cascade_agents.old_states:RandomState",
        "cascade_gym.experiments.beliefs": "cascade_gym.reports.figures.beliefs",
        "cascade_gym.experiments.episode": "cascade_gym.experiments.playing.episode",
        "cascade_gym.experiments.episode:Episode": (
            "cascade_gym.experiments.playing.accounts:Episode"
        ),
        "cascade_gym.labs.checking:NotYet": "cascade_gym.labs.verdicts:NotYet",
    },
    {
        "_cascade_core.quick_draws": "_cascade_core.random_ziggurat",
        "_cascade_core.streams": "_cascade_core.random_streams",
        "cascade_agents.algorithms.*": "cascade_agents.fast.*",
        "cascade_agents.algorithms.uniform": "cascade_agents.fast.random_agent",
        "cascade_agents.calling": "cascade_agents.caller",
        "cascade_agents.formulas.*": "cascade_agents.compiling.*",
        "cascade_agents.formulas.agent": "cascade_agents.compiling.score_agent",
        "cascade_agents.formulas.compiling": "cascade_agents.compiling.score_kernel",
        "cascade_agents.formulas.dice": "cascade_agents.compiling.random",
        "cascade_agents.formulas.dice:Dice": "cascade_agents.compiling.random:ScalarGenerator",
        "cascade_agents.machinery.*": "cascade_agents.fast.numerics.*",
        "cascade_agents.sb3.frozen": "cascade_agents.sb3.saved_model",
        "cascade_agents.sb3.online": "cascade_agents.sb3.model_builder",
        "cascade_agents.shared.*": "cascade_agents.fast.base.*",
        "cascade_agents.shared.base": "cascade_agents.fast.base.agent",
        "cascade_gym.data.clicks.verdict": "cascade_gym.data.clicks.evaluation",
        "cascade_gym.data.features": "cascade_gym.data.ratings.features",
        "cascade_gym.data.ids": "cascade_gym.data.tables.ids",
        "cascade_gym.data.likes": "cascade_gym.data.ratings.likes",
        "cascade_gym.data.ratings": "cascade_gym.data.ratings.reading",
        "cascade_gym.data.repeats": "cascade_gym.data.ratings.repeats",
        "cascade_gym.data.roles": "cascade_gym.data.ratings.columns",
        "cascade_gym.data.shapes": "cascade_gym.data.ratings.shapes",
        "cascade_gym.data.titles": "cascade_gym.data.ratings.titles",
        "cascade_gym.data.values": "cascade_gym.data.ratings.values",
        "cascade_gym.experiments.naming.agents:Choice": (
            "cascade_gym.experiments.specs.agent_config:AgentConfig"
        ),
        "cascade_gym.experiments.playing.*": "cascade_gym.experiments.execution.*",
        "cascade_gym.experiments.playing.accounts": "cascade_gym.experiments.execution.metrics",
        "cascade_gym.labs.examiners.*": "cascade_gym.labs.graders.*",
        "cascade_gym.labs.verdicts": "cascade_gym.labs.grading",
        "cascade_gym.users.*": "cascade_gym.click_models.*",
        "cascade_gym.users.cascade:CascadeUsers": "cascade_gym.click_models.cascade:CascadeModel",
        "cascade_gym.users.contexts.generated:GeneratedUsers": (
            "cascade_gym.click_models.contexts.generated:GeneratedModel"
        ),
        "cascade_gym.users.contexts.graded:GradedUsers": (
            "cascade_gym.click_models.contexts.graded:GradedModel"
        ),
        "cascade_gym.users.contexts.rounds": "cascade_gym.click_models.contexts.base",
        "cascade_gym.users.custom:CustomUsers": "cascade_gym.click_models.custom:CustomModel",
        "cascade_gym.users.dbn:DBNUsers": "cascade_gym.click_models.dbn:DBNModel",
        "cascade_gym.users.dependent_click:DependentClickUsers": (
            "cascade_gym.click_models.dependent_click:DependentClickModel"
        ),
        "cascade_gym.users.drifting:DriftingUsers": (
            "cascade_gym.click_models.drifting:DriftingModel"
        ),
        "cascade_gym.users.panel": "cascade_gym.click_models.ratings",
        "cascade_gym.users.panel:Panel": "cascade_gym.click_models.ratings:LikeBits",
        "cascade_gym.users.panel:PanelUsers": "cascade_gym.click_models.ratings:RatingsModel",
        "cascade_gym.users.position_based:PositionBasedUsers": (
            "cascade_gym.click_models.position_based:PositionBasedModel"
        ),
    },
    {
        "cascade_agents.compiling.dirichlet:dirichlet": "cascade_agents.compiling.random:dirichlet",
        "cascade_agents.compiling.mark": "cascade_agents.compiling.decorator",
        "cascade_gym.envs.vector:Lanes": "cascade_gym.envs.old_vector_pickles:Lanes",
        "cascade_gym.data.clicks.evaluation:Evaluation": (
            "cascade_gym.data.clicks.fitting:Evaluation"
        ),
        "cascade_gym.data.clicks.evaluation:evaluate": "cascade_gym.data.clicks.fitting:evaluate",
        "cascade_gym.data.ratings.repeats": "cascade_gym.data.ratings.reading",
        "cascade_gym.data.ratings.shapes": "cascade_gym.data.ratings.columns",
        "cascade_gym.data.ratings.titles": "cascade_gym.data.ratings.reading",
        "cascade_gym.data.ratings.values": "cascade_gym.data.ratings.reading",
        "cascade_gym.data.tables.ids": "cascade_gym.data.cells",
    },
)


def later_names(module: str, name: str = "") -> list[tuple[str, str]]:
    """Return each (module, name) that an old name may have become.

    There can be several, because a pickle doesn't record which release wrote it.
    """
    candidates = []
    for release in range(len(MOVES)):
        location = module, name
        for moves in MOVES[release:]:
            location = _moved(*location, moves)
        if location != (module, name) and location not in candidates:
            candidates.append(location)
    return candidates


@functools.cache
def original_name(module: str, name: str) -> str:
    """Return the original dotted name of a class or function, which stored runs identify it by."""
    for moves in reversed(MOVES):
        module, name = _moved(module, name, {new: old for old, new in moves.items()})
    return f"{module}.{name}"


def _moved(module: str, name: str, moves: dict[str, str]) -> tuple[str, str]:
    """Apply one release's moves to a (module, name) pair."""
    if f"{module}:{name}" in moves:
        module, _, name = moves[f"{module}:{name}"].partition(":")
        return module, name
    if module in moves:
        return moves[module], name
    package = module
    while package:
        if f"{package}.*" in moves:
            return moves[f"{package}.*"].removesuffix(".*") + module.removeprefix(package), name
        package = package.rpartition(".")[0]
    return module, name


def serve_old_names() -> None:
    """Install the import hook for old names, unless it is already installed."""
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)
        for name, module in list(sys.modules.items()):
            if _may_have_old_names(name):
                _forward_old_names(module)


class _Finder:
    """Import hook for the modules that have moved, or that something has moved out of."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not _may_have_old_names(name):
            return None
        for finder in sys.meta_path:
            if isinstance(finder, _Finder) or not hasattr(finder, "find_spec"):
                continue
            spec = finder.find_spec(name, path, target)
            # A spec with no loader is a folder with no code, such as one with only a __pycache__.
            if spec is not None and spec.loader is not None:
                spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
                return spec
        # A "package.*" line matches any name, so check that this module really has a successor.
        if _is_listed(name) or any(_try_import(new) for new, _ in later_names(name)):
            return ModuleSpec(name, _Loader(loader=None), is_package=True)  # type: ignore[arg-type]
        return None


class _Loader:
    """Loads a module with its real loader, and adds the old names. With no loader, it is empty."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def create_module(self, spec: ModuleSpec) -> Any:
        return None if self._loader is None else self._loader.create_module(spec)

    def exec_module(self, module: Any) -> None:
        if self._loader is not None:
            module.__loader__ = module.__spec__.loader = self._loader
            self._loader.exec_module(module)
        _forward_old_names(module)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)


_FINDER = _Finder()


def _forward_old_names(module: ModuleType) -> None:
    """Give a module a `__getattr__` that finds the names that have moved out of it."""
    original_getattr = vars(module).get("__getattr__")

    def __getattr__(name: str) -> Any:
        if not name.startswith("__"):
            for new_module_name, new_name in later_names(module.__name__, name):
                new_module = _try_import(new_module_name)
                if new_module and new_name in vars(new_module):
                    return vars(new_module)[new_name]
        if original_getattr is not None:
            return original_getattr(name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = __getattr__
    if any(old.startswith(f"{module.__name__}.") for old in _old_modules_in_moves()):
        # It was once a package, and `import` looks for submodules only if there is a `__path__`.
        vars(module).setdefault("__path__", [])


def _old_modules_in_moves() -> list[str]:
    return [old.partition(":")[0] for moves in MOVES for old in moves]


def _is_listed(module: str) -> bool:
    """Return whether `MOVES` has this module, or one inside it, as an old name."""
    return any(_is_at_or_under(old, module) for old in _old_modules_in_moves())


def _is_at_or_under(module: str, package: str) -> bool:
    return f"{module}.".startswith(f"{package}.")


def _may_have_old_names(module: str) -> bool:
    is_ours = module.partition(".")[0] in OUR_PACKAGES
    return is_ours and (_is_listed(module) or bool(later_names(module)))


def _try_import(module: str) -> ModuleType | None:
    """Import a module, or return `None` if it doesn't exist."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        # Raise if the module exists, and the missing one is a library that it imports.
        if not _is_at_or_under(module, str(error.name)):
            raise
        return None
