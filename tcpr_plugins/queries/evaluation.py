"""How the intervals of new queries fared. Each query counts once, as it does in the guarantee."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.core.query_ranks import RankedQueries
from tcpr_plugins.core.ranks import slice_of
from tcpr_plugins.options import Options
from tcpr_plugins.queries.cutoffs import band_bounds, band_cutoffs
from tcpr_plugins.results.evaluation import Evaluation, SliceCoverage


@dataclass(frozen=True, eq=False, repr=False)
class QueryEvaluation(Evaluation):
    """An `Evaluation` whose figures are means over queries. A slice counts those with an item in it.

    The oracle behind `oracle_ratio` knows these queries' labels, and takes the smallest threshold that
    meets the levels on them.

    Attributes:
        query_fcp: Each query's FCP, by id.
        within_alpha: The share of queries whose FCP is at most alpha: what `confidence` bounds.
        pooled_fcp: The share of all items that are missed. Long queries weigh more; nothing bounds it.
    """

    query_fcp: Mapping[Hashable, float]
    within_alpha: float
    pooled_fcp: float

    def __repr__(self) -> str:
        return (
            f"Query{super().__repr__()}\n  {self.within_alpha:.1%} of {len(self.query_fcp):,} queries are "
            f"within alpha; {self.pooled_fcp:.1%} of all items are missed"
        )


def evaluate_queries(
    queries: RankedQueries,
    ids: Sequence[Hashable],
    true_ranks: IntArray,
    bounds: tuple[IntArray, IntArray],
    options: Options,
    cuts: tuple[float, ...],
) -> QueryEvaluation:
    """Measure intervals against true ranks, both by position."""
    lower, upper = bounds
    missed, lengths = (true_ranks < lower) | (true_ranks > upper), (upper - lower + 1) / queries.size_at
    best_lower, best_upper = band_bounds(queries, band_cutoffs(queries, true_ranks, options, 0)[0], options)
    oracle_length = _query_means((best_upper - best_lower + 1) / queries.size_at, queries.query_at).mean()
    fcps, length = _query_means(missed, queries.query_at), _query_means(lengths, queries.query_at).mean()

    slice_at, edges = slice_of(queries.predicted_ranks, queries.size_at, cuts), (0.0, *cuts, 1.0)
    slices = []
    for number in np.flatnonzero(np.bincount(slice_at)):
        at = np.flatnonzero(slice_at == number)
        means = (float(_query_means(values[at], queries.query_at[at]).mean()) for values in (missed, lengths))
        slices.append(SliceCoverage(edges[number], edges[number + 1], at.size, *means))
    return QueryEvaluation(
        fcp=float(fcps.mean()),
        relative_length=float(length),
        oracle_ratio=float(length / oracle_length),
        rank_error=float(_query_means(np.abs(true_ranks - queries.predicted_ranks), queries.query_at).mean()),
        slices=tuple(slices),
        query_fcp=dict(zip(ids, fcps.tolist(), strict=True)),
        within_alpha=float((fcps <= options.alpha).mean()),
        pooled_fcp=float(missed.mean()),
    )


def _query_means(values: FloatArray | BoolArray, codes: IntArray) -> FloatArray:
    """Return the mean of `values` in each query that has any."""
    counts = np.bincount(codes)
    means: FloatArray = np.bincount(codes, values)[counts > 0] / counts[counts > 0]
    return means
