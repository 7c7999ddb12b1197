"""Messages for the user: safe text for a terminal, and warnings that arise inside a run."""

import contextlib
import contextvars
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

# Control characters, line separators, direction overrides and lone surrogates.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def escape_controls(text: str) -> str:
    """Escape control characters, which could move the cursor or recolour the screen."""
    return _CONTROL.sub(lambda match: ascii(match.group()).strip("'"), text)


def escape_controls_by_line(text: str) -> str:
    return "\n".join(escape_controls(line) for line in text.split("\n"))


def for_terminal(text: str) -> str:
    """Replace whatever the console's encoding can't show."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "replace").decode(encoding)


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 page" or "1,200 pages"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


class RunWarning(NamedTuple):
    """A warning from inside a run.

    An experiment collects these, because a worker process would lose an ordinary warning, or
    repeat it for each run.
    """

    text: str
    topic: str  # An experiment shows only the first warning on each topic.


_receiver: contextvars.ContextVar[Callable[[RunWarning], None] | None] = contextvars.ContextVar(
    "receiver", default=None
)


def warn(text: str, topic: str | None = None) -> None:
    """Issue a warning. An experiment shows one for each `topic`, which defaults to `text`."""
    receiver = _receiver.get()
    if receiver is None:
        warnings.warn(text, stacklevel=2)
    else:
        receiver(RunWarning(text, topic or text))


@contextlib.contextmanager
def redirect_warnings(receiver: Callable[[RunWarning], None]) -> Iterator[None]:
    """Within this block, `warn` passes its warnings to `receiver` instead of issuing them."""
    token = _receiver.set(receiver)
    try:
        yield
    finally:
        _receiver.reset(token)
