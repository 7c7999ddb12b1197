"""Load the first release's pickled agent states, whose fields have since changed.

`_cascade_core.old_names` maps each old NamedTuple to a class here. `pickle` calls that class's
`__new__` with the old fields, and `__new__` returns the current state.
"""

from typing import Any

import numpy as np

from cascade_agents.fast import cascade_ucb1, random_agent
from cascade_agents.fast.base.linear import LinearState


class UCB1State:
    def __new__(cls, counts: Any, width: Any, scores: Any) -> Any:
        # The first release had no parameter `c`, and always used 1.5.
        return cascade_ucb1.State(counts=counts, c=1.5, width=width, scores=scores)


class RandomState:
    def __new__(cls, counts: Any, items: Any) -> Any:
        return random_agent.State(counts, items, n_offered=np.full(1, items.size, dtype=np.int64))


class FixedLinearState:
    def __new__(cls, *values: Any) -> Any:
        names = "counts features columns models sigma exploration widths theta work scores"
        fields = dict(zip(names.split(), values, strict=True))
        return LinearState(
            **fields,
            n_offered=np.full(1, len(fields["features"]), dtype=np.int64),
            fresh=np.zeros(1, dtype=np.int64),
            solved=np.zeros(fields["features"].shape),
        )


class ScoringState:
    def __new__(cls, counts: Any, scores: Any) -> Any:
        return counts, scores  # `ScoreAgent.__setstate__` adds the rest.
