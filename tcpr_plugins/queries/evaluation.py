"""How the intervals of new queries fared. Each query counts once, as it does in the guarantee."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.core.query_ranks import RankedQueries
from tcpr_plugins.options import Options
from tcpr_plugins.queries.cutoffs import band_bounds, band_cutoffs
from tcpr_plugins.results.evaluation import Evaluation, query_means


@dataclass(frozen=True, eq=False, repr=False)
class QueryEvaluation(Evaluation):
    """An `Evaluation` whose figures are means over queries. A slice counts those with an item in it.

    The oracle behind `oracle_ratio` knows these queries' labels, and takes the smallest threshold that
    meets the levels on them.

    Attributes:
        query_fcp: Each query's FCP, by id.
        within_alpha: The share of queries whose FCP is at most alpha: what `confidence` bounds.
        pooled_fcp: The share of all items that are missed. Long queries weigh more; nothing bounds it.

    >>> calibrator = tcpr.QueryCalibrator.from_scores(range(30), range(30), group=[3] * 10)
    >>> calibrator.predict_from_scores([0.2, 0.9], qid=["q", "q"]).evaluate([1, 0]).query_fcp
    {'q': 1.0}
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
    best_lower, best_upper = band_bounds(queries, band_cutoffs(queries, true_ranks, options, 0)[0], options)
    oracle_lengths, codes = best_upper - best_lower + 1, queries.query_at
    missed = (true_ranks < lower) | (true_ranks > upper)
    fcps = query_means(missed, codes)
    return QueryEvaluation(
        **Evaluation.measure(
            true_ranks, queries.predicted_ranks, bounds, queries.size_at, oracle_lengths, cuts, codes
        ),
        query_fcp=dict(zip(ids, fcps.tolist(), strict=True)),
        within_alpha=float((fcps <= options.alpha).mean()),
        pooled_fcp=float(missed.mean()),
    )
