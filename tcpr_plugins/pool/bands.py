"""The bands of a pool's predicted list, and the intervals of their thresholds."""

import math

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.core.ranks import slice_of
from tcpr_plugins.core.scores import ConformityScore, Items, Pool
from tcpr_plugins.options import Options


def band_numbers(predicted_ranks: FloatArray, size: int, options: Options) -> IntArray:
    """Return each item's band, from 0 at the head of the list."""
    return slice_of(predicted_ranks, size, options.bands or ())


def band_counts(predicted_ranks: FloatArray, size: int, options: Options) -> IntArray:
    """Count the items in each band; without bands there is one."""
    if options.bands is None:
        return np.array([predicted_ranks.size])
    return np.bincount(slice_of(predicted_ranks, size, options.bands), minlength=len(options.bands) + 1)


def band_intervals(
    score: ConformityScore, thresholds: FloatArray, items: Items, pool: Pool, options: Options
) -> tuple[IntArray, IntArray]:
    """Give each item the interval of its band's threshold."""
    if options.bands is None:
        return _interval(score, thresholds[0], items, pool)
    lower, upper = np.empty((2, items.scores.size), np.int64)
    band_of = slice_of(items.predicted_ranks, pool.size, options.bands)
    for band, threshold in enumerate(thresholds):
        if (rows := np.flatnonzero(band_of == band)).size:
            members = Items(items.scores[rows], items.predicted_ranks[rows])
            lower[rows], upper[rows] = _interval(score, threshold, members, pool)
    return lower, upper


def _interval(
    score: ConformityScore, threshold: float, items: Items, pool: Pool
) -> tuple[IntArray, IntArray]:
    if threshold == math.inf:
        return np.ones(items.scores.size, np.int64), np.full(items.scores.size, pool.size)
    return score.interval(threshold, items, pool)
