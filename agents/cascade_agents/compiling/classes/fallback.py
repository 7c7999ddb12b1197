"""Compile an object if that can be done, and otherwise leave it to Python with a warning.

The class compiler is built on numba's private parts, which any release of numba may change. So it
is imported only here, when a class first needs it, and none of its failures stops a run.
"""

import platform
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numba

from _cascade_core import run_warnings
from _cascade_core.jit import compiling
from cascade_agents.compiling.classes.methods import Entry
from cascade_agents.compiling.explanations import warn_of_python
from cascade_agents.compiling.snapshot import NotCompilable

if TYPE_CHECKING:
    from cascade_agents.compiling.classes.compiler import Compiled


def compile_or_warn(
    instance: Any, entries: list[Entry], extras: Mapping[str, Any] | None = None
) -> "Compiled | None":
    """Return the object in compiled code, or `None`. `extras` are further fields for it."""
    if numba.config.DISABLE_JIT:
        return None
    name = type(instance).__name__
    try:
        with compiling:  # The import is part of compiling, so no timeout counts it.
            from cascade_agents.compiling.classes.compiler import compile_object
        return compile_object(instance, entries, extras or {})
    except NotCompilable as refusal:
        warn_of_python(name, refusal.file, refusal.line, str(refusal))
    except Exception as error:
        reason = str(error).partition("\n")[0]
        run_warnings.warn(
            f"{name} runs in Python, which is far slower and gives the same results. The class "
            f"compiler failed under numba {numba.__version__} and Python "
            f"{platform.python_version()}, with {type(error).__name__}: {reason}",
            topic=f"the class compiler fails on {name}",
        )
    return None
