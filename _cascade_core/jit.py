"""How kernels are compiled."""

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

# Pause Python's search for cycles, which would keep going over many new, lasting objects.


@contextlib.contextmanager
def without_garbage_collection() -> Iterator[None]:
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


# How kernels are compiled. A kernel is a small function over arrays and numbers. It allocates
# nothing, which lets numba drop reference counting: that would cost as much as the rest of a round.


Function = TypeVar("Function", bound=Callable[..., Any])

_KERNEL_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": False}
_KERNEL_OPTIONS |= private_options(_nrt=False)
# For a function that is never passed as an argument.
_WITHOUT_POINTER = private_options(no_cfunc_wrapper=True)
# For a `@compiled` class's methods, and for what they call. A wrong index raises an error.
METHOD_OPTIONS = {"boundscheck": True} | _WITHOUT_POINTER | private_options(no_cpython_wrapper=True)
# One thread compiles at a time, and the time under this lock doesn't count toward a run's timeout.
compiling = numba_internals.compiler_lock()
_types: dict[Hashable, Any] = {}


def kernel(function: Function) -> Function:
    """Mark a function that compiled code may call."""
    return _callee(function, _KERNEL_OPTIONS | _WITHOUT_POINTER)


def allocating(function: Function) -> Function:
    """Mark a function of ours that a user's compiled class may call. It may make arrays."""
    return _callee(function, METHOD_OPTIONS)


def inlined(function: Function) -> Function:
    """Mark a kernel to inline: a tiny one, or one that takes another and must call it directly."""
    return cast(Function, numba.njit(function, inline="always", **_KERNEL_OPTIONS))


def uniquely_named(function: Function) -> Function:
    """numba links by name, and would take a cached function of this name for the same one."""
    function.__qualname__ += f"_{uuid.uuid4().hex[:12]}"
    return function


def compile_for(function: Callable[..., Any], *arguments: Any) -> Any:
    """Compile a kernel for arguments of these types, or load it from the cache.

    The result can be an argument of another kernel, which then calls it through a pointer.
    """
    if numba.config.DISABLE_JIT:  # Kernels count on overflow, and on 1/0 = ∞.
        return np.errstate(all="ignore")(function)
    with compiling:
        return _compile_kernel(function, _signature(arguments))


def compile_afresh(function: Any, *arguments: Any) -> Any:
    """As `compile_for`, for a kernel that calls the user's code, which no cache may keep."""
    return _compile(function.py_func, _signature(arguments), _KERNEL_OPTIONS, use_cache=False)


def compile_generated(function: Any, *arguments: Any, use_cache: bool) -> Any:
    """Compile a function that may allocate. To be cached, its name must cover all that it calls."""
    return _compile(function, _signature(arguments), {}, use_cache=use_cache)


def keeps_methods(instance: object, base: type, *methods: str) -> bool:
    """Say whether these methods are still `base`'s, so that its kernels can stand in for them."""
    return isinstance(instance, base) and all(
        getattr(type(instance), name) is getattr(base, name) and name not in vars(instance)
        for name in methods
    )


class CallsKernels(OwnsArrays):
    """The base of a class that keeps compiled code in cached properties of these names."""

    _MACHINE_CODE = ("calls", "_calls", "_ordering", "_compiler", "_python", "_rank")

    def __getstate__(self) -> dict[str, Any]:
        # Machine code belongs to one process, so a copy looks its own up.
        return {key: value for key, value in vars(self).items() if key not in self._MACHINE_CODE}


def _callee(function: Function, options: dict[str, Any]) -> Function:
    def cached_copy(key: Any) -> Any:
        folder = kernel_cache.folder_for((function.__qualname__, options, key))
        return kernel_cache.cached(function, options, folder)

    dispatcher = numba.njit(function, **options)
    if not numba.config.DISABLE_JIT:
        numba_internals.cache_each_signature(dispatcher, cached_copy)
    return cast(Function, dispatcher)


@functools.cache
def _compile_kernel(function: Any, signature: tuple[Any, ...]) -> Any:
    is_loop = any(isinstance(kind, numba.types.FunctionType) for kind in signature)
    options = _KERNEL_OPTIONS | _WITHOUT_POINTER if is_loop else _KERNEL_OPTIONS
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
    """Return `None` if the cache can't be used, as with a damaged file or a full disk."""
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
    if (key := _type_key(argument)) not in _types:
        _types[key] = numba.typeof(argument)
    return _types[key]


def _type_key(value: Any) -> Hashable:
    """Return all that decides its type. `numba.typeof` of a state takes as long as a short run."""
    if type(value) is np.ndarray:
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    if isinstance(value, tuple):
        return type(value), *map(_type_key, value)
    return cast(Hashable, numba.typeof(value))


@functools.cache
def _function_type(compiled: Any) -> Any:
    return numba.types.FunctionType(compiled.nopython_signatures[0])
