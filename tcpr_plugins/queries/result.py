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
from tcpr_plugins.base.messages import counted
from tcpr_plugins.base.streams import NEW
from tcpr_plugins.core.ranks import Cuts
from tcpr_plugins.inputs.matrices import labels_at
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.inputs.rows import warn_if_misaligned
from tcpr_plugins.options import Options, as_labels
from tcpr_plugins.queries.evaluation import QueryEvaluation, evaluate_queries
from tcpr_plugins.queries.labelled import LabelledQueries
from tcpr_plugins.queries.promise import QueryPromise
from tcpr_plugins.queries.targets import check_relevant
from tcpr_plugins.results.advice import warn_if_unjudged
from tcpr_plugins.results.intervals import Intervals
from tcpr_plugins.results.slices import bands_in_words, slice_cuts
from tcpr_plugins.results.wording import mean_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("lower", "upper", "predicted_rank", "scores")


@dataclass(frozen=True, eq=False, repr=False)
class QueryIntervals(QueryPromise, Intervals):
    """Where each item could really rank within its query. Rank 1 is the best; intervals include both ends.

    Arrays are read-only and in the order of the input rows.

    Attributes:
        options: The options of the calibration.
        calibration_queries: The number of queries that were used for calibration.
        lower: The best rank in each item's interval.
        upper: The worst rank in each item's interval.
        predicted_rank: Each item's rank by score; ties share their mean rank.
        scores: The model's score for each item.
        relevant: The lowest label of the items that the guarantee covers, or None if it covers all items.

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
    relevant: float | None = None

    _KIND, _VERSION = "query_intervals", 2

    def __post_init__(self) -> None:
        for name in _COLUMNS:
            frozen(getattr(self, name))

    @cached_property
    def pool_size(self) -> IntArray:
        """The size of each item's query."""
        return frozen(self._queries.sizes[self._queries.codes])

    @property
    def bands(self) -> Cuts:
        """The cut points between the bands. Empty if there are no bands."""
        return self._cuts

    @property
    def relative_length(self) -> float:
        """The mean number of ranks in an interval, divided by the query's size. Each query counts once."""
        return float(((self.upper - self.lower + 1) / self.pool_size**2).sum() / len(self._queries.ids))

    def true_ranks(self, y: Labels) -> IntArray:
        """Return the true ranks that `evaluate` uses. Ties are broken as they were in calibration."""
        rows, ranks = self._truth(y)
        return rows.ranked.by_row(ranks)

    def evaluate(self, y: Labels, *, slices: Sequence[float] | None = None) -> QueryEvaluation:
        """Measure the intervals against the items' labels, each query counting once.

        Args:
            y: The labels, with the same meaning as in calibration.
            slices: Where to cut each query's predicted list into parts that are measured separately. Give
                ranks or shares, as for `bands`. The default is the bands, or else ranks 3, 10, 30, 100 and so
                on.
        """
        rows, ranks = self._truth(y)
        warn_if_unjudged("y", rows.labels, self.options)
        return self._measure(rows, ranks, slices)

    def plot(
        self, y: Labels | None = None, *, ax: Axes | None = None, log: bool = False, title: str | None = None
    ) -> Axes:
        """Plot the intervals against predicted rank. With labels, add the true ranks and the coverage.

        Args:
            y: The labels, as for `evaluate`.
            ax: The Matplotlib axes to draw on. By default a new figure is made.
            log: Make both axes logarithmic, which shows the top of the lists better.
            title: The plot's title.
        """
        if y is None:
            return self._plot(None, None, ax, log=log, title=title)
        rows, ranks = self._truth(y)
        return self._plot(rows.ranked.by_row(ranks), self._measure(rows, ranks), ax, log=log, title=title)

    def _content(self) -> dict[str, Any]:
        columns = {name: getattr(self, name) for name in _COLUMNS}
        rows = {"ids": self._queries.names, "codes": self._queries.codes, "index": self._index}
        return super()._content() | columns | rows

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
            relevant=check_relevant(content["relevant"]) if version > 1 else None,
        )

    @classmethod
    def _from_attributes(cls, attributes: dict[str, Any]) -> Self:
        attributes.pop("pool_size", None)
        return cls(**attributes | {"_queries": QueryIds.of(*attributes["_queries"])})

    def _summary(self) -> tuple[str, list[str]]:
        count = len(self._queries.ids)
        title = (
            f"QueryIntervals: {len(self):,} items in {counted(count, 'new query', 'new queries')}, "
            f"{self.calibration_queries:,} calibration queries"
        )
        settings = f"{mean_width(self.relative_length)} Error measure: {self.options.score}."
        return title, [self.guarantee, settings, *bands_in_words(self.bands)]

    def _row_queries(self) -> QueryIds:
        return self._queries

    def _measure(
        self, rows: LabelledQueries, ranks: IntArray, slices: Sequence[float] | None = None
    ) -> QueryEvaluation:
        cuts = slice_cuts(slices, self._cuts, of_queries=True)
        bounds = self.lower[rows.ranked.rows], self.upper[rows.ranked.rows]
        return evaluate_queries(rows, ranks, bounds, self.options, self.relevant, cuts)

    def _truth(self, y: Labels) -> tuple[LabelledQueries, IntArray]:
        y = labels_at(self._index, y)
        labels = as_labels("y", y, self.options)
        check_same_length("y", labels.size, "the result", len(self))
        warn_if_misaligned("X", self._index, "y", y)
        rows = LabelledQueries.of(self.scores, labels, self._queries)
        order = rows.ranked.true_order(rows.labels, self.options.ties, self.options.seed, NEW)
        return rows, rows.ranked.ranks_in(order)
