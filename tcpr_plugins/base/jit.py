"""Compilation of numeric kernels."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Kernel:
    """A function that numba compiles on first use, so that importing the package does not import numba."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        functools.update_wrapper(self, function)

    @functools.cached_property
    def _compiled(self) -> Any:
        import numba

        # Never parallel=True: its OpenMP layer changes torch's thread count and kills forked workers.
        try:
            return numba.njit(nogil=True, error_model="numpy", cache=True)(self._function)
        except RuntimeError:  # A read-only install with no writable cache folder.
            return numba.njit(nogil=True, error_model="numpy")(self._function)

    @property
    def _numba_type_(self) -> Any:
        """Let one kernel call another."""
        return self._compiled._numba_type_

    def __call__(self, *args: Any) -> Any:
        return self._compiled(*args)


def kernel(function: _Function) -> _Function:
    """Compile `function` as a serial kernel that releases the GIL. Call it with positional arguments.

    A kernel may call only kernels of its own file: numba's disk cache misses changes to other files.
    """
    return cast(_Function, _Kernel(function))
