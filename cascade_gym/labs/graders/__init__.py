"""The graders of the lab exercises, with one module per lab.

The exercise `f` is graded by the function `check_f`, which raises `NotYet` for a wrong answer.
See `cascade_gym.labs.grading` for how answers are compared and hints are chosen.
"""

__all__: list[str] = []
