"""Messages for the user: safe text for a terminal, and warnings that arise inside a run."""

import contextlib
import contextvars
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

# Keep users' text as text on a terminal.


# Control characters, line separators, direction overrides and lone surrogates.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def one_line(text: str) -> str:
    """Spell out control characters, which could move the cursor or recolour the screen."""
    return _CONTROL.sub(lambda match: ascii(match.group())[1:-1], text)


def plain_lines(text: str) -> str:
    return "\n".join(one_line(line) for line in text.split("\n"))


def for_terminal(text: str) -> str:
    """Replace whatever the console's encoding can't show."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "replace").decode(encoding)


def counted(count: int, thing: str) -> str:
    """Return "1 page" or "1,200 pages"."""
    return f"{count:,} {thing}{'s' * int(count != 1)}"


# Warnings that arise inside a run, where a worker would lose them or repeat them for each run.


class RunWarning(NamedTuple):
    text: str
    topic: str  # An experiment shows only the first warning on each.


_receiver: contextvars.ContextVar[Callable[[RunWarning], None] | None] = contextvars.ContextVar(
    "receiver", default=None
)


def warn(text: str, topic: str | None = None) -> None:
    """Warn as Python does, or in an experiment once for each `topic`, which defaults to `text`."""
    if (receiver := _receiver.get()) is None:
        warnings.warn(text, stacklevel=2)
    else:
        receiver(RunWarning(text, topic or text))


@contextlib.contextmanager
def redirect_warnings(receiver: Callable[[RunWarning], None]) -> Iterator[None]:
    token = _receiver.set(receiver)
    try:
        yield
    finally:
        _receiver.reset(token)
