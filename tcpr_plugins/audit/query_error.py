"""How far a model's ranks are from the true ones within a new query."""

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.streams import CALIBRATION
from tcpr_plugins.core.queries.ranks import RankedQueries
from tcpr_plugins.core.queries.thresholds import own_thresholds, query_threshold
from tcpr_plugins.options import Options


class QueryErrors:
    """The error of each row of some labelled queries: in ranks, or as a share of its query.

    It is the distance from the true rank to the keyed predicted rank, so a model is not blamed for ties that
    the labels share. `codes` has a whole number for each row's query. Bands and the score play no part.
    """

    def __init__(
        self, scores: FloatArray, labels: FloatArray, codes: IntArray, options: Options, *, in_ranks: bool
    ) -> None:
        self.queries = queries = RankedQueries.sort(scores, np.unique(codes, return_inverse=True)[1])
        keyed = queries.keyed_order(options.seed, CALIBRATION)
        true = queries.true_order(labels[queries.rows], options.ties, options.seed, CALIBRATION)
        errors = np.abs(queries.ranks_in(true) - queries.ranks_in(keyed))
        self._errors, self._options = errors / (1 if in_ranks else queries.size_at), options

    def bound(self, unseen: int = 1) -> float:
        """Bound the error of 1 - alpha of a new query's items. Infinite if there are too few queries.

        With `unseen=0` it is the error measured on these queries, which has no guarantee.
        """
        options = self._options
        return query_threshold(self._errors, self.queries.sizes, options.alpha, options.confidence, unseen)

    def failing_share(self, tolerance: float) -> float:
        """Measure how often the queries break `tolerance`."""
        if self._options.confidence is None:
            return float(np.average(self._errors > tolerance, weights=1 / self.queries.size_at))
        return float(
            np.mean(own_thresholds(self._errors, self.queries.sizes, self._options.alpha) > tolerance)
        )
