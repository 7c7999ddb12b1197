"""Run one exercise's check, and answer with a hint."""

from typing import Any

import cascade_gym.labs.examiners as examiners
from cascade_agents.testing import AgentMistake
from cascade_gym.labs.verdicts import NotYet


def check(answer: Any) -> None:
    """Check the function or class that an exercise asks for. Its name says which exercise it is.

    Raises:
        NotYet: With a hint, if the answer is wrong or not yet written.
    """
    name = getattr(answer, "__name__", "")
    examiner = getattr(examiners, f"check_{name}", None)
    if examiner is None:
        raise NotYet("Pass the function or class itself, under the name that the exercise gave it.")
    try:
        examiner(answer)
    except NotImplementedError:
        raise NotYet(f"Replace `raise NotImplementedError` in {name} with your own code.") from None
    except AgentMistake as mistake:
        raise NotYet(str(mistake)) from None
    print(f"{name} is right.")
