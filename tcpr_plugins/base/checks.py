"""Checks on what callers hand to the public functions."""

import numbers
import sys
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.errors import InputError, unknown_name
from tcpr_plugins.base.hugging_face import plain_values
from tcpr_plugins.base.messages import counted


def check_level(name: str, value: object) -> float:
    """Return a probability strictly between 0 and 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number between 0 and 1, not {value!r}.")
    # Through its shortest decimal, so that float32(0.1) means 0.1.
    level = float(str(value)) if isinstance(value, np.floating) else float(value)
    if not 0 < level < 1:
        hint = _percentage_hint(name.removeprefix("--"), level) if 1 < level < 100 else ""
        raise InputError(f"{name} must lie strictly between 0 and 1, not {level:g}.{hint}")
    return level


def _percentage_hint(name: str, percent: float) -> str:
    """Nobody wants a promise that mostly fails, so such a percentage is taken to mean its complement."""
    complement = (100 - percent) / 100
    if name == "alpha" and percent > 50:
        return f" It is the share that may miss: for {percent:g}% coverage, pass {complement:g}."
    if name == "delta" and percent > 50:
        return f" It is the chance of failure: for {percent:g}% success, pass {complement:g}."
    if name == "confidence" and percent < 50:
        return f" It is the chance of success: for a {percent:g}% risk, pass {complement:g}."
    return f" For {percent:g}%, pass {percent / 100:g}."


def check_integer(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as a plain int of at least `minimum`, or raise `InputError`.

    Args:
        name: The argument's name, for the error.
        value: What the caller passed.
        minimum: The least value allowed.

    Returns:
        The value, as a Python int.

    >>> tcpr.check_integer("period", np.int8(5))
    5
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def is_finite_number(value: object) -> bool:
    """Tell whether `value` is a real number, other than a bool, that a finite float can hold."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and not _overflows(value)
    return is_number and bool(np.isfinite(float(cast(float, value))))


def check_number(name: str, value: object) -> float:
    """Return the argument `name` as a finite float."""
    if not is_finite_number(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(cast(float, value))


def check_choice(name: str, value: object, choices: Sequence[str]) -> str:
    """Return one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise unknown_name(name, value, choices)
    return value


def as_vector(name: str, values: Any) -> NDArray[Any]:
    """Return a non-empty 1-D array from a list, array, series, tensor, dataset or single column."""
    if values is None:
        raise InputError(f"{name} is None. Pass one value for each item.")
    values = plain_values(name, values)
    if hasattr(values, "detach"):  # A torch tensor; NumPy has no bfloat16.
        values = values.detach().cpu()
        values = (values.double() if values.is_floating_point() else values).numpy()
    elif isinstance(values, list | tuple) and values and hasattr(values[0], "detach"):
        values = [each.tolist() if hasattr(each, "detach") else each for each in values]
    elif hasattr(values, "__dask_graph__"):
        values = _computed(name, values)
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise InputError(f"{name} has masked (missing) values. Fill them in or drop those rows.")
    try:
        array = np.asarray(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} is not a flat sequence ({error}). Pass one value for each item.") from error
    made_floats = isinstance(values, Sequence) and array.dtype == np.float64
    if made_floats and 2**53 <= np.abs(array).max(initial=0) < np.inf:
        array = np.array(values, object)  # NumPy rounds integers that no one integer type holds.
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        found = f"has shape {array.shape}" if array.ndim else f"is a single {type(values).__name__}"
        raise InputError(f"{name} must be 1-D but {found}. Pass one value for each item.")
    if array.size == 0:
        raise InputError(f"{name} is empty. Pass at least one item.")
    return array


def _computed(name: str, lazy: Any) -> Any:
    """Compute a Dask column, unless a shuffle leaves its order, and so its pairing with others, to chance."""
    tasks = (key[0] if isinstance(key, tuple) else key for key in lazy.__dask_graph__() or ())
    if not any(str(task).startswith(("barrier-", "shuffle-barrier-")) for task in tasks):
        return lazy
    # `set_index` shuffles too, but then sorts.
    if getattr(lazy, "known_divisions", False) and (column := lazy.compute()).index.is_unique:
        return column
    raise InputError(
        f"{name} is lazy and comes from a Dask shuffle, such as a merge, so its row order can change each "
        "time it is computed. Compute the whole frame once, as in frame = frame.compute(), and pass its "
        "columns.",
        code="shuffled_column",
    )


def as_scores(name: str, values: Any) -> FloatArray:
    """Return finite float64 numbers, one for each item. The result may share memory with `values`."""
    array = as_vector(name, values)
    if array.dtype.kind not in "biufO":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}. Convert it to numbers first.")
    scores = _unboxed(name, array) if array.dtype.kind == "O" else array.astype(np.float64, copy=False)
    if not np.isfinite(scores).all():
        bad = np.flatnonzero(~np.isfinite(scores))
        raise InputError(
            f"{name} has {counted(bad.size, 'missing, NaN or infinite value')}, the first at position "
            f"{bad[0]} ({scores[bad[0]]}). Every item needs a finite number. Fix or drop those rows."
        )
    if array.dtype.kind in "iuO" and max(scores.max(), -scores.min()) >= 2**53 and _merged(array, scores):
        raise InputError(
            f"{name} has integers above 2**53 that become equal as floats. Subtract an offset first."
        )
    return scores


def _merged(array: NDArray[Any], scores: FloatArray) -> bool:
    return np.unique(scores).size < len(set(array.tolist()))


def _unboxed(name: str, array: NDArray[Any]) -> FloatArray:
    """Convert Python objects to floats, with NaN for None and pandas' NA."""
    floats = np.empty(array.size)
    for position, value in enumerate(array):
        if value is None or type(value).__name__ == "NAType":
            floats[position] = np.nan
        elif isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex):
            floats[position] = np.inf if _overflows(value) else cast(float, value)
        else:
            raise InputError(
                f"{name} must hold real numbers, but position {position} is {value!r}. "
                "Convert it to numbers first."
            )
    return floats


def _overflows(value: object) -> bool:
    return isinstance(value, int) and abs(value) > sys.float_info.max


def check_same_length(name: str, length: int, other_name: str, other_length: int) -> None:
    """Refuse two per-item inputs of unequal length."""
    if length != other_length:
        raise InputError(
            f"{name} has {length:,} rows but {other_name} has {other_length:,}. "
            "They must describe the same items in the same order."
        )
