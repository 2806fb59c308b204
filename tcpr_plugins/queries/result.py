"""The result of `QueryCalibrator.predict`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.arrays import FloatArray, IntArray, frozen
from tcpr_plugins.base.checks import check_same_length
from tcpr_plugins.core.query_ranks import RankedQueries
from tcpr_plugins.options import Options, as_labels, check_bands
from tcpr_plugins.queries.evaluation import QueryEvaluation, evaluate_queries
from tcpr_plugins.queries.input import NEW, QueryIds
from tcpr_plugins.results.evaluation import DEFAULT_SLICES
from tcpr_plugins.results.wording import html_summary, percent, text_summary

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def query_guarantee(options: Options) -> str:
    """State the guarantee for a new query."""
    chance = (
        "On average over new queries"
        if options.confidence is None
        else f"With probability at least {percent(options.confidence)} for each new query"
    )
    scope = " in each band (taken on its own, where the query has any)" if options.bands else ""
    return (
        f"{chance}, at least {percent(1 - options.alpha)} of the query's items{scope} have their true rank "
        "within the query inside their interval, provided new and calibration queries are drawn alike and "
        "the model never trained on either."
    )


@dataclass(frozen=True, eq=False, repr=False)
class QueryIntervals:
    """Where each item could really rank within its query. Rank 1 is the best; intervals include both ends.

    Arrays are read-only and in the order of the input rows.

    Attributes:
        options: The options of the calibration.
        calibration_queries: The number of queries behind the thresholds.
        lower: The best rank in each item's interval.
        upper: The worst.
        predicted_rank: Each item's rank by score; ties share their mean rank.
        scores: The model's score for each item.
    """

    options: Options
    calibration_queries: int
    lower: IntArray
    upper: IntArray
    predicted_rank: FloatArray
    scores: FloatArray
    _queries: QueryIds
    _index: Any

    def __post_init__(self) -> None:
        for array in (self.lower, self.upper, self.predicted_rank, self.scores):
            frozen(array)

    @cached_property
    def pool_size(self) -> IntArray:
        """The size of each item's query."""
        return frozen(np.bincount(self._queries.codes)[self._queries.codes])

    @property
    def relative_length(self) -> float:
        """The mean number of ranks in an interval over the size of its query, each query counting once."""
        return float(((self.upper - self.lower + 1) / self.pool_size**2).sum() / len(self._queries.ids))

    @property
    def guarantee(self) -> str:
        """What the intervals promise, in one sentence."""
        return query_guarantee(self.options)

    def true_ranks(self, y: Any) -> IntArray:
        """Return the ranks that `evaluate` takes for the truth, with ties ordered as in calibration."""
        ranked, ranks = self._truth(y)
        return ranked.by_row(ranks)

    def evaluate(self, y: Any, *, slices: Sequence[float] | None = None) -> QueryEvaluation:
        """Measure the intervals against the items' labels, each query counting once.

        Args:
            y: The labels, running the same way as in calibration.
            slices: Where to cut each query's predicted list. By default at the bands, or at 1%, 10% and 50%.
        """
        cuts = None if slices is None else check_bands(slices)
        return self._measure(*self._truth(y), cuts)

    def to_frame(self) -> pd.DataFrame:
        """Return a pandas frame with a row for each item, under the input's index if it had one."""
        import pandas as pd

        return pd.DataFrame(self._columns(), index=self._index, copy=True).infer_objects()

    def plot(self, y: Any = None, *, ax: Axes | None = None) -> Axes:
        """Draw the intervals against predicted rank; with labels, true ranks and coverage by slice too."""
        from tcpr_plugins.results.plot import plot_intervals

        truth = evaluation = None
        if y is not None:
            ranked, ranks = self._truth(y)
            truth, evaluation = ranked.by_row(ranks), self._measure(ranked, ranks)
        bounds, bands = (self.lower, self.upper), self.options.bands
        return plot_intervals(self.predicted_rank, bounds, self.pool_size, truth, evaluation, bands, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, whole or not at all, for `tcpr_plugins.load`."""
        from tcpr_plugins.loading import save

        save(self, path)

    def __len__(self) -> int:
        return self.lower.size

    def __repr__(self) -> str:
        return text_summary(*self._summary())

    def _repr_html_(self) -> str:
        return html_summary(*self._summary())

    def _summary(self) -> tuple[str, list[str], dict[str, NDArray[Any]]]:
        count = len(self._queries.ids)
        title = (
            f"QueryIntervals: {len(self):,} items in {count:,} new {'query' if count == 1 else 'queries'}, "
            f"{self.calibration_queries:,} calibration queries"
        )
        settings = f"Mean relative length {self.relative_length:.3f} (score {self.options.score})."
        return title, [self.guarantee, settings], self._columns()

    def _columns(self) -> dict[str, NDArray[Any]]:
        ids, codes = self._queries
        ranks = {"predicted_rank": self.predicted_rank, "lower": self.lower, "upper": self.upper}
        return {"qid": np.fromiter(ids, object, len(ids))[codes], "score": self.scores, **ranks}

    def _measure(
        self, ranked: RankedQueries, ranks: IntArray, cuts: tuple[float, ...] | None = None
    ) -> QueryEvaluation:
        bounds = self.lower[ranked.rows], self.upper[ranked.rows]
        cuts = cuts or self.options.bands or DEFAULT_SLICES
        return evaluate_queries(ranked, self._queries.ids, ranks, bounds, self.options, cuts)

    def _truth(self, y: Any) -> tuple[RankedQueries, IntArray]:
        labels = as_labels("y", y, self.options)
        check_same_length("y", labels.size, "the result", len(self))
        ranked = RankedQueries.sort(self.scores, self._queries.codes)
        order = ranked.true_order(labels[ranked.rows], self.options.ties, self.options.seed, NEW)
        return ranked, ranked.ranks_in(order)
