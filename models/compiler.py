"""How kernels are compiled: without the interpreter lock, and cached between runs."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.dispatcher import Dispatcher

Function = TypeVar("Function", bound=Callable[..., Any])


def _borrowed_sources(names: dict[str, Any], found: set[str]) -> set[str]:
    """The files of the compiled functions that a module imports, and of those that they import."""
    for value in list(names.values()):
        if (
            isinstance(value, Dispatcher)
            and (file := value.py_func.__code__.co_filename) not in found
        ):
            found.add(file)
            _borrowed_sources(value.py_func.__globals__, found)
    return found


def _compile(function: Function, **options: Any) -> Function:
    # An editable install is a tree of links that each reinstall wipes, with any cache kept in it.
    source = os.path.realpath(function.__code__.co_filename)
    function.__code__ = function.__code__.replace(co_filename=source)
    # numba's cache watches a kernel's own file, but not the files that it inlines from.
    files = _borrowed_sources(function.__globals__, {__file__})
    digest = hashlib.sha256(b"".join(sorted({Path(file).read_bytes() for file in files})))
    function.__qualname__ += f"_{digest.hexdigest()[:10]}"
    # No fast-math: a lane must get the same bits whether or not it falls in a vector register.
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(function, cache=True, **options))
    except RuntimeError:  # No folder can be written, so compile on each run.
        return cast(Function, numba.njit(function, **options))


def compiled(function: Function) -> Function:
    """A function compiled to machine code."""
    return _compile(function)


def kernel(function: Function) -> Function:
    """A compiled function that allocates nothing, and so need not count references to arrays."""
    return _compile(function, _nrt=False)


def inlined(function: Function) -> Function:
    """A small compiled function that melts into the loops that call it."""
    options: dict[str, Any] = {"forceinline": True, "error_model": "numpy", "_nrt": False}
    return cast(Function, numba.njit(function, **options))


def stage(function: Function) -> Function:
    """A large part of one kernel. Python cannot call it, which saves much of the compiling."""
    options: dict[str, Any] = {"forceinline": True, "error_model": "numpy", "_nrt": False}
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(function, **options))


@inlined
def fill(array: Any, count: int, value: float) -> None:
    """`array[:count] = value`, as a loop that the compiler can vectorise."""
    for i in range(count):
        array[i] = value
