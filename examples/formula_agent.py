"""An agent of your own, as the score of one item. Run: python examples/formula_agent.py [ROUNDS]

Or: cascade-gym benchmark examples/formula_agent.py::MyUCB
"""

import math
import sys

from cascade_agents import score_agent
from cascade_gym.experiments import compare


@score_agent
def MyUCB(clicks, examined, t, c=0.1):
    return clicks / examined + math.sqrt(c * math.log(t) / examined)


if __name__ == "__main__":
    rounds = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    print(compare([MyUCB, "CTS", "TS-Cascade"], horizon=rounds, runs=5))
