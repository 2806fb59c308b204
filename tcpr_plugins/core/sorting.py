"""Faster ways to what `np.argsort` and `np.searchsorted` give, for millions of values."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.arrays import FloatArray, IntArray, chunks
from tcpr_plugins.base.threads import in_parts

_Scalar = TypeVar("_Scalar", bound=np.generic)

_FEW = 2_000  # Below this many values, NumPy's own call is the faster.
_FEW_IF_UNSTABLE = 5_000
_FEW_EDGES = 16


def edges_below(edges: FloatArray, values: FloatArray) -> IntArray:
    """Return `np.searchsorted(edges, values)`. With few edges, comparing with each beats branching."""
    if values.size < _FEW or edges.size > _FEW_EDGES:
        return np.searchsorted(edges, values)
    counts = np.zeros(values.shape, np.uint8)
    for edge in edges:
        counts += values > edge
    return counts.astype(np.int64)


def sort_with_order(values: FloatArray, *, stable: bool = True) -> tuple[FloatArray, IntArray]:
    """Return the values in ascending order, and `np.argsort(values, kind="stable")`. None may be NaN.

    NumPy sorts integers several times faster than it argsorts anything. So each value's leading bits and its
    position go into one integer, and the few values that those bits do not tell apart are settled afterwards.
    Unless `stable`, ties may come in any order, which is several times faster for few values.
    """
    if values.size < (_FEW if stable else _FEW_IF_UNSTABLE):
        order = values.argsort(kind="stable" if stable else None)
        return values[order], order
    position_bits = (values.size - 1).bit_length()
    keys = _packed(values, position_bits)
    keys.sort()
    order = keys & ((1 << position_bits) - 1)
    ascending = _taken(values, order)
    if (descents := np.flatnonzero(ascending[1:] < ascending[:-1])).size:
        unsettled = _runs_at(descents, keys, position_bits)
        del keys
        # The runs are in order among themselves, so one sort settles them all.
        settled = unsettled[np.argsort(ascending[unsettled], kind="stable")]
        ascending[unsettled] = ascending[settled]
        order[unsettled] = order[settled]
    return ascending, order


def descending_within(values: FloatArray, order: IntArray) -> IntArray:
    """List the positions from the highest value to the lowest, with ties as they come in `order`."""
    if values.size >= _FEW and (np.floor(values[:_FEW]) == values[:_FEW]).all():
        with np.errstate(invalid="ignore"):
            grades = values.astype(np.int8)
        if (grades == values).all():  # NumPy sorts bytes by counting.
            return order.take(np.argsort(~grades.take(order), kind="stable"))
    return _taken(order, sort_with_order(-_taken(values, order))[1])


def unsorted(values: NDArray[_Scalar], order: IntArray) -> NDArray[_Scalar]:
    """Undo `values = original[order]`."""
    original = np.empty_like(values)

    def put_back(part: slice) -> None:
        original[order[part]] = values[part]

    in_parts(put_back, order.size)
    return original


def _taken(values: NDArray[_Scalar], order: IntArray) -> NDArray[_Scalar]:
    """Return `values[order]`, which waits on memory and so gains from threads."""
    taken, source = np.empty(order.size, values.dtype), np.ascontiguousarray(values)
    # Any mode but "raise" writes straight into `out`.
    in_parts(lambda part: source.take(order[part], out=taken[part], mode="clip"), order.size)
    return taken


def _ordinals(values: FloatArray) -> NDArray[np.int64]:
    """Number the floats in order, with one number for both zeros."""
    bits = (values + 0.0).view(np.int64)
    bits ^= (bits >> 63) & np.iinfo(np.int64).max
    return bits


def _packed(values: FloatArray, position_bits: int) -> IntArray:
    lowest, highest = _ordinals(np.array([values.min(), values.max()])).tolist()
    # Values in a narrow range, such as 1 + x / 1e9, differ only in their last bits: keep those.
    dropped = max(0, (highest - lowest).bit_length() + 1 + position_bits - 63)
    keys = np.empty(values.size, np.int64)
    for chunk in chunks(values.size):
        leading = (_ordinals(values[chunk]) >> dropped) - (lowest >> dropped)
        keys[chunk] = (leading << position_bits) | np.arange(chunk.start, chunk.stop)
    return keys


def _runs_at(places: IntArray, keys: IntArray, position_bits: int) -> IntArray:
    """Widen increasing places to the whole runs of equal leading bits that they lie in."""
    leading = keys[places] >> position_bits
    leading = leading[np.diff(leading, prepend=-1) > 0]
    starts, stops = (np.searchsorted(keys, edge << position_bits) for edge in (leading, leading + 1))
    sizes = stops - starts
    return np.arange(sizes.sum()) + np.repeat(stops - np.cumsum(sizes), sizes)
