"""A user's function with `@score_agent`."""

from typing import Any

import gymnasium as gym

from cascade_agents.compiling.score_agent import ScoreAgent
from cascade_agents.registry import facts_of
from cascade_gym.experiments.specs.agents.plain_class import ClassSpec
from cascade_gym.experiments.specs.user_code import Code


class FormulaSpec(ClassSpec):
    @staticmethod
    def accepts(what: Any) -> bool:
        return isinstance(what, Code) and issubclass(what.value, ScoreAgent)

    def check(self, env: gym.Env[Any, Any]) -> None:
        self.builder(facts_of(env, 0))()
