"""Keep the names of earlier releases working, since pickles and fingerprints contain them."""

import functools
import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from _cascade_core.introspection import OUR_PACKAGES

# Where our modules and classes have moved. Pickles and fingerprints still have the old names.
# `old_imports.py` serves these names. Add to the last entry of `MOVES`, or a new one after a
# release.


# One entry for each release, oldest first: how its names became those of the next.
#   "old.package.*": "new.package.*"      a package, with all that is in it
#   "old.module": "new.module"            one module, or a package's own __init__
#   "old.module:Name": "new.module:Other" one class or function
# The most exact line wins. A name passes through every later entry, so no line is ever edited.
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
    },
)


def later_names(module: str, name: str = "") -> list[tuple[str, str]]:
    """Return where a module's `name` may be today. A pickle doesn't say which release made it."""
    found = []
    for release in range(len(MOVES)):
        place = module, name
        for moves in MOVES[release:]:
            place = _moved(*place, moves)
        if place != (module, name) and place not in found:
            found.append(place)
    return found


@functools.cache
def first_name(module: str, name: str) -> str:
    """Return the dotted name by which stored runs know a class or function, wherever it is now."""
    for moves in reversed(MOVES):
        module, name = _moved(module, name, {new: old for old, new in moves.items()})
    return f"{module}.{name}"


def _moved(module: str, name: str, moves: dict[str, str]) -> tuple[str, str]:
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


# Let `pickle` import the names in `old_names.py`. Nothing is loaded until one is asked for. A
# module that is gone gets an empty stand-in. Either that or the module that has its name today gets
# a `__getattr__`, which looks up what has moved.


def serve_old_names() -> None:
    """Install the finder, once."""
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)
        for name, module in list(sys.modules.items()):
            if _is_old(name):
                _forward_old_names(module)


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not _is_old(name):
            return None
        for finder in sys.meta_path:
            if isinstance(finder, _Finder) or not hasattr(finder, "find_spec"):
                continue
            spec = finder.find_spec(name, path, target)
            # One with no loader is a folder with no code, such as a move leaves for __pycache__.
            if spec is not None and spec.loader is not None:
                spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
                return spec
        if _is_listed(name) or any(_imported(new) for new, _ in later_names(name)):
            return ModuleSpec(name, _Loader(None), is_package=True)  # type: ignore[arg-type]
        return None


class _Loader:
    """Loads a module with its own loader, or a stand-in with none."""

    def __init__(self, own: Any) -> None:
        self._own = own

    def create_module(self, spec: ModuleSpec) -> Any:
        return self._own and self._own.create_module(spec)

    def exec_module(self, module: Any) -> None:
        if self._own is not None:
            module.__loader__ = module.__spec__.loader = self._own
            self._own.exec_module(module)
        _forward_old_names(module)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)


_FINDER = _Finder()


def _forward_old_names(module: ModuleType) -> None:
    own = vars(module).get("__getattr__")

    def __getattr__(name: str) -> Any:
        if not name.startswith("__"):
            for home, new_name in later_names(module.__name__, name):
                if (found := _imported(home)) and new_name in vars(found):
                    return vars(found)[new_name]
        if own is not None:
            return own(name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = __getattr__
    if any(old.startswith(f"{module.__name__}.") for old in _listed()):
        vars(module).setdefault("__path__", [])  # It was once a package.


def _listed() -> list[str]:
    return [old.partition(":")[0] for moves in MOVES for old in moves]


def _is_listed(module: str) -> bool:
    """Say whether the table has this module, or one inside it."""
    return any(f"{old}.".startswith(f"{module}.") for old in _listed())


def _is_old(module: str) -> bool:
    is_ours = module.partition(".")[0] in OUR_PACKAGES
    return is_ours and (_is_listed(module) or bool(later_names(module)))


def _imported(module: str) -> ModuleType | None:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):  # It exists, and lacks a library.
            raise
        return None
