"""Array types shared by every layer."""

from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]

_Array = TypeVar("_Array", bound=NDArray[Any])
_CHUNK = 2**15


def chunks(size: int) -> Iterator[slice]:
    """Cut `size` items into pieces whose temporary arrays stay in the processor's cache."""
    return (slice(start, min(start + _CHUNK, size)) for start in range(0, size, _CHUNK))


def frozen(array: _Array) -> _Array:
    """Mark an array that we own as read-only, and return it."""
    array.flags.writeable = False
    return array


def refrozen(state: dict[str, Any]) -> dict[str, Any]:
    """Mark the arrays among unpickled attributes as read-only: pickle forgets that they were."""
    return {name: frozen(value) if isinstance(value, np.ndarray) else value for name, value in state.items()}
