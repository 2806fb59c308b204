"""Array types shared by every layer."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]

_Array = TypeVar("_Array", bound=NDArray[Any])


def frozen(array: _Array) -> _Array:
    """Mark an array that we own as read-only, and return it."""
    array.flags.writeable = False
    return array


def refrozen(state: dict[str, Any]) -> dict[str, Any]:
    """Mark the arrays among unpickled attributes as read-only: pickle forgets that they were."""
    return {name: frozen(value) if isinstance(value, np.ndarray) else value for name, value in state.items()}
