"""A cutoff for each band of the predicted list of a query; without bands there is one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.core.queries.ranks import RankedQueries
from tcpr_plugins.core.queries.scores import query_conformity, query_intervals
from tcpr_plugins.core.queries.thresholds import query_threshold
from tcpr_plugins.core.ranks import slice_of
from tcpr_plugins.core.scores import RankScore
from tcpr_plugins.options import Options, band_cuts
from tcpr_plugins.plugins.scores import conformity_score


class Cutoff(NamedTuple):
    """Which ranks are inside an item's interval.

    In short queries the rank error takes few values, and one step up widens every interval by two ranks.
    So the last step is taken only as far down the list as the guarantee needs.

    Attributes:
        threshold: A rank whose error measure is below this is inside.
        depth: One whose error equals it is inside if the item's predicted rank is within this share of
            its query. Always 1 unless `score` is "rank".
    """

    threshold: float
    depth: float


def band_cutoffs(
    queries: RankedQueries, true_ranks: IntArray, counted: BoolArray, options: Options, unseen: int = 1
) -> tuple[tuple[Cutoff, ...], tuple[int, ...]]:
    """Return each band's cutoff, and the number of queries that have an item in it.

    Only the items that the promise is about, marked in `counted`, take part. A query with none in a band is
    left out of it: taken as a query with no misses, it would loosen the cutoff for those that do have one.
    """
    conformity = query_conformity(conformity_score(options.score), queries, true_ranks)
    depths, band_at = queries.predicted_ranks / queries.size_at, _band_at(queries, options)
    cutoffs, counts = [], []
    for band in range(len(band_cuts(options)) + 1):
        inside = np.flatnonzero((band_at == band) & counted)
        sizes = np.bincount(queries.query_at[inside])
        cutoffs.append(_cutoff(conformity[inside], depths[inside], sizes[sizes > 0], options, unseen))
        counts.append(int(np.count_nonzero(sizes)))
    return tuple(cutoffs), tuple(counts)


def band_bounds(
    queries: RankedQueries, cutoffs: Sequence[Cutoff], options: Options
) -> tuple[IntArray, IntArray]:
    """Give the item at each position the interval of its band's cutoff."""
    thresholds, depths = np.array(cutoffs).T
    band_at = _band_at(queries, options)
    is_deeper = queries.predicted_ranks / queries.size_at > depths[band_at]
    limits = np.where(is_deeper, np.nextafter(thresholds, -np.inf)[band_at], thresholds[band_at])
    return query_intervals(conformity_score(options.score), queries, limits)


def _band_at(queries: RankedQueries, options: Options) -> IntArray:
    return slice_of(queries.predicted_ranks, queries.size_at, band_cuts(options))


def _cutoff(
    conformity: FloatArray, depths: FloatArray, sizes: IntArray, options: Options, unseen: int
) -> Cutoff:
    """Return the smallest pair (threshold, depth) with the guarantee, ordered by threshold first."""
    levels = options.alpha, options.confidence, unseen
    threshold = query_threshold(conformity, sizes, *levels)
    if type(conformity_score(options.score)) is not RankScore or threshold == math.inf:
        return Cutoff(threshold, 1.0)
    settled = np.where(conformity < threshold, 0.0, np.inf)
    return Cutoff(
        threshold, query_threshold(np.where(conformity == threshold, depths, settled), sizes, *levels)
    )
