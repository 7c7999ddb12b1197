"""The `@compiled` decorator."""

from typing import TypeVar

from _cascade_core import checks

Class = TypeVar("Class", bound=type)
MARK = "_runs_compiled"
# A class with this attribute only checks the arguments of a call by hand.
CHECKS_ONLY = "_only_checks_arguments"


def compiled(marked: Class) -> Class:
    """Mark an agent's or a click model's class, so that `run` and every experiment compile it.

    The class itself stays plain Python, and its subclasses inherit the mark. In a run, `__init__`
    runs in Python. The attributes then go to numba, with the methods that play and all that those
    call. The lists are the same as without the mark. A class that can't be compiled to the same
    results runs in Python, with a warning that says why.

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

        Called by hand it is plain Python. `run` and `compare` would compile it.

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
    setattr(marked, MARK, True)
    return marked


def is_marked(instance: object) -> bool:
    return getattr(type(instance), MARK, False) is True
