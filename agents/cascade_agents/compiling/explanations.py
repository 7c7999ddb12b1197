"""Warn that a user's code can't be compiled, with the line at fault and what to do about it.

numba's errors are long, and mostly point into numba or into our own code. This module reduces one
to the user's line and a short reason.
"""

import contextlib
import linecache
import platform
import re
import types
from collections.abc import Iterator
from pathlib import Path

import numba

from _cascade_core import messages
from _cascade_core.introspection import is_users_file
from _cascade_core.jit import compiling
from cascade_agents.compiling.snapshot import NotCompilable

_OUR_FOLDER = str(Path(__file__).parent)
_LONGEST_REASON = 160  # characters
# Advice for the failures whose cause is known, keyed by a phrase in numba's message.
_ADVICE = {
    "yield in a closure": "Put square brackets round a generator expression, as in sum([… for …])",
    "length_of_iterator": "Loop over a range in np.array([… for …]), not over zip or enumerate",
    "unify": "Give each variable, and each function's result, the same type on every path",
}


def refusal_by_numba(function: types.FunctionType, message: str) -> NotCompilable:
    """Find the user's line, and the first reason, in numba's long message."""
    message = re.sub(r"\x1b\[\d+m", "", message)  # Remove the colour codes.
    file, line = _users_line(function.__code__, message)
    # Skip numba's headings, "Failed in nopython mode pipeline".
    reasons = [text for text in message.splitlines() if text.strip() and "Failed in" not in text]
    reason = reasons[0].strip(" .:")[:_LONGEST_REASON] if reasons else "numba gives no reason"
    # numba prints the unsupported call on a later line, after ">>> ".
    if reason.startswith("No implementation") and (call := re.search(r">>> (.+)", message)):
        reason = f"numba has no {call[1][:_LONGEST_REASON]}"
    advice = [advice for phrase, advice in _ADVICE.items() if phrase in reason]
    return NotCompilable(". ".join([reason, *advice]), file, line)


def _users_line(code: types.CodeType, message: str) -> tuple[str, int]:
    """Return the first (file, line) in numba's message that is the user's, or else `code`'s."""
    for file, line in re.findall(r'File "(.+)", line (\d+)', message):
        is_generated = (file, line) == ("<string>", "1")
        if is_generated or str(Path(file).resolve()).startswith(_OUR_FOLDER):
            continue
        if Path(file).name == Path(code.co_filename).name:
            return code.co_filename, int(line)
        if is_users_file(file):
            return file, int(line)
    return code.co_filename, code.co_firstlineno


def quoted_line(file: str, line: int) -> str:
    """Return a file's name and a line number, with the line's source if it is available."""
    text = linecache.getline(file, line).strip()
    return f"{Path(file).name}, line {line}" + (f" (`{text}`)" if text else "")


@contextlib.contextmanager
def warn_if_not_compiled(name: str) -> Iterator[None]:
    """Wrap the compilation of a user's code. If it fails, suppress the error and warn instead.

    Our compiler (`classes/`) uses numba's private API, which any release of numba may change. So
    callers import the compiler only inside this block, where no failure stops a run.
    """
    try:
        with compiling:  # Time spent under this lock doesn't count toward a run's timeout.
            yield
    except NotCompilable as refusal:
        messages.warn(
            f"{name} runs in Python, which is far slower. numba can't compile "
            f"{quoted_line(refusal.file, refusal.line)}: {refusal}.",
            topic=f"{name} at {refusal.file}, line {refusal.line}",
        )
    except Exception as error:
        reason = str(error).partition("\n")[0]
        messages.warn(
            f"{name} runs in Python, which is far slower and gives the same results. Our "
            f"compiler failed under numba {numba.__version__} and Python "
            f"{platform.python_version()}, with {type(error).__name__}: {reason}",
            topic=f"the compiler fails on {name}",
        )
