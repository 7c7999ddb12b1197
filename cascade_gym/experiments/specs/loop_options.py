"""`LoopOptions`: when an agent gets its feedback, and when its run ends."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from _cascade_core import checks, messages


@dataclass(frozen=True)
class LoopOptions:
    """The arguments `stop_when` and `update_every` of `run`, `compare` and `sweep`."""

    stop_when: str | None = None
    update_every: int = 1

    def __post_init__(self) -> None:
        name = self.stop_when
        if not (name is None or (isinstance(name, str) and name.isidentifier())):
            raise ValueError(
                f"stop_when={checks.brief(name)} must be the name of an attribute of the agent, as "
                'in stop_when="done".'
            )
        size = checks.whole_number("update_every", self.update_every, high=checks.MAX_HORIZON)
        object.__setattr__(self, "update_every", size)  # It may have been a NumPy integer.

    def non_defaults(self) -> dict[str, Any]:
        """Return the options that are set. Only these are part of a problem's identity."""
        defaults = vars(LoopOptions())
        return {name: value for name, value in vars(self).items() if value != defaults[name]}

    def batch_refusal(self, label: str) -> ValueError:
        """Return the error for an agent that can't wait for its feedback."""
        return ValueError(
            f"{label} needs each list's feedback before it chooses the next, so it can't run with "
            f"update_every={self.update_every}. Leave it out, or use update_every=1."
        )

    def check_agent(self, agent: Any) -> None:
        """Raise a `ValueError` if these options don't suit an agent that is about to play."""
        name = getattr(agent, "name", type(agent).__name__)
        if self.update_every > 1 and needs_immediate_feedback(agent):
            raise self.batch_refusal(name)
        if self.stop_when is not None and inspect.isroutine(self._static_value(agent)):
            raise ValueError(
                f"{name}.{self.stop_when} is a method, but stop_when needs an attribute that is "
                "true or false. Put @property above the method."
            )

    def has_stop_attribute(self, agent: Any) -> bool:
        """Return whether the agent has the attribute `stop_when`, without running a property."""
        return self.stop_when in dir(agent)

    def should_stop(self, agent: Any) -> bool:
        if self.stop_when is None:
            return False
        # A default would hide an `AttributeError` inside a property, so a property gets none.
        if isinstance(self._static_value(agent), property):
            value = getattr(agent, self.stop_when)
        else:
            value = getattr(agent, self.stop_when, False)
        if callable(value) or (isinstance(value, np.ndarray) and value.size != 1):
            raise ValueError(
                f"{type(agent).__name__}.{self.stop_when} is {checks.brief(value)}, but stop_when "
                "needs one value that is true or false."
            )
        return bool(value)

    def warn_if_misspelt(self, agent: Any) -> None:
        """At the end of a run, warn if the agent lacks `stop_when` but has a similar name."""
        if self.stop_when is None or self.has_stop_attribute(agent):
            return
        flags = [
            name
            for name in dir(agent)
            if isinstance(inspect.getattr_static(agent, name, None), bool | np.bool_ | property)
        ]
        if hint := checks.suggestion(self.stop_when, flags):
            name = type(agent).__name__
            messages.warn(
                f'{name} has no attribute "{self.stop_when}", so it ran to the horizon.{hint}',
                topic=f"{name} lacks stop_when",
            )

    def _static_value(self, agent: Any) -> Any:
        """Return what the agent's class holds under the name `stop_when`, such as a property."""
        return getattr(type(agent), str(self.stop_when), None)


def needs_immediate_feedback(agent: Any) -> bool:
    """Return whether an agent or its class declares that it can't learn from batches."""
    return getattr(agent, "needs_immediate_feedback", False) is True
