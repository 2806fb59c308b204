"""`verify`: which cached rows to pay for again, and what counts as another score."""

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray

# A row's score in single precision depends a little on the batch that it comes in.
_ROUNDING = 1e-4  # Of the scores' spread.
_LAST_DIGITS = 1e-6  # Of the score itself.


def rows_to_check(cached: FloatArray, count: int) -> IntArray:
    """Choose `count` of the scores: the best, and others at even steps.

    The best decide a top k, and tell two teachers apart when both give most rows the lowest grade.
    """
    count = min(count, cached.size)
    best = np.argsort(-cached, kind="stable")[: (count + 1) // 2]
    others = np.delete(np.arange(cached.size), best)
    steps = np.linspace(others.size - 1, 0, count - best.size).round().astype(np.int64)
    return np.concatenate([best, others[steps]])


def differing(old: FloatArray, new: FloatArray, cached: FloatArray) -> BoolArray:
    """Mark the scores that have moved by more than rounding, measured by the spread of all `cached`."""
    distinct = np.unique(cached)
    spread = np.median(np.abs(distinct - np.median(distinct)))
    return ~np.isclose(new, old, rtol=_LAST_DIGITS, atol=_ROUNDING * spread)
