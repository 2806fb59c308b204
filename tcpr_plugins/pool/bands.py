"""The bands of a pool's predicted list, and the intervals of their thresholds."""

import functools
import math
from dataclasses import replace

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.core.levels import default_delta
from tcpr_plugins.core.ranks import Cuts, in_ranks, slice_of
from tcpr_plugins.core.scores import ConformityScore, Items, Pool
from tcpr_plugins.options import Options, band_cuts

_GROWTH = 3


def pool_options(options: Options, n: int, m: int) -> Options:
    """Settle bands="auto" for a pool of n calibration and m test items. A small pool gets no bands."""
    return with_cuts(options, _auto_cuts(options, n, m)) if options.bands == "auto" else options


@functools.lru_cache(maxsize=256)
def with_cuts(options: Options, cuts: Cuts) -> Options:
    """Return the options with bands at `cuts`."""
    return replace(options, bands=cuts or None)


def _auto_cuts(options: Options, n: int, m: int) -> Cuts:
    """Choose from the levels and sizes alone, so that the cuts are the same whichever items are sampled."""
    if n == 0 or m == 0:
        return ()
    # The paper's delta is the larger default, so these cuts suit either method.
    size, delta = n + m, options.delta or default_delta(n, m, options.alpha, options.confidence)
    # A band with a calibration and b test items is finite if a >= 1 / (alpha - delta). With `confidence`,
    # it is enough that (1 + a / b) ** (-alpha * b) <= exp(-alpha * a * b / (a + b)) is within the risk.
    if options.confidence is None:
        spare, density = options.alpha - delta, n / size
        needed = 1 / spare if spare > 0 else math.inf
    else:
        spare, density = 1 - options.confidence - delta, n * m / size**2
        needed = -math.log(spare) / options.alpha if spare > 0 else math.inf
    shortest = min(size, count_with_margin(needed) / density)
    unit = 10 ** math.floor(math.log10(shortest))
    cuts, cut = [], math.ceil(shortest / unit) * unit
    while 2 * cut <= size:
        cuts.append(cut)
        cut *= _GROWTH
    return tuple(cuts)


def count_with_margin(needed: float) -> float:
    """Return a mean number of sampled items that falls short of `needed` in fewer than 1 sample of 10,000."""
    return needed + 4 * math.sqrt(needed) + 8


def band_total(size: int, options: Options) -> int:
    """Count the bands, but for those that begin beyond the end of the list."""
    cuts = band_cuts(options)
    return 1 + (sum(cut < size for cut in cuts) if in_ranks(cuts) else len(cuts))


def band_numbers(predicted_ranks: FloatArray, size: int, options: Options) -> IntArray:
    """Return each item's band, from 0 at the top of the list."""
    return slice_of(predicted_ranks, size, band_cuts(options))


def band_counts(predicted_ranks: FloatArray, size: int, options: Options) -> IntArray:
    """Count the items in each band; without bands there is one."""
    if options.bands is None:
        return np.array([predicted_ranks.size])
    return np.bincount(band_numbers(predicted_ranks, size, options), minlength=len(band_cuts(options)) + 1)


def band_intervals(
    score: ConformityScore, thresholds: FloatArray, items: Items, pool: Pool, options: Options
) -> tuple[IntArray, IntArray]:
    """Give each item the interval of its band's threshold."""
    if options.bands is None:
        return _interval(score, thresholds[0], items, pool)
    lower, upper = np.empty((2, items.scores.size), np.int64)
    band_of = band_numbers(items.predicted_ranks, pool.size, options)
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
