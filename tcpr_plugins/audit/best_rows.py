"""The teacher's best sampled rows, and which of them a student buries. None of this is a guarantee."""

import math

import numpy as np

from tcpr_plugins.audit.sampled_ranks import Blocks
from tcpr_plugins.base.arrays import FloatArray, IntArray

_MOST_ROWS, _BEST_SHARE = 20, 0.05
# A row is far down when it is off by more than this many of the student's usual errors. On the benchmarks'
# real pools none of the best rows was off by more than 2.1.
_USUAL_ERRORS = 3
# However small that error is, a row must be off by this share of the pool, and this many gaps in the sample.
_POOL_SHARE, _GAPS = 0.02, 10
# A stray row is let be, unless it is among the very best: one must be in the first 3, or two in the first 10.
_TELLING_PLACES = (3, 10, _MOST_ROWS)
# With queries it must be off by this share of its list and this many ranks, in this share of the queries.
_LIST_SHARE, _RANKS, _QUERY_SHARE = 0.25, 5, 0.2


def best_rows(labels: FloatArray, codes: IntArray | None) -> IntArray:
    """Return the few sampled rows that the teacher likes most, best first; or the best of each query."""
    best_first = np.argsort(-labels, kind="stable")
    if codes is None:
        return best_first[: min(_MOST_ROWS, math.ceil(_BEST_SHARE * labels.size))]
    return best_first[np.unique(codes[best_first], return_index=True)[1]]


def far_down_in_pool(blocks: Blocks, labels: FloatArray, size: int, usual_error: float) -> IntArray:
    """Return the places in `best_rows` of those that lie much further down than the student's error suggests.

    Both models' ties count in the student's favour.
    """
    (first, last), best = blocks, best_rows(labels, None)
    as_good = labels.size - np.searchsorted(np.sort(labels), labels[best])
    expected = np.sort(last)[as_good - 1]
    margin = max(_USUAL_ERRORS * usual_error, _POOL_SHARE * size, _GAPS * size / labels.size)
    far = np.flatnonzero(first[best] > expected + margin)
    is_telling = any(place < limit for place, limit in zip(far, _TELLING_PLACES, strict=False))
    return far if is_telling else far[:0]


def far_down_in_queries(
    blocks: Blocks, labels: FloatArray, codes: IntArray, usual_error: float, unit: str
) -> IntArray:
    """Do the same for the best row of each query. A few such queries are to be expected, and are let be."""
    _, query_of, sizes = np.unique(codes, return_inverse=True, return_counts=True)
    is_best = labels == labels[best_rows(labels, codes)][query_of]
    highest = sizes.copy()
    np.minimum.at(highest, query_of[is_best], blocks[0][is_best])
    usual = usual_error * (1 if unit == "ranks" else sizes)
    margin = np.maximum(_USUAL_ERRORS * usual, np.maximum(_LIST_SHARE * sizes, _RANKS))
    far = np.flatnonzero(highest > 1 + margin)
    return far if far.size >= max(3, _QUERY_SHARE * sizes.size) else far[:0]
