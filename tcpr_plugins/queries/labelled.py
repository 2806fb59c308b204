"""Fully labelled queries, from a caller's scores or model, checked and laid out in predicted order."""

from collections.abc import Hashable
from typing import NamedTuple, Self

import numpy as np

from tcpr_plugins.base.aliases import GroupSizes, Ids, Labels, Model, Rows, Scores
from tcpr_plugins.base.arrays import BoolArray, FloatArray
from tcpr_plugins.base.checks import as_scores, as_vector, check_same_length
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.hugging_face import refuse_ambiguous_labels
from tcpr_plugins.base.messages import counted
from tcpr_plugins.base.streams import CALIBRATION
from tcpr_plugins.core.queries.ranks import RankedQueries
from tcpr_plugins.inputs.matrices import is_matrix
from tcpr_plugins.inputs.query_ids import QueryIds, as_queries
from tcpr_plugins.inputs.rows import count_rows, warn_if_any_misaligned
from tcpr_plugins.options import Options, as_labels
from tcpr_plugins.plugins.algorithms import ValueAlgorithm
from tcpr_plugins.plugins.models import value_algorithm
from tcpr_plugins.plugins.scoring import score_queries
from tcpr_plugins.results.evaluation import query_means


class LabelledQueries(NamedTuple):
    """The queries' layout, the label at each position (higher is better), and their ids."""

    ranked: RankedQueries
    labels: FloatArray
    queries: QueryIds

    @classmethod
    def of(cls, scores: FloatArray, labels: FloatArray, queries: QueryIds) -> Self:
        """Lay out checked rows."""
        ranked = RankedQueries.sort(scores, queries.codes)
        return cls(ranked, labels[ranked.rows], queries)

    def means(self, values: BoolArray, included: BoolArray) -> dict[Hashable, float]:
        """Return the mean of the `included` values, both by position, for each query that has any, by id."""
        codes = self.ranked.query_at[included]
        ids = self.queries.ids[np.flatnonzero(np.bincount(codes))].tolist()
        return dict(zip(ids, query_means(values[included], codes).tolist(), strict=True))


def query_scores(scores: Scores, *, unlisted: bool = False) -> FloatArray:
    """Check scores. With `unlisted`, minus infinity may mark an item that the model's list lacks."""
    array = as_vector("scores", scores)
    if array.dtype.kind == "O" and all(isinstance(value, int | float) for value in array):
        is_unlisted = array == -np.inf
    else:
        is_unlisted = np.isneginf(array) if array.dtype.kind == "f" else np.zeros(1, np.bool_)
    if not is_unlisted.any():
        return as_scores("scores", array)
    if not unlisted:
        raise InputError(
            f"scores is -inf in {is_unlisted.sum():,} of {array.size:,} rows, first at position "
            f"{is_unlisted.argmax()}. read_trec gives that score to documents that the run did not retrieve. "
            "Rank intervals cover scored items only, so drop those rows, as in "
            "frame[np.isfinite(frame.score)].",
            code="unlisted_items",
        )
    return np.where(is_unlisted, -np.inf, as_scores("scores", np.where(is_unlisted, 0, array)))


def with_blanks(name: str, values: Scores) -> FloatArray:
    """Check a column in which NaN, None or minus infinity is a blank. Blanks become minus infinity."""
    array = as_vector(name, values)
    if array.dtype.kind == "O":
        array = np.where(
            [value is None or type(value).__name__ == ("NAType") for value in array], np.nan, array
        )
    blank = (array != array) | (array == -np.inf) if array.dtype.kind in "fO" else np.False_
    return np.where(blank, -np.inf, as_scores(name, np.where(blank, 0, array) if blank.any() else array))


def _labels(y: Labels, options: Options, blanks: bool) -> FloatArray:
    """Sign the labels. Among ranks, minus infinity would read as the best, so ranks have no blanks."""
    if not blanks or options.y_is_rank:
        return as_labels("y", y, options)
    refuse_ambiguous_labels("y", y)
    return with_blanks("y", y)


def _with_blanks_last(rows: LabelledQueries) -> LabelledQueries:
    """Refuse blanks other than those that follow the labelled first items of a list."""
    ranked, is_blank = rows.ranked, rows.labels == -np.inf
    if is_blank.any():
        is_listed = ranked.scores > -np.inf
        last = np.minimum.reduceat(np.where(is_listed & ~is_blank, ranked.scores, np.inf), ranked.starts)
        end = last[ranked.query_at]
        if (gaps := ranked.rows[is_blank & is_listed & ((ranked.scores > end) | (end == np.inf))]).size:
            raise InputError(
                "y can be blank (NaN or -inf) only after the labelled first items of each list. That is not "
                f"so in {counted(gaps.size, 'row')}, starting at position {gaps.min()}. Label those rows, "
                "give them the lowest label if they are not relevant, or leave their queries out.",
                code="blank_labels",
                count=gaps.size,
            )
    return rows


def given_scores(
    scores: Scores,
    y: Labels,
    qid: Ids,
    group: GroupSizes,
    options: Options,
    *,
    unlisted: bool = False,
    blanks: bool = False,
) -> LabelledQueries:
    """Lay out rows whose scores the caller has. With `blanks`, the labels may stop part way down a list."""
    values, labels = query_scores(scores, unlisted=unlisted), _labels(y, options, blanks)
    check_same_length("scores", values.size, "y", labels.size)
    warn_if_any_misaligned(scores=scores, y=y, qid=qid)
    return _with_blanks_last(
        LabelledQueries.of(values, labels, as_queries(qid, group, ("scores"), values.size))
    )


def scored_by(
    model: Model, X: Rows, y: Labels, qid: Ids, group: GroupSizes, options: Options, *, blanks: bool = False
) -> tuple[ValueAlgorithm, LabelledQueries]:
    """Score calibration rows, having checked what can be checked first."""
    if qid is None and group is None and is_matrix(y):
        raise InputError(
            "y is a matrix, which cannot be used with a model. Compute a matrix of scores with one row per "
            "query, and pass both matrices to RerankDepth.from_scores or QueryCalibrator.from_scores.",
            code="matrix_with_model",
        )
    labels = _labels(y, options, blanks)
    if rows := count_rows(X):
        check_same_length("X", rows, "y", labels.size)
    warn_if_any_misaligned(X=X, y=y, qid=qid)
    algorithm = value_algorithm(model)
    scores, queries = score_queries(algorithm, X, qid, group, options.seed, CALIBRATION)
    check_same_length("X", scores.size, "y", labels.size)
    return algorithm, _with_blanks_last(LabelledQueries.of(scores, labels, queries))
