"""How kernels are compiled: without the interpreter lock, and cached between runs."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:10]


def _compile(function: Function, **options: Any) -> Function:
    # numba's cache watches a kernel's own file, but not the files that it inlines from.
    function.__qualname__ += f"_{_SOURCES}"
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


@inlined
def fill(array: Any, count: int, value: float) -> None:
    """`array[:count] = value`, as a loop that the compiler can vectorise."""
    for i in range(count):
        array[i] = value
