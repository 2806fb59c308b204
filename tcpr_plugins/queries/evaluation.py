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
    """An `Evaluation` whose figures are means over queries.

    A slice's figures count only the queries that have an item in that slice. `oracle_ratio` compares with the
    narrowest intervals that meet alpha and confidence on these same queries, so it can be below 1.

    If you calibrated with `relevant`, each FCP counts only the relevant items, in the queries that have any.
    It is NaN if no query has any. The lengths, `rank_error` and `by_label` still count all the items.

    Attributes:
        query_fcp: The share of each query's intervals that miss, by query id. Groups are numbered from 0.
        within_alpha: The share of queries whose FCP is at most alpha. This is what `confidence` bounds.
        pooled_fcp: The share of all intervals that miss. Long queries weigh more, and it has no guarantee.

    >>> calibrator = tcpr.QueryCalibrator.from_scores(range(30), range(30), group=[3] * 10)
    >>> calibrator.predict_from_scores([0.2, 0.9], qid=["q", "q"]).evaluate([1, 0]).query_fcp
    {'q': 1.0}
    """

    query_fcp: Mapping[Hashable, float]
    within_alpha: float
    pooled_fcp: float

    def __repr__(self) -> str:
        return (
            f"Query{super().__repr__()}\n  In {self.within_alpha:.1%} of the {len(self.query_fcp):,} "
            f"queries, the share missed is at most alpha.\n  Over all items together, {self.pooled_fcp:.1%} "
            "are missed."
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
