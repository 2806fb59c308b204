"""The result of `QueryCalibrator.predict`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tcpr_plugins.base.aliases import Labels
from tcpr_plugins.base.arrays import FloatArray, IntArray, frozen
from tcpr_plugins.base.checks import check_same_length
from tcpr_plugins.base.streams import NEW
from tcpr_plugins.core.query_ranks import RankedQueries
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.options import QUERY_OPTIONS, Options, as_labels, check_bands
from tcpr_plugins.queries.evaluation import QueryEvaluation, evaluate_queries
from tcpr_plugins.results.evaluation import DEFAULT_SLICES
from tcpr_plugins.results.intervals import Intervals
from tcpr_plugins.results.wording import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("lower", "upper", "predicted_rank", "scores")


def calibration_content(options: Options, calibration_queries: int) -> dict[str, Any]:
    """Return what the stored forms of a calibrator and of its intervals share."""
    stored = {name: getattr(options, name) for name in QUERY_OPTIONS}
    return {"options": stored, "calibration_queries": calibration_queries}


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
class QueryIntervals(Intervals):
    """Where each item could really rank within its query. Rank 1 is the best; intervals include both ends.

    Arrays are read-only and in the order of the input rows.

    Attributes:
        options: The options of the calibration.
        calibration_queries: The number of queries behind the thresholds.
        lower: The best rank in each item's interval.
        upper: The worst.
        predicted_rank: Each item's rank by score; ties share their mean rank.
        scores: The model's score for each item.

    >>> calibrator = tcpr.QueryCalibrator.from_scores(range(30), range(30), group=[3] * 10)
    >>> calibrator.predict_from_scores([0.2, 0.9], group=[2]).lower.tolist()
    [2, 1]
    """

    options: Options
    calibration_queries: int
    lower: IntArray
    upper: IntArray
    predicted_rank: FloatArray
    scores: FloatArray
    _queries: QueryIds
    _index: Any

    _KIND, _VERSION = "query_intervals", 1

    def __post_init__(self) -> None:
        for array in (self.lower, self.upper, self.predicted_rank, self.scores):
            frozen(array)

    @cached_property
    def pool_size(self) -> IntArray:
        """The size of each item's query."""
        return frozen(self._queries.sizes[self._queries.codes])

    @property
    def relative_length(self) -> float:
        """The mean number of ranks in an interval over the size of its query, each query counting once."""
        return float(((self.upper - self.lower + 1) / self.pool_size**2).sum() / len(self._queries.ids))

    @property
    def guarantee(self) -> str:
        """What the intervals promise, in one sentence."""
        return query_guarantee(self.options)

    def true_ranks(self, y: Labels) -> IntArray:
        """Return the ranks that `evaluate` takes for the truth, with ties ordered as in calibration."""
        ranked, ranks = self._truth(y)
        return ranked.by_row(ranks)

    def evaluate(self, y: Labels, *, slices: Sequence[float] | None = None) -> QueryEvaluation:
        """Measure the intervals against the items' labels, each query counting once.

        Args:
            y: The labels, running the same way as in calibration.
            slices: Where to cut each query's predicted list. By default at the bands, or at 1%, 10% and 50%.
        """
        cuts = None if slices is None else check_bands(slices)
        return self._measure(*self._truth(y), cuts)

    def plot(self, y: Labels | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the intervals against predicted rank; with labels, true ranks and coverage by slice too."""
        if y is None:
            return self._plot(None, None, ax)
        ranked, ranks = self._truth(y)
        return self._plot(ranked.by_row(ranks), self._measure(ranked, ranks), ax)

    def _content(self) -> dict[str, Any]:
        columns = {name: getattr(self, name) for name in _COLUMNS}
        rows = {"ids": self._queries.names, "codes": self._queries.codes, "index": self._index}
        return calibration_content(self.options, self.calibration_queries) | columns | rows

    @classmethod
    def _from_content(cls, content: dict[str, Any], version: int) -> Self:
        queries = QueryIds.of(content["ids"], content["codes"])
        if any(content[name].shape != queries.codes.shape for name in _COLUMNS):
            raise ValueError("its arrays differ in length")
        if not np.array_equal(np.unique(queries.codes), np.arange(len(queries.ids))):
            raise ValueError("its query ids do not match its rows")
        return cls(
            Options(**content["options"]),
            int(content["calibration_queries"]),
            **{name: content[name] for name in _COLUMNS},
            _queries=queries,
            _index=content["index"],
        )

    @classmethod
    def _from_attributes(cls, attributes: dict[str, Any]) -> Self:
        attributes.pop("pool_size", None)
        return cls(**attributes | {"_queries": QueryIds.of(*attributes["_queries"])})

    def _summary(self) -> tuple[str, list[str]]:
        count = len(self._queries.ids)
        title = (
            f"QueryIntervals: {len(self):,} items in {count:,} new {'query' if count == 1 else 'queries'}, "
            f"{self.calibration_queries:,} calibration queries"
        )
        settings = f"Mean relative length {self.relative_length:.3f} (score {self.options.score})."
        return title, [self.guarantee, settings]

    def _row_queries(self) -> QueryIds:
        return self._queries

    def _measure(
        self, ranked: RankedQueries, ranks: IntArray, cuts: tuple[float, ...] | None = None
    ) -> QueryEvaluation:
        bounds = self.lower[ranked.rows], self.upper[ranked.rows]
        cuts = cuts or self.options.bands or DEFAULT_SLICES
        return evaluate_queries(ranked, self._queries.names, ranks, bounds, self.options, cuts)

    def _truth(self, y: Labels) -> tuple[RankedQueries, IntArray]:
        labels = as_labels("y", y, self.options)
        check_same_length("y", labels.size, "the result", len(self))
        ranked = RankedQueries.sort(self.scores, self._queries.codes)
        order = ranked.true_order(labels[ranked.rows], self.options.ties, self.options.seed, NEW)
        return ranked, ranked.ranks_in(order)
