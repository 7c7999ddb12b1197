"""The `check` function, which finds and runs the grader for a lab exercise."""

import traceback
from typing import Any

from cascade_agents.testing import AgentMistake
from cascade_gym.labs.graders import (
    cascade,
    click_log,
    clickbait,
    features,
    generic_rl,
    optimism,
    thompson,
)
from cascade_gym.labs.grading import NotYet, describe_error

# Maps each exercise's name to its grader: the function `check_<name>` in a lab's module. The test
# of `__module__` leaves out functions that a lab only imports, such as `check_agent`.
_GRADERS = {
    name.removeprefix("check_"): grader
    for lab in (cascade, optimism, thompson, features, generic_rl, click_log, clickbait)
    for name, grader in vars(lab).items()
    if name.startswith("check_") and grader.__module__ == lab.__name__
}


def check(answer: Any) -> None:
    """Check the answer to a lab exercise, and print one line if it is right.

    The exercise is identified by the name of the function or class.

    Args:
        answer: The function or class itself, under the name that the exercise gave it.

    Raises:
        NotYet: If the answer is wrong or not yet written. The message gives a failing case.
    """
    name = getattr(answer, "__name__", "")
    if name not in _GRADERS:
        raise NotYet("Pass the function or class itself, under the name that the exercise gave it.")
    check_exercise(name, answer)
    print(f"{name} is right.")


def check_exercise(name: str, answer: Any) -> None:
    """Raise `NotYet` unless `answer` solves the exercise with this name."""
    try:
        _GRADERS[name](answer)
    except NotYet:
        raise
    except NotImplementedError as error:
        # The answer may have called an earlier exercise that isn't written yet.
        raiser = traceback.extract_tb(error.__traceback__)[-1].name
        where = raiser if raiser in _GRADERS else name
        raise NotYet(
            f"Replace `raise NotImplementedError` in {where} with your own code."
        ) from None
    except AgentMistake as mistake:
        raise NotYet(str(mistake)) from None
    except Exception as error:
        raise NotYet(f"{name} raised {describe_error(error)}") from error
