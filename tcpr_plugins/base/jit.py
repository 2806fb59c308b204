"""Compilation of numeric kernels."""

import functools
import operator
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from tcpr_plugins.base.progress import on_terminal

_Function = TypeVar("_Function", bound=Callable[..., Any])

_NOTICE = "tcpr: compiling its numerical code, which takes a few seconds after installing or upgrading."


@functools.cache
def _announce_compiling() -> None:
    """Have a terminal told, once, when a kernel is compiled. Loading one from numba's cache is no event."""
    from numba.core import event

    class Announcer(event.Listener):
        told = False

        def on_start(self, compilation: Any) -> None:
            module = compilation.data["dispatcher"].py_func.__module__ or ""
            if not self.told and module.startswith("tcpr_") and on_terminal():
                self.told = True
                print(_NOTICE, file=sys.stderr, flush=True)

        def on_end(self, compilation: Any) -> None:
            pass

    event.register("numba:compile", Announcer())  # type: ignore[no-untyped-call]


class _Kernel:
    """A function that numba compiles on first use, so that importing the package does not import numba."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        functools.update_wrapper(self, function)

    @functools.cached_property
    def _compiled(self) -> Any:
        import numba

        _announce_compiling()
        # Never parallel=True: its OpenMP layer changes torch's thread count and kills forked workers.
        # Nothing takes a kernel's address, and a wrapper for that would be a tenth of the compilation.
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        try:
            return numba.njit(cache=True, **options)(self._function)
        except RuntimeError:  # A read-only install with no writable cache folder.
            return numba.njit(**options)(self._function)

    @property
    def _numba_type_(self) -> Any:
        """Let one kernel call another."""
        return self._compiled._numba_type_

    # Straight to the compiled function: a Python method between would cost as much as a small kernel.
    __call__ = property(operator.attrgetter("_compiled"))


def kernel(function: _Function) -> _Function:
    """Compile `function` as a serial kernel that releases the GIL. Call it with positional arguments.

    A kernel may call only kernels of its own file: numba's disk cache misses changes to other files.

    The first call after installing compiles each kernel that it uses, so keep them to loops over scalars and
    let the caller allocate. Each NumPy function in a kernel is compiled too: `np.searchsorted` costs as much
    as three small kernels. So is each further signature, such as a read-only array or a strided view.
    """
    return cast(_Function, _Kernel(function))
