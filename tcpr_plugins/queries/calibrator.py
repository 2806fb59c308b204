"""Calibrate on fully labelled queries, then give rank intervals within queries never seen."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tcpr_plugins.base.aliases import Bands, GroupSizes, Ids, Labels, Model, Rows, Scores
from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.checks import as_scores
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.signatures import keywords_for, shows_options
from tcpr_plugins.base.streams import CALIBRATION, NEW
from tcpr_plugins.core.queries.ranks import RankedQueries
from tcpr_plugins.inputs.columns import column_names, in_column_order
from tcpr_plugins.inputs.matrices import Matrix
from tcpr_plugins.inputs.query_ids import QueryIds, as_queries
from tcpr_plugins.inputs.rows import row_index, warn_if_any_misaligned
from tcpr_plugins.options import Options, band_cuts, check_options, idle_for_queries
from tcpr_plugins.plugins.algorithms import ValueAlgorithm
from tcpr_plugins.plugins.models import value_algorithm
from tcpr_plugins.plugins.scoring import score_queries
from tcpr_plugins.queries.advice import (
    advise_on_counts,
    advise_on_equal_labels,
    advise_on_labels,
    advise_on_model,
    model_facts,
)
from tcpr_plugins.queries.cutoffs import Cutoff, band_bounds, band_cutoffs
from tcpr_plugins.queries.labelled import LabelledQueries, given_scores, scored_by
from tcpr_plugins.queries.promise import QueryPromise
from tcpr_plugins.queries.result import QueryIntervals
from tcpr_plugins.queries.targets import are_relevant, check_relevant
from tcpr_plugins.results.advice import warn_if_unjudged
from tcpr_plugins.results.slices import bands_in_words, slice_name
from tcpr_plugins.results.wording import Columns, html_summary, paragraphs

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class QueryCalibrator(QueryPromise):
    """Gives rank intervals within new queries. Made by `calibrate_queries`, `from_scores` or `load`.

    It is immutable, and keeps none of the calibration rows.

    Attributes:
        options: The options of the calibration.
        calibration_queries: The number of queries that it was calibrated on. With `relevant`, only queries
            that have a relevant item count.
        relevant: The lowest label of the items that the guarantee covers, or None if it covers all items.

    >>> calibrator = tcpr.QueryCalibrator.from_scores(range(30), range(30), group=[3] * 10)
    >>> calibrator.calibration_queries, calibrator.thresholds
    (10, (0.0,))
    """

    options: Options
    calibration_queries: int
    _cutoffs: tuple[Cutoff, ...]
    _model_facts: Mapping[str, Any] = field(default_factory=dict)
    _algorithm: ValueAlgorithm | None = None
    relevant: float | None = None

    _KIND, _VERSION = "query_calibrator", 2

    @staticmethod
    @shows_options(Options, tolerates=idle_for_queries)
    def from_scores(
        scores: Scores,
        y: Labels,
        *,
        qid: Ids | None = None,
        group: GroupSizes | None = None,
        relevant: float | None = None,
        alpha: float = 0.1,
        confidence: float | None = None,
        score: str = "rank",
        ties: str = "model",
        y_is_rank: bool = False,
        bands: Bands | None = None,
        seed: int = 0,
    ) -> "QueryCalibrator":
        """Like `calibrate_queries`, but from scores that you have already computed. Higher is better.

        Args:
            scores: The model's score for each row of the calibration queries. Without `qid` or `group`, pass
                a matrix with one row per query. Cells of minus infinity are left out.
            y: The labels. Higher is better. If `scores` is a matrix, pass a matrix of the same shape, which
                may be sparse.
            qid: A query id for each row.
            group: The sizes of consecutive queries, as an alternative to `qid`.
            relevant: Make the guarantee cover only the items with this label or a better one.

        Returns:
            A calibrator with no model attached.

        >>> perfect = tcpr.QueryCalibrator.from_scores(range(30), range(30), group=[3] * 10)
        >>> perfect.predict_from_scores([0.2, 0.9, 0.5], group=[3]).upper.tolist()
        [3, 1, 2]
        """
        checked, relevant = check_options(**keywords_for(Options, locals())), check_relevant(relevant)
        if matrix := Matrix.of(scores, qid, group):
            matrix, y = matrix.scored().with_labels(y)
            scores, (qid, group) = matrix.scores, matrix.queries
        return _calibrate(given_scores(scores, y, qid, group, checked), checked, relevant)

    @property
    def thresholds(self) -> tuple[float, ...]:
        """The largest error that an interval allows, one value for each band.

        With `score="rank"` it is a share of the query's size. Infinity means the full range.
        """
        return tuple(cutoff.threshold for cutoff in self._cutoffs)

    def predict(
        self, X: Rows, *, qid: Ids | None = None, group: GroupSizes | None = None, model: Model | None = None
    ) -> QueryIntervals:
        """Give each row of `X` an interval for its true rank within its query. Rank 1 is the best.

        Args:
            X: All the rows of one or more new queries.
            qid: A query id for each row.
            group: The sizes of consecutive queries, as an alternative to `qid`.
            model: The calibrated model. It is needed if this calibrator was loaded or made from scores. If
                you call `predict` often, attach the model once with `with_model`.

        Returns:
            An interval for each row, within its query.
        """
        algorithm = (self if model is None else self.with_model(model))._algorithm
        if algorithm is None:
            raise InputError(
                "This calibrator has no model: it was loaded from a file, or made from scores. Pass the "
                "model that was calibrated, as predict(X, ..., model=model) or with_model(model), or pass "
                "its scores to predict_from_scores."
            )
        warn_if_any_misaligned(X=X, qid=qid)
        X = in_column_order(X, self._model_facts.get("columns", ()))
        return self._predict(*score_queries(algorithm, X, qid, group, self.options.seed, NEW), row_index(X))

    def predict_from_scores(
        self, scores: Scores, *, qid: Ids | None = None, group: GroupSizes | None = None
    ) -> QueryIntervals:
        """Like `predict`, but from the calibrated model's scores.

        A matrix gives an interval for each finite cell, row after row.
        """
        index = row_index(scores)
        if matrix := Matrix.of(scores, qid, group):
            matrix = matrix.scored()
            scores, (qid, group), index = matrix.scores, matrix.queries, matrix.index
        values = as_scores("scores", scores).copy()
        warn_if_any_misaligned(scores=scores, qid=qid)
        return self._predict(values, as_queries(qid, group, "scores", values.size), index)

    def with_model(self, model: Model) -> Self:
        """Return a copy that scores with `model`. Pass the model that was calibrated, or its path."""
        algorithm = value_algorithm(model)
        advise_on_model(algorithm, self._model_facts)
        return replace(self, _algorithm=algorithm)

    def to_frame(self) -> "pd.DataFrame":
        """Return a pandas frame with each `band` of a predicted list, and its entry in `thresholds`."""
        import pandas as pd

        return pd.DataFrame(self._columns())

    def _columns(self) -> Columns:
        cuts = band_cuts(self.options)
        names = [*map(slice_name, (0, *cuts), cuts), "the rest" if cuts else "the whole list"]
        return {"band": np.array(names), "threshold": np.array(self.thresholds)}

    def _repr_html_(self) -> str:
        return html_summary(*self._summary(), self._columns())

    def _content(self) -> dict[str, Any]:
        own = {"cutoffs": [cutoff._asdict() for cutoff in self._cutoffs], "model": self._model_facts}
        return super()._content() | own

    @classmethod
    def _from_content(cls, content: dict[str, Any], version: int) -> Self:
        options = Options(**content["options"])
        cutoffs = tuple(Cutoff(float(band["threshold"]), float(band["depth"])) for band in content["cutoffs"])
        if len(cutoffs) != len(band_cuts(options)) + 1:
            raise ValueError("it does not hold one cutoff for each band")
        least = 0 if options.score in ("rank", "value") else -math.inf
        if not all(threshold >= least and 0 < depth <= 1 for threshold, depth in cutoffs):
            raise ValueError("it holds a cutoff that is out of range")
        count = int(content["calibration_queries"])
        relevant = check_relevant(content["relevant"]) if version > 1 else None
        return cls(options, count, cutoffs, dict(content["model"]), content.get("algorithm"), relevant)

    def __getstate__(self) -> tuple[int, dict[str, Any]]:
        # A pickle keeps the model, which a file leaves out.
        return self._VERSION, {**self._content(), "algorithm": self._algorithm}

    def __repr__(self) -> str:
        return paragraphs(*self._summary())

    def _summary(self) -> tuple[str, list[str]]:
        model = "no model attached" if self._algorithm is None else f"model: {self._algorithm.description}"
        bands = bands_in_words(band_cuts(self.options))
        thresholds = ", ".join(f"{threshold:.4g}" for threshold in self.thresholds)
        unit = "as a share of the query's size"
        if self.options.score != "rank":
            unit = f"by the error measure {self.options.score!r}"
        title = f"QueryCalibrator: {self.calibration_queries:,} calibration queries, {model}"
        return title, [
            self.guarantee,
            (f"Largest error that an interval allows, {unit}: {thresholds}."),
            *bands,
        ]

    def _predict(self, scores: FloatArray, queries: QueryIds, index: Any) -> QueryIntervals:
        ranked = RankedQueries.sort(scores, queries.codes)
        lower, upper = map(ranked.by_row, band_bounds(ranked, self._cutoffs, self.options))
        columns = lower, upper, ranked.by_row(ranked.predicted_ranks), scores
        return QueryIntervals(self.options, self.calibration_queries, *columns, queries, index, self.relevant)


@shows_options(Options, tolerates=idle_for_queries)
def calibrate_queries(
    model: Model,
    X: Rows,
    y: Labels,
    *,
    qid: Ids | None = None,
    group: GroupSizes | None = None,
    relevant: float | None = None,
    alpha: float = 0.1,
    confidence: float | None = None,
    score: str = "rank",
    ties: str = "model",
    y_is_rank: bool = False,
    bands: Bands | None = None,
    seed: int = 0,
) -> QueryCalibrator:
    """Calibrate a ranker on fully labelled queries, to get rank intervals within new queries.

    Args:
        model: A fitted model, the path of a saved one, a callable, or the result of `value_algorithm`.
            A pool-level algorithm is called once for each query.
        X: The rows of the calibration queries. They must be drawn in the same way as the new queries, and the
            model must not have been trained on them.
        y: The labels. Higher is better, and only their order within a query matters.
        qid: A query id for each row. Any hashable values work, and the rows can be in any order.
        group: The sizes of consecutive queries, as an alternative to `qid`.
        relevant: Make the guarantee cover only the items with this label or a better one. Queries with no
            such item are left out of the calibration and of the guarantee. Every item still gets an interval.
        alpha: The share of a new query's items whose interval may miss the true rank (the false coverage
            proportion).
        score: The error measure. "rank" is the distance from the predicted rank, divided by the query's size.
            "value" is the distance from the item's score to the score at the rank in question. A plugin's
            measure gets each query as its pool and is not rescaled, so it should divide by `pool.size` if it
            counts ranks.
        seed: For breaking ties.

    Returns:
        A calibrator, whose `predict` gives the intervals.

    >>> X = np.random.default_rng(0).normal(size=(1000, 2))
    >>> y = X[:, 0] + 0.1 * X[:, 1]
    >>> calibrator = tcpr.calibrate_queries(lambda rows: rows[:, 0], X[:900], y[:900], group=[10] * 90)
    >>> calibrator.predict(X[900:], group=[10] * 10).to_frame().columns.tolist()
    ['qid', 'score', 'predicted_rank', 'lower', 'upper']
    """
    checked, relevant = check_options(**keywords_for(Options, locals())), check_relevant(relevant)
    algorithm, rows = scored_by(model, X, y, qid, group, checked)
    calibrator = _calibrate(rows, checked, relevant)
    facts = model_facts(algorithm)
    if algorithm.feature_names is None and (columns := column_names(X)):
        facts["columns"] = [str(name) for name in columns]  # Such a model goes by position.
    return replace(calibrator, _model_facts=facts, _algorithm=algorithm)


def _calibrate(rows: LabelledQueries, options: Options, relevant: float | None) -> QueryCalibrator:
    ranked, labels, _ = rows
    counted = are_relevant(labels, relevant, options)
    order = ranked.true_order(labels, options.ties, options.seed, CALIBRATION)
    cutoffs, counts = band_cutoffs(ranked, ranked.ranks_in(order), counted, options)
    advise_on_labels(ranked, labels, order, options)
    if relevant is None:
        advise_on_equal_labels(ranked, labels, options)
    warn_if_unjudged("y", labels, options)
    advise_on_counts(ranked, counts, options, relevant)
    taking_part = int(np.logical_or.reduceat(counted, ranked.starts).sum())
    return QueryCalibrator(options, taking_part, cutoffs, relevant=relevant)
