"""Tell the user which of their lines can't be compiled, and what to do."""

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
# Advice for the failures whose cause is known, by words of numba's reason.
_ADVICE = {
    "yield in a closure": "Put square brackets round a generator expression, as in sum([… for …])",
    "length_of_iterator": "Loop over a range in np.array([… for …]), not over zip or enumerate",
    "unify": "Give each variable, and each function's result, one kind of value",
}


def refusal_by_numba(function: types.FunctionType, message: str) -> NotCompilable:
    """Find the user's line, and the first reason, in numba's long message."""
    message, code = re.sub(r"\x1b\[\d+m", "", message), function.__code__
    places = [
        (code.co_filename if Path(file).name == Path(code.co_filename).name else file, int(line))
        for file, line in re.findall(r'File "(.+)", line (\d+)', message)
        if (file, line) != ("<string>", "1")
        and not str(Path(file).resolve()).startswith(_OUR_FOLDER)
    ]
    own = [place for place in places if place[0] == code.co_filename or is_users_file(place[0])]
    file, line = own[0] if own else (code.co_filename, code.co_firstlineno)
    reasons = [text for text in message.splitlines() if text.strip() and "Failed in" not in text]
    reason = (*reasons, "numba gives no reason")[0].strip(" .:")[:160]
    if reason.startswith("No implementation") and (call := re.search(r">>> (.+)", message)):
        reason = f"numba has no {call[1][:160]}"
    advice = [advice for words, advice in _ADVICE.items() if words in reason]
    return NotCompilable(". ".join([reason, *advice]), file, line)


def quoted_line(file: str, line: int) -> str:
    text = linecache.getline(file, line).strip()
    return f"{Path(file).name}, line {line}" + (f" (`{text}`)" if text else "")


@contextlib.contextmanager
def or_left_to_python(name: str) -> Iterator[None]:
    """Surround the compiling of a user's code. If that fails, warn that it runs in Python.

    Our compiler is built on numba's private parts, which any release of numba may change. So it is
    imported only inside this block, and none of its failures stops a run.
    """
    try:
        with compiling:  # The import is part of compiling, so no timeout counts it.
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
