"""The ways of writing an agent. A new one is a subclass of `AgentSpec`, and a line here."""

from typing import Any

from cascade_gym.experiments.specs.agents.base import AgentSpec
from cascade_gym.experiments.specs.agents.broken import BrokenSpec
from cascade_gym.experiments.specs.agents.built_in import BuiltInSpec
from cascade_gym.experiments.specs.agents.formula import FormulaSpec
from cascade_gym.experiments.specs.agents.learner import LearnerSpec
from cascade_gym.experiments.specs.agents.plain_class import ClassSpec
from cascade_gym.experiments.specs.agents.saved_model import SavedModelSpec
from cascade_gym.experiments.specs.agents.sb3 import SB3Spec
from cascade_gym.experiments.specs.agents.script import ScriptSpec

# The first that accepts an agent serves it.
AGENT_KINDS: tuple[type[AgentSpec], ...] = (
    BrokenSpec,
    ScriptSpec,
    BuiltInSpec,
    SavedModelSpec,
    SB3Spec,
    LearnerSpec,
    FormulaSpec,
    ClassSpec,
)


def kind_of(what: Any) -> type[AgentSpec]:
    return next(kind for kind in AGENT_KINDS if kind.accepts(what))
