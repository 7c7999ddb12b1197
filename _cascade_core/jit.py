"""Decorators and functions that compile our code with numba, and cache it on disk.

A *kernel* is a small compiled function over arrays and numbers. It allocates no memory, so numba
can turn off reference counting, which would take as long as the rest of a round.

Mark a function with `@kernel` to call it from compiled code. To call it from Python, or to pass it
to another kernel, first get its machine code from `compile_for`.
"""

import contextlib
import functools
import gc
import shutil
import uuid
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted

from _cascade_core import kernel_cache, numba_internals
from _cascade_core.arrays import OwnsArrays
from _cascade_core.numba_internals import private_options

Function = TypeVar("Function", bound=Callable[..., Any])

_KERNEL_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": False}
_KERNEL_OPTIONS |= private_options(_nrt=False)
# Skips the C wrapper, which a function needs only if it is passed as an argument.
_NO_C_WRAPPER = private_options(no_cfunc_wrapper=True)
# For the methods of a user's `@compiled` class, and for what they call. Only compiled code calls
# them, so they need no wrapper for Python either. A wrong index raises an error.
METHOD_OPTIONS = {"boundscheck": True} | _NO_C_WRAPPER | private_options(no_cpython_wrapper=True)
# A lock, so that one thread compiles at a time. Time under it doesn't count toward a run's timeout.
compiling = numba_internals.compiler_lock()
_types: dict[Hashable, Any] = {}  # numba's types, by `_type_key`


@contextlib.contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Pause the garbage collector, which would keep scanning many new, long-lived objects."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def kernel(function: Function) -> Function:
    """Declare a kernel: a function that compiled code may call, and that allocates nothing."""
    return _lazily_compiled(function, _KERNEL_OPTIONS | _NO_C_WRAPPER)


def allocating(function: Function) -> Function:
    """Declare a function that a user's compiled class may call. It may allocate arrays."""
    return _lazily_compiled(function, METHOD_OPTIONS)


def inlined(function: Function) -> Function:
    """Declare an inlined kernel. Use it if tiny, or to call a kernel argument without a pointer."""
    return cast(Function, numba.njit(function, inline="always", **_KERNEL_OPTIONS))


def uniquely_named(function: Function) -> Function:
    """Add a random suffix to a function's name.

    numba links functions by name, so it could otherwise confuse this function with a cached one.
    """
    function.__qualname__ += f"_{uuid.uuid4().hex[:12]}"
    return function


def compile_for(function: Callable[..., Any], *arguments: Any) -> Any:
    """Compile a kernel for arguments of these types, or load it from the cache.

    The result can be an argument of another kernel, which then calls it through a pointer.
    """
    if numba.config.DISABLE_JIT:  # Kernels rely on integer overflow, and on 1/0 = ∞.
        return np.errstate(all="ignore")(function)
    with compiling:
        return _compile_kernel(function, _signature(arguments))


def compile_uncached(function: Any, *arguments: Any) -> Any:
    """Like `compile_for`, but never cached. Use it for a kernel that calls the user's code."""
    return _compile(function.py_func, _signature(arguments), _KERNEL_OPTIONS, use_cache=False)


def compile_generated(function: Any, *arguments: Any, use_cache: bool) -> Any:
    """Compile a generated function, which may allocate.

    With `use_cache`, the function's name must include a hash of all the code that it calls.
    """
    return _compile(function, _signature(arguments), options={}, use_cache=use_cache)


def inherits_methods(instance: object, base: type, *methods: str) -> bool:
    """Return whether `instance` inherits these methods from `base` without overriding any.

    Only then can the kernels of `base` be used in place of the methods.
    """
    return isinstance(instance, base) and all(
        getattr(type(instance), name) is getattr(base, name) and name not in vars(instance)
        for name in methods
    )


class CallsKernels(OwnsArrays):
    """Base class of objects that hold compiled code, which is left out when they are pickled."""

    # The names of the cached properties in which subclasses keep compiled code.
    _MACHINE_CODE = ("calls", "_calls", "_ordering", "_compiler", "_python", "_rank")

    def __getstate__(self) -> dict[str, Any]:
        # Machine code is valid in only one process, so a copy has to load it again.
        return {key: value for key, value in vars(self).items() if key not in self._MACHINE_CODE}


def _lazily_compiled(function: Function, options: dict[str, Any]) -> Function:
    """Wrap a function in `numba.njit`, with a disk cache for each signature that callers use."""

    def cached_copy(key: Any) -> Any:
        folder = kernel_cache.folder_for((function.__qualname__, options, key))
        return kernel_cache.cached(function, options, folder)

    dispatcher = numba.njit(function, **options)
    if not numba.config.DISABLE_JIT:
        numba_internals.cache_each_signature(dispatcher, cached_copy)
    return cast(Function, dispatcher)


@functools.cache
def _compile_kernel(function: Any, signature: tuple[Any, ...]) -> Any:
    # A kernel that takes other kernels is an outer loop. It is never passed as an argument itself,
    # so it needs no C wrapper.
    is_loop = any(isinstance(numba_type, numba.types.FunctionType) for numba_type in signature)
    options = _KERNEL_OPTIONS | _NO_C_WRAPPER if is_loop else _KERNEL_OPTIONS
    return _compile(function.py_func, signature, options, use_cache=True)


def _compile(
    function: Any, signature: tuple[Any, ...], options: dict[str, Any], *, use_cache: bool
) -> Any:
    with compiling, without_garbage_collection():
        compiled = _compile_with_cache(function, signature, options) if use_cache else None
        if compiled is None:
            compiled = numba.njit([signature], **options)(function)
    numba_internals.remember_address(compiled)
    return compiled


def _compile_with_cache(function: Any, signature: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Compile or load from the cache. Return `None` if the cache is damaged or can't be written."""
    folder = kernel_cache.folder_for((function.__qualname__, options, signature))
    compiled = kernel_cache.cached(function, options, folder)
    if folder is None or compiled is None:
        return None
    try:
        compiled.compile(signature)
    except numba.NumbaError:  # The function itself doesn't compile.
        raise
    except Exception:
        shutil.rmtree(folder, ignore_errors=True)  # The next process then fills it again.
        return None
    compiled.disable_compile()
    return compiled


def _signature(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(_type_of, arguments))


def _type_of(argument: Any) -> Any:
    if isinstance(argument, numba.types.Type):
        return argument
    if is_jitted(argument):
        return _function_type(argument)
    key = _type_key(argument)
    if key not in _types:
        _types[key] = numba.typeof(argument)
    return _types[key]


def _type_key(value: Any) -> Hashable:
    """Return a cheap key that determines a value's numba type.

    Calling `numba.typeof` on an agent's state takes as long as a short run.
    """
    if type(value) is np.ndarray:
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    if isinstance(value, tuple):
        return type(value), *map(_type_key, value)
    return cast(Hashable, numba.typeof(value))


@functools.cache
def _function_type(compiled: Any) -> Any:
    return numba.types.FunctionType(compiled.nopython_signatures[0])
