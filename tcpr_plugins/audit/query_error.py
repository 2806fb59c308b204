"""How far a model's ranks are from the true ones within a new query."""

from typing import NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.streams import CALIBRATION
from tcpr_plugins.core.queries.ranks import RankedQueries
from tcpr_plugins.core.queries.thresholds import own_thresholds, query_threshold
from tcpr_plugins.options import Options


class QueryError(NamedTuple):
    """Two bounds, each with the guarantee on its own. Both are infinite if there are too few queries.

    Attributes:
        share: On the error over the size of the item's query.
        ranks: On the error in ranks.
    """

    share: float
    ranks: float


def certified_query_error(
    scores: FloatArray, labels: FloatArray, codes: IntArray, options: Options, unseen: int = 1
) -> QueryError:
    """Bound the error of 1 - alpha of a new query's items, under the guarantee of `options`.

    The error is the distance from the true rank to the keyed predicted rank, so a model is not blamed for
    ties that the labels share. Bands and the error measure play no part.

    Args:
        scores: The model's score for each row of the labelled queries.
        labels: Their labels, higher being better.
        codes: A whole number for each row's query.
        options: The levels, the rule for ties and the seed.
        unseen: 0 gives the error measured on these queries, with no guarantee.
    """
    queries, errors = _errors(scores, labels, codes, options)
    levels = options.alpha, options.confidence, unseen
    return QueryError(
        *(query_threshold(e, queries.sizes, *levels) for e in (errors / queries.size_at, errors))
    )


def failing_share(
    scores: FloatArray, labels: FloatArray, codes: IntArray, options: Options, tolerance: float
) -> float:
    """Measure how often the queries break `tolerance`, which is in ranks if an int and else a share."""
    queries, errors = _errors(scores, labels, codes, options)
    if not isinstance(tolerance, int):
        errors /= queries.size_at
    if options.confidence is None:
        return float(np.average(errors > tolerance, weights=1 / queries.size_at))
    return float(np.mean(own_thresholds(errors, queries.sizes, options.alpha) > tolerance))


def _errors(
    scores: FloatArray, labels: FloatArray, codes: IntArray, options: Options
) -> tuple[RankedQueries, FloatArray]:
    queries = RankedQueries.sort(scores, np.unique(codes, return_inverse=True)[1])
    keyed = queries.keyed_order(options.seed, CALIBRATION)
    true = queries.true_order(labels[queries.rows], options.ties, options.seed, CALIBRATION)
    return queries, np.abs(queries.ranks_in(true) - queries.ranks_in(keyed)).astype(np.float64)
