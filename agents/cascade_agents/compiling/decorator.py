"""The `@compiled` decorator. It only sets a flag on the class, and a run compiles it later."""

from typing import TypeVar

from _cascade_core import checks

Class = TypeVar("Class", bound=type)
COMPILED_FLAG = "_runs_compiled"  # the class attribute that the decorator sets
# Some built-in agents are a `@compiled` class plus a subclass that validates its arguments (see
# `from_plain.py`). This attribute marks that subclass, whose methods the compiler skips.
ONLY_VALIDATES_ARGUMENTS = "_only_checks_arguments"


def compiled(marked: Class) -> Class:
    """Mark an agent's or a click model's class, so that `run` and every experiment compile it.

    The class itself stays plain Python, and its subclasses are compiled too. In a run, `__init__`
    runs in Python. numba then compiles the methods that a round calls, and works on the object's
    attributes. The agent shows the same lists as without the decorator. A class that can't be
    compiled to the same results runs in Python, with a warning that says why.

    Args:
        marked: A class with `act` and `update`, or with a click model's three methods.

    Returns:
        The same class.

    Raises:
        TypeError: If it is not a class.

    Examples:
        >>> import numpy as np
        >>> from cascade_agents import compiled, top_k
        >>> @compiled
        ... class MostClicked:
        ...     def __init__(self, n_items, n_slots):
        ...         self.n_slots, self.clicks = n_slots, np.zeros(n_items)
        ...
        ...     def act(self):
        ...         return top_k(self.clicks, self.n_slots)
        ...
        ...     def update(self, ranking, observation):
        ...         self.clicks[ranking] += observation == 1

        Called directly, it is plain Python. `run` and `compare` would compile it.

        >>> agent = MostClicked(n_items=4, n_slots=2)
        >>> agent.update(np.array([2, 3]), np.array([0, 1]))
        >>> agent.act().tolist()
        [3, 0]
    """
    if not isinstance(marked, type):
        raise TypeError(
            f"@compiled marks a class, not {checks.brief(marked)}. For a function that scores one "
            "item, use @score_agent."
        )
    setattr(marked, COMPILED_FLAG, True)
    return marked


def has_compiled_decorator(instance: object) -> bool:
    """Return whether the object's class, or a base class, is decorated with `@compiled`."""
    return getattr(type(instance), COMPILED_FLAG, False) is True


def is_built_in_agent(instance: object) -> bool:
    """Return whether a `@compiled` object is one of our agents. A user's subclass is not."""
    return ONLY_VALIDATES_ARGUMENTS in vars(type(instance))
