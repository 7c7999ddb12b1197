"""The benchmark's tracks. A track is a fixed set of problems, with a baseline agent for each."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from cascade_agents import AGENTS
from cascade_agents.sb3.presets import ALGORITHMS
from cascade_gym.experiments.specs.agent_config import LINEAR_AGENTS, STANDARD_AGENTS
from cascade_gym.experiments.specs.envs import DEFAULT_HORIZON
from cascade_gym.experiments.specs.problem import DEFAULT_RUNS


class Track(NamedTuple):
    name: str  # the value of `track=`
    title: str
    # Increase this after any change to the problems, because the scores are then not comparable.
    version: int
    code: str  # With the version, this starts each experiment's name, as in "v1-small".
    problems: Mapping[str, tuple[str, dict[str, Any]]]  # each one's env and arguments, by name
    horizon: int
    runs: int
    agents: tuple[str, ...]  # those that run if the user names none
    other_baselines: Mapping[str, str] = {}  # by problem, where the baseline is not CTS

    @property
    def prefix(self) -> str:
        return f"{self.code}{self.version}-"

    @property
    def baseline_row(self) -> str:
        """The label of the row that has each problem's baseline, and so a score of 1."""
        return "Baseline" if self.other_baselines else "CTS"

    def baseline(self, problem: str) -> str:
        return self.other_baselines.get(problem, "CTS")


_PLANNERS = ("CascadingPS", "CascadingVI")
_FOUR_OF_32 = {"n_items": 32, "n_slots": 4}
PROBLEMS: dict[str, tuple[str, dict[str, Any]]] = {
    "small": ("CascadeBandit-v0", {"n_items": 16, "n_slots": 2}),
    "large": ("CascadeBandit-v0", {"n_items": 1024, "n_slots": 4}),
    "close": ("CascadeBandit-v0", {"n_items": 32, "n_slots": 2, "levels": (0.12, 0.1, 0.08)}),
    "high": ("CascadeBandit-v0", {"n_items": 32, "n_slots": 2, "beta_prior": (1, 1)}),
    "long": ("CascadeBandit-v0", {"n_items": 128, "n_slots": 16, "levels": (0.06, 0.03, 0.015)}),
    "hard": ("HardCascadeBandit-v0", {"n_items": 64, "n_slots": 8, "epsilon": 0.2}),
    "linear": ("LinearCascadeBandit-v0", {"n_items": 256, "n_slots": 4, "n_features": 5}),
    "drift": ("DriftingCascadeBandit-v0", {"n_items": 16, "n_slots": 2, "period": 10_000}),
    "dcm": ("DependentClickBandit-v0", _FOUR_OF_32 | {"termination": (0.8, 0.6, 0.4, 0.2)}),
    "pbm": ("PositionBasedBandit-v0", _FOUR_OF_32),
    "dbn": ("DBNClickBandit-v0", _FOUR_OF_32),
}
BANDIT = Track(
    name="bandit",
    title="Leaderboard",
    version=1,
    code="v",
    problems=PROBLEMS,
    horizon=DEFAULT_HORIZON,
    runs=DEFAULT_RUNS,
    agents=(
        # The planners plan a whole session in every round, which takes minutes with 1,024 items.
        *(name for name in AGENTS if name not in _PLANNERS),
        "CascadeKL-MOSS:scale=0.7",
        "CascadeKL-MOSS:order=auto",
    ),
)
RL = Track(
    name="rl",
    title="RL track",
    version=1,
    code="rl",
    problems={
        "small": ("CascadeBandit-v0", {"n_items": 16, "n_slots": 2}),
        "medium": ("CascadeBandit-v0", {"n_items": 64, "n_slots": 4}),
        "linear": ("ContextualCascadeBandit-v0", {}),
        "quadratic": ("ContextualCascadeBandit-v0", {"link": "quadratic"}),
        "clickbait": ("CascadeSession-v0", {}),
    },
    horizon=50_000,
    runs=5,
    agents=(
        *ALGORITHMS,
        *STANDARD_AGENTS,
        *LINEAR_AGENTS,
        *_PLANNERS,
        "CascadingVI:scale=0.01",
        "Random",
    ),
    # CTS learns about fixed items, and these problems have new ones in every round.
    other_baselines={"linear": "LinTS-Cascade", "quadratic": "LinTS-Cascade"},
)
TRACKS = {track.name: track for track in (BANDIT, RL)}
