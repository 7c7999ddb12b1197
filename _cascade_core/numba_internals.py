"""Speed-ups that use numba's private API, which any release of numba may change.

Only this module and `cascade_agents.compiling.classes` may use that API. Each function here first
checks that the names it needs exist. If they don't, it falls back to numba's default behaviour,
which is slower and gives the same results.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any


def private_options(**options: bool) -> dict[str, bool]:
    """Filter undocumented options of `numba.njit`, keeping those that this numba supports.

    `_nrt=False` turns off reference counting, which halves the time of a round.
    `no_cpython_wrapper` and `no_cfunc_wrapper` skip compiling the wrappers for calls from Python
    and through a pointer.
    """
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def entry_point(compiled: Any) -> Callable[..., Any]:
    """Return a fast way to call a compiled function. The caller must pass exactly the right types.

    It skips numba's check of the arguments' types, which takes ten times as long as the call.
    """
    with contextlib.suppress(AttributeError):
        (result,) = compiled.overloads.values()
        compiled = result.entry_point
    function: Callable[..., Any] = compiled
    return function


def remember_address(compiled: Any) -> None:
    """Cache a compiled function's address, which numba looks up whenever it is an argument.

    Those lookups triple the time of a short run, or of a run whose click model often changes.
    """
    with contextlib.suppress(AttributeError):
        (result,) = compiled.overloads.values()
        library = result.library
        library.get_pointer_to_function = functools.cache(library.get_pointer_to_function)
        compiled.get_compile_result = lambda signature: result


def load_quickly(cached: Any) -> None:
    """Have a function with `cache=True` load its machine code without importing numba's compiler.

    That saves 0.4 s in each process.
    """
    with contextlib.suppress(ImportError, AttributeError):
        from numba.core.runtime import rtsys

        cache = cached._cache
        usual_load = cache.load_overload

        def load(signature: Any, context: Any) -> Any:
            try:
                rtsys.initialize(context)
                return cache._load_overload(signature, context)
            except (AttributeError, TypeError):
                return usual_load(signature, context)

        cache.load_overload = load


def cache_each_signature(function: Any, cached_copy: Callable[[Any], Any]) -> None:
    """Cache a function that compiled code calls, with a separate cache for each signature.

    `cached_copy(key)` returns the function with `cache=True` and a folder for that key, or `None`.
    Without this, each process would spend a second compiling the helpers that a user's code calls.
    """
    try:
        from numba.core.caching import NullCache
        from numba.core.targetconfig import ConfigStack
    except ImportError:
        return

    def cache_for(signature: Any) -> Any:
        # A function inherits the option `forceinline` from its caller, and that changes its code.
        caller_options = ConfigStack.top_or_none()
        is_inlined = bool(caller_options and caller_options.forceinline)
        return cached_copy((signature, is_inlined))._cache

    # After any failure, such as a damaged file or a full disk, the function is simply compiled.
    def load(signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            return cache_for(signature).load_overload(signature, context)
        with contextlib.suppress(Exception):
            cache_for(signature).flush()  # Empty a damaged index file, so that `save` can use it.
        return None

    def save(signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            cache_for(signature).save_overload(signature, result)

    function._cache = cache = NullCache()
    cache.load_overload = load
    cache.save_overload = save


def compiler_lock() -> contextlib.AbstractContextManager[Any]:
    """Return numba's compiler lock. `on_compiling` counts holding this lock as compiling."""
    try:
        from numba.core.compiler_lock import global_compiler_lock
    except ImportError:
        return threading.RLock()
    lock: contextlib.AbstractContextManager[Any] = global_compiler_lock
    return lock


@contextlib.contextmanager
def on_compiling(started: Callable[[], None], ended: Callable[[], None]) -> Iterator[None]:
    """Within this block, call `started` and `ended` around each compilation. They may nest.

    A run uses this to leave the time spent compiling out of its timeout.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, TypeError, ValueError):
            from numba.core.event import Listener, install_listener

            class CompilerListener(Listener):  # type: ignore[misc]
                def on_start(self, event: Any) -> None:
                    started()

                def on_end(self, event: Any) -> None:
                    ended()

            stack.enter_context(install_listener("numba:compiler_lock", CompilerListener()))
        yield
