"""How the intervals of new queries fared. Each query counts once, as it does in the guarantee."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.core.ranks import Cuts
from tcpr_plugins.options import Options
from tcpr_plugins.queries.cutoffs import band_bounds, band_cutoffs
from tcpr_plugins.queries.labelled import LabelledQueries
from tcpr_plugins.queries.targets import are_relevant
from tcpr_plugins.results.evaluation import Evaluation


@dataclass(frozen=True, eq=False, repr=False)
class QueryEvaluation(Evaluation):
    """An `Evaluation` whose figures are means over queries. A slice counts those with an item in it.

    The oracle behind `oracle_ratio` knows these queries' labels, and takes the smallest threshold that
    meets the levels on them, so the ratio can be below 1. After a calibration with `relevant`, every FCP is
    that of the relevant items, over the queries that have any (NaN if none has). The lengths, `rank_error`
    and `by_label` are still of all the items.

    Attributes:
        query_fcp: Each query's FCP, by id. Groups are numbered from 0.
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
            f"within alpha; {self.pooled_fcp:.1%} of the items are missed"
        )


def evaluate_queries(
    rows: LabelledQueries,
    true_ranks: IntArray,
    bounds: tuple[IntArray, IntArray],
    options: Options,
    relevant: float | None,
    cuts: Cuts,
) -> QueryEvaluation:
    """Measure intervals against true ranks, both by position."""
    ranked, labels, _ = rows
    counted = are_relevant(labels, relevant, options)
    hindsight, _ = band_cutoffs(ranked, true_ranks, counted, options, unseen=0)
    best_lower, best_upper = band_bounds(ranked, hindsight, options)
    measured = Evaluation.measure(
        true_ranks,
        ranked.predicted_ranks,
        bounds,
        ranked.size_at,
        best_upper - best_lower + 1,
        cuts,
        ranked.query_at,
        labels=0 - labels if options.y_is_rank else labels,
        counted=counted if relevant is not None and counted.any() else None,
    )
    if not counted.any():
        unknown = dict.fromkeys(("fcp", "oracle_ratio", "within_alpha", "pooled_fcp"), math.nan)
        return QueryEvaluation(**{**measured, **unknown, "slices": ()}, query_fcp={})
    lower, upper = bounds
    missed = (true_ranks < lower) | (true_ranks > upper)
    fcps = rows.means(missed, counted)
    within = float(np.mean([fcp <= options.alpha for fcp in fcps.values()]))
    pooled = float(missed[counted].mean())
    return QueryEvaluation(**measured, query_fcp=fcps, within_alpha=within, pooled_fcp=pooled)
