"""How deep must a list be reranked? Certify a depth on fully labelled queries."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tcpr_plugins.base.aliases import GroupSizes, Ids, Labels, Model, Rows, Scores
from tcpr_plugins.base.arrays import BoolArray
from tcpr_plugins.base.checks import check_level
from tcpr_plugins.base.errors import InputError, blaming, warn
from tcpr_plugins.base.messages import worded
from tcpr_plugins.base.signatures import shows_options
from tcpr_plugins.base.streams import CALIBRATION, NEW
from tcpr_plugins.core.queries.ranks import RankedQueries
from tcpr_plugins.inputs.matrices import Matrix
from tcpr_plugins.inputs.query_ids import as_queries
from tcpr_plugins.inputs.rows import warn_if_any_misaligned
from tcpr_plugins.inputs.score_columns import is_column
from tcpr_plugins.options import Options
from tcpr_plugins.plugins.models import value_algorithm
from tcpr_plugins.plugins.scoring import score_rows
from tcpr_plugins.queries.labelled import given_scores, query_scores, scored_by
from tcpr_plugins.queries.rerank.catalogue import catalogue_depth
from tcpr_plugins.queries.rerank.evaluation import DepthEvaluation, evaluate_depth, within_depth
from tcpr_plugins.queries.rerank.facts import DepthFacts
from tcpr_plugins.queries.rerank.goal import Goal
from tcpr_plugins.queries.rerank.lists import Lists, as_docno, tie_keys, untied
from tcpr_plugins.queries.rerank.metric import metric_depth
from tcpr_plugins.queries.rerank.recall import recall_depth
from tcpr_plugins.queries.rerank.report import DepthReport


@shows_options(Options)
def rerank_depth(
    model: Model,
    X: Rows,
    y: Labels,
    *,
    qid: Ids | None = None,
    group: GroupSizes | None = None,
    k: int | None = None,
    recall: float = 0.9,
    confidence: float | None = None,
    relevant: float | None = None,
    ties: str = "model",
    y_is_rank: bool = False,
    seed: int = 0,
    metric: str | None = None,
    max_loss: float | None = None,
    reranker: Model | Scores | None = None,
    docno: Ids | None = None,
) -> RerankDepth:
    """Find how many of a cheap model's first results to pass on to an expensive model.

    The depth is the smallest that is certified to keep `recall` of a new query's targets (its true top k, or
    its relevant items), or to lose at most `max_loss` of a `metric`.

    Args:
        model: The cheap model: a fitted model, the path of a saved one, a callable, or the result of
            `value_algorithm`.
        X: The rows of the calibration queries. They must be drawn in the same way as the new queries, and the
            model must not have been trained on them.
        y: The relevance grades. For `recall`, an expensive model's scores work too. Higher is better. For
            `recall`, use NaN for the items after the first N of a list, if only those N were labelled or
            reranked (not with `y_is_rank`). In a matrix of labels, use minus infinity instead.
        qid: A query id for each row. Any hashable values work, and the rows can be in any order.
        group: The sizes of consecutive queries, as an alternative to `qid`.
        k: The targets are a query's true top k, or its whole list if that is shorter. The default is 10,
            unless `relevant` is given.
        recall: The share of the targets to keep, averaged over queries.
        confidence: The probability that the mean over all future queries meets the goal. With None, the goal
            is met on average over calibration sets too. With `metric`, None means 0.9.
        relevant: The targets are the items with this label or a better one. With `k`, they must also be in
            the true top k. Queries with no target are left out of the calibration and of the guarantee. With
            a `metric` other than nDCG, this is the lowest relevant grade (1 by default), and no query is left
            out.
        seed: For breaking ties, and for shuffling the queries when there is a `confidence`.
        metric: Keep a metric instead of `recall`: nDCG@k, RR@k, P@k, R@k or Success@k, as in "nDCG@10".
        max_loss: How much lower the metric's mean may be than when whole lists are reranked. The default is
            0.02.
        reranker: With `metric`: the expensive model, or a column of its scores.
        docno: With `metric`: each row's document id. Tied scores of either model are then ordered by
            descending id, as in trec_eval. Without it they are ordered at random.

    Returns:
        The depth with its guarantee. With too few queries the depth is None, and a warning says why.

    >>> X = np.random.default_rng(0).normal(size=(10_000, 2))
    >>> y = X[:, 0] + 0.3 * X[:, 1]
    >>> tcpr.rerank_depth(lambda rows: rows[:, 0], X, y, group=[100] * 100, k=10, recall=0.9).depth
    15
    """
    goal = Goal.parse(locals())
    goal.check_reranker(given=reranker is not None)
    with blaming("reranker"):
        expensive = None if reranker is None or is_column(reranker) else value_algorithm(reranker)
    rows = scored_by(model, X, y, qid, group, goal.options, blanks=not goal.metric)[1]
    warn_if_any_misaligned(X=X, reranker=reranker, docno=docno)
    docno = as_docno(docno, rows.labels.size)
    if expensive is not None:
        with blaming("reranker"):
            reranker = score_rows(expensive, X, rows.queries, goal.options.seed, f"{CALIBRATION} reranker")
    return certify(Lists.of(rows, reranker, docno), goal)


class RerankDepth(DepthReport):
    """How many of a new query's first items to pass on. Made by `rerank_depth`, `from_scores` or `load`.

    A query's targets are the items that the depth should keep: its true top k, or its relevant items.

    Attributes:
        depth: The certified depth, which is at least `k`. None if no depth could be certified.
        k: The k of the true top k to keep, or None to keep all the relevant items. For a metric, its cutoff.
        relevant: The lowest label that counts as relevant, or None.
        recall: The share of the targets that is guaranteed. None for a metric.
        metric: The metric's name, or None.
        max_loss: How much of the metric may be lost, or None.
        options: The `confidence`, `ties`, `y_is_rank` and `seed` of the call.
        calibration_queries: The number of calibration queries. For recall, only those with a target count.
        queries_left_out: The number of queries with no target.
        queries_needed: If there is no depth, how many queries with a target would give one. None if no number
            would. For a metric, roughly how many would certify `estimated_depth` or a slightly larger depth.
        list_size: The mean number of scored items in a calibration query.
        measured_items: If the expensive scores or labels cover only the first items of the lists, the
            smallest and the largest number covered. The guarantee is then about those items. Otherwise None.
        graded_items: For a metric, roughly the rank at which the grades stop, if the reranker scored further
            than that. Otherwise None.
        missing: The mean share of a calibration query's targets that are not in its list. No depth can keep
            those.
        missing_targets: The total number of targets that are not in their lists.
        tied_targets: The share of the targets that were picked by breaking ties between equal labels.
        judged_only: Whether some items had no label. Such items are never targets.
        by_docno: Whether ties are broken by `docno`.
        unscored_items: How many items the reranker skipped although it scored later ones. They rank last.
        first_stage: The metric's mean with no reranking, or None.
        teacher_conditions: What the guarantee assumes about a `DistillationCalibrator`'s teacher.

    >>> found = tcpr.RerankDepth.from_scores([3, 2, 1] * 20, [1, 2, 0] * 20, group=[3] * 20, k=1)
    >>> found.depth, found.keep([0.1, 0.9, 0.5], group=[3]).tolist()
    (2, [False, True, True])
    """

    @staticmethod
    @shows_options(rerank_depth)
    def from_scores(
        scores: Scores,
        y: Labels,
        *,
        qid: Ids | None = None,
        group: GroupSizes | None = None,
        k: int | None = None,
        recall: float = 0.9,
        confidence: float | None = None,
        relevant: float | None = None,
        ties: str = "model",
        y_is_rank: bool = False,
        seed: int = 0,
        metric: str | None = None,
        max_loss: float | None = None,
        reranker: Scores | None = None,
        docno: Ids | None = None,
    ) -> RerankDepth:
        """Like `rerank_depth`, but from scores that you have already computed.

        Args:
            scores: The cheap model's score for each row. Higher is better. Minus infinity marks an item that
                the model did not retrieve, as in the frame from `read_trec`; no depth keeps such an item.
                Without `qid` or `group`, pass a matrix with one row per query. `y` must then have the same
                shape, and may be sparse.
            reranker: With `metric`: the expensive model's scores. Use NaN or minus infinity for items further
                down than it reranked.

        Returns:
            The depth with its guarantee.

        >>> tcpr.RerankDepth.from_scores([3, 2, 1] * 20, [2, 0, 1] * 20, group=[3] * 20, k=2).depth
        3
        """
        goal = Goal.parse(locals())
        matrix = Matrix.of(scores, qid, group) if reranker is None else None
        if matrix:
            y = matrix.beside("y", y, sparse=True)
        if matrix and (facts := catalogue_depth(matrix, y, goal)):
            found = announced(facts)
        else:
            found = certify(_given_lists(goal, scores, y, qid, group, reranker, docno), goal)
        return replace(found, _from_matrix=bool(matrix))

    def keep(
        self,
        scores: Scores,
        *,
        qid: Ids | None = None,
        group: GroupSizes | None = None,
        docno: Ids | None = None,
    ) -> BoolArray:
        """Mark the rows to pass on: the first `depth` of each query, or all of them if `depth` is None.

        For recall, items that tie at the cut are all kept. The guarantee also holds if you cut at exactly
        `depth` and break the tie in any way. For a metric, the cut is exact and ties are broken as they were
        in calibration.

        Args:
            scores: The calibrated model's scores for all the rows of one or more queries.
            qid: A query id for each row. Random tie-breaks depend on this id and on the query's scores.
            group: The sizes of consecutive queries, as an alternative to `qid`.
            docno: Each row's document id. It is needed if a depth for a metric was calibrated with ids.

        Returns:
            A mask in the order of the rows, or in the shape of a matrix of scores.
        """
        if matrix := Matrix.of(scores, qid, group):
            if not self.metric and (highest := matrix.highest(self.depth)) is not None:
                return highest
            (qid, group), docno = matrix.queries, matrix.flat_ids("docno", docno)
            return self.keep(matrix.scores, qid=qid, group=group, docno=docno).reshape(matrix.values.shape)
        values = query_scores(scores, unlisted=True)
        warn_if_any_misaligned(scores=scores, qid=qid, docno=docno)
        queries = as_queries(qid, group, "scores", values.size)
        ranked = RankedQueries.sort(values, queries.codes)
        is_kept = within_depth(ranked, self.depth)
        if self.metric and self.depth and (ranked.rank_at[is_kept] > self.depth).any():
            self._check_docno(docno)
            ids = as_docno(docno, values.size) if self.by_docno else None
            keys = tie_keys(ranked, queries, ids, self.options.seed, NEW)
            is_kept &= (
                ranked.ranks_in(untied(ranked, np.arange(values.size), ranked.scores, keys)) <= self.depth
            )
        return ranked.by_row(is_kept).copy()

    def evaluate(
        self,
        scores: Scores,
        y: Labels,
        *,
        qid: Ids | None = None,
        group: GroupSizes | None = None,
        reranker: Scores | None = None,
        docno: Ids | None = None,
        false_alarm: float = 0.01,
    ) -> DepthEvaluation:
        """Measure what the depth loses on other queries, and raise an alarm if it loses too much.

        The queries must be labelled or reranked in full, and be in the order in which they arrived. You can
        check a log again whenever it grows, as long as you always pass it from its start.

        Args:
            scores: The calibrated model's scores.
            y: The labels, with the same meaning as in calibration.
            qid: A query id for each row. If a query was asked twice, give it a different id each time.
            group: The sizes of consecutive queries, as an alternative to `qid`.
            reranker: With a metric: the expensive model's scores.
            docno: Each row's document id. It is needed if a depth for a metric was calibrated with ids.
            false_alarm: The highest probability of ever raising the alarm while the loss is within the limit.

        Returns:
            The mean recall or metric, the mean number of rows kept, and the alarm.
        """
        false_alarm = check_level("false_alarm", false_alarm)
        return self._evaluate(_given_lists(self._goal, scores, y, qid, group, reranker, docno), false_alarm)

    def _evaluate(self, lists: Lists, false_alarm: float) -> DepthEvaluation:
        self._check_docno(lists.docno)
        return evaluate_depth(self, lists, false_alarm)

    def _check_docno(self, docno: Ids | None) -> None:
        if self.by_docno and docno is None:
            raise InputError(
                f"This depth was certified with ties broken by document id. Pass {worded('docno', '--id')}.",
                code="no_docno",
            )


def certify(lists: Lists, goal: Goal) -> RerankDepth:
    """Certify a depth on checked lists."""
    return announced(metric_depth(lists, goal) if goal.metric else recall_depth(lists.rows, goal))


def announced(facts: DepthFacts) -> RerankDepth:
    """Return the result, with a warning if it has no depth."""
    found = RerankDepth(**vars(facts))
    if found.depth is None:
        warn(found.guarantee, "no_depth", queries=found.calibration_queries, needed=found.queries_needed)
    return found


def _given_lists(
    goal: Goal,
    scores: Scores,
    y: Labels,
    qid: Ids,
    group: GroupSizes,
    reranker: Scores | None,
    docno: Ids | None,
) -> Lists:
    goal.check_reranker(given=reranker is not None)
    if matrix := Matrix.of(scores, qid, group):
        matrix, y = matrix.with_labels(y)
        scores, (qid, group) = matrix.scores, matrix.queries
        reranker, docno = matrix.flat("reranker", reranker), matrix.flat_ids("docno", docno)
    rows = given_scores(scores, y, qid, group, goal.options, unlisted=True, blanks=not goal.metric)
    warn_if_any_misaligned(scores=scores, reranker=reranker, docno=docno)
    return Lists.of(rows, reranker, docno)
