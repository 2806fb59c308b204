"""How a rerank depth fared on other labelled queries."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np

from tcpr_plugins.base.arrays import BoolArray
from tcpr_plugins.core.query_ranks import RankedQueries
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.results.evaluation import query_means


@dataclass(frozen=True)
class DepthEvaluation:
    """What `RerankDepth.keep` kept of some labelled queries. Each query counts once.

    Attributes:
        recall: The mean share of a query's targets that were kept; NaN if no query has a target.
        kept: The mean number of rows kept in a query.
        missing: The mean share of its targets that its list lacks. They count against `recall`.
        query_recall: The recall of each query that has a target, by id.

    >>> found = tcpr.RerankDepth.from_scores([3, 2, 1] * 20, [1, 2, 0] * 20, group=[3] * 20, k=1)
    >>> found.evaluate([3, 2, 1] * 2, [2, 1, 0, 0, 1, 2], group=[3, 3])
    DepthEvaluation(recall=0.5, kept=2.0, missing=0.0)
    """

    recall: float
    kept: float
    missing: float
    query_recall: Mapping[Hashable, float] = field(repr=False)


def evaluate_depth(
    ranked: RankedQueries, queries: QueryIds, is_target: BoolArray, is_kept: BoolArray
) -> DepthEvaluation:
    """Measure the kept items against the targets, both by position."""
    codes, kept = ranked.query_at[is_target], float(is_kept.sum() / ranked.sizes.size)
    if codes.size == 0:
        return DepthEvaluation(math.nan, kept, math.nan, {})
    recalls = query_means(is_kept[is_target], codes)
    missing = query_means(ranked.scores[is_target] == -np.inf, codes)
    names = queries.ids[np.unique(codes)].tolist()
    by_id = dict(zip(names, recalls.tolist(), strict=True))
    return DepthEvaluation(float(recalls.mean()), kept, float(missing.mean()), by_id)
